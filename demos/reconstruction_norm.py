"""Is the reconstruction bounded uniformly in k? The paper leaves that open.

This computes max |||Rv||| / |||v||| over the relaxed velocities of the Kovasznay mesh that vanish
on the boundary, as the largest eigenvalue of a generalised problem. The norm is the paper's:

    |||v|||² = Σ ‖∇v‖² + k²/h ‖Π(t(v) - v̂)‖² over the cells and their boundaries.

It is dense linear algebra on the library's internal element matrices, repeated on every rank.
"""

from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
import scipy.linalg
from firedrake import COMM_SELF, MeshGeometry
from kovasznay import MESH

from relaxed_hdg import Flow, NoSlip, read_mesh
from relaxed_hdg._support.arrays import merge
from relaxed_hdg.mesh.geometry import ALL
from relaxed_hdg.method.problem import DiscreteProblem


def cell_energies(problem: DiscreteProblem) -> np.ndarray:
    """|||·|||² on each cell, in its velocity and then its sides' facet velocities."""
    operators, degree, size = problem.operators, problem.reference.degree, problem.reference.size
    facet_mass = operators.facet_mass(ALL)
    projection = merge(operators.projection(ALL, facet_mass), 1)
    identity = np.broadcast_to(
        np.eye(projection.shape[1]), (len(projection), *projection.shape[1:2] * 2)
    )
    jump = np.concatenate([projection, -identity], axis=2)
    by_side = jump.reshape(*facet_mass.shape[:3], -1)
    energies = degree**2 * jump.swapaxes(1, 2) @ merge(facet_mass @ by_side, 1)
    energies[:, :size, :size] += operators.gradients(ALL)
    return energies


def norm(mesh: MeshGeometry, degree: int) -> float:
    walls = {"on_boundary": NoSlip()}
    problem = Flow(
        mesh, degree=degree, viscosity=1, boundaries=walls, method="relaxed"
    ).core.problem
    cell, facets, modes = problem.reference, problem.facets, problem.modes.count
    energies = cell_energies(problem)
    cells, local = energies.shape[:2]

    # In BDM degrees of freedom, a relaxed velocity shares its lower normal moments and û.
    to_basis = scipy.linalg.block_diag(np.linalg.inv(cell.basis), np.eye(local - cell.size))
    numbers = np.arange(cells * local).reshape(cells, local)
    shared = numbers.size + 2 * modes * facets.number[:, None] + np.arange(2 * modes)
    shared = np.where(facets.on_boundary[:, None], -1, shared).reshape(cells, cell.sides, 2, modes)
    moments = np.arange(cell.sides * cell.facet_modes).reshape(cell.sides, -1)
    numbers[:, moments[:, :modes]], numbers[:, cell.size :] = (
        shared[:, :, 0],
        merge(shared[:, :, 1], 1),
    )
    used, numbers = np.unique(numbers, return_inverse=True)
    functions = (to_basis @ np.eye(len(used))[numbers])[:, :, 1:]  # [cell, coefficient, function]

    reconstructed = functions.copy()
    for index in range(functions.shape[2]):
        reconstructed[:, :, index] = problem.reconstruct(functions[:, :, index])
    before, after = (merge(v, 0).T @ merge(energies @ v, 0) for v in (functions, reconstructed))
    last = len(before) - 1
    return (
        scipy.linalg.eigh(after, before, eigvals_only=True, subset_by_index=(last, last))[0] ** 0.5
    )


def main(
    degrees: list[int], solver: str = "direct", output: Path = Path("output")
) -> dict[int, float]:
    mesh = read_mesh(MESH, comm=COMM_SELF)
    norms = {degree: norm(mesh, degree) for degree in degrees}
    _cli.table(["k", *degrees], [["norm of R", *(f"{value:.2f}" for value in norms.values())]])
    if len(upper := [degree for degree in degrees if 2 * degree > max(degrees)]) > 1:
        slope = np.polyfit(np.log(upper), np.log([norms[degree] for degree in upper]), 1)[0]
        _cli.say(
            f"From k = {min(upper)} on, the norm goes like k^{slope:.2f}. The paper has no values."
        )

    def draw(axes: Any) -> None:
        axes.plot(degrees, list(norms.values()), "o-", color=_plots.COLOURS[0])
        axes.set(xlabel="degree k", ylabel="energy norm of R", ylim=(0, None))

    _plots.save(output / "reconstruction_norm.png", "A", (6, 4), draw)
    return norms


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument(
        "--degrees", type=int, nargs="+", default=list(range(1, 15)), help="1 to 14"
    )
    _cli.run(main, parser)

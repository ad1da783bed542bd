"""The paper's Table 1 and its convergence plot: Stokes with Kovasznay's solution on 20 triangles.

The errors are those of u and Ru in the broken H¹ seminorm, for the basic scheme (B) and the
pressure robust one (PR). Each degree compiles its own kernels: ten minutes in all, the first time.
"""

from pathlib import Path
from typing import Any

import _cli
import _plots
from _exact import KOVASZNAY_VISCOSITY, h1_seminorm, kovasznay
from _published import KOVASZNAY
from firedrake import Function, MeshGeometry, dot, grad

from relaxed_hdg import Flow, StokesSolver, Velocity, read_mesh

MESH = Path(__file__).with_name("meshes") / "kovasznay_20.msh"
COLUMNS = "u (B)", "Ru (B)", "u (PR)", "Ru (PR)"


def errors(mesh: MeshGeometry, degree: int, solver: str) -> list[float]:
    exact, found = kovasznay(mesh)[0], []
    for pressure_robust in (False, True):
        flow = Flow(
            mesh,
            degree=degree,
            viscosity=KOVASZNAY_VISCOSITY,
            boundaries={"boundary": Velocity(exact)},
            forcing=-dot(grad(exact), exact),
            method="relaxed",
            pressure_robust=pressure_robust,
        )
        StokesSolver(flow, solver_parameters=solver).solve()
        # In the broken space, Ru shares the kernel of the error with u.
        space, broken = flow.velocity.function_space(), Function(flow.raw_velocity.function_space())
        cells = broken.function_space().cell_node_map().values
        broken.dat.data_wo[cells] = flow.velocity.dat.data_ro_with_halos[
            space.cell_node_map().values
        ]
        found += [
            h1_seminorm(exact - field, 2 * degree + 12) for field in (flow.raw_velocity, broken)
        ]
    return found


def main(degrees: list[int], solver: str = "direct", output: Path = Path("output")) -> dict:
    mesh = read_mesh(MESH)
    results = {degree: errors(mesh, degree, solver) for degree in degrees}

    def cells(degree: int) -> list[str]:
        paper = [f" ({value:.2e})" for value in KOVASZNAY.get(degree, ())] or [""] * 4
        return [f"{value:.2e}{other}" for value, other in zip(results[degree], paper)]

    _cli.say("H¹ errors, with the paper's in brackets")
    _cli.table(["k", *COLUMNS], [[degree, *cells(degree)] for degree in degrees])

    def draw(axes: Any) -> None:
        for index, (name, marker) in enumerate(zip(COLUMNS, "o+sx")):
            values = [results[degree][index] for degree in degrees]
            style = {"color": _plots.COLOURS[index], "fillstyle": "none", "linewidth": 1}
            axes.semilogy(degrees, values, marker=marker, label=name, **style)
        paper = [row[0] for row in KOVASZNAY.values()]
        axes.semilogy(
            list(KOVASZNAY), paper, "k--", linewidth=1, label="u (B), on the paper's mesh"
        )
        axes.set(xlabel="degree k", ylabel="broken H¹ error")
        axes.legend()

    _plots.save(output / "kovasznay.png", "A", (6, 4), draw)
    return results


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument(
        "--degrees", type=int, nargs="+", default=list(range(2, 15)), help="2 to 14"
    )
    _cli.run(main, parser)

"""The planar lattice flow at ν = 1e-6 on an unstructured periodic mesh, by all five methods.

The flow is unstable, so any error grows until the vortices break up. The paper plots ‖u‖ for
degrees 4 and 6 on about 212 and 924 cells, with --dt 1e-4.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import _cli
import _plots
import gmsh
import numpy as np
from _exact import l2_norm, lattice
from firedrake import COMM_WORLD, Constant, ConvergenceError, MeshGeometry

from relaxed_hdg import Flow, TimeStepper, read_mesh

VISCOSITY = 1e-6
SAMPLES = 100
PAPER = {
    "conforming": "the reference",
    "a": "large errors early",
    "b": "large errors early",
    "c": "large errors early",
    "d": "closest to conforming",
}


def periodic_square(cells: int) -> MeshGeometry:
    """With about that many cells."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "square.msh")
        if COMM_WORLD.rank == 0:
            gmsh.initialize(readConfigFiles=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
            gmsh.model.occ.synchronize()
            for image, source, axis in ((2, 4, 0), (3, 1, 1)):
                shift = np.eye(4)
                shift[axis, 3] = 1
                gmsh.model.mesh.setPeriodic(1, [image], [source], shift.ravel())
            gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay; the default is almost a lattice
            for name in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
                gmsh.option.setNumber(name, 1 / round((cells / 2.6) ** 0.5))
            gmsh.model.mesh.generate(2)
            gmsh.write(str(path))
            gmsh.finalize()
        return read_mesh(path)


def simulate(
    mesh: MeshGeometry, variant: str, degree: int, until: float, **steps: Any
) -> np.ndarray:
    """Rows of time, kinetic energy and L² error. They end early if the run blows up."""
    time = Constant(0.0)
    exact = lattice(mesh, VISCOSITY, time)
    flow = Flow(
        mesh, degree=degree, viscosity=VISCOSITY, boundaries={}, time=time, **_cli.VARIANTS[variant]
    )
    flow.set_velocity(exact, solver_parameters=steps["solver_parameters"])
    stepper = TimeStepper(flow, **steps)
    interval = max(1, round(until / stepper.dt / SAMPLES))

    def row() -> tuple[float, float, float]:
        return float(time), flow.kinetic_energy(), l2_norm(flow.velocity - exact, 2 * degree + 4)

    rows = [row()]
    try:
        for now in stepper.run(until):
            if stepper.steps % interval == 0 or now == until:
                rows.append(row())
    except ConvergenceError as error:
        _cli.say(f"{variant}: {error}")
    return np.array(rows)


def main(
    degree: int = 4,
    cells: int = 212,
    dt: float = 1e-3,
    until: float = 5.0,
    scheme: str = "ars222",
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[str, np.ndarray]:
    mesh = periodic_square(cells)
    _cli.say(
        f"{COMM_WORLD.allreduce(mesh.cell_set.size)} cells, k = {degree}, {scheme}, dt = {dt:g}"
    )
    steps = {"dt": dt, "scheme": scheme, "solver_parameters": solver}
    runs = {variant: simulate(mesh, variant, degree, until, **steps) for variant in _cli.VARIANTS}

    rows = []
    for variant, history in runs.items():
        times, energy, error = history.T
        lost = f"{times[error > 0.01][0]:.2f}" if error.max() > 0.01 else "never"
        change = energy / energy[0] - 1
        end = f"{change[-1]:.1e}" if times[-1] == until else "unstable"
        rows.append(
            [
                variant,
                f"{np.interp(1, times, error):.1e}",
                lost,
                f"{change.max():.1e}",
                end,
                PAPER[variant],
            ]
        )
    header = (
        f"error at t = {min(1, until):g}",
        "error over 0.01 at",
        "largest energy gain",
        "final gain",
    )
    _cli.table(["method", *header, "the paper"], rows)

    def draw(energies: Any, errors: Any) -> None:
        for (variant, history), colour in zip(runs.items(), np.roll(_plots.COLOURS, 1)):
            energies.plot(history[:, 0], history[:, 1], color=colour, label=variant)
            errors.semilogy(history[:, 0], history[:, 2], color=colour)
        energies.set(xlabel="time", ylabel="kinetic energy ½‖Ru‖²")
        energies.set_ylim(top=min(energies.get_ylim()[1], 0.26))
        energies.legend()
        errors.set(xlabel="time", ylabel="L² error", ylim=(None, 2))

    _plots.save(output / f"lattice_flow_k{degree}_{cells}.png", "AB", (10, 3.8), draw)
    return runs


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--degree", type=int, default=4, help="the paper has 4 and 6")
    parser.add_argument("--cells", type=int, default=212, help="the paper has 212 and 924")
    parser.add_argument("--dt", type=float, default=1e-3)
    parser.add_argument("--until", type=float, default=5.0)
    parser.add_argument("--scheme", choices=_cli.SCHEMES, default="ars222")
    _cli.run(main, parser)

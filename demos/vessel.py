"""Pulsatile flow through a branching vessel with two Windkessel outlets, and its wall shear.

The vessel is like an artery of the arm at rest. Lengths are in cm and times in s. The solver's
pressures and stresses are per density, and the picture has them in mmHg and Pa.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import _cli
import _plots
import gmsh
import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

import relaxed_hdg as hdg

DENSITY, VISCOSITY, PERIOD, MEAN_RATE = 1.06, 0.035, 0.8, 1.2
MMHG, PASCAL = 1333.2 / DENSITY, 10 / DENSITY
INLET, TRUNK_RADIUS = np.array([-1.8, 0, 0]), 0.31
# Each branch's angle in degrees, radius, and share of the flow.
BRANCHES = {"wide": (25, 0.25, 0.6), "narrow": (-40, 0.19, 0.4)}


def inflow(time: float) -> float:
    phase = 2 * np.pi * time / PERIOD
    return MEAN_RATE * (1 + 0.9 * np.sin(phase) - 0.45 * np.sin(2 * phase))


def end_of(branch: str) -> np.ndarray:
    angle = np.radians(BRANCHES[branch][0])
    return 1.8 * np.array([np.cos(angle), np.sin(angle), 0])


def write_mesh(path: Path, size: float) -> np.ndarray:
    """Returns the wall as [triangle, its six nodes, component]."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model, shapes = gmsh.model, gmsh.model.occ
        joint = shapes.addSphere(0, 0, 0, 1.12 * TRUNK_RADIUS)
        tubes = [shapes.addCylinder(*INLET, *-INLET, TRUNK_RADIUS)]
        tubes += [shapes.addCylinder(0, 0, 0, *end_of(n), BRANCHES[n][1]) for n in BRANCHES]
        fluid = shapes.fuse([(3, joint)], [(3, tube) for tube in tubes])[0]
        shapes.synchronize()
        walls = [tag for _, tag in model.getEntities(2)]
        for name, centre in {"inlet": INLET, **{n: end_of(n) for n in BRANCHES}}.items():
            cap = min(
                walls, key=lambda t, x=centre: np.linalg.norm(shapes.getCenterOfMass(2, t) - x)
            )
            model.addPhysicalGroup(2, [cap], name=name)
            walls.remove(cap)
        model.addPhysicalGroup(2, walls, name="wall")
        model.addPhysicalGroup(3, [tag for _, tag in fluid])
        for name, value in {"MeshSizeMax": size, "MeshSizeMin": size / 2}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(3)
        model.mesh.optimize("Netgen")
        model.mesh.setOrder(2)
        model.mesh.optimize("HighOrder")
        gmsh.write(str(path))
        nodes = np.concatenate([model.mesh.getElements(2, wall)[2][0] for wall in walls])
        return np.reshape([model.mesh.getNode(node)[0] for node in nodes], (-1, 6, 3))
    finally:
        gmsh.finalize()


def vessel_mesh(size: float) -> tuple[MeshGeometry, np.ndarray]:
    if not 0 < size <= 0.3:
        raise ValueError("--size must be positive, and 0.3 at most")
    with TemporaryDirectory() as folder:
        path = Path(folder, "vessel.msh")
        wall = write_mesh(path, size) if COMM_WORLD.rank == 0 else None
        return hdg.read_mesh(path), COMM_WORLD.bcast(wall)


def outlet(share: float) -> hdg.Windkessel:
    """For a mean pressure of 90 mmHg, of which the capacitor holds 90%."""
    whole = 90 * MMHG / (share * MEAN_RATE)
    return hdg.Windkessel(0.1 * whole, 0.8 / (0.9 * whole), 0.9 * whole)


def picture(path: Path, wall: np.ndarray, fields: dict[str, np.ndarray], rows: np.ndarray) -> None:
    def draw(first: Any, second: Any, rates: Any, pressures: Any) -> None:
        from matplotlib.tri import Triangulation

        quarters = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
        small = (6 * np.arange(len(wall))[:, None, None] + quarters).reshape(-1, 3)
        x, y, z = wall.reshape(-1, 3).T
        seen = Triangulation(x, y, small[np.argsort(z[small].mean(1))])  # the nearest last
        for axes, (name, values) in zip((first, second), fields.items()):
            limits = {"vmin": 0, "vmax": np.quantile(values, 0.99)}
            image = axes.tripcolor(seen, values, shading="gouraud", cmap="viridis", **limits)
            axes.figure.colorbar(image, ax=axes, label=name, shrink=0.8)
            axes.set(aspect="equal", xlabel="x, cm", ylabel="y, cm")
        for values, name, colour in zip(rows.T[1:4], ("inlet", *BRANCHES), _plots.COLOURS):
            rates.plot(rows[:, 0], values, color=colour, label=name)
        rates.set(xlabel="time, s", ylabel="flow rate, ml/s")
        rates.legend(ncols=3)
        pressures.plot(rows[:, 0], rows[:, 4], color=_plots.COLOURS[0])
        pressures.set(xlabel="time, s", ylabel="pressure at the inlet, mmHg")

    _plots.save(path, "AB;CD", (10, 6), draw)


def main(
    size: float = 0.2,
    degree: int = 2,
    beats: float = 2.0,
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[str, float]:
    if not beats > 0:
        raise ValueError("--beats must be positive")
    mesh, wall = vessel_mesh(size)
    _cli.say(f"{COMM_WORLD.allreduce(mesh.cell_set.size)} cells, k = {degree}")
    boundaries = {"inlet": hdg.Inflow(hdg.Signal(inflow)), "wall": hdg.NoSlip()}
    boundaries |= {name: outlet(share) for name, (*_, share) in BRANCHES.items()}
    flow = hdg.Flow(mesh, degree=degree, viscosity=VISCOSITY, boundaries=boundaries)
    hdg.StokesSolver(flow, solver_parameters=solver).solve()  # which also charges the capacitors
    until = beats * PERIOD
    hdg.TimeAverages(flow, start=until - PERIOD)

    columns = ["inlet", *BRANCHES, "pressure"]
    series, rows = hdg.CSVWriter(output / "vessel.csv", flow, columns), []
    stepper, gauge = hdg.TimeStepper(flow, solver_parameters=solver), hdg.Probes(flow, [INLET])
    for time in hdg.run_with_progress(stepper, until):
        rates = -flow.flux("inlet"), *map(flow.flux, BRANCHES)
        rows.append([time, *rates, gauge.pressure()[0] / MMHG])
        series.write(*rows[-1][1:])
    hdg.ParaViewWriter(output / "vessel.pvd", flow).write()

    probes, history = hdg.Probes(flow, wall.reshape(-1, 3)), np.array(rows)
    shear, index = probes.mean_wall_shear_magnitude() / PASCAL, probes.oscillatory_shear_index()
    last = history[history[:, 0] >= until - PERIOD]
    volumes = np.trapezoid(last[:, 1:3], last[:, 0], axis=0)
    found = {
        "the wide branch's share": volumes[1] / volumes[0],
        "lowest pressure, mmHg": last[:, 4].min(),
        "highest pressure, mmHg": last[:, 4].max(),
        "median wall shear, Pa": np.median(shear),
    }
    _cli.table(["in the last beat", ""], [[name, f"{value:.4g}"] for name, value in found.items()])
    _cli.say(f"{stepper.steps} steps; wrote vessel.csv and vessel.pvd in {output}")
    fields = {"mean wall shear, Pa": shear, "oscillatory shear index": index}
    picture(output / "vessel.png", wall, fields, history)
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--size", type=float, default=0.2, help="of the cells, in cm (0.2)")
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--beats", type=float, default=2.0, help="the means are of the last (2)")
    _cli.run(main, parser)

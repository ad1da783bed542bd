"""NACA 0012 at Re = 1000, on a mesh with curved layers of thin cells at the wall.

At 0° the flow is steady, and Newton's method finds it. At 10° it sheds vortices, and the steps
follow a tolerance. Drag and lift are coefficients, and in the second case means over whole periods.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import _cli
import _plots
import gmsh
import numpy as np
from _published import AIRFOIL
from firedrake import COMM_WORLD, MeshGeometry

from relaxed_hdg import (
    CSVWriter,
    Flow,
    NoSlip,
    Outflow,
    Slip,
    SteadySolver,
    TimeStepper,
    Velocity,
    read_mesh,
    run_with_progress,
)

VISCOSITY = 1e-3
BOX = (-10, -10), (15, -10), (15, 10), (-10, 10)


def outline(angle: float) -> np.ndarray:
    """From the tail over the upper side to the nose, and back. The chord is 1."""
    turn = np.linspace(0, 2 * np.pi, 161)[:-1]
    x = (1 + np.cos(turn)) / 2
    half = 0.6 * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
    points = (x + 1j * half * np.sign(np.sin(turn))) * np.exp(-1j * np.radians(angle))
    return np.column_stack([points.real, points.imag])


def write_mesh(path: Path, angle: float, size: float, first_layer: float) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model, shapes, field = gmsh.model, gmsh.model.geo, gmsh.model.mesh.field
        points = [
            shapes.addPoint(x, y, 0, size * min(1, 0.3 + 4 * np.hypot(x, y)))
            for x, y in outline(angle)
        ]
        foil = [shapes.addSpline(points[:81]), shapes.addSpline([*points[80:], points[0]])]
        corners = [shapes.addPoint(x, y, 0) for x, y in BOX]
        box = [shapes.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        fluid = shapes.addPlaneSurface([shapes.addCurveLoop(box), shapes.addCurveLoop(foil)])
        shapes.synchronize()
        parts = {"airfoil": foil, "inlet": box[3:], "outlet": box[1:2], "sides": box[::2]}
        for name, curves in parts.items():
            model.addPhysicalGroup(1, curves, name=name)
        model.addPhysicalGroup(2, [fluid], name="fluid")

        def cell_size(_dim: int, _tag: int, x: float, y: float, _z: float, given: float) -> float:
            """Small along the wake."""
            off_the_wake = np.hypot(max(-x, x - 3, 0), max(abs(y + 0.05) - 0.2, 0))
            return min(given, size * (1.3 + 0.5 * np.clip(x - 1, 0, 2) + 7 * off_the_wake))

        model.mesh.setSizeCallback(cell_size)
        layers = field.add("BoundaryLayer")
        field.setNumbers(layers, "CurvesList", foil)
        field.setNumbers(layers, "FanPointsList", points[:1])
        field.setNumbers(layers, "FanPointsSizesList", [3])
        for name, value in {"Size": first_layer, "Ratio": 2, "Thickness": 0.6 * size}.items():
            field.setNumber(layers, name, value)
        field.setAsBoundaryLayer(layers)
        model.mesh.generate(2)
        model.mesh.setOrder(3)
        model.mesh.optimize("HighOrderElastic")  # bends the layers with the wall
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def airfoil_mesh(angle: float, size: float = 0.06, first_layer: float = 2e-3) -> MeshGeometry:
    if not 0 < first_layer < size / 2 <= 0.1:
        raise ValueError("--size must be up to 0.2, and --first-layer positive and under half that")
    with TemporaryDirectory() as folder:
        path = Path(folder, "airfoil.msh")
        if COMM_WORLD.rank == 0:  # which alone reads it
            write_mesh(path, angle, size, first_layer)
        return read_mesh(path)


def airfoil_flow(mesh: MeshGeometry, degree: int, **settings: Any) -> Flow:
    boundaries = {
        "inlet": Velocity((1, 0)),
        "outlet": Outflow(backflow=True),
        "sides": Slip(),
        "airfoil": NoSlip(),
    }
    return Flow(mesh, degree=degree, viscosity=VISCOSITY, boundaries=boundaries, **settings)


def means(history: np.ndarray) -> dict[str, float]:
    """From rows of time, drag and lift: over the whole periods in the last quarter of the run."""
    times, drag, lift = history[history[:, 0] >= 0.75 * history[-1, 0]].T
    rising = np.flatnonzero(np.diff(np.sign(lift - (lift.min() + lift.max()) / 2)) > 0)
    if len(rising) < 2:
        return {"drag": drag[-1], "lift": lift[-1]}
    periods, span = slice(rising[0], rising[-1] + 1), np.ptp(times[rising])
    return {
        "drag": np.trapezoid(drag[periods], times[periods]) / span,
        "lift": np.trapezoid(lift[periods], times[periods]) / span,
        "frequency": (len(rising) - 1) / span,
    }


def shed(stepper: TimeStepper, until: float, csv: Path) -> np.ndarray:
    flow, rows = stepper.flow, []
    writer = CSVWriter(csv, flow, ["drag", "lift"])
    for time in run_with_progress(stepper, until):
        rows.append((time, *2 * flow.force("airfoil")))
        writer.write(*rows[-1][1:])
    if not rows:
        raise ValueError("--until must be positive")
    _cli.say(f"{stepper.steps} steps, {stepper.factorisations} factorisations; wrote {csv}")
    return np.array(rows)


def picture(path: Path, flow: Flow, history: np.ndarray | None) -> None:
    samples = _plots.sample(flow)

    def draw(wake: Any, nose: Any, *curves: Any) -> None:
        _plots.draw_speed(wake, samples)
        wake.set(xlim=(-0.5, 4.5), ylim=(-0.8, 0.7))
        _plots.draw_cells(nose, samples)
        nose.set(xlim=(-0.05, 0.2), ylim=(-0.1, 0.07), title="the cells at the nose")
        for axes in curves:
            for values, name, colour in zip(history.T[1:], ("drag", "lift"), _plots.COLOURS):
                axes.plot(history[:, 0], values, color=colour, linewidth=1, label=name)
            axes.set(xlabel="time", ylabel="coefficient", ylim=(0, 0.7))
            axes.legend(ncols=2)

    _plots.save(path, "A;B" if history is None else "AAA;BCC", (10, 6), draw)


def main(
    angles: tuple[float, ...] = (0, 10),
    degree: int = 3,
    size: float = 0.06,
    first_layer: float = 2e-3,
    until: float = 25.0,
    tolerance: float = 1e-3,
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[float, dict[str, float]]:
    results = {}
    for angle in angles:
        flow = airfoil_flow(airfoil_mesh(angle, size, first_layer), degree)
        _cli.say(f"{angle:g}°: {COMM_WORLD.allreduce(flow.mesh.cell_set.size)} cells, k = {degree}")
        history, stem = None, f"airfoil_{angle:g}"
        if angle == 0:
            SteadySolver(flow, solver_parameters=solver).solve()
            found = dict(zip(("drag", "lift"), 2 * flow.force("airfoil")))
        else:
            flow.set_velocity((1, 0), solver_parameters=solver)
            stepper = TimeStepper(flow, tolerance=tolerance, solver_parameters=solver)
            history = shed(stepper, until, output / f"{stem}.csv")
            found = means(history)
        sources = AIRFOIL.get(angle, {})
        rows = [
            [name, f"{value:.4f}", *(source.get(name, "") for source in sources.values())]
            for name, value in found.items()
        ]
        _cli.table(["", "this run", *sources], rows)
        picture(output / f"{stem}.png", flow, history)
        results[angle] = found
    return results


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument(
        "--angles", type=float, nargs="+", default=[0, 10], help="in degrees; 0 is steady (0 10)"
    )
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--size", type=float, default=0.06, help="of the cells along the wall")
    parser.add_argument("--first-layer", type=float, default=2e-3, help="its thickness (0.002)")
    parser.add_argument("--until", type=float, default=25.0, help="end time (25)")
    parser.add_argument("--tolerance", type=float, default=1e-3, help="of the time steps (0.001)")
    _cli.run(main, parser)

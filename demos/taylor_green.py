"""The Taylor-Green vortex at Re = 1600, beside a spectral solution on 512³ points.

By symmetry an eighth of the periodic box, with slip walls, holds the whole flow. Energy and its
rate of loss are per unit volume.
"""

from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
from _channel import peak
from _published import TAYLOR_GREEN
from _vortex import vortex_flow
from firedrake import COMM_WORLD

from relaxed_hdg import CSVWriter, Flow, Probes, TimeStepper, run_with_progress

PICTURED_AT = 5.0  # later the vortices break up into too many to draw


def energies(stepper: TimeStepper, until: float, writer: CSVWriter) -> list[tuple[float, float]]:
    rows = []
    for time in run_with_progress(stepper, until):
        rows.append((time, stepper.flow.kinetic_energy() / np.pi**3))
        writer.write(rows[-1][1])
    return rows


def swirl_strength(flow: Flow, count: int = 40) -> np.ndarray:
    """Q = -½ tr (∇u)² on a lattice, which is positive where rotation outweighs strain."""
    line = np.linspace(0, np.pi, count)
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1)
    velocity = np.array([Probes(flow, plane.reshape(-1, 3)).velocity() for plane in points])
    gradient = np.array(np.gradient(velocity.reshape(points.shape), line[1], axis=(0, 1, 2)))
    return -np.einsum("j...i,i...j->...", gradient, gradient) / 2


def isosurface(values: np.ndarray, level: float) -> np.ndarray:
    """[triangle, corner, component] in the box."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

    image, contour = vtkImageData(), vtkFlyingEdges3D()
    image.SetDimensions(*values.shape)
    image.SetSpacing([np.pi / (len(values) - 1)] * 3)
    image.GetPointData().SetScalars(numpy_to_vtk(values.ravel(order="F"), deep=True))
    contour.SetInputData(image)
    contour.SetValue(0, level)
    contour.Update()
    surface = contour.GetOutput()
    corners = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return vtk_to_numpy(surface.GetPoints().GetData())[corners]


def picture(path: Path, swirl: np.ndarray, at: float, times: np.ndarray, rates: np.ndarray) -> None:
    def draw(place: Any, curve: Any) -> None:
        from matplotlib import colormaps
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        box = place.figure.add_subplot(place.get_subplotspec(), projection="3d")
        place.remove()
        triangles = isosurface(swirl, np.quantile(swirl, 0.93))
        colours = colormaps["viridis"](triangles[..., 2].mean(1) / np.pi)
        box.add_collection3d(Poly3DCollection(triangles, facecolors=colours, shade=True))
        box.set(xlim=(0, np.pi), ylim=(0, np.pi), zlim=(0, np.pi), xlabel="x", ylabel="y")
        box.set(box_aspect=(1, 1, 1), zlabel="z", title=f"vortices at t = {at:g}, by Q")
        curve.plot(times, rates, color=_plots.COLOURS[0], label="this run")
        published = TAYLOR_GREEN["rates"] | dict([TAYLOR_GREEN["peak"]])
        curve.plot(list(published), list(published.values()), "k+", label="spectral")
        curve.set(xlabel="time", ylabel="-dE/dt")
        curve.legend()

    _plots.save(path, "AB", (10, 4.6), draw)


def main(
    cells: int = 12,
    degree: int = 3,
    until: float = 10.0,
    cfl: float | None = None,
    solver: str = "iterative",
    output: Path = Path("output"),
) -> dict[Any, float]:
    if not until > 0:
        raise ValueError("--until must be positive")
    if cfl is None:
        cfl = 2.0 if degree <= 3 else 1.4  # the cautious limit is nearer the true one
    flow = vortex_flow(cells, degree, solver)
    _cli.say(f"{COMM_WORLD.allreduce(flow.mesh.cell_set.size)} cells, k = {degree}")
    stepper = TimeStepper(flow, cfl=cfl, max_dt=until / 4, solver_parameters=solver)
    writer, at = CSVWriter(output / "taylor_green.csv", flow, ["energy"]), min(until, PICTURED_AT)
    rows = [(0.0, flow.kinetic_energy() / np.pi**3), *energies(stepper, at, writer)]
    swirl = swirl_strength(flow)
    times, energy = np.array(rows + energies(stepper, until, writer)).T
    rates = -np.gradient(energy, times, edge_order=2)

    published: dict[Any, float] = {t: r for t, r in TAYLOR_GREEN["rates"].items() if t <= until}
    found = {time: np.interp(time, times, rates) for time in published}
    if until > TAYLOR_GREEN["peak"][0]:
        found["time of the peak"], found["peak"] = peak(times, rates)
        published["time of the peak"], published["peak"] = TAYLOR_GREEN["peak"]
    table = [
        [key, f"{found[key]:.5g}", f"{value:.5g}", f"{found[key] / value - 1:+.1%}"]
        for key, value in published.items()
    ]
    if table:
        _cli.table(["-dE/dt at", "this run", "spectral", "difference"], table)
    _cli.say(f"{stepper.steps} steps, {stepper.factorisations} set-ups")
    picture(output / "taylor_green.png", swirl, at, times, rates)
    return found | {"initial rate": rates[0]}


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.set_defaults(solver="iterative")
    parser.add_argument("--cells", type=int, default=12, help="cubes along a side (12)")
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--until", type=float, default=10.0, help="end time (10)")
    parser.add_argument("--cfl", type=float, help="2, and 1.4 above degree 3")
    _cli.run(main, parser)

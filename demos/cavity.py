"""The lid-driven cavity at Re = 1000, from rest, beside the values of Botella and Peyret."""

from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
from _published import CAVITY
from firedrake import UnitSquareMesh

from relaxed_hdg import Flow, NoSlip, Probes, SteadySolver, Velocity


def centre_lines(flow: Flow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, u on the vertical line, and v on the horizontal one."""
    along = np.linspace(0, 1, 5001)
    points = np.column_stack([np.full(len(along), 0.5), along])
    return (
        along,
        Probes(flow, points).velocity()[:, 0],
        Probes(flow, points[:, ::-1]).velocity()[:, 1],
    )


def main(
    degree: int = 5,
    cells: int = 19,
    reynolds: float = 1000.0,
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[str, tuple[float, float]]:
    mesh = UnitSquareMesh(cells, cells)
    # Smaller cells along the walls, and most of all at the lid's two singular corners.
    mesh.coordinates.dat.data[:] = (1 - np.cos(np.pi * mesh.coordinates.dat.data_ro)) / 2
    boundaries = {4: Velocity((1, 0)), (1, 2, 3): NoSlip()}
    flow = Flow(mesh, degree=degree, viscosity=1 / reynolds, boundaries=boundaries)
    steady = SteadySolver(flow, solver_parameters=solver)
    steady.solve()

    along, u, v = centre_lines(flow)
    found = {
        "min u": (u.min(), along[u.argmin()]),
        "max v": (v.max(), along[v.argmax()]),
        "min v": (v.min(), along[v.argmin()]),
    }
    _cli.say(
        f"Re = {reynolds:g}, {2 * cells**2} cells, k = {degree}, {steady.newton_steps} Newton steps"
    )
    rows = [
        [name, f"{value:.7f}", f"{place:.4f}", *CAVITY[name]]
        for name, (value, place) in found.items()
    ]
    _cli.table(["", "this run", "at", "published, Re = 1000", "at"], rows)
    samples = _plots.sample(flow)

    def draw(field: Any, profiles: Any) -> None:
        _plots.draw_speed(field, samples)
        profiles.plot(along, u, color=_plots.COLOURS[0], label="u along x = 0.5")
        profiles.plot(along, v, color=_plots.COLOURS[1], label="v along y = 0.5")
        profiles.plot(*np.array(list(CAVITY.values())).T[::-1], "k+", label="published extrema")
        profiles.set(xlabel="position on the line", ylabel="velocity")
        profiles.legend()

    _plots.save(output / "cavity.png", "AB", (10, 4.2), draw)
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--degree", type=int, default=5)
    parser.add_argument("--cells", type=int, default=19, help="squares along a side")
    parser.add_argument("--reynolds", type=float, default=1000.0)
    _cli.run(main, parser)

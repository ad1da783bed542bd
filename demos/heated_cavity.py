"""Air in a square cavity with one hot and one cold side, beside published Nusselt numbers.

Each Rayleigh number is solved for from rest, by one call.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
from _published import HEATED_CAVITY
from firedrake import UnitSquareMesh

from relaxed_hdg import Flow, Flux, NoSlip, Scalar, SteadySolver, Value

PRANDTL = 0.71


def heated_cavity(rayleigh: float, cells: int, degree: int) -> Scalar:
    """In units of the width, the time that heat takes to cross it, and the difference in T."""
    mesh = UnitSquareMesh(cells, cells)
    x = mesh.coordinates.dat.data
    x -= 0.75 * np.sin(2 * np.pi * x) / (2 * np.pi)  # finer along the walls
    flow = Flow(mesh, degree=degree, viscosity=PRANDTL, boundaries={"on_boundary": NoSlip()})
    walls = {1: Value(1), 2: Value(0), "on_boundary": Flux(0)}
    upwards = 0, rayleigh * PRANDTL
    return Scalar(flow, "temperature", diffusivity=1, buoyancy=upwards, boundaries=walls)


def main(
    rayleigh: Sequence[float] = tuple(HEATED_CAVITY),
    degree: int = 5,
    cells: int = 14,
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[float, float]:
    found, rows, samples = {}, [], []
    for number in rayleigh:
        heat = heated_cavity(number, cells, degree)
        steady = SteadySolver(heat.flow, solver_parameters=solver)
        steady.solve()
        found[number] = nusselt = heat.flux(2)
        published = HEATED_CAVITY.get(number)
        beside = [published, f"{nusselt / published - 1:+.1e}"] if published else ["", ""]
        rows.append([f"{number:.0e}", f"{nusselt:.6f}", *beside, steady.newton_steps])
        samples.append(_plots.sample(heat.flow, heat.value))
    _cli.say(f"{2 * cells**2} cells, k = {degree}")
    _cli.table(["Ra", "Nu", "published", "difference", "Newton steps"], rows)

    def draw(*panels: Any) -> None:
        for axes, number, own in zip(panels, rayleigh, samples):
            _plots.draw_temperature(axes, own, f"Ra = {number:.0e}, Nu = {found[number]:.4f}")

    layout = "".join(chr(ord("A") + n) for n in range(len(rayleigh)))
    _plots.save(output / "heated_cavity.png", layout, (2.7 * len(rayleigh), 3), draw)
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--rayleigh", type=float, nargs="+", default=list(HEATED_CAVITY))
    parser.add_argument("--degree", type=int, default=5)
    parser.add_argument("--cells", type=int, default=14, help="squares along a side (14)")
    _cli.run(main, parser)

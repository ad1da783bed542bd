"""A layer heated from below: when it starts to overturn, and two steady cells of Blankenbach et al.

"onset" finds the Rayleigh number at which a small roll between no-slip plates neither grows nor
decays. "1a" is a square cell with slip walls, at a Prandtl number as large as the Earth's mantle's.
In "2a" the viscosity also falls a thousandfold from the cold top to the hot bottom.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
from _published import BLANKENBACH, ONSET
from firedrake import RectangleMesh, SpatialCoordinate, UnitSquareMesh, cos, exp, ln, pi, sin

from relaxed_hdg import Flow, Flux, NoSlip, Scalar, Slip, SteadySolver, TimeStepper, Value

CASES = "onset", *BLANKENBACH


def heated_layer(flow: Flow, force: float, width: float, ripple: float) -> Scalar:
    """Conduction, with half a wave on it. The sides are planes of symmetry."""
    plates = {3: Value(1), 4: Value(0), "on_boundary": Flux(0)}
    heat = Scalar(flow, "temperature", diffusivity=1, buoyancy=(0, force), boundaries=plates)
    x, y = SpatialCoordinate(flow.mesh)
    heat.set(1 - y + ripple * cos(pi * x / width) * sin(pi * y))
    return heat


def growth_rate(rayleigh: float, degree: int, solver: str, prandtl: float = 0.71) -> float:
    """Of the roll's speed, once the faster modes have died away."""
    width = np.pi / ONSET["wavenumber"]
    walls = {(1, 2): Slip(), (3, 4): NoSlip()}
    flow = Flow(RectangleMesh(4, 4, width, 1), degree=degree, viscosity=prandtl, boundaries=walls)
    heated_layer(flow, rayleigh * prandtl, width, 1e-5)
    stepper, energies = TimeStepper(flow, dt=2e-3, solver_parameters=solver), []
    for until in (0.6, 0.8):
        for _ in stepper.run(until):
            pass
        energies.append(flow.kinetic_energy())
    return np.log(energies[1] / energies[0]) / (2 * 0.2)


def onset(degree: int, solver: str) -> tuple[float, np.ndarray, np.ndarray]:
    numbers = np.array([1600.0, 1700.0, 1800.0])
    rates = np.array([growth_rate(number, degree, solver) for number in numbers])
    return np.polyfit(rates, numbers, 2)[-1], numbers, rates


def mantle_cell(
    fall: float, cells: int, degree: int, solver: str, prandtl: float = 1e23
) -> tuple[Scalar, int]:
    """At Ra = 1e4 for the cold fluid. It also gives the number of Newton steps."""
    mesh = UnitSquareMesh(cells, cells)
    x = mesh.coordinates.dat.data
    x -= 0.75 * np.sin(2 * np.pi * x) / (2 * np.pi)  # finer along the walls
    walls = {"on_boundary": Slip()}
    flow = Flow(mesh, degree=degree, viscosity=prandtl, boundaries=walls, stress="symmetric")
    heat = heated_layer(flow, 1e4 * prandtl, 1, 0.1)
    if fall != 1:
        flow.viscosity = prandtl * exp(-ln(fall) * heat.value)
    steady = SteadySolver(flow, solver_parameters=solver)
    steady.solve()
    return heat, steady.newton_steps


def main(
    cases: Sequence[str] = CASES,
    degree: int = 4,
    cells: int = 16,
    solver: str = "direct",
    output: Path = Path("output"),
) -> dict[str, float]:
    found, published, pictures = {}, {}, {}
    for case in cases:
        if case == "onset":
            found["Ra at onset"], *pictures[case] = onset(degree, solver)
            published["Ra at onset"] = ONSET["rayleigh"]
            continue
        fall, *values = BLANKENBACH[case]
        heat, steps = mantle_cell(fall, cells, degree, solver)
        _cli.say(f"{case}: {2 * cells**2} cells, k = {degree}, {steps} Newton steps")
        names = f"{case}: Nu", f"{case}: rms speed"
        found |= zip(names, (heat.flux(4), (2 * heat.flow.kinetic_energy()) ** 0.5))
        published |= zip(names, values)
        pictures[case] = _plots.sample(heat.flow, heat.value)
    rows = [
        [name, f"{value:.6f}", published[name], f"{value / published[name] - 1:+.1e}"]
        for name, value in found.items()
    ]
    _cli.table(["", "this run", "published", "difference"], rows)

    def draw(*panels: Any) -> None:
        for axes, (case, own) in zip(panels, pictures.items()):
            if case != "onset":
                _plots.draw_temperature(axes, own, f"case {case}")
                continue
            axes.axhline(0, color=_plots.COLOURS[-1], linewidth=0.5)
            axes.plot(*own, "o-", color=_plots.COLOURS[0], label="this run")
            axes.plot(ONSET["rayleigh"], 0, "k+", markersize=12, label="published onset")
            axes.set(xlabel="Ra", ylabel="growth rate")
            axes.legend()

    layout = "ABC"[: len(pictures)]
    _plots.save(output / "rayleigh_benard.png", layout, (3.4 * len(pictures), 3.4), draw)
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--degree", type=int, default=4)
    parser.add_argument("--cells", type=int, default=16, help="along a side of 1a and 2a (16)")
    _cli.run(main, parser)

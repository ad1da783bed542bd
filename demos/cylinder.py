"""Flow past a cylinder: the benchmarks of Schäfer and Turek.

2D-1 is steady at Re = 20, 2D-2 sheds vortices at Re = 100, and in 2D-3 the inflow rises and falls.
Each case has its own default mesh, degree and steps. --tables repeats the paper's Tables 2 and 3.
"""

from pathlib import Path
from typing import Any

import _cli
import _plots
import numpy as np
from _channel import FRONT_AND_BACK, channel_flow, channel_mesh, coefficients, peak, shedding
from _cli import say
from _published import CYLINDER, CYLINDER_TABLES
from firedrake import ConvergenceError

from relaxed_hdg import (
    CSVWriter,
    Flow,
    Probes,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    run_with_progress,
)

DEFAULTS: dict[str, dict[str, Any]] = {
    "2D-1": {"degree": 6, "cylinder_maxh": 0.008, "grading": 0.2},
    "2D-2": {"degree": 4, "dt": 5e-4, "scheme": "sbdf2"},
    # Viscosity steadies the smallest cells, so the steps can pass the inviscid limit.
    "2D-3": {"degree": 5, "maxh": 0.1, "cylinder_maxh": 0.015, "grading": 0.15, "cfl": 2.0},
}
MESH_SETTINGS = "maxh", "cylinder_maxh", "refine", "grading"
STEP_SETTINGS = "dt", "cfl", "scheme", "reconstruct_steps"


def simulate(
    case: str, settings: dict[str, Any], solver: str = "direct", csv: Path | None = None
) -> tuple[Flow, np.ndarray, dict[str, float]]:
    """Returns the flow, rows of time, drag and lift, and the benchmark's quantities."""
    degree = settings["degree"]
    variant = _cli.VARIANTS[settings["variant"]] if "variant" in settings else {}
    mesh = channel_mesh(degree, **{key: settings[key] for key in MESH_SETTINGS if key in settings})
    flow = channel_flow(mesh, degree, case, **variant)
    if case == "2D-1":
        steady = SteadySolver(flow, solver_parameters=solver)
        steady.solve()
        drag, lift = coefficients(flow, case)
        found = {
            "drag": drag,
            "lift": lift,
            "Δp": pressure_drop(flow),
            "Newton steps": steady.newton_steps,
        }
        return flow, np.array([[0, drag, lift]]), found

    if case == "2D-2":
        StokesSolver(flow, solver_parameters=solver).solve()
    steps = {key: settings[key] for key in STEP_SETTINGS if key in settings}
    stepper = TimeStepper(flow, solver_parameters=solver, **steps)
    writer, rows = csv and CSVWriter(csv, flow, ["drag", "lift"]), []
    for time in run_with_progress(stepper, settings.get("until", 8.0)):
        rows.append((time, *coefficients(flow, case)))
        if writer:
            writer.write(*rows[-1][1:])
    if not rows:
        raise ValueError("--until must be positive")
    history = np.array(rows)
    if case == "2D-2":
        return flow, history, shedding(history)
    found = {}
    for column, name in enumerate(("max drag", "max lift"), 1):
        found[f"time of {name}"], found[name] = peak(history[:, 0], history[:, column])
    effort = {"steps": stepper.steps, "factorisations": stepper.factorisations}
    return flow, history, {**found, "Δp": pressure_drop(flow), **effort}


def pressure_drop(flow: Flow) -> float:
    front, back = Probes(flow, FRONT_AND_BACK).pressure()
    return front - back


def picture(path: Path, flow: Flow, history: np.ndarray) -> None:
    samples = _plots.sample(flow)

    def draw(field: Any, *curves: Any) -> None:
        _plots.draw_speed(field, samples)
        for axes, values, name in zip(curves, history.T[1:], ("drag", "lift")):
            axes.plot(history[:, 0], values, color=_plots.COLOURS[0], linewidth=1)
            axes.set(xlabel="time", ylabel=f"{name} coefficient")
            later = values[len(values) // 40 :]  # the start would flatten the rest
            if spread := np.ptp(later):
                axes.set_ylim(later.min() - spread / 10, later.max() + spread / 10)

    _plots.save(path, *(("AA;BC", (10, 4.8)) if len(history) > 1 else ("A", (10, 2.4))), draw)


def paper_tables(
    degrees: list[int], variants: list[str], settings: dict[str, Any], solver: str
) -> dict:
    """By variant and degree, the extremes of drag and lift, or None for an unstable run."""
    results: dict[tuple[str, int], list[float] | None] = {}
    for degree in degrees:
        for variant in variants:
            # Past k = 4 the paper's step is over the CFL limit of the multistep schemes.
            step = (
                {} if "cfl" in settings else {"dt": min(5e-4, 0.0168 / (degree + 1) / (degree + 2))}
            )
            own = {"scheme": "sbdf2", **step, **settings, "degree": degree, "variant": variant}
            try:
                found = list(simulate("2D-2", own, solver)[2].values())[:4]
                say(f"k = {degree}, {variant}: " + " ".join(f"{value:.5f}" for value in found))
            except ConvergenceError as error:
                found = None
                say(f"k = {degree}, {variant}: unstable; {error}")
            results[variant, degree] = found

    def cell(values: Any, first: int) -> str:
        return f"{values[first]:.4f} to {values[first + 1]:.4f}" if values else "unstable"

    for first, name in ((0, "drag"), (2, "lift")):
        rows = [
            [f"{k}{label}", *(cell(source.get((v, k)), first) for v in variants)]
            for k in degrees
            for label, source in (("", results), (", paper", CYLINDER_TABLES))
        ]
        _cli.table([f"{name}, k", *variants], rows)
    return results


def main(
    case: str = "2D-2",
    solver: str = "direct",
    output: Path = Path("output"),
    tables: bool = False,
    degrees: list[int] | None = None,
    **flags: Any,
) -> dict:
    given = {key: value for key, value in flags.items() if value is not None}
    if tables:
        variants = [given["variant"]] if "variant" in given else ["conforming", "a", "c", "d"]
        return paper_tables(degrees or list(range(1, 8)), variants, given, solver)
    replaced = {"dt", "cfl"} if {"dt", "cfl"} & set(given) else set()
    settings = {key: value for key, value in DEFAULTS[case].items() if key not in replaced} | given
    say(f"Schäfer-Turek {case}: " + ", ".join(f"{key} {value}" for key, value in settings.items()))
    csv = output / f"cylinder_{case}.csv"
    flow, history, found = simulate(case, settings, solver, csv)
    sources = CYLINDER[case]
    digits = 11 if case == "2D-1" else 6
    rows = [
        [name, f"{value:.{digits}g}", *(source.get(name, "") for source in sources.values())]
        for name, value in found.items()
    ]
    _cli.table(["", "this run", *sources], rows)
    if case != "2D-1":
        say(f"wrote {csv}")
    picture(csv.with_suffix(".png"), flow, history)
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--case", choices=DEFAULTS, default="2D-2")
    parser.add_argument("--degree", type=int, help="k, also of the cylinder's shape (2D-2: 4)")
    parser.add_argument("--maxh", type=float, help="cell size (0.065, for 545 cells)")
    parser.add_argument(
        "--cylinder-maxh", type=float, help="cell size on the cylinder (2D-2: 0.02)"
    )
    parser.add_argument("--grading", type=float, help="how fast cells grow from there (2D-2: 0.3)")
    parser.add_argument("--refine", type=int, help="how often to split every cell in four (0)")
    parser.add_argument("--dt", type=float, help="fixed time step (2D-2: 5e-4)")
    parser.add_argument("--cfl", type=float, help="automatic steps in place of --dt")
    parser.add_argument("--until", type=float, help="end time (8)")
    parser.add_argument("--scheme", choices=_cli.SCHEMES)
    parser.add_argument("--variant", choices=_cli.VARIANTS, help="one of the paper's methods")
    parser.add_argument("--reconstruct-steps", action="store_true", default=None)
    parser.add_argument("--tables", action="store_true", help="takes about an hour")
    parser.add_argument("--degrees", type=int, nargs="+", help="for --tables (1 to 7)")
    _cli.run(main, parser)

"""Runs a flow on your mesh file, and writes it for ParaView.

Without --inlet it only lists the boundaries. A boundary is a name, a tag, or on_boundary for all
that no other flag names; otherwise those are walls. Without --until it solves Stokes flow.
Pressures, forces and resistances are per density.

A table for --flow-rate has a time and a rate in each row. Between them the rate follows a cubic
spline, or if that would overshoot, a monotone one. The table repeats if its ends agree to 5% of its
range. If its mean is negative, as SimVascular has an inflow, its sign is turned.
"""

from pathlib import Path

import _cli
import numpy as np
from _table import Rates
from firedrake import Constant, FacetNormal, MeshGeometry

from relaxed_hdg import (
    Checkpoint,
    CSVWriter,
    Flow,
    Inflow,
    NoSlip,
    Outflow,
    ParaViewWriter,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeAverages,
    TimeStepper,
    Velocity,
    Windkessel,
    boundary_names,
    describe_boundaries,
    read_mesh,
    run_with_progress,
    save_checkpoint,
)

Names = list[str] | None


def keys(mesh: MeshGeometry, words: Names) -> tuple[int | str, ...]:
    names = boundary_names(mesh)
    return tuple(
        int(word) if word.isdigit() and word not in names else word for word in words or ()
    )


def without_round_off(values: list) -> np.ndarray:
    """Zero for what is negligible beside the largest value, whatever the units."""
    sizes = np.abs(values)
    return np.where(sizes <= 1e-10 * sizes.max(), 0.0, values)


def inflow_of(flow_rate: str, until: float | None) -> tuple[Inflow, float | None]:
    """From a number or a table, with the usual time between its rows as the longest step."""
    try:
        return Inflow(float(flow_rate)), None
    except ValueError:
        pass
    if until is None:
        raise ValueError(f"--flow-rate {flow_rate} is no number, and a table needs --until")
    rates = Rates(Path(flow_rate), until)
    if rates.is_closed_up:
        _cli.say(f"{flow_rate} repeats, with its first rate in place of its last.")
    if rates.is_flipped:
        _cli.say(f"The rates in {flow_rate} are negative on the whole, and are taken as inflow.")
    return Inflow(rates.rate), rates.spacing


def windkessel_of(words: list[str]) -> tuple[list[str], Windkessel]:
    try:
        values = [float(word) for word in words[1:]]
    except ValueError:
        values = []
    if len(values) not in (1, 3):
        raise ValueError(f"--resistance takes NAME R, or NAME R C R_DISTAL, not {' '.join(words)}")
    return words[:1], Windkessel(*values)


def summary(flow: Flow, boundaries: dict, about: list[float] | None) -> None:
    def listed(values: np.ndarray) -> str:
        return f"[{' '.join(f'{x:.6g}' for x in np.atleast_1d(values))}]"

    fluxes = without_round_off([flow.flux(key) for key in boundaries])
    forces = without_round_off([flow.force(key) for key in boundaries])
    rows = [
        [key, type(condition).__name__, f"{flux:.6g}", listed(force)]
        for (key, condition), flux, force in zip(boundaries.items(), fluxes, forces)
    ]
    header = ["boundary", "condition", "outward flux", "force"]
    if about:
        torques = without_round_off([flow.torque(key, about) for key in boundaries])
        header, rows = [*header, "torque"], [[*row, listed(t)] for row, t in zip(rows, torques)]
    _cli.table(header, rows)


def time_steps(
    stepper: TimeStepper, until: float, bodies: tuple, openings: tuple, stem: Path, resumed: bool
) -> None:
    flow = stepper.flow
    axes = "xyz"[: flow.mesh.topological_dimension]
    columns = [f"{body} force {axis}" for body in bodies for axis in axes]
    columns += [f"{opening} flux" for opening in openings]
    forces = CSVWriter(f"{stem}.csv", flow, columns, append=resumed)
    frames = ParaViewWriter(f"{stem}.pvd", flow, append=resumed)
    frames.write()
    last_frame = float(flow.time)
    for time in run_with_progress(stepper, until):
        components = (component for body in bodies for component in flow.force(body))
        forces.write(*components, *map(flow.flux, openings))
        if time - last_frame >= until / 20 or time == until:
            frames.write()
            save_checkpoint(f"{stem}.h5", stepper)
            last_frame = time
    _cli.say(f"took {stepper.steps} steps, and wrote {stem}.csv and the checkpoint {stem}.h5")


def main(
    mesh: Path,
    inlet: Names = None,
    outlet: Names = None,
    slip: Names = None,
    wall: Names = None,
    speed: float = 1.0,
    velocity: list[float] | None = None,
    viscosity: float = 1e-2,
    degree: int = 2,
    steady: bool = False,
    until: float | None = None,
    cfl: float | None = None,
    resume: bool = False,
    solver: str = "direct",
    output: Path = Path("output"),
    tolerance: float | None = None,
    patch_angle: float | None = None,
    facets: Path | None = None,
    flow_rate: str | None = None,
    resistance: list[list[str]] | None = None,
    stress: str = "gradient",
    average_from: float | None = None,
    torque_about: list[float] | None = None,
) -> Flow | None:
    if (steady and until is not None) or (resume and until is None):
        raise ValueError("--until does not go with --steady, and --resume needs it")
    if flow_rate is not None and (velocity or speed != 1):
        raise ValueError("--flow-rate does not go with --velocity or --speed")
    if average_from is not None and not average_from < (until or -np.inf):
        raise ValueError("--average-from needs a later --until")
    stem = output / mesh.stem
    checkpoint = Checkpoint(f"{stem}.h5") if resume else None
    domain = (
        checkpoint.mesh if checkpoint else read_mesh(mesh, patch_angle=patch_angle, facets=facets)
    )
    _cli.say(f"Boundaries of {mesh}:\n{describe_boundaries(domain)}\n")
    if not inlet:
        _cli.say("Name an --inlet and an --outlet to run a flow.")
        _cli.say("An untagged boundary is cut into patches by --patch-angle, such as 40.")
        return None

    inflow, max_dt = Velocity(velocity or -Constant(speed) * FacetNormal(domain)), None
    if flow_rate is not None:
        inflow, max_dt = inflow_of(flow_rate, until)
    resistances = list(map(windkessel_of, resistance or ()))
    outlet = [word for word in outlet or () if [word] not in [words for words, _ in resistances]]
    roles = [(inlet, inflow), (outlet, Outflow(backflow=True)), *resistances]
    roles += [(slip, Slip()), (wall, NoSlip())]
    named = [(key, condition) for words, condition in roles for key in keys(domain, words)]
    boundaries = dict(named)
    if len(boundaries) < len(named):
        twice = next(key for key in boundaries if sum(key == own for own, _ in named) > 1)
        raise ValueError(f"a boundary is named twice: {twice}")
    if not (outlet or resistances or velocity) and (flow_rate is not None or speed):
        raise ValueError("what enters needs a way out: name an --outlet, or a --resistance")
    boundaries.setdefault("on_boundary", NoSlip())
    flow = Flow(domain, degree=degree, viscosity=viscosity, boundaries=boundaries, stress=stress)

    if checkpoint is None:
        (SteadySolver if steady else StokesSolver)(flow, solver_parameters=solver).solve()
    if until is None:
        ParaViewWriter(f"{stem}.pvd", flow).write()
    else:
        stepper = TimeStepper(
            flow, cfl=cfl, tolerance=tolerance, max_dt=max_dt, solver_parameters=solver
        )
        if checkpoint:
            checkpoint.restore(stepper)
        walls = tuple(key for key, condition in boundaries.items() if isinstance(condition, NoSlip))
        openings = tuple(
            key
            for key, condition in boundaries.items()
            if isinstance(condition, Inflow | Outflow | Windkessel) and (flow_rate or resistance)
        )
        if average_from is not None:
            TimeAverages(flow, start=average_from)
        time_steps(stepper, until, walls, openings, stem, resume)
    summary(flow, boundaries, torque_about)
    _cli.say(f"‖div u‖ = {flow.divergence_norm():.1e}. Open {stem}.pvd in ParaView.")
    return flow


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("mesh", type=Path)
    for role in ("inlet", "outlet", "slip", "wall"):
        parser.add_argument(f"--{role}", nargs="+", action="extend", metavar="NAME")
    parser.add_argument(
        "--speed", type=float, default=1.0, help="of the inflow, along the normal (1)"
    )
    parser.add_argument("--velocity", type=float, nargs="+", help="the inflow as a vector instead")
    parser.add_argument(
        "--flow-rate", metavar="Q", help="or a table of them: a developed profile on each inlet"
    )
    parser.add_argument(
        "--resistance",
        nargs="+",
        action="append",
        metavar=("NAME R", "C R_DISTAL"),
        help="an outlet with a Windkessel; give it once for each",
    )
    parser.add_argument("--patch-angle", type=float, help="cuts the untagged boundary, in degrees")
    parser.add_argument("--facets", type=Path, help="a second file, with the boundary's tags")
    parser.add_argument("--stress", choices=("gradient", "symmetric"), default="gradient")
    parser.add_argument("--average-from", type=float, help="adds means from that time on")
    parser.add_argument("--torque-about", type=float, nargs="+", metavar="X", help="prints torques")
    parser.add_argument("--viscosity", type=float, default=1e-2, help="kinematic (0.01)")
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--steady", action="store_true", help="steady Navier-Stokes flow")
    parser.add_argument("--until", type=float, help="Navier-Stokes flow up to this time")
    parser.add_argument("--tolerance", type=float, help="of the time steps (0.001)")
    parser.add_argument("--cfl", type=float, help="steps by this CFL number instead")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    _cli.run(main, parser)

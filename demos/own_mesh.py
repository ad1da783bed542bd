"""Runs a flow on your Gmsh file, and writes it for ParaView.

Without --inlet it only lists the boundaries. A boundary is a name, a tag, or on_boundary for all
that no other flag names; otherwise those are walls. Without --until it solves Stokes flow.
"""

from pathlib import Path

import _cli
import numpy as np
from firedrake import Constant, FacetNormal, MeshGeometry

from relaxed_hdg import (
    Checkpoint,
    CSVWriter,
    Flow,
    NoSlip,
    Outflow,
    ParaViewWriter,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Velocity,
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


def time_steps(
    stepper: TimeStepper, until: float, bodies: tuple, stem: Path, resumed: bool
) -> None:
    flow = stepper.flow
    axes = "xyz"[: flow.mesh.topological_dimension]
    columns = [f"{body} force {axis}" for body in bodies for axis in axes]
    forces = CSVWriter(f"{stem}.csv", flow, columns, append=resumed)
    frames = ParaViewWriter(f"{stem}.pvd", flow, append=resumed)
    frames.write()
    last_frame = float(flow.time)
    for time in run_with_progress(stepper, until):
        forces.write(*(component for body in bodies for component in flow.force(body)))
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
) -> Flow | None:
    if (steady and until is not None) or (resume and until is None):
        raise ValueError("--until does not go with --steady, and --resume needs it")
    stem = output / mesh.stem
    checkpoint = Checkpoint(f"{stem}.h5") if resume else None
    domain = checkpoint.mesh if checkpoint else read_mesh(mesh)
    _cli.say(f"Boundaries of {mesh}:\n{describe_boundaries(domain)}\n")
    if not inlet:
        _cli.say("Name an --inlet and an --outlet to run a flow.")
        return None

    inflow = Velocity(velocity or -Constant(speed) * FacetNormal(domain))
    roles = (inlet, inflow), (outlet, Outflow(backflow=True)), (slip, Slip()), (wall, NoSlip())
    named = [(key, condition) for words, condition in roles for key in keys(domain, words)]
    boundaries = dict(named)
    if len(boundaries) < len(named):
        raise ValueError("a boundary is named twice")
    boundaries.setdefault("on_boundary", NoSlip())
    flow = Flow(domain, degree=degree, viscosity=viscosity, boundaries=boundaries)

    if checkpoint is None:
        (SteadySolver if steady else StokesSolver)(flow, solver_parameters=solver).solve()
    if until is None:
        ParaViewWriter(f"{stem}.pvd", flow).write()
    else:
        stepper = TimeStepper(flow, cfl=cfl, tolerance=tolerance, solver_parameters=solver)
        if checkpoint:
            checkpoint.restore(stepper)
        walls = tuple(key for key, condition in boundaries.items() if isinstance(condition, NoSlip))
        time_steps(stepper, until, walls, stem, resume)
    fluxes = without_round_off([flow.flux(key) for key in boundaries])
    forces = without_round_off([flow.force(key) for key in boundaries])
    rows = [
        [key, type(condition).__name__, f"{flux:.6g}", f"[{' '.join(f'{x:.6g}' for x in force)}]"]
        for (key, condition), flux, force in zip(boundaries.items(), fluxes, forces)
    ]
    _cli.table(["boundary", "condition", "outward flux", "force"], rows)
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
    parser.add_argument("--viscosity", type=float, default=1e-2, help="kinematic (0.01)")
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--steady", action="store_true", help="steady Navier-Stokes flow")
    parser.add_argument("--until", type=float, help="Navier-Stokes flow up to this time")
    parser.add_argument("--tolerance", type=float, help="of the time steps (0.001)")
    parser.add_argument("--cfl", type=float, help="steps by this CFL number instead")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    _cli.run(main, parser)

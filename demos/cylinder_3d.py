"""The three-dimensional cylinder of Schäfer and Turek, on curved tetrahedra.

By default it takes a few time steps at Re = 20 on a coarse mesh. --steady solves the benchmark
3D-1Z on a finer one, and uses the flow's symmetry to leave out half the channel.
"""

from pathlib import Path
from typing import Any

import _cli
from _channel import DIAMETER, HEIGHT, VISCOSITY
from _published import CYLINDER_3D
from firedrake import COMM_WORLD, Mesh, MeshGeometry, SpatialCoordinate, as_vector
from netgen import occ

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    ParaViewWriter,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Velocity,
    run_with_progress,
)

MEAN_SPEED = 0.2
SHORT_RUN = {"degree": 2, "maxh": 0.2, "cylinder_maxh": 0.06}
BENCHMARK = {"degree": 4, "maxh": 0.12, "cylinder_maxh": 0.03}


def channel(degree: int, maxh: float, cylinder_maxh: float, half: bool) -> MeshGeometry:
    box = occ.Box((0, 0, 0), (2.5, HEIGHT, HEIGHT / 2 if half else HEIGHT))
    box.faces.name = "wall"
    box.faces.Min(occ.X).name, box.faces.Max(occ.X).name = "inlet", "outlet"
    if half:
        box.faces.Max(occ.Z).name = "symmetry"
    cylinder = occ.Cylinder((0.5, 0.2, -1), occ.Z, r=DIAMETER / 2, h=3)
    cylinder.faces.name, cylinder.faces.maxh = "cylinder", cylinder_maxh
    tetrahedra = occ.OCCGeometry(box - cylinder).GenerateMesh(maxh=maxh, curvaturesafety=1)
    return Mesh(tetrahedra, netgen_flags={"degree": max(degree, 2)})


def main(
    steady: bool = False,
    until: float = 0.05,
    cfl: float = 0.8,
    solver: str = "direct",
    output: Path = Path("output"),
    **flags: Any,
) -> dict[str, float]:
    given = {key: value for key, value in flags.items() if value is not None}
    settings = (BENCHMARK if steady else SHORT_RUN) | given
    mesh = channel(**settings, half=steady)
    _cli.say(f"{COMM_WORLD.allreduce(mesh.cell_set.size)} cells, k = {settings['degree']}")
    _, y, z = SpatialCoordinate(mesh)
    inflow = as_vector((36 * MEAN_SPEED * y * z * (HEIGHT - y) * (HEIGHT - z) / HEIGHT**4, 0, 0))
    boundaries = {"inlet": Velocity(inflow), "outlet": Outflow(), ("wall", "cylinder"): NoSlip()}
    if steady:
        boundaries["symmetry"] = Slip()
    # The benchmark's cells are regular enough for the paper's method.
    method = "relaxed" if steady and not given else "auto"
    flow = Flow(
        mesh, degree=settings["degree"], viscosity=VISCOSITY, boundaries=boundaries, method=method
    )

    if steady:
        # Six digits of the forces need no more than this, and Newton's first steps far less.
        parameters = {"snes_atol": 1e-8, "newton_ksp_atol": 3e-9, "snes_ksp_ew": True}
        if solver == "iterative":
            parameters["pc_type"] = "fieldsplit"
        elif not given:
            parameters["pc_precision"] = "single"  # it only preconditions
        SteadySolver(flow, solver_parameters=parameters).solve()
    else:
        StokesSolver(flow, solver_parameters=solver).solve()
        for _ in run_with_progress(TimeStepper(flow, cfl=cfl, solver_parameters=solver), until):
            pass
    span = HEIGHT / 2 if steady else HEIGHT
    found = dict(zip(CYLINDER_3D, 2 * flow.force("cylinder") / (MEAN_SPEED**2 * DIAMETER * span)))
    rows = [[name, f"{value:.6f}", CYLINDER_3D[name]] for name, value in found.items()]
    _cli.table(["", "this run" if steady else f"at t = {until:g}", "steady, published"], rows)
    ParaViewWriter(output / "cylinder_3d.pvd", flow).write()
    _cli.say(f"wrote {output / 'cylinder_3d.pvd'}")
    return found


if __name__ == "__main__":
    parser = _cli.parser(__doc__)
    parser.add_argument("--steady", action="store_true")
    parser.add_argument("--degree", type=int)
    parser.add_argument("--maxh", type=float, help="cell size")
    parser.add_argument("--cylinder-maxh", type=float, help="cell size on the cylinder")
    parser.add_argument("--until", type=float, default=0.05)
    parser.add_argument("--cfl", type=float, default=0.8)
    _cli.run(main, parser)

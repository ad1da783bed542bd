"""Each rank also solves the problem alone, on COMM_SELF, and compares."""

import numpy as np
import pytest
from _channel import channel_flow, channel_mesh, coefficients
from _cli import VARIANTS
from firedrake import COMM_SELF, COMM_WORLD, UnitSquareMesh
from support import KINDS, THIN, assert_same, busy_flow, fingerprint, flow_of, scattered_cube, swirl

from relaxed_hdg import Flow, SteadySolver, StokesSolver, TimeStepper, Velocity

everywhere = pytest.mark.parallel([2, 3])


# The pressure of an iterative step is good to about rtol / dt.
PRESETS = [("direct", 1e-10), ("iterative", 1e-4)]


def compare(compute, tolerance=1e-10, comm=COMM_WORLD):
    together = compute(comm)
    assert all(np.array_equal(together, other) for other in comm.allgather(together))
    assert_same(together, compute(COMM_SELF), tolerance)


def exercise(flow, solver="direct", steady=True):
    results = []
    flow.set_velocity(swirl(flow.mesh), solver_parameters=solver)
    for steps in ({"dt": 1e-3, "scheme": "ars222"}, {"cfl": 0.5, "scheme": "sbdf3"}):
        stepper = TimeStepper(flow, solver_parameters=solver, **steps)
        for _ in range(4):
            stepper.advance()
        results += [fingerprint(flow), [stepper.cfl_number(), flow.flux("on_boundary")]]
    if steady:
        for kind in (StokesSolver, SteadySolver):
            kind(flow, solver_parameters=solver).solve()
            results.append(fingerprint(flow))
    return np.concatenate(results)


@pytest.mark.parametrize("kind", KINDS)
@everywhere
def test_every_solver(kind):
    compare(
        lambda comm: exercise(flow_of(kind, comm, viscosity=1), steady="periodic" not in kind),
        1e-5 if kind in THIN else 1e-10,
    )


@pytest.mark.parametrize("variant", ["conforming", "a", "b", "c"])
@everywhere
def test_every_variant(variant):
    compare(
        lambda comm: exercise(flow_of("curved square", comm, **VARIANTS[variant]), steady=False)
    )


@pytest.mark.parametrize("solver, tolerance", PRESETS)
@everywhere
def test_two_triangles(solver, tolerance):
    compare(
        lambda comm: exercise(busy_flow(UnitSquareMesh(1, 1, comm=comm), viscosity=1), solver),
        tolerance,
    )


@pytest.mark.parametrize("solver, tolerance", PRESETS)
@everywhere
def test_a_closed_domain_whose_first_rank_touches_no_boundary(solver, tolerance):
    def compute(comm):
        parameters = None
        if comm.size > 1:
            plex = UnitSquareMesh(6, 6, comm=COMM_SELF).topology_dm
            distance = [np.abs(plex.computeCellGeometryFVM(c)[1] - 0.5).max() for c in range(72)]
            sizes = [8, 64] if comm.size == 2 else [8, 30, 34]
            partition = (sizes, np.argsort(distance).tolist()) if comm.rank == 0 else (None, None)
            parameters = {"partition": partition}
        mesh = UnitSquareMesh(6, 6, comm=comm, distribution_parameters=parameters)
        flow = Flow(
            mesh, degree=2, viscosity=0.2, boundaries={"on_boundary": Velocity(swirl(mesh))}
        )
        assert comm.size == 1 or comm.bcast(len(flow.core.problem.boundary.sides)) == 0
        return exercise(flow, solver)

    compare(compute, tolerance)


@everywhere
def test_a_sub_communicator():
    comm = COMM_WORLD.Split(COMM_WORLD.rank // 2)
    viscosity = 0.2 + COMM_WORLD.rank // 2
    compare(lambda own: exercise(flow_of("square", own, viscosity=viscosity)), comm=comm)


@everywhere
def test_the_forces_on_the_cylinder():
    def compute(comm):
        flow = channel_flow(channel_mesh(4, comm=comm), 4)
        StokesSolver(flow).solve()
        return np.array(
            [coefficients(flow) for _ in TimeStepper(flow, dt=5e-4, scheme="sbdf2").run(0.1)]
        )

    compare(compute, 1e-9)


@pytest.mark.parallel([3])
def test_the_smoother_copes_with_any_partition():
    solver = StokesSolver(busy_flow(scattered_cube()), solver_parameters="iterative")
    solver.solve()
    assert solver.ksp.getIterationNumber() < 120

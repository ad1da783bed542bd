"""A constant added to a buoyant scalar changes only the pressure, if the buoyancy is a gradient."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    SpatialCoordinate,
    as_vector,
    atan2,
    cos,
    dot,
    perp,
    pi,
    sin,
    sqrt,
)
from support import mesh_of, norm, pressure_error, write_annulus

from relaxed_hdg import (
    Flow,
    Flux,
    Scalar,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Value,
    Velocity,
    read_mesh,
)
from relaxed_hdg.solvers import steady_search

CONDUCTION = 2 * np.pi / np.log(2)
RAYLEIGH = 3e3


@pytest.fixture
def ring(shared_path):
    if COMM_WORLD.rank == 0:
        write_annulus(shared_path / "ring.msh", order=2, size=0.5)
    return read_mesh(shared_path / "ring.msh")


def heated_ring(mesh, offset, difference=1.0, ripple=0.05, **settings):
    """No wall resists a rotation."""
    x = SpatialCoordinate(mesh)
    r = sqrt(dot(x, x))
    walls = {"on_boundary": Slip()}
    flow = Flow(mesh, degree=2, viscosity=1, stress="symmetric", boundaries=walls, **settings)
    walls = {"inner": Value(offset + difference), "outer": Value(offset)}
    up = Constant(RAYLEIGH / difference) * x / r
    heat = Scalar(flow, "heat", diffusivity=1, boundaries=walls, buoyancy=up)
    shape = 2 - r + Constant(ripple) * cos(4 * atan2(x[1], x[0])) * sin(pi * (r - 1))
    heat.set(Constant(offset) + Constant(difference) * shape)
    return heat


@pytest.mark.parallel([1, 2])
def test_steady_convection_in_kelvin(ring):
    cold, warm = heated_ring(ring, 0), heated_ring(ring, 300, 0.01)
    for solver, preset in ((SteadySolver, "direct"), (StokesSolver, "iterative")):
        solver(cold.flow).solve()
        solver(warm.flow, solver_parameters=preset).solve()
        assert cold.flux("outer") > 2.5 * CONDUCTION
        assert warm.flux("outer") == pytest.approx(0.01 * cold.flux("outer"), rel=1e-7)
        assert norm(warm.flow.velocity - cold.flow.velocity) < 1e-5 * norm(cold.flow.velocity)


def test_steps_in_kelvin(ring):
    cold, warm = heated_ring(ring, 0), heated_ring(ring, 300)
    for heat in (cold, warm):
        list(TimeStepper(heat.flow).run(0.05))
    assert norm(warm.flow.velocity - cold.flow.velocity) < 1e-8 * norm(cold.flow.velocity)
    x = SpatialCoordinate(ring)
    weight = Constant(300 * RAYLEIGH) * sqrt(dot(x, x))
    assert pressure_error(warm.flow, cold.flow.pressure + weight) < 0.01 * norm(weight)


@pytest.mark.parametrize("offset", [0, 300])
def test_an_offset_hides_no_torque(ring, offset):
    heat = heated_ring(ring, offset, ripple=0, forcing=50 * perp(SpatialCoordinate(ring)))
    heat.set(offset)
    with pytest.raises(ValueError, match="no steady state: the net torque is 117"):
        StokesSolver(heat.flow).solve()


def test_a_uniform_scalar_leaves_the_ring_at_rest(ring):
    x = SpatialCoordinate(ring)
    walls = {"on_boundary": Slip()}
    flow = Flow(ring, degree=2, viscosity=1, stress="symmetric", boundaries=walls)
    up = Constant(RAYLEIGH) * x / sqrt(dot(x, x))
    Scalar(flow, "heat", diffusivity=1, boundaries={"on_boundary": Value(300)}, buoyancy=up)
    for preset in ("iterative", "direct"):
        SteadySolver(flow, solver_parameters=preset).solve()
        assert norm(flow.velocity) < 1e-7


@pytest.mark.parametrize("solver", [StokesSolver, SteadySolver, TimeStepper])
def test_an_offset_drives_a_flow_if_the_buoyancy_is_no_gradient(solver):
    mesh = mesh_of("square")
    y = SpatialCoordinate(mesh)[1]
    u = as_vector((y - y**3, 0))
    walls = {"on_boundary": Velocity(u)}
    flow = Flow(mesh, degree=4, viscosity=50, boundaries=walls, method="conforming")
    walls = {3: Value(300), "on_boundary": Flux(0)}
    Scalar(flow, "heat", diffusivity=1, boundaries=walls, buoyancy=(y, 0)).set(300)
    if solver is TimeStepper:
        list(TimeStepper(flow, dt=1e-3, scheme="euler").run(0.04))
    else:
        solver(flow).solve()
    assert norm(flow.velocity - u) < 1e-8


def test_an_evolution_that_does_not_settle_is_not_dropped_in_silence(ring, monkeypatch):
    monkeypatch.setattr(steady_search, "_MOST_PSEUDO_STEPS", 2)
    heat = heated_ring(ring, 0)
    with pytest.warns(UserWarning, match="did not settle.*may be unstable"):
        StokesSolver(heat.flow).solve()
    assert heat.flux("outer") == pytest.approx(CONDUCTION, rel=0.01)

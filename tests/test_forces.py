"""Forces, and the pressure where no solver has left one."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    FacetNormal,
    SpatialCoordinate,
    as_vector,
    diff,
    sin,
    sqrt,
    variable,
)
from support import (
    assert_same,
    convection_of,
    fingerprint,
    flow_of,
    mesh_of,
    norm,
    pressure_error,
    stokes_forcing,
)

from relaxed_hdg import Flow, NoSlip, Outflow, Slip, SteadySolver, StokesSolver, Velocity


@pytest.mark.parametrize("kind", ["square", "stretched curved square", "cube"])
def test_rigid_rotation_has_no_stress(kind):
    mesh = mesh_of(kind)
    x, dim = SpatialCoordinate(mesh), mesh.topological_dimension
    turning = as_vector((-x[1], x[0]) if dim == 2 else (2 * x[2] - x[1], x[0], -2 * x[0]))
    degree = 4 if "curved" in kind else 2  # at which the Piola map holds it nearly
    flow = Flow(mesh, degree=degree, viscosity=1, boundaries={"on_boundary": Velocity(turning)})
    StokesSolver(flow).solve()
    for side in range(1, 2 * dim + 1):
        assert np.abs(flow.force(side)).max() < (1e-5 if "curved" in kind else 1e-11)


def test_a_slip_wall_feels_twice_the_normal_strain():
    mesh = mesh_of("square")
    x, y = SpatialCoordinate(mesh)
    boundaries = {3: Slip(), "on_boundary": Velocity(as_vector((x, -y)))}
    flow = Flow(mesh, degree=2, viscosity=0.3, boundaries=boundaries)
    StokesSolver(flow).solve()
    forces = [flow.force(side) for side in (3, 4, 2)]
    np.testing.assert_allclose(forces, [(0, -0.6), (0, 0.6), (-0.6, 0)], atol=1e-12)


@pytest.mark.parametrize("kind", ["square", "curved square"])
def test_data_that_are_hard_to_differentiate_give_finite_forces(kind):
    mesh = mesh_of(kind)
    y = SpatialCoordinate(mesh)[1]
    cusp = as_vector((sqrt(abs(y - 0.125)), 0))  # at a quadrature point
    boundaries = {1: Velocity(cusp), 2: Velocity(-FacetNormal(mesh)), 3: NoSlip(), 4: Outflow()}
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    assert np.isfinite([flow.force(1), flow.force(2)]).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset, tolerance", [("direct", 1e-7), ("iterative", 5e-4)])
@pytest.mark.parametrize("kind", ["square", "slanted square"])
def test_after_set_velocity_the_pressure_balances_an_accelerating_flow(kind, preset, tolerance):
    mesh, time = mesh_of(kind), Constant(0.3)
    (x, y), t = SpatialCoordinate(mesh), variable(time)
    u, p = sin(3 * t) * as_vector((x + 2 * y, 1 - y)), x - 0.5
    forcing = diff(u, t) + convection_of(u) + stokes_forcing(u, p, 0.1)
    boundaries = {"on_boundary": Velocity(u)}
    flow = Flow(mesh, degree=3, viscosity=0.1, boundaries=boundaries, forcing=forcing, time=time)
    flow.set_velocity(u, solver_parameters=preset)
    time.assign(7)  # which must not reach what is read later
    assert pressure_error(flow, p) < tolerance
    shear = 0.1 * np.sin(0.9)
    np.testing.assert_allclose(flow.force(1), (0.5 + 2 * shear, 2 * shear), atol=10 * tolerance)


@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_set_velocity_gives_a_steady_flow_its_own_stress_back(kind):
    flow = flow_of(kind, method="conforming", viscosity=1, time=Constant(0.0))
    SteadySolver(flow).solve()
    before = fingerprint(flow)
    flow.set_velocity(flow.velocity)
    assert norm(flow.pressure) > 0.1
    assert_same(fingerprint(flow), before, 1e-7)

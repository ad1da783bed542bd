"""The fast paths against the UFL forms, as Firedrake assembles them."""

from math import factorial

import numpy as np
import pytest
from _cli import VARIANTS
from firedrake import (
    Constant,
    FunctionSpace,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    as_vector,
    dS,
    ds,
    dx,
    solve,
    split,
)
from firedrake import Function as Field
from support import KINDS, assert_same, flow_of, mesh_of, norm

from relaxed_hdg import Flow, NoSlip, StokesSolver, TimeStepper
from relaxed_hdg.discretisation import forms
from relaxed_hdg.discretisation.linearisation import Linearisation
from relaxed_hdg.discretisation.quadrature import rule


def random_level(problem, seed):
    shape = problem.geometry.cells, problem.reference.solenoidal
    raw = np.random.default_rng([seed, problem.comm.rank]).normal(size=shape)
    return problem.level(raw, problem.data.current())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_fast_convection_equals_its_form(kind, variant):
    problem = flow_of(kind, **VARIANTS[variant])._problem
    assert problem.geometry.has_curved == ("curved" in kind)
    level, reference = random_level(problem, 1), Linearisation(problem)
    reference.move_to(level)
    fast = np.hstack([problem.convection(level), problem.expanding_convection(level)])
    assert_same(fast, reference.assemble(reference.form), 1e-12)


@pytest.mark.parametrize("variant", "acd")
def test_the_jacobian_is_the_derivative_of_the_fast_convection(variant):
    problem = flow_of("curved square", **VARIANTS[variant])._problem
    level, change = random_level(problem, 2), random_level(problem, 3).raw
    linearisation = Linearisation(problem)
    linearisation.move_to(level)
    ahead, behind = (
        problem.convection(problem.level(level.raw + step * change, level.data))
        for step in (1e-6, -1e-6)
    )
    assert_same(linearisation.derivative(change), (ahead - behind) / 2e-6, 1e-6)


@pytest.mark.parametrize("kind", ["square", "periodic square", "cube"])
def test_convection_by_a_reconstructed_wind_takes_energy_and_never_gives(kind):
    mesh = mesh_of(kind)
    flow = Flow(mesh, degree=2, viscosity=1e-3, boundaries={"on_boundary": NoSlip()})
    problem, linear = flow._problem, TimeStepper(flow, dt=1e-3)._linear
    for seed in range(8):
        load = random_level(problem, seed).raw
        relaxed = linear.solve_loads(load, np.zeros(problem.unknowns.used.shape)).velocity
        level = problem.level(relaxed, problem.data.current())
        # The wind itself has smaller jumps, and so less dissipation to hide an error.
        for field in (random_level(problem, 10 + seed).raw, level.reconstructed):
            convection, _ = problem.fast_convection(level.reconstructed, field, level.data.inflow)
            assert np.vdot(convection, field) > 1e-6 * np.abs(convection * field).sum()


def test_condensation_solves_the_forms():
    """The same problem, unreduced. In 2D the Gauss rule with k points is the projection."""
    mesh, degree = mesh_of("square"), 2
    x, y = SpatialCoordinate(mesh)
    forcing = as_vector((y**2, x * y))
    flow = Flow(
        mesh, degree=degree, viscosity=1, boundaries={"on_boundary": NoSlip()},
        forcing=forcing, pressure_robust=False,
    )  # fmt: skip
    StokesSolver(flow).solve()

    traces = FunctionSpace(mesh, "HDiv Trace", degree - 1)
    space = flow.raw_velocity.function_space() * flow.pressure.function_space() * traces * traces
    (u, p, *trial), (v, q, *test) = TrialFunctions(space), TestFunctions(space)

    def one_way(u, trial, v, test):
        jump = u - forms.facet_velocity(trial, mesh)
        along = forms.facet_velocity(as_vector((0, 1)), mesh)
        tangential_v = as_vector((0, forms.mass(v, along) / forms.mass(along, along)))
        penalty = (
            flow.penalty * degree**2 / 2 * forms.penalty_product(jump, tangential_v - test, mesh)
        )
        return (
            forms.normal_moments(u, test, mesh)
            + forms.shear(u, test - tangential_v, mesh)
            + penalty
        )

    trial, test = as_vector(trial), as_vector(test)
    on_sides = one_way(u, trial, v, test) + one_way(v, test, u, trial)
    gauss = {"degree": 2 * degree - 1}
    stokes = (forms.viscous(u, v) + forms.divergence(u, q) + forms.divergence(v, p)) * dx
    stokes += (on_sides("+") + on_sides("-")) * dS(**gauss) + on_sides * ds(**gauss)
    stokes += Constant(1e14) * trial[1] * test[1] * ds + Constant(1e-9) * p * q * dx
    solution = Field(space)
    solve(
        stokes == forms.mass(forcing, v) * dx,
        solution,
        solver_parameters={"mat_mumps_icntl_14": 200},
    )
    assert norm(split(solution)[0] - flow.raw_velocity) < 1e-6 * norm(flow.raw_velocity)
    assert norm(split(solution)[1] - flow.pressure) < 1e-5 * norm(flow.pressure)


@pytest.mark.parametrize("degree", [2, 5, 8, 13])
def test_the_symmetric_rule_on_tetrahedra(degree):
    points, weights = rule(3, degree, True)
    for powers in np.random.default_rng(degree).multinomial(degree, [1 / 3] * 3, 5):
        exact = np.prod([factorial(n) for n in powers]) / factorial(degree + 3)
        assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-11)
    corners = np.column_stack([1 - points.sum(1), points])
    rough = [weights @ np.sin(np.roll(corners, n, axis=1) @ [40, 7, 90, 1]) for n in range(4)]
    assert np.ptp(rough) < 1e-12

"""The fast paths against the UFL forms, as Firedrake assembles them."""

from math import factorial

import numpy as np
import pytest
from _cli import VARIANTS
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    TestFunction,
    assemble,
    derivative,
)
from support import REGULAR, assert_same, fingerprint, flow_of, mesh_of

from relaxed_hdg import Flow, NoSlip, TimeStepper
from relaxed_hdg._support.internals import cell_values, set_cell_values
from relaxed_hdg.kernels.cell_blocks import CellBlocks
from relaxed_hdg.kernels.instructions import SETTING, instruction_set, supported
from relaxed_hdg.kernels.loader import compiled
from relaxed_hdg.linalg.options import SolverOptions
from relaxed_hdg.mesh.quadrature import cell_measure, rule
from relaxed_hdg.method import forms
from relaxed_hdg.method.derivative import Derivative
from relaxed_hdg.method.time_level import time_level
from relaxed_hdg.method.top_multiplier import RECONSTRUCTED_SHARE, TopMultiplier
from relaxed_hdg.solvers.linear import LinearSolver


class AssembledConvection:
    """`forms.convection` at one velocity, by Firedrake's `assemble`."""

    def __init__(self, problem, level):
        self.problem, cell, mesh = problem, problem.reference, problem.mesh
        inflow = self.on_boundary(problem.spaces.trace_element(cell.dim), level.data.inflow)
        mirror = self.on_boundary("HDiv Trace", problem.boundary.mirror[:, None], 0)
        wind, transported = problem.variant.convected(level.raw, level.reconstructed)
        if level.multiplier is not None:
            transported = level.raw + RECONSTRUCTED_SHARE * (level.reconstructed - level.raw)
        self.fields = [self.field(wind), self.field(transported)]
        inside, on_facets = forms.convection_degrees(cell.degree)
        measure = cell_measure(mesh, inside, problem.geometry.has_curved)
        test = TestFunction(problem.spaces.raw_velocity)
        self.form = forms.convection(*self.fields, test, inflow, mirror, measure, on_facets)

    def on_boundary(self, element, values, *degree):
        facets, function = (
            self.problem.facets,
            Function(FunctionSpace(self.problem.mesh, element, *degree)),
        )
        sides = np.zeros((facets.sides, *values.shape[1:]))
        sides[self.problem.boundary.sides] = values
        set_cell_values(function, sides.reshape(facets.cells, -1, *values.shape[2:]))
        return function

    def field(self, coefficients):
        function = Function(self.problem.spaces.raw_velocity)
        self.problem.spaces.write_velocity(function, coefficients)
        return function

    def assemble(self, form):
        return cell_values(assemble(form)) @ self.problem.reference.basis

    def derivative(self, change):
        changes = self.problem.variant.convected(change, self.problem.reconstruct(change))
        form = sum(derivative(self.form, u, self.field(du)) for u, du in zip(self.fields, changes))
        return self.assemble(form)[:, : change.shape[1]]


def random_level(problem, seed):
    shape = problem.geometry.cells, problem.reference.solenoidal
    raw = np.random.default_rng([seed, problem.comm.rank]).normal(size=shape)
    return time_level(problem, raw, problem.data.current())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", REGULAR)
def test_fast_convection_equals_its_form(kind, variant):
    problem = flow_of(kind, **VARIANTS[variant]).core.problem
    assert problem.geometry.has_curved == ("curved" in kind)
    assert_convection_equals_its_form(problem)


def assert_convection_equals_its_form(problem):
    levels = [random_level(problem, 1)]
    if problem.variant.pressure_robust and problem.variant.energy_stable:
        multiplier = TopMultiplier(0 * levels[0].jumps, 0 * levels[0].jumps, 1.0)
        levels.append(time_level(problem, levels[0].raw, levels[0].data, multiplier=multiplier))
    for level in levels:
        reference = AssembledConvection(problem, level)
        fast = np.hstack([level.convection, level.non_solenoidal_convection])
        assert_same(fast, reference.assemble(reference.form), 1e-12)


@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_convection_equals_its_form_at_every_vector_width(kind, every_vector_width):
    assert_convection_equals_its_form(flow_of(kind).core.problem)


@pytest.mark.parametrize("unused", [0, 0.3])
@pytest.mark.parametrize(
    "cells, rows, columns", [(0, 3, 3), (5, 7, 7), (19, 4, 9), (3, 0, 2), (90, 2, 2), (90, 1, 3)]
)
def test_cell_blocks_multiply_at_every_vector_width(
    cells, rows, columns, unused, every_vector_width
):
    random = np.random.default_rng(cells)
    matrices = random.normal(size=(cells, rows, columns))
    used_rows, used_columns = (random.random((cells, size)) > unused for size in (rows, columns))
    if rows == columns:
        matrices += matrices.swapaxes(1, 2)
        used_columns = used_rows
    blocks = CellBlocks(matrices.shape, COMM_WORLD, rows == columns, used_rows, used_columns)
    blocks[:2], blocks[2:] = matrices[:2], matrices[2:]
    matrices *= used_rows[:, :, None] & used_columns[:, None, :]
    x, y = random.normal(size=(cells, columns)), random.normal(size=(cells, rows))
    np.testing.assert_array_equal(blocks[:], matrices)
    np.testing.assert_allclose(blocks(x), np.einsum("cij,cj->ci", matrices, x), atol=1e-13)
    np.testing.assert_allclose(
        blocks.transposed(y), np.einsum("cij,ci->cj", matrices, y), atol=1e-13
    )


@pytest.mark.parametrize("kind", ["square", "stretched curved square"])
def test_steps_are_the_same_at_every_vector_width(kind, every_vector_width):
    """The block factorisation against MUMPS."""
    flows = flow_of(kind), flow_of(kind)
    for flow, parameters in zip(flows, ("direct", {"pc_type": "lu"})):
        list(TimeStepper(flow, dt=1e-3, solver_parameters=parameters).run(3e-3))
    assert_same(*map(fingerprint, flows), 1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e170])
def test_a_velocity_that_is_not_finite_is_seen_in_any_cell(bad, every_vector_width):
    problem = flow_of("curved square").core.problem
    level = random_level(problem, 4)
    for cell in range(len(level.raw)):
        velocity = level.raw.copy()
        velocity[cell] *= bad
        _, radii = problem.convection.kernel(velocity, velocity, level.data.inflow)
        assert radii == (np.inf, np.inf)


@pytest.mark.skipif(len(supported()) == 1, reason="the processor has only one width")
def test_kernels_use_no_wider_instructions_than_they_are_cached_for(every_vector_width):
    source = """
    #ifdef __AVX512F__
    int lanes(void) { return 8; }
    #elif defined __AVX__
    int lanes(void) { return 4; }
    #else
    int lanes(void) { return 2; }
    #endif
    """
    assert compiled(source, COMM_WORLD).lanes() == instruction_set(COMM_WORLD).lanes


def test_an_unknown_instruction_set(monkeypatch):
    monkeypatch.setenv(SETTING, "sse9")
    with pytest.raises(ValueError, match=f"{SETTING} must be one of 128, avx2, avx512"):
        flow_of("square")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, variant", [*(("stretched curved square", v) for v in "abcd"), ("slanted cube", "c")]
)
def test_the_jacobian_equals_the_derivative_of_the_form(kind, variant):
    problem = flow_of(kind, **VARIANTS[variant] | {"method": "auto"}).core.problem
    level, change = random_level(problem, 2), random_level(problem, 3).raw
    expected = AssembledConvection(problem, level).derivative(change)
    assert_same(Derivative(problem, level)(change), expected, 1e-12)


@pytest.mark.parametrize("variant", "acd")
def test_the_jacobian_is_the_derivative_of_the_fast_convection(variant):
    problem = flow_of("curved square", **VARIANTS[variant]).core.problem
    level, change = random_level(problem, 2), random_level(problem, 3).raw
    ahead, behind = (
        time_level(problem, level.raw + step * change, level.data).convection
        for step in (1e-6, -1e-6)
    )
    assert_same(Derivative(problem, level)(change), (ahead - behind) / 2e-6, 1e-6)


@pytest.mark.parametrize("kind", ["square", "periodic square", "cube"])
def test_convection_by_a_reconstructed_wind_takes_energy_and_never_gives(kind):
    mesh = mesh_of(kind)
    flow = Flow(mesh, degree=2, viscosity=1e-3, boundaries={"on_boundary": NoSlip()})
    problem = flow.core.problem
    linear = LinearSolver(
        problem, SolverOptions("direct", "hdg_", problem.geometry.dim, "with mass")
    )
    linear.prepare(flow.core.terms(), 1.5e3)
    for seed in range(8):
        load = random_level(problem, seed).raw
        relaxed = linear.condensed.solve(load, np.zeros(problem.unknowns.used.shape)).velocity
        level = time_level(problem, relaxed, problem.data.current())
        # The wind itself has smaller jumps, and so less dissipation to hide an error.
        for field in (random_level(problem, 10 + seed).raw, level.reconstructed):
            convection, _ = problem.convection.kernel(level.reconstructed, field, level.data.inflow)
            assert np.vdot(convection, field) > 1e-6 * np.abs(convection * field).sum()


@pytest.mark.parametrize("degree", [2, 5, 8, 13])
def test_the_symmetric_rule_on_tetrahedra(degree):
    points, weights = rule(3, degree, True)
    for powers in np.random.default_rng(degree).multinomial(degree, [1 / 3] * 3, 5):
        exact = np.prod([factorial(n) for n in powers]) / factorial(degree + 3)
        assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-11)
    corners = np.column_stack([1 - points.sum(1), points])
    rough = [weights @ np.sin(np.roll(corners, n, axis=1) @ [40, 7, 90, 1]) for n in range(4)]
    assert np.ptp(rough) < 1e-12

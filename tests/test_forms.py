"""The fast paths against the UFL forms, as Firedrake assembles them."""

from math import factorial

import numpy as np
import pytest
import ufl
from _cli import VARIANTS
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunctions,
    as_vector,
    assemble,
    derivative,
    dS,
    ds,
    dx,
    solve,
    split,
)
from support import REGULAR, assert_same, fingerprint, flow_of, mesh_of, norm

from relaxed_hdg import Flow, NoSlip, StokesSolver, TimeStepper
from relaxed_hdg._firedrake import cell_values, set_cell_values
from relaxed_hdg._instructions import SETTING, instruction_set, supported
from relaxed_hdg._native import compiled
from relaxed_hdg.discretisation import forms
from relaxed_hdg.discretisation.element_tensors import ElementTensors
from relaxed_hdg.discretisation.geometry import ALL
from relaxed_hdg.discretisation.linearisation import Derivative
from relaxed_hdg.discretisation.quadrature import cell_measure, rule
from relaxed_hdg.linalg.cell_blocks import CellBlocks


class AssembledConvection:
    """`forms.convection` at one velocity, by Firedrake's `assemble`."""

    def __init__(self, problem, level):
        self.problem, cell, mesh = problem, problem.reference, problem.mesh
        inflow = self.on_boundary(problem.spaces.trace_element(cell.dim), level.data.inflow)
        mirror = self.on_boundary("HDiv Trace", problem.boundary.mirror[:, None], 0)
        self.fields = [self.field(u) for u in problem.convected(level.raw, level.reconstructed)]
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
        changes = self.problem.convected(change, self.problem.reconstruct_change(change))
        form = sum(derivative(self.form, u, self.field(du)) for u, du in zip(self.fields, changes))
        return self.assemble(form)[:, : change.shape[1]]


@pytest.fixture(params=[each.name for each in supported()])
def every_vector_width(request, monkeypatch):
    monkeypatch.setenv(SETTING, request.param)
    assert instruction_set(COMM_WORLD).name == request.param


def random_level(problem, seed):
    shape = problem.geometry.cells, problem.reference.solenoidal
    raw = np.random.default_rng([seed, problem.comm.rank]).normal(size=shape)
    return problem.level(raw, problem.data.current())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", REGULAR)
def test_fast_convection_equals_its_form(kind, variant):
    problem = flow_of(kind, **VARIANTS[variant])._problem
    assert problem.geometry.has_curved == ("curved" in kind)
    assert_convection_equals_its_form(problem)


def assert_convection_equals_its_form(problem):
    level = random_level(problem, 1)
    reference = AssembledConvection(problem, level)
    fast = np.hstack([problem.convection(level), problem.expanding_convection(level)])
    assert_same(fast, reference.assemble(reference.form), 1e-12)


@pytest.mark.parametrize("kind", ["curved square", "cube"])
def test_convection_equals_its_form_at_every_vector_width(kind, every_vector_width):
    assert_convection_equals_its_form(flow_of(kind)._problem)


@pytest.mark.parametrize("cells, rows, columns", [(0, 3, 3), (5, 7, 7), (19, 4, 9), (3, 0, 2)])
def test_cell_blocks_multiply_at_every_vector_width(cells, rows, columns, every_vector_width):
    random = np.random.default_rng(cells)
    matrices = random.normal(size=(cells, rows, columns))
    if rows == columns:
        matrices += matrices.swapaxes(1, 2)
    blocks = CellBlocks(matrices.shape, COMM_WORLD, symmetric=rows == columns)
    blocks[:2], blocks[2:] = matrices[:2], matrices[2:]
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
    problem = flow_of("curved square")._problem
    level = random_level(problem, 4)
    for cell in range(len(level.raw)):
        velocity = level.raw.copy()
        velocity[cell] *= bad
        assert problem.fast_convection(velocity, velocity, level.data.inflow)[1] == np.inf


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


@pytest.mark.parametrize("kind", ["stretched curved square", "slanted cube", "curved cube"])
def test_element_matrices_equal_the_forms_compiled_whole(kind):
    problem = flow_of(kind, method="conforming")._problem
    mesh, cell, operators, spaces = (
        problem.mesh,
        problem.reference,
        problem.operators,
        problem.spaces,
    )
    curved = problem.geometry.has_curved
    degree = 2 * cell.degree + 2 * curved
    v, u = spaces.velocity_argument(0), spaces.velocity_argument(1)
    test, trial = spaces.trace_argument(0), spaces.trace_argument(1)

    def tensors(form):
        return np.concatenate(list(ElementTensors(form, mesh).chunks()))

    def inside(integrand, degree):
        return cell.basis.T @ tensors(integrand * cell_measure(mesh, degree, curved)) @ cell.basis

    def by_side(integrand):
        """[cell, side, component and mode, column]"""
        rows = tensors(integrand * ufl.ds(mesh, degree=degree))
        rows = rows.reshape(len(rows), cell.sides, cell.facet_modes, cell.dim, -1).swapaxes(2, 3)
        return rows.reshape(len(rows), cell.sides, cell.dim * cell.facet_modes, -1)

    mass = inside(forms.mass(u, v), degree + curved * (6 if cell.dim == 2 else 2))
    fluxes = by_side(forms.normal_moments(u, test, mesh) + forms.shear(u, test, mesh)) @ cell.basis
    moments = by_side(forms.penalty_product(u, test, mesh)) @ cell.basis
    facet = by_side(forms.penalty_product(forms.facet_velocity(trial, mesh), test, mesh))
    facet = facet.reshape(*facet.shape[:3], cell.sides, cell.facet_modes, cell.dim).sum(3)
    facet = facet[..., 1:].swapaxes(3, 4).reshape(*facet.shape[:3], -1)
    _, own_facet, shear, projection = operators.facet_terms(1 / cell.degree**2, ALL)
    for ours, whole in [
        (operators.mass(ALL), mass[..., : operators.columns]),
        (operators.gradients(ALL), inside(forms.viscous(u, v), degree)),
        (operators.normal(ALL), fluxes[:, :, : cell.facet_modes]),
        (shear, fluxes[:, :, cell.facet_modes :]),
        (own_facet, facet[:, :, cell.facet_modes :]),
        (own_facet @ projection, moments[:, :, cell.facet_modes :]),
    ]:
        for one, other in zip(ours, whole, strict=True):
            assert_same(one, other, 1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, variant", [*(("stretched curved square", v) for v in "abcd"), ("slanted cube", "c")]
)
def test_the_jacobian_equals_the_derivative_of_the_form(kind, variant):
    problem = flow_of(kind, **VARIANTS[variant] | {"method": "auto"})._problem
    level, change = random_level(problem, 2), random_level(problem, 3).raw
    expected = AssembledConvection(problem, level).derivative(change)
    assert_same(Derivative(problem, level)(change), expected, 1e-12)


@pytest.mark.parametrize("variant", "acd")
def test_the_jacobian_is_the_derivative_of_the_fast_convection(variant):
    problem = flow_of("curved square", **VARIANTS[variant])._problem
    level, change = random_level(problem, 2), random_level(problem, 3).raw
    ahead, behind = (
        problem.convection(problem.level(level.raw + step * change, level.data))
        for step in (1e-6, -1e-6)
    )
    assert_same(Derivative(problem, level)(change), (ahead - behind) / 2e-6, 1e-6)


@pytest.mark.parametrize("kind", ["square", "periodic square", "cube"])
def test_convection_by_a_reconstructed_wind_takes_energy_and_never_gives(kind):
    mesh = mesh_of(kind)
    flow = Flow(mesh, degree=2, viscosity=1e-3, boundaries={"on_boundary": NoSlip()})
    problem, linear = flow._problem, TimeStepper(flow, dt=1e-3)._linear
    for seed in range(8):
        load = random_level(problem, seed).raw
        relaxed = linear.condensed.solve(load, np.zeros(problem.unknowns.used.shape)).velocity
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
    solution = Function(space)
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

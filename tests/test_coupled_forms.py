"""The fast paths of scalars and of a varying viscosity, against their UFL forms."""

from math import factorial

import numpy as np
import pytest
import ufl
from firedrake import (
    Constant,
    FunctionSpace,
    SpatialCoordinate,
    TensorElement,
    TestFunction,
    assemble,
    exp,
)
from support import assert_same, flow_of, mesh_of, swirl, warm_flow
from test_forms import AssembledConvection
from test_weak_form import WholeForm, tensors

from relaxed_hdg import Flux, Scalar, Value
from relaxed_hdg._support.internals import CustomRule, cell_values
from relaxed_hdg.linalg.options import SolverOptions
from relaxed_hdg.mesh.geometry import ALL
from relaxed_hdg.mesh.quadrature import cell_measure, positive_rule, rule
from relaxed_hdg.method import forms
from relaxed_hdg.method.element_tensors import ElementTensors
from relaxed_hdg.method.scalars.transport import DAMPED_PECLET
from relaxed_hdg.method.stokes_terms import StokesTerms
from relaxed_hdg.method.viscosity.field import ViscosityField, viscosity_degree, viscosity_rule
from relaxed_hdg.solvers.steady_search import SteadySearch


def random_values(problem, seed=0):
    shape = problem.geometry.cells, problem.reference.scalar_modes
    return np.random.default_rng(seed).normal(size=shape)


def check_transport(kind):
    flow = flow_of(kind)
    walls = {1: Value(swirl(flow.mesh)[0]), "on_boundary": Flux(0)}
    Scalar(flow, "c", diffusivity=0.05, boundaries={} if "periodic" in kind else walls)
    flow.set_velocity(swirl(flow.mesh))
    problem, (present,) = flow.core.problem, flow.core.state.level.scalars
    mesh, cell, level = problem.mesh, problem.reference, flow.core.state.level
    scalar, helper = (
        present.equation.level(random_values(problem)),
        AssembledConvection(problem, level),
    )
    c, wind = problem.spaces.scalar_function(scalar.values), helper.field(level.reconstructed)
    means = problem.spaces.scalar_function(scalar.values * np.eye(cell.scalar_modes)[0])
    element = problem.spaces.trace_element(1).sub_elements[0]
    given = helper.on_boundary(element, scalar.data.boundary.given)
    is_given = helper.on_boundary("HDiv Trace", scalar.equation.boundary.is_given[:, None], 0)
    flux, straight = ufl.dot(wind, ufl.FacetNormal(mesh)), problem.geometry
    scales = factorial(cell.dim - 1) * straight.side_areas  # the limit is the straight cell's
    limits = (
        DAMPED_PECLET * 0.05 * cell.degree**2 * scales**2 / np.abs(straight.determinant)[:, None]
    )
    limit = helper.on_boundary("HDiv Trace", problem.boundary.of(limits)[:, None], 0)
    free = forms.entering_value(flux, c, means, limit / forms.facet_scale(mesh))
    inside, on_facets = forms.convection_degrees(cell.degree)
    test, inflow = TestFunction(problem.spaces.scalar), given + (1 - is_given) * free
    form = forms.convection(wind, c, test, inflow, 0, cell_measure(mesh, inside), on_facets)
    expected = cell_values(assemble(form)) @ problem.spaces.scalar_modes
    found = scalar.transport(level.reconstructed)
    assert_same(found.load, expected, 1e-12)
    assert_same(found.carried.sum(1), expected[:, 0], 1e-12)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["stretched curved square", "periodic square", "curved cube"])
def test_the_transport_kernel_equals_its_form(kind):
    check_transport(kind)


def test_it_does_at_every_vector_width(every_vector_width):
    check_transport("stretched curved square")


@pytest.mark.parametrize("kind", ["stretched curved square", "curved cube"])
def test_the_buoyancy_equals_its_form(kind):
    flow = flow_of(kind)
    b = SpatialCoordinate(flow.mesh) + Constant([1] * flow.mesh.topological_dimension)
    Scalar(flow, "c", diffusivity=0, boundaries={"on_boundary": Flux(0)}, buoyancy=b)
    problem = flow.core.problem
    scalar = flow.core.state.level.scalars[0].equation.level(random_values(problem))
    c, v = problem.spaces.scalar_function(scalar.values), problem.spaces.velocity_argument(0)
    whole = tensors(forms.buoyancy(c, b, v) * ufl.dx(degree=8), flow.mesh) @ problem.reference.basis
    assert_same(np.hstack([scalar.buoyancy(), scalar.buoyancy(non_solenoidal=True)]), whole, 1e-12)


@pytest.mark.parametrize("kind", ["stretched curved square", "curved cube"])
def test_the_diffusion_equals_its_form(kind):
    """With all facet modes, so that Π is a projection of full degree."""
    problem = flow_of(kind, method="conforming").core.problem
    mesh, cell, degree = problem.mesh, problem.reference, 2 * problem.reference.degree + 2
    space = problem.spaces.scalar_coefficient().ufl_function_space()
    traces = ufl.FunctionSpace(mesh, problem.spaces.trace_element(1).sub_elements[0])
    rng, count = np.random.default_rng(0), problem.geometry.cells
    c, psi, *hats = [ufl.Coefficient(own) for own in (space, space, traces, traces)]
    given = {own: random_values(problem, n) for n, own in enumerate((c, psi))}
    given |= {hat: rng.normal(size=(count, cell.sides * cell.facet_modes)) for hat in hats}
    trial, test = (forms.Fields(u, 0, 0, u - hat) for u, hat in zip((c, psi), hats))
    integrands = forms.viscous_form(trial, test, 0.7, 9.0 * cell.degree**2, mesh)
    measures = cell_measure(mesh, degree, True), ufl.ds(mesh, degree=degree)
    expected = sum(functional(f * measure, mesh, given) for f, measure in zip(integrands, measures))

    system = problem.scalar_operators.diffusion(0.7, 9.0, ALL)
    u, v = (np.hstack([given[own], given[hat]]) for own, hat in zip((c, psi), hats))
    assert_same(np.einsum("cm,cmn,cn->c", v, whole_matrices(system), u), expected, 1e-10)


def functional(form, mesh, given):
    """In each cell."""
    one = ufl.Argument(FunctionSpace(mesh, "DG", 0).ufl_function_space(), 0)
    (integral,) = form.integrals()
    tested = ufl.Form([integral.reconstruct(integrand=integral.integrand() * one)])
    return np.concatenate(list(ElementTensors(tested, mesh).chunks(given)))[:, 0]


def whole_matrices(system):
    """In the cell's unknowns that are columns, and then those of û."""
    system = system.restricted()
    rows = system.tangential.reshape(len(system.velocity), -1, system.velocity.shape[2])
    facet = np.einsum("csij,st->csitj", system.facet, np.eye(system.facet.shape[1]))
    return np.block(
        [[system.velocity, rows.mT], [rows, facet.reshape(len(rows), rows.shape[1], -1)]]
    )


@pytest.mark.parametrize(
    "kind, stress",
    [
        ("stretched curved square", "gradient"),
        ("stretched curved square", "symmetric"),
        ("cube", "symmetric"),
    ],
)
def test_a_varying_viscosity_equals_its_form(kind, stress):
    check_varying_viscosity(kind, stress)


def test_so_it_does_at_every_vector_width(every_vector_width):
    check_varying_viscosity("stretched curved square", "symmetric")


def check_varying_viscosity(kind, stress):
    """Both as matrices and applied to a velocity."""
    flow = flow_of(kind, stress=stress)
    flow.viscosity = nu = exp(3 * swirl(flow.mesh)[0])
    problem, terms, rng = flow.core.problem, flow.core.terms(), np.random.default_rng(0)
    mesh, cell, count = problem.mesh, problem.reference, problem.geometry.cells
    whole = WholeForm(problem)
    used = np.pad(problem.modes.used, ((0, 0), (0, cell.facet_modes - problem.modes.count)))
    used, given = used.reshape(count, cell.sides, -1), {}

    def known(element, values):
        given[function := ufl.Coefficient(ufl.FunctionSpace(mesh, element))] = values
        return function

    degree = viscosity_degree(cell)
    scheme = "default" if cell.dim == 2 else CustomRule("positive", *viscosity_rule(cell))
    at_points = ufl.dx(mesh, degree=degree, scheme=scheme)
    constants = FunctionSpace(mesh, "DG", 0).ufl_element()
    least = known(constants, terms.field.least[:, None])
    weight = (
        known(constants, cell.degree**2 * terms.facet_weights[:, None])
        - terms.penalty * cell.degree**2 * least
    )
    stresses = ufl.FunctionSpace(mesh, TensorElement("DG", mesh.ufl_cell(), cell.degree - 1))
    sigma, tau = ufl.Argument(stresses, 1), ufl.Argument(stresses, 0)
    mass = tensors(ufl.inner(sigma, tau) * at_points, mesh)

    def projected(field, measure):
        load = np.concatenate(
            list(ElementTensors(ufl.inner(field, tau) * measure, mesh).chunks(given))
        )
        return known(stresses.ufl_element(), np.linalg.solve(mass, load[..., None])[..., 0])

    fields, fluxes, ours = [], [], []
    for _ in range(2):
        velocity = np.pad(
            rng.normal(size=(count, cell.solenoidal)), ((0, 0), (0, cell.size - cell.solenoidal))
        )
        along = (
            rng.normal(size=(count, cell.sides, cell.dim - 1, cell.facet_modes)) * used[:, :, None]
        )
        jump = (whole.projection(used) @ velocity[..., None])[..., 0]
        jump -= np.einsum("nsam,csam->cn", whole.trace_modes()[:, :, 1:], along)
        u = known(whole.elements[0], velocity @ cell.basis.T)
        fields.append(
            forms.Fields(u, 0, 0, forms.facet_velocity(known(whole.elements[2], jump), mesh))
        )
        plain = projected(forms.stress(u, problem.symmetric), whole.measures[0])
        fluxes.append(projected((nu - least) * plain, at_points))
        ours.append((velocity, along[..., : problem.modes.count].reshape(count, -1)))
    uniform = forms.viscous_form(
        *fields, least, terms.penalty * cell.degree**2, mesh, problem.symmetric
    )
    excess = forms.excess_viscous_form(*fields, fluxes, weight, mesh)
    expected = sum(
        functional((a + b) * dx, mesh, given) for a, b, dx in zip(uniform, excess, whole.measures)
    )

    u, v = (np.hstack([own[:, : cell.solenoidal + 1], along]) for own, along in ours)
    assert_same(np.einsum("cm,cmn,cn->c", v, whole_matrices(terms.system(ALL)), u), expected, 1e-9)
    along = ours[0][1].reshape(problem.facets.sides, -1)
    solenoidal = ours[0][0][:, : cell.solenoidal].copy()
    cells, sides = problem.varying.rows(terms.field, terms.penalty, solenoidal, along)
    applied = (cells * ours[1][0]).sum(1) + (sides.reshape(count, -1) * ours[1][1]).sum(1)
    assert_same(applied, expected, 1e-9)
    rate = (problem.varying.strain(solenoidal) ** 2).sum(1) / 2
    assert_same(problem.varying.kernel.shear_rate(solenoidal), rate**0.5, 1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["stretched curved square", "cube"])
def test_any_positive_viscosity_gives_a_positive_energy(kind, seed):
    """Here it jumps by up to 1e8 from point to point."""
    flow = flow_of(kind, stress="symmetric")
    problem, rng = flow.core.problem, np.random.default_rng(seed)
    values = 10 ** rng.uniform(0, 2 * seed + 2, problem.varying.weights.shape)
    terms = StokesTerms(problem, ViscosityField.of(values), flow.penalty)
    matrices = whole_matrices(terms.system(ALL))
    scale = np.abs(np.einsum("cii->ci", matrices)) ** -0.5
    assert np.linalg.eigvalsh(scale[:, :, None] * matrices * scale[:, None]).min() > -1e-10


@pytest.mark.parametrize("degree", range(2, 13, 2))
def test_the_positive_rule_on_tetrahedra(degree):
    (points, weights), (others, shares) = positive_rule(3, degree), rule(3, degree)
    direction = np.random.default_rng(degree).normal(size=3)
    exact = shares @ (1 + others @ direction) ** degree
    assert weights @ (1 + points @ direction) ** degree == pytest.approx(exact, rel=1e-12)
    corners = np.column_stack([points, 1 - points.sum(1)])
    assert weights.min() > 0 and corners.min() > 0
    rough = [
        weights @ np.abs(corners[:, i] - 2 * corners[:, j]) for i, j in ((0, 1), (3, 2), (1, 3))
    ]
    assert np.ptp(rough) < 1e-14


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("weight, mass_shift", [(1.0, 0.0), (0.4, 3.0)])
@pytest.mark.parametrize("kind, stress", [("curved square", "gradient"), ("cube", "symmetric")])
def test_newton_has_the_full_derivative(kind, stress, weight, mass_shift):
    flow, _ = warm_flow(mesh_of(kind), stress=stress, viscosity=1)
    options = SolverOptions("direct", "hdg_", flow.mesh.topological_dimension, "oseen")
    (search := SteadySearch(flow.core, options, convects=True)).solve()
    system, (residual, _) = search.newton.system, search.newton.snes.getFunction()
    level, rng = flow.core.state.level, np.random.default_rng(0)
    start = system.layout.pack(level.raw, flow.core.state.recovered, [level.scalars[0].values])
    system.start_from(start, weight, mass_shift)
    point, direction, product = (residual.duplicate() for _ in range(3))
    point.array_w[:], direction.array_w[:] = 1e-3 * rng.normal(size=(2, len(start)))
    system.linearise(None, point, None, None)
    system.mult(None, direction, product)
    sides = []
    for step in (1e-5, -1e-5):
        system.residual(None, point + step * direction, residual)
        sides.append(residual.copy())
    assert ((sides[0] - sides[1]) / 2e-5 - product).norm() < 1e-7 * product.norm()

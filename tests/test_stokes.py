import json

import numpy as np
import pytest
from _exact import KOVASZNAY_VISCOSITY, kovasznay
from firedrake import (
    Constant,
    FacetNormal,
    SpatialCoordinate,
    as_vector,
    assemble,
    cos,
    div,
    dot,
    ds,
    exp,
    grad,
    sin,
)
from kovasznay import MESH, errors
from support import (
    DATA,
    REGULAR,
    flow_of,
    mesh_of,
    norm,
    normal_jumps,
    order,
    pressure_error,
    stokes_forcing,
)

from relaxed_hdg import Flow, NoSlip, StokesSolver, Traction, Velocity, read_mesh
from relaxed_hdg.state.measures import divergence_norm

# Computed independently, in NGSolve.
ROWS = [json.loads(line) for line in (DATA / "stokes_errors.jsonl").read_text().splitlines()]


def exact_solution(mesh):
    if mesh.topological_dimension == 2:
        return *kovasznay(mesh), KOVASZNAY_VISCOSITY
    x, y, z = SpatialCoordinate(mesh)
    return as_vector((sin(2 * y) * cos(z), exp(x) * sin(z), cos(x + 2 * y))), sin(x + y * z), 1


def stokes_errors(mesh, degree, **settings):
    u, p, viscosity = exact_solution(mesh)
    flow = Flow(
        mesh,
        degree=degree,
        viscosity=viscosity,
        boundaries={"on_boundary": Velocity(u)},
        forcing=stokes_forcing(u, p, viscosity),
        **settings,
    )
    StokesSolver(flow).solve()
    error, quadrature = flow.raw_velocity - u, 2 * degree + (14 if len(u) == 2 else 7)
    return (
        norm(grad(error), quadrature),
        norm(error, quadrature),
        pressure_error(flow, p, quadrature),
    )


@pytest.mark.parametrize(
    "row",
    [row for row in ROWS if row["degree"] <= 8],
    ids="{0[case]}-{0[method]}-{0[degree]}".format,
)
def test_reference_errors(row):
    mesh = read_mesh(MESH if row["case"] == "kovasznay" else DATA / "cube.msh")
    settings = {"method": row["method"], "penalty": row["penalty"], "pressure_robust": False}
    expected = row["velocity_h1"], row["velocity_l2"], row["pressure_l2"]
    assert stokes_errors(mesh, row["degree"], **settings) == pytest.approx(expected, rel=1e-6)


def test_round_off_does_not_stop_convergence():
    assert max(errors(read_mesh(MESH), 14, "direct")) < 3e-10


@pytest.mark.parametrize(
    "kind, degree, sizes",
    [*(("square", k, (16, 32)) for k in (1, 2, 3, 4)), ("cube", 1, (6, 12)), ("cube", 2, (3, 6))],
)
def test_orders_under_refinement(kind, degree, sizes):
    h1, l2, pressure = order(np.array([stokes_errors(mesh_of(kind, n), degree) for n in sizes]))
    assert h1 > degree - 0.15
    assert l2 > degree + 0.75
    assert pressure > degree - 0.2


@pytest.mark.parametrize("kind", ["square", "curved square", "cube"])
@pytest.mark.parametrize("viscosity", [1, 1e-3, 1e-6])
def test_a_gradient_force_moves_nothing(kind, viscosity):
    mesh = mesh_of(kind)
    x = SpatialCoordinate(mesh)
    potential = sin(3 * x[0] + 2 * x[1] ** 2)
    boundaries = {2: Traction(-potential * FacetNormal(mesh)), "on_boundary": NoSlip()}
    bound = 1e-11 * norm(grad(potential)) / viscosity

    def speed(boundaries, **settings):
        flow = Flow(
            mesh,
            degree=2,
            viscosity=viscosity,
            boundaries=boundaries,
            forcing=grad(potential),
            **settings,
        )
        StokesSolver(flow).solve()
        return norm(flow.raw_velocity)

    assert speed({"on_boundary": NoSlip()}) < bound
    assert speed({"on_boundary": NoSlip()}, pressure_robust=False) > 1e5 * bound
    if "curved" not in kind:  # there the shear of a traction is no longer a polynomial
        assert speed(boundaries) < bound


@pytest.mark.parametrize("kind", REGULAR)
def test_the_velocity_is_exactly_divergence_free(kind):
    mesh = mesh_of(kind)
    flow = flow_of(kind) if "periodic" not in kind else None
    if flow is None:
        x, dim = 2 * np.pi * SpatialCoordinate(mesh), mesh.topological_dimension
        forcing = as_vector([sin(2 * x[(i + 1) % dim] + x[i]) for i in range(dim)])
        flow = Flow(mesh, degree=4 - dim, viscosity=0.05, boundaries={}, forcing=forcing)
    StokesSolver(flow).solve()
    assert norm(flow.velocity) > 0.01
    assert norm(div(flow.velocity)) < 1e-12
    assert flow.divergence_norm() < 1e-12
    assert normal_jumps(flow.velocity) < 1e-13
    assert normal_jumps(flow.raw_velocity) > 1e-4
    assert abs(flow.flux("on_boundary")) < 1e-13


def test_divergence_norm_sees_a_divergence():
    flow = flow_of("curved square")
    field = flow.velocity.copy(deepcopy=True).interpolate(SpatialCoordinate(flow.mesh))
    assert divergence_norm(flow.core.problem, field) == pytest.approx(norm(div(field)), rel=1e-6)


def test_forces_converge_faster_than_the_gradient():
    from_fluxes, from_gradient = [], []
    for cells in (8, 16):
        mesh = mesh_of("square", cells)
        u, p, viscosity = exact_solution(mesh)
        n = FacetNormal(mesh)
        outlet = Traction(viscosity * dot(grad(u), n) - p * n)
        boundaries = {1: Velocity(u), "on_boundary": outlet}
        forcing = stokes_forcing(u, p, viscosity)
        flow = Flow(mesh, degree=2, viscosity=viscosity, boundaries=boundaries, forcing=forcing)
        StokesSolver(flow).solve()
        exact, plain = (
            assemble((q * n - viscosity * dot(grad(v) + grad(v).T, n))[0] * ds(1, degree=12))
            for v, q in ((u, p), (flow.velocity, flow.pressure))
        )
        from_fluxes.append(abs(flow.force(1)[0] - exact))
        from_gradient.append(abs(plain - exact))
    assert from_fluxes[-1] < 1e-3 * from_gradient[-1]


def test_a_closed_domain_has_a_pressure_of_zero_mean_and_forces_to_match():
    mesh = mesh_of("square")
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={(1, 2, 3, 4): NoSlip()}, forcing=(0, -2))
    StokesSolver(flow).solve()
    assert norm(flow.pressure - (1 - 2 * SpatialCoordinate(mesh)[1])) < 1e-12
    np.testing.assert_allclose([flow.force(3), flow.force(4)], [(0, -1), (0, -1)], atol=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_the_default_penalty_is_stable_on_slivers(degree):
    mesh = mesh_of("square")
    x = mesh.coordinates.dat.data
    x[:, 1] = 1e-3 * x[:, 1]
    x[:, 0] += 300 * x[:, 1]
    flow = Flow(mesh, degree=degree, viscosity=Constant(1), boundaries={"on_boundary": NoSlip()})
    system = flow.core.problem.operators.stokes(1, flow.penalty, slice(None))
    free = slice(flow.core.problem.reference.solenoidal)
    shear = system.tangential[..., free]
    relaxed = np.einsum("csmi,csmj->cij", shear, np.linalg.solve(system.facet, shear))
    energies = np.linalg.eigvalsh(system.velocity[:, free, free] - relaxed)
    assert energies.min() > -1e-12 * energies.max()

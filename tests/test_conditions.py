import numpy as np
import pytest
from firedrake import (
    Constant,
    FacetNormal,
    Function,
    FunctionSpace,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_matrix,
    as_vector,
    conditional,
    cos,
    dot,
    grad,
    min_value,
    pi,
    sin,
)
from scipy.spatial.transform import Rotation
from support import (
    assert_same,
    convection_of,
    fingerprint,
    mesh_of,
    norm,
    order,
    stokes_forcing,
    write_annulus,
)

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Traction,
    Velocity,
    read_mesh,
)


def stress(u, p, viscosity, mesh):
    return viscosity * dot(grad(u), FacetNormal(mesh)) - p * FacetNormal(mesh)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["square", "cube"])
def test_slip_and_traction_are_exact_on_slanted_walls(kind, solver):
    mesh = mesh_of(kind)
    dim = mesh.topological_dimension
    turn = Rotation.from_rotvec((0.2 * (dim - 2), 0.5 * (dim - 2), 0.6)).as_matrix()[:dim, :dim]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    x = dot(SpatialCoordinate(mesh), as_matrix(turn))
    u, p = (1 - x[1] ** 2) * as_vector(turn[:, 0]), 3 - 2 * x[0]  # half a channel
    boundaries = {
        1: Velocity(u),
        2: Traction(stress(u, p, 1, mesh)),
        4: NoSlip(),
        "on_boundary": Slip(),
    }
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow, solver_parameters=solver).solve()
    tolerance = 1e-11 if solver == "direct" else 1e-5
    assert norm(flow.velocity - u) < tolerance and norm(flow.pressure - p) < tolerance
    np.testing.assert_allclose(flow.force(4), turn[:, :2] @ (2, 2), atol=tolerance)
    np.testing.assert_allclose(flow.force(2), turn[:, :2] @ (1, 1), atol=tolerance)
    assert flow.flux(2) == pytest.approx(2 / 3, abs=tolerance)


@pytest.mark.parametrize("outside", ["slip", "traction"])
def test_slip_and_traction_converge_on_curved_walls(outside, tmp_path):
    errors = []
    for size in (0.4, 0.2):
        mesh = read_mesh(write_annulus(tmp_path / "annulus.msh", size=size, order=2))
        x, y = SpatialCoordinate(mesh)
        u = (1 + 4 / (x**2 + y**2)) * as_vector((-y, x))  # its radial derivative vanishes at r = 2
        outer = Slip() if outside == "slip" else Traction(stress(u, Constant(1), 1, mesh))
        flow = Flow(mesh, degree=2, viscosity=1, boundaries={"inner": Velocity(u), "outer": outer})
        StokesSolver(flow).solve()
        errors.append(norm(flow.velocity - u))
    assert order(errors) > 2.6 and errors[-1] < 5e-3


def test_backflow_is_the_directional_do_nothing_condition():
    """Fluid enters through the outlet, and the exact solution meets the condition there."""
    mesh = mesh_of("square")
    y = SpatialCoordinate(mesh)[1]
    u = as_vector((-1 - y, 0))
    p = -min_value(u[0], 0) * u[0] / 2
    forcing = convection_of(u) + stokes_forcing(u, -(u[0] ** 2) / 2, 0.5)
    errors = {}
    for backflow in (True, False):
        boundaries = {2: Outflow(backflow=backflow), "on_boundary": Velocity(u)}
        flow = Flow(mesh, degree=4, viscosity=0.5, boundaries=boundaries, forcing=forcing)
        SteadySolver(flow).solve()
        errors[backflow] = norm(flow.velocity - u) + norm(flow.pressure - p)
    assert errors[True] < 1e-9 and errors[False] > 0.1


def channel(mesh, inflow, forcing=None):
    boundaries = {1: Velocity(inflow), 2: Outflow(), (3, 4): NoSlip()}
    return Flow(mesh, degree=2, viscosity=1, boundaries=boundaries, forcing=forcing)


def solved(flow):
    StokesSolver(flow).solve()
    return fingerprint(flow)


def test_data_may_take_any_form():
    mesh = mesh_of("square")
    field = Function(VectorFunctionSpace(mesh, "CG", 1)).assign(Constant((2, 0.5)))
    real = Function(FunctionSpace(mesh, "R", 0)).assign(2)
    mixed = Function(FunctionSpace(mesh, "DG", 0) * field.function_space())
    mixed.subfunctions[1].assign(field)
    expected = solved(channel(mesh, (2, 0.5), (2, 0.5)))
    forms = [[2, 0.5], np.array([2, 0.5]), Constant((2, 0.5)), field, (real, Constant(0.5))]
    for value in [*forms, as_vector((mixed[1], mixed[2])), as_vector((2, 0.5))]:
        assert_same(solved(channel(mesh, value, value)), expected, 1e-12)
    assert not solved(channel(mesh, 0, as_vector((0, 0)))).any()


@pytest.mark.parametrize("steps", [False, True])
def test_changed_data_take_effect(steps):
    mesh = mesh_of("square")
    inflow, forcing = Constant((1, 0)), Function(VectorFunctionSpace(mesh, "CG", 1))
    values = forcing.dat.data  # written to later, behind Firedrake's back
    flow = channel(mesh, inflow, forcing)
    solver = TimeStepper(flow, dt=1e-3, scheme="euler") if steps else StokesSolver(flow)
    advance = solver.advance if steps else solver.solve
    advance()
    inflow.assign((3, 0))
    advance()
    assert flow.flux(2) == pytest.approx(3)
    pressure = flow.pressure.copy(deepcopy=True)
    values[:] = (1e6, 0)
    advance()
    assert norm(flow.pressure - pressure - 1e6 * (SpatialCoordinate(mesh)[0] - 1)) < (
        1e4 if steps else 1e-6
    )


def test_a_mismatch_from_quadrature_alone_is_absorbed():
    mesh = mesh_of("square")
    y = SpatialCoordinate(mesh)[1]
    jet = as_vector((conditional(y < 0.4, 2.5, 0), 0))  # it ends inside a facet
    boundaries = {1: Velocity(jet), 2: Velocity((1, 0)), (3, 4): NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    assert flow.flux(2) == pytest.approx(1, rel=0.05) and flow.flux(2) != pytest.approx(1, rel=1e-4)
    assert abs(flow.flux((1, 2))) < 1e-13 and abs(flow.flux(3)) < 1e-13
    assert flow.divergence_norm() < 1e-11


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    "domain", ["periodic", "slippery channel", "slippery box", "periodic cube"]
)
def test_domains_with_null_spaces(domain, solver):
    mesh = {
        "periodic": lambda: mesh_of("periodic square", 12),
        "slippery channel": lambda: PeriodicUnitSquareMesh(12, 12, direction="x"),
        "slippery box": lambda: mesh_of("square", 12),
        "periodic cube": lambda: mesh_of("periodic cube", 6),
    }[domain]()
    x, y, *rest = 2 * pi * SpatialCoordinate(mesh)
    u = as_vector([sin(x) * cos(y), -cos(x) * sin(y), *(0 for _ in rest)])
    p = cos(x) * cos(y)
    flow = Flow(
        mesh,
        degree=2,
        viscosity=0.1,
        boundaries={"on_boundary": Slip()},
        forcing=stokes_forcing(u, p, 0.1),
    )
    stokes = StokesSolver(flow, solver_parameters=solver)
    stokes.solve()
    tolerance = 0.01 * (8 if rest else 1)
    assert norm(flow.velocity - u) < tolerance and norm(flow.pressure - p) < 10 * tolerance
    assert stokes.ksp.getIterationNumber() < 100
    TimeStepper(flow, dt=1e-3, solver_parameters=solver).advance()
    assert norm(flow.velocity - u) < tolerance

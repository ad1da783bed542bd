"""Bad input. On two ranks, an error that only one of them raised would hang these tests."""

import re
import warnings

import numpy as np
import pytest
from firedrake import (
    Constant,
    ConvergenceError,
    ExtrudedMesh,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    as_vector,
    conditional,
    sqrt,
)
from firedrake.petsc import PETSc
from support import fingerprint, flow_of, mesh_of, swirl

from relaxed_hdg import Flow, NoSlip, Outflow, Slip, StokesSolver, TimeStepper, Traction, Velocity

everywhere = pytest.mark.parallel([1, 2])
NOT_POSITIVE = [0, -1, float("nan"), float("inf")]


def make(mesh=None, **settings):
    defaults = {"degree": 2, "viscosity": 1, "boundaries": {"on_boundary": NoSlip()}}
    return Flow(mesh or mesh_of("square"), **(defaults | settings))


@pytest.fixture
def no_compiling():
    PETSc.Log.begin()
    before = PETSc.Log.Event("HDGCompile").getPerfInfo()["count"]
    yield
    assert PETSc.Log.Event("HDGCompile").getPerfInfo()["count"] == before


@pytest.mark.parametrize(
    "boundaries, error, message",
    [
        (
            {(1, 2, 3): NoSlip()},
            ValueError,
            r"4 boundary facets between \(0, 1\) and \(1, 1\), tagged 4.*on_boundary",
        ),
        ({}, ValueError, "16 boundary facets"),
        ({5: NoSlip()}, ValueError, "unknown boundary 5. This mesh has 1, 2, 3, 4, 'on_boundary'"),
        ({"inlet": NoSlip()}, ValueError, "unknown boundary 'inlet'.*read_mesh"),
        (
            {(1, 2): NoSlip(), (2, 3, 4): Slip()},
            ValueError,
            r"4 facets .* two conditions, from \(1, 2\) and",
        ),
        (
            {(1, "on_boundary"): NoSlip(), "on_boundary": Slip()},
            ValueError,
            "12 facets .* two conditions",
        ),
        ({1.0: NoSlip()}, TypeError, "integer tag"),
        ({(): NoSlip()}, ValueError, "empty"),
        ({"on_boundary": NoSlip}, TypeError, r"must be NoSlip\(\)"),
        ([NoSlip()], TypeError, "dictionary"),
        (
            {"on_boundary": Velocity(1.0)},
            ValueError,
            "Velocity on 'on_boundary' must be a vector with 2",
        ),
        ({"on_boundary": Traction((1, 2, 3))}, ValueError, r"Traction .* has shape \(3,\)"),
        ({"on_boundary": Velocity("fast")}, TypeError, "must be a tuple"),
    ],
)
@everywhere
def test_boundaries(boundaries, error, message, no_compiling):
    with pytest.raises(error, match=message):
        make(boundaries=boundaries)


@everywhere
def test_a_tag_on_interior_facets():
    mesh = mesh_of("square")
    middle = conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    mesh = RelabeledMesh(
        mesh, [Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(middle)], [9]
    )
    with pytest.raises(ValueError, match="boundary 9 has interior facets"):
        make(mesh, boundaries={9: NoSlip(), "on_boundary": NoSlip()})
    with pytest.raises(ValueError, match="boundary 9 has interior facets"):
        make(mesh).force(9)


@pytest.mark.parametrize("name", ["degree", "viscosity", "penalty", "quadrature_degree"])
@pytest.mark.parametrize("value", NOT_POSITIVE)
@everywhere
def test_numbers(name, value, no_compiling):
    with pytest.raises(ValueError, match=f"{name} must be (positive|finite)"):
        make(**{name: value})


@pytest.mark.parametrize(
    "settings, error, message",
    [
        ({"degree": 17}, ValueError, "over the limit of 16"),
        ({"degree": 2.5}, TypeError, "integer"),
        ({"viscosity": "1"}, TypeError, "number or a scalar Constant"),
        ({"method": "hdg"}, ValueError, "'relaxed', 'conforming'"),
        ({"time": 0.0}, TypeError, "Constant"),
        ({"forcing": 1}, ValueError, "forcing must be a vector"),
    ],
)
@everywhere
def test_flow_arguments(settings, error, message, no_compiling):
    with pytest.raises(error, match=message):
        make(**settings)


@everywhere
def test_solver_arguments():
    flow = make()
    for name in ("dt", "cfl", "tolerance"):
        for value in NOT_POSITIVE:
            with pytest.raises(ValueError, match=f"{name} must be"):
                TimeStepper(flow, **{name: value})
    for settings, message in [
        ({"cfl": 1, "tolerance": 0.1}, "either dt"),
        ({"tolerance": 1}, "relative error"),
        ({"tolerance": 1e-12}, "from 1e-09"),
        ({"dt": 1, "cfl": 1}, "either dt"),
        ({"dt": 1, "max_dt": 1}, "max_dt"),
        ({"dt": 1, "scheme": "rk4"}, "'euler', 'ars222'"),
        ({"dt": 1, "solver_parameters": "fast"}, "'direct', 'iterative'"),
    ]:
        with pytest.raises(ValueError, match=message):
            TimeStepper(flow, **settings)
    with pytest.raises(ValueError, match="before the flow's time"):
        TimeStepper(flow, dt=1).run(-1)
    with pytest.raises(TypeError, match="takes a Flow"):
        StokesSolver(flow.mesh)


def test_a_misspelt_smoother_is_named():
    parameters = {"pc_type": "fieldsplit", "split": "mass"}
    parameters["fieldsplit_multiplier_mg_levels_1_sweep_pc_type"] = "bogus"
    with pytest.raises(ConvergenceError, match="PC type bogus"):
        TimeStepper(flow_of("cube"), dt=1e-5, solver_parameters=parameters).advance()


@everywhere
def test_unfit_meshes(no_compiling):
    for mesh, message in [
        (UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral cells; remesh"),
        (ExtrudedMesh(UnitIntervalMesh(4), 2), "remesh it with triangles"),
        (UnitIcosahedralSphereMesh(), "surface in 3D"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(mesh)
    with pytest.raises(TypeError, match="read_mesh"):
        make("channel.msh")
    with pytest.raises(ValueError, match="over the limit of 6 in 3D"):
        make(mesh_of("cube"), degree=7)


@pytest.mark.parametrize(
    "target, message", [((0.25, 0), "1 degenerate|2 degenerate"), ((0.6, 0.6), "overlap")]
)
@everywhere
def test_a_misplaced_vertex(target, message, no_compiling):
    mesh = mesh_of("square")
    x = mesh.coordinates.dat.data
    x[np.abs(x - 0.25).max(1) < 1e-9] = target
    with pytest.raises(ValueError, match=message):
        make(mesh)


@everywhere
def test_cells_that_their_curvature_nearly_folds():
    def pinched(node):
        """With the middle of an edge from the origin near its quarter, where det J vanishes."""
        mesh = mesh_of("curved cube")
        x = mesh.coordinates.dat.data
        x[np.abs(x - node).max(1) < 1e-9] *= 0.505
        return make(mesh, degree=3)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"2 cells between \(0.375, 0.125, 0.125\).*folded"):
            StokesSolver(pinched((0.25, 0, 0)))
    with pytest.raises(ValueError, match=r"2 cells between \(0.25, 0.25, 0.125\).*no penalty"):
        StokesSolver(pinched((0.25, 0.25, 0)))


@everywhere
def test_data_on_another_mesh(no_compiling):
    other = mesh_of("square")
    for datum in (swirl(other), other.coordinates):
        with pytest.raises(ValueError, match="another mesh"):
            make(boundaries={"on_boundary": Velocity(datum)})
        with pytest.raises(ValueError, match="another mesh"):
            make(boundaries={"on_boundary": Velocity((1, 0))}, forcing=datum)


@everywhere
def test_data_that_are_not_finite():
    mesh = mesh_of("square")
    root = as_vector((sqrt(SpatialCoordinate(mesh)[1] - 0.1), 0))
    with pytest.raises(ValueError, match="Velocity on 1 is not finite"):
        make(mesh, boundaries={1: Velocity(root), "on_boundary": Outflow()})
    with pytest.raises(ValueError, match="forcing is not finite"):
        make(mesh, forcing=(np.nan, 0))


@everywhere
def test_a_net_flux_is_refused_whenever_it_arises():
    with pytest.raises(ValueError, match="net outward flux of -0.002"):
        make(boundaries={1: Velocity((1.002, 0)), "on_boundary": Velocity((1, 0))})
    inflow = Constant((0, 1))
    flow = make(boundaries={1: Velocity(inflow), "on_boundary": NoSlip()})
    stepper = TimeStepper(flow, dt=1e-3)
    stepper.advance()
    before = fingerprint(flow)
    inflow.assign((2, 0))
    for _ in range(2):
        with pytest.raises(ValueError, match="net outward flux of -2"):
            stepper.advance()
    assert (fingerprint(flow) == before).all()


@everywhere
def test_a_force_that_nothing_resists():
    flow = make(mesh_of("periodic square"), forcing=(0, 3))
    with pytest.raises(ValueError, match="no steady state: the net force"):
        StokesSolver(flow).solve()


@everywhere
def test_a_small_penalty():
    with pytest.raises(ValueError, match="penalty=0.5 is too small") as caught:
        make(penalty=0.5)
    least = float(re.search(r"more than ([\d.]+\d)", str(caught.value))[1])
    flow = make(penalty=1.01 * least)
    flow.penalty = 0.99 * least
    with pytest.raises(ValueError, match="too small"):
        StokesSolver(flow)


@everywhere
def test_a_viscosity_that_goes_bad_later():
    viscosity = Constant(1)
    solver = StokesSolver(make(viscosity=1 / (4 * viscosity)))
    assert solver.flow.viscosity == 0.25
    viscosity.assign(-1)
    with pytest.raises(ValueError, match="viscosity must be positive"):
        solver.solve()


@everywhere
def test_writes_that_would_be_ignored():
    flow = make()
    solver = StokesSolver(flow)
    assert not flow.velocity.dat.data.any()  # opened for writing, but only read
    solver.solve()
    flow.velocity.assign(1)
    with pytest.raises(ValueError, match="use flow.set_velocity"):
        solver.solve()
    flow.set_velocity(flow.velocity)
    solver.solve()
    flow.mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        solver.solve()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", ["euler", "ars222", "sbdf3"])
@everywhere
def test_a_blow_up_keeps_the_last_finite_state_and_suggests_a_step(scheme, solver):
    flow = flow_of("square", viscosity=5e-3)
    StokesSolver(flow).solve()
    times = []
    with pytest.raises(ConvergenceError, match="blew up after t = .* CFL number") as caught:
        times.extend(TimeStepper(flow, dt=0.05, scheme=scheme, solver_parameters=solver).run(20))
    assert float(flow.time) == times[-1] and np.isfinite(fingerprint(flow)).all()

    flow.time.assign(0)
    StokesSolver(flow).solve()
    stepper = TimeStepper(
        flow, dt=float(re.search(r"Try dt = (\S+),", str(caught.value))[1]), scheme=scheme
    )
    assert stepper.dt > 1e-6
    for _ in range(200):
        stepper.advance()

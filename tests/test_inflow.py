"""Signals, and inlets with a given rate."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    BoxMesh,
    Constant,
    RectangleMesh,
    SpatialCoordinate,
    as_vector,
    cos,
    sin,
)
from support import assert_same, fingerprint, gmsh_model, mesh_of, norm, swirl

from relaxed_hdg import (
    Flow,
    Inflow,
    NoSlip,
    Outflow,
    Probes,
    Signal,
    Slip,
    StokesSolver,
    TimeStepper,
    Velocity,
    read_mesh,
)


@pytest.mark.parametrize("scheme", ["euler", "ars222", "sbdf2", "sbdf3"])
def test_a_signal_acts_as_the_same_function_in_ufl(scheme):
    """So each scheme keeps the order that test_time_stepping.py finds for those."""
    mesh, results = mesh_of("square"), []
    for is_signal in (True, False):
        time = Constant(0.2)
        factor = Signal(lambda t: np.cos(3 * t)) if is_signal else cos(3 * time)
        varying = factor * swirl(mesh)
        boundaries = {1: Velocity(varying), 2: Outflow(), (3, 4): NoSlip()}
        flow = Flow(
            mesh, degree=2, viscosity=0.05, boundaries=boundaries, forcing=varying, time=time
        )
        flow.set_velocity(varying)
        results.append([fingerprint(flow)])
        for _ in TimeStepper(flow, dt=2e-3, scheme=scheme).run(0.211):
            results[-1].append(fingerprint(flow))
    assert_same(results[0][0], results[1][0], 1e-8)
    assert_same(results[0][1:], results[1][1:], 1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("steps", [{"cfl": 0.9}, {"tolerance": 1e-3}])
def test_the_flux_follows_a_table(steps):
    times = np.linspace(0, 1, 33)
    rate = Signal(lambda t: np.interp(t, times, np.sin(np.pi * times) ** 2))
    boundaries = {1: Inflow(rate), 2: Outflow(), (3, 4): NoSlip()}
    flow = Flow(RectangleMesh(8, 4, 2, 1), degree=2, viscosity=0.04, boundaries=boundaries)
    for time in TimeStepper(flow, **steps).run(0.75):
        assert flow.flux(2) == pytest.approx(rate.function(time), abs=1e-12)
    assert flow.flux(2) == pytest.approx(0.5)


@pytest.mark.parallel([1, 2])
def test_a_signal_that_fails_leaves_the_flow_as_it_was():
    rate = Signal(lambda t: 1.0 if t < 0.015 or COMM_WORLD.rank else np.nan)
    boundaries = {1: Inflow(rate), 2: Outflow(), (3, 4): NoSlip()}
    flow = Flow(mesh_of("square"), degree=2, viscosity=0.04, boundaries=boundaries)
    stepper = TimeStepper(flow, dt=0.01)
    stepper.advance()
    before = fingerprint(flow)
    with pytest.raises(ValueError, match="gave nan at t = 0.02"):
        stepper.advance()
    assert_same(fingerprint(flow), before, 0)


def test_bad_signals_and_rates():
    mesh = mesh_of("square")
    x, settings = SpatialCoordinate(mesh), {"degree": 2, "viscosity": 1}
    for error, message, make in [
        (TypeError, "Python function", lambda: Signal(3.0)),
        (TypeError, "Python function", lambda: Signal(sin(Constant(1)))),
        (TypeError, "wrap it as Signal", lambda: Inflow(np.sin)),
        (TypeError, "read_signal", lambda: Inflow("rates.csv")),
        (TypeError, "without calling it", lambda: Signal(np.sin)(Constant(0))),
        (ValueError, "vary in space", lambda: Inflow(x[1])),
        (ValueError, "one number", lambda: Inflow(Constant((1, 0)))),
        (ValueError, "finite", lambda: Inflow(np.inf)),
        (TypeError, "cannot follow a Signal", lambda: Flow(mesh, degree=2, viscosity=Signal(abs), boundaries={})),  # noqa: E501
        (ValueError, "flat inlet.*45°", lambda: Flow(mesh, boundaries={(1, 3): Inflow(1), (2, 4): Outflow()}, **settings)),  # noqa: E501
    ]:  # fmt: skip
        with pytest.raises(error, match=message):
            make()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "floor, lid, profile",
    [
        (NoSlip, NoSlip, lambda y: 6 * y * (1 - y)),
        (NoSlip, Slip, lambda y: 1.5 * y * (2 - y)),
        (Slip, Slip, lambda y: Constant(1) + Constant(0) * y),
    ],
)
def test_profiles_between_walls_and_planes_of_symmetry(floor, lid, profile, degree):
    mesh, rate = mesh_of("rescaled stretched square"), Constant(1.0)
    boundaries = {1: Inflow(2e-9 * rate), 2: Outflow(), 3: floor(), 4: lid()}
    solver = StokesSolver(flow := Flow(mesh, degree=degree, viscosity=1e-6, boundaries=boundaries))
    rate.assign(-1.5)
    solver.solve()
    assert flow.flux(2) == pytest.approx(-3e-9, rel=1e-10)
    u = as_vector((-3e-5 * profile(SpatialCoordinate(mesh)[1] / 1e-4), 0))
    assert norm(flow.velocity - u) < (1e-9 if degree > 1 else 0.1) * norm(u)


@pytest.mark.parallel([1, 3])
def test_a_slanted_elliptic_inlet(shared_path):
    if COMM_WORLD.rank == 0:
        with gmsh_model(shared_path / "pipe.msh", dim=3, size=0.5, order=2) as model:
            disk = model.occ.addDisk(0, 0, 0, 1.5, 1)
            pipe = model.occ.extrude([(2, disk)], 0, 0, 1.2)
            model.occ.rotate(pipe[1:2], 0, 0, 0, 0, 1, 0, np.pi / 6)
            model.occ.synchronize()
    mesh = read_mesh(shared_path / "pipe.msh", patch_angle=40)
    boundaries = {1: NoSlip(), 2: Inflow(2.0), 3: Outflow()}
    StokesSolver(flow := Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)).solve()
    assert flow.flux(3) == pytest.approx(2, rel=1e-11)
    x, axis = SpatialCoordinate(mesh), Constant((0.5, 0, 0.75**0.5))
    across = x[0] * 0.75**0.5 - 0.5 * x[2]
    u = 4 / (1.5 * np.pi) * (1 - (across / 1.5) ** 2 - x[1] ** 2) * axis
    assert norm(flow.velocity - u) < 0.01 * norm(u)


def test_a_square_duct():
    """The centre of its profile has 2.0962 times the mean speed."""
    boundaries = {1: Inflow(1), 2: Inflow(-1), "on_boundary": NoSlip()}
    flow = Flow(BoxMesh(1, 4, 4, 0.25, 1, 1), degree=3, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    assert_same(Probes(flow, [(0, 0.5, 0.5)]).velocity(), [(2.0962, 0, 0)], 5e-3)

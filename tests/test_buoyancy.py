"""Flows that their scalars drive."""

import heated_cavity
import numpy as np
import pytest
import rayleigh_benard
from _cli import SCHEMES
from _published import BLANKENBACH, HEATED_CAVITY
from firedrake import COMM_WORLD, Constant, SpatialCoordinate, cos, pi, sin
from support import (
    assert_same,
    mesh_of,
    norm,
    pressure_error,
    scalar_fingerprint,
    warm_flow,
    without_multiplier,
)

from relaxed_hdg import (
    Flow,
    Flux,
    NoSlip,
    Scalar,
    Slip,
    SteadySolver,
    StokesSolver,
    TimeStepper,
    Value,
)


def scattered(kind):
    """With its inner vertices moved at random, but alike on any number of ranks."""
    mesh = mesh_of(kind, 6 if kind == "square" else 3)
    x = mesh.coordinates.dat.data
    inner = (x * (1 - x)).min(1, keepdims=True) > 0
    x += 0.03 * inner * np.sin(1e3 * x.sum(1, keepdims=True) + 77 * x)
    return mesh


def stratified(kind, rayleigh, walls=NoSlip, **settings):
    mesh = scattered(kind)
    dim, y = mesh.topological_dimension, SpatialCoordinate(mesh)[1]
    settings = {"degree": 2, "viscosity": 0.71} | settings
    flow = Flow(mesh, boundaries={"on_boundary": walls()}, **settings)
    plates, up = {3: Value(0), 4: Value(1), "on_boundary": Flux(0)}, np.eye(dim)[1]
    heat = Scalar(flow, "heat", diffusivity=1, boundaries=plates, buoyancy=0.71 * rayleigh * up)
    return heat, y, (0.71 * rayleigh) ** 0.5


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind, rayleigh", [("square", 1e4), ("square", 1e10), ("cube", 1e10)])
def test_a_stratified_fluid_is_steady_at_rest(kind, rayleigh, solver):
    """Speeds are against that of free fall."""
    if (kind, solver) == ("cube", "iterative") and COMM_WORLD.size > 1:
        rayleigh = 1e7  # its many reductions take minutes with more ranks than cores
    heat, y, speed = stratified(kind, rayleigh)
    SteadySolver(heat.flow, solver_parameters=solver).solve()
    assert norm(heat.flow.velocity) < 1e-12 * speed and norm(heat.value - y) < 1e-11


@pytest.mark.parametrize(
    "settings",
    [{}, {"solver_parameters": "iterative"}, *({"cfl": 0.9, "scheme": s} for s in SCHEMES)],
    ids=str,
)
def test_a_stratified_fluid_stays_at_rest(settings):
    """For forty periods of its waves."""
    heat, y, frequency = stratified("square", 1e10)
    heat.set(y)
    stepper = TimeStepper(heat.flow, **settings)
    list(stepper.run(250 / frequency))
    assert norm(heat.flow.velocity) < 1e-12 * frequency and norm(heat.value - y) < 1e-11
    assert 1000 < stepper.steps < 6000 and stepper.factorisations < 20


def test_without_pressure_robustness_it_does_not():
    heat, y, frequency = stratified("square", 1e10, pressure_robust=False)
    heat.set(y)
    list(TimeStepper(heat.flow, cfl=0.9).run(10 / frequency))
    assert norm(heat.flow.velocity) > 1e-6 * frequency


@pytest.mark.parametrize("order", ["velocity first", "scalar first", "step"])
def test_the_pressure_and_the_force_are_hydrostatic(order):
    heat, y, _ = stratified("square", 2 / 0.71, degree=4)
    actions = [lambda: heat.flow.set_velocity(0), lambda: heat.set(y)]
    for action in actions[:: 1 if order == "velocity first" else -1]:
        action()
    if order == "step":
        TimeStepper(heat.flow, dt=1e-3, scheme="ars222").advance()
    assert pressure_error(heat.flow, y**2) < 1e-10
    assert_same(heat.flow.force("on_boundary"), [0, 1], 1e-10)


@pytest.mark.parametrize("settings", [{"cfl": 0.9}, {"tolerance": 1e-3}], ids=str)
def test_automatic_steps_follow_a_standing_wave(settings):
    """It is so small that the flow's own speed would allow any step."""
    mesh = mesh_of("square")
    x, y = SpatialCoordinate(mesh)
    flow = Flow(mesh, degree=4, viscosity=1e-9, boundaries={"on_boundary": Slip()})
    salt = Scalar(flow, "salt", diffusivity=0, boundaries={"on_boundary": Flux(0)}, buoyancy=(0, 8))
    mode = Constant(1e-6) * cos(pi * x) * sin(pi * y)
    salt.set(y + mode)
    list(TimeStepper(flow, **settings).run(2.5 * np.pi))  # two and a half periods
    assert norm(salt.value - y + mode) < 0.02 * norm(mode)


def test_steps_stay_long_where_viscosity_damps_the_waves():
    mesh = mesh_of("square", 6)
    flow = Flow(mesh, degree=2, viscosity=1e12, boundaries={"on_boundary": Slip()})
    heat = rayleigh_benard.heated_layer(flow, 1e16, 1, 0.1)
    stepper = TimeStepper(flow, cfl=0.9)
    list(stepper.run(0.3))
    assert stepper.steps < 5000 and heat.flux(4) == pytest.approx(BLANKENBACH["1a"][1], rel=0.05)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_heated_cavity(solver):
    heat = heated_cavity.heated_cavity(1e6, cells=8, degree=4)
    steady = SteadySolver(heat.flow, solver_parameters=solver)
    steady.solve()
    assert heat.flux(2) == pytest.approx(HEATED_CAVITY[1e6], rel=1e-4)
    assert heat.flux(1) == pytest.approx(-heat.flux(2), rel=1e-10) and steady.newton_steps < 25


def test_the_heated_cavity_in_si_units():
    """Water, 0.1 mm wide, at 300 K and under one atmosphere's worth of its own weight."""
    mesh, kappa = mesh_of("rescaled square", 8), 1.4e-7
    flow = Flow(mesh, degree=4, viscosity=0.71 * kappa, boundaries={"on_boundary": NoSlip()})
    walls = {1: Value(300.01), 2: Value(300), "on_boundary": Flux(0)}
    up = 0, 1e4 * 0.71 * kappa**2 / (0.01 * 1e-12)
    heat = Scalar(flow, "heat", diffusivity=kappa, boundaries=walls, buoyancy=up)
    SteadySolver(flow).solve()
    assert heat.flux(2) / (0.01 * kappa) == pytest.approx(HEATED_CAVITY[1e4], rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_ripple_leads_to_the_cell_that_it_would_grow_into():
    heat, _ = rayleigh_benard.mantle_cell(1, 6, 4, "direct")
    found = heat.flux(4), (2 * heat.flow.kinetic_energy()) ** 0.5
    assert found == pytest.approx(BLANKENBACH["1a"][1:], rel=1e-4)
    heat.set(1 - SpatialCoordinate(heat.flow.mesh)[1] + 0.9 * (heat.value - 0.5) ** 3)
    StokesSolver(heat.flow).solve()
    assert heat.flux(4) == pytest.approx(found[0], rel=1e-9)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["stretched curved square", "rescaled stretched square", "cube"])
def test_a_step_leaves_the_steady_state(kind, solver):
    flow, scalars = warm_flow(mesh_of(kind), viscosity=1)
    steady = SteadySolver(flow, solver_parameters=solver)
    steady.solve()
    before = scalar_fingerprint(*scalars)
    flow.time.assign(-0.01)  # so that the step meets the same data
    TimeStepper(without_multiplier(flow), dt=0.01, scheme="euler").advance()
    assert steady.newton_steps < 25
    assert_same(scalar_fingerprint(*scalars), before, 1e-8)

"""A Bingham fluid with a sharp regularisation, against the flow without one."""

import numpy as np
import pytest
from firedrake import Constant, ConvergenceError, PeriodicRectangleMesh, UnitSquareMesh, sqrt
from scipy.integrate import solve_ivp

from relaxed_hdg import Flow, NoSlip, Probes, SteadySolver, StokesSolver, TimeStepper, Velocity
from relaxed_hdg.solvers import steady_search

PLUG_SPEED = 0.125  # (force - yield stress)² / (2 force)


def bingham(yield_stress, smoothing, viscosity=1.0):
    tau, epsilon, nu = Constant(yield_stress), Constant(smoothing), Constant(viscosity)
    return {"viscosity": lambda rate: nu + tau / sqrt(rate**2 + epsilon**2), "stress": "symmetric"}


def channel(smoothing, force=1.0, unit=1.0, **settings):
    """Between walls at 0 and 2. `unit` is that of the stresses."""
    mesh = PeriodicRectangleMesh(3, 8, 1.0, 2.0, direction="x")
    settings |= bingham(0.5 * unit, smoothing, unit)
    walls = {"on_boundary": NoSlip()}
    return Flow(mesh, degree=2, boundaries=walls, forcing=(force * unit, 0), **settings)


def plug_speed(flow):
    return Probes(flow, [(0.5, 1.0)]).velocity()[0, 0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "solver, preset, smoothing, unit",
    [
        (SteadySolver, "direct", 1e-6, 1),
        (SteadySolver, "iterative", 1e-6, 1),
        (StokesSolver, "direct", 1e-9, 1e6),
    ],
)
def test_a_steady_channel(solver, preset, smoothing, unit):
    flow = channel(smoothing, unit=unit)
    (steady := solver(flow, solver_parameters=preset)).solve()
    assert plug_speed(flow) == pytest.approx(PLUG_SPEED, rel=1e-4)
    assert solver is StokesSolver or steady.newton_steps < 50


def test_a_stiff_plug_follows_a_small_change_of_the_force():
    flow = channel(1e-9, force := Constant(1.0))
    (steady := SteadySolver(flow)).solve()
    force.assign(0.999)
    steady.solve()
    assert plug_speed(flow) == pytest.approx(0.499**2 / (2 * 0.999), rel=2e-4)


def test_a_force_under_the_yield_stress_moves_nothing():
    flow = channel(1e-6, force=0.4)
    SteadySolver(flow).solve()
    assert 0 < plug_speed(flow) < 1e-6
    list(TimeStepper(flow, dt=0.01).run(0.03))
    assert 0 < plug_speed(flow) < 1e-6


def test_a_cavity_has_a_dead_zone_and_the_solver_keeps_its_settings():
    walls = {4: Velocity((1, 0)), "on_boundary": NoSlip()}
    flow = Flow(UnitSquareMesh(6, 6), degree=2, boundaries=walls, **bingham(5, 1e-6))
    (steady := SteadySolver(flow, solver_parameters={"snes_max_it": 14})).solve()
    assert steady.newton_steps < 60
    assert (steady.snes.getTolerances()[3], steady.snes.getLineSearch().getType()) == (14, "bt")
    bottom, middle = np.abs(Probes(flow, [(0.5, 0.03), (0.5, 0.6)]).velocity()[:, 0])
    assert bottom < 1e-4 * middle


def test_a_law_beyond_round_off_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(steady_search, "_SMALLEST_INCREMENT", np.inf)  # it gives up sooner
    flow = channel(1e-14)
    with pytest.raises(ConvergenceError, match="may well exist. Regularise a yield") as caught:
        SteadySolver(flow).solve()
    assert "no steady state" not in str(caught.value)
    assert flow.kinetic_energy() == 0


def starting_plug_speed(time, cells=100):
    """By finite volumes across half the channel."""
    h = 1 / cells
    gaps = np.append(h / 2, np.full(cells - 1, h))

    def acceleration(_, u):
        rates = np.diff(u, prepend=0) / gaps
        stresses = rates + 0.5 * rates / np.hypot(rates, 1e-5)
        return 1 + np.diff(stresses, append=0) / h

    band = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-7, "atol": 1e-11}
    return solve_ivp(acceleration, (0, time), np.zeros(cells), **band).y[-1, -1]


@pytest.mark.parametrize(
    "smoothing, end, settings, steps",
    [
        (1e-6, 0.5, {}, {"dt": 0.025}),
        (1e-4, 0.3, {"method": "conforming"}, {"tolerance": 1e-2}),
    ],
)
def test_a_start_from_rest(smoothing, end, settings, steps):
    flow = channel(smoothing, **settings)
    list(TimeStepper(flow, **steps).run(end))
    assert plug_speed(flow) == pytest.approx(starting_plug_speed(end), rel=0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_the_fluid_yields_in_the_first_step(preset):
    """Its first iterates are as slow as round-off would be, at that viscosity."""
    flow = channel(1e-6)
    TimeStepper(flow, dt=0.02, solver_parameters=preset).advance()
    assert plug_speed(flow) == pytest.approx(starting_plug_speed(0.02), rel=0.1)

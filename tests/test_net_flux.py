"""The net flux of a closed domain, where its data turn."""

import math

import pytest
from firedrake import Constant, pi, sin
from support import mesh_of

from relaxed_hdg import Flow, Inflow, NoSlip, Signal, StokesSolver, TimeStepper


def pistons(left, right, time=None):
    boundaries = {1: Inflow(left), 2: Inflow(right), (3, 4): NoSlip()}
    return Flow(mesh_of("square"), degree=2, viscosity=0.1, time=time, boundaries=boundaries)


@pytest.mark.parallel([1, 2])
def test_pistons_in_antiphase_pass_through_rest():
    time = Constant(0.0)
    flow = pistons(sin(2 * pi * time), sin(2 * pi * time + pi), time)
    for now in TimeStepper(flow, dt=0.0125).run(0.75):
        assert flow.flux(2) == pytest.approx(math.sin(2 * pi * now), abs=1e-12)


@pytest.mark.parametrize("size, period", [(1, 1), (1e-20, 1e-9), (1e12, 1e9)])
@pytest.mark.parametrize("start", [0, 0.5, 1000])
def test_a_flow_starts_at_a_reversal_in_any_units(size, period, start):
    def wave(phase, factor=1.0):
        return Signal(lambda t: factor * size * math.sin(2 * pi * t / period + phase))

    time = Constant(start * period)
    for phase in (pi, 3.14159):
        pistons(left := wave(0), wave(phase), time)
        assert float(time) == start * period and float(left) == left.function(start * period)
    for right in (wave(3.14), wave(pi, 1.001)):
        with pytest.raises(ValueError, match="net outward flux"):
            pistons(wave(0), right, time)


@pytest.mark.parametrize("size", [1e-20, 1e12])
@pytest.mark.parametrize("rate", [lambda t: t**3, math.expm1, math.sin, lambda t: 0])
def test_a_leak_is_refused_whatever_the_data_do_later(rate, size):
    with pytest.raises(ValueError, match="net outward flux"):
        pistons(Signal(lambda t: size * rate(t)), Signal(lambda t: size * (0.01 - rate(t))))


def test_a_steady_leak_is_refused_without_asking_for_remote_times():
    times = []
    with pytest.raises(ValueError, match="net outward flux of -0.5"):
        pistons(Signal(lambda t: times.append(t) or 1), -0.5)
    assert max(times) < 2000


def test_pistons_that_a_script_moves():
    left, right = Constant(1.0), Constant(-1.0)
    solver = StokesSolver(flow := pistons(left, right))
    left.assign(math.sin(pi))
    right.assign(math.sin(2 * pi))
    solver.solve()
    assert abs(flow.flux(2)) < 1e-15
    left.assign(1e-9)
    with pytest.raises(ValueError, match="net outward flux of -1e-09"):
        solver.solve()

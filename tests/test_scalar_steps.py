"""Steps that follow a tolerance, where only a scalar changes."""

from itertools import islice

import numpy as np
import pytest
from firedrake import Constant, SpatialCoordinate, cos
from support import mesh_of, norm

from relaxed_hdg import Flow, Flux, NoSlip, Scalar, Signal, Slip, TimeStepper, Transfer


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("offset, unit", [(0, 1), (300, 1), (300, 1e-3), (0, 1e-15)])
def test_steps_follow_a_scalar_in_a_fluid_at_rest(tolerance, offset, unit):
    mesh = mesh_of("square")
    flow = Flow(mesh, degree=4, viscosity=1e-6, boundaries={"on_boundary": Slip()})
    heat = Scalar(flow, "heat", diffusivity=1, boundaries={"on_boundary": Flux(0)})
    mode = Constant(unit) * cos(np.pi * SpatialCoordinate(mesh)[0])
    heat.set(Constant(offset) + mode)
    stepper = TimeStepper(flow, tolerance=tolerance)
    list(stepper.run(0.2))
    error = norm(heat.value - Constant(offset) - Constant(np.exp(-0.2 * np.pi**2)) * mode)
    assert error < 2 * tolerance * norm(mode) and stepper.steps < 30 / tolerance**0.5


@pytest.mark.parametrize("unit", [1e20, 1e-15])
@pytest.mark.parametrize(
    "supply, amount",
    [
        (lambda t: 1 + np.tanh(20 * (t - 1)), 2),
        (lambda t: np.exp(-100 * (t - 1) ** 2), np.pi**0.5 / 10),
        (lambda t: t > 1, 1),
        (lambda t: t**5, 64 / 6),
        (lambda t: 0, 0),
    ],
    ids=["ramp", "pulse", "switch", "unbounded", "nothing"],
)
def test_steps_wait_for_data_that_rise_from_zero(supply, amount, unit):
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    walls = {1: Flux(Signal(lambda t: -unit * supply(t))), "on_boundary": Flux(0)}
    heat, stepper = Scalar(flow, "heat", diffusivity=0.1, boundaries=walls), TimeStepper(flow)
    for until in (0.25, 0.5, 2):
        list(stepper.run(until))
    assert heat.total() / unit == pytest.approx(amount, rel=1e-3) and stepper.steps < 5000


@pytest.mark.parallel([2])
def test_steps_wait_for_such_data_on_two_ranks():
    test_steps_wait_for_data_that_rise_from_zero(lambda t: 1 + np.tanh(20 * (t - 1)), 2, 1)


@pytest.mark.parametrize("ambient", [0, 300])
def test_a_nearly_uniform_scalar_takes_few_steps(ambient):
    flow = Flow(mesh_of("square"), degree=2, viscosity=1, boundaries={"on_boundary": NoSlip()})
    cooling, closed = {"on_boundary": Transfer(0.25, ambient)}, {"on_boundary": Flux(0)}
    lump = Scalar(flow, "lump", diffusivity=1e3, boundaries=cooling)
    tank = Scalar(flow, "tank", diffusivity=1, boundaries=closed, source=cos(2 * flow.time))
    lump.set(ambient + 1)
    tank.set(ambient)
    stepper = TimeStepper(flow)
    list(islice(stepper.run(3), 1500))
    assert float(flow.time) == 3
    assert lump.total() - ambient == pytest.approx(np.exp(-3), abs=1e-3)
    assert tank.total() - ambient == pytest.approx(np.sin(6) / 2, abs=1e-3)

"""The profile of an Inflow, for a viscosity that varies."""

import numpy as np
import pytest
from firedrake import Constant, RectangleMesh, SpatialCoordinate, UnitSquareMesh, conditional
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from relaxed_hdg import (
    Flow,
    Flux,
    Inflow,
    NoSlip,
    Outflow,
    Probes,
    Scalar,
    Signal,
    StokesSolver,
    TimeStepper,
    Value,
)

pytestmark = pytest.mark.filterwarnings("error:the Inflow")
HEIGHT = 0.32  # of the probes, over the width
PARABOLA = 6 * HEIGHT * (1 - HEIGHT)


def channel(mesh, viscosity, rate=1.0):
    boundaries = {1: Inflow(rate), 2: Outflow(), (3, 4): NoSlip()}
    return Flow(mesh, degree=2, viscosity=viscosity, stress="gradient", boundaries=boundaries)


def at_inlet(flow):
    return Probes(flow, [(0, HEIGHT)]).velocity()[0, 0]


def developed(law, rate):
    """In a channel of width 1, where the stress is proportional to the distance from the axis."""
    shears, distances = np.append(0, np.logspace(-12, 6, 20_000)), np.linspace(0, 0.5, 4001)

    def speeds(gradient):
        shear = np.interp(gradient * distances, law(shears) * shears, shears)
        fall = cumulative_trapezoid(shear, distances, initial=0)
        return fall[-1] - fall

    gradient = brentq(lambda g: 2 * np.trapezoid(speeds(g), distances) - rate, 0, 1e3)
    return np.interp(0.5 - HEIGHT, distances, speeds(gradient))


def carreau(shear, least=1e-4, power=-0.35):
    return (least + shear**2) ** power


@pytest.mark.parallel([1, 2])
def test_fluids_that_thin_or_thicken():
    least, power = Constant(1.0), Constant(0.0)
    flow = channel(UnitSquareMesh(2, 8), lambda shear: carreau(shear, least, power))
    for numbers in [(1e-4, -0.35), (1e-2, 0.4), (1e-12, -0.4)]:
        least.assign(numbers[0])
        power.assign(numbers[1])
        flow.set_velocity(0)
        exact = developed(lambda shear, own=numbers: carreau(shear, *own), 1)
        assert at_inlet(flow) == pytest.approx(exact, rel=5e-3)
    flow.viscosity = 1
    flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(PARABOLA, rel=1e-10)


def test_a_fluid_with_a_sharp_yield_stress():
    def bingham(shear):
        return 1 + 5 / (1e-6 + shear)

    flow = channel(UnitSquareMesh(2, 32), bingham)
    flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(developed(bingham, 1), rel=5e-3)


def test_the_profile_follows_the_rate():
    least, power = Constant(1.0), Constant(-0.35)
    rate = Signal(lambda t: {0: 0.0, 1: 0.05, 2: -3.0}[round(t * 1e3)])
    flow = channel(UnitSquareMesh(2, 8), lambda shear: carreau(shear, least, power), rate)
    for time in TimeStepper(flow, dt=1e-3).run(2e-3):
        now = rate.function(time)
        exact = np.sign(now) * developed(lambda shear: carreau(shear, 1.0), abs(now))
        assert at_inlet(flow) == pytest.approx(exact, rel=5e-3)
        assert flow.flux(2) == pytest.approx(now, rel=1e-10)


def two_layers(ratio):
    """Of equal depth, with a unit rate through a unit width. The upper is the more viscous."""
    at_interface = 24 * ratio / (1 + 14 * ratio + ratio**2)
    fastest = (ratio + 3) / (4 * ratio + 4)  # the height of no stress
    return at_interface * HEIGHT * (2 * fastest - HEIGHT) / (fastest - 0.25)


def test_two_layers_enter_undisturbed():
    mesh, ratio = RectangleMesh(2, 4, 1e-3, 1e-4), Constant(10.0)
    viscosity = 1e-6 * conditional(SpatialCoordinate(mesh)[1] < 5e-5, 1, ratio)
    StokesSolver(flow := channel(mesh, viscosity, 1e-9)).solve()
    found = Probes(flow, [(0, 1e-4 * HEIGHT), (7e-4, 1e-4 * HEIGHT)]).velocity()[:, 0]
    assert found == pytest.approx(1e-5 * two_layers(10), rel=1e-8)


def test_a_scalar_counts_with_the_value_that_enters():
    flow = channel(mesh := UnitSquareMesh(2, 8), 1.0)
    layers = Value(conditional(SpatialCoordinate(mesh)[1] < 0.5, 0, 9))
    heat = Scalar(flow, "heat", diffusivity=1, boundaries={1: layers, "on_boundary": Flux(0)})
    salt = Scalar(flow, "salt", diffusivity=1, boundaries={"on_boundary": Flux(0)})
    flow.viscosity = 1 + heat.value
    flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(two_layers(10), rel=1e-10)
    with pytest.warns(UserWarning, match=r"Inflow on 1 .* no one Value.*Velocity\(g\)"):
        flow.viscosity = 1 + salt.value
    flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(PARABOLA, rel=1e-10)


def test_a_viscosity_with_no_developed_flow_warns():
    mesh = UnitSquareMesh(2, 8)
    (x, y), on_inlet = SpatialCoordinate(mesh), Constant(0.0)
    flow = channel(mesh, x + on_inlet * conditional(y < 0.5, 1, 10))
    with pytest.warns(UserWarning, match="Inflow on 1 .* no developed flow"):
        flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(PARABOLA, rel=1e-10)
    on_inlet.assign(1)
    flow.set_velocity(0)
    assert at_inlet(flow) == pytest.approx(two_layers(10), rel=1e-10)

"""Pressure, forces and their means where the boundary velocity jumps.

A plug flow of the speed U in a channel of length 2 has the pressure (2 - x) dU/dt over that of its
outlet. So a jump in U takes an impulse of pressure, which no step resolves.
"""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    PeriodicRectangleMesh,
    RectangleMesh,
    as_vector,
)
from support import assert_same

from relaxed_hdg import (
    Checkpoint,
    Flow,
    NoSlip,
    Outflow,
    Probes,
    Signal,
    Slip,
    TimeAverages,
    TimeStepper,
    Velocity,
    Windkessel,
    save_checkpoint,
)

SCHEMES = ["euler", "ars222", "sbdf2", "sbdf3"]
DT = 0.01


def plug_flow(speed, outlet=None, mesh=None):
    """Return it, and a probe at its inlet."""
    speed = Signal(speed) if callable(speed) and not isinstance(speed, Constant) else speed
    ends = {1: Velocity(as_vector((speed, 0))), 2: outlet or Outflow(), (3, 4): Slip()}
    flow = Flow(mesh or RectangleMesh(4, 2, 2.0, 1.0), degree=2, viscosity=0.01, boundaries=ends)
    return flow, Probes(flow, [(0, 0.4)])


def readings(stepper, inlet, until):
    """The pressure at the inlet and the force that drives the fluid there, after each step."""
    flow = stepper.flow
    return np.array([(inlet.pressure()[0], -flow.force(1)[0]) for _ in stepper.run(until)]).T


@pytest.mark.parametrize("scheme", SCHEMES)
def test_only_the_step_of_a_jump_feels_it(scheme):
    """From rest, and then early and late in a step."""
    flow, inlet = plug_flow(lambda t: 1 + 0.5 * (t > 4.1 * DT) - 0.25 * (t > 8.9 * DT))
    TimeAverages(flow)
    pressure, force = readings(TimeStepper(flow, dt=DT, scheme=scheme), inlet, 12 * DT)
    exact = 2 / DT * np.array([1, 0, 0, 0, 0.5, 0, 0, 0, -0.25, 0, 0, 0])
    assert_same(pressure, exact, 2e-3)
    assert_same(force, exact, 2e-3)
    assert_same(inlet.mean_pressure(), [exact.mean()], 2e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_speed_that_the_script_sets_before_each_step(scheme):
    flow, inlet = plug_flow(speed := Constant(0.0))
    stepper = TimeStepper(flow, dt=DT, scheme=scheme)
    for step in range(1, 7):
        speed.assign(step * DT)
        stepper.advance()
        assert_same(inlet.pressure(), [2], 1e-3)


@pytest.mark.parametrize("scheme", ["ars222", "sbdf2", "sbdf3"])
def test_smooth_data_have_no_jump(scheme):
    """Neither their start nor an extremum gets the first-order pressure, which is 15% off."""
    omega = 0.3 / DT
    flow, inlet = plug_flow(lambda t: 0.01 * (1 - np.cos(omega * t)))
    pressure, _ = readings(TimeStepper(flow, dt=DT, scheme=scheme), inlet, 45 * DT)
    assert_same(pressure, 0.02 * omega * np.sin(0.3 * np.arange(1, 46)), 0.035)


@pytest.mark.parametrize(
    "settings",
    [{"dt": DT, "scheme": scheme} for scheme in SCHEMES] + [{"cfl": 0.9}, {"tolerance": 0.01}],
    ids=str,
)
def test_the_mean_pressure_over_a_ramp_that_no_step_resolves(settings):
    """The outlet adds R Q, and the flux Q has the mean 1.7."""
    flow, inlet = plug_flow(lambda t: np.interp(t, (0.052, 0.068), (1, 2)), Windkessel(3))
    averages = TimeAverages(flow)
    list(TimeStepper(flow, **settings).run(0.2))
    outlet = Probes(flow, [(2, 0.4)]).mean_pressure()
    assert_same(inlet.mean_pressure() - outlet, [2 * 2 / 0.2], 1e-3)
    assert_same(outlet, [3 * 1.7], 0.02)
    assert averages.duration == pytest.approx(0.2)


@pytest.mark.parametrize("scheme", ["sbdf2", "sbdf3"])
@pytest.mark.parametrize("steps", [1, 2, 5, 6, 7])
def test_averaging_may_start_beside_a_jump(scheme, steps):
    """The jumps are in the first step and in the sixth."""
    flow, inlet = plug_flow(lambda t: 1 + (t > 5.5 * DT))
    list((stepper := TimeStepper(flow, dt=DT, scheme=scheme)).run(steps * DT))
    averages = TimeAverages(flow)
    list(stepper.run(11 * DT))
    impulse = inlet.mean_pressure()[0] * averages.duration
    assert impulse == pytest.approx(2 * (steps < 6), abs=4e-3)


def test_the_iterative_solver_leaves_no_index_where_there_is_no_shear():
    flow, inlet = plug_flow(lambda t: 1 + (t > 0.9 * DT))
    TimeAverages(flow)
    list(TimeStepper(flow, dt=DT / 10, solver_parameters="iterative").run(2 * DT))
    assert_same(inlet.mean_pressure(), [2 / DT], 1e-6)
    assert inlet.oscillatory_shear_index() == [0]


def test_the_fluid_does_not_linger_at_rest():
    flow, inlet = plug_flow(Constant(1.0))
    TimeAverages(flow)
    list(TimeStepper(flow, dt=DT).run(5 * DT))
    assert_same(inlet.mean_velocity(), [(1, 0)], 1e-3)
    assert np.abs(inlet.reynolds_stress()).max() < 1e-5


@pytest.mark.parallel([1, 2])
def test_a_restart_just_after_a_jump(shared_path):
    def stepper_on(mesh):
        flow, inlet = plug_flow(lambda t: 1 + t + (t > 4.5 * DT), Windkessel(3, 0.02, 5), mesh)
        TimeAverages(flow)
        return TimeStepper(flow, dt=DT, scheme="sbdf3"), inlet

    whole, whole_inlet = stepper_on(RectangleMesh(4, 2, 2.0, 1.0, comm=COMM_SELF))
    expected = readings(whole, whole_inlet, 9 * DT)[:, 5:]
    first, _ = stepper_on(RectangleMesh(4, 2, 2.0, 1.0, comm=COMM_WORLD))
    list(first.run(5 * DT))
    save_checkpoint(shared_path / "run.h5", first)
    checkpoint = Checkpoint(shared_path / "run.h5")
    resumed, inlet = stepper_on(checkpoint.mesh)
    checkpoint.restore(resumed)
    assert_same(readings(resumed, inlet, 9 * DT), expected, 1e-8)
    assert_same(inlet.mean_pressure(), whole_inlet.mean_pressure(), 1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("method, error", [("relaxed", 1e-6), ("auto", 5e-3)])
def test_the_mean_shear_of_a_plate_that_starts_at_once(scheme, method, error):
    """Beyond the steady shear, the walls give the fluid its momentum ½U in the shares ⅓ and ⅙."""
    mesh, speed = PeriodicRectangleMesh(3, 2, 1.0, 1.0, direction="x"), 1e-6
    plates = {3: NoSlip(), 4: Velocity((speed, 0))}
    flow = Flow(mesh, degree=3, viscosity=1, boundaries=plates, method=method)
    flow.set_velocity((0, 0))
    TimeAverages(flow)
    list(TimeStepper(flow, dt=0.05, scheme=scheme).run(2))
    shear = Probes(flow, [(0.4, 0), (0.4, 1)]).mean_wall_shear()[:, 0]
    assert_same(shear / speed, [1 - 1 / 6 / 2, -1 - 1 / 3 / 2], error)

"""Time steps meet the short pulses of a table."""

import numpy as np
import pytest
from support import mesh_of

from relaxed_hdg import Flow, Inflow, NoSlip, Outflow, TimeStepper, read_signal


def channel(path, rows, **arguments):
    np.savetxt(path, rows)
    boundaries = {1: Inflow(read_signal(path, **arguments)), 2: Outflow(), (3, 4): NoSlip()}
    return Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=boundaries)


def pulse(height):
    return [(0, 0.1), (0.0541, 0.1), (0.05411, 0.1 + height), (0.05412, 0.1), (0.1, 0.1)]


@pytest.mark.parametrize("height", [1, -1])
@pytest.mark.parametrize("steps", [{"cfl": 0.9}, {"tolerance": 1e-2}])
def test_automatic_steps_meet_a_short_pulse_in_each_period(steps, height, tmp_path):
    flow = channel(tmp_path / "rates", pulse(height), period=0.1)
    flow.set_velocity(0)
    times, rates = np.array([(t, flow.flux(2)) for t in TimeStepper(flow, **steps).run(0.2)]).T
    for period in (times < 0.1, times > 0.1):
        excess = (rates[period] - 0.1) / height
        assert excess.max() > 0.99
        assert np.trapezoid(excess, times[period]) == pytest.approx(1e-5, rel=0.25)
    assert len(times) < 1000  # steps as short as the rows' least distance would be 20,000


def test_fixed_steps_warn_of_it(tmp_path):
    flow = channel(tmp_path / "rates", pulse(1))
    with pytest.warns(UserWarning, match="t = 0.05 to 0.06 passes over a peak in .*rates"):
        list(TimeStepper(flow, dt=0.01).run(0.1))

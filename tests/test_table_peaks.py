"""Time steps meet the short pulses of a table."""

import numpy as np
import pytest
from support import mesh_of

from relaxed_hdg import Flow, Flux, Inflow, NoSlip, Outflow, Scalar, TimeStepper, read_signal


def channel(path, rows, **arguments):
    np.savetxt(path, rows)
    boundaries = {1: Inflow(read_signal(path, **arguments)), 2: Outflow(), (3, 4): NoSlip()}
    return Flow(mesh_of("square"), degree=2, viscosity=1, boundaries=boundaries)


def pulse(height):
    return [(0, 0.1), (0.0541, 0.1), (0.05411, 0.1 + height), (0.05412, 0.1), (0.1, 0.1)]


@pytest.mark.parametrize("steps, height", [({"cfl": 0.9}, -1), ({"tolerance": 1e-2}, 1)])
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


def test_a_pulse_in_the_source_of_a_scalar_is_delivered(tmp_path):
    flow = channel(tmp_path / "rates", [(0, 0), (1, 0)])
    np.savetxt(tmp_path / "source", np.subtract(pulse(1e5), (0, 0.1)))
    source = read_signal(tmp_path / "source")
    dye = Scalar(flow, "dye", diffusivity=1, source=source, boundaries={"on_boundary": Flux(0)})
    list(TimeStepper(flow, cfl=0.9).run(0.1))
    assert dye.total() == pytest.approx(1, rel=0.1)

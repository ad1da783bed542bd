"""Detection of a run that blows up."""

from collections import deque

import numpy as np


class BlowUpWatch:
    """A record of the spectral radius of convection, from whose growth a blow-up is recognised.

    That radius, called the rate here, is proportional to the speed of the flow.
    """

    def __init__(self) -> None:
        self._rates: deque[float] = deque(maxlen=200)
        self._doubled = 0.0  # the rate at its last doubling
        self._since = 0.0  # the time since then
        self._doubling_times: deque[float] = deque(maxlen=10)

    def record(self, rate: float, dt: float = 0.0) -> None:
        """Record the rate after an accepted step of length `dt`, or at the start of a run."""
        self._rates.append(rate)
        self._since += dt
        if rate >= 2 * self._doubled > 0 and rate < 8 * self._doubled:
            self._doubling_times.append(self._since)
        elif self._doubled / 2 < rate < 2 * self._doubled:
            return
        else:  # the rate has fallen, or jumped with the data
            self._doubling_times.clear()
        self._doubled = rate
        self._since = 0.0

    def explodes(self, rate: float, dt: float) -> bool:
        """Return whether a run with fixed steps is blowing up.

        The nonlinear term makes an instability grow faster at every step, which is the sign used
        here. A large CFL number alone proves nothing, since viscosity may keep such a run stable.

        Parameters
        ----------
        rate
            The rate after the latest step, which has not been recorded yet.
        dt
            The length of that step.
        """
        if not rate * dt < 1e12:
            return True
        if rate * dt < 100 or len(self._rates) < 2:
            return False
        before = self._rates[-2]
        last = self._rates[-1]
        return before > 0 and rate > 10 * last and rate / last > last / before > 2

    def runs_away(self) -> bool:
        """Return whether a run with automatic steps is blowing up.

        Such steps shrink to follow a blow-up, in which each doubling of the rate takes half as long
        as the last. Data that rise, however steeply, give doublings that take as long or longer.
        """
        times = np.array(self._doubling_times)
        return len(times) == self._doubling_times.maxlen and (times[3:] < times[:-3] / 2.5).all()

    def calm_rate(self) -> float:
        """Return an estimate of the rate before the instability took over."""
        if self.runs_away():
            return self._doubled / 2 ** len(self._doubling_times)
        moving = [rate for rate in self._rates if rate > 0]
        return float(np.quantile(moving, 0.25, method="lower")) if moving else 0.0

"""The signs of a run that blows up."""

from collections import deque

import numpy as np


class BlowUpWatch:
    """It follows the spectral radius of convection, which is in proportion to the speed."""

    def __init__(self) -> None:
        self._rates: deque[float] = deque(maxlen=200)
        self._doubled = 0.0  # the rate at its last doubling
        self._since = 0.0
        self._doubling_times: deque[float] = deque(maxlen=10)

    def record(self, rate: float, dt: float = 0.0) -> None:
        self._rates.append(rate)
        self._since += dt
        if rate >= 2 * self._doubled > 0 and rate < 8 * self._doubled:
            self._doubling_times.append(self._since)
        elif self._doubled / 2 < rate < 2 * self._doubled:
            return
        else:  # it has fallen, or jumped with the data
            self._doubling_times.clear()
        self._doubled = rate
        self._since = 0.0

    def explodes(self, rate: float, dt: float) -> bool:
        """With fixed steps, the nonlinear term makes an instability grow faster at every step.

        A large CFL number alone proves nothing, since viscosity may keep such a run stable.
        """
        if not rate * dt < 1e12:
            return True
        if rate * dt < 100 or len(self._rates) < 2:
            return False
        before = self._rates[-2]
        last = self._rates[-1]
        return before > 0 and rate > 10 * last and rate / last > last / before > 2

    def runs_away(self) -> bool:
        """Automatic steps follow a blow-up, in which each doubling takes half as long as the last.

        Data that rise, however steeply, give doublings that take as long or longer.
        """
        times = np.array(self._doubling_times)
        return len(times) == self._doubling_times.maxlen and (times[3:] < times[:-3] / 2.5).all()

    def calm_rate(self) -> float:
        """Of the flow before the instability took over."""
        if self.runs_away():
            return self._doubled / 2 ** len(self._doubling_times)
        moving = [rate for rate in self._rates if rate > 0]
        return float(np.quantile(moving, 0.25, method="lower")) if moving else 0.0

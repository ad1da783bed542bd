"""What own_mesh.py makes of a table of flow rates: its sign, and whether it repeats."""

import math
from pathlib import Path

import numpy as np

from relaxed_hdg import read_signal


def read_table(path: Path) -> np.ndarray:
    """Rows of time and rate."""
    return read_signal(path).rows


class Rates:
    """The inflow for a run from 0 to `until`, as the UFL `rate` and as a function of time."""

    def __init__(self, path: Path, until: float = math.inf) -> None:
        times, rates = read_table(path).T
        self.spacing = np.median(np.diff(times))
        # Some programs count an inflow as negative.
        self.is_flipped = np.trapezoid(rates, times) < -1e-3 * np.trapezoid(np.abs(rates), times)
        covers_run = times[0] <= 0 < until <= times[-1]
        mismatch = abs(rates[-1] - rates[0])
        ends_agree = mismatch <= 0.01 * np.abs(rates).max()
        # The ends of a measured beat seldom agree so well.
        self.is_closed_up = not (ends_agree or covers_run)
        if self.is_closed_up and mismatch > 0.05 * np.ptp(rates):
            raise ValueError(
                f"{path} covers t = {times[0]:g} to {times[-1]:g}, and the run 0 to {until:g}. "
                "Extend it, or end it with its first rate to have it repeat"
            )
        repeats = ends_agree or self.is_closed_up
        self._signal = read_signal(path, period=times[-1] - times[0] if repeats else None)
        self._sign = -1 if self.is_flipped else 1
        self.rate = self._sign * self._signal

    def __call__(self, time: float) -> float:
        return self._sign * self._signal.function(time)

"""A Signal that follows a table in a file."""

import os
from numbers import Integral
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from .checks import positive_number
from .parallel import on_root
from .signal import Signal
from .table_file import Columns, read_rows

_RINGING = 0.01  # of the range of the values: a spline that strays further is not used
_MARGIN = 1e-4  # of the table's span: so far beyond its ends it keeps their values


class Curve:
    """A smooth function of time through the rows of a table.

    Parameters
    ----------
    name
        Of the table, for messages.
    rows
        [row, time or value], with times that rise.
    period
        After which it repeats, if it does.
    """

    def __init__(self, name: str, rows: np.ndarray, period: float | None) -> None:
        self.name = name
        self._period = period
        with np.errstate(all="ignore"):
            self._times, self._values = (rows if period is None else _closed(name, rows, period)).T
            self._range = float(np.ptp(self._values))
            self._cubic = self._interpolant()
        self._start, self._end = float(self._times[0]), float(self._times[-1])

    def _interpolant(self) -> PPoly:
        """A kink at each row would shorten the steps, but a spline rings around sudden changes."""
        times = self._times
        values = self._values
        ends = "not-a-knot" if self._period is None else "periodic"
        try:
            monotone = PchipInterpolator(times, values)
            if not np.isfinite(monotone.c).all():
                raise ValueError("overflow")
        except ValueError as error:
            raise ValueError(f"{self.name} has numbers too far apart to interpolate") from error
        try:
            spline = CubicSpline(times, values, bc_type=ends)
        except ValueError:  # its system is singular, where rows all but coincide
            return monotone
        middles = (times[1:] + times[:-1]) / 2
        distance = np.abs(spline(middles) - monotone(middles)).max()
        return spline if distance <= _RINGING * self._range else monotone

    def __call__(self, time: float) -> float:
        margin = _MARGIN * (self._end - self._start)
        if self._period is None and not self._start - margin <= time <= self._end + margin:
            raise ValueError(
                f"{self.name} covers t = {self._start:g} to {self._end:g}, and has no value at "
                f"t = {time:g}. Extend it, or give its period to have it repeat"
            )
        return float(self._cubic(self._within(time)))

    def _within(self, time: float) -> float:
        if self._period is None:
            return min(max(time, self._start), self._end)
        return self._start + (time - self._start) % self._period

    def hidden_peak(self, start: float, end: float) -> float:
        """Return how far rows between two times lie beyond the values at both, over the range."""
        first = self._within(start)
        last = self._within(end)
        low, high = np.searchsorted(self._times, (first, last))
        if self._period is not None and end - start >= self._period:
            between = self._values
        elif first <= last:
            between = self._values[low:high]
        else:
            between = np.concatenate([self._values[low:], self._values[:high]])
        if not len(between) or not self._range:
            return 0.0
        seen = self._cubic((first, last))
        return float(max(between.max() - seen.max(), seen.min() - between.min(), 0) / self._range)


def _closed(name: str, rows: np.ndarray, period: float) -> np.ndarray:
    """The rows of one whole period, of which the last has the value of the first."""
    start, first = rows[0]
    end, last = rows[-1]
    gap = start + period - end
    rounding = 0.01 * (end - rows[-2, 0])
    if gap < -rounding:
        raise ValueError(
            f"{name} covers t = {start:g} to {end:g}, more than a period of {period:g}"
        )
    if gap <= rounding:
        values = rows[:, 1]
        if abs(last - first) > max(0.05 * np.ptp(values), 0.01 * np.abs(values).max()):
            raise ValueError(
                f"{name} cannot repeat after {period:g}: it starts with {first:g}, and ends with "
                f"{last:g}. End it with its first value, or give a longer period"
            )
        rows = rows[:-1]
    return np.vstack([rows, (start + period, first)])


class TableSignal(Signal):
    """What `read_signal` gives. `rows` has the file's numbers, as [row, time or value]."""

    def __init__(self, name: str, rows: np.ndarray, period: float | None) -> None:
        self.curve = Curve(name, rows.copy(), period)
        super().__init__(self.curve)
        self.rows = rows
        self.rows.flags.writeable = False


def _checked_columns(columns: Any) -> Columns | None:
    if columns is None:
        return None

    def is_column(column: Any) -> bool:
        return isinstance(column, str) or (isinstance(column, Integral) and int(column) >= 0)

    is_pair = isinstance(columns, tuple | list) and len(columns) == 2
    if not is_pair or not all(map(is_column, columns)):
        raise TypeError(
            "columns must be a pair, for the times and the values, each a heading or a place "
            f"from 0, not {columns!r}"
        )
    return columns[0], columns[1]


def read_signal(
    path: str | os.PathLike[str],
    *,
    period: float | None = None,
    columns: Columns | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> TableSignal:
    """Read a table of times and values as a `Signal`. Collective.

    Between the rows it follows a cubic spline, or a monotone cubic if that would overshoot.

    Parameters
    ----------
    path
        A text file, such as CSV, which rank 0 reads. Titles, headings and comments are skipped.
        Units are not converted.
    period
        The time after which the table repeats. If the last row lies one period after the first,
        it takes the first's value, from which it may differ by 5% of the range. Without a period,
        a time outside the table is an error.
    columns
        The headings of the times and of the values, or their places from 0. They are needed only
        if more than two columns hold numbers.
    comm
        The ranks that call this.

    Returns
    -------
    Signal
        Its `rows` are the numbers that were read, as an array [row, time or value].

    Raises
    ------
    ValueError
        If a row is incomplete or ambiguous, or the times do not rise. It names the line.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}")
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    period = None if period is None else positive_number("period", period)
    chosen = _checked_columns(columns)
    rows = on_root(comm, lambda: read_rows(Path(path), chosen))
    return TableSignal(os.fspath(path), rows, period)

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

_RINGING = 0.01  # how far a spline may stray from the monotone cubic, over the values' range
_MARGIN = 1e-4  # how far beyond its ends a table keeps their values, over its time span


class Curve:
    """A smooth function of time through the rows of a table.

    Parameters
    ----------
    name
        The table's name, for messages.
    rows
        The table as [row, time or value], with increasing times.
    period
        The time after which the table repeats, or None if it does not.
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
        """Return a cubic spline through the rows, or a monotone cubic if the spline rings.

        Linear interpolation would have a kink at each row, which shortens the time steps.
        """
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
        """Return the value at `time`, or raise ValueError if the table does not cover it."""
        margin = _MARGIN * (self._end - self._start)
        if self._period is None and not self._start - margin <= time <= self._end + margin:
            raise ValueError(
                f"{self.name} covers t = {self._start:g} to {self._end:g}, and has no value at "
                f"t = {time:g}. Extend it, or give its period to have it repeat"
            )
        return float(self._cubic(self._within(time)))

    def _within(self, time: float) -> float:
        """Map a time into the table's span, by wrapping if it is periodic and else by clamping."""
        if self._period is None:
            return min(max(time, self._start), self._end)
        return self._start + (time - self._start) % self._period

    def hidden_peak(self, start: float, end: float) -> float:
        """Return the height of the peak or trough that a step from `start` to `end` would miss.

        The height is how far the rows between the two times lie outside the curve's values at those
        times, as a fraction of the range of all the table's values.
        """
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
    """Return the rows of one whole period, of which the last has the value of the first."""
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
    """A Signal that interpolates a table, as `read_signal` returns it.

    Parameters
    ----------
    name, rows, period
        As for `Curve`.

    Attributes
    ----------
    rows
        The file's numbers, as a read-only array [row, time or value].
    curve
        The function of time that interpolates them.
    """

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

    Between the rows the signal follows a cubic spline, or a monotone cubic if the spline would
    overshoot. docs/files.md lists the delimiters, number formats and encodings that are read.

    Parameters
    ----------
    path
        A text file, such as CSV, which rank 0 reads. Titles, headings and comments are skipped.
        Units are not converted.
    period
        The time after which the table repeats. If the last row lies one period after the first, it
        takes the first row's value, from which it may differ by 5% of the range of the values.
        Without a period, evaluating the signal at a time outside the table raises ValueError.
    columns
        The headings of the times and of the values, or their indices from 0, such as `("t", "Q")`.
        They are needed if more than two columns hold numbers. Of two columns the first holds the
        times, unless only the second is headed "t" or "time".
    comm
        The ranks that call this function. All of them get the signal, or the error.

    Returns
    -------
    Signal
        The signal. Its `rows` are the numbers that were read, as an array [row, time or value].

    Raises
    ------
    ValueError
        If a row is incomplete or ambiguous, a column mixes units, or the times do not increase. The
        message then names the line. Also if the file is not a text table of two rows or more, lacks
        one of the `columns`, or does not fit the `period`.
    OSError
        If the file cannot be read.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}")
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    period = None if period is None else positive_number("period", period)
    chosen = _checked_columns(columns)
    rows = on_root(comm, lambda: read_rows(Path(path), chosen))
    return TableSignal(os.fspath(path), rows, period)

"""A table of times and flow rates, as people save it."""

import codecs
import csv
import math
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator


def _text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is a workbook; save the sheet as CSV")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the numbers are read, so a header may be in any code page.
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return text.replace("\u2212", "-").replace("\x1a", "")


def _numbers(line: str) -> list[float] | None:
    """A comma is a decimal sign if something else parts the columns."""
    for delimiter in ";\t| ,":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells if cell.strip()]
        if len(cells) < 2 or any(cell.strip(",") != cell for cell in cells):
            continue
        try:
            return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            continue
    return None


def read_table(path: Path) -> np.ndarray:
    """Rows of time and rate. Lines before the first such row, and comments, are skipped."""
    rows: list[list[float]] = []
    for number, whole in enumerate(_text(path).splitlines(), 1):
        line = whole.partition("#")[0].strip()
        if not line.strip(',;\t"') or line.startswith(("%", "//")):
            continue
        row = _numbers(line)
        if (
            row is None
            and not rows
            and any(map(str.isalpha, line.replace("e", "").replace("E", "")))
        ):
            continue
        if row is None or len(row) != 2 or not all(map(math.isfinite, row)):
            raise ValueError(f"{path}, line {number}: {line[:60]!r} is not a time and a rate")
        rows.append(row)
    # SimVascular's first line holds the numbers of rows and of Fourier modes.
    if len(rows) > 2 and rows[0][0] == len(rows) - 1 and rows[0][0] > rows[1][0]:
        del rows[0]
    if len(rows) < 2:
        raise ValueError(f"{path} needs two rows or more, each with a time and a rate")
    table = np.array(rows)
    if len(late := np.flatnonzero(np.diff(table[:, 0]) <= 0)):
        first, second = table[late[0] : late[0] + 2, 0]
        raise ValueError(f"{path}: the times must rise, but {second:g} follows {first:g}")
    return table


class Rates:
    """A smooth curve through the table. It repeats if its ends agree."""

    def __init__(self, path: Path) -> None:
        times, rates = read_table(path).T
        # Some programs count an inflow as negative.
        self.is_flipped = np.trapezoid(rates, times) < -1e-3 * np.trapezoid(np.abs(rates), times)
        self.repeats = abs(rates[-1] - rates[0]) <= 0.01 * np.abs(rates).max()
        if self.repeats:
            rates[-1] = rates[0]
        self.start, self.end, self.spacing = times[0], times[-1], np.median(np.diff(times))
        rates = -rates if self.is_flipped else rates
        # A kink at each row would shorten the steps, but a spline rings around sudden changes.
        spline = CubicSpline(times, rates, bc_type="periodic" if self.repeats else "not-a-knot")
        monotone, middles = PchipInterpolator(times, rates), (times[1:] + times[:-1]) / 2
        rings = np.abs(spline(middles) - monotone(middles)).max() > 0.01 * np.ptp(rates)
        self._curve = monotone if rings else spline

    def __call__(self, time: float) -> float:
        if self.repeats:
            time = self.start + (time - self.start) % (self.end - self.start)
        return float(self._curve(time))

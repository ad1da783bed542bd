"""Reading of times and values from a table, as people, spreadsheets and programs save it.

Anything ambiguous is an error, and no line that may be a row of data is skipped.
"""

import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .table_cells import Line, Number, cells_of, delimiter_of, lines_of, number_in, numbers_in

Columns = tuple[int | str, int | str]

_TIME_HEADING = re.compile(r"(t|(?i:time|zeit|temps|tiempo|tempo))(?![^\W_])")
_MISSING = re.compile(r"[-?]*|#.*|n/?a|[+-]?(nan|inf|infinity)|null|none", re.IGNORECASE)


class _Row(NamedTuple):
    """A line with its cells, and the numbers among them by column index."""

    line: Line
    cells: list[str]
    numbers: dict[int, Number]


def read_rows(path: Path, columns: Columns | None) -> np.ndarray:
    """Return a file's table as [row, time or value], with increasing times.

    Parameters
    ----------
    path
        A text file.
    columns
        The headings or indices of the columns of times and of values. If this is None, the file
        must have exactly two columns of numbers.
    """
    return _TableFile(path, columns).read()


class _TableFile:
    """A file split into its head, which is all before the first row of data, and its rows.

    Each line after the head must be a row of data, unless it is empty or a comment.
    """

    def __init__(self, path: Path, columns: Columns | None) -> None:
        self._path = path
        self._columns = columns
        lines = list(lines_of(path))
        self._delimiter = delimiter_of(lines)
        split = [self._split(line) for line in lines]
        first = self._first_row(split)
        self._head = split[:first]
        self._rows = [row for row in split[first:] if row.line.text]
        if self._starts_with_counts():
            del self._rows[0]

    def _first_row(self, lines: list[_Row]) -> int:
        """Return the index of the first row of data, or the number of lines if there is none.

        A title may hold two numbers too, but not in the columns where most lines have them.
        """
        layouts = Counter(tuple(line.numbers) for line in lines[::-1] if len(line.numbers) > 1)
        usual = layouts.most_common(1)[0][0] if layouts else ()
        needed = set(usual) if len(usual) == 2 and self._columns is None else set()
        for index, line in enumerate(lines):
            if len(line.numbers) > 1 and needed <= line.numbers.keys():
                return index
        return len(lines)

    def _cells(self, text: str) -> list[str]:
        cells = cells_of(text, self._delimiter)
        if self._delimiter == "\t" and self._columns is None:  # several tabs may align a column
            return [cell for cell in cells if cell]
        return cells

    def _split(self, line: Line) -> _Row:
        cells = self._cells(line.text)
        return _Row(line, cells, numbers_in(cells))

    def _error(self, row: _Row, cause: str) -> ValueError:
        text = row.line.text.strip()[:60]
        return ValueError(f"{self._path}, line {row.line.number}: {text!r} {cause}")

    def _starts_with_counts(self) -> bool:
        """Return whether the first row is SimVascular's count of rows and of Fourier modes."""
        if len(self._rows) < 3 or len(self._rows[0].numbers) != 2 or not self._rows[1].numbers:
            return False
        count, time = (_least(row.numbers[min(row.numbers)]) for row in self._rows[:2])
        is_whole = all(self._rows[0].cells[place].isdigit() for place in self._rows[0].numbers)
        return is_whole and count == len(self._rows) - 1 and count > time

    def read(self) -> np.ndarray:
        """Check the rows, and return them as [row, time or value]."""
        if not self._rows:
            raise self._too_few_rows()
        self._refuse_transposed()
        places = self._places()
        for row in self._rows:
            self._check_row(row, places)
        table = np.column_stack([self._column(place, places) for place in places])
        self._check_head(places, table[0, 0])
        if len(table) < 2:
            raise self._too_few_rows()
        if len(late := np.flatnonzero(table[1:, 0] <= table[:-1, 0])):
            first, second = table[late[0] : late[0] + 2, 0]
            cause = f"is out of order: the times must rise, but {second:g} follows {first:g}"
            raise self._error(self._rows[late[0] + 1], cause)
        return table

    def _refuse_transposed(self) -> None:
        named = [row for row in self._rows if _TIME_HEADING.match("".join(row.cells[:1]))]
        if len(named) == 1 and len(named[0].numbers) > 1:
            raise self._error(named[0], "has the times in a row. Put them in a column")

    def _too_few_rows(self) -> ValueError:
        needs = "needs two rows or more, each with a time and a value as plain numbers"
        for row in reversed(self._head):
            if not self._rows and any(map(str.isdigit, row.line.text)):
                return self._error(row, f"is no row. A table {needs}")
        return ValueError(f"{self._path} {needs}")

    def _headings(self) -> list[list[str]]:
        """Return the cells of each line of the head that may name the columns, last line first."""
        first = self._rows[0]
        found = [self._cells(row.line.heading) for row in reversed(self._head)]
        if self._delimiter == " ":  # a name of two words would shift the others
            return [names for names in found if len(names) == len(first.cells)]
        return [names for names in found if len(names) > max(first.numbers)]

    def _places(self) -> list[int]:
        """Return the column indices of the times and of the values."""
        if self._columns is not None:
            return [self._place_of(column) for column in self._columns]
        first = self._rows[0]
        if len(first.numbers) > 2:
            remedy = "Keep only the time and the value, or choose them with `columns`"
            raise self._error(first, f"has {len(first.numbers)} numbers. {remedy}")
        left, right = first.numbers
        for names in self._headings():
            if _TIME_HEADING.match(names[right]) and not _TIME_HEADING.match(names[left].lower()):
                return [right, left]
        return [left, right]

    def _place_of(self, column: int | str) -> int:
        if not isinstance(column, str):
            return column
        headings = self._headings()
        for names in headings:
            if names.count(column) == 1:
                return names.index(column)
        known = " or ".join(map(str, headings[:2])) or "none that match its columns"
        raise ValueError(
            f"{self._path} has no single column {column!r}; its headings are {known}. A column "
            "may also be given by its place, from 0"
        )

    def _check_row(self, row: _Row, places: list[int]) -> None:
        if len(row.cells) == 1:
            cause = f"has only one cell. Other rows have {self._delimiter!r} between their cells"
            raise self._error(row, cause)
        for place, name in zip(places, ("time", "value")):
            if place not in row.numbers:
                raise self._error(row, f"has no number for the {name}")
        first = self._rows[0]
        # Either may have shifted the cells: a delimiter within a number, or a gap between spaces.
        has_more = max(row.numbers) > max(first.numbers)
        has_fewer = self._delimiter == " " and len(row.numbers) < len(first.numbers)
        if has_more or has_fewer:
            raise self._error(
                row,
                f"has {len(row.numbers)} numbers, but line {first.line.number} has "
                f"{len(first.numbers)}. Fill every cell, and write no separator between thousands",
            )

    def _decimal_signs(self, places: list[int]) -> set[str]:
        """Return each decimal sign that some number in these columns can only be read with."""
        readings = (row.numbers[place].readings for row in self._rows for place in places)
        return {sign for own in readings if len(own) == 1 for sign in own}

    def _column(self, place: int, places: list[int]) -> list[float]:
        """Return the numbers of the column `place`, which must all have the same unit."""
        signs = self._decimal_signs([place]) or self._decimal_signs(places)
        values = [self._value(row, place, signs) for row in self._rows]
        # Zero is the same in all units.
        rows = [row for row, value in zip(self._rows, values) if value]
        for row in rows:
            unit = row.numbers[place].unit
            usual = rows[0].numbers[place].unit
            if unit != usual:
                own, other = (repr(each) if each else "no unit" for each in (unit, usual))
                raise self._error(
                    row,
                    f"has {own} after a number, but line {rows[0].line.number} has {other}. Use "
                    "one unit in a column, and put # before a remark",
                )
        return values

    def _value(self, row: _Row, place: int, signs: set[str]) -> float:
        """Return a cell's number, using the table's decimal `signs` if it has two readings."""
        readings = row.numbers[place].readings
        cell = row.cells[place]
        values = set(readings.values())
        if len(values) > 1 and len(signs) == 1:
            values = {readings[sign] for sign in signs}
        elif len(values) > 1 and not signs and "." in cell and self._delimiter != ";":
            values = {readings["."]}  # semicolons would point to a decimal comma
        if len(values) > 1:
            raise self._error(
                row,
                f"is ambiguous: {cell} may be {min(values):g} or {max(values):g}. Write no "
                "separator between thousands, and give a fraction more or fewer than three digits",
            )
        if not math.isfinite(value := values.pop()):
            raise self._error(row, "has a number that is too large")
        return value

    def _check_head(self, places: list[int], first_time: float) -> None:
        """Raise if a line of the head looks like a row of data with a bad cell."""
        head = [row for row in self._head if row.line.text]
        for row in head:
            if row.cells == [str(len(self._rows))]:  # OpenFOAM's count of the rows
                continue
            time, value = (row.cells[place] if place < len(row.cells) else "" for place in places)
            # Where empty cells leave no trace, a lone number may be of either column.
            is_damaged = len(row.cells) == len(row.numbers) == 1 and not row.numbers[0].unit
            if len(row.numbers) > 1:  # a word may have shifted its cells
                is_damaged |= _least(row.numbers[min(row.numbers)]) < first_time
            if places[0] in row.numbers:
                is_damaged |= _least(row.numbers[places[0]]) < first_time
            elif places[1] in row.numbers:
                is_damaged |= _stands_for_a_time(time, first_time)
                is_damaged |= row is head[-1] and len(head) > 1 and self._is_heading(head[-2])
            else:
                is_damaged |= all(cell and _MISSING.fullmatch(cell) for cell in (time, value)) and (
                    any(map(str.isalpha, time + value))
                )
            if is_damaged:
                raise self._error(
                    row, "is not a time and a value. If it is no row, put # before it"
                )

    def _is_heading(self, row: _Row) -> bool:
        return not row.numbers and sum(map(bool, row.cells)) == len(self._rows[0].numbers)


def _least(number: Number) -> float:
    return min(number.readings.values())


def _stands_for_a_time(cell: str, first_time: float) -> bool:
    """Return whether a cell looks like a damaged time, rather than the name of a setting.

    Examples are "n/a", "0..1", and "about 0" if 0 is before `first_time`.
    """
    if _MISSING.fullmatch(cell) or not any(map(str.isalpha, cell)):
        return True
    last_word = re.split(r"[\s~≈<>=']", cell)[-1]
    number = number_in(last_word)
    return number is not None and _least(number) < first_time

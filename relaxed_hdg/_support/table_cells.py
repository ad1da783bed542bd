"""Splitting of a text table into lines, of lines into cells, and reading of their numbers."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .files import refuse_lfs_pointer

# In order of preference. The comma is last, since with any other delimiter it is part of a number.
_DELIMITERS = ";", "\t", "|", " ", ","
_SAMPLED_LINES = 500
_OTHER_FILES = {
    b"PK\x03\x04": "a workbook; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "packed with gzip; unpack it",
}
# The minus sign, the en dash, no-break and thin spaces, and the end-of-file mark of DOS.
_PLAIN_CHARACTERS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "\x1a\ufeff")

_BLOCK_COMMENT = re.compile(r"/\*.*?(?:\*/|(\Z))", re.DOTALL)
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r"#(?!N/[AD]\b|NV\b|[A-Z/0]{3,12}[!?])|//|(?<!\S)[%!]")
_PUNCTUATION = re.compile(r'[\s,;|"`()\[\]{}]*+')
_BRACKETED_ROW = re.compile(r"[(\[]([^()\[\]]*+)[)\]]")
_AROUND_BRACKETED_ROWS = re.compile(r"(?:[A-Za-z\s]*+\d*+\s*+[(\[])?[\s()\[\],;]*+")

_UNIT = r"(?![eEdDx][+-]?\d)(?:[^\W\d_]|[%°])[^\s,;]*+"
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d|\.\d)(?:\d|[.,'’ ](?=\d))*+\.?)"
    rf"(?:[eEdD](?P<exponent>[+-]?\d++))?\s*+(?P<unit>{_UNIT})?"
)
_MANTISSAS = {
    ".": re.compile(r"[+-]?(?:\d*+|[1-9]\d{0,2}(?:[,'’ ]\d{3})++)(?:\.\d*+)?"),
    ",": re.compile(r"[+-]?(?:\d++|[1-9]\d{0,2}(?:[.'’ ]\d{3})++)(?:,\d++)?"),
}


class Line(NamedTuple):
    """A line of the file, or one of several rows in brackets on it."""

    number: int  # from 1
    text: str  # with any comment removed
    heading: str  # with the comment, since the columns' names may be in one


class Number(NamedTuple):
    """The values that a cell may stand for, since "1,200" has two, and the cell's unit."""

    readings: dict[str, float]  # the value for each decimal sign that the cell allows
    unit: str


def lines_of(path: Path) -> Iterator[Line]:
    """Yield the lines of a text file in any usual encoding."""
    text = _BLOCK_COMMENT.sub(_blanked, _decoded(path).translate(_PLAIN_CHARACTERS))
    for number, whole in enumerate(text.splitlines(), 1):
        content = _COMMENT.split(whole, maxsplit=1)[0].rstrip()
        if _PUNCTUATION.fullmatch(content):
            content = ""
        rows = _BRACKETED_ROW.findall(content)
        if not rows or not _AROUND_BRACKETED_ROWS.fullmatch(_BRACKETED_ROW.sub("", content)):
            rows = [content]
        heading = whole.lstrip("#%!/ ")
        yield from (Line(number, row, heading) for row in rows)


def _blanked(comment: re.Match[str]) -> str:
    """Reduce a block comment to its line breaks, but keep one that is never closed as text."""
    return comment[0] if comment[1] is not None else re.sub(r"[^\r\n]", "", comment[0])


def _decoded(path: Path) -> str:
    refuse_lfs_pointer(path)
    content = path.read_bytes()
    for start, kind in _OTHER_FILES.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {kind}")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:  # numbers are the same in all code pages
            text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not plain text; save it as CSV, in UTF-8")
    return text


def delimiter_of(lines: list[Line]) -> str:
    """Return the delimiter under which the most lines have two or more numbers.

    A space stands for any run of spaces and tabs.
    """
    sample = [line.text for line in lines if line.text][-_SAMPLED_LINES:]

    def rows_with(delimiter: str) -> int:
        return sum(len(numbers_in(cells_of(text, delimiter))) > 1 for text in sample)

    return max(_DELIMITERS, key=rows_with)


def cells_of(text: str, delimiter: str) -> list[str]:
    """Split a line into cells. If the delimiter is a space, a unit stays with its number."""
    if delimiter == " ":
        text = " ".join(text.split())
    try:
        parts = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]
    cells: list[str] = []
    for part in map(str.strip, parts):
        if delimiter == " " and cells and _is_unit_of(cells[-1], part):
            cells[-1] += f" {part}"
        else:
            cells.append(part)
    return cells


def _is_unit_of(cell: str, word: str) -> bool:
    if (number := number_in(cell)) is None:  # a heading, as in "time [s]"
        return word.startswith(("(", "[")) and " " not in cell
    return not number.unit and bool(re.fullmatch(_UNIT, word))


def number_in(cell: str) -> Number | None:
    """Return the number in a cell, with any unit, or None if the cell holds something else."""
    if (found := _NUMBER.fullmatch(cell)) is None:
        return None
    readings = {}
    for sign, pattern in _MANTISSAS.items():
        if pattern.fullmatch(found["mantissa"]):
            digits = re.sub(rf"[^\d+\-{sign}]", "", found["mantissa"]).replace(sign, ".")
            readings[sign] = float(f"{digits}e{found['exponent'] or 0}")
    if found["exponent"] and len(set(readings.values())) > 1:  # 1,200E+03 has no thousands
        readings = {sign: value for sign, value in readings.items() if sign in found["mantissa"]}
    return Number(readings, found["unit"] or "") if readings else None


def numbers_in(cells: list[str]) -> dict[int, Number]:
    """Return the numbers among the cells of a line, keyed by column index."""
    found = {place: number_in(cell) for place, cell in enumerate(cells)}
    return {place: number for place, number in found.items() if number is not None}

"""Parsing of the numbers in a text, without a Python loop over them.

The argument `what` of these functions names the text in an error message.
"""

import re
from dataclasses import dataclass

import numpy as np

from .elements import damaged, decoded

_BLANK = np.isin(np.arange(256), list(b" \t\n\r\v\f"))
_DIGITS = np.full(256, 16, dtype=np.uint8)  # 16 for what is no hexadecimal digit
_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_LARGEST_INTEGER = 2**53


def unix_text(content: bytes) -> bytes:
    """Return text with Unix line ends, and without the padding that some programs append."""
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a\0 \t\n") + b"\n"


def _words(text: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions at which the words of a text start, and those at which they end."""
    blank = _BLANK[np.frombuffer(b" " + text + b" ", dtype=np.uint8)]
    changes = np.flatnonzero(blank[1:] != blank[:-1])
    return changes[::2], changes[1::2]


def decimals(text: bytes, what: str) -> np.ndarray:
    """Return the decimal numbers in a text, whose exponents may also have Fortran's D."""
    if stray := re.search(rb"[^-+.0-9eEdD\s]\S{0,20}", text):
        raise damaged(f"there is {decoded(stray[0])!r} among the numbers of {what}")
    try:
        # Older versions of numpy stop at a bad word in silence, and then miss the added 0.
        values = np.fromstring(text.translate(bytes.maketrans(b"dD", b"ee")) + b" 0", sep=" ")
    except ValueError:
        values = np.zeros(0)
    if len(values) != len(_words(text)[0]) + 1:
        raise damaged(f"a number in {what} is malformed")
    return values[:-1]


def hexadecimals(text: bytes, what: str) -> np.ndarray:
    """Return the hexadecimal integers in a text."""
    digits = _DIGITS[np.frombuffer(text, dtype=np.uint8)]
    starts, ends = _words(text)
    lengths = ends - starts
    if (digits < 16).sum() != lengths.sum() or lengths.max(initial=0) > 15:
        raise damaged(f"a hexadecimal number in {what} is malformed")
    values = np.zeros(len(starts), dtype=np.int64)
    for place in range(lengths.max(initial=0)):
        longer = lengths > place
        values[longer] = 16 * values[longer] + digits[starts[longer] + place]
    return values


def integers(values: np.ndarray, what: str) -> np.ndarray:
    """Convert values to integers, and raise `Unfit` if any is fractional or too large."""
    if not ((values == np.round(values)) & (np.abs(values) < _LARGEST_INTEGER)).all():
        raise damaged(f"a number in {what} should be an integer")
    return values.astype(np.int64)


def table(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Return `width` consecutive values from each start, as [start, column]."""
    return values[starts[:, None] + np.arange(width)]


@dataclass
class Rows:
    """The decimal numbers of a text, with a row for each line that is not blank."""

    values: np.ndarray
    starts: np.ndarray  # of each row, in `values`
    lengths: np.ndarray


def rows_of(text: bytes, what: str) -> Rows:
    """Return the decimal numbers in a text, with the start and the length of each row."""
    values = decimals(text, what)
    line_ends = np.flatnonzero(np.frombuffer(text, dtype=np.uint8) == ord("\n"))
    lines = np.searchsorted(line_ends, _words(text)[0])
    starts = np.flatnonzero(np.diff(lines, prepend=-1))
    return Rows(values, starts, np.diff(starts, append=len(values)))

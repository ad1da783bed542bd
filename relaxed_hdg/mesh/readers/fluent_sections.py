"""The bracketed sections of a Fluent mesh or case file, in ASCII or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .elements import damaged
from .rows import decimals, hexadecimals

_START = re.compile(rb"\(\s*+(\d{1,5})(?=[\s()\"'])")
_COMMENT = re.compile(rb'\s*+"[^"]*+"\s*+\)|[^()]*+\)')
_HEADER = re.compile(rb"\s*+\(([^()]*+)\)\s*+(\(?)")
_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[()]', re.S)  # brackets in strings do not count
_BINARY_END = re.compile(rb"End of Binary Section\s*+\d*+\s*+\)")
_REMARKS = (0, 1)
_SINGLE, _DOUBLE = 2, 3  # the thousands in the index of a binary section


@dataclass
class Section:
    """One section of the form ``(index (header) (body) ...)``.

    The thousands of the index are 0 for ASCII, and 2 or 3 for binary in single or double precision.
    """

    index: int  # without its thousands
    thousands: int
    header: bytes
    body: bytes

    def fields(self) -> list[int]:
        """Return the numbers in the header, which are written as hexadecimal."""
        return hexadecimals(self.header, f"the header of a section {self.index}").tolist()

    def integers(self) -> np.ndarray:
        """Return the body as integers, which an ASCII file writes as hexadecimal."""
        if self.thousands:
            return self._binary("<i4").astype(np.int64)
        return hexadecimals(self.body, f"a section {self.index}")

    def reals(self) -> np.ndarray:
        """Return the body as floating-point numbers."""
        if self.thousands:
            return self._binary("<f4" if self.thousands == _SINGLE else "<f8").astype(float)
        return decimals(self.body, f"a section {self.index}")

    def _binary(self, kind: str) -> np.ndarray:
        """Return the body as numbers of a numpy type, without any line end that follows them."""
        return np.frombuffer(self.body, kind, len(self.body) // np.dtype(kind).itemsize)


def _end(content: bytes, position: int, index: int) -> int:
    """Return the position just after the bracket that closes the section around `position`."""
    depth = 1
    for found in _BRACKET.finditer(content, position):
        depth += (found[0] == b"(") - (found[0] == b")")
        if not depth:
            return found.end()
    raise damaged(f"a section {index} does not end")


def sections(content: bytes) -> Iterator[Section]:
    """Yield the sections of a file that have a header, and skip its comments."""
    position = 0
    while (position := content.find(b"(", position)) >= 0:
        if not (start := _START.match(content, position)):
            line = content.count(b"\n", 0, position) + 1
            raise damaged(f"the section on line {line} does not start with its index")
        thousands, index = divmod(int(start[1]), 1000)
        if int(start[1]) in _REMARKS:
            plain = _COMMENT.match(content, start.end())
            position = plain.end() if plain else _end(content, start.end(), index)
            continue
        header = _HEADER.match(content, start.end())
        if header and header[2] and thousands in (_SINGLE, _DOUBLE):
            if not (trailer := _BINARY_END.search(content, header.end())):
                raise damaged(f"a binary section {index} does not end")
            position = trailer.end()
            body = content[header.end() : trailer.start()].rpartition(b")")[0]
        else:
            position = _end(content, start.end(), index)
            rest = content[header.end() : position] if header and header[2] else b""
            body = rest.partition(b")")[0]
        if header and thousands in (0, _SINGLE, _DOUBLE):
            yield Section(index, thousands, header[1], body)

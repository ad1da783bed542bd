"""The variables of a netCDF file.

SciPy is not used, since it reads neither version 5 of the classic format nor netCDF-4.
"""

from io import BytesIO
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .elements import damaged

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_MOST_COMPRESSION = 2000  # zlib reaches 1032


class Variable(NamedTuple):
    """The values of a netCDF variable, and its attributes by name."""

    values: Any  # an array or an HDF5 data set; `values[()]` is an array in both cases
    attributes: Any


class _Header:
    """The header of a classic netCDF file, whose fields the methods read one after another."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._at = 4
        self._count_width = 8 if content[3] == 5 else 4
        self.offset_width = 4 if content[3] == 1 else 8

    def _take(self, size: int) -> bytes:
        start = self._at
        self._at += size + -size % 4
        if self._at > len(self._content):
            raise damaged("it ends inside its header")
        return self._content[start : start + size]

    def number(self, width: int = 0) -> int:
        return int.from_bytes(self._take(width or self._count_width), "big")

    def name(self) -> str:
        return self._take(self.number()).decode(errors="replace")

    def dtype(self) -> np.dtype:
        if (kind := self.number(4)) not in _TYPES:
            raise damaged(f"its header has the unknown type of number {kind}")
        return np.dtype(">" + _TYPES[kind])

    def entries(self) -> range:
        self.number(4)  # says which list this is
        return range(self.number())

    def attributes(self) -> dict[str, bytes]:
        return {
            self.name(): self._take(self.dtype().itemsize * self.number()) for _ in self.entries()
        }


def _classic(content: bytes) -> dict[str, Variable]:
    header = _Header(content)
    found = {}
    header.number()  # skips the number of records
    sizes = [(header.name(), header.number())[1] for _ in header.entries()]
    header.attributes()
    for _ in header.entries():
        name = header.name()
        dimensions = [header.number() for _ in range(header.number())]
        if max(dimensions, default=-1) >= len(sizes):
            raise damaged(f"the variable {name!r} has a dimension that is missing")
        shape = [sizes[dimension] for dimension in dimensions]
        attributes = header.attributes()
        dtype = header.dtype()
        header.number()  # skips the number of bytes
        start = header.number(header.offset_width)
        if 0 in shape:  # the variable changes in time
            continue
        if start + prod(shape) * dtype.itemsize > len(content):
            raise damaged(f"it ends inside the variable {name}")
        values = np.frombuffer(content, dtype, prod(shape), start)
        found[name] = Variable(values.reshape(shape), attributes)
    return found


def variables(content: bytes) -> dict[str, Variable]:
    """Return a file's variables by name; those that change in time may be missing."""
    if content.startswith(b"CDF"):
        return _classic(content)
    import h5py

    file = h5py.File(BytesIO(content), "r")
    for name, entry in file.items():
        if entry is None or getattr(entry, "nbytes", 0) > _MOST_COMPRESSION * len(content):
            raise damaged(f"the variable {name!r} cannot be read, or is larger than the file")
    return {name: Variable(entry, entry.attrs) for name, entry in file.items()}

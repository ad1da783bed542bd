"""The reader for Exodus II.

VTK's reader is not used, since it straightens several kinds of curved cell, and misreads the sides
of others.
"""

import re
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from .elements import Elements, Unfit, damaged, decoded
from .face_lists import polyhedral
from .netcdf import Variable, variables
from .parts import Part, combined
from .program import Source
from .shapes import CORNERS


class _Shape(NamedTuple):
    """One shape of element, whose corners are counted from 1 as in the specification."""

    corners: np.ndarray  # their positions in the reference element
    sides: str  # a word for each side, with a digit for each of its corners
    further: str  # for each node of second order, the corners that it lies midway between
    counts: tuple[int, ...]  # allowed node counts; nodes beyond `further` lie inside simplices


_SHAPES = {
    "BAR|BEAM|EDGE|TRUSS|ROD|LINE": _Shape(CORNERS[1, 2], "12 12", "12", (2, 3)),
    "TRI": _Shape(CORNERS[2, 3], "12 23 31", "12 23 31", (3, 6, 7)),
    "QUA|SHELL": _Shape(CORNERS[2, 4], "12 23 34 41", "12 23 34 41 1234", (4, 8, 9)),
    "TET": _Shape(CORNERS[3, 4], "124 234 143 132", "12 23 31 14 24 34", (4, 10, 11, 14, 15)),
    "PYR": _Shape(
        CORNERS[3, 5], "125 235 345 154 1432", "12 23 34 41 15 25 35 45 1234", (5, 13, 14, 18, 19)
    ),
    "WED|PRISM": _Shape(
        CORNERS[3, 6],
        "1254 2365 1463 132 456",
        "12 23 31 14 25 36 45 56 64 1254 2365 1463",
        (6, 15, 18),
    ),
    "HEX": _Shape(
        CORNERS[3, 8],
        "1265 2376 3487 1584 1432 5678",
        "12 23 34 41 15 26 37 48 56 67 78 85 12345678 1234 5678 1485 2376 1265 3487",
        (8, 20, 27),
    ),
}
_PARTITION = re.compile(r"(.+\.(\d+)\.)(\d+)")  # as in mesh.e.16.03


class _Block(NamedTuple):
    kind: str
    shape: _Shape | None  # None for points
    nodes: np.ndarray


def _corner_lists(text: str) -> list[list[int]]:
    return [[int(digit) - 1 for digit in word] for word in text.split()]


def _shape_of(kind: str, nodes: int) -> _Shape | None:
    if nodes == 1:
        return None
    name = "BAR" if kind.startswith("SHELL") and nodes < 4 else kind
    for pattern, shape in _SHAPES.items():
        if re.match(pattern, name) and nodes in shape.counts:
            return shape
    raise Unfit(
        f"it has cells of the type {kind} with {nodes} nodes. Remesh it at order 1 or 2, with "
        "simplices, quadrilaterals, hexahedra, prisms or pyramids"
    )


def _reference(shape: _Shape) -> np.ndarray:
    further = [shape.corners[own].mean(0) for own in _corner_lists(shape.further)]
    return np.vstack([shape.corners, *further])


def _text(letters: bytes | str) -> str:
    """Decode a name up to its first zero byte, after which comes only leftover memory."""
    raw = letters.encode() if isinstance(letters, str) else bytes(letters)
    return decoded(raw.partition(b"\0")[0]).strip()


def _sets(file: dict[str, Variable], prefix: str) -> Iterator[tuple[int, int, str]]:
    """Yield the index from 1, the id and the name of each block ("eb") or side set ("ss")."""
    ids = file[f"{prefix}_prop1"].values[()] if f"{prefix}_prop1" in file else []
    rows = file[f"{prefix}_names"].values[()] if f"{prefix}_names" in file else [b""] * len(ids)
    for place, tag, row in zip(count(1), ids, rows):
        yield place, int(tag), _text(row if isinstance(row, bytes) else row.tobytes())


def _points(file: dict[str, Variable]) -> np.ndarray:
    axes = [file[name].values[()] for name in ("coordx", "coordy", "coordz") if name in file]
    if not (axes or "coord" in file):
        raise damaged("it is a netCDF file without the nodes of an Exodus mesh")
    return np.column_stack(axes or list(file["coord"].values[()])).astype(float)


def _block(variable: Variable) -> _Block:
    kind = _text(variable.attributes["elem_type"]).upper()
    nodes = variable.values[()].astype(np.int64) - 1
    return _Block(kind, _shape_of(kind, nodes.shape[1] if nodes.ndim > 1 else 0), nodes)


def _sides_of(block: _Block, listed: np.ndarray, elements: Elements) -> list[list[int]]:
    """Return the local corners of each side of a block's elements, in the file's numbering.

    A shell's first two sides are its faces. So are those of any triangle in a file with three
    coordinates, but some programs number a triangle's edges from 1 there too. `listed` tells the
    two conventions apart: it has the side numbers that the file uses for this type of element.
    """
    assert block.shape is not None
    sides = _corner_lists(block.shape.sides)
    corners = list(range(len(block.shape.corners)))
    is_shell = "SHELL" in block.kind or len(corners) == 3 and elements.points.shape[1] == 3
    from_one = elements.dim == 2 and listed.min() < 3 and listed.max() <= len(corners)
    is_plane = len(block.shape.corners[0]) == 2
    return [corners, corners, *sides] if is_plane and is_shell and not from_one else sides


def _add_side_sets(elements: Elements, file: dict[str, Variable], blocks: list[_Block]) -> None:
    rows = []
    for place, tag, name in _sets(file, "ss"):
        if f"elem_ss{place}" in file:  # an empty side set has no such variable
            cells, sides = (file[f"{key}_ss{place}"].values[()] - 1 for key in ("elem", "side"))
            rows.append(np.array([np.full(len(cells), tag), cells, sides], dtype=np.int64))
            elements.names += [(elements.dim - 1, tag, name)] if name else []
    if not rows:
        return
    tags, cells, sides = np.hstack(rows)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    if cells.min() < 0 or cells.max() >= starts[-1] or sides.min() < 0:
        raise damaged("a side set names an element or a side that is missing")
    kinds = np.array([block.kind for block in blocks])
    owners = np.searchsorted(starts, cells, side="right") - 1
    for owner in np.unique(owners):
        if (block := blocks[owner]).shape is None:
            continue
        corners = _sides_of(block, sides[(kinds == block.kind)[owners]] + 1, elements)
        for tag, side in np.unique(np.column_stack([tags, sides])[owners == owner], axis=0):
            if side >= len(corners):
                raise damaged(f"a side set names side {side + 1} of a cell of type {block.kind}")
            own = cells[(owners == owner) & (tags == tag) & (sides == side)] - starts[owner]
            if (dim := min(len(corners[side]), 3) - 1) == elements.dim - 1:
                elements.groups.append((dim, int(tag), block.nodes[own][:, corners[side]]))


def _parts(source: Source) -> list[Part]:
    """Return the side sets and the blocks as two parts, since their ids are numbered apart."""
    file = variables(source.content())
    elements = Elements(_points(file))
    blocks = []
    for place, tag, name in _sets(file, "eb"):
        if f"connect{place}" in file:  # an empty block has no such variable
            blocks.append(block := _block(file[f"connect{place}"]))
            if block.shape is not None:
                corners = len(block.shape.corners)
                reference = _reference(block.shape)
                reference, dim = reference[: block.nodes.shape[1]], reference.shape[1]
                elements.add(corners, reference, block.nodes[:, : len(reference)])
                elements.groups.append((dim, tag, block.nodes[:, :corners]))
                elements.names += [(dim, tag, name)] if name else []
        elif f"facconn{place}" in file:
            raise polyhedral()
    sides = Elements(elements.points, blocks=elements.blocks)
    _add_side_sets(sides, file, blocks)
    sides.blocks = []
    if "ns_prop1" in file and "ss_prop1" not in file:
        elements.warnings.append(
            "it has node sets, which do not say which facets they mean and were left out. Export "
            "side sets, or use name_boundary"
        )
    return [Part(sides, "the side sets"), Part(elements, "the blocks")]


def _partitions(source: Source) -> list[Source]:
    """Return all files of a mesh that has one file for each rank, or else the one source."""
    found = _PARTITION.fullmatch(source.path.name)
    if not (found and int(found[3]) < int(found[2]) and int(found[2]) > 1):
        return [source]

    def name_for(rank: int) -> str:
        return f"{found[1]}{rank:0{len(found[3])}}"

    # Not every program says in the file that it is a partition.
    has_next = source.path.with_name(name_for((int(found[3]) + 1) % int(found[2]))).exists()
    if not (has_next or b"num_processors" in source.content()):
        return [source]
    return [source.beside(name_for(rank)) for rank in range(int(found[2]))]


def read(source: Source) -> Elements:
    """Read an Exodus II file, together with the other partitions of its mesh."""
    sides, blocks = zip(*map(_parts, _partitions(source)))
    return combined([*sides, *blocks])

"""The reader for SU2's ASCII meshes, of any order.

meshio is not used, since it reads neither the curved nor the periodic ones.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .elements import Elements, Unfit, damaged, decoded
from .labels import Group, add_groups
from .program import Source
from .rows import Rows, integers, rows_of, table, unix_text
from .shapes import CORNERS, corners_first

_COMMENT = re.compile(rb"%.*|\n[ \t]*+#.*")
_KEYWORD = re.compile(rb"\n[ \t]*+([A-Za-z_]++)[ \t]*+=(.*)")
# The dimension and the number of corners, by VTK's type of cell.
_SHAPES = {3: (1, 2), 5: (2, 3), 9: (2, 4), 10: (3, 4), 14: (3, 5), 13: (3, 6), 12: (3, 8)}
# The dimension and the number of nodes of VTK's quadratic cells, which Gmsh writes.
_QUADRATIC = {
    **{21: (1, 3), 22: (2, 6), 23: (2, 8), 28: (2, 9), 24: (3, 10)},
    **{25: (3, 20), 29: (3, 27), 26: (3, 15), 32: (3, 18)},
}

Block = tuple[int, np.ndarray, np.ndarray]  # as in `Elements.blocks`


@dataclass
class _Section:
    """A line ``keyword= value``, and the text up to the next such line."""

    keyword: str
    value: bytes
    text: bytes

    def number(self) -> int:
        if not (found := re.match(rb"-?\d{1,18}(?!\S)", self.value)):
            raise damaged(f"{self.keyword} is not followed by an integer")
        return int(found[0])

    def rows(self, count: int | None = None) -> Rows:
        rows = rows_of(self.text, self.keyword)
        count = self.number() if count is None else count
        if len(rows.starts) != count:
            raise damaged(f"{self.keyword} announces {count} rows, and has {len(rows.starts)}")
        return rows


def _sections(content: bytes) -> list[_Section]:
    parts = _KEYWORD.split(_COMMENT.sub(b"", b"\n" + unix_text(content)))
    triples = zip(parts[1::3], parts[2::3], parts[3::3])
    return [_Section(keyword.decode(), value.strip(), text) for keyword, value, text in triples]


def _only(sections: list[_Section], keyword: str) -> _Section:
    found = [section for section in sections if section.keyword == keyword]
    if len(found) != 1:
        raise damaged(f"it has {keyword}= {len(found)} times" if found else f"it lacks {keyword}=")
    return found[0]


def _columns(rows: Rows, chosen: np.ndarray | slice, width: int, what: str) -> np.ndarray:
    """Return the first `width` columns of the chosen rows.

    Up to two further columns hold indices, which SU2 ignores too.
    """
    lengths = rows.lengths[chosen]
    if not np.isin(lengths - width, (0, 1, 2)).all() or (lengths != lengths[:1]).any():
        raise damaged(f"a row of {what} has too few numbers, or too many")
    return table(rows.values, rows.starts[chosen], width)


def _lattice(dim: int, corners: int, order: int) -> np.ndarray:
    """Return the reference positions of an element's nodes, row by row and layer by layer."""
    steps = np.indices([order + 1] * dim).reshape(dim, -1)[::-1].T
    if corners == dim + 1:
        reach = steps.sum(1)
    elif corners == 5:
        reach = steps[:, :2].max(1) + steps[:, 2]
    elif corners == 6:
        reach = steps[:, :2].sum(1)
    else:
        reach = steps.max(1)
    return steps[reach <= order] / order


def _reference(kind: int, dim: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a type's number of corners, its nodes' positions, and their indices in the file."""
    if kind in _QUADRATIC and _QUADRATIC[kind][0] == dim:
        from .with_vtk import reference_element

        corners, places = reference_element(kind, _QUADRATIC[kind][1])
        return corners, places, np.arange(len(places))
    # SU2 adds 100 to VTK's type for each order after the first. Higher digits are for its solver.
    shape = _SHAPES.get(kind % 100)
    order = kind % 10000 // 100 + 1
    if kind < 0 or shape is None or shape[0] != dim:
        raise Unfit(
            f"it has elements of the type {kind}, which SU2 does not have in {dim}D. Export it "
            "again, or in Gmsh's format"
        )
    places = _lattice(*shape, order) if order > 1 else CORNERS[shape].astype(float)
    ours = corners_first(CORNERS[shape], places)
    return shape[1], places[ours], ours


def _blocks(section: _Section, dim: int, points: int) -> list[Block]:
    rows = section.rows()
    blocks = []
    types = integers(rows.values[rows.starts], section.keyword)
    for kind in np.unique(types).tolist():
        corners, places, order = _reference(kind, dim)
        columns = _columns(rows, types == kind, 1 + len(places), section.keyword)
        nodes = integers(columns[:, 1:], section.keyword)
        if nodes.min() < 0 or nodes.max() >= points:
            raise damaged(f"{section.keyword} has a node outside 0 to {points - 1}")
        blocks.append((corners, places, nodes[:, order]))
    return blocks


def _markers(
    sections: list[_Section], dim: int, points: int
) -> tuple[list[Group], dict[int, np.ndarray]]:
    """Return the boundaries, and the nodes that are sent or received by their partition number."""
    groups = []
    exchanged = defaultdict(list)
    starts = [n for n, section in enumerate(sections) if section.keyword == "MARKER_TAG"]
    for number, start in enumerate(starts, 1):
        name = decoded(sections[start].value)
        own = sections[start + 1 : start + 3]
        wanted = ["MARKER_ELEMS", "SEND_TO"] if name == "SEND_RECEIVE" else ["MARKER_ELEMS"]
        if [section.keyword for section in own[: len(wanted)]] != wanted:
            raise damaged(f"the marker {name!r} lacks {' or '.join(wanted)}")
        if name == "SEND_RECEIVE":
            columns = _columns(own[1].rows(own[0].number()), slice(None), 2, name)
            exchanged[own[1].number()].append(integers(columns[:, 1], name))
            continue
        for corners, _, nodes in _blocks(own[0], dim - 1, points):
            groups.append(Group(dim - 1, number, name, nodes[:, :corners]))
    if _only(sections, "NMARK").number() != len(starts):
        raise damaged("it does not hold as many markers as NMARK says")
    return groups, {partition: np.concatenate(lists) for partition, lists in exchanged.items()}


def _periodic_pairs(exchanged: dict[int, np.ndarray], points: int) -> np.ndarray:
    """Return each node that receives with the node that sends to it, as [pair, 2]."""
    if set(exchanged) != {1, -1}:
        raise Unfit("it is one partition of a mesh. Export the whole mesh")
    if len(exchanged[1]) != len(exchanged[-1]):
        raise damaged("SEND_RECEIVE does not send as many nodes as it receives")
    pairs = np.column_stack([exchanged[-1], exchanged[1]])
    if ((pairs < 0) | (pairs >= points)).any():
        raise damaged("SEND_RECEIVE has a node that is missing")
    return pairs


def _without_halo(blocks: list[Block], pairs: np.ndarray, points: int) -> list[Block]:
    """Remove the halo cells of a periodic mesh.

    SU2_MSH appends a copy of each cell along one periodic side, moved beyond the other side.
    """
    image = np.arange(points)
    image[pairs[:, 0]] = pairs[:, 1]
    kept = []
    for corners, places, nodes in blocks:
        first = np.unique(image[nodes], axis=0, return_index=True)[1]
        kept.append((corners, places, nodes[np.sort(first)]))
    return kept


def read(source: Source) -> Elements:
    """Read an SU2 mesh, with its markers as named tags."""
    sections = _sections(source.content())
    if sum(section.keyword == "IZONE" for section in sections) > 1:
        raise Unfit("it has several zones. Export the fluid's as a file of its own")
    if (dim := _only(sections, "NDIME").number()) not in (2, 3):
        raise damaged(f"NDIME is {dim}")
    elements = Elements(_columns(_only(sections, "NPOIN").rows(), slice(None), dim, "NPOIN"))
    points = len(elements.points)
    blocks = _blocks(_only(sections, "NELEM"), dim, points)
    groups, exchanged = _markers(sections, dim, points)
    if exchanged:
        pairs = _periodic_pairs(exchanged, points)
        blocks = _without_halo(blocks, pairs, points)
        used = np.zeros(points, dtype=bool)
        for _, _, nodes in blocks:
            used[nodes] = True
        groups = [Group(*group[:3], group.corners[used[group.corners].all(1)]) for group in groups]
        if source.periodic:
            elements.periodic = pairs[used[pairs].all(1)]
    for block in blocks:
        elements.add(*block)
    add_groups(elements, groups)
    return elements

"""The reader for I-DEAS universal files, as Salome, Cubit and Gmsh write them.

Gmsh's reader is not used, since it drops elements that it does not know, and takes Salome's curved
edges for other elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .elements import Elements, Unfit, damaged, decoded
from .labels import Group, Labels, add_groups
from .program import Source
from .rows import decimals, integers, rows_of, table, unix_text
from .shapes import CORNERS, corners_first

_DELIMITER = re.compile(rb"\n {0,5}-1[ \t]*+(?=\n)")
_NUMBER = re.compile(rb"\s*+(\d{1,6})b?(?!\S).*")
_NODES = (781, 2411)
_ELEMENTS = 2412
_SYSTEMS = 2420
# The datasets of groups, and how many numbers each has for a member.
_GROUPS = dict.fromkeys((2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
_NODE, _ELEMENT = 7, 8  # kinds of member

# The descriptors of elements. Beams have three further numbers before their nodes.
_BEAMS = (11, 21, 22, 23, 24, 25, 31, 32)
# The elements without a shape are springs, dampers, masses, constraints and the like.
_SHAPELESS = range(121, 233)
_LINEAR = {
    **dict.fromkeys((*_BEAMS, 171), (1, 2)),
    **dict.fromkeys((41, 51, 61, 74, 81, 91), (2, 3)),
    **dict.fromkeys((44, 54, 64, 71, 84, 94), (2, 4)),
    **{111: (3, 4), 119: (3, 5), 312: (3, 5), 101: (3, 6), 112: (3, 6), 104: (3, 8), 115: (3, 8)},
}
# The dimension and corners, by descriptor and number of nodes. Salome uses 114 for pyramids.
_PARABOLIC = {
    **{(kind, 3): (1, 2) for kind in (*_BEAMS, 172)},
    **{(kind, 6): (2, 3) for kind in (42, 52, 62, 72, 82, 92)},
    **{(kind, 8): (2, 4) for kind in (45, 55, 65, 75, 85, 95)},
    **{(118, 10): (3, 4), (114, 13): (3, 5), (102, 15): (3, 6), (113, 15): (3, 6)},
    **{(105, 20): (3, 8), (116, 20): (3, 8)},
}


def _datasets(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the text of each dataset."""
    parts = _DELIMITER.split(b"\n" + unix_text(content))
    if len(parts) % 2 == 0 or any(between.strip() for between in parts[::2]):
        raise damaged("a dataset does not end")
    for part in parts[1::2]:
        if not (number := _NUMBER.match(part)):
            raise damaged("a dataset does not start with its number")
        yield int(number[1]), part[number.end() + 1 :]


def _nodes(text: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' labels and coordinate systems as [node, 2], and their coordinates."""
    rows = rows_of(text, "the nodes")
    if len(rows.values) % 7 or (rows.lengths[::2] != 4).any() or (rows.lengths[1::2] != 3).any():
        raise damaged("a node is not a row of 4 numbers and one of 3")
    records = rows.values.reshape(-1, 7)
    return integers(records[:, :2], "the nodes"), records[:, 4:]


def _local_systems(text: bytes) -> Iterator[int]:
    """Yield the labels of the coordinate systems that are not the global Cartesian one."""
    lines = text.split(b"\n")[2:]
    for start in range(0, len(lines) - 5, 6):
        header = lines[start].split()
        matrix = decimals(b" ".join(lines[start + 2 : start + 6]), "the coordinate systems")
        is_global = header[1:2] == [b"0"] and np.array_equal(matrix, np.eye(4, 3).ravel())
        if not is_global and header and header[0].isdigit():
            yield int(header[0][:18])


def _parabolic_places(corners: np.ndarray) -> np.ndarray:
    """Return the reference positions of a parabolic element's nodes, in the file's order.

    The nodes go round the base, then round the middles of the rising edges, and then round the top.
    """

    def ring(face: np.ndarray) -> np.ndarray:
        middles = (face + np.roll(face, -1, axis=0)) / 2
        return np.stack([face, middles], axis=1).reshape(-1, face.shape[1])

    if corners.shape[1] < 3:
        return ring(corners)[:3] if len(corners) == 2 else ring(corners)
    base = corners[corners[:, 2] == 0]
    top = corners[corners[:, 2] == 1]
    return np.vstack([ring(base), (base + top) / 2, ring(top) if len(top) > 1 else top])


def _reference(kind: int, count: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a type's number of corners, its nodes' positions, and their indices in the file."""
    if shape := _PARABOLIC.get((kind, count)):
        places = _parabolic_places(CORNERS[shape])
        order = corners_first(CORNERS[shape], places)
        return shape[1], places[order], order
    if (shape := _LINEAR.get(kind)) and count == shape[1]:
        return count, CORNERS[shape].astype(float), np.arange(count)
    if shape and count > shape[1]:
        # Where the format lacks a descriptor, Gmsh writes the linear one with its own nodes.
        from .with_gmsh import reference_nodes

        if (places_in_gmsh := reference_nodes(*shape, count)) is not None:
            return shape[1], places_in_gmsh, np.arange(count)
    raise Unfit(
        f"it has elements of the type {kind} with {count} nodes, which are not read. Export it "
        "as MED, or with linear or parabolic elements"
    )


def _element_records(text: bytes) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the descriptor, the elements' labels and their nodes' labels for each type and size."""
    rows = rows_of(text, "the elements")
    values = integers(rows.values, "the elements")
    numbers = values.data
    position = 0
    records = defaultdict(list)
    while position + 6 <= len(numbers) and (count := numbers[position + 5]) > 0:
        kind = numbers[position + 1]
        records[kind, count].append(position)
        position += 6 + 3 * (kind in _BEAMS) + count
    headers = rows.starts[rows.lengths == 6]
    if position != len(values) or not all(np.isin(own, headers).all() for own in records.values()):
        raise damaged("an element does not have as many nodes as it says")
    for (kind, count), own in records.items():
        starts = np.array(own)
        yield kind, values[starts], table(values, starts + 6 + 3 * (kind in _BEAMS), count)


def _groups(text: bytes, width: int) -> Iterator[tuple[int, str, np.ndarray]]:
    """Yield the number, the name and the members of each group, as rows of a kind and a label."""
    lines = iter(text.split(b"\n"))
    for line in filter(bytes.strip, lines):
        header = integers(decimals(line, "the groups"), "the groups").tolist()
        if len(header) not in (6, 7, 8):  # the header has grown with the versions
            raise damaged("a group does not hold as many members as it says")
        name = decoded(next(lines, b"").strip())
        wanted = width * header[-1]
        words: list[bytes] = []
        while len(words) < wanted and (row := next(lines, None)) is not None:
            words += row.split()
        if len(words) != wanted:
            raise damaged(f"the group {name!r} does not hold as many members as it says")
        members = integers(decimals(b" ".join(words), "the groups"), "the groups")
        yield header[0], name, members.reshape(-1, width)[:, :2]


def _tag(
    elements: Elements, labels: list[np.ndarray], groups: list[tuple[int, str, np.ndarray]]
) -> None:
    """Turn the file's groups of cells and of facets into tags and names.

    `labels` has the labels of each block's elements, and then those of the elements left out.
    """
    known = Labels(np.concatenate(labels), "element")
    starts = np.cumsum([0, *map(len, labels)])
    shift = any(number == 0 for number, _, _ in groups)  # Salome may count from 0, which is no tag
    found = []
    dims = (elements.dim - 1, elements.dim)
    for number, name, members in groups:
        places = known.places(members[members[:, 0] == _ELEMENT, 1])
        for start, (corners, reference, nodes) in zip(starts, elements.blocks):
            own = places[(start <= places) & (places < start + len(nodes))] - start
            if len(own) and (dim := reference.shape[1]) in dims:
                found.append(Group(dim, number + shift, name, nodes[own, :corners]))
    add_groups(elements, found)
    of_nodes = [repr(name) for _, name, members in groups if (members[:, 0] == _NODE).any()]
    if of_nodes and not any(group.dim == dims[0] for group in found):
        elements.warnings.append(
            f"its groups of nodes ({', '.join(of_nodes)}) name no boundary. Export groups of "
            "faces, or of edges in 2D"
        )


def read(source: Source) -> Elements:
    """Read a UNV file, with its groups of elements as named tags."""
    datasets = list(_datasets(source.content()))

    def joined(*numbers: int) -> bytes:
        return b"\n".join(text for number, text in datasets if number in numbers)

    if not (joined(*_NODES).strip() and joined(_ELEMENTS).strip()):
        raise Unfit("it lacks the nodes (dataset 2411) or the elements (2412). Export those too")
    headers, points = _nodes(joined(*_NODES))
    elements = Elements(points)
    node_labels = Labels(headers[:, 0], "node")
    labels = []
    left_out = []
    for kind, own, nodes in _element_records(joined(_ELEMENTS)):
        if kind in _SHAPELESS and kind not in (171, 172):
            left_out.append(own)
            continue
        corners, places, order = _reference(kind, nodes.shape[1])
        elements.add(corners, places, node_labels.places(nodes)[:, order])
        labels.append(own)
    groups = []
    local = []
    for number, text in datasets:
        if number in _GROUPS:
            groups += list(_groups(text, _GROUPS[number]))
        elif number == _SYSTEMS:
            local += list(_local_systems(text))
    if groups:
        _tag(elements, labels + left_out, groups)
    if np.isin(headers[:, 1], local).any():
        elements.warnings.append(
            "some nodes name a local coordinate system, but their coordinates are taken as global "
            "and Cartesian. If they are not, export them so"
        )
    return elements

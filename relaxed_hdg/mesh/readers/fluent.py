"""The reader for Fluent's mesh and case files.

meshio and VTK are not used, since each reads only some layouts, and those only in part.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .elements import Elements, Unfit, damaged, decoded
from .face_lists import NO_NODE, cells_of, polyhedral
from .fluent_sections import Section, sections
from .labels import Labels
from .program import Source
from .shapes import CORNERS

# The indices of sections.
_NODES = 10
_CELLS = 12
_FACES = 13
_PERIODIC = 18
_ZONES = (39, 45)
_NONCONFORMING = (58, 59, 61)  # trees of cells and of faces, and the parents of interfaces
_INTERIOR, _WALL = 2, 3  # types of boundary condition
_MIXED = (0, 5)  # types of face whose rows start with their number of nodes
_NO_FLOW = ("solid", "dead")  # types of a zone of cells
_ZONE = re.compile(r"\s*+([0-9a-fA-F]{1,8})\s++(\S++)\s++(\S.*)", re.S)


@dataclass
class _FaceZone:
    tag: int
    condition: int
    nodes: np.ndarray  # [face, 4], padded with NO_NODE
    cells: np.ndarray  # [face, 2], with 0 for none


def _header(section: Section, least: int) -> list[int]:
    """Return a section's zone, number of entries and first label, and then its other fields.

    The header must have at least `least` fields.
    """
    if len(fields := section.fields()) < least:
        raise damaged(f"the header of a section {section.index} is too short")
    zone, first, last, *rest = fields
    return [zone, last - first + 1, first, *rest]


def _nodes(own: list[Section]) -> tuple[np.ndarray, Labels]:
    points = []
    labels = []
    for section in own:
        if not len(values := section.reals()):
            continue
        zone, count, first, *rest = _header(section, 3)
        widths = {2, 3}.intersection(rest[1:2] or (2, 3))  # the header need not give the dimension
        if len(values) not in [count * width for width in widths]:
            raise damaged(f"the zone {zone} does not hold as many nodes as it says")
        coordinates = values.reshape(count, -1)
        points.append(np.pad(coordinates, ((0, 0), (0, 3 - coordinates.shape[1]))))
        labels.append(first + np.arange(count))
    if not points:
        raise damaged("it has no nodes")
    return np.vstack(points), Labels(np.concatenate(labels), "node")


def _mixed_rows(values: np.ndarray) -> np.ndarray:
    """Return where each row of a mixed zone of faces starts, and where the last row ends."""
    numbers = values.data
    starts = [0]
    position = 0
    while position < len(numbers) and numbers[position] > 1:
        position += numbers[position] + 3
        starts.append(position)
    return np.array(starts)


def _face_zone(section: Section, labels: Labels) -> _FaceZone | None:
    """Return a section's faces that bound cells, or None if it only announces faces or has none."""
    if not len(values := section.integers()):
        return None
    zone, count, _, condition, kind, *_ = _header(section, 5)
    if kind in _MIXED:
        bounds = _mixed_rows(values)
    elif kind in (2, 3, 4):
        bounds = np.arange(0, len(values) + 1, kind + 2)
    else:
        raise damaged(f"the zone {zone} has faces of the unknown type {kind}")
    if len(bounds) != count + 1 or bounds[-1] != len(values):
        raise damaged(f"the zone {zone} does not hold as many faces as it says")
    starts = bounds[:-1] + (kind in _MIXED)
    ends = bounds[1:] - 2
    if (ends - starts).max() > 4:
        raise polyhedral()
    places = starts[:, None] + np.arange(4)
    present = places < ends[:, None]
    nodes = np.full(places.shape, NO_NODE)
    nodes[present] = labels.places(values[places[present]])
    cells = values[ends[:, None] + np.arange(2)]
    used = cells.any(1)  # Fluent Meshing also saves surfaces that bound no cell
    return _FaceZone(zone, condition, nodes[used], cells[used]) if used.any() else None


def _add_cells(elements: Elements, faces: list[_FaceZone], own: list[Section]) -> set[int]:
    """Add the cells that the faces bound, tagged by zone, and return the numbers of those zones."""
    nodes = np.vstack([zone.nodes for zone in faces])
    dim = 2 if nodes[0, 2] == NO_NODE else 3
    ranges = [header[:3] for section in own if (header := _header(section, 3))[0]]
    total = 0
    for numbers, corners in cells_of(nodes, np.vstack([zone.cells for zone in faces])):
        tags = np.zeros(len(numbers), dtype=np.int64)
        for zone, count, first in ranges:
            tags[(first <= numbers) & (numbers < first + count)] = zone
        elements.add(corners.shape[1], CORNERS[dim, corners.shape[1]].astype(float), corners, tags)
        total += len(numbers)
    if ranges and total != sum(count for _, count, _ in ranges):
        raise damaged("its faces do not bound as many cells as it says")
    return {zone for zone, _, _ in ranges}


def _zone_names(own: list[Section], known: set[int]) -> list[tuple[int, str, str]]:
    """Return the number, the type and the name of each zone.

    `known` has the zone numbers that the mesh uses, which decide the base of the numbers here.
    """
    found = [match.groups() for section in own if (match := _ZONE.match(decoded(section.header)))]
    # The numbers are decimal here, unlike everywhere else, but Cubit writes them as hexadecimal.
    bases = (10, 16) if all(number.isdigit() for number, _, _ in found) else (16,)
    base = max(bases, key=lambda base: sum(int(number, base) in known for number, _, _ in found))
    zones = []
    for number, kind, rest in found:
        words = rest.split()
        if len(words) > 1 and words[-1].isdigit():  # the number of a domain
            words.pop()
        zones.append((int(number, base), kind, " ".join(words)))
    return zones


def _inner_walls(faces: list[_FaceZone]) -> list[int]:
    """Return the zones of walls between two cells, also if written as a wall and its shadow."""
    walls = [zone for zone in faces if zone.condition == _WALL]
    if not walls:
        return []
    nodes = np.sort(np.vstack([zone.nodes for zone in walls]), axis=1)
    _, same, copies = np.unique(nodes, axis=0, return_inverse=True, return_counts=True)
    inner = (copies[same.ravel()] > 1) | np.concatenate([zone.cells.all(1) for zone in walls])
    tags = np.concatenate([np.full(len(zone.nodes), zone.tag) for zone in walls])
    return np.unique(tags[inner]).tolist()


def _tag_faces(elements: Elements, faces: list[_FaceZone]) -> set[int]:
    """Tag the faces of all but the interior zones with their zone, and return those tags."""
    tagged = [zone for zone in faces if zone.condition != _INTERIOR or not zone.cells.all()]
    for zone in tagged:
        sizes = (zone.nodes != NO_NODE).sum(1)
        for size in np.unique(sizes):
            own = zone.nodes[sizes == size, :size]
            elements.tag(elements.dim - 1, own, np.full(len(own), zone.tag))
    return {zone.tag for zone in tagged}


def read(source: Source) -> Elements:
    """Read the mesh in a Fluent mesh or case file, with its zones as tags."""
    by_index = defaultdict(list)
    for section in sections(source.content()):
        by_index[section.index].append(section)
    if any(section.body.strip() for index in _NONCONFORMING for section in by_index[index]):
        raise Unfit("it has hanging nodes or non-conformal interfaces. Remesh it without them")
    points, labels = _nodes(by_index[_NODES])
    faces = [zone for section in by_index[_FACES] if (zone := _face_zone(section, labels))]
    if not faces:
        raise Unfit("it has no faces that bound cells. Export the volume mesh, with its faces")
    elements = Elements(points)
    known = _add_cells(elements, faces, by_index[_CELLS]) | {zone.tag for zone in faces}
    tagged = _tag_faces(elements, faces)
    zones = _zone_names([section for index in _ZONES for section in by_index[index]], known)
    names = {tag: name for tag, kind, name in zones if kind not in ("fluid", *_NO_FLOW)}
    elements.names = [(elements.dim - 1, tag, names[tag]) for tag in names if tag in tagged]

    kinds = {kind for _, kind, _ in zones}
    for kind in _NO_FLOW:
        if {"fluid", kind} <= kinds:
            elements.warnings.append(f"its {kind} zones are read as fluid. Export only the fluid")
    if walls := [repr(names.get(tag, tag)) for tag in _inner_walls(faces)]:
        elements.warnings.append(
            f"the walls {', '.join(walls)} lie between cells, so the flow passes through them. For "
            "a thin wall, cut a slit in the domain"
        )
    if source.periodic and any(section.body.strip() for section in by_index[_PERIODIC]):
        elements.warnings.append(
            "its periodic zones stay boundaries. Pass periodic=False to accept that, or mesh it "
            "with Gmsh or Netgen to have them joined"
        )
    return elements

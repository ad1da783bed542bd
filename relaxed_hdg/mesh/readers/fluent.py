"""Fluent's meshes, of which meshio gives the nodes and the faces, and VTK the cells.

Neither gives all: meshio drops what joins faces into cells, and VTK the faces and half the digits.
"""

import re
from typing import Any

import meshio
import numpy as np
from vtkmodules.vtkIOGeometry import vtkFLUENTReader

from .elements import Elements, Unfit, damaged, decoded, plain_text
from .program import Source
from .with_meshio import elements_of
from .with_vtk import blocks_of, points_of, run

_NODES = re.compile(rb"\(10 *\(\w+ +(\w+)[\w ]+\)\s*\([^()]*\)\s*\)")
_FACES = re.compile(rb"\(13 *\((\w+) +(\w+) +(\w+) +(\w+) +(\w+) *\)\s*\([^()]*\)\s*\)")
_CELLS = re.compile(rb"\(12 *\((\w+) +(\w+) +(\w+) +(\w+)( +\w+)? *\)\s*(\([^()]*\))?\s*\)")
_ZONE = re.compile(rb"\((?:39|45) *\((\d+) +([^\s()]+) +([^\s()]+)")
_COMMENT = re.compile(rb'^\(0 (?:"[^"]*"\s*|(?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)', re.M)
_INTERIOR = 2


def _cell_type(mesh: Any, faces: list[re.Match[bytes]], cells: int) -> int:
    """Fluent's number for it, which old files leave out."""
    sides = sum(_count(zone) * (1 + (int(zone[4], 16) == _INTERIOR)) for zone in faces) / cells
    if mesh.points.shape[1] == 2:
        return 1 if sides < 3.5 else 3
    return 2 if sides < 4.5 else 4 if sides > 5.5 else 6


def _count(zone: re.Match[bytes]) -> int:
    return int(zone[3], 16) - int(zone[2], 16) + 1


def _for_meshio(sections: list[re.Match[bytes]]) -> bytes:
    """It needs a section's opening bracket at the end of its first line."""
    return b"".join(
        re.sub(rb"\)\s*\(\s*", b")(\n", found[0], count=1) + b"\n" for found in sections
    )


def read(source: Source) -> Elements:
    content = source.content()
    if re.search(rb"\([23]01[03] *\(", content):
        raise Unfit("it is a binary Fluent file; write it as ASCII")
    content = _COMMENT.sub(b"", plain_text(content))
    nodes = sorted(_NODES.finditer(content), key=lambda found: int(found[1], 16))
    faces = list(_FACES.finditer(content))
    zones = [zone for zone in _CELLS.finditer(content) if int(zone[1], 16)]
    if not (nodes and faces and zones) or content.count(b"(") != content.count(b")"):
        raise damaged("its nodes, faces or cells are missing, or do not end")
    if any(zone[5] == b"5" for zone in faces):
        raise Unfit("it has polyhedral cells; remesh it with tetrahedra, prisms or hexahedra")
    mesh = meshio.ansys.read(source.copy(".msh", _for_meshio(nodes + faces)))
    found, dim = elements_of(mesh), mesh.points.shape[1]
    elements, cells = Elements(found.points), sum(map(_count, zones))
    _tag_faces(elements, found, faces)
    elements.names = [(dim - 1, int(tag), decoded(name)) for tag, _, name in _ZONE.findall(content)]
    tagged = {tag for _, tag, _ in elements.groups}
    elements.names = [entry for entry in elements.names if entry[1] in tagged]

    kind = b" %d" % _cell_type(mesh, faces, cells)
    totals = len(mesh.points), sum(map(_count, faces)), cells
    parts = [b"(2 %d)\n(10 (0 1 %x 0 %d))\n" % (dim, totals[0], dim)]
    parts += [b"(13 (0 1 %x 0))\n(12 (0 1 %x 0))\n" % totals[1:], _for_meshio(nodes + faces)]
    for zone in zones:
        body = b"(\n%s\n)" % zone[6][1:-1].strip() if zone[6] else b""
        parts.append(b"(12 (%s %s %s %s%s)%s)\n" % (*zone.group(1, 2, 3, 4), zone[5] or kind, body))
    for kind, own in ((b"wall", faces), (b"fluid", zones)):  # VTK needs a name for each
        parts += [b"(45 (%d %s zone-%s)())\n" % (int(z[1], 16), kind, z[1]) for z in own]
    _add_cells(elements, source.copy(".msh", b"".join(parts)), zones)
    return elements


def _tag_faces(elements: Elements, found: Elements, zones: list[re.Match[bytes]]) -> None:
    """meshio gives a block for each zone and shape, in the file's order."""
    blocks = iter(found.blocks)
    for zone in zones:
        left = _count(zone)
        while left > 0:
            _, reference, nodes = next(blocks)
            left -= len(nodes)
            if int(zone[4], 16) != _INTERIOR:
                elements.groups.append((reference.shape[1], int(zone[1], 16), nodes))


def _add_cells(elements: Elements, path: str, zones: list[re.Match[bytes]]) -> None:
    output = run(vtkFLUENTReader(), path)
    count = output.GetNumberOfBlocks()
    # The cells' zones come last, after any of faces.
    for zone, place in zip(zones, range(count - len(zones), count)):
        grid = output.GetBlock(place)
        points = points_of(grid)[:, : elements.points.shape[1]]
        agree = np.array_equal(points, elements.points.astype(np.float32))
        if grid.GetNumberOfCells() != _count(zone) or not agree:
            raise damaged("VTK and meshio read different meshes from it")
        for corners, reference, nodes, _ in blocks_of(grid):
            elements.add(corners, reference, nodes, np.full(len(nodes), int(zone[1], 16)))

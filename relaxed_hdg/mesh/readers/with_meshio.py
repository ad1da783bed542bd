"""The reader for DOLFIN XML, which uses meshio for the cells."""

import re
from xml.etree import ElementTree

import meshio
import numpy as np

from .elements import Elements, Unfit
from .program import Source
from .shapes import CORNERS


def _cells_of(path: str) -> Elements:
    mesh = meshio.dolfin.read(path)
    elements = Elements(np.asarray(mesh.points, dtype=float))
    nodes = mesh.cells[0].data
    corners = nodes.shape[1]
    elements.add(corners, CORNERS[corners - 1, corners], nodes)
    return elements


def read_dolfin(source: Source) -> Elements:
    """Read a DOLFIN XML mesh, or a file of facet markers together with its mesh."""
    if source.mesh is None:
        if b"<vertices" not in (content := source.content()):
            raise Unfit("it holds no mesh. Give the mesh's file, and this one as `facets`")
        # Markers inside the file would each draw a warning from meshio.
        cells = re.sub(rb"(?s)<domains\b.*</domains>|<data\b.*</data>", b"", content)
        elements = _cells_of(source.copy(".xml", cells))
        markers = content if b"<mesh_value_collection" in content else None
    else:
        elements = read_dolfin(Source(source.mesh, source.folder, False))
        elements.groups, markers = [], source.content()
    if markers is not None:
        _tag_dolfin_facets(elements, ElementTree.fromstring(markers))
    return elements


def _tag_dolfin_facets(elements: Elements, root: ElementTree.Element) -> None:
    """Tag the facets from the mesh value collections and mesh functions in a file.

    DOLFIN sorts a cell's vertices, and its facet i lies opposite vertex i.
    """
    cells = np.sort(elements.blocks[0][2])
    dim = elements.dim
    sides = np.stack([np.delete(cells, side, 1) for side in range(dim + 1)], axis=1)

    def table(parent: ElementTree.Element, *keys: str) -> np.ndarray:
        return np.array([[entry.attrib[key] for key in keys] for entry in parent], dtype=float).T

    for values in root.iterfind(f".//mesh_value_collection[@dim='{dim - 1}'][value]"):
        cell, side, tags = table(values, "cell_index", "local_entity", "value")
        elements.tag(dim - 1, sides[cell.astype(int), side.astype(int)], tags)
    for values in root.iterfind(f".//mesh_function[@dim='{dim - 1}'][entity]"):
        index, tags = table(values, "index", "value")
        facets, first, cells_beside = np.unique(sides.reshape(-1, dim), True, False, True, axis=0)
        if len(index) != len(facets):
            raise Unfit(f"it has {len(index)} facets, and the mesh {len(facets)}: it is another's")
        tags = tags[np.argsort(index)]

        def marked_inside(order: np.ndarray) -> int:
            inner = tags[cells_beside[order] == 2]  # noqa: B023
            return len(inner) - np.unique(inner, return_counts=True)[1].max(initial=0)

        # DOLFIN has numbered facets by their vertices, and earlier in order of first appearance.
        order = min(np.arange(len(facets)), np.argsort(first), key=marked_inside)
        if marked_inside(order) > (cells_beside == 1).sum() / 2:
            raise Unfit("its facets are numbered in an unknown order; save both files as XDMF")
        elements.tag(dim - 1, facets[order], tags)

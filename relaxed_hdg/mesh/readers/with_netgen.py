"""The reader for Netgen's .vol files, which uses the netgen package."""

from itertools import product
from typing import Any

import numpy as np
from netgen.meshing import Mesh

from .elements import Elements, Unfit
from .netgen_sections import Sections
from .program import Source
from .with_vtk import reference_element

# By dimension and number of nodes: VTK's type of cell, and Netgen's nodes in VTK's order.
_TYPES = {
    (2, 3): (5, [0, 1, 2]),
    (2, 4): (9, [0, 1, 2, 3]),
    (2, 6): (22, [0, 1, 2, 5, 3, 4]),
    (2, 8): (23, [0, 1, 2, 3, 4, 7, 5, 6]),
    (3, 4): (10, [0, 1, 2, 3]),
    (3, 5): (14, [0, 1, 2, 3, 4]),
    (3, 6): (13, [0, 1, 2, 3, 4, 5]),
    (3, 8): (12, [0, 1, 2, 3, 4, 5, 6, 7]),
    (3, 10): (24, [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
    (3, 13): (27, [*range(5), 5, 8, 6, 7, *range(9, 13)]),
    (3, 20): (25, [*range(8), 8, 11, 9, 10, 12, 15, 13, 14, *range(16, 20)]),
}


def _curve(elements: Elements, mesh: Any, cells: np.ndarray, tags: np.ndarray) -> None:
    """Add curved simplices, whose further nodes are a lattice under Netgen's element maps.

    Neighbouring cells do not share those further nodes.
    """
    dim = mesh.dim
    order = mesh.GetCurveOrder()
    lattice = np.array([i for i in product(range(order), repeat=dim) if 0 < sum(i) <= order])
    corners = np.eye(dim + 1)[:, :dim]
    points = np.zeros((len(cells), len(lattice), dim))
    mesh.CalcElementMapping(lattice / order, points)
    further = len(elements.points) + np.arange(points.size // dim).reshape(points.shape[:2])
    elements.points = np.vstack([elements.points, points.reshape(-1, dim)])
    elements.add(dim + 1, np.vstack([corners, lattice / order]), np.hstack([cells, further]), tags)


def read(source: Source) -> Elements:
    """Read a Netgen .vol file, with its boundary conditions and materials as tags."""
    content = source.content()
    mesh = Mesh()
    sections = Sections(content)
    names = sections.boundary_names()
    mesh.Load(source.copy(".vol", content))
    dim = mesh.dim
    elements = Elements(np.array(mesh.Coordinates()))
    lists = {1: mesh.Elements1D(), 2: mesh.Elements2D(), 3: mesh.Elements3D()}
    faces = np.array([0, *(descriptor.bc for descriptor in mesh.FaceDescriptors())])
    for own_dim in (dim, dim - 1):
        if not len(lists[own_dim]):
            continue
        records = lists[own_dim].NumPy()
        nodes = records["nodes"] - 1
        tags = records["index"]
        if own_dim == 1:
            elements.tag(1, nodes[:, :2], tags)
            continue
        counts = np.array([len(element.points) for element in lists[own_dim]])
        tags = faces[tags] if own_dim == 2 else tags
        if own_dim == dim and mesh.GetCurveOrder() > 1:
            if (counts != dim + 1).any():
                raise Unfit("it is curved, and not of simplices; export it in Gmsh's format")
            _curve(elements, mesh, nodes[:, : dim + 1], tags)
            continue
        for count in np.unique(counts):
            if (own_dim, count) not in _TYPES:
                raise Unfit(f"it has cells of {count} nodes; export it in Gmsh's format")
            kind, order = _TYPES[own_dim, count]
            own = counts == count
            elements.add(*reference_element(kind, count), nodes[own][:, order], tags[own])
    tagged = {tag for own_dim, tag, _ in elements.groups if own_dim == dim - 1}
    elements.names = [(dim - 1, tag, names.get(tag) or "default") for tag in sorted(tagged)]
    if source.periodic:
        elements.periodic = sections.periodic_pairs(elements.warnings)
    return elements

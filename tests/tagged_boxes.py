"""Slanted boxes whose boundary facets have random tags, and the areas that a file gives back."""

from dataclasses import dataclass
from itertools import permutations, product
from math import factorial

import numpy as np

from relaxed_hdg.mesh.cell_list import cell_list, sides_of
from relaxed_hdg.mesh.mesh_file import read_elements

NAMES = "wall", "inlet", "top", "outlet"
# Each goes round so that it looks out of the cell.
FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
FACET_SHAPES = {2: "line", 3: "triangle", 4: "quad"}
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(0, 0), (1, 0), (1, 1)], [(1, 1), (0, 1), (0, 0)]


def faces_of(shape, cell):
    return [tuple(cell[int(corner)] for corner in face) for face in FACES[shape].split()]


def size_of(corners):
    """Of a line, or of a flat polygon."""
    if len(corners) == 2:
        return np.linalg.norm(corners[1] - corners[0])
    spokes = corners - corners[0]
    return np.linalg.norm(np.cross(spokes[:-1], spokes[1:]).sum(0)) / 2


@dataclass
class Box:
    dim: int
    points: np.ndarray  # with three components
    cells: dict  # by meshio's name for the shape
    facets: dict  # likewise
    tags: dict  # for each of those facets
    names: dict  # by tag
    volume: float

    def areas(self):
        """By tag."""
        areas = dict.fromkeys(self.names, 0.0)
        for shape, facets in self.facets.items():
            for facet, tag in zip(facets, self.tags[shape]):
                areas[tag] += size_of(self.points[facet])
        return areas


def _cells_in_a_unit(kind, column):
    """Their shapes, and their corners' offsets. Hexahedra and prisms come in whole columns."""
    if kind == "tetrahedra":
        steps = [np.eye(4, 3, -1, dtype=int)[:, order] for order in permutations(range(3))]
        paths = [np.cumsum(own, axis=0) for own in steps]
        return [("tetra", p if np.linalg.det(p[1:]) > 0 else p[[0, 2, 1, 3]]) for p in paths]
    bases = HALVES if kind == "triangles" or sum(column) % 2 else [SQUARE]
    if kind in ("triangles", "plane"):
        return [(FACET_SHAPES[len(base)], base) for base in bases]
    shapes = {3: "wedge", 4: "hexahedron"}
    return [(shapes[len(base)], [(*x, z) for z in (0, 1) for x in base]) for base in bases]


def box(kind, seed):
    """`kind` is "triangles", "tetrahedra", or for mixed shapes "plane" or "solid"."""
    random, dim = np.random.default_rng(seed), 2 if kind in ("triangles", "plane") else 3
    counts = random.integers(2, 4, dim) + (dim == 2)
    grid = np.array(list(product(*map(range, counts + 1))))
    numbers = random.permutation(len(grid))
    slant = (np.eye(dim) + 0.2 * random.uniform(-1, 1, (dim, dim))) * 10 ** random.uniform(-2, 2)
    moved = grid + 0.1 * random.uniform(-1, 1, grid.shape) * (grid % counts > 0)
    points = np.zeros((len(grid), 3))
    points[numbers, :dim] = moved @ slant

    cells, beside = {}, {}
    for unit in random.permutation(list(product(*map(range, counts)))):
        for shape, offsets in _cells_in_a_unit(kind, unit[:2]):
            cell = numbers.reshape(counts + 1)[tuple((unit + offsets).T)]
            rings = cell.reshape(2 if shape in ("wedge", "hexahedron") else 1, -1)
            turn = random.integers(4) * (shape != "tetra")
            cells.setdefault(shape, []).append(np.roll(rings, turn, axis=1).ravel())
            for face in faces_of(shape, cells[shape][-1]):
                beside.setdefault(frozenset(face), []).append(face)
    outer = [faces[0] for faces in beside.values() if len(faces) == 1]
    names = dict(zip((1 + random.permutation(9)).tolist(), NAMES))
    facets, tags = {}, {}
    for place, number in enumerate(random.permutation(len(outer))):
        facets.setdefault(shape := FACET_SHAPES[len(outer[number])], []).append(outer[number])
        tags.setdefault(shape, []).append(list(names)[place % len(names)])
    arrays = ({key: np.array(rows) for key, rows in own.items()} for own in (cells, facets, tags))
    return Box(dim, points, *arrays, names, np.linalg.det(slant) * counts.prod())


def measured(path, facets=None):
    """The straight cells' volume, their boundary's area, and the areas by tag and by name.

    It is what `read_mesh` gives to Firedrake.
    """
    mesh = cell_list(read_elements(path, facets, True))
    dim = mesh.vertices.shape[1]

    def sizes(simplices):
        edges = simplices[:, 1:] - simplices[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / factorial(edges.shape[1])

    corners = mesh.nodes[:, : dim + 1]
    areas, facets = sizes(sides_of(corners)), mesh.facets.ravel()
    found = {"volume": sizes(corners).sum()}
    found["boundary"] = areas[np.bincount(facets)[facets] == 1].sum()
    found |= {tag: areas[sides].sum() for tag, sides in mesh.facet_tags.items()}
    found |= {name: sum(found.get(tag, 0) for tag in tags) for name, tags in mesh.names.items()}
    return found, mesh.warnings

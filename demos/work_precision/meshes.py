"""The families of meshes that all codes share. Each code chooses its own members."""

from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np

from .cases import CENTRE, HEIGHT, LENGTH, RADIUS, SIDE

CHANNEL_BOUNDARIES = ("inlet", "outlet", "wall", "cylinder")
BOX_SIDES = ("x0", "x1", "y0", "y1", "z0", "z1")
NEAR_WAKE = 0.8  # the x up to which the vortices decide the forces
SHEDDING = ((0.14, 0.46), (0.12, 0.28))  # the ranges of x and y in which the vortices form
# The channel for the codes of high order, which refine by raising the degree.
TRIANGLES = {"maxh": 0.075, "cylinder_maxh": 0.04, "grading": 0.5, "far_maxh": 0.21}
QUADRILATERALS = {
    "along": 2,
    "across": 4,  # two would leave the shear layers unresolved
    "rings": 2,
    "ring_ratio": 2,
    "margin": 1,
    "wake": 9,
    "wake_ratio": 10,
}
# The lower face counter-clockwise, and then the upper one.
CUBE_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


@dataclass(frozen=True)
class Mesh:
    """Straight cells of one shape.

    Attributes
    ----------
    points : array
        A row of coordinates for each vertex.
    cells : array
        A row of vertices for each cell, in Gmsh's order and with a positive volume.
    """

    points: np.ndarray
    cells: np.ndarray


def netgen_geometry(cylinder_maxh: float = RADIUS) -> Any:
    """The channel for Netgen. Its curves are the bottom, outlet, top, inlet, and four arcs.

    Parameters
    ----------
    cylinder_maxh : float
        The size of cells on the cylinder.
    """
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (LENGTH, HEIGHT), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle(
        CENTRE, r=RADIUS, leftdomain=0, rightdomain=1, bc="cylinder", maxh=cylinder_maxh
    )
    return geometry


def netgen_channel(
    maxh: float,
    cylinder_maxh: float,
    grading: float,
    far_maxh: float,
    wake_maxh: float | None = None,
) -> Any:
    """Netgen's triangles around the cylinder, with the geometry that curves them.

    Parameters
    ----------
    maxh, cylinder_maxh : float
        The size of cells up to `NEAR_WAKE`, and on the cylinder.
    grading : float
        How fast cells may grow.
    far_maxh : float
        Their size further downstream.
    wake_maxh : float, optional
        A smaller size, in the box `SHEDDING`.
    """
    from netgen.meshing import MeshingParameters

    # By default the curvature alone would put twelve edges on the cylinder.
    sizes = MeshingParameters(maxh=far_maxh, grading=grading, curvaturesafety=0.5)
    boxes = [(((0, NEAR_WAKE), (0, HEIGHT)), maxh)]
    if wake_maxh:
        boxes.append((SHEDDING, wake_maxh))
    for ranges, size in boxes:
        for x, y in product(*(np.arange(low, high, size / 2) for low, high in ranges)):
            sizes.RestrictH(x, y, 0, size)
    return netgen_geometry(cylinder_maxh).GenerateMesh(mp=sizes)


def triangle_channel(**sizes: float) -> Mesh:
    """The cells of `netgen_channel`.

    Parameters
    ----------
    **sizes
        Its arguments.
    """
    mesh = netgen_channel(**sizes)
    cells = [[vertex.nr - 1 for vertex in cell.vertices] for cell in mesh.Elements2D()]
    return Mesh(np.array(mesh.Coordinates()), np.array(cells))


def _graded(start: float, end: float, count: int, ratio: float) -> np.ndarray:
    """The ends of intervals that grow geometrically, the last being `ratio` times the first."""
    reach = np.cumsum([0, *np.geomspace(1, ratio, count)])
    return start + (end - start) * reach / reach[-1]


def _grid_cells(grid: np.ndarray) -> np.ndarray:
    """The corners of each quadrilateral of a grid of points, as [cell, corner, coordinate]."""
    corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
    return np.stack(corners, axis=2).reshape(-1, 4, 2)


def quadrilateral_channel(
    along: int,
    across: int,
    rings: int,
    ring_ratio: float,
    margin: int,
    wake: int,
    wake_ratio: float,
) -> Mesh:
    """Rings that lead from the cylinder to a square twice as wide, and rectangles around that.

    Parameters
    ----------
    along, across : int
        Cells on each side of the square that lies along the flow, and on each that lies across it.
    rings : int
        Cells from the cylinder to the square.
    ring_ratio : float
        The thickness of the outermost ring over that of the innermost.
    margin : int
        Cells from the square to each wall and to the inlet.
    wake : int
        Cells from the square to the outlet.
    wake_ratio : float
        The length of the last of those over that of the first.
    """
    low = CENTRE[0] - 2 * RADIUS
    high = CENTRE[0] + 2 * RADIUS
    before = np.linspace(0, low, margin + 1)[:-1]
    square_x, square_y = (np.linspace(low, high, count + 1)[:-1] for count in (along, across))
    x = np.concatenate([before, square_x, _graded(high, LENGTH, wake, wake_ratio)])
    y = np.concatenate([before, square_y, np.linspace(high, HEIGHT, margin + 1)])
    rectangles = _grid_cells(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    is_outside = np.abs(rectangles.mean(axis=1) - CENTRE).max(axis=1) > 2 * RADIUS
    blocks = [rectangles[is_outside]]

    # As complex numbers about the centre, so that a factor i turns a block by a quarter.
    for turn, count in ((1, across), (1j, along), (-1, across), (-1j, along)):
        fractions = np.linspace(-1, 1, count + 1)
        arc = RADIUS * np.exp(1j * np.pi / 4 * fractions)
        side = 2 * RADIUS * (1 + 1j * fractions)
        block = turn * (arc + _graded(0, 1, rings, ring_ratio)[:, None] * (side - arc))
        blocks.append(_grid_cells(np.stack([block.real, block.imag], axis=-1) + CENTRE))

    corners = np.concatenate(blocks).reshape(-1, 2)
    _, first, cells = np.unique(corners.round(9), axis=0, return_index=True, return_inverse=True)
    return Mesh(corners[first], cells.reshape(-1, 4))


def channel(shape: str, sizes: dict[str, Any]) -> Mesh:
    """The cylinder's mesh in either shape of cell.

    Parameters
    ----------
    shape : {"simplex", "tensor"}
        Triangles or quadrilaterals.
    sizes : dict
        The arguments of `triangle_channel` or `quadrilateral_channel`.
    """
    return triangle_channel(**sizes) if shape == "simplex" else quadrilateral_channel(**sizes)


def channel_boundary(middle: np.ndarray) -> str:
    """The name of the boundary that holds an outer edge.

    Parameters
    ----------
    middle : array
        The edge's midpoint.
    """
    if np.hypot(*(middle[:2] - CENTRE)) < 1.5 * RADIUS:
        return "cylinder"
    if middle[0] < 1e-9:
        return "inlet"
    return "outlet" if middle[0] > LENGTH - 1e-9 else "wall"


def boundaries(mesh: Mesh, outer_faces: np.ndarray) -> dict[str, np.ndarray]:
    """For each of `CHANNEL_BOUNDARIES` or `BOX_SIDES`, a mask of the faces that lie on it.

    Parameters
    ----------
    mesh : Mesh
        The channel or the box.
    outer_faces : array
        A row of vertices for each face. In the channel, all must lie on the boundary.
    """
    middles = mesh.points[outer_faces].mean(axis=1)
    if middles.shape[1] == 2:
        names = np.array([channel_boundary(middle) for middle in middles])
        return {name: names == name for name in CHANNEL_BOUNDARIES}
    return {
        name: np.isclose(middles[:, side // 2], SIDE * (side % 2))
        for side, name in enumerate(BOX_SIDES)
    }


def box(shape: str, cubes: int) -> Mesh:
    """The Beltrami flow's box. Opposite sides match, also in the order of their vertices' numbers.

    Parameters
    ----------
    shape : {"simplex", "tensor"}
        Six tetrahedra around a diagonal of each cube, or the cubes themselves.
    cubes : int
        Along each side.
    """
    strides = np.array([(cubes + 1) ** 2, cubes + 1, 1])
    points = np.indices([cubes + 1] * 3).reshape(3, -1).T * SIDE / cubes
    origins = np.indices([cubes] * 3).reshape(3, -1).T @ strides
    if shape == "tensor":
        return Mesh(points, origins[:, None] + CUBE_CORNERS @ strides)
    paths = []
    for axes in permutations(range(3)):
        path = np.cumsum([0, *strides[list(axes)]])
        is_positive = np.linalg.det(points[path[1:]]) > 0
        paths.append(path if is_positive else path[[1, 0, 2, 3]])
    return Mesh(points, (origins[:, None, None] + np.array(paths)).reshape(-1, 4))


def faces(mesh: Mesh) -> np.ndarray:
    """The vertices of each cell's edges or faces, as [cell, face, vertex].

    Edges run counter-clockwise, and so do the vertices of a face as seen from outside.

    Parameters
    ----------
    mesh : Mesh
        In two or three dimensions.
    """
    corners = mesh.cells.shape[1]
    if mesh.points.shape[1] == 2:
        local = [(corner, (corner + 1) % corners) for corner in range(corners)]
    elif corners == 4:
        local = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)]
    else:
        local = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3)]
    return mesh.cells[:, local]


def number_faces(all_faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the first and the last row that lists each face, and the face of each row.

    The first and the last are the same on the boundary.

    Parameters
    ----------
    all_faces : array
        A row of vertices for each face of each cell.
    """
    keys = np.sort(all_faces, axis=1)
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers = numbers.ravel()
    last = np.zeros_like(first)
    np.maximum.at(last, numbers, np.arange(len(numbers)))
    return first, last, numbers

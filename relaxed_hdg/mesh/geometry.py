"""The maps from the reference cell onto this rank's cells."""

from functools import cached_property
from math import factorial
from typing import Any

import firedrake as fd
import numpy as np

from .._support.internals import cell_values, coarsest_ancestor, fiat_element, tags_by_name
from .._support.parallel import anywhere, keep_until_exit, warn, whereabouts
from .facets import Facets
from .quadrature import rule
from .simplex import barycentric, node_points, outward_normals, tabulate

Cells = np.ndarray | slice
ALL = slice(None)


def check_cell_type(mesh: Any) -> None:
    """Raise an error unless the mesh has triangles in the plane, or tetrahedra.

    Parameters
    ----------
    mesh
        What a user gave as a mesh.

    Raises
    ------
    TypeError
        If `mesh` is not a Firedrake mesh.
    ValueError
        If the mesh has other cells, or is a surface in 3D.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(
            f"mesh must be a Firedrake mesh, not {type(mesh).__name__}; read_mesh opens a file"
        )
    cell = mesh.ufl_cell().cellname
    dim = mesh.topological_dimension
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(f"the mesh has {cell} cells; remesh it with triangles or tetrahedra")
    if mesh.geometric_dimension != dim:
        raise ValueError(
            "the mesh is a surface in 3D; give triangles in the plane, or mesh the volume"
        )


def piola_map(jacobians: np.ndarray) -> np.ndarray:
    """Return the Piola matrices J / det J, which take a reference velocity to the cell.

    Parameters
    ----------
    jacobians
        The Jacobians J of the cells' maps, as [..., component, reference direction].
    """
    return jacobians / np.linalg.det(jacobians)[..., None, None]


class Geometry:
    """The maps from the reference cell onto this rank's cells, which may be curved.

    The *straight cell* is the simplex that has the same vertices as a cell. Construction is
    collective, and raises a `ValueError` if any cell is degenerate.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra. Its coordinates are copied.

    Attributes
    ----------
    dim, cells
        The dimension, and the number of cells that this rank owns.
    element
        The scalar FIAT element of the coordinates.
    nodes, vertices
        The positions of that element's nodes as [cell, node, component], and of the vertices as
        [cell, vertex, component].
    diameter
        The diagonal of the box around each cell's vertices.
    curved, has_curved
        Whether each cell is curved, and whether any cell on any rank is.
    determinant, sign
        The Jacobian determinant of each straight cell, and its sign.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        check_cell_type(mesh)
        self.comm = mesh.comm
        self.dim = mesh.topological_dimension
        keep_until_exit(self.comm)
        self.element = fiat_element(mesh.coordinates.function_space())
        self.nodes = cell_values(mesh.coordinates)
        self.cells = len(self.nodes)
        self.vertices = self.positions(np.eye(self.dim + 1)[:, 1:])
        edges = (self.vertices[:, 1:] - self.vertices[:, :1]).swapaxes(1, 2)
        self.diameter = np.linalg.norm(np.ptp(self.vertices, axis=1), axis=1)

        straight = barycentric(node_points(self.element)) @ self.vertices
        round_off = 1e-14 * np.abs(self.nodes).max((1, 2))
        self.curved = np.abs(self.nodes - straight).max((1, 2)) > round_off
        self.has_curved = anywhere(self.comm, self.curved.any())
        with np.errstate(invalid="ignore"):
            self.determinant = np.linalg.det(edges)  # of the straight cell; either sign occurs
        self.sign = np.sign(self.determinant)
        self._warn_of_losses(mesh)
        self._check_cells()

    def positions(self, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """Return the physical positions of reference points, as [cell, point, component].

        Parameters
        ----------
        points
            Points of the reference cell, as [point, direction].
        cells
            The cells to map onto, as indices, a mask or a slice.
        """
        nodes = self.nodes[cells]
        return nodes[:, :1] + tabulate(self.element, points) @ (nodes - nodes[:, :1])

    def derivatives(self, points: np.ndarray, cells: Cells = ALL, order: int = 1) -> np.ndarray:
        """Return derivatives of the cells' maps, as [cell, point, component, direction...].

        Parameters
        ----------
        points
            Points of the reference cell, as [point, direction].
        cells
            The cells, as indices, a mask or a slice.
        order
            The number of derivatives, each of which adds an axis of reference directions. Order 1
            gives the Jacobian.
        """
        nodes = self.nodes[cells]
        table = tabulate(self.element, points, order)
        return np.moveaxis(np.tensordot(nodes - nodes[:, :1], table, (1, -1)), 1, 2)

    def map_each(self, cells: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
        """Evaluate the maps or their Jacobians, with a different reference point for each cell.

        Parameters
        ----------
        cells
            The cell of each point.
        places
            Points of the reference cell, as [point, direction].
        order
            0 gives the offsets from each cell's first node, as [point, component]. 1 gives the
            Jacobians, as [point, component, direction].
        """
        nodes = self.nodes[cells]
        table = tabulate(self.element, places, order)
        return np.einsum("p...n,pni->pi...", table, nodes - nodes[:, :1])

    def piola(self, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """Return the Piola matrices J / det J, as [cell, point, component, reference component].

        Parameters
        ----------
        points
            Points of the reference cell, as [point, direction].
        cells
            The cells, as indices, a mask or a slice.
        """
        return piola_map(self.derivatives(points, cells))

    def piola_gradient(self, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """Return the derivatives of `piola`, with a last axis for the reference direction.

        Parameters
        ----------
        points
            Points of the reference cell, as [point, direction].
        cells
            The cells, as indices, a mask or a slice.
        """
        jacobian = self.derivatives(points, cells)
        second = self.derivatives(points, cells, 2)
        stretch = np.einsum("cqai,cqiaj->cqj", np.linalg.inv(jacobian), second)
        scaled = second - jacobian[..., None] * stretch[:, :, None, None]
        return scaled / np.linalg.det(jacobian)[..., None, None, None]

    def weights(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return reference points [point, direction] and physical weights [cell, point].

        Parameters
        ----------
        degree
            The polynomial degree, in the reference coordinates, that the rule integrates exactly.
            The degree of det J is added for curved cells.
        """
        points, weights = rule(self.dim, degree + self.dim * (self.element.degree() - 1))
        return points, np.abs(self.determinants(points)) * weights

    def determinants(self, points: np.ndarray) -> np.ndarray:
        """Return det J with its sign, as [cell, point].

        Parameters
        ----------
        points
            Points of the reference cell, as [point, direction].
        """
        values = np.repeat(self.determinant[:, None], len(points), axis=1)
        values[self.curved] = np.linalg.det(self.derivatives(points, self.curved))
        return values

    def aspect_ratios(self) -> np.ndarray:
        """Return each straight cell's longest axis over its shortest, 1 for a regular simplex."""
        centred = self.vertices - self.vertices.mean(1, keepdims=True)
        axes = np.linalg.svd(centred, compute_uv=False)
        return axes[:, 0] / axes[:, -1]

    def side_normals(self) -> np.ndarray:
        """Return the outward normals of the straight cells, as [side, component].

        The length of a normal is the area of its side, or in 2D the side's length.
        """
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        scale = np.abs(self.determinant)[:, None, None] / factorial(self.dim - 1)
        normals = scale * outward_normals(self.dim) @ np.linalg.inv(edges).swapaxes(1, 2)
        return normals.reshape(-1, self.dim)

    @cached_property
    def side_areas(self) -> np.ndarray:
        """The areas of the straight cells' sides, or in 2D their lengths, as [cell, side]."""
        return np.linalg.norm(self.side_normals(), axis=1).reshape(-1, self.dim + 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume of each straight cell, or in 2D its area."""
        return np.abs(self.determinant) / factorial(self.dim)

    def side_corners(self, sides: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return positions or other values at the corners of some sides, as [side, corner, ...].

        Parameters
        ----------
        sides
            The numbers of the sides, which are counted cell by cell.
        values
            Values at the vertices, as [cell, vertex, ...]. The default is their positions.
        """
        cells, local = np.divmod(sides, self.dim + 1)
        corners = np.array([np.delete(np.arange(self.dim + 1), i) for i in range(self.dim + 1)])
        return (self.vertices if values is None else values)[cells[:, None], corners[local]]

    def seam_shifts(self, facets: Facets) -> np.ndarray:
        """Return the vector from each side to its periodic image, or else zero. Collective.

        The result is [side, component].

        Parameters
        ----------
        facets
            The facet connectivity of the same mesh.
        """
        centres = self.side_corners(np.arange(facets.sides)).mean(1)
        shifts = facets.opposite(centres) - centres
        noise = 1e-6 * self.diameter.repeat(self.dim + 1) + 1e-14 * np.abs(centres).max(1)
        shifts[facets.on_boundary | (np.abs(shifts).max(1) <= noise)] = 0
        return shifts

    def check_overlap(self, facets: Facets) -> None:
        """Raise a `ValueError` if the two cells of any facet lie on one side of it. Collective.

        Parameters
        ----------
        facets
            The facet connectivity of the same mesh.
        """
        normals = self.side_normals()
        folded = (normals * facets.opposite(normals)).sum(1) > 0
        count, where = self._locate(self.side_corners(np.flatnonzero(folded & facets.owns)))
        if count:
            raise ValueError(
                f"the mesh is tangled: cells overlap at {count} facets {where}. Remesh there"
            )

    def locate_cells(self, cells: np.ndarray) -> tuple[int, str]:
        """Return the number of chosen cells on all ranks, and text on where they lie. Collective.

        Parameters
        ----------
        cells
            This rank's chosen cells, as indices or a mask.
        """
        return self._locate(self.vertices[cells])

    def _locate(self, corners: np.ndarray) -> tuple[int, str]:
        return whereabouts(self.comm, corners.mean(1), np.ptp(corners, axis=1).max(initial=0))

    def _warn_of_losses(self, mesh: fd.MeshGeometry) -> None:
        """Warn if Firedrake's refinement has lost the curvature, boundary names or periodicity.

        Firedrake refines only a mesh's topology and straight cells, and knows no Gmsh names.
        """
        if (ancestor := coarsest_ancestor(mesh)) is None:
            return
        coarse = Geometry(ancestor)

        def periodic(geometry: Geometry, own: fd.MeshGeometry) -> bool:
            return anywhere(self.comm, geometry.seam_shifts(Facets(own)).any())

        losses = {
            "curvature": coarse.has_curved and not self.has_curved,
            "boundary names": tags_by_name(ancestor) and not tags_by_name(mesh),
            "periodicity": periodic(coarse, ancestor) and not periodic(self, mesh),
        }
        if lost := [name for name, is_lost in losses.items() if is_lost]:
            warn(
                self.comm,
                f"this mesh has lost the {' and '.join(lost)} of the mesh that it was refined "
                "from. Use relaxed_hdg.refine(mesh, times) in place of MeshHierarchy",
            )

    def _check_cells(self) -> None:
        points = np.vstack([node_points(self.element), rule(self.dim, 5)[0]])
        smallest = (self.sign[:, None] * self.determinants(points)).min(1)
        bad = ~(smallest > 1e-13 * self.diameter**self.dim)
        count, where = self.locate_cells(bad)
        if count:
            raise ValueError(
                f"the mesh has {count} degenerate cells {where}: they are flat, folded by their "
                "curvature, or not finite. Remesh there, or optimise the high-order mesh"
            )

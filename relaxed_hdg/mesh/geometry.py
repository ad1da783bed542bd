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
    """J / det J, which takes a reference velocity to the cell."""
    return jacobians / np.linalg.det(jacobians)[..., None, None]


class Geometry:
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
        """[cell, point, component]"""
        nodes = self.nodes[cells]
        return nodes[:, :1] + tabulate(self.element, points) @ (nodes - nodes[:, :1])

    def derivatives(self, points: np.ndarray, cells: Cells = ALL, order: int = 1) -> np.ndarray:
        """[cell, point, component, direction...]; the first is the Jacobian."""
        nodes = self.nodes[cells]
        table = tabulate(self.element, points, order)
        return np.moveaxis(np.tensordot(nodes - nodes[:, :1], table, (1, -1)), 1, 2)

    def map_each(self, cells: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
        """The offset from the cell's first node, or the Jacobian, each cell at its own point."""
        nodes = self.nodes[cells]
        table = tabulate(self.element, places, order)
        return np.einsum("p...n,pni->pi...", table, nodes - nodes[:, :1])

    def piola(self, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """As [cell, point, component, reference component]."""
        return piola_map(self.derivatives(points, cells))

    def piola_gradient(self, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """The derivatives of `piola`, with the reference direction last."""
        jacobian = self.derivatives(points, cells)
        second = self.derivatives(points, cells, 2)
        stretch = np.einsum("cqai,cqiaj->cqj", np.linalg.inv(jacobian), second)
        scaled = second - jacobian[..., None] * stretch[:, :, None, None]
        return scaled / np.linalg.det(jacobian)[..., None, None, None]

    def weights(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Reference points, and [cell, point] weights that integrate that degree exactly."""
        points, weights = rule(self.dim, degree + self.dim * (self.element.degree() - 1))
        return points, np.abs(self.determinants(points)) * weights

    def determinants(self, points: np.ndarray) -> np.ndarray:
        """det J as [cell, point]"""
        values = np.repeat(self.determinant[:, None], len(points), axis=1)
        values[self.curved] = np.linalg.det(self.derivatives(points, self.curved))
        return values

    def aspect_ratios(self) -> np.ndarray:
        """The longest over the shortest axis of each straight cell; 1 for a regular simplex."""
        centred = self.vertices - self.vertices.mean(1, keepdims=True)
        axes = np.linalg.svd(centred, compute_uv=False)
        return axes[:, 0] / axes[:, -1]

    def side_normals(self) -> np.ndarray:
        """Of the straight cells: outward, as long as the side is large, as [side, component]."""
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        scale = np.abs(self.determinant)[:, None, None] / factorial(self.dim - 1)
        normals = scale * outward_normals(self.dim) @ np.linalg.inv(edges).swapaxes(1, 2)
        return normals.reshape(-1, self.dim)

    @cached_property
    def side_areas(self) -> np.ndarray:
        """Of the straight cells, as [cell, side]."""
        return np.linalg.norm(self.side_normals(), axis=1).reshape(-1, self.dim + 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Of the straight cells."""
        return np.abs(self.determinant) / factorial(self.dim)

    def side_corners(self, sides: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The positions, or other values [cell, vertex, ...], as [side, corner, ...]."""
        cells, local = np.divmod(sides, self.dim + 1)
        corners = np.array([np.delete(np.arange(self.dim + 1), i) for i in range(self.dim + 1)])
        return (self.vertices if values is None else values)[cells[:, None], corners[local]]

    def seam_shifts(self, facets: Facets) -> np.ndarray:
        """From each side on a periodic seam to its image, and zero on the others. Collective."""
        centres = self.side_corners(np.arange(facets.sides)).mean(1)
        shifts = facets.opposite(centres) - centres
        noise = 1e-6 * self.diameter.repeat(self.dim + 1) + 1e-14 * np.abs(centres).max(1)
        shifts[facets.on_boundary | (np.abs(shifts).max(1) <= noise)] = 0
        return shifts

    def check_overlap(self, facets: Facets) -> None:
        """The two cells of a facet must lie on either side of it. Collective."""
        normals = self.side_normals()
        folded = (normals * facets.opposite(normals)).sum(1) > 0
        count, where = self._locate(self.side_corners(np.flatnonzero(folded & facets.owns)))
        if count:
            raise ValueError(
                f"the mesh is tangled: cells overlap at {count} facets {where}. Remesh there"
            )

    def locate_cells(self, cells: np.ndarray) -> tuple[int, str]:
        """How many all ranks name, and where those lie. Collective."""
        return self._locate(self.vertices[cells])

    def _locate(self, corners: np.ndarray) -> tuple[int, str]:
        return whereabouts(self.comm, corners.mean(1), np.ptp(corners, axis=1).max(initial=0))

    def _warn_of_losses(self, mesh: fd.MeshGeometry) -> None:
        """Firedrake refines a mesh's topology and straight cells, and knows no Gmsh names."""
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

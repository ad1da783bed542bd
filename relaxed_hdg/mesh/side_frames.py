"""The geometry of some sides, at the same points of the reference facet on each."""

import numpy as np

from .geometry import Geometry
from .simplex import outward_normals, side_points


class SideFrames:
    """The positions, normals and tangents at given points on some sides, which may be curved.

    Parameters
    ----------
    geometry
        The maps of the cells.
    sides
        The numbers of the sides, which are counted cell by cell.
    facet_points
        Points of the reference facet, as [point, direction].

    Attributes
    ----------
    positions, normals
        The physical points and the outward unit normals, as [side, point, component].
    tangents
        The Jacobian of the map from the reference facet, as [side, point, component, direction].
        These tangents are in general neither orthogonal nor of unit length.
    inverse_heights
        The 1/h = |F| / (d |T|) of the penalty, as [side, point].
    scales
        The side's measure over the reference facet's, as [side, point].
    """

    def __init__(self, geometry: Geometry, sides: np.ndarray, facet_points: np.ndarray) -> None:
        dim = geometry.dim
        shape = (len(sides), len(facet_points), geometry.dim)
        cells, local = np.divmod(sides, dim + 1)
        self.positions = np.empty(shape)
        self.normals = np.empty(shape)
        self.tangents = np.empty((*shape, dim - 1))  # UFL's FacetJacobian
        self.inverse_heights = np.empty(shape[:2])  # `forms.inverse_height`
        for side, points in enumerate(np.split(side_points(dim, facet_points), dim + 1)):
            own = local == side
            corners = np.delete(np.eye(dim + 1)[:, 1:], side, 0)
            jacobians = geometry.derivatives(points, cells[own])
            slopes = outward_normals(dim)[side] @ np.linalg.inv(jacobians)
            self.positions[own] = geometry.positions(points, cells[own])
            self.tangents[own] = jacobians @ (corners[1:] - corners[0]).T
            self.inverse_heights[own] = np.linalg.norm(slopes, axis=2)
            self.normals[own] = slopes * np.abs(np.linalg.det(jacobians))[..., None]
        self.scales = np.linalg.norm(self.normals, axis=2)  # `forms.facet_scale`
        self.normals /= self.scales[..., None]  # outward


def moment(arms: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return the cross product arm × force, with one component in 2D and three in 3D.

    Parameters
    ----------
    arms, forces
        Vectors as [..., component], whose other axes broadcast against each other.
    """
    first, second = ([0], [1]) if arms.shape[-1] == 2 else ([1, 2, 0], [2, 0, 1])
    return arms[..., first] * forces[..., second] - arms[..., second] * forces[..., first]

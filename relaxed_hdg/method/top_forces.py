"""What the multiplier of the top normal moments adds to the force and the torque on a wall."""

import numpy as np

from ..mesh.geometry import Geometry
from ..mesh.quadrature import rule
from ..mesh.side_frames import SideFrames, moment
from .boundary import Boundary
from .modes import FacetModes
from .reference_cell import ReferenceCell, facet_modes


class TopForces:
    """The integrals of λn for the modes of degree k, on the closed sides that are relaxed.

    Parameters
    ----------
    cell, geometry, boundary, modes
        The problem's reference cell, cells, boundary, and choice of relaxed facets.

    Attributes
    ----------
    has_forces
        Whether any of this rank's boundary cells is curved. On a straight side these modes exert
        no net force, only a torque.
    """

    def __init__(
        self, cell: ReferenceCell, geometry: Geometry, boundary: Boundary, modes: FacetModes
    ) -> None:
        tops = np.arange(cell.facet_modes - cell.lower_modes)
        self._cells = boundary.cells[:, None]
        self._functions = boundary.local[:, None] * len(tops) + tops
        self.has_forces = bool(geometry.curved[boundary.cells].any())

        # Each top mode loads one function alone.
        unit_loads = cell.normal_moments[
            boundary.local[:, None], cell.lower_modes + tops, self._functions
        ]
        is_relaxed = boundary.closed & ~modes.conforming[boundary.sides]
        per_load = (is_relaxed * geometry.sign[boundary.cells])[:, None] / unit_loads

        points, weights = rule(cell.dim - 1, cell.degree + cell.dim * geometry.element.degree())
        frames = SideFrames(geometry, boundary.sides, points)
        areas = (weights * frames.scales)[..., None] * frames.normals
        arms = frames.positions - geometry.side_corners(boundary.sides).mean(1, keepdims=True)
        values = facet_modes(cell.degree, points)[:, cell.lower_modes :]
        self._forces = np.einsum("sqi,qm,sm->sim", areas, values, per_load)
        self._torques = np.einsum("sqi,qm,sm->sim", moment(arms, areas), values, per_load)

    def on_boundary(self, load: np.ndarray) -> np.ndarray:
        """Return the entries [boundary side, top moment] of a load [cell, function]."""
        return load[self._cells, self._functions]

    def forces(self, load: np.ndarray) -> np.ndarray:
        """Return the top multiplier's force, as [boundary side, component].

        Parameters
        ----------
        load
            The multiplier's load, as [boundary side, top moment].
        """
        return np.einsum("sim,sm->si", self._forces, load)

    def torques(self, load: np.ndarray) -> np.ndarray:
        """Return the top multiplier's torque about each side's centre: [boundary side, component].

        The centre is the mean of the side's corners. In 2D the torque has one component.

        Parameters
        ----------
        load
            The multiplier's load, as [boundary side, top moment].
        """
        return np.einsum("sim,sm->si", self._torques, load)

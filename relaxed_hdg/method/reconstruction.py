"""The reconstruction R, which makes a velocity normal-continuous and keeps it divergence-free."""

import numpy as np
from firedrake.petsc import PETSc

from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .modes import FacetModes
from .reference_cell import ReferenceCell

_RECONSTRUCTION = PETSc.Log.Event("HDGReconstruct")


class Reconstruction:
    """The operator R, which replaces the two copies of each top normal moment by their mean.

    The top moments are those of degree k. Where the normal velocity is given, R sets the moment
    instead, or the wall would leak. Conforming facets are left alone.

    Parameters
    ----------
    reference
        The reference cell, whose basis starts with the functions of the top moments.
    geometry
        The cells of the mesh.
    facets
        The pairing of each side with the side across its facet.
    boundary
        The flow's boundary, which marks the sides where the normal velocity is given.
    modes
        The choice of relaxed and conforming facets.
    """

    def __init__(
        self,
        reference: ReferenceCell,
        geometry: Geometry,
        facets: Facets,
        boundary: Boundary,
        modes: FacetModes,
    ) -> None:
        self._facets = facets
        self._tops = reference.top // reference.sides
        self._is_identity = not modes.any_relaxed
        self._lower = reference.lower_modes
        self._weights = np.full((facets.sides, 2), 0.5)
        self._weights[boundary.sides, 0] = ~boundary.closed
        self._weights[modes.conforming] = 1, 0
        self._jump_weights = (1, 0) - self._weights
        self._given = np.flatnonzero(boundary.closed & ~modes.conforming[boundary.sides])
        cells = boundary.cells[self._given, None]
        local = boundary.local[self._given, None]
        tops = np.arange(self._tops)
        functions = local * self._tops + tops
        self._given_places = (cells * reference.solenoidal + functions).ravel()
        moments = reference.normal_moments[local, self._lower + tops, functions]
        self._per_moment = geometry.sign[cells] / moments  # the coefficient of a unit moment

    def __call__(self, velocity: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        """Return Ru, which is the given array itself if no facet is relaxed. Collective.

        Parameters
        ----------
        velocity
            The velocity u, as [cell, divergence-free function].
        normal
            The boundary data `DataMoments.normal`, as [boundary side, mode]. Without them the data
            are zero and R equals Rᵀ, so R also turns a load against v into the load against Rv.
        """
        if self._is_identity:
            return velocity
        with _RECONSTRUCTION:
            result = self._facets.blend(velocity, self._tops, self._weights)
            if normal is not None:
                given = normal.take(self._given, 0)[:, self._lower :]
                result.put(self._given_places, given * self._per_moment)
        return result

    def jumps(self, moments: np.ndarray) -> np.ndarray:
        """Return u - Ru for zero boundary data, as [cell, top moment]. Collective.

        Parameters
        ----------
        moments
            The top moments of u, as [cell, top moment].
        """
        return self._facets.blend(moments, self._tops, self._jump_weights)

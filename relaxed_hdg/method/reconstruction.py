"""R, which makes a relaxed velocity normal-continuous and keeps it divergence-free."""

import numpy as np
from firedrake.petsc import PETSc

from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .modes import FacetModes
from .reference_cell import ReferenceCell

_RECONSTRUCTION = PETSc.Log.Event("HDGReconstruct")


class Reconstruction:
    """The two copies of each top-degree normal moment get their mean.

    Where the normal velocity is given the moment is set instead, or the wall would leak. Conforming
    facets are left alone.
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
        self._per_moment = geometry.sign[cells] / moments  # the coefficient that makes it 1

    def __call__(self, velocity: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        """Ru, given `DataMoments.normal`. Without those the data are zero, and R equals Rᵀ."""
        if self._is_identity:
            return velocity
        with _RECONSTRUCTION:
            result = self._facets.blend(velocity, self._tops, self._weights)
            if normal is not None:
                given = normal.take(self._given, 0)[:, self._lower :]
                result.put(self._given_places, given * self._per_moment)
        return result

    def jumps(self, moments: np.ndarray) -> np.ndarray:
        """Return u - Ru for zero data, in the top moments alone. Collective.

        Parameters
        ----------
        moments
            Those of u, as [cell, top moment].
        """
        return self._facets.blend(moments, self._tops, self._jump_weights)

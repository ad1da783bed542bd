"""R, which makes a relaxed velocity normal-continuous and keeps it divergence-free."""

import numpy as np

from .boundary import Boundary
from .facets import Facets
from .reference import ReferenceCell


class Reconstruction:
    """The two copies of each top-degree normal moment get their mean.

    Where the normal velocity is given the moment is set instead, or the wall would leak. Conforming
    facets are left alone.
    """

    def __init__(
        self, reference: ReferenceCell, facets: Facets, boundary: Boundary, conforming: np.ndarray
    ) -> None:
        self._top, self._facets, self._boundary_sides = reference.top, facets, boundary.sides
        self._shape = facets.sides, reference.top // reference.sides
        self._weight = np.full(self._shape, 0.5)
        self._weight[boundary.sides] = ~boundary.closed[:, None]
        self._kept = np.flatnonzero(conforming)

    def __call__(self, coefficients: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """R with the given top coefficients on the boundary. Without them it equals Rᵀ."""
        own = coefficients[:, : self._top].reshape(self._shape)
        mean = self._facets.opposite(own)
        mean += own
        mean *= self._weight
        if given is not None:
            mean[self._boundary_sides] += given
        if len(self._kept):
            mean[self._kept] = own[self._kept]
        result = coefficients.copy()
        result[:, : self._top] = mean.reshape(len(result), self._top)
        return result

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
        self._facets, self._tops = facets, reference.top // reference.sides
        self._weights = np.full((facets.sides, 2), 0.5)
        self._weights[boundary.sides, 0] = ~boundary.closed
        self._weights[conforming] = 1, 0
        self._is_given = boundary.closed & ~conforming[boundary.sides]
        first = boundary.cells * reference.solenoidal + boundary.local * self._tops
        self._given_places = (first[self._is_given, None] + np.arange(self._tops)).ravel()

    def __call__(self, coefficients: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """R with the given top coefficients on the boundary. Without them it equals Rᵀ."""
        result = self._facets.blend(coefficients, self._tops, self._weights)
        if given is not None:
            result.put(self._given_places, given.compress(self._is_given, axis=0))
        return result

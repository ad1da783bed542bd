"""The derivative of a viscosity by the strain rate, for Newton's method on a yield stress.

The stress of such a fluid is almost flat in the shear rate, and falls steeply near rest. From a
shear rate that is too high, the true tangent overshoots far beyond zero. The primal-dual method of
Chan, Golub and Mulet treats the stress as an unknown of its own, and needs no line search. Here
that stress is taken along the strain rate, so it only scales the derivative at each point.

The penalty follows a cell's largest viscosity, whose derivative jumps from one point to another,
and makes the steps cycle. So these steps leave out what is in proportion to the velocity's jumps,
by way of `traces_without_jumps`. They then converge linearly at the end.
"""

from typing import NamedTuple

import numpy as np

from .field import ViscosityField
from .operators import VaryingOperators


class _Iterate(NamedTuple):
    strain: np.ndarray  # [cell, entry, point]
    viscosity: np.ndarray  # [cell, point]
    slopes: np.ndarray  # [cell, entry, point]

    def stress_at(self, strain: np.ndarray) -> np.ndarray:
        """As the law that was linearised here predicts it."""
        change = contract(self.slopes, strain - self.strain)
        return self.viscosity[:, None] * strain + change[:, None] * self.strain


def contract(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the product of two tensors [cell, entry, point], as [cell, point]."""
    return np.einsum("ceq,ceq->cq", first, second)


class PrimalDualSlopes:
    """Follows the iterates of one Newton solve."""

    def __init__(self, varying: VaryingOperators) -> None:
        self._varying = varying
        self._last: _Iterate | None = None

    def __call__(
        self, velocity: np.ndarray, field: ViscosityField, slopes: np.ndarray | None
    ) -> np.ndarray:
        """Return the slopes to linearise with. They tend to the true ones as the iterates settle.

        Parameters
        ----------
        velocity
            The next iterate.
        field, slopes
            The viscosity there, and its `Slopes.strain`.
        """
        strain = self._varying.strain(velocity)
        slopes = np.zeros(strain.shape) if slopes is None else slopes
        shares = np.zeros(field.values.shape)  # so the first step is Picard's
        if self._last is not None:
            predicted = contract(self._last.stress_at(strain), strain)
            actual = field.values * contract(strain, strain)
            np.divide(predicted, actual, out=shares, where=actual > 0)
        thickens = contract(slopes, strain) > 0
        shares = np.where(thickens, 1.0, np.clip(shares, 0.0, 1.0))
        self._last = _Iterate(strain, field.values, shares[:, None] * slopes)
        return self._last.slopes

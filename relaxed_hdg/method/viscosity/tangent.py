"""The viscosity's derivative in the strain rate, for Newton's method with a yield stress.

The stress of such a fluid is almost flat in the shear rate, and falls steeply near rest. From a
shear rate that is too high, a step along the true tangent overshoots far beyond zero. The
primal-dual method of Chan, Golub and Mulet treats the stress as an unknown of its own, and needs no
line search. Here that stress is taken parallel to the strain rate, so it only scales the derivative
at each point.

The penalty follows a cell's largest viscosity, whose derivative jumps when the maximum moves to
another point. That makes Newton's steps cycle. So the primal-dual steps leave out the derivative's
terms that are proportional to the velocity's jumps, by way of `traces_without_jumps`. Their final
convergence is therefore linear.
"""

from typing import NamedTuple

import numpy as np

from .field import ViscosityField
from .operators import VaryingOperators


class _Iterate(NamedTuple):
    """The strain rate of one Newton iterate, and the law as it was linearised there."""

    strain: np.ndarray  # [cell, entry, point]
    viscosity: np.ndarray  # [cell, point]
    slopes: np.ndarray  # [cell, entry, point]

    def stress_at(self, strain: np.ndarray) -> np.ndarray:
        """Return the stress that the linearised law predicts for another strain rate."""
        change = contract(self.slopes, strain - self.strain)
        return self.viscosity[:, None] * strain + change[:, None] * self.strain


def contract(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the contraction A : B of two tensors [cell, entry, point], as [cell, point]."""
    return np.einsum("ceq,ceq->cq", first, second)


class PrimalDualSlopes:
    """The scaled derivatives of the viscosity for the iterates of one Newton solve.

    Each call remembers its iterate for the next, so each solve needs a new object.

    Parameters
    ----------
    varying
        The operators that evaluate the strain rate.
    """

    def __init__(self, varying: VaryingOperators) -> None:
        self._varying = varying
        self._last: _Iterate | None = None

    def __call__(
        self, velocity: np.ndarray, field: ViscosityField, slopes: np.ndarray | None
    ) -> np.ndarray:
        """Return the slopes to linearise with, which tend to the true ones as iterates converge.

        Where the fluid thins with shear, the true slope is scaled by the ratio of the stress that
        the last iterate predicted to the law's own stress, clipped to between 0 and 1.

        Parameters
        ----------
        velocity
            The next iterate, as [cell, divergence-free function].
        field
            The viscosity at that iterate.
        slopes
            Its `Slopes.strain`, as [cell, entry, point] like the result. None stands for zero.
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

"""The derivative of the convection, for Newton's method."""

from functools import partial

import numpy as np

from .problem import DiscreteProblem
from .time_level import TimeLevel


class Derivative:
    """The derivative of the convection at one velocity, with the upwind sides held fixed.

    Parameters
    ----------
    problem
        The discretised flow, which gives the variant, R and the convection kernel.
    level
        The time level at whose velocity and boundary data the convection is linearised.
    """

    def __init__(self, problem: DiscreteProblem, level: TimeLevel) -> None:
        self._problem = problem
        self._inflow = level.data.inflow
        self._wind, self._transported = problem.variant.convected(level.raw, level.reconstructed)
        self._directions = problem.convection.kernel.directions(self._wind)
        self._no_inflow = np.zeros(self._inflow.shape)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """Return the derivative in one direction, as [cell, divergence-free function]. Collective.

        The result is tested with v. The caller applies R to test it with Rv.

        Parameters
        ----------
        change
            The change of u, before R is applied, as [cell, divergence-free function].
        """
        problem = self._problem
        wind, transported = problem.variant.convected(change, problem.reconstruct(change))
        kernel = partial(problem.convection.kernel, directions=self._directions)
        result = kernel(self._wind, transported, self._no_inflow)[0]
        result += kernel(wind, self._transported, self._inflow)[0]
        return result

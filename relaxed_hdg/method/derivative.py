"""The derivative of the convection, for Newton's method."""

from functools import partial

import numpy as np

from .problem import DiscreteProblem
from .time_level import TimeLevel


class Derivative:
    """Of the convection at one velocity, with the upwind sides kept as they are there."""

    def __init__(self, problem: DiscreteProblem, level: TimeLevel) -> None:
        self._problem = problem
        self._inflow = level.data.inflow
        self._wind, self._transported = problem.variant.convected(level.raw, level.reconstructed)
        self._directions = problem.convection.kernel.directions(self._wind)
        self._no_inflow = np.zeros(self._inflow.shape)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """In the direction of that change of the raw velocity. Collective."""
        problem = self._problem
        wind, transported = problem.variant.convected(change, problem.reconstruct(change))
        kernel = partial(problem.convection.kernel, directions=self._directions)
        result = kernel(self._wind, transported, self._no_inflow)[0]
        result += kernel(wind, self._transported, self._inflow)[0]
        return result

"""Couples the pressures of Windkessel outlets to a solver, with no change to its matrix.

The flow is linear in them. So one further solve for each outlet, after each factorisation, leaves a
system with a row for each.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..method.problem import DiscreteProblem
from .condensation import Solution


class OutletCoupling:
    def __init__(self, problem: DiscreteProblem, solve: Callable[[np.ndarray], Solution]) -> None:
        """`solve` takes a load on the cells alone."""
        self._outlets = problem.outlets
        self._solve = solve
        self._has_multiplier = ~problem.unknowns.fixed[:, 0]
        # A common pressure may be a million times the differences that drive the flow, and would
        # magnify the errors of a solve. Its response is known, and takes the last one's place.
        self._solved = self._outlets.count - self._outlets.are_all_openings
        self._pressures = np.eye(self._outlets.count)
        self._pressures[:, self._solved :] = 1

    @cached_property
    def _responses(self) -> tuple[list[Solution], np.ndarray]:
        """To the columns of `_pressures`, and their fluxes."""
        outlets = self._outlets
        flows = [self._solve(outlets.load(unit)) for unit in self._pressures.T[: self._solved]]
        fluxes = np.zeros(self._pressures.shape)
        for column, flow in zip(fluxes.T, flows):
            column[:] = outlets.fluxes(flow.velocity)
        return flows, fluxes

    def __call__(
        self, free: Solution, impedances: np.ndarray, offsets: np.ndarray | float
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """Overwrites a solution for p = 0 with that for p = impedance · Q + offset. Collective.

        It also gives p and Q.
        """
        flows, responses = self._responses
        fluxes = self._outlets.fluxes(free.velocity)
        matrix = self._pressures - impedances[:, None] * responses
        scale = 1 / np.abs(matrix).max(1)
        amounts = np.linalg.solve(scale[:, None] * matrix, scale * (impedances * fluxes + offsets))
        velocity = free.velocity
        traces = free.traces
        for amount, flow in zip(amounts, flows):
            velocity += amount * flow.velocity
            traces += amount * flow.traces
        traces[:, 0] += amounts[self._solved :].sum() * self._has_multiplier
        return free, self._pressures @ amounts, fluxes + responses @ amounts

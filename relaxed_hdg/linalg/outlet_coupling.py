"""The coupling of Windkessel outlets to a solver, with no change to the solver's matrix.

The flow is linear in the outlets' pressures. After each factorisation, one further solve for each
outlet gives the response to its pressure. What remains is a dense system with one row for each
outlet.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..method.problem import DiscreteProblem
from .condensation import Solution


class OutletCoupling:
    """The correction that makes a solution satisfy the laws of the Windkessel outlets.

    The responses to the outlets' pressures are cached, so each new matrix needs a new object.

    Parameters
    ----------
    problem
        The discretisation, which has the outlets.
    solve
        A function that returns the solution for a load [cell, divergence-free function], with no
        load on the sides.
    """

    def __init__(self, problem: DiscreteProblem, solve: Callable[[np.ndarray], Solution]) -> None:
        self._outlets = problem.outlets
        self._solve = solve
        self._has_multiplier = ~problem.unknowns.fixed[:, 0]
        # A common pressure may be a million times the differences that drive the flow, and would
        # magnify the errors of a solve. If all openings are outlets, a common pressure moves
        # nothing, so that known response takes the place of the last outlet's.
        self._solved = self._outlets.count - self._outlets.are_all_openings
        self._pressures = np.eye(self._outlets.count)
        self._pressures[:, self._solved :] = 1

    @cached_property
    def _responses(self) -> tuple[list[Solution], np.ndarray]:
        """The flows that the columns of `_pressures` drive, and their fluxes [outlet, column]."""
        outlets = self._outlets
        flows = [self._solve(outlets.load(unit)) for unit in self._pressures.T[: self._solved]]
        fluxes = np.zeros(self._pressures.shape)
        for column, flow in zip(fluxes.T, flows):
            column[:] = outlets.fluxes(flow.velocity)
        return flows, fluxes

    def __call__(
        self, free: Solution, impedances: np.ndarray, offsets: np.ndarray | float
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """Return the solution with p = impedance · Q + offset at each outlet. Collective.

        The result is a tuple of the solution, the outlets' pressures p, and their outward fluxes Q.

        Parameters
        ----------
        free
            The solution for p = 0 at all outlets. It is overwritten with the new solution.
        impedances, offsets
            The coefficients of the law, for each outlet.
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

"""Chooses the condensation, and fixes the uniform flows that a steady problem leaves free."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.linalg import qr

from .._parallel import reduce
from ..discretisation.modes import FacetUnknowns
from ..discretisation.problem import Problem
from .condensation import Condensation, MultiplierCondensation, Solution
from .field_split import SplitCondensation
from .flux_condensation import FluxCondensation
from .options import SolverOptions

# The system in (λ, û) is smaller, but its condition number grows like this ratio's fourth power.
_THINNEST_FOR_MULTIPLIERS = 8


def condensation(problem: Problem, options: SolverOptions) -> Condensation:
    if options.splits:
        return SplitCondensation(problem, options)
    thin = problem.modes.worst_aspect_ratio > _THINNEST_FOR_MULTIPLIERS
    return (FluxCondensation if thin and options.pivots else MultiplierCondensation)(
        problem, options
    )


class UniformFlows:
    """The null space of a steady problem in a periodic or slippery domain, which is often empty."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.directions = problem, problem.free_directions
        free, everywhere = problem.reference.solenoidal, np.arange(problem.facets.sides)
        self._modes = []
        for direction in self.directions:
            momentum = problem.integrator.load(fd.Constant(direction))()[:, :free]
            mass = problem.operators.mass[:, :free, :free]
            velocity = np.linalg.solve(mass, momentum[..., None])[..., 0]
            traces = problem.uniform_traces(direction, everywhere)
            traces[:, : problem.modes.count] = 0
            self._modes.append((momentum, velocity, traces))

    def pinned(self, unknowns: FacetUnknowns) -> FacetUnknowns:
        """With one facet velocity of the first cell fixed for each uniform flow."""
        if not self._modes:
            return unknowns
        facets, comm = self._problem.facets, self._problem.comm
        pins = np.zeros(unknowns.fixed.shape)
        if comm.scan(facets.cells) == facets.cells > 0:
            first_cell = np.array([traces[: facets.per_cell].ravel() for *_, traces in self._modes])
            pins.flat[qr(first_cell, pivoting=True)[2][: len(first_cell)]] = 1
        return replace(unknowns, fixed=unknowns.fixed | (pins + facets.opposite(pins) > 0))

    def check_balance(self, load: np.ndarray, side_load: np.ndarray) -> None:
        for direction, (_, velocity, traces) in zip(self.directions, self._modes):
            work = np.concatenate([(velocity * load).ravel(), (traces * side_load).ravel()])
            sums = [work.sum(), np.abs(work).sum()]
            net, whole = reduce(self._problem.comm, sums, MPI.SUM)
            if abs(net) > 1e-6 * whole:
                raise ValueError(
                    f"there is no steady state: the net force along {direction.round(6) + 0} is "
                    f"{net:.6g}, and no wall resists it. Remove the mean force, or add a wall"
                )

    def removed(self, solution: Solution) -> Solution:
        """The solution that has no momentum in the free directions."""
        for momentum, velocity, traces in self._modes:
            sums = [np.vdot(momentum, solution.velocity), np.vdot(momentum, velocity)]
            own, unit = reduce(self._problem.comm, sums, MPI.SUM)
            solution = Solution(
                solution.velocity - own / unit * velocity,
                solution.traces - own / unit * traces,
                solution.unknowns,
            )
        return solution

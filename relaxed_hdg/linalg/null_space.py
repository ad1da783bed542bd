"""The motions that a steady problem leaves free."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.linalg import qr

from .._support.parallel import reduce
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from .condensation import Solution


class UniformFlows:
    """The null space of a steady problem in a periodic or slippery domain, which is often empty."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self.directions = problem, problem.rigid_motions.free
        free, everywhere = problem.reference.solenoidal, np.arange(problem.facets.sides)
        self._modes = []
        for direction in self.directions:
            momentum = problem.integrator.load(fd.Constant(direction))()[:, :free]
            velocity = np.empty(momentum.shape)
            for cells in problem.operators.chunks():
                mass = problem.operators.mass(cells)[:, :free, :free]
                velocity[cells] = np.linalg.solve(mass, momentum[cells, :, None])[..., 0]
            traces = problem.rigid_motions.traces(direction, everywhere)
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
                solution.velocity - own / unit * velocity, solution.traces - own / unit * traces
            )
        return solution

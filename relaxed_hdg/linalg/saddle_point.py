"""Chooses the condensation, and fixes the uniform flows that a steady problem leaves free."""

from collections.abc import Hashable
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.linalg import qr

from .._interrupts import uninterrupted
from .._parallel import largest, reduce
from ..discretisation.modes import FacetUnknowns
from ..discretisation.problem import Problem
from .condensation import Condensation, MultiplierCondensation, Physics, Solution, Systems
from .degree_split import DegreeSplitCondensation
from .field_split import SplitCondensation
from .flux_condensation import FluxCondensation
from .mass_split import MassSplitCondensation
from .options import SolverOptions
from .trace_ksp import TraceKSP

_THINNEST_FOR_MASS_SPLIT = 30
_MOST_VISCOSITY_FOR_MASS_SPLIT = 1.0  # ν k⁴ / (σ h²), with the least height h of any cell


class SaddlePointSolver:
    """Solves `CellSystem`s with one KSP, and the condensation that suits each."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp
        self._condensation: Condensation | None = None
        self.factorisations = 0
        PETSc.garbage_cleanup(problem.comm)  # of the last solver, in a sweep

    def _choose(self, physics: Physics) -> type[Condensation]:
        if not self._options.splits:
            # The system in (λ, û) is smaller, but its round-off grows like aspect ratio⁴.
            thin = self._problem.modes.any_thin
            return FluxCondensation if thin and self._options.pivots else MultiplierCondensation
        asked = self._options.split
        if physics.inertia and physics.viscosity:
            if asked == "mass" or (asked == "auto" and self._mass_dominates(physics)):
                return MassSplitCondensation
        elif not self._options.symmetric and asked in ("auto", "degree"):
            return DegreeSplitCondensation
        return SplitCondensation

    def _mass_dominates(self, physics: Physics) -> bool:
        problem = self._problem
        geometry = problem.geometry
        # In 2D the other split costs little more, and on thin cells it alone keeps its digits.
        if geometry.dim == 2 or problem.modes.worst_aspect_ratio > _THINNEST_FOR_MASS_SPLIT:
            return False
        heights = geometry.dim * geometry.volumes / geometry.side_areas.max(1)
        ratios = physics.viscosity / physics.inertia * problem.reference.degree**4 / heights**2
        return largest(problem.comm, ratios.max(initial=0)) < _MOST_VISCOSITY_FOR_MASS_SPLIT

    @uninterrupted
    def set_system(self, systems: Systems, unknowns: FacetUnknowns, physics: Physics) -> None:
        """Condenses, assembles and factors. Collective."""
        kind, known = self._choose(physics), self._condensation
        if known is None or type(known) is not kind or not known.numbering.numbers(unknowns.used):
            self._condensation = known = None
            self._trace.release()
            self._condensation = known = kind(self._problem, self._trace, unknowns.used)
        try:
            known.set_system(systems, unknowns, physics)
        except BaseException:
            self._condensation = None  # the next attempt starts afresh
            raise
        self.factorisations += 1
        # Under MPI, PETSc objects that Python has dropped wait for this call.
        PETSc.garbage_cleanup(self._problem.comm)

    @uninterrupted
    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable = None) -> Solution:
        """For loads [cell, divergence-free function] and [side, facet unknown]. Collective.

        Solves that name the same `sequence` start their iterations from each other's solutions.
        """
        assert self._condensation is not None
        return self._condensation.solve(load, side_load, sequence)


class UniformFlows:
    """The null space of a steady problem in a periodic or slippery domain, which is often empty."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.directions = problem, problem.free_directions
        free, everywhere = problem.reference.solenoidal, np.arange(problem.facets.sides)
        self._modes = []
        for direction in self.directions:
            momentum = problem.integrator.load(fd.Constant(direction))()[:, :free]
            velocity = np.empty(momentum.shape)
            for cells in problem.operators.chunks():
                mass = problem.operators.mass(cells)[:, :free, :free]
                velocity[cells] = np.linalg.solve(mass, momentum[cells, :, None])[..., 0]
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
                solution.velocity - own / unit * velocity, solution.traces - own / unit * traces
            )
        return solution

"""The door to this room: it chooses the condensation for each system."""

from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from .._support.interrupts import interruptible
from .._support.parallel import largest
from ..method.cell_system import Systems
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from .condensation import Condensation, MultiplierCondensation, Solution, TermSizes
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

    def __init__(self, problem: DiscreteProblem, options: SolverOptions) -> None:
        self._problem = problem
        self._options = options
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp
        self._condensation: Condensation | None = None
        self.factorisations = 0
        self._convects = False
        PETSc.garbage_cleanup(problem.comm)  # of the last solver, in a sweep

    def _choose(self, term_sizes: TermSizes) -> type[Condensation]:
        if not self._options.splits:
            # The system in (λ, û) is smaller, but its round-off grows like aspect ratio⁴.
            thin = self._problem.modes.any_thin
            return FluxCondensation if thin and self._options.pivots else MultiplierCondensation
        asked = self._options.split
        if asked == "viscous":
            return SplitCondensation
        if term_sizes.mass_shift and term_sizes.viscosity:
            if asked == "mass" or self._mass_dominates(term_sizes):
                return MassSplitCondensation
        elif not self._options.symmetric:
            return DegreeSplitCondensation
        return SplitCondensation

    def _mass_dominates(self, term_sizes: TermSizes) -> bool:
        problem = self._problem
        geometry = problem.geometry
        # In 2D the other split costs little more, and on thin cells it alone keeps its digits.
        if geometry.dim == 2 or problem.modes.worst_aspect_ratio > _THINNEST_FOR_MASS_SPLIT:
            return False
        heights = geometry.dim * geometry.volumes / geometry.side_areas.max(1)
        viscosity = term_sizes.viscosity * term_sizes.variation
        ratios = viscosity / term_sizes.mass_shift * problem.reference.degree**4 / heights**2
        return largest(problem.comm, ratios.max(initial=0)) < _MOST_VISCOSITY_FOR_MASS_SPLIT

    @interruptible
    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condenses, assembles and factors. Collective."""
        kind = self._choose(term_sizes)
        known = self._condensation
        # The Stokes flow that Newton's method starts from leaves a long Krylov basis behind.
        if self._options.splits and term_sizes.convects and not self._convects:
            known = None
        self._convects = term_sizes.convects
        if known is None or type(known) is not kind or not known.numbering.numbers(unknowns.used):
            self._condensation = known = None
            self._trace.release()
            self._condensation = known = kind(self._problem, self._trace, unknowns.used)
        try:
            known.set_system(systems, unknowns, term_sizes)
        except BaseException:
            self._condensation = None  # the next attempt starts afresh
            raise
        self.factorisations += 1
        # Under MPI, PETSc objects that Python has dropped wait for this call.
        PETSc.garbage_cleanup(self._problem.comm)

    @interruptible
    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable = None) -> Solution:
        """For loads [cell, divergence-free function] and [side, facet unknown]. Collective.

        Solves that name the same `sequence` start their iterations from each other's solutions.
        """
        assert self._condensation is not None
        return self._condensation.solve(load, side_load, sequence)

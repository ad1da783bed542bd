"""The flow's entry point to this subpackage, which chooses the condensation for each system."""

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

_THINNEST_FOR_MASS_SPLIT = 30  # an aspect ratio
_MOST_VISCOSITY_FOR_MASS_SPLIT = 1.0  # ν k⁴ / (σ h²), with the least height h of any cell


class SaddlePointSolver:
    """A solver for the flow's `CellSystem`s, with one KSP and the condensation that suits each.

    Parameters
    ----------
    problem
        The discretisation.
    options
        The PETSc options, which decide between a direct solver and a field split.

    Attributes
    ----------
    ksp
        The KSP of the trace system. It stays the same object for all systems.
    factorisations
        The number of calls of `set_system` that have succeeded.
    """

    def __init__(self, problem: DiscreteProblem, options: SolverOptions) -> None:
        self._problem = problem
        self._options = options
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp
        self._condensation: Condensation | None = None
        self.factorisations = 0
        self._convects = False
        PETSc.garbage_cleanup(problem.comm)  # frees the last solver in a parameter sweep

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
        # The viscous split costs little more in 2D, and loses fewer digits on thin cells.
        if geometry.dim == 2 or problem.modes.worst_aspect_ratio > _THINNEST_FOR_MASS_SPLIT:
            return False
        heights = geometry.dim * geometry.volumes / geometry.side_areas.max(1)
        viscosity = term_sizes.viscosity * term_sizes.variation
        ratios = viscosity / term_sizes.mass_shift * problem.reference.degree**4 / heights**2
        return largest(problem.comm, ratios.max(initial=0)) < _MOST_VISCOSITY_FOR_MASS_SPLIT

    @interruptible
    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condense the cells, assemble the trace system, and set up its solver. Collective.

        Parameters
        ----------
        systems
            A function that returns the `CellSystem` of a slice of cells.
        unknowns
            The layout of the facet unknowns, with those that are held at zero.
        term_sizes
            The viscosity and the mass shift of the matrices, and whether they have convection.

        Raises
        ------
        ConvergenceError
            If a cell's matrix is singular, or if PETSc fails to set up the solver.
        """
        kind = self._choose(term_sizes)
        known = self._condensation
        # Start afresh, to free the long Krylov basis of the Stokes solve before Newton's method.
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
        """Return the solution of the last system for the given loads. Collective.

        Parameters
        ----------
        load
            The right-hand side of the cells' equations, as [cell, divergence-free function].
        side_load
            Each side's part of the right-hand side of its facet's equations, as
            [side, facet unknown].
        sequence
            A key for a series of similar solves, such as one stage of successive time steps. An
            iteration starts from the earlier solutions with the same key, or from zero for None.

        Raises
        ------
        ConvergenceError
            If the trace system is not solved.
        """
        assert self._condensation is not None
        return self._condensation.solve(load, side_load, sequence)

"""The trace system of a scalar c, whose unknown is the facet value ĉ."""

from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from .._support.parallel import total
from ..method.cell_system import CellSystem, Systems
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from .condensation import MultiplierCondensation, TermSizes
from .options import ScalarOptions
from .scalar_passes import ScalarPasses, Terms, coupling_factors
from .trace_ksp import TraceKSP
from .two_levels import TwoLevels

_STAGE = PETSc.Log.Event("HDGScalarSolve")


class _ScalarCondensation(MultiplierCondensation):
    """The condensation in which c takes the place of the cell velocity, with no multipliers.

    `pc` is the type that the PC is to get, or None if the options have decided it.
    """

    def __init__(
        self, problem: DiscreteProblem, trace: TraceKSP, unknowns: FacetUnknowns, pc: str | None
    ) -> None:
        super().__init__(problem, trace, unknowns.used)
        self._functions = problem.reference.scalar_modes
        self.pc = pc
        self._encloses = self._is_symmetric_stress = False
        self._stored = np.ones_like(self._stored)  # `ScalarPasses` needs blocks with padding
        self._problem = problem
        self._levels: TwoLevels | None = None
        if (pc or trace.ksp.getPC().getType()) == "mg":
            is_given = unknowns.fixed[problem.boundary.sides, 0]
            self._levels = TwoLevels(problem, self.numbering, is_given)

    def _set_matrix(self, matrix: PETSc.Mat) -> None:
        per_unit = np.divide(1, self._scale, out=np.zeros(self._scale.shape), where=self._scale > 0)
        if self._levels is not None:
            self._levels.update(per_unit[..., None] * self._levels.traces(per_unit.shape[1]))
        super()._set_matrix(matrix)
        self._constant: tuple[np.ndarray, np.ndarray, float] | None = None
        if not self._trace.is_direct and self._trace.options.symmetric:
            one, image = matrix.createVecs()
            one.array_w[:] = self.numbering.pack(per_unit * np.eye(per_unit.shape[1])[0])
            matrix.mult(one, image)
            self._constant = one.array_r.copy(), image.array_r.copy(), one.dot(image) or 1.0

    def _configure(self, pc: PETSc.PC) -> None:
        if self.pc is not None:
            pc.setType(self.pc)
            pc.setFromOptions()
        if self._levels is None:
            super()._configure(pc)
        else:
            self._trace.keep(self._levels).configure(pc, self._trace.options.symmetric)

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        problem = self._problem
        sides = self._cell.sides
        factors = np.empty((self._facets.cells, sides, sides))

        def observed(cells: slice) -> CellSystem:
            factors[cells] = coupling_factors(problem, (system := systems(cells)).tangential)
            return system

        super().set_system(observed, unknowns, term_sizes)
        if term_sizes.symmetric:
            blocks = self._inverse, self._extension
            self._passes = ScalarPasses(problem, self.numbering, self._scale, blocks, factors)

    def step(
        self, past: Terms, loads: Terms, side_load: np.ndarray, sequence: Hashable
    ) -> np.ndarray:
        with _STAGE:
            rhs = self._passes.eliminate(past, loads, side_load)
            return self._passes.substitute(self._solve_traces(rhs, sequence))

    def _solve_traces(self, rhs: np.ndarray, sequence: Hashable) -> np.ndarray:
        """Solve for ĉ, treating the constant exactly if the solver iterates on a symmetric system.

        The iteration then preserves constants and the scalar's total, whatever its tolerance.
        """
        if self._constant is None:
            return self._trace.solve(rhs, sequence)
        one, image, energy = self._constant
        level = total(self._comm, one @ rhs) / energy
        rest = self._trace.solve(rhs - level * image, sequence)
        return rest + (level - total(self._comm, image @ rest) / energy) * one


class ScalarTraceSolver:
    """A solver for a scalar's `CellSystem`s, by static condensation and one KSP.

    Parameters
    ----------
    problem
        The discretisation.
    options
        The scalar's PETSc options, which also say whether its systems are symmetric.

    Attributes
    ----------
    ksp
        The KSP of the trace system. It stays the same object for all systems.
    """

    def __init__(self, problem: DiscreteProblem, options: ScalarOptions) -> None:
        self._problem = problem
        self._options = options
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp
        self._condensation: _ScalarCondensation | None = None

    def set_system(
        self, systems: Systems, unknowns: FacetUnknowns, convection_dominates: bool = False
    ) -> None:
        """Condense the cells, assemble the trace system, and set up its solver. Collective.

        Parameters
        ----------
        systems
            A function that returns the `CellSystem` of a slice of cells, with c in place of u and ĉ
            in place of û.
        unknowns
            The layout of ĉ, with the modes that are held at zero. Its `used` must not change from
            call to call.
        convection_dominates
            Whether convection dominates in some cell. If the options leave the PC open, this
            chooses `asm` instead of `mg`.
        """
        known, self._condensation = self._condensation, None  # start afresh after an error
        # The continuous coarse level of `mg` has no upwinding, so it does not suit convection.
        pc = ("asm" if convection_dominates else "mg") if self._options.leaves_pc_open else None
        if known is None or known.pc != pc:
            self._trace.release()
            known = _ScalarCondensation(self._problem, self._trace, unknowns, pc)
        known.set_system(systems, unknowns, TermSizes(0.0, 0.0, not self._options.symmetric))
        self._condensation = known
        PETSc.garbage_cleanup(self._problem.comm)

    def solve(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        """Return c as [cell, mode], for the last system and the given loads. Collective.

        Parameters
        ----------
        load
            The right-hand side of the cells' equations, as [cell, mode].
        side_load
            Each side's part of the right-hand side of its facet's equations, as [side, mode of ĉ].
        """
        assert self._condensation is not None
        return self._condensation.solve(load, side_load, None).velocity

    def step(
        self, past: Terms, loads: Terms, side_load: np.ndarray, sequence: Hashable
    ) -> np.ndarray:
        """Return c as [cell, mode], for the load M Σ past + Σ loads. Collective.

        This is the fast path for time steps, and needs a symmetric system.

        Parameters
        ----------
        past
            Pairs of a weight and an array [cell, mode], whose sum is multiplied by the mass matrix
            M.
        loads
            Pairs of a weight and a load [cell, mode]. `past` and `loads` may have 16 pairs in all.
        side_load
            The load on the sides, as [side, mode of ĉ]. It is cached by identity, so pass a new
            array when its values change.
        sequence
            A key for a series of similar solves. An iteration starts from the earlier solutions
            with the same key, or from zero for None.
        """
        assert self._condensation is not None
        return self._condensation.step(past, loads, side_load, sequence)

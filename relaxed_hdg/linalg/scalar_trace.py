"""The trace system of a scalar, in its ĉ."""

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
    """The scalar takes the place of the cell velocity, and there are no multipliers."""

    def __init__(
        self, problem: DiscreteProblem, trace: TraceKSP, unknowns: FacetUnknowns, pc: str | None
    ) -> None:
        """`pc` is the type that the PC is to get, if the options leave that open."""
        super().__init__(problem, trace, unknowns.used)
        self._functions = problem.reference.scalar_modes
        self.pc = pc
        self._encloses = self._is_symmetric_stress = False
        self._stored = np.ones_like(self._stored)  # as `ScalarPasses` reads the blocks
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
        """An iteration is exact along the constant, so it keeps constants and totals."""
        if self._constant is None:
            return self._trace.solve(rhs, sequence)
        one, image, energy = self._constant
        level = total(self._comm, one @ rhs) / energy
        rest = self._trace.solve(rhs - level * image, sequence)
        return rest + (level - total(self._comm, image @ rest) / energy) * one


class ScalarTraceSolver:
    """Solves a scalar's `CellSystem`s with one KSP."""

    def __init__(self, problem: DiscreteProblem, options: ScalarOptions) -> None:
        self._problem = problem
        self._options = options
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp
        self._condensation: _ScalarCondensation | None = None

    def set_system(
        self, systems: Systems, unknowns: FacetUnknowns, convection_dominates: bool = False
    ) -> None:
        """Condenses, assembles and factors. Collective."""
        known, self._condensation = self._condensation, None  # after an error it starts afresh
        # A continuous coarse level has no upwinding.
        pc = ("asm" if convection_dominates else "mg") if self._options.leaves_pc_open else None
        if known is None or known.pc != pc:
            self._trace.release()
            known = _ScalarCondensation(self._problem, self._trace, unknowns, pc)
        known.set_system(systems, unknowns, TermSizes(0.0, 0.0, not self._options.symmetric))
        self._condensation = known
        PETSc.garbage_cleanup(self._problem.comm)

    def solve(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        """c, for loads [cell, mode] and [side, mode of ĉ]. Collective."""
        assert self._condensation is not None
        return self._condensation.solve(load, side_load, None).velocity

    def step(
        self, past: Terms, loads: Terms, side_load: np.ndarray, sequence: Hashable
    ) -> np.ndarray:
        """Likewise for a symmetric system, and the load M Σ past + Σ loads."""
        assert self._condensation is not None
        return self._condensation.step(past, loads, side_load, sequence)

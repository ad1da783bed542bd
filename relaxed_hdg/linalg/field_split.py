"""The trace system as a Stokes saddle point, for PCFIELDSPLIT.

If the trace system is split into λ and û, its û block is like a curl-curl operator, and the
iterations grow like 1/h. So this split works with the fluxes ū in place of λ. Its field "velocity"
is a vector Laplacian plus mass in (ū, û), and its field "pressure" has one unknown for each cell.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.parallel import largest, reduce, warn
from ..method.problem import DiscreteProblem
from .condensation import TermSizes
from .facet_basis import FacetBasis, side_blocks, transformed
from .flux_condensation import FluxCondensation
from .matrices import set_preconditioner, set_unreachable
from .numbering import Chunks
from .pressure_schur import PressureSchur
from .trace_ksp import TraceKSP
from .two_levels import TwoLevels

_HARMLESS_ASPECT_RATIO = 30
_BEYOND_CARE = 2e4  # above this aspect ratio, round-off stops the iteration before its tolerance


class SplitCondensation(FluxCondensation):
    """The condensation for the `viscous` split, which applies to every system of the flow.

    `TwoLevels` preconditions the velocity block, and `PressureSchur` the Schur complement. The
    velocity's rows are in a `FacetBasis`.
    """

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._levels = TwoLevels(problem, self.numbering, problem.boundary.sticks)
        self._pressure_pc = PressureSchur(problem)
        self._has_layers = problem.modes.any_stretched
        # The pressure's error in a cell is the residual times the square of the aspect ratio, so
        # the tolerance is tightened by this factor.
        self._care = max(1.0, problem.modes.worst_aspect_ratio / _HARMLESS_ASPECT_RATIO) ** 2
        if trace.options.symmetric and problem.modes.worst_aspect_ratio > _BEYOND_CARE:
            warn(
                problem.comm,
                f"the mesh has aspect ratios up to {problem.modes.worst_aspect_ratio:.3g}. Over "
                f"{_BEYOND_CARE:g} the iterative solver may leave the pressure in those cells off "
                "by a per cent or more, though not the velocity. Use the direct solver for it",
            )

    def _assemble(self, chunks: Chunks, fixed: np.ndarray, term_sizes: TermSizes) -> PETSc.Mat:
        own = np.concatenate([side_blocks(whole, self._cell.sides).copy() for _, whole in chunks])
        self._basis = FacetBasis(self._facets, self.numbering, own, fixed)
        del own
        if term_sizes.viscosity:
            traces = self._levels.velocity_traces(self._unknowns.modes)
            further = (0, 0), (0, fixed.shape[1] - traces.shape[1]), (0, 0)
            self._levels.update(self._basis.coefficients(np.pad(traces, further)))
        self._pressure_scale = self._pressure_pc.update(term_sizes)
        self._softness = self._softness_of_rows(term_sizes)
        stored = ((cells, self._schur[cells]) for cells in self._chunks())
        matrices = self._with_pressures(stored, self._pressure_scale)
        matrices = transformed(matrices, self._basis.by_side())
        matrix = self.numbering.assemble(matrices, fixed)
        if self._encloses:
            set_unreachable(matrix, 1 / self._pressure_scale)
        return matrix

    def _configure(self, pc: PETSc.PC) -> None:
        numbering = self.numbering
        rows = PETSc.IS().createGeneral(numbering.pack(numbering.owned), comm=self._comm)
        rows.setBlockSize(numbering.block_size)
        pressures = PETSc.IS().createGeneral(numbering.pressures, comm=self._comm)
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitIS(("velocity", rows), ("pressure", pressures))
        pc.setFromOptions()
        pc.setUp()
        velocity, pressure = (ksp.getPC() for ksp in pc.getFieldSplitSubKSP()[:2])
        self._trace.keep(self._levels).configure(velocity, self._trace.options.symmetric)
        set_preconditioner(pressure, self._trace.keep(self._pressure_pc))

    def _softness_of_rows(self, term_sizes: TermSizes) -> np.ndarray | None:
        """Return a weight of at most 1 for each facet row, or None for a uniform viscosity.

        The weight is small where the fluid is viscous. The coefficients are large there, and would
        otherwise hide the errors where it is less viscous.
        """
        if not np.ndim(term_sizes.variation):
            return None
        facets = self._facets
        heights = self._geometry.diameter / self._cell.degree**2
        mass = term_sizes.mass_shift * heights**2 / term_sizes.viscosity
        least = -largest(self._comm, -np.min(term_sizes.variation, initial=1))
        ratios = (term_sizes.variation + mass) / (least + mass)
        sums = facets.sum(np.repeat(ratios, facets.per_cell)[:, None])[:, 0]
        return np.repeat(np.minimum(2 / sums, 1) ** 0.5, self.numbering.block_sizes)

    def _with_size(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        size = self._energy(unknowns) if self._has_layers else super()._with_size(unknowns)[1]
        if self._softness is not None:
            squares = unknowns[: self.numbering.facet_rows] ** 2
            soft, whole = reduce(self._comm, [squares @ self._softness**2, squares.sum()], MPI.SUM)
            size *= (soft / (whole or 1)) ** 0.5
        return unknowns, size

    def _energy(self, unknowns: np.ndarray) -> float:
        """Return the velocity's energy norm, divided by the factor that tightens the tolerance."""
        # The coefficients of a flow across thin cells are far larger than its energy norm.
        matrix = self._trace.ksp.getOperators()[0]
        rows = self.numbering.facet_rows
        velocity, force = matrix.createVecs()
        velocity.array_w[:] = np.pad(unknowns[:rows], (0, len(unknowns) - rows))
        matrix.mult(velocity, force)
        energy = abs(velocity.dot(force))
        for vector in (velocity, force):
            vector.destroy()
        return energy**0.5 / self._care

    def _scaled(self, momentum: np.ndarray, continuity: np.ndarray) -> np.ndarray:
        return np.concatenate([self._basis.rows(momentum), self._pressure_scale * continuity])

    def _unscaled(self, unknowns: np.ndarray) -> np.ndarray:
        return self._basis.values(unknowns)

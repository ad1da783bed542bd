"""The trace system in the facet fluxes ū, the facet velocities û, and one pressure for each cell.

The unknowns ū are the normal moments that two cells share. The multipliers λ, which tie each cell
to those moments, are recovered afterwards, so the solution is that of the system in (λ, û). The
gain is that a cell eliminates only functions with no flow through its conforming sides. Those
functions stay well conditioned however thin the cell is.
"""

from collections.abc import Hashable
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import null_space

from .._support.arrays import merge
from .._support.parallel import largest, total
from ..method.cell_system import CellSystem, Systems, facet_rows
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from ..method.reference_cell import ReferenceCell
from .condensation import CONDENSE, ELIMINATE, SUBSTITUTE, Condensation, Solution, TermSizes
from .numbering import Chunks
from .trace_ksp import TraceKSP


@cache
def _lifts_and_bubbles(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis of the functions of constant divergence, as lifts and bubbles.

    A lift has one normal moment equal to 1 and the others zero. All normal moments of a bubble are
    zero. The lifts are [function, side, mode], and the bubbles [function, bubble].
    """
    moments = merge(cell.normal_moments, 0)[:, : cell.solenoidal + 1]
    return np.linalg.pinv(moments).reshape(-1, cell.sides, cell.facet_modes), null_space(moments)


class FluxCondensation(Condensation):
    """The condensation whose trace system is in ū, û and the cells' pressures.

    The pressures have no diagonal entries, so this class needs a factorisation that pivots. Its
    subclasses use field splits instead.
    """

    has_pressures = True

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._geometry = problem.geometry
        # ū is the flux out of the cell that owns the facet.
        self._outward = np.where(problem.facets.owns, 1.0, -1.0)[:, None]

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condense, assemble in (ū, û) and the pressures, and set up the solver. Collective."""
        facets, self._unknowns, self._preconditions = self._facets, unknowns, term_sizes.convects
        # On the boundary ū is fixed where λ is free, and free where λ is fixed.
        fixed = unknowns.fixed.copy()
        fixed[facets.on_boundary, : unknowns.modes] ^= True
        fixed = (fixed | ~unknowns.used)[facets.owners]
        with CONDENSE:
            self._choose_functions()
            self._allocate(self._is_private, term_sizes.symmetric)
            chunks = ((cells, self._condense(systems(cells), cells)) for cells in self._chunks())
            matrix = self._assemble(self._kept(chunks, term_sizes), fixed, term_sizes)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, term_sizes.symmetric)
        self._given: tuple[np.ndarray, np.ndarray] | None = None
        self._trace.set_matrix(matrix, self._configure)

    def _choose_functions(self) -> None:
        """Divide each cell's functions into shared and private ones.

        The shared functions are the lifts of the modes of ū. The private functions, which the cell
        eliminates, are the bubbles and the lifts of the top modes of its relaxed sides.
        """
        cell = self._cell
        facets = self._facets
        modes = self._unknowns.modes
        lifts, bubbles = _lifts_and_bubbles(cell)
        used = self._unknowns.used[:, :modes]
        relaxed = np.ones((facets.sides, cell.facet_modes - cell.lower_modes), dtype=bool)
        if modes > cell.lower_modes:
            relaxed = ~used[:, cell.lower_modes :]
        tops = merge(lifts[:, :, cell.lower_modes :], 1)[:, : cell.top * relaxed.any()]
        self._shared, self._private = merge(lifts[:, :, :modes], 1), np.hstack([tops, bubbles])
        orientation = np.repeat(self._geometry.sign, cell.sides)[:, None]
        self._signs = orientation * self._outward * used  # from ū to a lift's coefficient
        self._is_private = np.ones((facets.cells, self._private.shape[1]), dtype=bool)
        by_cell = relaxed.reshape(facets.cells, cell.top)
        self._is_private[:, : tops.shape[1]] = by_cell[:, : tops.shape[1]]

    def _condense(self, system: CellSystem, cells: slice) -> np.ndarray:
        """Return the condensed matrices of a few cells, in (ū, û)."""
        count = len(system.velocity)
        sides = self._cell.sides
        is_private = self._is_private[cells]
        modes = self._unknowns.modes
        width = self._unknowns.used.shape[1]
        functions = np.hstack([self._shared, self._private])
        shared = sides * modes
        weights = np.hstack([self._signs.reshape(-1, shared)[cells], is_private])
        size = len(functions)
        velocity = functions.T @ system.velocity[:, :size] @ functions
        velocity *= weights[:, :, None] * weights[:, None, :]

        def against_functions(velocity: np.ndarray, tangential: np.ndarray) -> np.ndarray:
            """Return the rows of ū and û, as [cell, facet unknown, function]."""
            normal = velocity[:, :shared].reshape(count, sides, modes, functions.shape[1])
            along = tangential[..., :size] @ functions * weights[:, None, None]
            return facet_rows(normal, along)

        rows = columns = against_functions(velocity, system.tangential)
        if system.transposed_tangential is not None:
            columns = against_functions(velocity.swapaxes(1, 2), system.transposed_tangential)
        private = velocity[:, shared:, shared:].copy()
        np.einsum("cii->ci", private)[...] += ~is_private
        matrices = self._eliminate(cells, private, rows[:, :, shared:], columns[:, :, shared:])

        by_side = matrices.reshape(count, sides, width, sides, width)
        by_side[..., :modes] += rows[:, :, :shared].reshape(count, sides, width, sides, modes)
        tangential = columns[:, :, :shared].reshape(count, sides, width, sides, modes)[:, :, modes:]
        by_side[:, :, :modes, :, modes:] += tangential.transpose(0, 3, 4, 1, 2)
        system.add_facet_terms(matrices)
        return matrices

    def _kept(self, chunks: Chunks, term_sizes: TermSizes) -> Chunks:
        """Yield the cells' matrices, and store what `_reaction` and `_multipliers` need of them."""
        self._schur = self._facet_blocks(term_sizes.symmetric)
        for cells, matrices in chunks:
            self._schur[cells] = matrices
            yield cells, self._schur[cells]
        self._check()

    def _reaction(self, given: np.ndarray) -> np.ndarray:
        """Multiply the cells' matrices by fluxes that are zero except on the owners' sides.

        The fluxes and the result are both [side, facet unknown].
        """
        return self._schur(given).reshape(given.shape)

    def _multipliers(
        self, rows: np.ndarray, traces: np.ndarray, pressure: np.ndarray
    ) -> np.ndarray:
        """Recover λ as [side, mode], from the loads, (ū, û) and the pressures. Collective."""
        rest = rows - self._schur(traces).reshape(rows.shape)
        multipliers = self._outward * rest[:, : self._unknowns.modes]
        multipliers[:, 0] += np.repeat(pressure, self._facets.per_cell)
        return multipliers

    def _assemble(self, chunks: Chunks, fixed: np.ndarray, term_sizes: TermSizes) -> PETSc.Mat:
        """Return the matrix, scaled to a unit diagonal and to pressure rows of unit length."""
        free = self._by_cell(1.0 * ~fixed)
        width = fixed.shape[1]
        pinned = ~free[:, ::width].any(1) | self._pinned_cell()
        diagonals = np.empty(free.shape)
        free = np.column_stack([free, np.ones(len(free))])

        def masked() -> Chunks:
            for cells, matrices in self._with_pressures(chunks, 1.0 * ~pinned):
                diagonals[cells] = np.einsum("cii->ci", matrices)[:, :-1]
                matrices *= free[cells, :, None]
                matrices *= free[cells, None, :]
                yield cells, matrices

        matrix = self._matrix(masked(), fixed, pinned)
        self._scale = self._unit_diagonal(diagonals, fixed)
        lengths = np.linalg.norm(self._by_cell(self._scale)[:, ::width], axis=1)
        self._pressure_scale = ~pinned / (lengths + pinned)
        scale = self._scaled(np.ones(fixed.shape), np.ones(len(free)))
        factors = matrix.createVecLeft()
        factors.array_w[:] = scale + (scale == 0)
        matrix.diagonalScale(factors, factors.copy())  # a nest takes no vector twice
        return matrix

    def _matrix(self, matrices: Chunks, fixed: np.ndarray, pinned: np.ndarray) -> PETSc.Mat:
        return self.numbering.assemble(matrices, fixed, pinned)

    def _pinned_cell(self) -> np.ndarray:
        """Return the mask of the cell whose pressure is fixed, which only a closed domain has.

        That cell fixes the pressure level, and takes up the round-off in the net flux. So the
        largest cell is chosen.
        """
        volumes = np.abs(self._geometry.determinant)
        pinned = (volumes == largest(self._comm, volumes.max(initial=0))) & self._encloses
        count = int(pinned.sum())
        return pinned & (self._comm.scan(count) - count + np.cumsum(pinned) == 1)

    def _with_pressures(self, chunks: Chunks, scale: np.ndarray) -> Chunks:
        """Yield the cells' matrices with a last row and column for the pressure.

        Each cell's new entries are multiplied by its `scale`.
        """
        outward = self._outward.reshape(-1, self._cell.sides)
        width = self._unknowns.used.shape[1]
        for cells, matrices in chunks:
            whole = np.pad(matrices, ((0, 0), (0, 1), (0, 1)))
            divergence = -outward[cells] * scale[cells, None]
            whole[:, -1, :-1:width] = whole[:, :-1:width, -1] = divergence
            yield cells, whole

    def _scaled(self, momentum: np.ndarray, continuity: np.ndarray) -> np.ndarray:
        """Return the KSP's right-hand side, for loads [owned facet, facet unknown] and [cell]."""
        rows = self.numbering.pack(self._scale * momentum)
        return np.concatenate([rows, self._pressure_scale * continuity])

    def _unscaled(self, unknowns: np.ndarray) -> np.ndarray:
        """Return (ū, û) as [owned facet, facet unknown], from the KSP's solution."""
        return self._scale * self.numbering.unpack(unknowns)

    def _given_fluxes(self, side_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flux that each side's load adds to ū, and the cells' `_reaction` to it."""
        given = np.zeros(side_load.shape)
        given[:, : self._unknowns.modes] = self._outward * side_load[:, : self._unknowns.modes]
        if self._given is None or not np.array_equal(given, self._given[0]):
            self._given = given, self._reaction(given)
        return self._given

    def _with_size(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the KSP's solution and the size of its velocity, for `solve_for_velocity`."""
        velocity = unknowns[: self.numbering.facet_rows]
        return unknowns, total(self._comm, velocity @ velocity) ** 0.5

    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable) -> Solution:
        """Solve for (ū, û) and the pressures, and recover the velocity and λ. Collective."""
        facets = self._facets
        modes = self._unknowns.modes
        free = self._cell.solenoidal
        by_cell = facets.cells, facets.per_cell
        with ELIMINATE:
            given, reaction = self._given_fluxes(side_load)
            private_load = load @ self._private[:free] * self._is_private
            rows = side_load.copy()
            rows[:, :modes] = self._signs * (load @ self._shared[:free]).reshape(
                facets.sides, modes
            )
            rows -= self._restriction.transposed(private_load).reshape(rows.shape)
            rhs = self._scaled(facets.sum(rows - reaction), side_load[:, 0].reshape(by_cell).sum(1))
        if self._preconditions:
            unknowns = self._trace.solve(rhs)
        else:
            unknowns = self._trace.solve_for_velocity(rhs, sequence, self._with_size)
        with SUBSTITUTE:
            traces = facets.spread(self._unscaled(unknowns))
            traces += given
            private = self._inverse(private_load)
            private -= self._extension(traces)
            shared = (self._signs * traces[:, :modes]).reshape(facets.cells, self._shared.shape[1])
            velocity = shared @ self._shared[:free].T
            velocity += private @ self._private[:free].T

            pressure = self._pressure_scale * unknowns[self.numbering.facet_rows :]
            traces[:, :modes] = self._multipliers(rows, traces, pressure)
            traces[self._unknowns.fixed] = 0
        return Solution(velocity, traces)

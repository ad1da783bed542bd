"""The trace system in the facet fluxes ū, the facet velocities û, and one pressure for each cell.

The normal moments that two cells share are unknowns here, and the multipliers that hold each cell
to them are recovered afterwards. The solution is that of the system in (λ, û). But a cell
eliminates only functions that cannot cross its conforming sides, and these stay well conditioned
however thin it is.
"""

from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import null_space

from .._parallel import largest
from ..discretisation.modes import FacetUnknowns
from ..discretisation.operators import CellSystem, merge
from ..discretisation.problem import Problem
from ..discretisation.reference import ReferenceCell
from .block_ldl import BlockLDL
from .cell_blocks import CellBlocks
from .condensation import (
    CONDENSE,
    ELIMINATE,
    SUBSTITUTE,
    Condensation,
    Physics,
    Solution,
    add_facet_blocks,
)
from .numbering import Numbering
from .options import SolverOptions


@cache
def _lifts_and_bubbles(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the functions of constant divergence.

    A lift [function, side, mode] has one normal moment 1, and a bubble [function, bubble] has none.
    """
    moments = merge(cell.normal_moments, 0)[:, : cell.solenoidal + 1]
    return np.linalg.pinv(moments).reshape(-1, cell.sides, cell.facet_modes), null_space(moments)


class FluxCondensation(Condensation):
    """For a factorisation that pivots."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        super().__init__(problem, options)
        self._cell, self._geometry = problem.reference, problem.geometry
        # ū is the owner's outward flux.
        self._outward = np.where(problem.facets.owns, 1.0, -1.0)[:, None]

    def set_system(self, system: CellSystem, unknowns: FacetUnknowns, physics: Physics) -> None:
        facets, self._unknowns = self._facets, unknowns
        self._numbering = Numbering(facets, unknowns.used, has_pressures=True)
        # On the boundary ū is given exactly where λ is not.
        fixed = unknowns.fixed.copy()
        fixed[facets.on_boundary, : unknowns.modes] ^= True
        fixed = (fixed | ~unknowns.used)[facets.owners]
        with CONDENSE:
            self._choose_functions()
            matrices = self._condense(system)
            matrix = self._assemble(matrices, fixed, physics)
            del matrices
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
        self._given: tuple[np.ndarray, np.ndarray] | None = None
        self._trace.set_matrix(matrix, self._configure)

    def _choose_functions(self) -> None:
        """The shared ones, which are lifts, and the private ones: relaxed lifts, and bubbles."""
        cell, facets, modes = self._cell, self._facets, self._unknowns.modes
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

    def _condense(self, system: CellSystem) -> np.ndarray:
        """The cells' matrices in (ū, û), with a last row and column of zeros for the pressure."""
        cells, sides = self._facets.cells, self._facets.per_cell
        modes, width = self._unknowns.modes, self._unknowns.used.shape[1]
        functions, shared = np.hstack([self._shared, self._private]), sides * modes
        weights = np.hstack([self._signs.reshape(cells, shared), self._is_private])
        size, count = functions.shape
        velocity = functions.T @ system.velocity[:, :size] @ functions
        velocity *= weights[:, :, None] * weights[:, None, :]

        def against_functions(velocity: np.ndarray, tangential: np.ndarray) -> np.ndarray:
            """[cell, facet unknown, function]"""
            normal = velocity[:, :shared].reshape(cells, sides, modes, count)
            along = tangential[..., :size] @ functions * weights[:, None, None]
            return merge(np.concatenate([normal, along], axis=2), 1)

        rows = columns = against_functions(velocity, system.tangential)
        if not system.symmetric:
            columns = against_functions(velocity.swapaxes(1, 2), system.tangential_columns)
        matrices = np.zeros((cells, sides * width + 1, sides * width + 1))
        fluxes = (width * np.arange(sides)[:, None] + np.arange(modes)).ravel()
        matrices[:, fluxes, :-1] = columns[:, :, :shared].swapaxes(1, 2)
        matrices[:, :-1, fluxes] = rows[:, :, :shared]
        add_facet_blocks(matrices, system.facet, width)

        private = velocity[:, shared:, shared:].copy()
        np.einsum("cii->ci", private)[...] += ~self._is_private
        inverse = np.linalg.inv(private) * self._is_private[:, :, None]
        extension = np.linalg.solve(private, columns[:, :, shared:].swapaxes(1, 2))
        matrices[:, :-1, :-1] -= rows[:, :, shared:] @ extension
        self._inverse = CellBlocks(inverse, self._comm, system.symmetric)
        self._extension = self._restriction = CellBlocks(extension, self._comm)
        if not system.symmetric:
            restriction = rows[:, :, shared:] @ inverse
            self._restriction = CellBlocks(restriction.swapaxes(1, 2), self._comm)
        self._schur = CellBlocks(matrices[:, :-1, :-1], self._comm, system.symmetric)
        return matrices

    def _assemble(self, matrices: np.ndarray, fixed: np.ndarray, physics: Physics) -> PETSc.Mat:
        """With a unit diagonal, and rows of unit length for the pressures."""
        facets = self._facets
        diagonal = np.einsum("cii->ci", matrices)[:, :-1].reshape(self._unknowns.used.shape)
        diagonal = facets.sum(diagonal)
        self._scale = ~fixed / np.sqrt(np.abs(diagonal) + (diagonal == 0))
        scale = facets.spread(self._scale)
        lengths = np.linalg.norm(scale[:, 0].reshape(facets.cells, facets.per_cell), axis=1)
        pinned = (lengths == 0) | self._pinned_cell()
        self._pressure_scale = ~pinned / (lengths + pinned)
        self._add_divergence(matrices)
        scale = np.pad(scale.reshape(facets.cells, matrices.shape[1] - 1), ((0, 0), (0, 1)))
        scale[:, -1] = 1
        matrices *= scale[:, :, None]
        matrices *= scale[:, None, :]
        return self._numbering.assemble(matrices, fixed, pinned)

    def _pinned_cell(self) -> np.ndarray:
        """In a closed domain, the largest. It fixes the pressure level and takes the round-off."""
        volumes = np.abs(self._geometry.determinant)
        pinned = (volumes == largest(self._comm, volumes.max(initial=0))) & self._encloses
        count = int(pinned.sum())
        return pinned & (self._comm.scan(count) - count + np.cumsum(pinned) == 1)

    def _add_divergence(self, matrices: np.ndarray) -> None:
        facets, width = self._facets, self._unknowns.used.shape[1]
        outward = self._outward.reshape(facets.cells, facets.per_cell)
        divergence = -outward * self._pressure_scale[:, None]
        matrices[:, -1, :-1:width] = matrices[:, :-1:width, -1] = divergence

    def _configure(self, pc: PETSc.PC) -> None:
        if pc.getType() == "python" and pc.getPythonContext() is None:
            pc.setPythonContext(BlockLDL(self._numbering.block_sizes))

    def _scaled(self, momentum: np.ndarray, continuity: np.ndarray) -> np.ndarray:
        """The KSP's right-hand side, from [owned facet, facet unknown] and [cell]."""
        rows = self._numbering.pack(self._scale * momentum)
        return np.concatenate([rows, self._pressure_scale * continuity])

    def _unscaled(self, unknowns: np.ndarray) -> np.ndarray:
        """(ū, û) as [owned facet, facet unknown]"""
        return self._scale * self._numbering.unpack(unknowns)

    def _given_fluxes(self, side_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each side adds to its facet's ū, and the cell's reaction to that."""
        given = np.zeros(side_load.shape)
        given[:, : self._unknowns.modes] = self._outward * side_load[:, : self._unknowns.modes]
        if self._given is None or not np.array_equal(given, self._given[0]):
            self._given = given, self._schur(given).reshape(given.shape)
        return self._given

    def solve(
        self, load: np.ndarray, side_load: np.ndarray, guess: np.ndarray | None = None
    ) -> Solution:
        facets, modes, free = self._facets, self._unknowns.modes, self._cell.solenoidal
        by_cell = facets.cells, facets.per_cell
        with ELIMINATE:
            given, reaction = self._given_fluxes(side_load)
            private_load = load @ self._private[:free]
            rows = side_load.copy()
            rows[:, :modes] = self._signs * (load @ self._shared[:free]).reshape(facets.sides, modes)
            rows -= self._restriction.transposed(private_load).reshape(rows.shape)
            rhs = self._scaled(facets.sum(rows - reaction), side_load[:, 0].reshape(by_cell).sum(1))
        unknowns = self._trace.solve(rhs, guess)
        with SUBSTITUTE:
            traces = facets.spread(self._unscaled(unknowns))
            traces += given
            private = self._inverse(private_load)
            private -= self._extension(traces)
            shared = (self._signs * traces[:, :modes]).reshape(facets.cells, self._shared.shape[1])
            velocity = shared @ self._shared[:free].T
            velocity += private @ self._private[:free].T

            rows -= self._schur(traces).reshape(rows.shape)
            traces[:, :modes] = self._outward * rows[:, :modes]
            pressure = self._pressure_scale * unknowns[self._numbering.facet_rows :]
            traces[:, 0] += np.repeat(pressure, facets.per_cell)
            traces[self._unknowns.fixed] = 0
        return Solution(velocity, traces, unknowns)

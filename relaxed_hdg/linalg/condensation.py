"""Static condensation of a `CellSystem` onto the multipliers and the facet velocities."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._support.parallel import anywhere
from ..kernels.cell_blocks import CellBlocks
from ..method.cell_system import CellSystem, Systems
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms
from .block_ldl import BlockLDL
from .matrices import set_preconditioner
from .numbering import Chunks, Numbering
from .trace_ksp import TraceKSP

CONDENSE = PETSc.Log.Event("HDGCondense")
ELIMINATE = PETSc.Log.Event("HDGEliminate")
SUBSTITUTE = PETSc.Log.Event("HDGBackSubstitute")


@dataclass(frozen=True)
class Solution:
    velocity: np.ndarray  # [cell, divergence-free function]
    traces: np.ndarray  # [side, facet unknown], zero where fixed


@dataclass(frozen=True)
class TermSizes:
    """The size of the terms of the velocity block, which a preconditioner must know."""

    viscosity: float
    mass_shift: float
    convects: bool = False
    variation: np.ndarray | float = 1.0  # each cell's viscosity over that one

    @classmethod
    def of(cls, terms: StokesTerms, mass_shift: float, convects: bool = False) -> "TermSizes":
        most = terms.viscosity_range[1]
        return cls(most, mass_shift, convects, terms.cell_viscosity / most)

    @property
    def symmetric(self) -> bool:
        return not self.convects


def _drain(chunks: list[tuple[slice, np.ndarray]]) -> Chunks:
    """Frees each chunk once it is used, so that its memory goes to the matrix."""
    chunks.reverse()
    while chunks:
        yield chunks.pop()


class Condensation(ABC):
    """Eliminates each cell's unknowns with stored blocks, and solves for the rest with a KSP."""

    has_pressures = False

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        """`used` is that of all `FacetUnknowns` to come."""
        self._facets = problem.facets
        self._comm = problem.comm
        self._cell = problem.reference
        self._encloses = problem.boundary.encloses
        self._chunks = problem.operators.chunks
        self._is_symmetric_stress = problem.symmetric
        self._functions = problem.reference.solenoidal
        self._trace, self.numbering = trace, Numbering(problem.facets, used, self.has_pressures)
        # The blocks leave out the padding, so a few conforming facets cost only their own cells.
        self._facet_size = problem.facets.per_cell * used.shape[1]
        self._stored = used.reshape(problem.facets.cells, self._facet_size)

    @abstractmethod
    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condenses, assembles and factors. Collective."""

    @abstractmethod
    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable) -> Solution:
        """For loads [cell, divergence-free function] and [side, facet unknown]. Collective."""

    def _facet_blocks(self, symmetric: bool) -> CellBlocks:
        """For the cells' matrices in their facets' unknowns."""
        shape = self._facets.cells, self._facet_size, self._facet_size
        return CellBlocks(shape, self._comm, symmetric, self._stored, self._stored)

    def _allocate(self, is_private: np.ndarray, symmetric: bool) -> None:
        """The mask [cell, function] says which functions a cell eliminates."""
        self._is_finite = True
        count, private = is_private.shape
        square = (count, private, private)
        wide = (count, private, self._facet_size)
        self._inverse = CellBlocks(square, self._comm, symmetric, is_private, is_private)
        self._extension = CellBlocks(wide, self._comm, False, is_private, self._stored)
        self._restriction = self._extension
        if not symmetric:
            self._restriction = CellBlocks(wide, self._comm, False, is_private, self._stored)

    def _eliminate(
        self, cells: slice, private: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Stores the blocks, and gives what the shared unknowns' matrix gains.

        `rows` and `columns` couple the two kinds, both as [cell, shared, private].
        """
        size = private.shape[1]
        identity = np.broadcast_to(np.eye(size), private.shape)
        solved = np.concatenate([identity, columns.swapaxes(1, 2)], 2)
        try:
            solved = np.linalg.solve(private, solved)
        except np.linalg.LinAlgError:
            solved[...] = np.nan  # which `_check` reports on all ranks
        self._is_finite &= bool(np.isfinite(solved[:, :, :size].sum()))
        self._inverse[cells], self._extension[cells] = solved[..., :size], solved[..., size:]
        if self._restriction is not self._extension:
            self._restriction[cells] = (rows @ solved[..., :size]).swapaxes(1, 2)
        return -rows @ solved[..., size:]

    def _check(self) -> None:
        """After the elimination. Collective."""
        if anywhere(self._comm, not self._is_finite):
            raise ConvergenceError(
                "the matrices of some cells are singular or overflow. The flow is as it was. Look "
                "for a viscosity, a time step or a mesh that is extremely large or small"
            )

    def _unit_diagonal(
        self, diagonals: np.ndarray, fixed: np.ndarray, floor: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The scale [owned facet, unknown] that makes pivots independent of the units and of ν."""
        diagonal = self._facets.sum(diagonals.reshape(self._facets.sides, fixed.shape[1]) + floor)
        return ~fixed / np.sqrt(np.abs(diagonal) + (diagonal == 0))

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """From [owned facet, facet unknown] to [cell, its facets' unknowns]. Collective."""
        facets = self._facets
        return facets.spread(values).reshape(facets.cells, facets.per_cell * values.shape[1])

    def _configure(self, pc: PETSc.PC) -> None:
        set_preconditioner(pc, self._trace.keep(BlockLDL(self.numbering.block_sizes)))


class MultiplierCondensation(Condensation):
    """The trace system in (λ, û).

    A cell's velocity is sought among the divergence-free functions, so its pressure drops out.
    """

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        facets = self._facets
        fixed = unknowns.fixed[self._facets.owners]
        if self._encloses:  # the pressure level is free
            fixed[facets.number[facets.owners] == 0, 0] = True
        with CONDENSE:
            floor = np.zeros(unknowns.fixed.shape)

            def observed(cells: slice) -> CellSystem:
                """A rigid motion can take up û at no cost, and leave a zero on the diagonal."""
                system = systems(cells)
                rows = floor.reshape(facets.cells, facets.per_cell, fixed.shape[1])[cells]
                diagonal = "csii->csi" if system.facet.ndim == 4 else "csisi->csi"
                rows[..., unknowns.modes :] = 1e-3 * np.einsum(diagonal, system.facet)
                return system

            source = observed if self._is_symmetric_stress else systems
            chunks = list(self._condense(source, term_sizes.symmetric))
            diagonals = np.concatenate([np.einsum("cii->ci", matrices) for _, matrices in chunks])
            self._scale = self._unit_diagonal(diagonals, fixed, floor)
            scale = self._by_cell(self._scale)
            for cells, matrices in chunks:
                matrices *= scale[cells, :, None]
                matrices *= scale[cells, None, :]
            matrix = self.numbering.assemble(_drain(chunks), fixed)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, term_sizes.symmetric)
        self._set_matrix(matrix)

    def _set_matrix(self, matrix: PETSc.Mat) -> None:
        self._trace.set_matrix(matrix, self._configure)

    def _solve_traces(self, rhs: np.ndarray, sequence: Hashable) -> np.ndarray:
        return self._trace.solve(rhs, sequence)

    def _condense(self, systems: Systems, symmetric: bool) -> Chunks:
        """The cells' matrices in (λ, û)."""
        free = slice(self._functions)
        self._allocate(np.ones((self._facets.cells, self._functions), dtype=bool), symmetric)
        for cells in self._chunks():
            system = systems(cells)
            rows = system.coupling(free)
            columns = rows if symmetric else system.coupling(free, transposed=True)
            matrices = self._eliminate(cells, system.velocity[:, free, free], rows, columns)
            system.add_facet_terms(matrices)
            yield cells, matrices
        self._check()

    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable) -> Solution:
        with ELIMINATE:
            rhs = self._facet_load(load, side_load)
            rhs *= self._scale
        unknowns = self._solve_traces(self.numbering.pack(rhs), sequence)
        with SUBSTITUTE:
            return self._solution(
                self._inverse(load), self._scale * self.numbering.unpack(unknowns)
            )

    def _facet_load(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        reaction = self._restriction.transposed(load).reshape(side_load.shape)
        return self._facets.sum(np.subtract(side_load, reaction, out=reaction))

    def _solution(self, unconstrained: np.ndarray, owned_traces: np.ndarray) -> Solution:
        traces = self._facets.spread(owned_traces)
        velocity = self._extension(traces)
        return Solution(np.subtract(unconstrained, velocity, out=velocity), traces)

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
    """The solution of a `CellSystem` on this rank's cells.

    Parameters
    ----------
    velocity
        The cell velocity, as [cell, divergence-free function].
    traces
        λ and û, as [side, facet unknown]. They are zero where the unknown is fixed.
    """

    velocity: np.ndarray
    traces: np.ndarray


@dataclass(frozen=True)
class TermSizes:
    """The sizes of the terms in the velocity block, which a preconditioner must know.

    Parameters
    ----------
    viscosity
        The largest viscosity in the domain, or 0 if there is no viscous term.
    mass_shift
        σ, the coefficient of the mass matrix.
    convects
        Whether the matrix includes convection, as the approximate Jacobian does.
    variation
        Each cell's mean viscosity divided by `viscosity`, or 1 if the viscosity is uniform.
    """

    viscosity: float
    mass_shift: float
    convects: bool = False
    variation: np.ndarray | float = 1.0

    @classmethod
    def of(cls, terms: StokesTerms, mass_shift: float, convects: bool = False) -> "TermSizes":
        """Return the sizes for a system that is built on the given Stokes terms. Collective.

        Parameters
        ----------
        terms
            The Stokes terms, which give the viscosity and its variation.
        mass_shift
            σ, the coefficient of the mass matrix.
        convects
            Whether the matrix includes convection.
        """
        most = terms.viscosity_range[1]
        return cls(most, mass_shift, convects, terms.cell_viscosity / most)

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric, which it is without convection."""
        return not self.convects


def _drain(chunks: list[tuple[slice, np.ndarray]]) -> Chunks:
    """Yield the chunks and drop each from the list, so that its memory can go to the matrix."""
    chunks.reverse()
    while chunks:
        yield chunks.pop()


class Condensation(ABC):
    """A solver that eliminates each cell's unknowns, and solves for the rest with a KSP.

    The unknowns that a cell eliminates are called private, and the others shared. Subclasses choose
    the shared unknowns, and the preconditioner of their system.

    Parameters
    ----------
    problem
        The discretisation.
    trace
        The KSP that solves the trace system.
    used
        The mask [side, facet unknown] of the unknowns that get a row. Every `FacetUnknowns` that is
        passed to `set_system` must have this mask.

    Attributes
    ----------
    has_pressures
        Whether the trace system also has one pressure for each cell.
    numbering
        The rows of the trace system.
    """

    has_pressures = False

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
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
        """Condense the cells, assemble the trace system, and set up its solver. Collective.

        The arguments are those of `SaddlePointSolver.set_system`.
        """

    @abstractmethod
    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable) -> Solution:
        """Return the solution of the last system for the given loads. Collective.

        The arguments are those of `SaddlePointSolver.solve`, with `load` as
        [cell, divergence-free function] and `side_load` as [side, facet unknown].
        """

    def _facet_blocks(self, symmetric: bool) -> CellBlocks:
        """Return storage for each cell's condensed matrix, in the unknowns of its facets."""
        shape = self._facets.cells, self._facet_size, self._facet_size
        return CellBlocks(shape, self._comm, symmetric, self._stored, self._stored)

    def _allocate(self, is_private: np.ndarray, symmetric: bool) -> None:
        """Allocate the blocks that `_eliminate` stores.

        The mask `is_private`, as [cell, function], says which functions each cell eliminates.
        """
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
        """Eliminate the private unknowns of a few cells, and store the blocks that a solve needs.

        With a cell's matrix [[A, Cᵀ], [B, D]], the stored inverse is A⁻¹, the extension is A⁻¹Cᵀ,
        and the restriction is (BA⁻¹)ᵀ. The result is -BA⁻¹Cᵀ, to which the caller adds D.

        Parameters
        ----------
        cells
            The cells to eliminate.
        private
            A, as [cell, private, private].
        rows, columns
            B and C, both as [cell, shared, private].
        """
        size = private.shape[1]
        identity = np.broadcast_to(np.eye(size), private.shape)
        solved = np.concatenate([identity, columns.swapaxes(1, 2)], 2)
        try:
            solved = np.linalg.solve(private, solved)
        except np.linalg.LinAlgError:
            solved[...] = np.nan  # `_check` reports the failure on all ranks
        self._is_finite &= bool(np.isfinite(solved[:, :, :size].sum()))
        self._inverse[cells], self._extension[cells] = solved[..., :size], solved[..., size:]
        if self._restriction is not self._extension:
            self._restriction[cells] = (rows @ solved[..., :size]).swapaxes(1, 2)
        return -rows @ solved[..., size:]

    def _check(self) -> None:
        """Raise a ConvergenceError if the elimination failed in any cell. Collective."""
        if anywhere(self._comm, not self._is_finite):
            raise ConvergenceError(
                "the matrices of some cells are singular or overflow. The flow is as it was. Look "
                "for a viscosity, a time step or a mesh that is extremely large or small"
            )

    def _unit_diagonal(
        self, diagonals: np.ndarray, fixed: np.ndarray, floor: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the scale [owned facet, unknown] that gives the trace system a unit diagonal.

        The scale makes the pivots independent of the units and of ν. It is zero where `fixed`.
        """
        diagonal = self._facets.sum(diagonals.reshape(self._facets.sides, fixed.shape[1]) + floor)
        return ~fixed / np.sqrt(np.abs(diagonal) + (diagonal == 0))

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Spread [owned facet, facet unknown] to [cell, its facets' unknowns]. Collective."""
        facets = self._facets
        return facets.spread(values).reshape(facets.cells, facets.per_cell * values.shape[1])

    def _configure(self, pc: PETSc.PC) -> None:
        """Complete the PC. By default a Python PC without a context becomes `BlockLDL`."""
        set_preconditioner(pc, self._trace.keep(BlockLDL(self.numbering.block_sizes)))


class MultiplierCondensation(Condensation):
    """The condensation whose trace system is in the multiplier λ and the facet velocity û.

    A cell's velocity is sought among the divergence-free functions, so its pressure drops out.
    """

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condense, assemble with a unit diagonal, and set up the solver. Collective."""
        facets = self._facets
        fixed = unknowns.fixed[self._facets.owners]
        if self._encloses:  # the pressure level is free, so one λ is pinned
            fixed[facets.number[facets.owners] == 0, 0] = True
        with CONDENSE:
            floor = np.zeros(unknowns.fixed.shape)

            def observed(cells: slice) -> CellSystem:
                """Return the cells' matrices, and record a floor for the diagonal of û.

                With the symmetric stress a cell's rigid motion can match û at no cost in energy,
                which would leave a zero on the diagonal.
                """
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
        """Yield the cells' condensed matrices in (λ, û), a few cells at a time."""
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
        """Condense the loads, solve for (λ, û), and substitute back. Collective."""
        with ELIMINATE:
            rhs = self._facet_load(load, side_load)
            rhs *= self._scale
        unknowns = self._solve_traces(self.numbering.pack(rhs), sequence)
        with SUBSTITUTE:
            return self._solution(
                self._inverse(load), self._scale * self.numbering.unpack(unknowns)
            )

    def _facet_load(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        """Return the condensed load as [owned facet, facet unknown], before any scaling."""
        reaction = self._restriction.transposed(load).reshape(side_load.shape)
        return self._facets.sum(np.subtract(side_load, reaction, out=reaction))

    def _solution(self, unconstrained: np.ndarray, owned_traces: np.ndarray) -> Solution:
        """Substitute back. `unconstrained` is the cells' velocity for zero λ and û."""
        traces = self._facets.spread(owned_traces)
        velocity = self._extension(traces)
        return Solution(np.subtract(unconstrained, velocity, out=velocity), traces)

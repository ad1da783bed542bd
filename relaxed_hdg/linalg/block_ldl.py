"""The direct solver for time steps in 2D: L D Lᵀ with a dense block for each pair of facets.

The speed of a time step is limited by reading the factor from memory. This factor stores only one
triangle, and only one index for each block. The factorisation pivots only inside each facet, which
is enough with a mass term. Without a mass term, a uniform flow through a straight separator makes a
pivot singular. Under MPI each rank eliminates its own interior, and a PETSc KSP solves the small
system that is left on the interfaces between the ranks.
"""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.parallel import anywhere, gatherer
from ..kernels import loader
from ..kernels.loader import address
from .elimination import Elimination, fetch
from .matrices import factorisation, refreshed


class _Interface:
    """The system in the rows that no rank eliminates, which lie between the ranks' interiors."""

    def __init__(self, matrix: PETSc.Mat, order: Elimination, prefix: str) -> None:
        self._order = order
        self._prefix = prefix
        self._comm = matrix.comm.tompi4py()
        rim = order.places[order.eliminated :]
        owned = matrix.getLocalSize()[0]
        self._present = rim >= 0
        self._rows = rim[self._present & (rim < owned)]  # owned rows come first, in order
        first = self._comm.scan(len(self._rows)) - len(self._rows)
        numbers = np.zeros(owned)
        numbers[self._rows] = first + np.arange(len(self._rows))
        self._index = np.full(rim.shape, -1, dtype=PETSc.IntType)
        self._index[self._present] = fetch(matrix, numbers, order.global_rows[rim[self._present]])
        self.size = self._comm.allreduce(len(self._rows))
        self._matrix: PETSc.Mat | None = None
        self.ksp: PETSc.KSP = None

    def factorise(self, matrix: PETSc.Mat, diagonal: np.ndarray, lower: np.ndarray) -> None:
        """Add the ranks' Schur complements to the interface rows of `matrix`, and factor."""
        order = self._order
        first = self._order.eliminated
        rows = order.global_rows[self._rows].astype(PETSc.IntType)
        own = PETSc.IS().createGeneral(rows, comm=self._comm)
        interface = matrix.createSubMatrix(own, own)
        kept = slice(order.start[first], None)
        rest = np.arange(order.blocks - first)
        below = order.rows[kept] - first
        beside = np.repeat(rest, np.diff(order.start[first:]))
        blocks = np.concatenate([diagonal[first:], lower[kept].swapaxes(1, 2), lower[kept]])
        schur = PETSc.Mat().createAIJ(interface.getSizes(), comm=self._comm)
        schur.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if len(blocks):
            schur.setValuesRCV(
                self._index[np.concatenate([rest, below, beside])],
                self._index[np.concatenate([rest, beside, below])],
                blocks.reshape(len(blocks), -1),
                addv=True,
            )
        schur.assemble()
        schur.axpy(1.0, interface, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        schur.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix = refreshed(self._matrix, schur)
        if self.ksp is None:
            self._rhs, self._solution = schur.createVecs()
            self._local = PETSc.Vec().createSeq(int(self._present.sum()), comm=MPI.COMM_SELF)
            self._scatter = gatherer(self._rhs, self._index[self._present], self._local)
            self.ksp = factorisation(schur, self._prefix)
        self.ksp.setUp()

    def solve(self, rhs: np.ndarray, rim: np.ndarray, solution: np.ndarray) -> None:
        """Solve on the interfaces, between the forward and the backward substitution.

        Parameters
        ----------
        rhs
            This rank's part of the whole right-hand side.
        rim
            The blocks that this rank does not eliminate, as [block, offset]. They hold the updates
            from the forward substitution on entry, and the solution on return.
        solution
            This rank's part of the whole solution, whose interface rows are filled in.
        """
        updates = rim[:, : self._order.width]
        self._rhs.array_w[:] = rhs[self._rows]
        self._local.array_w[:] = updates[self._present]
        self._scatter.scatter(self._local, self._rhs, addv=True, mode="reverse")
        self.ksp.solve(self._rhs, self._solution)
        self._scatter.scatter(self._solution, self._local)
        rim[:] = 0
        updates[self._present] = self._local.array_r
        solution[self._rows] = self._solution.array_r


class BlockLDL:
    """A PETSc Python PC that factors symmetric matrices of one sparsity pattern.

    The rows must be laid out as `Elimination` describes.

    Parameters
    ----------
    facet_sizes
        The number of rows of each owned facet.

    Attributes
    ----------
    entries
        The number of entries that the factor stores, over all ranks.
    """

    def __init__(self, facet_sizes: np.ndarray) -> None:
        self._facet_sizes = facet_sizes
        self._order: Elimination | None = None
        self._interface: _Interface | None = None
        self.entries = 0

    def _analyse(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Elimination:
        """Order the rows and allocate the factor, once for all matrices."""
        order = Elimination(matrix, self._facet_sizes)
        shape = order.width, order.width
        self._diagonal = loader.aligned_zeros(order.blocks + 1, *shape)[:-1]
        self._lower = loader.aligned_zeros(len(order.rows) + 1, *shape)[:-1]
        self._record = loader.record(
            *(order.blocks, order.eliminated, order.start, order.rows, order.sizes, order.places),
            *(self._diagonal, self._lower),
        )
        self._work = loader.aligned_zeros(order.blocks, order.padded)
        self._rim = self._work[order.eliminated :]
        self._factor, self._x = address(self._record), address(self._work)
        self._forward = loader.function(order.library, "forward")
        self._backward = loader.function(order.library, "backward")
        if pc.comm.size > 1:
            interface = _Interface(matrix, order, f"{pc.getOptionsPrefix() or ''}interface_")
            self._interface = interface if interface.size else None
        return order

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor the PC's matrix, and mark the PC as failed if a pivot block is singular."""
        matrix = pc.getOperators()[1]
        comm = pc.comm.tompi4py()
        self._order = order = self._order or self._analyse(pc, matrix)
        entries = order.row_start, order.columns, matrix.getValuesCSR()[2]
        loader.function(order.library, "fill")(self._factor, *map(address, entries))
        regular = loader.function(order.library, "factorise", ctypes.c_int64)(self._factor)
        reasons = PETSc.PC.FailedReason
        singular = anywhere(comm, not regular)
        pc.setFailedReason(reasons.FACTOR_NUMERIC_ZEROPIVOT if singular else reasons.NOERROR)
        if self._interface is not None:
            self._interface.factorise(matrix, self._diagonal, self._lower)
        self._stored = loader.function(order.library, "compact", ctypes.c_int64)(self._factor)
        self.entries = comm.allreduce(self._stored + self._diagonal.size)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve the factored system for the right-hand side `x`, into `y`."""
        rhs = x.array_r
        solution = y.array_w
        self._forward(self._factor, address(rhs), self._x)
        if self._interface is not None:
            self._interface.solve(rhs, self._rim, solution)
        self._backward(self._factor, self._stored, self._x, address(solution))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the size of the factor and the interface solver, for `-ksp_view`."""
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII(f"Direct: block LDL^T with {self.entries} stored entries\n")
            if self._interface is not None:
                self._interface.ksp.view(viewer)

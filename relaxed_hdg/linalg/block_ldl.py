"""The direct solver for time steps in 2D: L D Lᵀ with a dense block for each pair of facets.

A time step is bound by reading the factor. This one has no indices to speak of and only one
triangle. It pivots only inside each facet, which is enough with a mass term; without one, a uniform
flow through a straight separator makes a pivot singular. Under MPI each rank eliminates its own
interior, and the small system left on the interfaces goes to a PETSc KSP.
"""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from .. import _native
from .._native import address
from .._parallel import anywhere, gatherer


def _block_rows(matrix: PETSc.Mat) -> sparse.bsr_array:
    """This rank's rows, with global columns."""
    width, (rows, _), columns = matrix.getBlockSize(), matrix.getLocalSize(), matrix.getSize()[1]
    start, indices, values = matrix.getValuesCSR()
    return sparse.csr_array((values, indices, start), (rows, columns)).tobsr((width, width))


def _fill_reducing_order(graph: sparse.csr_array) -> np.ndarray:
    if graph.shape[0] < 2:
        return np.arange(graph.shape[0])
    graph.sort_indices()
    start, columns = (index.astype(PETSc.IntType) for index in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(
        graph.shape, csr=(start, columns, graph.data), comm=MPI.COMM_SELF
    )
    has = PETSc.Sys.hasExternalPackage
    kind = "metisnd" if has("metis") else "amd" if has("suitesparse") else "nd"
    return matrix.getOrdering(kind)[0].indices


class _PartialFactor:
    """Of a sequential symmetric matrix, given by its blocks on and below the diagonal."""

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        blocks: np.ndarray,
        size: int,
        eliminated: int,
        comm: MPI.Comm,
    ) -> None:
        width = blocks.shape[1]
        padded = 1 << (width - 1).bit_length()
        self.dll = _native.library("linalg/block_ldl.c", comm, B=width, W=padded)
        self._eliminated, self._size = eliminated, size
        below = rows > columns
        self._find_pattern(rows[below], columns[below])
        self._diagonal = _native.aligned_zeros(size, width, width)
        self._lower = _native.aligned_zeros(len(self._rows), width, width)
        self._diagonal[rows[~below]] = blocks[~below]
        self._columns = np.repeat(np.arange(size), np.diff(self._start))
        places = np.searchsorted(self._columns * size + self._rows, (columns * size + rows)[below])
        self._lower[places] = blocks[below].swapaxes(1, 2)
        self.record = _native.record(
            size, eliminated, self._start, self._rows, self._diagonal, self._lower
        )
        self.regular = _native.function(self.dll, "factorise", ctypes.c_int64)(address(self.record))
        self.work = _native.aligned_zeros(size, padded)
        self.entries = self._lower.size + self._diagonal.size

    def _find_pattern(self, rows: np.ndarray, columns: np.ndarray) -> None:
        size = self._size
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        arrays = [graph.indptr.astype(np.int32), graph.indices.astype(np.int32)]
        arrays += [np.empty(size, np.int32), np.empty(size, np.int32)]
        find = _native.function(self.dll, "find_pattern")
        counts = np.zeros(size, np.int64)
        find(size, *map(address, arrays), address(counts), 0)
        self._start = np.concatenate([[0], np.cumsum(counts)])
        self._rows, ends = np.empty(self._start[-1], np.int32), self._start.copy()
        find(size, *map(address, arrays), address(ends), address(self._rows))

    def remainder(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and blocks of the whole Schur complement, counted from its start."""
        kept, rest = (
            slice(self._start[self._eliminated], None),
            np.arange(self._eliminated, self._size),
        )
        rows, columns, upper = self._rows[kept], self._columns[kept], self._lower[kept]
        return (
            np.concatenate([rest, rows, columns]) - self._eliminated,
            np.concatenate([rest, columns, rows]) - self._eliminated,
            np.concatenate([self._diagonal[rest], upper.swapaxes(1, 2), upper]),
        )


class BlockLDL:
    """A PETSc Python PC for a symmetric matrix with a block size."""

    def __init__(self) -> None:
        self._interface_ksp: PETSc.KSP | None = None
        self.entries = 0

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, comm = pc.getOperators()[1], pc.comm.tompi4py()
        self._width = width = matrix.getBlockSize()
        first, end = (index // width for index in matrix.getOwnershipRange())
        blocks, owned = _block_rows(matrix), end - first
        rows = np.repeat(np.arange(owned), np.diff(blocks.indptr))

        # Rows that reach a higher rank separate the ranks' interiors from each other.
        separating = np.zeros(owned, dtype=bool)
        separating[rows[blocks.indices >= end]] = True
        inner = ~separating[rows]
        rows, columns = rows[inner], blocks.indices[inner] - first
        ghosts, ghost_index = np.unique(columns[columns < 0], return_inverse=True)
        columns[columns < 0] = owned + ghost_index

        size, interior = owned + len(ghosts), np.flatnonzero(~separating)
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        interior = interior[_fill_reducing_order(graph[interior][:, interior])]
        self._separators, self._order = np.flatnonzero(separating), interior.astype(np.int32)
        place = np.argsort(np.concatenate([interior, self._separators, np.arange(owned, size)]))
        rows, columns = place[rows], place[columns]
        # The interior rows hold the upper triangle, which is the lower one transposed.
        upper = columns >= rows
        values = blocks.data[np.flatnonzero(inner)[upper]].swapaxes(1, 2)
        del blocks
        self._factor: _PartialFactor | None = None  # frees the last one first
        factor = _PartialFactor(columns[upper], rows[upper], values, size, len(interior), comm)
        singular = anywhere(comm, not factor.regular)
        reasons = PETSc.PC.FailedReason
        pc.setFailedReason(reasons.FACTOR_NUMERIC_ZEROPIVOT if singular else reasons.NOERROR)
        self._factor, self.entries = factor, comm.allreduce(factor.entries)
        self._forward, self._backward = (
            _native.function(factor.dll, n) for n in ("forward", "backward")
        )
        self._fixed = address(factor.record), address(self._order)
        self._work, self._rim = address(factor.work), factor.work[len(interior) :, :width]
        if comm.size > 1:
            self._set_up_interface(pc, factor, first + self._separators, first + ghosts)

    def _set_up_interface(
        self, pc: PETSc.PC, factor: _PartialFactor, separators: np.ndarray, ghosts: np.ndarray
    ) -> None:
        matrix, comm, width = pc.getOperators()[1], pc.comm.tompi4py(), self._width
        own = PETSc.IS().createBlock(width, separators.astype(PETSc.IntType), comm=comm)
        interface = matrix.createSubMatrix(own, own)
        numbers = matrix.createVecRight()
        first, end = (index // width for index in interface.getOwnershipRange())
        numbers.array_w.reshape(-1, width)[self._separators, 0] = np.arange(first, end)
        rim = np.concatenate([separators, ghosts]) * width
        local = PETSc.Vec().createSeq(len(rim), comm=MPI.COMM_SELF)
        gatherer(numbers, rim, local).scatter(numbers, local)
        index = (local.array_r[:, None] * width + np.arange(width)).astype(PETSc.IntType)

        rows, columns, blocks = factor.remainder()
        update = PETSc.Mat().create(comm)
        update.setSizes(interface.getSizes(), bsize=width)
        update.setType("aij")
        update.setUp()
        if len(blocks):
            update.setValuesRCV(
                index[rows], index[columns], blocks.reshape(len(rows), -1), addv=True
            )
        update.assemble()
        update.axpy(1.0, interface, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        update.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        self._rhs, self._solution = update.createVecs()
        self._local = PETSc.Vec().createSeq(index.size, comm=MPI.COMM_SELF)
        self._scatter = gatherer(self._rhs, index.ravel(), self._local)
        if self._interface_ksp is not None:
            self._interface_ksp.destroy()
        self._interface_ksp = None
        if update.getSize()[0]:
            self._interface_ksp = ksp = PETSc.KSP().create(comm)
            ksp.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}interface_")
            ksp.setOperators(update)
            ksp.setType("preonly")
            ksp.getPC().setType("cholesky")
            ksp.getPC().setFactorSolverType("mumps")
            ksp.setFromOptions()
            ksp.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        rhs, solution = x.array_r, y.array_w
        self._forward(*self._fixed, address(rhs), self._work)
        if self._interface_ksp is not None:
            self._rhs.array_w[:] = rhs.reshape(-1, self._width)[self._separators].ravel()
            self._local.array_w[:] = self._rim.ravel()
            self._scatter.scatter(self._local, self._rhs, addv=True, mode="reverse")
            self._interface_ksp.solve(self._rhs, self._solution)
            self._scatter.scatter(self._solution, self._local)
            self._rim[:] = self._local.array_r.reshape(self._rim.shape)
            solution.reshape(-1, self._width)[self._separators] = self._rim[: len(self._separators)]
        self._backward(*self._fixed, self._work, address(solution))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII(f"Direct: block LDL^T with {self.entries} stored entries\n")
            if self._interface_ksp is not None:
                self._interface_ksp.view(viewer)

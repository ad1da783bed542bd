"""Symmetric Gauss-Seidel sweeps that update all the rows of a facet at once.

PETSc's SOR updates the rows one by one, and cannot use vector instructions. Only the matrix's
entries are rounded to single precision, and not the vectors, so the sweeps stay linear in any
units.
"""

import numpy as np
from firedrake.petsc import PETSc

from ..kernels import loader
from ..kernels.instructions import instruction_set
from ..kernels.loader import address


def _starts(counts: np.ndarray) -> np.ndarray:
    """Return where consecutive ranges of these lengths start, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate the integer ranges that start at `firsts` and have the lengths `counts`."""
    return np.arange(counts.sum()) + np.repeat(firsts - _starts(counts)[:-1], counts)


class FacetSweeps:
    """A PETSc Python PC for matrices of one pattern, whose diagonal facet blocks are the identity.

    All the rows of a facet must have the same columns. The ranks sweep at the same time, and
    exchange their ghost values before each change of direction.

    Parameters
    ----------
    facet_sizes
        The number of rows of each owned facet.
    damping
        The factor on the updates of each owned facet.
    count
        The number of symmetric sweeps, each of which goes forward and then backward.
    """

    def __init__(self, facet_sizes: np.ndarray, damping: np.ndarray, count: int) -> None:
        self._sizes = facet_sizes
        self._damping = damping
        self._count = count
        self._iterate: PETSc.Vec = None

    def _analyse(self, matrix: PETSc.Mat, start: np.ndarray, columns: np.ndarray) -> None:
        """Cut each facet's rows into strips that fit a SIMD vector, and find the ghost columns."""
        comm = matrix.comm.tompi4py()
        first, end = matrix.getOwnershipRange()
        lanes = instruction_set(comm).lanes
        library = loader.library("sweeps.c", comm)
        self._fill, self._sweep = (loader.function(library, name) for name in ("fill", "sweep"))

        heads = np.flatnonzero(_ranges(0 * self._sizes, self._sizes) % lanes == 0)
        first_row = np.append(heads, end - first)
        lengths = np.diff(start)[heads]
        columns = columns[_ranges(start[heads], lengths)]
        is_ghost = (columns < first) | (columns >= end)
        ghosts, places = np.unique(columns[is_ghost], return_inverse=True)
        local = (columns - first).astype(np.int32)
        local[is_ghost] = end - first + places

        self._arrays = (
            *(first_row, _starts(lengths), start[first_row].astype(np.int64), local),
            np.zeros(start[-1] + lanes, dtype=np.float32),
            np.repeat(self._damping, self._sizes)[heads].astype(float),
        )
        self._record = loader.record(len(heads), *self._arrays)
        self._values = np.zeros(end - first + len(ghosts))
        self._iterate = PETSc.Vec().createGhostWithArray(
            ghosts, self._values, (end - first, None), comm=comm
        )

    def setUp(self, pc: PETSc.PC) -> None:
        """Copy the entries of the PC's matrix, in single precision."""
        matrix = pc.getOperators()[1]
        start, columns, values = matrix.getValuesCSR()
        if self._iterate is None:
            self._analyse(matrix, start, columns)
        self._fill(address(self._record), address(values))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sweep from a zero guess for the right-hand side `x`, into `y`."""
        strips = address(self._record)
        rhs = x.array_r
        self._values[:] = 0
        for turn in range(2 * self._count):
            if turn and pc.comm.size > 1:
                self._iterate.ghostUpdate()
            self._sweep(strips, turn % 2, address(rhs), address(self._values))
        y.array_w[:] = self._values[: len(rhs)]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the number of sweeps, for `-ksp_view`."""
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII(f"{self._count} symmetric Gauss-Seidel sweeps by facets\n")

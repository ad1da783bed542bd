"""One stored matrix for each cell, applied to all cells at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from . import loader
from .instructions import instruction_set
from .loader import address


class _Group(NamedTuple):
    """Cells whose matrices use the same rows and columns, in the layout of cell_blocks.c."""

    batches: int
    rows: int
    columns: int
    cells: np.ndarray  # [batch, lane]
    row_of: np.ndarray
    column_of: np.ndarray
    entries: np.ndarray  # [batch, entry, lane]


def _group(
    batches: np.ndarray, used_rows: np.ndarray, used_columns: np.ndarray, symmetric: bool
) -> _Group:
    row_of = np.flatnonzero(used_rows)
    column_of = np.flatnonzero(used_columns)
    rows = len(row_of)
    columns = len(column_of)
    size = rows * (rows + 1) // 2 if symmetric else rows * columns
    entries = loader.aligned_zeros(len(batches), size, batches.shape[1])
    return _Group(len(batches), rows, columns, batches, row_of, column_of, entries)


def _patterns(used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of a mask, and for each row its index among them."""
    if used.all():
        return np.ones((1, used.shape[1]), dtype=bool), np.zeros(len(used), dtype=int)
    packed = np.ascontiguousarray(np.packbits(used, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return used[firsts], kinds


class CellBlocks:
    """A block-diagonal matrix with one dense block for each cell, initially zero.

    `blocks[cells] = matrices` stores the blocks of a slice of cells, and `blocks[cells]` returns a
    copy of them, as [cell, row, column]. The slice's step must be 1. Construction is collective.

    Parameters
    ----------
    shape
        The numbers of cells, and of rows and columns in a block.
    comm
        The mesh's communicator.
    symmetric
        Whether the blocks are symmetric. Only the lower triangle of their symmetric part is then
        stored.
    used_rows, used_columns
        Masks [cell, row] and [cell, column], which should have few distinct patterns. Entries
        outside them stay zero, and cost neither memory nor time.

    Attributes
    ----------
    address
        The address of the entries, as [batch, entry, lane], for other C kernels. It is valid only
        if all rows and columns are used.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        comm: MPI.Comm,
        symmetric: bool = False,
        used_rows: np.ndarray | bool = True,
        used_columns: np.ndarray | bool = True,
    ) -> None:
        self._shape = shape
        self._comm = comm
        count, rows, columns = shape
        used = np.empty((count, rows + columns), dtype=bool)
        used[:, :rows] = used_rows
        used[:, rows:] = used_columns
        patterns, kinds = _patterns(used)
        lanes = instruction_set(comm).lanes
        self._groups = []
        self._places = np.empty((count, 2), dtype=np.int64)
        for kind, pattern in enumerate(patterns):
            cells = np.flatnonzero(kinds == kind)
            self._places[cells, 0] = kind
            self._places[cells, 1] = np.arange(len(cells))
            batches = loader.in_batches(cells, lanes)
            self._groups.append(_group(batches, pattern[:rows], pattern[rows:], symmetric))
        self.address = address(self._groups[0].entries)

        self._table = np.array([loader.record(*group) for group in self._groups])
        sizes = rows, columns, symmetric, len(patterns)
        self._record = loader.record(*sizes, self._table, self._places)
        self._blocks = address(self._record)
        self._dll = dll = loader.library("cell_blocks.c", comm)
        self._store, self._fetch = (loader.function(dll, name) for name in ("store", "fetch"))
        self._apply = loader.function(dll, "apply")
        self._transposed = self._apply if symmetric else loader.function(dll, "apply_transposed")

    def __setitem__(self, cells: slice, matrices: np.ndarray) -> None:
        first, end, _ = cells.indices(self._shape[0])
        _, *block = self._shape
        matrices = np.ascontiguousarray(matrices.reshape(end - first, *block), dtype=float)
        self._store(self._blocks, first, end, address(matrices))

    def share(self, tables: np.ndarray, factors: np.ndarray, holds: np.ndarray) -> None:
        """Declare that some cells' blocks are combinations of a few shared matrices. Collective.

        Products then read less memory. All blocks must still be stored, and they must be neither
        symmetric nor masked.

        Parameters
        ----------
        tables
            The shared matrices, as [term, row, column].
        factors
            Their coefficients, as [cell, term].
        holds
            For each cell, whether its block equals Σ factors[cell, term] tables[term].
        """
        (group,) = self._groups
        self._sharing = (
            holds[group.cells].all(1).astype(np.int64),
            loader.lanes_last(factors[group.cells]),
            loader.in_panels(np.hstack(list(tables)), instruction_set(self._comm).panel),
        )
        self._shared = loader.record(len(tables), *self._sharing)
        self._apply = partial(loader.function(self._dll, "apply_shared"), address(self._shared))

    def __getitem__(self, cells: slice) -> np.ndarray:
        first, end, _ = cells.indices(self._shape[0])
        matrices = np.zeros((end - first, *self._shape[1:]))
        self._fetch(self._blocks, first, end, address(matrices))
        return matrices

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each cell's vector by its block, from [cell, column] to [cell, row].

        `vectors` must be a contiguous array of float64.
        """
        return self._product(self._apply, vectors, *self._shape[1:])

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by the transposed blocks, from [cell, row] to [cell, column].

        `vectors` must be a contiguous array of float64.
        """
        return self._product(self._transposed, vectors, *self._shape[:0:-1])

    def _product(
        self, kernel: Callable, vectors: np.ndarray, rows: int, columns: int
    ) -> np.ndarray:
        assert vectors.size == self._shape[0] * columns
        result = np.empty((self._shape[0], rows))
        kernel(self._blocks, address(vectors), address(result))
        return result

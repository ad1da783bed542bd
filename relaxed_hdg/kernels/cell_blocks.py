"""One stored matrix for each cell, applied to all cells at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from . import loader
from .instructions import instruction_set
from .loader import address


class CellBlocks:
    def __init__(
        self, shape: tuple[int, int, int], comm: MPI.Comm, symmetric: bool = False
    ) -> None:
        """Zeros of the shape [cell, row, column]. Of symmetric ones, half is stored. Collective."""
        self._shape, self._symmetric = shape, symmetric
        cells, rows, columns = shape
        lanes, entries = instruction_set(comm).lanes, rows * columns
        if symmetric:
            entries = rows * (rows + 1) // 2
        self._blocks = loader.aligned_zeros(-(-cells // lanes), entries, lanes)
        self.address, self._comm = address(self._blocks), comm
        self._arguments = *shape, self.address
        self._dll = dll = loader.library("cell_blocks.c", comm)
        self._store, self._fetch = (loader.function(dll, name) for name in ("store", "fetch"))
        self._apply = loader.function(dll, "apply_symmetric" if symmetric else "apply")
        self._transposed = self._apply if symmetric else loader.function(dll, "apply_transposed")

    def __setitem__(self, cells: slice, matrices: np.ndarray) -> None:
        (first, end, _), (_, *block) = cells.indices(self._shape[0]), self._shape
        matrices = np.ascontiguousarray(matrices.reshape(end - first, *block), dtype=float)
        self._store(first, end, *self._arguments[1:], self._symmetric, address(matrices))

    def share(self, tables: np.ndarray, factors: np.ndarray, holds: np.ndarray) -> None:
        """Says that where it `holds`, a cell's matrix is Σ factors[cell, term] tables[term].

        Products then read less memory. Not for symmetric ones. Collective.
        """
        target = instruction_set(self._comm)
        cells = loader.in_batches(np.arange(self._shape[0]), target.lanes)
        self._sharing = (
            holds[cells].all(1).astype(np.int64),
            loader.lanes_last(factors[cells]),
            loader.in_panels(np.hstack(list(tables)), target.panel),
        )
        self._record = loader.record(len(tables), *self._sharing)
        self._apply = partial(loader.function(self._dll, "apply_shared"), address(self._record))

    def __getitem__(self, cells: slice) -> np.ndarray:
        first, end, _ = cells.indices(self._shape[0])
        matrices = np.empty((end - first, *self._shape[1:]))
        self._fetch(first, end, *self._arguments[1:], self._symmetric, address(matrices))
        return matrices

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """[cell, column] to [cell, row]"""
        return self._product(self._apply, vectors, *self._shape[1:])

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        return self._product(self._transposed, vectors, *self._shape[:0:-1])

    def _product(
        self, kernel: Callable, vectors: np.ndarray, rows: int, columns: int
    ) -> np.ndarray:
        assert vectors.size == self._shape[0] * columns
        result = np.empty((self._shape[0], rows))
        kernel(*self._arguments, address(vectors), address(result))
        return result

"""One stored matrix for each cell, applied to all cells at once."""

from collections.abc import Callable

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
        self._arguments = *shape, address(self._blocks)
        dll = loader.library("cell_blocks.c", comm)
        self._store, self._fetch = (loader.function(dll, name) for name in ("store", "fetch"))
        self._apply = loader.function(dll, "apply_symmetric" if symmetric else "apply")
        self._transposed = self._apply if symmetric else loader.function(dll, "apply_transposed")

    def __setitem__(self, cells: slice, matrices: np.ndarray) -> None:
        (first, end, _), (_, *block) = cells.indices(self._shape[0]), self._shape
        matrices = np.ascontiguousarray(matrices.reshape(end - first, *block), dtype=float)
        self._store(first, end, *self._arguments[1:], self._symmetric, address(matrices))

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

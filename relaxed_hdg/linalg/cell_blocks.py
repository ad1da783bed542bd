"""One stored matrix for each cell, applied to all cells at once."""

import numpy as np
from mpi4py import MPI

from .. import _native
from .._native import address


class CellBlocks:
    def __init__(self, matrices: np.ndarray, comm: MPI.Comm, symmetric: bool = False) -> None:
        """`matrices` is [cell, row, column]. Of symmetric ones, half is stored. Collective."""
        self._shape = cells, rows, _ = matrices.shape
        if symmetric:
            lower = np.tril_indices(rows)
            matrices = (matrices[:, *lower] + matrices[:, *lower[::-1]]) / 2
        self._blocks = _native.lanes_last(matrices[_native.in_batches(np.arange(cells))])
        self._arguments = *self._shape, address(self._blocks)
        dll = _native.library("linalg/cell_blocks.c", comm)
        self._apply = _native.function(dll, "apply_symmetric" if symmetric else "apply")
        self._transposed = self._apply if symmetric else _native.function(dll, "apply_transposed")

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """[cell, column] to [cell, row]"""
        result = np.empty(self._shape[:2])
        self._apply(*self._arguments, address(vectors), address(result))
        return result

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        result = np.empty(self._shape[::2])
        self._transposed(*self._arguments, address(vectors), address(result))
        return result

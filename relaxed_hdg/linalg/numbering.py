"""The rows of a trace system: on each rank its facets' unknowns, and then any cell pressures."""

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.facets import Facets
from .trace_ksp import assemble


class Numbering:
    def __init__(self, facets: Facets, used: np.ndarray, has_pressures: bool = False) -> None:
        """`used` is [side, facet unknown]. The others get the number -1. Collective."""
        self._facets, self._used, comm = facets, used[facets.owners], facets.comm
        self._places = None if self._used.all() else np.flatnonzero(self._used)
        self.block_sizes = self._used.sum(1)
        uniform = comm.allreduce(self._places is not None) == 0
        self.block_size = used.shape[1] if uniform else 1
        self.facet_rows = int(self.block_sizes.sum())
        self.size = self.facet_rows + has_pressures * facets.cells
        rows = np.arange(self.size, dtype=PETSc.IntType) + (comm.scan(self.size) - self.size)
        self.pressures = rows[self.facet_rows :] if has_pressures else None
        self.owned = np.full(self._used.shape, -1, dtype=PETSc.IntType)  # [owned facet, unknown]
        self.owned[self._used] = rows[: self.facet_rows]

    def pack(self, values: np.ndarray) -> np.ndarray:
        """From [owned facet, facet unknown] to the facets' rows."""
        return values.ravel() if self._places is None else values.take(self._places)

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        if self._places is None:
            return rows[: self.facet_rows].reshape(self._used.shape)
        values = np.zeros(self._used.size)
        values[self._places] = rows[: self.facet_rows]
        return values.reshape(self._used.shape)

    def assemble(
        self, matrices: np.ndarray, fixed: np.ndarray, fixed_pressures: np.ndarray | None = None
    ) -> PETSc.Mat:
        """Sums the cells' matrices, and adds 1 to the diagonal in the fixed rows. Collective."""
        facets, width = self._facets, self._used.shape[1]
        index = facets.spread(self.owned).reshape(facets.cells, facets.per_cell * width)
        held, block_size = self.owned[fixed & self._used], self.block_size
        if self.pressures is not None:
            index, block_size = np.column_stack([index, self.pressures]), 1
            if fixed_pressures is not None:
                held = np.concatenate([held, self.pressures[fixed_pressures]])
        in_cell = (index >= 0).sum(1)
        of_both = facets.sum(np.repeat(in_cell, facets.per_cell)[:, None])[:, 0]
        of_both -= self.block_sizes * ~facets.on_boundary[facets.owners]
        lengths = np.concatenate([np.repeat(of_both, self.block_sizes), in_cell])[: self.size]
        sizes = self.size, self.size
        return assemble(
            facets.comm, sizes, index, index, matrices, lengths, (block_size, block_size), held
        )

"""The rows of a trace system: on each rank its facets' unknowns, and then any cell pressures."""

from collections.abc import Iterable

import numpy as np
from firedrake.petsc import PETSc

from .._support.parallel import anywhere
from ..mesh.facets import Facets
from .matrices import add_blocks, add_identity, empty_matrix


class Numbering:
    def __init__(self, facets: Facets, used: np.ndarray, has_pressures: bool = False) -> None:
        """`used` is [side, facet unknown]. The others get the number -1. Collective."""
        self._facets, self._used, comm = facets, used[facets.owners], facets.comm
        self._places = None if self._used.all() else np.flatnonzero(self._used)
        self.block_sizes = self._used.sum(1)
        self.block_size = 1 if anywhere(comm, self._places is not None) else used.shape[1]
        self.facet_rows = int(self.block_sizes.sum())
        self.size = self.facet_rows + has_pressures * facets.cells
        rows = np.arange(self.size, dtype=PETSc.IntType) + (comm.scan(self.size) - self.size)
        self.pressures = rows[self.facet_rows :] if has_pressures else None
        self.owned = np.full(self._used.shape, -1, dtype=PETSc.IntType)  # [owned facet, unknown]
        self.owned[self._used] = rows[: self.facet_rows]
        self.by_cell = facets.spread(self.owned).astype(PETSc.IntType)
        self.by_cell = self.by_cell.reshape(facets.cells, facets.per_cell * used.shape[1])
        self._matrices: dict[int, PETSc.Mat] = {}

    def numbers(self, used: np.ndarray) -> bool:
        """Whether it numbers just these unknowns. Collective."""
        same = np.array_equal(self._used, used[self._facets.owners])
        return not anywhere(self._facets.comm, not same)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """From [owned facet, facet unknown] to the facets' rows."""
        return values.ravel() if self._places is None else values.take(self._places)

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        if self._places is None:
            return rows[: self.facet_rows].reshape(self._used.shape)
        values = np.zeros(self._used.size)
        values[self._places] = rows[: self.facet_rows]
        return values.reshape(self._used.shape)

    def indices_of(self, count: int) -> np.ndarray:
        """Of the rows of the cells' matrices of that size, whose last may be the pressure's."""
        if count == self.by_cell.shape[1]:
            return self.by_cell
        pressures = np.full(self._facets.cells, -1) if self.pressures is None else self.pressures
        return np.column_stack([self.by_cell, pressures])

    def _allocate(self, columns: "Numbering") -> PETSc.Mat:
        facets = self._facets
        in_cell = (columns.by_cell >= 0).sum(1) + (columns.pressures is not None)
        of_both = facets.sum(np.repeat(in_cell, facets.per_cell)[:, None])[:, 0]
        of_both -= columns.block_sizes * ~facets.on_boundary[facets.owners]
        lengths = np.concatenate([np.repeat(of_both, self.block_sizes), in_cell])[: self.size]
        block_size = self.block_size if columns is self and self.pressures is None else 1
        return empty_matrix(facets.comm, (self.size, columns.size), lengths, (block_size,) * 2)

    def assemble(
        self,
        matrices: Iterable[tuple[slice, np.ndarray]],
        fixed: np.ndarray,
        fixed_pressures: np.ndarray | None = None,
        columns: "Numbering | None" = None,
    ) -> PETSc.Mat:
        """Sums the cells' matrices, and adds 1 to the diagonal in the fixed rows. Collective.

        Each call fills the same matrix, so that solvers that hold it reuse their analysis. With
        other `columns` it is a block off the diagonal.
        """
        columns = columns or self
        if (matrix := self._matrices.get(id(columns))) is None:
            matrix = self._matrices[id(columns)] = self._allocate(columns)
        else:
            matrix.zeroEntries()
        indices = None
        for cells, blocks in matrices:
            indices = indices or [each.indices_of(blocks.shape[1]) for each in (self, columns)]
            add_blocks(matrix, indices[0][cells], indices[1][cells], blocks)
        if columns is self:
            add_identity(matrix, self.owned[fixed & self._used])
            if self.pressures is not None and fixed_pressures is not None:
                add_identity(matrix, self.pressures[fixed_pressures])
        matrix.assemble()
        return matrix

"""The rows of a trace system: on each rank its facets' unknowns, and then any cell pressures."""

from collections.abc import Iterable, Sequence
from itertools import chain, product

import numpy as np
from firedrake.petsc import PETSc

from .._support.parallel import anywhere, largest
from ..mesh.facets import Facets
from .matrices import add_blocks, add_identity, empty_matrix

Chunks = Iterable[tuple[slice, np.ndarray]]  # each item has a few cells, and their matrices


class Numbering:
    """The global row numbers of the facet unknowns and of the cells' pressures. Collective.

    Parameters
    ----------
    facets
        The mesh's facets.
    used
        The mask [side, facet unknown] of the unknowns that get a row. The others get the number -1.
    has_pressures
        Whether each cell gets a row for its pressure.

    Attributes
    ----------
    size, facet_rows
        The number of this rank's rows, and how many of them belong to facets.
    block_sizes
        The number of rows of each owned facet.
    block_size
        The block size of the facets' rows for PETSc, which is 1 if the facets differ.
    owned, by_cell
        The row numbers, as [owned facet, facet unknown] and as [cell, its facets' unknowns].
    pressures
        The row number of each cell's pressure, or None.
    """

    def __init__(self, facets: Facets, used: np.ndarray, has_pressures: bool = False) -> None:
        self._facets = facets
        self._used = used[facets.owners]
        comm = facets.comm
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
        self._by_blocks = False

    def numbers(self, used: np.ndarray) -> bool:
        """Return whether exactly the unknowns of the mask `used` have rows. Collective."""
        same = np.array_equal(self._used, used[self._facets.owners])
        return not anywhere(self._facets.comm, not same)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's facet rows of a vector, from values [owned facet, facet unknown]."""
        return values.ravel() if self._places is None else values.take(self._places)

    def unpack(self, rows: np.ndarray) -> np.ndarray:
        """Return a vector's facet rows as [owned facet, facet unknown], with zeros where unused."""
        if self._places is None:
            return rows[: self.facet_rows].reshape(self._used.shape)
        values = np.zeros(self._used.size)
        values[self._places] = rows[: self.facet_rows]
        return values.reshape(self._used.shape)

    def indices(self, cells: slice, count: int) -> np.ndarray:
        """Return the global row numbers for the matrices of a few cells, as [cell, row].

        Parameters
        ----------
        cells
            The cells.
        count
            The number of rows of each matrix. A row beyond those of the facets is the pressure's.
        """
        own = self.by_cell[cells]
        if count == own.shape[1]:
            return own
        pressures = np.full(len(own), -1) if self.pressures is None else self.pressures[cells]
        return np.column_stack([own, pressures])

    def store_by_blocks(self) -> None:
        """Choose `baij` storage if all facets that have rows have equally many. Collective.

        Storage by blocks saves a third of the memory.
        """
        most = int(largest(self._facets.comm, self.block_sizes.max(initial=0)))
        if most and not anywhere(self._facets.comm, (self.block_sizes % most).any()):
            self.block_size = most
            self._by_blocks = True

    def _allocate(self, columns: "Numbering") -> PETSc.Mat:
        facets = self._facets
        in_cell = (columns.by_cell >= 0).sum(1) + (columns.pressures is not None)
        of_both = facets.sum(np.repeat(in_cell, facets.per_cell)[:, None])[:, 0]
        of_both -= columns.block_sizes * ~facets.on_boundary[facets.owners]
        lengths = np.concatenate([np.repeat(of_both, self.block_sizes), in_cell])[: self.size]
        block_size = self.block_size if columns is self and self.pressures is None else 1
        sizes = (self.size, columns.size)
        by_blocks = self._by_blocks and columns is self
        return empty_matrix(facets.comm, sizes, lengths, (block_size,) * 2, by_blocks)

    def zeroed(self, columns: "Numbering") -> PETSc.Mat:
        """Return a zero matrix with these rows, and with the rows of `columns` as its columns.

        Each call returns the same object, so solvers that hold it reuse their symbolic analysis.
        """
        if (matrix := self._matrices.get(id(columns))) is None:
            matrix = self._matrices[id(columns)] = self._allocate(columns)
        else:
            matrix.zeroEntries()
        return matrix

    def assemble(
        self, matrices: Chunks, fixed: np.ndarray, fixed_pressures: np.ndarray | None = None
    ) -> PETSc.Mat:
        """Return the sum of the cells' matrices, with 1 on the diagonal of fixed rows. Collective.

        Parameters
        ----------
        matrices
            The cells' matrices, whose fixed rows and columns must already be zero.
        fixed
            The mask [owned facet, facet unknown] of the unknowns that are held at zero.
        fixed_pressures
            The mask of the cells whose pressure is held at zero.
        """
        return assemble_blocks([self], matrices, fixed, fixed_pressures)[0][0]


def assemble_blocks(
    parts: Sequence[Numbering],
    matrices: Chunks,
    fixed: np.ndarray,
    fixed_pressures: np.ndarray | None = None,
) -> list[list[PETSc.Mat]]:
    """Assemble one matrix for each pair of numberings, as [row part][column part]. Collective.

    `parts` are the numberings, and the other arguments are those of `Numbering.assemble`.
    """
    blocks = [[one.zeroed(other) for other in parts] for one in parts]
    for cells, values in matrices:
        indices = [part.indices(cells, values.shape[1]) for part in parts]
        for matrix, (rows, columns) in zip(chain(*blocks), product(indices, indices)):
            add_blocks(matrix, rows, columns, values)
    for n, part in enumerate(parts):
        add_identity(blocks[n][n], part.owned[fixed & (part.owned >= 0)])
        if part.pressures is not None and fixed_pressures is not None:
            add_identity(blocks[n][n], part.pressures[fixed_pressures])
    for matrix in chain(*blocks):
        matrix.assemble()
    return blocks

"""The basis in which each facet's diagonal block is the identity.

In it a point smoother is a facet smoother, and residuals do not depend on units or on ν.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._support.arrays import merge
from ..kernels.cell_blocks import CellBlocks
from ..mesh.facets import Facets
from .numbering import Numbering


def side_blocks(matrices: np.ndarray, sides: int) -> np.ndarray:
    """The diagonal blocks of the cells' matrices, as [cell, side, unknown, unknown]."""
    width = matrices.shape[1] // sides
    return np.einsum("csisj->csij", matrices.reshape(len(matrices), sides, width, sides, width))


def transformed(
    chunks: Iterable[tuple[slice, np.ndarray]], basis: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Changes each side's unknowns to the columns of [cell, side, unknown, unknown], in place."""
    sides, width = basis.shape[1:3]
    for cells, matrices in chunks:
        for side in range(sides):
            rows = slice(side * width, (side + 1) * width)
            own = basis[cells, side]
            matrices[:, rows] = own.swapaxes(1, 2) @ matrices[:, rows]
            matrices[:, :, rows] = matrices[:, :, rows] @ own
        yield cells, matrices


class FacetBasis:
    def __init__(
        self, facets: Facets, numbering: Numbering, own: np.ndarray, fixed: np.ndarray
    ) -> None:
        """`own` are the `side_blocks`, and `fixed` is [owned facet, unknown]. Collective."""
        self._facets = facets
        self._numbering = numbering
        width = fixed.shape[1]
        blocks = facets.sum(own.reshape(facets.sides, width**2)).reshape(len(fixed), width, width)
        free = ~fixed[:, :, None] & ~fixed[:, None, :]
        # The unknowns have different units, and eigenvalues are only as good as the largest one.
        size = np.sqrt(np.abs(np.einsum("fii->fi", blocks)) + fixed)
        scaled = (blocks + blocks.swapaxes(1, 2)) / (2 * size[:, :, None] * size[:, None, :])
        values, vectors = np.linalg.eigh(np.where(free, scaled, np.eye(width)))
        roots = np.sqrt(np.maximum(np.abs(values), 1e-16))[:, None, :]
        self._fixed = fixed
        self._columns = CellBlocks(blocks.shape, facets.comm, False, ~fixed, ~fixed)
        self._columns[:] = vectors / roots @ vectors.swapaxes(1, 2) / size[:, :, None]

    def by_side(self) -> np.ndarray:
        """For `transformed`. Collective."""
        facets = self._facets
        width = self._fixed.shape[1]
        columns = facets.spread(merge(self._columns[:], 1))
        return columns.reshape(facets.cells, facets.per_cell, width, width)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """In this basis, of the functions [owned facet, unknown, function]."""
        fixed = self._fixed[:, :, None]
        padding = fixed * np.eye(fixed.shape[1])
        return np.linalg.solve(self._columns[:] + padding, ~fixed * values)

    def rows(self, loads: np.ndarray) -> np.ndarray:
        """From loads [owned facet, unknown] to a right-hand side."""
        return self._numbering.pack(self._columns.transposed(np.ascontiguousarray(loads)))

    def values(self, rows: np.ndarray) -> np.ndarray:
        """From a solution to [owned facet, unknown]."""
        return self._columns(self._numbering.unpack(rows))

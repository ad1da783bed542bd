"""The basis in which each facet's diagonal block of the trace system is the identity.

In this basis a pointwise smoother acts as a block smoother by facets, and residuals do not depend
on the units or on ν.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._support.arrays import merge
from ..kernels.cell_blocks import CellBlocks
from ..mesh.facets import Facets
from .numbering import Numbering


def side_blocks(matrices: np.ndarray, sides: int) -> np.ndarray:
    """Return the blocks that couple each side to itself, as a view [cell, side, unknown, unknown].

    Parameters
    ----------
    matrices
        The cells' matrices, whose rows and columns are ordered side by side.
    sides
        The number of sides of a cell.
    """
    width = matrices.shape[1] // sides
    return np.einsum("csisj->csij", matrices.reshape(len(matrices), sides, width, sides, width))


def transformed(
    chunks: Iterable[tuple[slice, np.ndarray]], basis: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the cells' matrices in a new basis, overwriting each.

    Parameters
    ----------
    chunks
        Pairs of a slice of cells and their matrices. A last row and column for the pressure may
        follow those of the sides.
    basis
        The new basis vectors of each side, as the columns of [cell, side, unknown, unknown].
    """
    sides, width = basis.shape[1:3]
    for cells, matrices in chunks:
        for side in range(sides):
            rows = slice(side * width, (side + 1) * width)
            own = basis[cells, side]
            matrices[:, rows] = own.swapaxes(1, 2) @ matrices[:, rows]
            matrices[:, :, rows] = matrices[:, :, rows] @ own
        yield cells, matrices


class FacetBasis:
    """The change of basis that turns each facet's diagonal block into the identity. Collective.

    If a block is not symmetric, the basis is that of its symmetric part.

    Parameters
    ----------
    facets
        The mesh's facets.
    numbering
        The rows of the system.
    own
        The `side_blocks` of the cells' matrices, as [cell, side, unknown, unknown].
    fixed
        The mask [owned facet, unknown] of the unknowns that are held at zero.
    """

    def __init__(
        self, facets: Facets, numbering: Numbering, own: np.ndarray, fixed: np.ndarray
    ) -> None:
        self._facets = facets
        self._numbering = numbering
        width = fixed.shape[1]
        blocks = facets.sum(own.reshape(facets.sides, width**2)).reshape(len(fixed), width, width)
        free = ~fixed[:, :, None] & ~fixed[:, None, :]
        # Scale first: the unknowns have different units, and the round-off in every eigenvalue is
        # relative to the largest one.
        size = np.sqrt(np.abs(np.einsum("fii->fi", blocks)) + fixed)
        scaled = (blocks + blocks.swapaxes(1, 2)) / (2 * size[:, :, None] * size[:, None, :])
        values, vectors = np.linalg.eigh(np.where(free, scaled, np.eye(width)))
        roots = np.sqrt(np.maximum(np.abs(values), 1e-16))[:, None, :]
        self._fixed = fixed
        self._columns = CellBlocks(blocks.shape, facets.comm, False, ~fixed, ~fixed)
        self._columns[:] = vectors / roots @ vectors.swapaxes(1, 2) / size[:, :, None]

    def by_side(self) -> np.ndarray:
        """Return the basis as [cell, side, unknown, unknown], for `transformed`. Collective."""
        facets = self._facets
        width = self._fixed.shape[1]
        columns = facets.spread(merge(self._columns[:], 1))
        return columns.reshape(facets.cells, facets.per_cell, width, width)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients in this basis of functions [owned facet, unknown, function]."""
        fixed = self._fixed[:, :, None]
        padding = fixed * np.eye(fixed.shape[1])
        return np.linalg.solve(self._columns[:] + padding, ~fixed * values)

    def rows(self, loads: np.ndarray) -> np.ndarray:
        """Return the right-hand side in this basis, for loads [owned facet, unknown]."""
        return self._numbering.pack(self._columns.transposed(np.ascontiguousarray(loads)))

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the values [owned facet, unknown] of a solution vector in this basis."""
        return self._columns(self._numbering.unpack(rows))

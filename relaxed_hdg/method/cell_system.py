"""The element matrices of a few cells, in the layout that linalg/ condenses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._support.arrays import merge


def facet_rows(normal: np.ndarray, tangential: np.ndarray) -> np.ndarray:
    """Join the rows of λ and of û into one array [cell, facet unknown, column].

    The second axis runs over all sides of the cell, one side after another.

    Parameters
    ----------
    normal
        The rows of λ, as [cell, side, mode, column].
    tangential
        The rows of û, as [cell, side, tangential mode, column].
    """
    return merge(np.concatenate([normal, tangential], 2), 1)


@dataclass
class CellSystem:
    """The element matrices of a problem in the velocity u, multiplier λ and facet velocity û.

    The first equation holds in each cell. The other two are summed over the sides of each facet::

        velocity u + normalᵀ λ + tangential_columnsᵀ û = load
                                              normal u = side load of λ
                                tangential u + facet û = side load of û

    A scalar uses the same layout, with c for u, ĉ for û, and no rows of λ.

    Attributes
    ----------
    velocity
        The matrix of u, as [cell, test function, trial function]. The trial functions may be a
        leading subset of the test functions: see `restricted`.
    normal
        The normal moments of u, as [cell, side, mode, function].
    tangential
        The coupling of u into the rows of û, as [cell, side, tangential mode, function].
    facet
        The matrix of û, as [cell, side, tangential mode, tangential mode]. If the sides of a cell
        are coupled, it is [cell, side, tangential mode, side, tangential mode].
    transposed_tangential
        The coupling of û into the rows of u, with the axes of `tangential`. None means that it
        equals `tangential`, as in a symmetric system.
    """

    velocity: np.ndarray
    normal: np.ndarray
    tangential: np.ndarray
    facet: np.ndarray
    transposed_tangential: np.ndarray | None = None

    @property
    def tangential_columns(self) -> np.ndarray:
        """The coupling of û into the rows of u, as [cell, side, tangential mode, function]."""
        return self.tangential if self.transposed_tangential is None else self.transposed_tangential

    def scaled(self, factor: float) -> "CellSystem":
        """Return this system with every block but the constraint `normal` multiplied by `factor`.

        The system must be symmetric, since `transposed_tangential` is dropped.
        """
        velocity = factor * self.velocity
        tangential = factor * self.tangential
        return CellSystem(velocity, self.normal, tangential, factor * self.facet)

    def restricted(self) -> "CellSystem":
        """Return this system with only those test functions that are also trial functions.

        The system must be symmetric, since `transposed_tangential` is dropped.
        """
        own = slice(self.velocity.shape[2])
        normal = self.normal[..., own]
        tangential = self.tangential[..., own]
        return CellSystem(self.velocity[:, own], normal, tangential, self.facet)

    def coupling(self, functions: slice, transposed: bool = False) -> np.ndarray:
        """Return the rows of λ and û together, as [cell, facet unknown, function].

        Parameters
        ----------
        functions
            The basis functions of u to keep.
        transposed
            Whether to take `tangential_columns` in place of `tangential`.
        """
        tangential = self.tangential_columns if transposed else self.tangential
        return facet_rows(self.normal[..., functions], tangential[..., functions])

    def add_facet_terms(self, matrices: np.ndarray) -> None:
        """Add `facet` to the rows and columns of û in `matrices`, in place.

        Parameters
        ----------
        matrices
            An array [cell, facet unknown, facet unknown], over all sides of each cell. It must be
            contiguous, or the sum may go into a copy.
        """
        cells, sides, modes, _ = self.normal.shape
        width = modes + self.tangential.shape[2]
        along = matrices.reshape(cells, sides, width, sides, width)[:, :, modes:, :, modes:]
        if self.facet.ndim == along.ndim:
            along += self.facet
        else:
            np.einsum("csisj->csij", along)[...] += self.facet


Systems = Callable[[slice], CellSystem]  # returns the matrices of a slice of the cells

"""The matrices of a few cells, as the linear algebra takes them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._support.arrays import merge


def facet_rows(normal: np.ndarray, tangential: np.ndarray) -> np.ndarray:
    """Joins rows [cell, side, row, column] of λ and of û, as [cell, facet unknown, column]."""
    return merge(np.concatenate([normal, tangential], 2), 1)


@dataclass
class CellSystem:
    """A problem in the cell velocity u, the multiplier λ and the facet velocity û.

    In each cell:               velocity u + normalᵀ λ + transposed_tangentialᵀ û = load
    Summed over a facet's sides:                                         normal u = side load
                                                          tangential u + facet û = side load
    """

    velocity: np.ndarray  # [cell, function, function]
    normal: np.ndarray  # [cell, side, mode, function]
    tangential: np.ndarray  # [cell, side, tangential mode, function]
    # [cell, side, tangential mode, tangential mode], with a second side if the sides are coupled
    facet: np.ndarray
    transposed_tangential: np.ndarray | None = None  # if it differs from `tangential`

    @property
    def tangential_columns(self) -> np.ndarray:
        return self.tangential if self.transposed_tangential is None else self.transposed_tangential

    def scaled(self, factor: float) -> "CellSystem":
        """A symmetric one, but for its constraints."""
        velocity = factor * self.velocity
        tangential = factor * self.tangential
        return CellSystem(velocity, self.normal, tangential, factor * self.facet)

    def restricted(self) -> "CellSystem":
        """A symmetric one, to the functions that are its columns."""
        own = slice(self.velocity.shape[2])
        normal = self.normal[..., own]
        tangential = self.tangential[..., own]
        return CellSystem(self.velocity[:, own], normal, tangential, self.facet)

    def coupling(self, functions: slice, transposed: bool = False) -> np.ndarray:
        """The rows of λ and û together, as [cell, facet unknown, function]."""
        tangential = self.tangential_columns if transposed else self.tangential
        return facet_rows(self.normal[..., functions], tangential[..., functions])

    def add_facet_terms(self, matrices: np.ndarray) -> None:
        """To contiguous matrices [cell, facet unknown, facet unknown]."""
        cells, sides, modes, _ = self.normal.shape
        width = modes + self.tangential.shape[2]
        along = matrices.reshape(cells, sides, width, sides, width)[:, :, modes:, :, modes:]
        if self.facet.ndim == along.ndim:
            along += self.facet
        else:
            np.einsum("csisj->csij", along)[...] += self.facet


Systems = Callable[[slice], CellSystem]  # gives the matrices of a few cells

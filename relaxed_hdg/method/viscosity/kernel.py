"""The interface to viscous_rows.c, which applies the viscous form for a viscosity that varies."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...kernels import loader
from ...kernels.cell_blocks import CellBlocks
from ...kernels.instructions import instruction_set
from ...kernels.loader import address
from ..reference_cell import ReferenceCell
from .field import ViscosityField


class StoredPieces(NamedTuple):
    """The matrices of all cells for ν = 1 and a penalty of 1, which the kernel combines.

    A tensor of degree k - 1 is flattened from [entry, mode]. The matrices that act on u have a row
    for each basis function, so that a divergence-free u reads only their first rows.
    """

    stress: CellBlocks  # Π Du
    gradients: CellBlocks  # (Du, ∇v)
    traces: CellBlocks  # <Du n, v̂>, and then Π uᵗ
    lift: CellBlocks  # the L with (L, σ) = <σn, v̂>
    facet_mass: CellBlocks  # k² <û/h, v̂>, with a cell's sides stacked one above the other


class ViscousKernel:
    """The C kernel that applies the viscous form to a velocity, and evaluates its shear rate.

    Parameters
    ----------
    stored
        The cells' matrices.
    cell
        The reference cell.
    weights
        The viscosity's quadrature weights on the physical cells, as [cell, point].
    modes
        The polynomials of degree k - 1 at the quadrature points, as [point, mode].
    along
        The number of modes of û on a side, over all its components.
    symmetric
        Whether the stress Du is ∇u + ∇uᵀ, rather than ∇u.
    comm
        The mesh's communicator. All ranks compile the kernel together.
    """

    def __init__(
        self,
        stored: StoredPieces,
        cell: ReferenceCell,
        weights: np.ndarray,
        modes: np.ndarray,
        along: int,
        symmetric: bool,
        comm: MPI.Comm,
    ) -> None:
        self._stored = stored
        self._shape = weights.shape
        self._functions = cell.solenoidal
        target = instruction_set(comm)
        panel = loader.best_panel([modes, modes.T], target)
        batches = loader.in_batches(np.arange(len(weights)), target.lanes)
        self._arrays = (  # kept alive here
            loader.lanes_last(weights[batches]),
            loader.in_panels(modes, panel),
            loader.in_panels(modes.T, panel),
        )
        blocks = (each.address for each in stored)
        self._workspace = loader.record(len(weights), int(symmetric), *blocks, *self._arrays)
        sizes = {"NB": cell.solenoidal, "NS": cell.size, "NQ": len(modes), "NM": modes.shape[1]}
        dll = loader.library("viscous_rows.c", comm, DIM=cell.dim, NA=along, PANEL=panel, **sizes)
        self._squared_shear_rate = loader.function(dll, "squared_shear_rate")
        self._rows = loader.function(dll, "rows")

    def shear_rate(self, velocity: np.ndarray) -> np.ndarray:
        """Return `forms.shear_rate` as [cell, point], for u as [cell, divergence-free function]."""
        assert velocity.shape[1] == self._functions
        squares = np.empty(self._shape)
        self._squared_shear_rate(address(self._workspace), address(velocity), address(squares))
        return np.sqrt(squares, out=squares)

    def rows(
        self,
        field: ViscosityField,
        facet_weights: np.ndarray,
        velocity: np.ndarray,
        along: np.ndarray,
        tests: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply the viscous form to u and û.

        Parameters
        ----------
        field
            The viscosity.
        facet_weights
            The factor of the penalty term in each cell, from `VaryingOperators.facet_weights`.
        velocity, along
            u as [cell, divergence-free function], and û as [side, mode of û].
        tests
            How many of the cell's basis functions to test with, from the first.

        Returns
        -------
        cells, sides
            The form tested with v, as [cell, function], and with v̂, as [side, mode of û].
        """
        assert velocity.shape[1] == self._functions
        per_cell = np.column_stack([field.least, facet_weights])
        inputs = [np.ascontiguousarray(each) for each in (field.values, per_cell, velocity, along)]
        cells = np.empty((len(velocity), tests))
        sides = np.empty(along.shape)
        outputs = address(cells), address(sides)
        self._rows(address(self._workspace), *map(address, inputs), tests, *outputs)
        return cells, sides

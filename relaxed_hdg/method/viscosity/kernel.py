"""The viscous form with a viscosity that varies, fast: the data of the kernel in viscous_rows.c."""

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
    """The matrices of all cells for ν = τ = 1. A tensor of degree k - 1 is [entry, mode].

    Those of u have a row for each function, so that a divergence-free u reads only the first rows.
    """

    stress: CellBlocks  # Π Du
    gradients: CellBlocks  # (Du, ∇v)
    traces: CellBlocks  # <Du n, v̂>, and then Π uᵗ
    lift: CellBlocks  # the L with (L, σ) = <σn, v̂>
    facet_mass: CellBlocks  # those of a cell's sides, one above the other


class ViscousKernel:
    """Applies the form to a velocity.

    Parameters
    ----------
    stored
        The cells' matrices.
    cell
        The reference cell.
    weights
        Those of the viscosity's quadrature, as [cell, point].
    modes
        The modes of degree k - 1 there, as [point, mode].
    along
        The number of modes of û on a side.
    symmetric
        Whether the stress is.
    comm
        The mesh's. All ranks compile the kernel together.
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
        """Return `forms.shear_rate` as [cell, point], of [cell, divergence-free function]."""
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
        """Return the rows [cell, function] and [side, mode of û].

        Parameters
        ----------
        field
            The viscosity.
        facet_weights
            What stands for the viscosity times the penalty, in each cell.
        velocity, along
            u as [cell, divergence-free function], and û as [side, mode of û].
        tests
            The number of functions to test with.
        """
        assert velocity.shape[1] == self._functions
        per_cell = np.column_stack([field.least, facet_weights])
        inputs = [np.ascontiguousarray(each) for each in (field.values, per_cell, velocity, along)]
        cells = np.empty((len(velocity), tests))
        sides = np.empty(along.shape)
        outputs = address(cells), address(sides)
        self._rows(address(self._workspace), *map(address, inputs), tests, *outputs)
        return cells, sides

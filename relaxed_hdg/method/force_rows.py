"""The force on each boundary side, from the fluxes that the scheme conserves."""

import numpy as np

from ..kernels.cell_blocks import CellBlocks
from .boundary_rows import BoundaryRows, BoundaryTables
from .data import DataMoments
from .problem import DiscreteProblem


class Turning:
    """ν∇uᵀn, which the physical stress has and the paper's flux lacks.

    It comes from the data where they give it, and otherwise from the velocity.
    """

    def __init__(self, tables: BoundaryTables, products: np.ndarray) -> None:
        """`products` [boundary side, mode, mode] multiplies a function's moments by ν."""
        cell = tables.problem.reference
        sides = len(tables.normal)
        shape = sides, cell.dim, cell.facet_modes, cell.solenoidal
        self._products = 0 * products
        self._rows = np.broadcast_to(0.0, shape)
        if not tables.problem.symmetric:
            self._products = products
            self._rows = products[:, None] @ tables.turning

    def mean_rows(self, is_given: np.ndarray) -> np.ndarray:
        """From the velocity to the integral, as [boundary side, component, function]."""
        return self._rows[:, :, 0] * ~is_given[:, None, None]

    def given(self, data: DataMoments) -> tuple[np.ndarray, np.ndarray]:
        """The sides where the data give it, and its moments [side, mode, component] there."""
        is_given = np.isfinite(data.turning).all((1, 2))
        return is_given, self._products @ np.where(is_given[:, None, None], data.turning, 0)

    def moments(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """On all boundary sides, from the rows of their cells."""
        is_given, moments = self.given(data)
        moments[~is_given] = np.einsum("simn,sn->smi", self._rows[~is_given], velocity[~is_given])
        return moments


class ForceRows:
    """The flux is λn - ν(t(Du n) - τ[u]/h). Uniform flows, as test functions, sum it up."""

    def __init__(self, problem: DiscreteProblem, rows: BoundaryRows, turning: Turning) -> None:
        normal, along = np.split(rows.tables.uniform_flows, [problem.modes.count], axis=2)
        shear = rows.tangential[:, :, : problem.reference.solenoidal]
        # [boundary side, component, velocity and then facet unknown]
        self._fluxes = np.concatenate([-along @ shear, normal, -along @ rows.facet], axis=2)
        self._blocks = CellBlocks(self._fluxes.shape, problem.comm)
        self._turning = turning
        self._data: DataMoments | None = None
        self._is_given: np.ndarray | None = None

    def __call__(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """[boundary side, component], from the rows of those sides and of their cells."""
        if data is not self._data:
            is_given, moments = self._turning.given(data)
            if self._is_given is None or not np.array_equal(self._is_given, is_given):
                matrices = self._fluxes.copy()
                matrices[..., : velocity.shape[1]] -= self._turning.mean_rows(is_given)
                self._blocks[:] = matrices
                self._is_given = is_given
            self._data, self._given = data, moments[:, 0].copy()
        return self._blocks(np.concatenate([velocity, traces], axis=1)) - self._given

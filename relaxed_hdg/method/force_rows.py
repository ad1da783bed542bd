"""The force on each boundary side, from the fluxes that the scheme conserves."""

import numpy as np

from ..kernels.cell_blocks import CellBlocks
from .boundary_rows import BoundaryRows, BoundaryTables
from .data import DataMoments
from .problem import DiscreteProblem


class Turning:
    """The term ν∇uᵀn on the boundary, which the physical stress has and the paper's flux lacks.

    The term comes from the boundary data where they determine it, and otherwise from the velocity.
    With the symmetric stress the flux already includes the term, so all moments here are zero.

    Parameters
    ----------
    tables
        The matrices of the boundary sides.
    products
        The matrices [boundary side, mode, mode] that take the moments of a function to those of ν
        times the function. For a uniform viscosity, the first axis may have length 1.
    """

    def __init__(self, tables: BoundaryTables, products: np.ndarray) -> None:
        cell = tables.problem.reference
        sides = len(tables.normal)
        shape = sides, cell.dim, cell.facet_modes, cell.solenoidal
        self._products = 0 * products
        self._rows = np.broadcast_to(0.0, shape)
        if not tables.problem.symmetric:
            self._products = products
            self._rows = products[:, None] @ tables.turning

    def mean_rows(self, is_given: np.ndarray) -> np.ndarray:
        """Return the matrix from the velocity to the integral of ν∇uᵀn over each side.

        The matrix is [boundary side, component, divergence-free function]. It is zero on the sides
        that the mask `is_given` marks, where the data give the term.
        """
        return self._rows[:, :, 0] * ~is_given[:, None, None]

    def given(self, data: DataMoments) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the boundary sides where the data give the term, and its moments.

        The moments are [boundary side, mode, component], and are zero on the other sides.
        """
        is_given = np.isfinite(data.turning).all((1, 2))
        return is_given, self._products @ np.where(is_given[:, None, None], data.turning, 0)

    def moments(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """Return the moments of ν∇uᵀn on all boundary sides, as [boundary side, mode, component].

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        data
            The boundary data at the same time.
        """
        is_given, moments = self.given(data)
        moments[~is_given] = np.einsum("simn,sn->smi", self._rows[~is_given], velocity[~is_given])
        return moments


class ForceRows:
    """The force of the fluid on each boundary side, from the scheme's own momentum flux.

    The flux is λn - ν((Du n)ᵗ - τ[u]/h). Testing it with a uniform flow along each axis integrates
    it over the side. The force is that integral, less the integral of the `Turning` term.

    Parameters
    ----------
    problem
        The discretised flow.
    rows
        The facet rows on the boundary, for the present viscosity and penalty.
    turning
        The term ν∇uᵀn, for the same viscosity.
    """

    def __init__(self, problem: DiscreteProblem, rows: BoundaryRows, turning: Turning) -> None:
        normal, along = np.split(rows.tables.uniform_flows, [problem.modes.count], axis=2)
        shear = rows.tangential[:, :, : problem.reference.solenoidal]
        # [boundary side, component, divergence-free function and then facet unknown]
        self._fluxes = np.concatenate([-along @ shear, normal, -along @ rows.facet], axis=2)
        self._blocks = CellBlocks(self._fluxes.shape, problem.comm)
        self._turning = turning
        self._data: DataMoments | None = None
        self._is_given: np.ndarray | None = None

    def __call__(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """Return the force on each side, as [boundary side, component].

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        traces
            λ and û as [boundary side, facet unknown], with the true values of the fixed unknowns.
        data
            The boundary data at the same time.
        """
        if data is not self._data:
            is_given, moments = self._turning.given(data)
            if self._is_given is None or not np.array_equal(self._is_given, is_given):
                matrices = self._fluxes.copy()
                matrices[..., : velocity.shape[1]] -= self._turning.mean_rows(is_given)
                self._blocks[:] = matrices
                self._is_given = is_given
            self._data, self._given = data, moments[:, 0].copy()
        return self._blocks(np.concatenate([velocity, traces], axis=1)) - self._given

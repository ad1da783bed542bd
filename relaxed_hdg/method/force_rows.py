"""The force on each boundary side, from the fluxes that the scheme conserves."""

import firedrake as fd
import numpy as np

from ..kernels.cell_blocks import CellBlocks
from . import forms
from .boundary_rows import BoundaryRows
from .data import DataMoments
from .pointwise import Kind, PointwiseForm
from .problem import DiscreteProblem


class Turning:
    """ν∇uᵀn, which the physical stress has and the paper's flux lacks.

    It comes from the data where they give it, and otherwise from the velocity.
    """

    def __init__(self, problem: DiscreteProblem, viscosity: float) -> None:
        cell, sides, exact = problem.reference, problem.boundary.sides, 2 * problem.reference.degree
        shape = len(sides), cell.dim, cell.facet_modes, cell.solenoidal
        self._weight, self._rows = 0.0, np.broadcast_to(0.0, shape)
        if not problem.symmetric:
            form = PointwiseForm(
                lambda e, u, mesh: forms.transposed_stress(u, e, mesh),
                (Kind.TRACE, Kind.GRADIENT),
                problem.geometry,
                cell,
                (exact, exact + 2),
                on_sides=True,
            )
            rows = problem.operators.on_sides(lambda cells: form(cells)[..., : shape[3]], sides)
            self._weight, self._rows = viscosity, viscosity * rows.reshape(shape)

    def mean_rows(self, is_given: np.ndarray) -> np.ndarray:
        """From the velocity to the integral, as [boundary side, component, function]."""
        return self._rows[:, :, 0] * ~is_given[:, None, None]

    def given(self, data: DataMoments) -> tuple[np.ndarray, np.ndarray]:
        """The sides where the data give it, and its moments [side, mode, component] there."""
        is_given = np.isfinite(data.turning).all((1, 2))
        return is_given, self._weight * np.where(is_given[:, None, None], data.turning, 0)

    def moments(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """On all boundary sides, from the rows of their cells."""
        is_given, moments = self.given(data)
        moments[~is_given] = np.einsum("simn,sn->smi", self._rows[~is_given], velocity[~is_given])
        return moments


class ForceRows:
    """The flux is λn - ν(t(Du n) - τ[u]/h). Uniform flows, as test functions, sum it up."""

    def __init__(self, problem: DiscreteProblem, rows: BoundaryRows, turning: Turning) -> None:
        cell, sides = problem.reference, problem.boundary.sides
        tests = np.stack([problem.traces_of(fd.Constant(e), sides) for e in np.eye(cell.dim)], 1)
        normal, along = np.split(tests, [problem.modes.count], axis=2)
        shear = rows.tangential[:, :, : cell.solenoidal]
        # [boundary side, component, velocity and then facet unknown]
        self._fluxes = np.concatenate([-along @ shear, normal, -along @ rows.facet], axis=2)
        self._blocks, self._turning = CellBlocks(self._fluxes.shape, problem.comm), turning
        self._data: DataMoments | None = None
        self._is_given: np.ndarray | None = None

    def __call__(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """[boundary side, component], from the rows of those sides and of their cells."""
        if data is not self._data:
            is_given, moments = self._turning.given(data)
            if self._is_given is None or not np.array_equal(self._is_given, is_given):
                matrices = self._fluxes.copy()
                matrices[..., : velocity.shape[1]] -= self._turning.mean_rows(is_given)
                self._blocks[:], self._is_given = matrices, is_given
            self._data, self._given = data, moments[:, 0].copy()
        return self._blocks(np.concatenate([velocity, traces], axis=1)) - self._given

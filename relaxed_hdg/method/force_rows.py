"""The force on each boundary side, from the fluxes that the scheme conserves."""

import numpy as np

from ..kernels.cell_blocks import CellBlocks
from . import forms
from .boundary_rows import BoundaryRows
from .data import DataMoments
from .pointwise import Kind, PointwiseForm
from .problem import DiscreteProblem


class ForceRows:
    """The flux is λn - ν(∂ₙuᵗ - τ[u]/h), where the physical stress has ν(∇u + ∇uᵀ)n.

    The rest, ν∇uᵀn, comes from the data where they give it, and otherwise from the velocity.
    """

    def __init__(self, problem: DiscreteProblem, viscosity: float, rows: BoundaryRows) -> None:
        self._viscosity, cell, sides = viscosity, problem.reference, problem.boundary.sides
        tests = np.stack([problem.rigid_motions.traces(e, sides) for e in np.eye(cell.dim)], axis=1)
        normal, along = np.split(tests, [problem.modes.count], axis=2)
        shear = rows.tangential[:, :, : cell.solenoidal]
        # [boundary side, component, velocity and then facet unknown]
        self._fluxes = np.concatenate([-along @ shear, normal, -along @ rows.facet], axis=2)
        self._blocks = CellBlocks(self._fluxes.shape, problem.comm)
        self._turning = _turning(problem)
        self._data: DataMoments | None = None
        self._is_given = np.zeros(0)

    def __call__(self, velocity: np.ndarray, traces: np.ndarray, data: DataMoments) -> np.ndarray:
        """[boundary side, component], from the rows of those sides and of their cells."""
        if data is not self._data:
            is_given = np.isfinite(data.turning)
            if not np.array_equal(self._is_given, is_given):
                matrices, turning = self._fluxes.copy(), self._turning * ~is_given[..., None]
                matrices[..., : turning.shape[2]] -= self._viscosity * turning
                self._blocks[:], self._is_given = matrices, is_given
            self._data, self._given = data, self._viscosity * np.where(is_given, data.turning, 0)
        return self._blocks(np.concatenate([velocity, traces], axis=1)) - self._given


def _turning(problem: DiscreteProblem) -> np.ndarray:
    """From a cell's velocity to ∫∇uᵀn, as [boundary side, component, function]."""
    cell, exact = problem.reference, 2 * problem.reference.degree
    form = PointwiseForm(
        lambda e, u, mesh: forms.transposed_stress(u, e, mesh),
        (Kind.TRACE, Kind.GRADIENT),
        problem.geometry,
        cell,
        (exact, exact + 2),
        on_sides=True,
    )
    return problem.operators.on_sides(
        lambda cells: form(cells)[:, :, :: cell.facet_modes, : cell.solenoidal],
        problem.boundary.sides,
    )

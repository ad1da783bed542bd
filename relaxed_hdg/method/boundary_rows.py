"""The facet rows of the Stokes system on the boundary, and what the data add to them."""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import merge
from .data import DataMoments
from .problem import DiscreteProblem


@dataclass(frozen=True)
class BoundaryTerms:
    """What the boundary data add to a `CellSystem` whose fixed unknowns are zero."""

    fixed: np.ndarray  # their true values, as [boundary side, facet unknown]
    side_load: np.ndarray  # [boundary side, facet unknown]
    cell_load: np.ndarray  # [boundary side, function], to be summed over a cell's sides


class BoundaryRows:
    """`normal`, `tangential` and `facet` are those of `CellSystem`, for each boundary side."""

    def __init__(self, problem: DiscreteProblem, viscosity: float, penalty: float) -> None:
        self._boundary, self._modes = problem.boundary, problem.modes
        operators, sides, size = problem.operators, problem.boundary.sides, problem.reference.size
        rows = viscosity * operators.on_sides(
            lambda cells: np.concatenate(operators.facet_terms(penalty, cells)[:2], 3), sides
        )
        self.normal = operators.on_sides(operators.normal, sides)
        self.tangential, self.facet = rows[..., :size], rows[..., size:]
        self._inverse_mass = np.linalg.inv(operators.on_sides(operators.facet_mass, sides))

    def terms(self, data: DataMoments) -> BoundaryTerms:
        closed, sticks = self._boundary.closed[:, None], self._boundary.sticks[:, None]
        modes, used = self._modes.count, self._modes.used[self._boundary.sides]
        moments = merge(data.tangential[:, :, :modes] * used[:, None], 1)
        multiplier = -data.normal * ~closed
        velocity = np.einsum("sij,sj->si", self._inverse_mass, moments * sticks)
        # All modes of a traction act on the cell, or a pressure on the boundary would drive a flow.
        cell_load = -np.einsum("smn,sm->sn", self.normal, multiplier)
        cell_load -= np.einsum("smn,sm->sn", self.tangential, velocity)
        fixed = np.hstack([multiplier[:, :modes] * used, velocity])
        side_load = np.hstack([data.normal[:, :modes] * used * closed, moments * ~sticks])
        return BoundaryTerms(fixed, side_load, cell_load)

    def facet_velocity(self, velocity: np.ndarray, data: DataMoments) -> np.ndarray:
        """û, as the data and the velocity of each side's cell determine it."""
        terms, modes = self.terms(data), self._modes.count
        rows = terms.side_load[:, modes:] - self._from_cells(velocity)
        free = np.linalg.solve(self.facet, rows[..., None])[..., 0]
        return np.where(self._boundary.sticks[:, None], terms.fixed[:, modes:], free)

    def tangential_flux(self, velocity: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The f in the space of û for which <f/h, v̂> = ν<Du n - τ[u]/h, v̂>."""
        rows = self._from_cells(velocity) + np.einsum("sij,sj->si", self.facet, along)
        return np.einsum("sij,sj->si", self._inverse_mass, rows)

    def _from_cells(self, velocity: np.ndarray) -> np.ndarray:
        return np.einsum("smn,sn->sm", self.tangential[..., : velocity.shape[1]], velocity)

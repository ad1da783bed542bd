"""The facet rows of the Stokes system on the boundary, and what the data add to them."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from .._support.arrays import merge
from . import forms
from .data import DataMoments
from .pointwise import Kind, PointwiseForm
from .problem import DiscreteProblem


@dataclass(frozen=True)
class BoundaryTerms:
    """What the boundary data add to a `CellSystem` whose fixed unknowns are zero."""

    fixed: np.ndarray  # their true values, as [boundary side, facet unknown]
    side_load: np.ndarray  # [boundary side, facet unknown]
    cell_load: np.ndarray  # [boundary side, function], to be summed over a cell's sides


class BoundaryTables:
    """What does not depend on the viscosity, for each boundary side."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        operators = problem.operators
        sides = problem.boundary.sides
        self.normal = operators.on_sides(operators.normal, sides)
        self.inverse_mass = np.linalg.inv(operators.on_sides(operators.facet_mass, sides))

    def uniform_rows(self, viscosity: float, penalty: float) -> list[np.ndarray]:
        """`tangential` and `facet`"""
        problem = self.problem
        operators = self.problem.operators

        def rows(cells: np.ndarray) -> np.ndarray:
            terms = operators.facet_terms(penalty, cells)
            return viscosity * np.concatenate([terms.tangential, terms.facet], 3)

        joined = operators.on_sides(rows, problem.boundary.sides)
        return np.split(joined, [problem.reference.size], axis=2)

    @cached_property
    def uniform_flows(self) -> np.ndarray:
        """As [boundary side, direction, facet unknown]."""
        problem = self.problem
        axes = np.eye(self.problem.reference.dim)
        sides = problem.boundary.sides
        return np.stack([problem.traces_of(fd.Constant(axis), sides) for axis in axes], 1)

    @cached_property
    def turning(self) -> np.ndarray:
        """The moments of ∇uᵀn, as [boundary side, component, mode, function]."""
        problem = self.problem
        cell = self.problem.reference
        exact = 2 * cell.degree
        form = PointwiseForm(
            lambda e, u, mesh: forms.transposed_stress(u, e, mesh),
            (Kind.TRACE, Kind.GRADIENT),
            problem.geometry,
            cell,
            (exact, exact + 2),
            on_sides=True,
        )
        sides = problem.boundary.sides
        free = cell.solenoidal
        rows = problem.operators.on_sides(lambda cells: form(cells)[..., :free], sides)
        return rows.reshape(len(sides), cell.dim, cell.facet_modes, free)


class BoundaryRows:
    """`normal`, `tangential` and `facet` are those of `CellSystem`, for each boundary side."""

    def __init__(self, tables: BoundaryTables, tangential: np.ndarray, facet: np.ndarray) -> None:
        self._boundary = tables.problem.boundary
        self._modes = tables.problem.modes
        self.tables = tables
        self._inverse_mass = tables.inverse_mass
        self.normal = tables.normal
        self.tangential = tangential
        self.facet = facet

    def terms(self, data: DataMoments) -> BoundaryTerms:
        closed = self._boundary.closed[:, None]
        sticks = self._boundary.sticks[:, None]
        modes = self._modes.count
        used = self._modes.used[self._boundary.sides]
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
        terms = self.terms(data)
        modes = self._modes.count
        rows = terms.side_load[:, modes:] - self._from_cells(velocity)
        free = np.linalg.solve(self.facet, rows[..., None])[..., 0]
        return np.where(self._boundary.sticks[:, None], terms.fixed[:, modes:], free)

    def tangential_flux(self, velocity: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The f in the space of û for which <f/h, v̂> = ν<Du n - τ[u]/h, v̂>."""
        rows = self._from_cells(velocity) + np.einsum("sij,sj->si", self.facet, along)
        return np.einsum("sij,sj->si", self._inverse_mass, rows)

    def _from_cells(self, velocity: np.ndarray) -> np.ndarray:
        return np.einsum("smn,sn->sm", self.tangential[..., : velocity.shape[1]], velocity)

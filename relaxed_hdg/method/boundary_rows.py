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
    """The terms that the boundary data add to a `CellSystem` whose fixed unknowns are zero.

    Attributes
    ----------
    fixed
        The true values of the fixed unknowns, as [boundary side, facet unknown].
    side_load
        The right-hand side of the facet rows, as [boundary side, facet unknown].
    cell_load
        The load on each side's cell, as [boundary side, function]. A cell with several boundary
        sides takes their sum.
    """

    fixed: np.ndarray
    side_load: np.ndarray
    cell_load: np.ndarray


class BoundaryTables:
    """The matrices of the boundary sides that do not depend on the viscosity.

    Parameters
    ----------
    problem
        The discretised flow.

    Attributes
    ----------
    normal
        The normal moments <μ, u·n> up to degree k, as [boundary side, mode, function].
    inverse_mass
        The inverse of the matrix of <û/h, v̂> on each boundary side.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        operators = problem.operators
        sides = problem.boundary.sides
        self.normal = operators.on_sides(operators.normal, sides)
        self.inverse_mass = np.linalg.inv(operators.on_sides(operators.facet_mass, sides))

    def uniform_rows(self, viscosity: float, penalty: float) -> list[np.ndarray]:
        """Return the blocks `tangential` and `facet` of `BoundaryRows` for a uniform viscosity."""
        problem = self.problem
        operators = self.problem.operators

        def rows(cells: np.ndarray) -> np.ndarray:
            terms = operators.facet_terms(penalty, cells)
            return viscosity * np.concatenate([terms.tangential, terms.facet], 3)

        joined = operators.on_sides(rows, problem.boundary.sides)
        return np.split(joined, [problem.reference.size], axis=2)

    @cached_property
    def uniform_flows(self) -> np.ndarray:
        """The moments <μ, e·n> and the projection Π eᵗ of the unit vector e along each axis.

        The array is [boundary side, axis, facet unknown]. Collective on the first read.
        """
        problem = self.problem
        axes = np.eye(self.problem.reference.dim)
        sides = problem.boundary.sides
        return np.stack([problem.traces_of(fd.Constant(axis), sides) for axis in axes], 1)

    @cached_property
    def turning(self) -> np.ndarray:
        """The matrix from a velocity u to the moments of ∇uᵀn.

        The array is [boundary side, component, mode, divergence-free function].
        """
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
    """The rows of λ and û on the boundary sides, for one viscosity and one penalty.

    Parameters
    ----------
    tables
        The matrices that do not depend on the viscosity.
    tangential
        That block of `CellSystem`, as [boundary side, tangential mode, function].
    facet
        That block of `CellSystem`, as [boundary side, tangential mode, tangential mode].
    """

    def __init__(self, tables: BoundaryTables, tangential: np.ndarray, facet: np.ndarray) -> None:
        self._boundary = tables.problem.boundary
        self._modes = tables.problem.modes
        self.tables = tables
        self._inverse_mass = tables.inverse_mass
        self.normal = tables.normal
        self.tangential = tangential
        self.facet = facet

    def terms(self, data: DataMoments) -> BoundaryTerms:
        """Return the loads and the values of the fixed unknowns that the boundary data give."""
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
        """Return û as [boundary side, tangential mode], from the data and the cells' velocity.

        Where the tangential velocity is given, û is its projection. Elsewhere û solves its rows.

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        data
            The boundary data at the same time.
        """
        terms = self.terms(data)
        modes = self._modes.count
        rows = terms.side_load[:, modes:] - self._from_cells(velocity)
        free = np.linalg.solve(self.facet, rows[..., None])[..., 0]
        return np.where(self._boundary.sticks[:, None], terms.fixed[:, modes:], free)

    def tangential_flux(self, velocity: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the tangential viscous flux f, as [boundary side, tangential mode].

        The flux is the function in the space of û with <f/h, v̂> = ν<Du n - τ[u]/h, v̂> for all v̂.

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        along
            The facet velocity û, as [boundary side, tangential mode].
        """
        rows = self._from_cells(velocity) + np.einsum("sij,sj->si", self.facet, along)
        return np.einsum("sij,sj->si", self._inverse_mass, rows)

    def _from_cells(self, velocity: np.ndarray) -> np.ndarray:
        return np.einsum("smn,sn->sm", self.tangential[..., : velocity.shape[1]], velocity)

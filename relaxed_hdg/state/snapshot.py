"""The contents of a checkpoint, and conversions between the solvers' arrays and its `Function`s.

Cell coefficients depend on the order of a cell's vertices, and so on the number of ranks. Values at
the nodes of a DG space do not, and they determine a Piola-mapped field on curved cells too.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from .._support.arrays import merge
from .._support.internals import cell_values, fiat_element, set_cell_values
from ..mesh.simplex import barycentric, node_points
from ..method.problem import DiscreteProblem
from ..method.wall_stress import wall_nodes
from .measures import velocity_at

_OBLIQUE = np.array([1, np.e / 2, np.pi / 4])


@dataclass
class Snapshot:
    """A saved state in memory, in a form that does not depend on the number of ranks.

    Parameters
    ----------
    values
        The numbers, names and settings, all of which JSON can hold.
    functions
        The fields, under the names that docs/reference.md lists for a checkpoint.
    """

    values: dict[str, Any]
    functions: dict[str, fd.Function]


class NodalValues:
    """A converter between the solvers' arrays and the DG `Function`s of a snapshot.

    Each `from_` method makes a `Function` of an array, and the matching `to_` method inverts that.

    Parameters
    ----------
    problem
        The discretised flow problem.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        cell = problem.reference
        self._space = fd.VectorFunctionSpace(problem.mesh, "DG", cell.degree)
        self._points = node_points(fiat_element(self._space))
        self._table = merge(cell.velocities(self._points), 0)
        self._piola = problem.geometry.piola(self._points)

    def _function(self, space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
        function = fd.Function(space)
        set_cell_values(function, values)
        return function

    def from_velocity(self, velocity: np.ndarray) -> fd.Function:
        """Return a velocity [cell, divergence-free function] as a vector `Function` in DG_k."""
        return self._function(self._space, velocity_at(self._problem, velocity, self._points))

    def to_velocity(self, function: fd.Function) -> np.ndarray:
        """Return the velocity [cell, divergence-free function] that `from_velocity` stored."""
        values = np.linalg.solve(self._piola, cell_values(function)[..., None])[..., 0]
        coefficients = np.linalg.solve(self._table, merge(values, 1).T).T
        return coefficients[:, : self._problem.reference.solenoidal].copy()

    def to_pressure(self, function: fd.Function) -> np.ndarray:
        """Return the coefficients [cell, mode] of a pressure `Function`."""
        return np.linalg.solve(self._problem.spaces.pressure_modes, cell_values(function).T).T

    def to_scalar(self, function: fd.Function) -> np.ndarray:
        """Return the coefficients [cell, mode] of a scalar's `Function`."""
        modes = self._problem.spaces.scalar_modes
        return np.linalg.solve(modes, cell_values(function).T).T.copy()

    def from_load(self, load: np.ndarray) -> fd.Function:
        """Return a `Function` whose values are the load against each nodal basis field.

        A nodal basis field has one nodal value 1 and the others 0.

        Parameters
        ----------
        load
            The load against the reference cell's basis, as [cell, basis function]. It may omit the
            last basis functions, against which it is then zero.
        """
        load = np.pad(load, ((0, 0), (0, self._problem.reference.size - load.shape[1])))
        values = np.linalg.solve(self._table.T, load.T).T.reshape(*self._piola.shape[:3], 1)
        return self._function(
            self._space, np.linalg.solve(self._piola.swapaxes(2, 3), values)[..., 0]
        )

    def to_load(self, function: fd.Function) -> np.ndarray:
        """Return the load that `from_load` stored, as [cell, basis function], in full."""
        return (
            merge(np.einsum("cqia,cqi->cqa", self._piola, cell_values(function)), 1) @ self._table
        )

    def _corners(self, width: int) -> tuple[fd.FunctionSpace, np.ndarray]:
        """Return a DG1 space with `width` components, and the side opposite each node.

        The value at a vertex stands for the opposite side.
        """
        space = fd.VectorFunctionSpace(self._problem.mesh, "DG", 1, dim=width, variant="equispaced")
        return space, barycentric(node_points(fiat_element(space))).argmax(1)

    def from_cell_sides(self, values: np.ndarray) -> fd.Function:
        """Store values [cell, side, entry] in DG1, at the vertex opposite each side."""
        space, opposite = self._corners(values.shape[2])
        return self._function(space, values[:, opposite])

    def to_cell_sides(self, function: fd.Function) -> np.ndarray:
        """Return the values [cell, side, entry] that `from_cell_sides` stored."""
        (width,) = function.ufl_shape
        values = cell_values(function)
        return values.reshape(*values.shape[:2], width)[:, np.argsort(self._corners(width)[1])]

    def from_sides(self, rows: np.ndarray) -> fd.Function:
        """Store values [boundary side, entry] like `from_cell_sides`, with 0 on interior sides."""
        facets = self._problem.facets
        boundary = self._problem.boundary
        values = np.zeros((facets.cells, facets.per_cell, rows.shape[1]))
        values[boundary.cells, boundary.local] = rows
        return self.from_cell_sides(values)

    def to_sides(self, function: fd.Function) -> np.ndarray:
        """Return the values [boundary side, entry] that `from_sides` stored."""
        return self._problem.boundary.of(self.to_cell_sides(function))

    def _wall_order(self, degree: int | None) -> np.ndarray:
        """Return the order of each boundary side's wall nodes along an oblique line.

        This order does not depend on how the side's vertices are numbered.
        """
        problem = self._problem
        corners = problem.geometry.side_corners(problem.boundary.sides)
        places = barycentric(wall_nodes(problem.reference, degree)) @ (corners - corners[:, :1])
        return np.argsort(places @ _OBLIQUE[: problem.geometry.dim], axis=1)[..., None]

    def from_walls(self, values: np.ndarray, degree: int | None = None) -> fd.Function:
        """Store a field on the walls in a `Function`, like `from_sides`.

        Parameters
        ----------
        values
            The field, as [boundary side, wall node, component].
        degree
            The degree of the wall nodes. The default is that of the velocity.
        """
        return self.from_sides(merge(np.take_along_axis(values, self._wall_order(degree), 1), 1))

    def to_walls(self, function: fd.Function, degree: int | None = None) -> np.ndarray:
        """Return the field [boundary side, wall node, component] that `from_walls` stored.

        The `degree` must be the one with which the field was stored.
        """
        order = self._wall_order(degree)
        values = self.to_sides(function)
        values = values.reshape(*order.shape[:2], values.shape[1] // order.shape[1])
        return np.take_along_axis(values, np.argsort(order, axis=1), 1)


def require_settings(settings: dict[str, Any], saved: dict[str, Any], remedy: str) -> None:
    """Raise `ValueError` if a setting differs from the saved one.

    Parameters
    ----------
    settings
        The settings of the flow or stepper that is being restored, by name.
    saved
        The checkpoint's values, which must have all of those names.
    remedy
        The advice that ends the message.
    """
    for key, value in settings.items():
        if saved[key] != value:
            raise ValueError(f"the checkpoint has {key}={saved[key]!r}, not {value!r}; {remedy}")

"""What a checkpoint holds: Functions and plain values.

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
from .measures import velocity_at


@dataclass
class Snapshot:
    values: dict[str, Any]  # fit for JSON
    functions: dict[str, fd.Function]


class NodalValues:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, cell = problem, problem.reference
        self._space = fd.VectorFunctionSpace(problem.mesh, "DG", cell.degree)
        self._points = node_points(fiat_element(self._space))
        self._table = merge(cell.velocities(self._points), 0)
        self._piola = problem.geometry.piola(self._points)
        # The value at a vertex stands for the side opposite.
        self._corners = fd.VectorFunctionSpace(problem.mesh, "DG", 1, variant="equispaced")
        self._opposite = barycentric(node_points(fiat_element(self._corners))).argmax(1)

    def _function(self, space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
        function = fd.Function(space)
        set_cell_values(function, values)
        return function

    def from_velocity(self, velocity: np.ndarray) -> fd.Function:
        return self._function(self._space, velocity_at(self._problem, velocity, self._points))

    def to_velocity(self, function: fd.Function) -> np.ndarray:
        values = np.linalg.solve(self._piola, cell_values(function)[..., None])[..., 0]
        coefficients = np.linalg.solve(self._table, merge(values, 1).T).T
        return coefficients[:, : self._problem.reference.solenoidal].copy()

    def to_pressure(self, function: fd.Function) -> np.ndarray:
        return np.linalg.solve(self._problem.spaces.pressure_modes, cell_values(function).T).T

    def from_load(self, load: np.ndarray) -> fd.Function:
        """The load against each field that has one nodal value 1 and the others 0."""
        values = np.linalg.solve(self._table.T, load.T).T.reshape(*self._piola.shape[:3], 1)
        return self._function(
            self._space, np.linalg.solve(self._piola.swapaxes(2, 3), values)[..., 0]
        )

    def to_load(self, function: fd.Function) -> np.ndarray:
        return (
            merge(np.einsum("cqia,cqi->cqa", self._piola, cell_values(function)), 1) @ self._table
        )

    def from_forces(self, forces: np.ndarray) -> fd.Function:
        boundary, values = self._problem.boundary, np.zeros(self._problem.geometry.vertices.shape)
        values[boundary.cells, boundary.local] = forces
        return self._function(self._corners, values[:, self._opposite])

    def to_forces(self, function: fd.Function) -> np.ndarray:
        return self._problem.boundary.of(cell_values(function)[:, np.argsort(self._opposite)])


def require_settings(settings: dict[str, Any], saved: dict[str, Any], remedy: str) -> None:
    for key, value in settings.items():
        if saved[key] != value:
            raise ValueError(f"the checkpoint has {key}={saved[key]!r}, not {value!r}; {remedy}")

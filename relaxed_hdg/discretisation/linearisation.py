"""The convection form as Firedrake assembles it, and its derivatives for Newton's method."""

import firedrake as fd
import numpy as np
import ufl

from .._firedrake import cell_values, set_cell_values
from . import forms
from .operators import CellSystem
from .problem import Level, Problem
from .quadrature import cell_measure


class Linearisation:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        mesh, space, cell = problem.mesh, problem.spaces.raw_velocity, problem.reference
        cell_degree, self._facet_degree = forms.convection_degrees(cell.degree)
        self._dx = cell_measure(mesh, cell_degree, problem.geometry.has_curved)
        self._inflow = fd.Function(fd.FunctionSpace(mesh, problem.spaces.trace_element(cell.dim)))
        mirror = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
        self._set_on_boundary(mirror, problem.boundary.mirror[:, None])

        # A variant convects one field or two: "raw" and "reconstructed".
        names = problem.convected("raw", "reconstructed")
        self._fields = {name: fd.Function(space) for name in dict.fromkeys(names)}
        self._changes = {name: fd.Function(space) for name in self._fields}
        self._wind, transported = (self._fields[name] for name in names)
        test = fd.TestFunction(space)
        self.form = forms.convection(
            self._wind, transported, test, self._inflow, mirror, self._dx, self._facet_degree
        )
        self._derivative = sum(
            fd.derivative(self.form, self._fields[name], self._changes[name])
            for name in self._fields
        )
        self._result = fd.Cofunction(space.dual())

    def _set_on_boundary(self, function: fd.Function, values: np.ndarray) -> None:
        facets = self._problem.facets
        sides = np.zeros((facets.sides, *values.shape[1:]))
        sides[self._problem.boundary.sides] = values
        shape = facets.cells, facets.per_cell * values.shape[1], *values.shape[2:]
        set_cell_values(function, sides.reshape(shape))

    def move_to(self, level: Level) -> None:
        self._set_on_boundary(self._inflow, level.data.inflow)
        for name, function in self._fields.items():
            self._problem.spaces.write_velocity(function, getattr(level, name))

    def assemble(self, form: ufl.Form) -> np.ndarray:
        """As [cell, function]"""
        fd.assemble(form, tensor=self._result)
        return cell_values(self._result) @ self._problem.reference.basis

    def derivative(self, change: np.ndarray) -> np.ndarray:
        """Of `Problem.convection`, in the direction of that change of the raw velocity."""
        for name, function in self._changes.items():
            direction = change if name == "raw" else self._problem.reconstruct_change(change)
            self._problem.spaces.write_velocity(function, direction)
        return self.assemble(self._derivative)[:, : change.shape[1]]

    def hybridised(self, stokes: CellSystem, weight: float) -> CellSystem:
        """Stokes plus a likeness of the derivative that condenses.

        It has no reconstruction, and what flows into a cell comes from û instead of the neighbour.
        """
        mesh, spaces, operators = self._problem.mesh, self._problem.spaces, self._problem.operators
        v, u = spaces.velocity_argument(0), spaces.velocity_argument(1)
        test, trial = spaces.trace_argument(0), spaces.trace_argument(1)
        w, n, ds = self._wind, ufl.FacetNormal(mesh), ufl.ds(mesh, degree=self._facet_degree)
        flux, normal = ufl.dot(w, n), ufl.dot(u, n)
        cell = operators.velocity_matrices(
            (forms.transport(w, u, v) + forms.transport(u, w, v)) * self._dx
        )
        cell += operators.velocity_matrices(
            (forms.upwind(flux, u, normal * n, v) + normal * ufl.dot(w, v)) * ds
        )
        leaving, entering = (
            operators.coupling_matrices(
                forms.outflow_product(fd.Constant(sign) * flux, u, test, mesh) * ds
            )[1]
            for sign in (1, -1)
        )
        facet_trial = forms.facet_velocity(trial, mesh)
        facet = operators.facet_matrices(forms.outflow_product(flux, facet_trial, test, mesh) * ds)
        return CellSystem(
            stokes.velocity + weight * cell,
            stokes.normal,
            stokes.tangential - weight * leaving,
            stokes.facet + weight * facet,
            stokes.tangential - weight * entering,
        )

"""The function spaces, and the passage between cell coefficients and Firedrake's Functions."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._support.internals import fiat_element, set_cell_values
from ..mesh.simplex import node_points, tabulate
from .reference_cell import ReferenceCell


class Spaces:
    """Built when first asked for, since a solve needs few of them."""

    def __init__(self, mesh: fd.MeshGeometry, reference: ReferenceCell) -> None:
        self.mesh = mesh
        self._reference = reference
        self._bdm = fd.FiniteElement("BDM", mesh.ufl_cell(), reference.degree, variant="integral")

    @cached_property
    def velocity(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.mesh, self._bdm)

    @cached_property
    def raw_velocity(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.mesh, fd.BrokenElement(self._bdm))

    @cached_property
    def pressure(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.mesh, "DG", self._reference.degree - 1)

    @cached_property
    def scalar(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.mesh, "DG", self._reference.degree)

    def trace_element(self, components: int) -> fd.VectorElement:
        """Of degree k. Its modes are in order of degree, and the relaxed method drops the last."""
        cell = self.mesh.ufl_cell()
        degree = self._reference.degree
        return fd.VectorElement("HDiv Trace", cell, degree, dim=components, variant="integral")

    # Element tensors need no numbering of the mesh, so their arguments are plain UFL.

    def velocity_argument(self, number: int) -> ufl.Argument:
        return ufl.Argument(ufl.FunctionSpace(self.mesh, fd.BrokenElement(self._bdm)), number)

    def pointwise_velocity_argument(self, degree: int) -> ufl.core.expr.Expr:
        """A test function by its reference values at the points of that quadrature."""
        cell = self.mesh.ufl_cell()
        element = fd.VectorElement("Quadrature", cell, degree, quad_scheme="default")
        values = ufl.Argument(ufl.FunctionSpace(self.mesh, element), 0)
        return ufl.dot(ufl.Jacobian(self.mesh), values) / ufl.JacobianDeterminant(self.mesh)

    def trace_argument(self, number: int, vectors: int = 1) -> ufl.Argument:
        element = self.trace_element(vectors * self._reference.dim)
        return ufl.Argument(ufl.FunctionSpace(self.mesh, element), number)

    def pointwise_trace_argument(self, degree: int, vectors: int = 1) -> ufl.Argument:
        """A test function by its values at the points of that quadrature on each side."""
        cell = self.mesh.ufl_cell()
        size = vectors * self._reference.dim
        scalar = fd.FiniteElement("Boundary Quadrature", cell, degree, quad_scheme="default")
        return ufl.Argument(ufl.FunctionSpace(self.mesh, fd.VectorElement(scalar, dim=size)), 0)

    def pointwise_space(self, degree: int, scheme: Any, on_sides: bool = False) -> Any:
        """Of scalars, by their values at the points of that quadrature."""
        family = "Boundary Quadrature" if on_sides else "Quadrature"
        element = fd.FiniteElement(family, self.mesh.ufl_cell(), degree, quad_scheme=scheme)
        return ufl.FunctionSpace(self.mesh, element)

    def scalar_coefficient(self) -> ufl.Coefficient:
        """In the modes that a scalar is stored by."""
        cell = self.mesh.ufl_cell()
        degree = self._reference.degree
        element = fd.FiniteElement("DG", cell, degree, variant="integral")
        return ufl.Coefficient(ufl.FunctionSpace(self.mesh, element))

    def write_velocity(self, function: fd.Function, coefficients: np.ndarray) -> None:
        basis = self._reference.basis[:, : coefficients.shape[1]]
        set_cell_values(function, coefficients @ basis.T)

    @cached_property
    def pressure_modes(self) -> np.ndarray:
        """The values of the modes at the nodes of the pressure space."""
        return tabulate(self._reference.pressure, node_points(fiat_element(self.pressure)))

    def write_pressure(self, function: fd.Function, coefficients: np.ndarray) -> None:
        set_cell_values(function, coefficients @ self.pressure_modes.T)

    @cached_property
    def scalar_modes(self) -> np.ndarray:
        return tabulate(self._reference.scalar, node_points(fiat_element(self.scalar)))

    def scalar_function(self, coefficients: np.ndarray, name: str | None = None) -> fd.Function:
        self.write_scalar(function := fd.Function(self.scalar, name=name), coefficients)
        return function

    def write_scalar(self, function: fd.Function, coefficients: np.ndarray) -> None:
        set_cell_values(function, coefficients @ self.scalar_modes.T)

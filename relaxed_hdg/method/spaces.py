"""The function spaces, and the conversion of cell coefficients to Firedrake's Functions."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._support.internals import fiat_element, set_cell_values
from ..mesh.simplex import node_points, tabulate
from .reference_cell import ReferenceCell


class Spaces:
    """The Firedrake spaces of a flow, and the UFL arguments for its element tensors.

    Each space is built when first asked for, since a solve needs few of them.

    Parameters
    ----------
    mesh
        The mesh of the flow.
    reference
        The reference cell, which fixes the degree k and the bases of the coefficients.
    """

    def __init__(self, mesh: fd.MeshGeometry, reference: ReferenceCell) -> None:
        self.mesh = mesh
        self._reference = reference
        self._bdm = fd.FiniteElement("BDM", mesh.ufl_cell(), reference.degree, variant="integral")

    @cached_property
    def velocity(self) -> fd.FunctionSpace:
        """The space BDM_k of the reconstructed velocity Ru."""
        return fd.FunctionSpace(self.mesh, self._bdm)

    @cached_property
    def raw_velocity(self) -> fd.FunctionSpace:
        """The broken space BDM_k of the velocity u, before its reconstruction."""
        return fd.FunctionSpace(self.mesh, fd.BrokenElement(self._bdm))

    @cached_property
    def pressure(self) -> fd.FunctionSpace:
        """The discontinuous space of degree k - 1 of the pressure."""
        return fd.FunctionSpace(self.mesh, "DG", self._reference.degree - 1)

    @cached_property
    def scalar(self) -> fd.FunctionSpace:
        """The discontinuous space of degree k of a transported scalar."""
        return fd.FunctionSpace(self.mesh, "DG", self._reference.degree)

    def trace_element(self, components: int) -> fd.VectorElement:
        """Return the facet element of degree k with the given number of components.

        Its modes are ordered by degree, and the relaxed method drops those of degree k.
        """
        cell = self.mesh.ufl_cell()
        degree = self._reference.degree
        return fd.VectorElement("HDiv Trace", cell, degree, dim=components, variant="integral")

    # Element tensors need no numbering of the mesh, so their arguments are plain UFL.

    def velocity_argument(self, number: int) -> ufl.Argument:
        """Return a test function (`number` 0) or a trial function (1) in broken BDM_k."""
        return ufl.Argument(ufl.FunctionSpace(self.mesh, fd.BrokenElement(self._bdm)), number)

    def pointwise_velocity_argument(self, degree: int) -> ufl.core.expr.Expr:
        """Return a Piola-mapped test function, whose coefficients are reference values at points.

        The points are those of the default quadrature of the given degree.
        """
        cell = self.mesh.ufl_cell()
        element = fd.VectorElement("Quadrature", cell, degree, quad_scheme="default")
        values = ufl.Argument(ufl.FunctionSpace(self.mesh, element), 0)
        return ufl.dot(ufl.Jacobian(self.mesh), values) / ufl.JacobianDeterminant(self.mesh)

    def trace_argument(self, number: int, vectors: int = 1) -> ufl.Argument:
        """Return a test or trial function on the facets.

        Parameters
        ----------
        number
            0 for a test function, or 1 for a trial function.
        vectors
            The number of vectors, each with d components, that the function holds.
        """
        element = self.trace_element(vectors * self._reference.dim)
        return ufl.Argument(ufl.FunctionSpace(self.mesh, element), number)

    def pointwise_trace_argument(self, degree: int, vectors: int = 1) -> ufl.Argument:
        """Return a test function whose coefficients are its values at points on each side.

        Parameters
        ----------
        degree
            The degree of the default quadrature that has those points.
        vectors
            The number of vectors, each with d components, that the function holds.
        """
        cell = self.mesh.ufl_cell()
        size = vectors * self._reference.dim
        scalar = fd.FiniteElement("Boundary Quadrature", cell, degree, quad_scheme="default")
        return ufl.Argument(ufl.FunctionSpace(self.mesh, fd.VectorElement(scalar, dim=size)), 0)

    def pointwise_space(self, degree: int, scheme: Any, on_sides: bool = False) -> Any:
        """Return the UFL space of scalars whose coefficients are their values at quadrature points.

        Parameters
        ----------
        degree, scheme
            The degree of the quadrature, and its scheme as `FiniteElement` takes it.
        on_sides
            Whether the points lie on the sides of a cell, rather than inside it.
        """
        family = "Boundary Quadrature" if on_sides else "Quadrature"
        element = fd.FiniteElement(family, self.mesh.ufl_cell(), degree, quad_scheme=scheme)
        return ufl.FunctionSpace(self.mesh, element)

    def scalar_coefficient(self) -> ufl.Coefficient:
        """Return a UFL coefficient in the basis in which a transported scalar is stored."""
        cell = self.mesh.ufl_cell()
        degree = self._reference.degree
        element = fd.FiniteElement("DG", cell, degree, variant="integral")
        return ufl.Coefficient(ufl.FunctionSpace(self.mesh, element))

    def write_velocity(self, function: fd.Function, coefficients: np.ndarray) -> None:
        """Fill a Function with a velocity.

        Parameters
        ----------
        function
            A Function in `raw_velocity`, or in `velocity` if the velocity is normal-continuous.
        coefficients
            The velocity, as [cell, divergence-free function].
        """
        basis = self._reference.basis[:, : coefficients.shape[1]]
        set_cell_values(function, coefficients @ basis.T)

    @cached_property
    def pressure_modes(self) -> np.ndarray:
        """The pressure modes at the nodes of the pressure space, as [node, mode]."""
        return tabulate(self._reference.pressure, node_points(fiat_element(self.pressure)))

    def write_pressure(self, function: fd.Function, coefficients: np.ndarray) -> None:
        """Fill a Function in the pressure space from coefficients [cell, mode]."""
        set_cell_values(function, coefficients @ self.pressure_modes.T)

    @cached_property
    def scalar_modes(self) -> np.ndarray:
        """The scalar modes at the nodes of the scalar space, as [node, mode]."""
        return tabulate(self._reference.scalar, node_points(fiat_element(self.scalar)))

    def scalar_function(self, coefficients: np.ndarray, name: str | None = None) -> fd.Function:
        """Return a new Function in the scalar space, filled from coefficients [cell, mode]."""
        self.write_scalar(function := fd.Function(self.scalar, name=name), coefficients)
        return function

    def write_scalar(self, function: fd.Function, coefficients: np.ndarray) -> None:
        """Fill a Function in the scalar space from coefficients [cell, mode]."""
        set_cell_values(function, coefficients @ self.scalar_modes.T)

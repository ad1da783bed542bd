"""Integrals of users' fields against the test functions."""

from collections.abc import Callable
from math import factorial

import numpy as np
import ufl
from ufl.core.expr import Expr

from .._support.arrays import merge
from ..mesh.geometry import Geometry
from ..mesh.quadrature import rule
from . import forms
from .element_tensors import ElementTensors
from .expressions import is_piecewise, own_rule, polynomial_degree
from .reference_cell import ReferenceCell, facet_modes
from .spaces import Spaces


class Integrator:
    """A builder of functions that integrate vector fields against the flow's test functions.

    Parameters
    ----------
    spaces, geometry, reference
        The flow's function spaces, cell geometry and reference cell.
    degree
        The quadrature degree that the user asked for, or None to choose one for each field.
    """

    def __init__(
        self, spaces: Spaces, geometry: Geometry, reference: ReferenceCell, degree: int | None
    ) -> None:
        self.spaces = spaces
        self.geometry = geometry
        self.reference = reference
        self._degree = degree
        self._coordinates = {spaces.mesh.coordinates: geometry.nodes}  # saves gathering them again

    def degree(self, field: Expr) -> int:
        """Return the quadrature degree for the product of `field` and a test function.

        Unless the user gave a degree, the rule is exact for a polynomial on straight cells. For
        other fields it is generous, with the aim of an error at the level of round-off.
        """
        if self._degree is not None:
            return self._degree
        k = self.reference.degree
        dim = self.reference.dim
        generous = 2 * k + 16
        own = polynomial_degree(field)
        if own is None:
            return generous
        bending = dim * self.geometry.element.degree() + 4 if self.geometry.has_curved else 0
        # The floor of 2k lets all low-order data of one form share a compiled kernel.
        return max(k + own, min(generous, max(2 * k, k + own + bending)))

    def load(self, field: Expr, name: str = "the field") -> Callable[[], np.ndarray]:
        """Return a function that computes (field, v) as [cell, function]. Collective.

        The function uses the field's values at each call, and tests with all basis functions, the
        non-solenoidal ones included.

        Parameters
        ----------
        field
            A vector field, as UFL.
        name
            The name of the field, for messages.
        """
        mesh = self.spaces.mesh
        degree = self.degree(field)
        points = own_rule(name, field, on_boundary=False)
        if points or is_piecewise(field):
            test = self.spaces.velocity_argument(0)
            table = self.reference.basis
        else:
            # The kernel gives values at the quadrature points, and numpy applies the basis to them.
            # A kernel that held a table this large would compile slowly.
            test = self.spaces.pointwise_velocity_argument(degree)
            table = merge(self.reference.velocities(rule(self.reference.dim, degree)[0]), 0)
        measure = ufl.dx(mesh, **(points or {"degree": degree}))
        kernel = ElementTensors(forms.mass(field, test) * measure, mesh)
        return lambda: np.concatenate([chunk @ table for chunk in kernel.chunks(self._coordinates)])

    def side_moments(
        self, field: Expr, is_velocity: bool = True, extra: int = 0, name: str = "the field"
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return a function that computes the moments of a field on given sides. Collective.

        The function takes the indices of the sides. It returns the arrays `normal`, `tangential`
        and `inflow` of `DataMoments`, with a row for each of those sides. For a traction, `inflow`
        is zero, and `normal` still lacks the factor (d - 1)! that turns moments into coefficients.

        Parameters
        ----------
        field
            A vector field, as UFL.
        is_velocity
            Whether the field is a velocity (`forms.given_velocity`) or a traction
            (`forms.traction`).
        extra
            The amount by which to raise the quadrature degree.
        name
            The name of the field, for messages.
        """
        mesh = self.spaces.mesh
        dim = self.reference.dim
        degree = self.degree(field) + extra
        points = own_rule(name, field, on_boundary=True)
        test, table = self._side_tests(field, degree, 2, bool(points))
        trace, plain = (ufl.as_vector([test[first + i] for i in range(dim)]) for first in (0, dim))
        if is_velocity:
            modes = forms.mass(field, plain) / forms.facet_scale(mesh)
            integrand = forms.given_velocity(field, trace, mesh) + modes
        else:
            integrand = forms.traction(field, trace, mesh)
        kernel = ElementTensors(integrand * ufl.ds(mesh, **(points or {"degree": degree})), mesh)

        integrate = self._on_sides(kernel, table, 2)

        def moments(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = integrate(sides)
            return (
                own[:, :, 0],
                own[:, :, 1:dim].swapaxes(1, 2),
                own[:, :, dim:] * factorial(dim - 1),
            )

        return moments

    def turning_moments(self, field: Expr) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return a function that computes `DataMoments.turning` on given sides. Collective.

        The result is None if UFL cannot differentiate the velocity `field`.
        """
        mesh = self.spaces.mesh
        degree = self.degree(field)
        if own_rule("the field", field, on_boundary=True):
            return None
        test, table = self._side_tests(field, degree, 1, False)
        try:
            form = forms.transposed_stress(field, test, mesh) * ufl.ds(mesh, degree=degree)
            return self._on_sides(ElementTensors(form, mesh), table, 1)
        except (NotImplementedError, ValueError):
            return None

    def _side_tests(
        self, field: Expr, degree: int, vectors: int, has_own_rule: bool
    ) -> tuple[Expr, np.ndarray]:
        """Return a test function, and the table [mode, function] from its basis to facet modes."""
        cell = self.reference
        if has_own_rule or is_piecewise(field):
            return self.spaces.trace_argument(0, vectors), np.eye(cell.facet_modes)
        table = facet_modes(cell.degree, rule(cell.dim - 1, degree)[0]).T
        return self.spaces.pointwise_trace_argument(degree, vectors), table

    def _on_sides(
        self, kernel: ElementTensors, table: np.ndarray, vectors: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from the indices of sides to the moments [side, mode, component]."""
        count = self.reference.sides
        width = vectors * self.reference.dim

        def moments(sides: np.ndarray) -> np.ndarray:
            if not kernel.shape:  # the form vanishes
                return np.zeros((len(sides), len(table), width))
            cells, local = np.divmod(sides, count)
            tensors = kernel(cells, local, self._coordinates)
            tensors = tensors.reshape(len(sides), count, table.shape[1], width)
            return table @ tensors[np.arange(len(sides)), local]

        return moments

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
    """Integrates vector fields against the test functions."""

    def __init__(
        self, spaces: Spaces, geometry: Geometry, reference: ReferenceCell, degree: int | None
    ) -> None:
        self.spaces = spaces
        self.geometry = geometry
        self.reference = reference
        self._degree = degree
        self._coordinates = {spaces.mesh.coordinates: geometry.nodes}  # which spares a gather

    def degree(self, field: Expr) -> int:
        """Exact for polynomials on straight cells, and otherwise as good as round-off allows."""
        if self._degree is not None:
            return self._degree
        k = self.reference.degree
        dim = self.reference.dim
        generous = 2 * k + 16
        own = polynomial_degree(field)
        if own is None:
            return generous
        bending = dim * self.geometry.element.degree() + 4 if self.geometry.has_curved else 0
        # The floor lets all low-order data of one form share a kernel.
        return max(k + own, min(generous, max(2 * k, k + own + bending)))

    def load(self, field: Expr, name: str = "the field") -> Callable[[], np.ndarray]:
        """Computes (field, v) as [cell, function], with the field's values at each call."""
        mesh = self.spaces.mesh
        degree = self.degree(field)
        points = own_rule(name, field, on_boundary=False)
        if points or is_piecewise(field):
            test = self.spaces.velocity_argument(0)
            table = self.reference.basis
        else:
            # The kernel stops at the quadrature points, since tables this large compile slowly.
            test = self.spaces.pointwise_velocity_argument(degree)
            table = merge(self.reference.velocities(rule(self.reference.dim, degree)[0]), 0)
        measure = ufl.dx(mesh, **(points or {"degree": degree}))
        kernel = ElementTensors(forms.mass(field, test) * measure, mesh)
        return lambda: np.concatenate([chunk @ table for chunk in kernel.chunks(self._coordinates)])

    def side_moments(
        self, field: Expr, is_velocity: bool = True, extra: int = 0, name: str = "the field"
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Computes the normal, tangential and plain moments on given sides, as in `DataMoments`."""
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
        """Computes `DataMoments.turning` on given sides, if UFL can differentiate the field."""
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
        """A test function, and the table [mode, function] that takes it to the facet modes."""
        cell = self.reference
        if has_own_rule or is_piecewise(field):
            return self.spaces.trace_argument(0, vectors), np.eye(cell.facet_modes)
        table = facet_modes(cell.degree, rule(cell.dim - 1, degree)[0]).T
        return self.spaces.pointwise_trace_argument(degree, vectors), table

    def _on_sides(
        self, kernel: ElementTensors, table: np.ndarray, vectors: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Computes [side, mode, component]."""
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

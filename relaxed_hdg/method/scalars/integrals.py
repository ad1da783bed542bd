"""Integrals of users' fields against a scalar's modes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..._support.parallel import check_finite, largest
from ...kernels.cell_blocks import CellBlocks
from ...mesh.quadrature import rule
from ...mesh.simplex import tabulate
from .. import forms
from ..element_tensors import ElementTensors
from ..expressions import own_rule, polynomial_degree
from ..problem import DiscreteProblem
from ..reference_cell import facet_modes


def _degree(
    problem: DiscreteProblem, name: str, field: Expr, on_sides: bool, factors: int = 1
) -> int:
    """Return the quadrature degree for the field times `factors` functions of degree k."""
    if points := own_rule(name, field, on_sides):
        if points["scheme"] != "default":
            raise ValueError(f"{name} is in a quadrature space of another scheme than the default")
        return points["degree"]
    further = (factors - 1) * problem.reference.degree * (polynomial_degree(field) is not None)
    return problem.integrator.degree(field) + further


def cell_load(problem: DiscreteProblem, name: str, field: Expr) -> Callable[[], np.ndarray]:
    """Return a function that integrates (field, ψ) as [cell, mode]. Both are collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    name
        The field's description, for error messages.
    field
        A scalar UFL expression. Each call integrates its values at that moment.
    """
    mesh = problem.mesh
    cell = problem.reference
    degree = _degree(problem, name, field, False)
    test = ufl.Argument(problem.spaces.pointwise_space(degree, "default"), 0)
    kernel = ElementTensors(forms.mass(field, test) * ufl.dx(mesh, degree=degree), mesh)
    table = tabulate(cell.scalar, rule(cell.dim, degree)[0])

    def integrate() -> np.ndarray:
        load = np.concatenate([chunk @ table for chunk in kernel.chunks()])
        check_finite(problem.comm, name, load)
        return load

    return integrate


class SideIntegral:
    """The quadrature of a field against the facet modes, on selected sides.

    Parameters
    ----------
    problem
        The discretised flow problem.
    name
        The field's description, for error messages.
    field
        A scalar UFL expression.
    sides
        The indices of the sides, among all sides of this rank.
    factors
        The number of facet modes that will multiply the field: 1 for a load, or 2 for a matrix.

    Attributes
    ----------
    weights
        The weights of the quadrature on the reference facet.
    modes
        The facet modes at the quadrature points, as [point, mode].
    """

    def __init__(
        self, problem: DiscreteProblem, name: str, field: Expr, sides: np.ndarray, factors: int = 1
    ) -> None:
        mesh = problem.mesh
        cell = problem.reference
        self.name = name
        self._comm = mesh.comm
        self._per_cell = cell.sides
        degree = _degree(problem, name, field, True, factors)
        self._cells, self._local = np.divmod(sides, cell.sides)
        test = ufl.Argument(problem.spaces.pointwise_space(degree, "default", on_sides=True), 0)
        form = forms.boundary_flux(field, test) * ufl.ds(mesh, degree=degree)
        self._kernel = ElementTensors(form, mesh)
        points, self.weights = rule(cell.dim - 1, degree)
        self.modes = facet_modes(cell.degree, points)

    def __call__(self) -> np.ndarray:
        """Return the field times the quadrature's weights, as [side, point]. Collective.

        The weights include the side's measure, so the product with `modes` gives the moments.
        """
        shape = len(self._cells), self._per_cell, len(self.weights)
        terms = self._kernel(self._cells, self._local).reshape(shape)
        terms = terms[np.arange(len(terms)), self._local]
        check_finite(self._comm, self.name, terms)
        return terms


class Buoyancy(NamedTuple):
    """The matrices of `forms.buoyancy` for one b, from a scalar's modes to the velocity's rows.

    Attributes
    ----------
    free, non_solenoidal
        The rows of the divergence-free functions, and those of the non-solenoidal functions.
    sizes
        The magnitude |b| in each cell.
    most
        The largest of the sizes on all ranks.
    """

    free: CellBlocks
    non_solenoidal: CellBlocks
    sizes: np.ndarray
    most: float


def buoyancy_of(problem: DiscreteProblem, name: str, field: Expr) -> Callable[[], Buoyancy]:
    """Return a function that integrates the matrices of a buoyancy. Both are collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    name
        The field's description, for error messages.
    field
        The vector b, in UFL. Each call integrates its values at that moment.
    """
    mesh = problem.mesh
    cell = problem.reference
    geometry = problem.geometry
    degree = _degree(problem, name, field, False, factors=2)
    # The form is linear in c, whose values at the points come in with the table.
    integrand = forms.buoyancy(1, field, problem.spaces.pointwise_velocity_argument(degree))
    kernel = ElementTensors(integrand * ufl.dx(mesh, degree=degree), mesh)
    points, weights = rule(cell.dim, degree)
    edges = geometry.vertices[:, 1:] - geometry.vertices[:, :1]
    table = np.einsum("qin,qm->qinm", cell.velocities(points), tabulate(cell.scalar, points))
    uniform = np.tensordot(weights, table[:, :, : cell.solenoidal], 1)
    table = table.reshape(len(points) * cell.dim, -1)

    def integrate() -> Buoyancy:
        count = geometry.cells
        modes = cell.scalar_modes
        first = 0
        rows = cell.solenoidal, cell.size - cell.solenoidal
        free, non_solenoidal = (CellBlocks((count, size, modes), problem.comm) for size in rows)
        pulled, is_uniform = np.empty((count, cell.dim)), np.empty(count, dtype=bool)  # Jᵀb
        for chunk in kernel.chunks():
            cells = slice(first, first := first + len(chunk))
            matrices = (chunk @ table).reshape(len(chunk), cell.size, modes)
            free[cells], non_solenoidal[cells] = np.split(matrices, [cell.solenoidal], axis=1)
            values = chunk.reshape(len(chunk), len(points), cell.dim) / weights[:, None]
            pulled[cells] = weights @ values / weights.sum()
            is_uniform[cells] = np.ptp(values, axis=1).max(1) <= 4e-15 * np.abs(values).max((1, 2))
        check_finite(problem.comm, name, pulled)
        free.share(uniform, pulled, is_uniform)
        means = np.linalg.solve(edges, pulled[..., None])[..., 0]
        sizes = np.linalg.norm(means, axis=1)
        return Buoyancy(free, non_solenoidal, sizes, largest(problem.comm, sizes.max(initial=0)))

    return integrate

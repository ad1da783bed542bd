"""Element matrices of any degree, from a UFL integrand that is compiled once.

At a point, an integrand sees only the value and the gradient of each reference function, and two
derivatives of the cell's map. So Firedrake's form compiler evaluates the integrand for the linear
functions at one point, on a stand-in cell whose map has those derivatives. The degree enters
afterwards, through products with tables of the basis. Compiling the same form directly takes
minutes at degree 4 on curved tetrahedra.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from math import factorial, prod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .._support.internals import reference_element
from ..kernels.compiled_form import CompiledForm
from ..mesh.geometry import Cells, Geometry
from ..mesh.quadrature import rule
from ..mesh.simplex import node_points, side_points, tabulate
from .reference_cell import ReferenceCell, facet_modes


class Kind(Enum):
    """The kind of a test or trial function: its space, and whether its gradient is needed."""

    VALUE = auto()  # a cell velocity
    GRADIENT = auto()  # a cell velocity and its gradient
    PRESSURE = auto()  # a pressure, of degree k - 1
    TRACE = auto()  # (λ, û) on one side, as [component, mode]
    STRESS = auto()  # a tensor of the pressure's degree, as [row, column, mode]
    SCALAR = auto()  # a scalar c in a cell, of degree k
    SCALAR_GRADIENT = auto()  # such a scalar and its gradient
    SCALAR_TRACE = auto()  # ĉ on one side


def _shape(dim: int, kind: Kind) -> tuple[int, ...] | None:
    """Return the shape of the constant that stands in for an argument, or None if it is linear."""
    if kind in (Kind.VALUE, Kind.GRADIENT, Kind.SCALAR_GRADIENT):
        return None
    return {Kind.TRACE: (dim,), Kind.STRESS: (dim, dim)}.get(kind, ())


@cache
def _centre(dim: int, side: int | None) -> np.ndarray:
    """Return the centroid of the reference cell or of one side, as [point, component]."""
    if side is None:
        return np.full((1, dim), 1 / (dim + 1))
    return side_points(dim, np.full((1, dim - 1), 1 / dim))[[side]]


@cache
def _rule(dim: int, side: int | None, degree: int, curved: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule for the cell or one side: points in the cell, and weights that add up to 1."""
    if side is None:
        points, weights = rule(dim, degree, curved)
        return points, weights * factorial(dim)
    points, weights = rule(dim - 1, degree)
    return np.split(side_points(dim, points), dim + 1)[side], weights * factorial(dim - 1)


def _jets(values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Join values and gradients into one table [point, value and then derivative, function]."""
    return np.concatenate([values, gradients.reshape(len(values), -1, values.shape[2])], axis=1)


@cache
def _table(
    cell: ReferenceCell, kind: Kind, side: int | None, degree: int, curved: bool
) -> np.ndarray:
    """Tabulate an argument's basis at the quadrature points, as [point, entry, function].

    The entries are the components of the value, and then those of the gradient if it is needed.
    """
    points = _rule(cell.dim, side, degree, curved)[0]
    if kind is Kind.VALUE:
        return cell.velocities(points)
    if kind is Kind.GRADIENT:
        return _jets(cell.velocities(points), cell.velocities(points, 1))
    if kind is Kind.SCALAR_GRADIENT:
        return _jets(tabulate(cell.scalar, points)[:, None], tabulate(cell.scalar, points, 1))
    if kind in (Kind.TRACE, Kind.SCALAR_TRACE):
        modes = facet_modes(cell.degree, rule(cell.dim - 1, degree)[0])
    else:
        modes = tabulate(cell.scalar if kind is Kind.SCALAR else cell.pressure, points)
    count = prod(_shape(cell.dim, kind) or ())
    return np.einsum("ab,qm->qabm", np.eye(count), modes).reshape(len(modes), count, -1)


def _element(dim: int, kind: Kind) -> Any:
    """Return the constant or linear element that stands in for an argument."""
    cell = ufl.Cell(("triangle", "tetrahedron")[dim - 2])
    shape = _shape(dim, kind)
    if shape is None:
        return fd.FiniteElement("Lagrange" if kind is Kind.SCALAR_GRADIENT else "BDM", cell, 1)
    constants = fd.FiniteElement("DG", cell, 0)
    return [lambda same: same, fd.VectorElement, fd.TensorElement][len(shape)](constants)


@cache
def _linear_functions(dim: int, kind: Kind, side: int | None) -> np.ndarray:
    """Return a column for each entry of `_table`: the stand-in function with only that entry 1."""
    if (shape := _shape(dim, kind)) is not None:
        return np.eye(prod(shape))
    element = reference_element(_element(dim, kind))
    centre = _centre(dim, side)
    values = tabulate(element, centre).reshape(1, -1, element.space_dimension())
    functions = np.linalg.inv(_jets(values, tabulate(element, centre, 1))[0])
    return functions[:, :dim] if kind is Kind.VALUE else functions


@cache
def _stand_in(dim: int, order: int) -> tuple[ufl.Mesh, np.ndarray]:
    """Return a UFL mesh with no cells, and the reference points of its coordinate nodes."""
    cell = _element(dim, Kind.VALUE).cell
    element = fd.FiniteElement("Lagrange", cell, order, variant="equispaced")
    nodes = node_points(reference_element(element))
    return ufl.Mesh(fd.VectorElement(element)), nodes


def _contracted(rows: np.ndarray, tensors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Contract two `_table`s with tensors [cell, point, entry, entry] into [cell, row, column]."""
    fluxes = tensors.transpose(1, 2, 0, 3).reshape(len(rows), -1, columns.shape[1]) @ columns
    fluxes = fluxes.reshape(*rows.shape[:2], len(tensors), -1)
    return np.tensordot(rows, fluxes, ((0, 1), (0, 1))).swapaxes(0, 1)


class PointwiseForm:
    """A bilinear form whose element matrices are computed from its integrand at single points.

    The stand-in cell has no position, so the integrand must not use `SpatialCoordinate`, which
    would be read as zero. Construction is collective.

    Parameters
    ----------
    integrand
        Maps ``(test, trial, mesh)`` to a UFL expression, with no measure.
    kinds
        The kinds of the test function and of the trial function.
    geometry
        The cells of the mesh.
    reference
        The reference cell, which fixes the degree and the bases.
    degrees
        The degrees of the quadrature on straight cells and on curved cells.
    on_sides
        Whether to integrate over each side of a cell, rather than over the cell.
    has_wind
        Whether the integrand also takes a velocity, as the keyword argument ``wind``.
    """

    def __init__(
        self,
        integrand: Callable[..., Expr],
        kinds: tuple[Kind, Kind],
        geometry: Geometry,
        reference: ReferenceCell,
        degrees: tuple[int, int],
        on_sides: bool = False,
        has_wind: bool = False,
    ) -> None:
        self._kinds = kinds
        self._geometry = geometry
        self._reference = reference
        self._degrees = degrees
        dim = geometry.dim
        self._sides = list(range(dim + 1)) if on_sides else [None]
        mesh, self._nodes = _stand_in(dim, 2 if geometry.has_curved else 1)
        velocities, *spaces = (
            ufl.FunctionSpace(mesh, _element(dim, kind)) for kind in (Kind.VALUE, *kinds)
        )
        arguments = [ufl.Argument(space, number) for number, space in enumerate(spaces)]
        wind = {"wind": ufl.Coefficient(velocities)} if has_wind else {}
        measure = (ufl.ds if on_sides else ufl.dx)(mesh, degree=0)
        self._compiled = CompiledForm(integrand(*arguments, mesh, **wind) * measure, geometry.comm)
        self._products: dict[int | None, np.ndarray] = {}

    def __call__(self, cells: Cells, wind: np.ndarray | None = None) -> np.ndarray:
        """Return the element matrices, as [cell, side, test function, trial function].

        For an integral over the cell, the axis of the sides has length 1.

        Parameters
        ----------
        cells
            A slice or an array of this rank's cells.
        wind
            The wind in these cells, as [cell, divergence-free function], if the form has one.
        """
        cells = np.arange(self._geometry.cells)[cells] if isinstance(cells, slice) else cells
        sizes = (table.shape[2] for table in self._tables(self._sides[0], False))
        result = np.empty((len(cells), len(self._sides), *sizes))
        curved = self._geometry.curved[cells]
        for is_curved in map(bool, np.unique(curved)):
            rows = slice(None) if (curved == is_curved).all() else curved == is_curved
            for index, side in enumerate(self._sides):
                own_wind = None if wind is None else wind[rows]
                result[rows, index] = self._matrices(cells[rows], side, is_curved, own_wind)
        return result

    def _tables(self, side: int | None, curved: bool) -> list[np.ndarray]:
        degree = self._degrees[curved]
        return [_table(self._reference, kind, side, degree, curved) for kind in self._kinds]

    def _matrices(
        self, cells: np.ndarray, side: int | None, curved: bool, wind: np.ndarray | None
    ) -> np.ndarray:
        points, weights = _rule(self._geometry.dim, side, self._degrees[curved], curved)
        tests, trials = self._tables(side, curved)
        tests = weights[:, None, None] * tests
        if wind is None and not curved:  # the integrand is the same at all points
            if side not in self._products:
                self._products[side] = np.einsum(
                    "qam,qbn->abmn", tests, trials, optimize=True
                ).copy()
            tensors = self._tensors(cells, side, curved, points[:1], None)[:, 0]
            return np.tensordot(tensors, self._products[side])
        if wind is not None:
            table = _table(self._reference, Kind.VALUE, side, self._degrees[curved], curved)
            wind = np.tensordot(wind, table[..., : wind.shape[1]], (1, 2))
        tensors = self._tensors(cells, side, curved, points, wind)
        if tests.shape[1] > trials.shape[1]:  # this order shortens the sum over the points
            return _contracted(trials, tensors.swapaxes(2, 3), tests).swapaxes(1, 2)
        return _contracted(tests, tensors, trials)

    def _tensors(
        self,
        cells: np.ndarray,
        side: int | None,
        curved: bool,
        points: np.ndarray,
        wind: np.ndarray | None,
    ) -> np.ndarray:
        """Return the integrand times the cell's or side's measure: [cell, point, test, trial]."""
        geometry = self._geometry
        dim = self._geometry.dim
        items = len(cells) * len(points)
        offsets = self._nodes - _centre(dim, side)
        corners = geometry.vertices[cells, None].swapaxes(2, 3)
        jacobians = (
            geometry.derivatives(points, cells) if curved else corners[..., 1:] - corners[..., :1]
        )
        nodes = np.tensordot(jacobians, offsets, (3, 1))
        if curved:
            squares = offsets[:, :, None] * offsets[:, None, :] / 2
            nodes += np.tensordot(geometry.derivatives(points, cells, 2), squares, ((3, 4), (1, 2)))
        nodes = np.broadcast_to(nodes.swapaxes(2, 3), (len(cells), len(points), *offsets.shape))
        inputs = [nodes.reshape(items, -1)]
        if wind is not None:
            inputs.append(wind.reshape(items, dim) @ _linear_functions(dim, Kind.VALUE, side).T)
        tensors = np.zeros((items, *self._compiled.shape))
        self._compiled.add(tensors, inputs, None if side is None else np.full(items, side))
        tests, trials = (_linear_functions(dim, kind, side) for kind in self._kinds)
        tensors = tensors.reshape(items, -1) @ np.kron(tests, trials)
        return tensors.reshape(len(cells), len(points), tests.shape[1], trials.shape[1])

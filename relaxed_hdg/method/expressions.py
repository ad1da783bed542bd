"""The conversion of users' data to UFL, and the detection of changes in their values."""

from numbers import Real
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments, extract_coefficients
from ufl.classes import (
    BaseFormOperator,
    Conditional,
    Division,
    Expr,
    GeometricQuantity,
    MathFunction,
    Power,
)
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from .._support.checks import finite_number
from .._support.internals import constants_in, is_macro_element, stored_values

# Operators whose result is not a polynomial.
_ROUGH = (
    MathFunction,
    Conditional,
    ufl.classes.Abs,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
    ufl.classes.Atan2,
    ufl.classes.BesselFunction,
)


def vector_field(name: str, value: Any, mesh: fd.MeshGeometry) -> Expr:
    """Check a user's vector field, and return it as UFL.

    Plain numbers become a Constant, so that other values reuse the compiled kernel.

    Parameters
    ----------
    name
        The name of the field, for messages.
    value
        A tuple, list or array of d components, a Constant, a Function or UFL. The number 0 stands
        for the zero vector.
    mesh
        The flow's mesh.

    Raises
    ------
    TypeError
        If the value is none of those, or holds an unevaluated operator or a test or trial function.
    ValueError
        If the value has the wrong shape, or is defined on another mesh.
    """
    dim = mesh.topological_dimension
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Real) and value == 0:
        value = (0,) * dim
    try:
        if isinstance(value, tuple | list) and all(isinstance(x, Real) for x in value):
            field = fd.Constant(value)
        else:
            field = ufl.as_tensor(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)
    except (ValueError, TypeError, IndexError) as error:
        raise TypeError(
            f"{name} must be a tuple, a Constant, a Function or UFL with {dim} components, "
            f"not {value!r}"
        ) from error
    if getattr(field, "ufl_shape", None) != (dim,):
        shape = getattr(field, "ufl_shape", type(field).__name__)
        raise ValueError(f"{name} must be a vector with {dim} components, but has shape {shape}")
    _check_evaluable(name, field, mesh)
    return fd.Constant((0,) * dim) if isinstance(field, ufl.classes.Zero) else field


def scalar_field(name: str, value: Any, mesh: fd.MeshGeometry) -> Expr:
    """Check a user's scalar field, and return it as UFL.

    The value is a number, a Constant, a Function or UFL. Otherwise this is like `vector_field`.
    """
    if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero) and not value.ufl_shape:
        value = float(value)
    if isinstance(value, Real):
        return fd.Constant(finite_number(name, value))
    if not isinstance(value, Expr):
        remedy = "; wrap a function of time as Signal(function)" * callable(value)
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or UFL, not {value!r}{remedy}"
        )
    if value.ufl_shape:
        raise ValueError(f"{name} must be a scalar, but has shape {value.ufl_shape}")
    _check_evaluable(name, value, mesh)
    return value


def _check_evaluable(name: str, field: Expr, mesh: fd.MeshGeometry) -> None:
    if any(domain is not mesh for domain in extract_domains(field)):
        raise ValueError(f"{name} is defined on another mesh; interpolate it onto the flow's mesh")
    nodes = unique_pre_traversal(field)
    if any(isinstance(node, BaseFormOperator) for node in nodes) or extract_arguments(field):
        raise TypeError(f"{name} holds an unevaluated operator or argument; put it in a Function")


def is_plain(value: Any) -> bool:
    """Return whether the value consists of plain numbers alone, so that it needs no `Watch`."""
    if isinstance(value, tuple | list | np.ndarray):
        return all(map(is_plain, value))
    return isinstance(value, Real)


def functions_in(*fields: Expr) -> list[fd.Function]:
    """Return the Functions in the fields, with each mixed Function split into its parts."""
    found = (f for field in fields for f in extract_coefficients(field))
    return [part for f in found if isinstance(f, fd.Function) for part in f.subfunctions]


def uniform_scalar(name: str, value: Any) -> Expr:
    """Check a user's scalar that must not vary in space, and return it as UFL.

    A number becomes a Constant. `name` is the name of the value in messages.
    """
    if not isinstance(value, Expr):
        if callable(value):
            raise TypeError(f"{name} cannot be a Python function; wrap it as Signal(function)")
        if isinstance(value, str | PathLike):
            raise TypeError(f"{name} cannot be text; read a table with read_signal(path)")
        return fd.Constant(finite_number(name, value))
    if value.ufl_shape or any(
        f.ufl_element().family() != "Real" for f in extract_coefficients(value)
    ):
        raise ValueError(f"{name} must be one number, the same everywhere, not {value}")
    if any(isinstance(node, GeometricQuantity) for node in unique_pre_traversal(value)):
        raise ValueError(f"{name} cannot vary in space; give such a profile as Velocity(g)")
    return value


def polynomial_degree(field: Expr) -> int | None:
    """Return the field's degree on the reference cell, or None if it is not a polynomial there."""
    for node in unique_pre_traversal(field):
        if isinstance(node, Power):
            exponent = node.ufl_operands[1]
            rough = not (isinstance(exponent, ufl.classes.IntValue) and int(exponent) >= 0)
            varying = node
        elif isinstance(node, Division):
            rough = True
            varying = node.ufl_operands[1]
        else:
            rough = isinstance(node, _ROUGH)
            varying = node
        if rough and extract_domains(varying):
            return None
    return estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(field))


def _elements(field: Expr) -> list[Any]:
    return [part.ufl_element() for part in functions_in(field)]


def is_piecewise(field: Expr) -> bool:
    """Return whether the field holds a macro element, which is smooth only on parts of a cell."""
    elements = (element for element in _elements(field) if element.family() != "Real")
    return any(map(is_macro_element, elements))


def own_rule(name: str, field: Expr, on_boundary: bool) -> dict[str, Any] | None:
    """Return the quadrature rule that a field in a quadrature space needs, or None for any other.

    Such a field has values only at the points of its own rule. The result has the keys "degree" and
    "scheme", as a UFL measure takes them.

    Parameters
    ----------
    name
        The name of the field, for messages.
    field
        The field, as UFL.
    on_boundary
        Whether the field is to be integrated over facets rather than cells.

    Raises
    ------
    ValueError
        If the field mixes different rules, or has no points where it is to be integrated.
    """
    rules = {
        (
            element.family() != "Quadrature",
            element.degree(),
            element.quadrature_scheme() or "default",
        )
        for element in _elements(field)
        if element.family() in ("Quadrature", "Boundary Quadrature")
    }
    if not rules:
        return None
    (on_facets, degree, scheme), *others = rules
    if others:
        raise ValueError(f"{name} mixes quadrature spaces with different points; use one for all")
    if on_facets != on_boundary:
        raise ValueError(
            f"{name} is in a quadrature space with no points "
            f"{'on the boundary' if on_boundary else 'inside the cells'}; project it into DG first"
        )
    return {"degree": degree, "scheme": scheme}


class Watch:
    """A detector of changes in the Constants and Functions of some fields, on this rank alone.

    A new watch reports a change until `accept` is first called.

    Parameters
    ----------
    *fields
        The UFL expressions to watch.
    """

    def __init__(self, *fields: Expr) -> None:
        constants = [constant for field in fields for constant in constants_in(field)]
        self._quantities = [*constants, *functions_in(*fields)]
        self._seen: list[bytes] | None = None

    def changed(self) -> bool:
        """Return whether any value has changed since the last `accept`.

        This compares the values themselves, since a user can write to an array without notice.
        """
        return self._seen != self._values()

    def accept(self) -> None:
        """Record the present values as those that `changed` compares with."""
        self._seen = self._values()

    def _values(self) -> list[bytes]:
        return [stored_values(quantity).tobytes() for quantity in self._quantities]

"""Checks of a user's numbers, points, choices and communicators.

A check raises TypeError or ValueError. `name` is what the message calls the argument, and `value`
is what the user gave.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .internals import stored_values
from .signal import signals_in


def finite_number(name: str, value: Any) -> float:
    """Return the present value of a scalar argument as a finite float.

    Parameters
    ----------
    name
        The argument's name, for error messages.
    value
        A real number, a scalar Constant, a Function in the Real space, or scalar UFL of Constants.

    Raises
    ------
    TypeError
        If the value is anything else, such as a bool, or holds a Signal.
    ValueError
        If the value is infinite or NaN.
    """
    if type(value) is float and math.isfinite(value):  # in every time step, so it must be quick
        return value
    if isinstance(value, Expr) and type(value) is not fd.Constant and signals_in(value):
        raise TypeError(f"{name} cannot follow a Signal, which is for forcing and boundary data")
    if isinstance(value, fd.Constant) and value.ufl_shape == ():
        value = stored_values(value)[0]
    elif isinstance(value, fd.Function) and value.ufl_element().family() == "Real":
        value = float(value)
    elif isinstance(value, Expr) and value.ufl_shape == () and not extract_domains(value):
        value = float(value)  # such as 1 / Constant(100)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or a scalar Constant, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Return `finite_number(name, value)`, and raise ValueError unless it is positive."""
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def non_negative_number(name: str, value: Any) -> float:
    """Return `finite_number(name, value)`, and raise ValueError if it is negative."""
    number = finite_number(name, value)
    if number < 0:
        raise ValueError(f"{name} must be 0 or more, not {number:g}")
    return number


def positive_integer(name: str, value: Any) -> int:
    """Return `value` as an int, and raise unless it is a positive number of an integer type."""
    positive_number(name, value)
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    return int(value)


def finite_point(name: str, value: Any, dim: int) -> np.ndarray:
    """Return a sequence or vector Constant as an array, if it has `dim` finite coordinates."""
    values = stored_values(value) if isinstance(value, fd.Constant) else value
    if np.shape(values) != (dim,):
        raise ValueError(f"{name} must be a point with {dim} coordinates, not {value!r}")
    return np.array([finite_number(name, coordinate) for coordinate in values])


def check_comm(comm: Any) -> None:
    """Raise TypeError unless `comm` is a communicator of mpi4py."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be a communicator of mpi4py, not {type(comm).__name__}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, and raise ValueError unless it is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value

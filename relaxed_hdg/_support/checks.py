"""Checks of plain arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .internals import stored_values


def finite_number(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):  # in every time step, so it must be quick
        return value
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
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def positive_integer(name: str, value: Any) -> int:
    positive_number(name, value)
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value

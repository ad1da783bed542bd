"""Data that follow a Python function of time."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .internals import assign_number, constants_in


class Signal(fd.Constant):
    """A scalar for use in data, whose value at each stage is `function(t)`.

    A flow calls it on every rank, for the same time more than once, and not in order.
    """

    def __init__(self, function: Callable[[float], float]) -> None:
        if isinstance(function, Expr) or not callable(function):
            raise TypeError(f"a Signal takes a Python function of time, not {function!r}")
        super().__init__(math.nan)
        self.function = function

    def __call__(self, time: Any, mapping: Any = None, component: tuple[int, ...] = ()) -> Any:
        """Return the value at a time, or the values at an array of times.

        Parameters
        ----------
        time
            A number or an array. As for any UFL expression, "+" and "-" restrict to a side.
        mapping, component
            For UFL's own evaluation at a point, which gives the present value.
        """
        if isinstance(time, str) or mapping is not None:
            return super().__call__(time, mapping, component)
        if isinstance(time, Expr):
            raise TypeError(
                "a Signal follows the flow's time by itself, so use it in UFL without calling it. "
                "To shift it, write Signal(lambda t: signal(t - delay))"
            )
        if np.ndim(time) == 0:
            return value_at(self, float(time))
        return np.array([self(each) for each in time])


def signals_in(*fields: Any) -> list[Signal]:
    found = (each for field in fields for each in constants_in(field) if isinstance(each, Signal))
    return list(dict.fromkeys(found))


def value_at(signal: Signal, time: float) -> float:
    result = signal.function(time)
    value = np.asarray(None if isinstance(result, Expr) else result)
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f"a Signal must give one finite number, and gave {result!r} at t = {time}")
    return float(value.item())


def slope_at(signal: Signal, time: float, instant: float) -> float:
    """Forwards, since a table may start at that time."""
    step = max(instant, 1e-8 * abs(time))
    now, soon, later = (value_at(signal, time + n * step) for n in range(3))
    return (4 * (soon - now) - (later - now)) / (2 * step)


def set_signals(signals: list[Signal], time: float) -> None:
    for signal in signals:
        assign_number(signal, value_at(signal, time))

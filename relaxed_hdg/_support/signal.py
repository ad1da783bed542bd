"""Data that follow a Python function of time."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .internals import assign_number, constants_in


class Signal(fd.Constant):
    """A scalar for use in forcing and boundary data, which follows a Python function of time.

    Use a Signal in UFL as you would a Constant. A flow sets it to `function(t)` at each stage of a
    time step. `signal(t)` returns the value at any time. For measured data, see `read_signal`.

    Parameters
    ----------
    function
        Takes the time as a float, and returns one finite number. A flow calls it on every rank,
        more than once for the same time, not in order, and perhaps for times after the run.

    Raises
    ------
    TypeError
        If `function` is not callable, or is a UFL expression.

    Examples
    --------
    >>> inlet = Velocity(Signal(math.tanh) * profile)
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
            A number, a list or an array. As for any UFL expression, "+" and "-" restrict to a side,
            and a tuple is a point in space.
        mapping, component
            The arguments of UFL's own evaluation at a point, which gives the present value.

        Returns
        -------
        float or numpy.ndarray
            The function's value at each time. The value that the Signal holds in UFL is unchanged.

        Raises
        ------
        TypeError
            If `time` is UFL, such as `flow.time`. In UFL, use the Signal without calling it.
        ValueError
            If the function does not return one finite number.
        """
        if isinstance(time, str | tuple) or mapping is not None:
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
    """Return the Signals that occur in the given UFL expressions, each once."""
    found = (each for field in fields for each in constants_in(field) if isinstance(each, Signal))
    return list(dict.fromkeys(found))


def value_at(signal: Signal, time: float) -> float:
    """Return the signal's value at `time`, and raise ValueError unless it is one finite number."""
    result = signal.function(time)
    value = np.asarray(None if isinstance(result, Expr) else result)
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f"a Signal must give one finite number, and gave {result!r} at t = {time}")
    return float(value.item())


def slope_at(signal: Signal, time: float, instant: float) -> float:
    """Return a signal's time derivative, by a forward difference of second order.

    The difference looks only forwards because a table may start at `time`.

    Parameters
    ----------
    signal
        The signal to differentiate.
    time
        The time of the derivative.
    instant
        The step of the difference. At least 1e-8 |time| is taken, to limit round-off.
    """
    step = max(instant, 1e-8 * abs(time))
    now, soon, later = (value_at(signal, time + n * step) for n in range(3))
    return (4 * (soon - now) - (later - now)) / (2 * step)


def set_signals(signals: list[Signal], time: float) -> None:
    """Assign to each of the `signals` its value at `time`, which forms then see."""
    for signal in signals:
        assign_number(signal, value_at(signal, time))

"""Ctrl-C, and other signals that Python handles, wait for a moment at which they break nothing.

An exception inside a callback from PETSc leaves its vectors locked and its solvers half set up.
"""

import _signal as signal  # the module `signal` takes ten times as long, to make enums
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGUSR1", "SIGUSR2")
]
_handlers: dict[int, Any] = {}  # those that are held back
_waiting: list[tuple[int, Any]] = []
_raised: list[BaseException] = []


def _wait(number: int, frame: Any) -> None:
    _waiting.append((number, frame))


def interrupted() -> bool:
    """Runs the handlers of waiting signals. If one raised, a long solve should stop soon."""
    while _waiting:
        number, frame = _waiting.pop(0)
        try:
            _handlers[number](number, frame)
        except BaseException as error:
            _raised.append(error)
    return bool(_raised)


def _hold() -> None:
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)):
            _handlers[number] = handler
            signal.signal(number, _wait)


def _release() -> None:
    try:
        for number, handler in _handlers.items():
            if signal.getsignal(number) is _wait:
                signal.signal(number, handler)
        interrupted()
    finally:
        errors = _raised.copy()
        for state in (_handlers, _waiting, _raised):
            state.clear()
    if errors:
        raise errors[0] from None


def uninterrupted(function: Callable[P, T]) -> Callable[P, T]:
    """What a handler raises comes when the outermost such function ends."""

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        if _handlers or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **keywords)
        try:
            _hold()
            return function(*arguments, **keywords)
        finally:
            _release()

    return guarded

"""Signals that Python handles, and errors in a script's callbacks, wait until they break nothing.

Inside a step the time does not belong to the velocity. And an exception inside a callback from
PETSc leaves its vectors locked and its solvers half set up.
"""

import _signal as signal  # the module `signal` takes ten times as long, to make enums
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from mpi4py import MPI

from .parallel import first_error

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = sorted(signal.valid_signals())  # type: ignore[attr-defined]


class _Held(threading.local):
    """What waits for the end of the outermost guarded function."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.is_guarded = False
        self.may_run_handlers = True
        self.handlers: dict[int, Any] = {}
        self.signals: dict[int, Any] = {}  # the frame in which each arrived
        self.error: BaseException | None = None


_held = _Held()


def hold_error(error: BaseException) -> None:
    """Have the outermost guarded function raise this error, unless an earlier one waits."""
    if _held.error is None:
        _held.error = error


def holds_error() -> bool:
    """Return whether an error waits on this rank."""
    return _held.error is not None


def share_held_error(comm: MPI.Comm) -> None:
    """Have an error that waits on any rank wait on all. Collective."""
    _held.error = first_error(comm, _held.error)


def interrupted() -> bool:
    """Run the handlers of waiting signals where that is safe, and return whether to stop."""
    while _held.signals and _held.may_run_handlers:
        number = next(iter(_held.signals))
        try:
            _held.handlers[number](number, _held.signals.pop(number))
        except BaseException as error:
            hold_error(error)
    return holds_error()


def _wait(number: int, frame: Any) -> None:
    _held.signals[number] = frame


def _hold_signals() -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)):
            _held.handlers[number] = handler
            signal.signal(number, _wait)


def _release() -> None:
    handlers = _held.handlers
    signals = _held.signals
    error = _held.error
    try:
        for number, handler in handlers.items():
            if signal.getsignal(number) is _wait:
                signal.signal(number, handler)
    finally:
        _held.clear()  # before the handlers run, since they may call guarded functions
    for number, frame in signals.items():
        try:
            handlers[number](number, frame)
        except BaseException as raised:
            error = raised
    if error is not None:
        raise error


def _guarded(function: Callable[P, T], may_run_handlers: bool) -> Callable[P, T]:
    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> Any:
        is_outermost = not _held.is_guarded
        before = _held.may_run_handlers
        try:
            _held.is_guarded = True
            _held.may_run_handlers = before and may_run_handlers
            if is_outermost:
                _hold_signals()
            return function(*arguments, **keywords)
        except Exception:
            # With an error waiting, this one only tells that the solve was stopped for it.
            if not (is_outermost and holds_error()):
                raise
        finally:
            _held.may_run_handlers = before
            if is_outermost:
                _release()

    return guarded


def uninterrupted(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a function that changes the flow or a file: no handler runs until it has ended."""
    return _guarded(function, may_run_handlers=False)


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a solve that leaves the flow alone: handlers run only where it asks `interrupted`."""
    return _guarded(function, may_run_handlers=True)

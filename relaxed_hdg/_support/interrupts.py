"""Deferral of signal handlers, such as Ctrl-C's, and of errors in a script's callbacks.

Both wait until they can do no harm. Inside a time step, the flow's time and velocity do not belong
together. An exception inside a callback from PETSc leaves its vectors locked and its solvers half
set up. A guarded function is one that `uninterrupted` or `interruptible` decorates.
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
    """The signals and the error that wait for the end of the outermost guarded function."""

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
    """Have the outermost guarded function raise `error`, unless an earlier error is waiting."""
    if _held.error is None:
        _held.error = error


def holds_error() -> bool:
    """Return whether an error is waiting to be raised on this rank."""
    return _held.error is not None


def share_held_error(comm: MPI.Comm) -> None:
    """Make an error that is waiting on any rank of `comm` wait on all of them. Collective."""
    _held.error = first_error(comm, _held.error)


def interrupted() -> bool:
    """Run the handlers of waiting signals if that is safe, and return whether to stop.

    The caller should stop if an error is waiting on this rank, from a handler or a callback.
    """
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
    """Replace each Python signal handler by one that only notes the signal."""
    if threading.current_thread() is not threading.main_thread():
        return
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)):
            _held.handlers[number] = handler
            signal.signal(number, _wait)


def _release() -> None:
    """Restore the handlers, run those of the waiting signals, and raise any waiting error."""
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
            # If an error is waiting, this exception only reports that the solve was stopped for it.
            if not (is_outermost and holds_error()):
                raise
        finally:
            _held.may_run_handlers = before
            if is_outermost:
                _release()

    return guarded


def uninterrupted(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a function that changes the flow or a file, so that no handler runs until it ends."""
    return _guarded(function, may_run_handlers=False)


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a solve that leaves the flow unchanged, so that handlers run only at safe points.

    Those are the solve's calls of `interrupted`, and the end of the outermost guarded function.
    """
    return _guarded(function, may_run_handlers=True)

"""Runs a PETSc solver so that an error in a script's monitor reaches the script, on every rank."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any

from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.interrupts import hold_error, holds_error, interruptible, share_held_error


class _SafeMonitor:
    """It holds the error back, since the other ranks go on and would wait for this one."""

    def __init__(self, monitor: Callable[..., Any], comm: MPI.Comm) -> None:
        self.monitor = monitor
        self._comm = comm

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        # On several ranks it is still called, since it may communicate.
        if holds_error() and self._comm.size == 1:
            return
        try:
            self.monitor(*arguments, **keywords)
        except BaseException as error:
            hold_error(error)


def _error_of_script(error: BaseException) -> BaseException | None:
    """The cause of PETSc's error, if PETSc had called the script, as for a convergence test."""
    while isinstance(error, PETSc.Error):
        if error.__cause__ is None:
            return None
        error = error.__cause__
    frames = traceback.walk_tb(error.__traceback__)
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    own = __name__.partition(".")[0]
    called = next((package for package in packages if package != "petsc4py"), own)
    return None if called == own else error


@interruptible
def run_monitored(
    comm: MPI.Comm, solve: Callable[[], None], solvers: Sequence[PETSc.KSP | PETSc.SNES]
) -> None:
    """Call `solve`, and stop on all ranks if a monitor or a signal's handler raised on any.

    It stops with a `ConvergenceError`, which the solvers around it know how to survive. The
    outermost guarded function then raises the script's own error in its place. Collective.

    Parameters
    ----------
    comm
        That of the solvers.
    solve
        Runs the outermost of them.
    solvers
        Those on which a script may have set monitors.
    """
    lists = [monitors for solver in solvers if (monitors := solver.getMonitor())]
    for monitors in lists:
        monitors[:] = [(_SafeMonitor(monitor, comm), *rest) for monitor, *rest in monitors]
    try:
        solve()
    except Warning as error:  # which a filter has made an error
        hold_error(error)
    except PETSc.Error as error:
        if (cause := _error_of_script(error)) is not None:
            hold_error(cause)
        raise
    finally:
        for monitors in lists:
            monitors[:] = [
                (monitor.monitor if isinstance(monitor, _SafeMonitor) else monitor, *rest)
                for monitor, *rest in monitors
            ]
    share_held_error(comm)
    if holds_error():
        raise ConvergenceError("the solve was stopped by an error in a monitor or a handler")

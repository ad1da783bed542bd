"""Running a PETSc solver so that an error in a user's monitor reaches the script on every rank."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any

from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.interrupts import hold_error, holds_error, interruptible, share_held_error


class _SafeMonitor:
    """A wrapper that holds back a monitor's error until the solve has ended.

    The other ranks go on with the solve, and would wait for ever for a rank that had raised.
    """

    def __init__(self, monitor: Callable[..., Any], comm: MPI.Comm) -> None:
        self.monitor = monitor
        self._comm = comm

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        # On several ranks the monitor is called even after an error, since it may communicate.
        if holds_error() and self._comm.size == 1:
            return
        try:
            self.monitor(*arguments, **keywords)
        except BaseException as error:
            hold_error(error)


def _error_of_script(error: BaseException) -> BaseException | None:
    """Return the error in the user's code that caused a PETSc error, or None if there is none.

    PETSc calls the user's code for a custom convergence test, for example.
    """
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
    """Call `solve`, and stop on all ranks if a monitor or a signal handler raised on any.

    This function stops with a `ConvergenceError`, from which the enclosing solvers can recover. The
    outermost guarded function then raises the script's own error in its place. Collective.

    Parameters
    ----------
    comm
        The communicator of the solvers.
    solve
        A function that runs the outermost solver.
    solvers
        The solvers on which a script may have set monitors.
    """
    lists = [monitors for solver in solvers if (monitors := solver.getMonitor())]
    for monitors in lists:
        monitors[:] = [(_SafeMonitor(monitor, comm), *rest) for monitor, *rest in monitors]
    try:
        solve()
    except Warning as error:  # a warnings filter has turned it into an error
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

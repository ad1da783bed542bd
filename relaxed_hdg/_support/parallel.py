"""Reductions, errors and warnings that come out the same on every rank.

In each function `comm` is the communicator, and `local` is this rank's contribution.
"""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable
from functools import cache
from itertools import takewhile
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .error_copy import PackedError

T = TypeVar("T")


def reduce(comm: MPI.Comm, local: np.ndarray | float | list[float], op: MPI.Op) -> np.ndarray:
    """Return `local` reduced over all ranks by `op`, entry by entry, as floats. Collective."""
    result = np.array(local, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, local: float) -> float:
    """Return the sum of `local` over all ranks. Collective."""
    return float(reduce(comm, local, MPI.SUM))


def largest(comm: MPI.Comm, local: float) -> float:
    """Return the maximum of `local` over all ranks. Collective.

    NaN counts as infinite, since MPI's maximum may drop it.
    """
    return float(reduce(comm, local if local == local else np.inf, MPI.MAX))


def anywhere(comm: MPI.Comm, local: bool | np.bool_) -> bool:
    """Return whether `local` is true on any rank. Collective."""
    return bool(local) if comm.size == 1 else largest(comm, float(local)) > 0


def first_error(comm: MPI.Comm, error: BaseException | None) -> BaseException | None:
    """Return the error of the lowest rank that has one, or None if no rank has. Collective.

    A rank whose own `error` is of the same class keeps it, with its traceback. The other ranks get
    a copy.
    """
    if comm.size == 1:
        return error
    first = int(reduce(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return None
    packed = comm.bcast(None if error is None else PackedError(error), root=first)
    return error if error is not None and packed.has_class_of(error) else packed.unpack()


class shared_errors:
    """A context manager that raises on all ranks an error that only some meet. Collective.

    The block must not communicate, since a rank that fails skips the rest of it.

    Parameters
    ----------
    comm
        The ranks that enter the block.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        shared = first_error(self._comm, error)
        if shared is not None and shared is not error:
            raise shared


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and return its result or raise its error on all ranks. Collective."""
    if comm.size == 1:
        return task()
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def warn(comm: MPI.Comm, message: str) -> None:
    """Issue a warning on rank 0, attributed to the line of the user's script. Collective.

    If a filter turns the warning into an error, all ranks raise it.
    """

    def issue() -> None:
        frames = traceback.walk_stack(inspect.currentframe())
        modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
        inner = __name__.partition(".")[0], "functools"  # for a cached property
        own = takewhile(lambda name: name.partition(".")[0] in inner, modules)
        warnings.warn(message, stacklevel=len(list(own)) + 1)

    on_root(comm, issue)


@cache
def _leave_an_object() -> None:
    """Create one PETSc object on the world communicator that is never destroyed."""
    PETSc.IS().create(PETSc.COMM_WORLD).incRef()


def keep_until_exit(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of the world communicator alive, if `comm` is the world. Collective.

    PETSc drops that copy with the last object on it. If an object outlives the rest on only some
    ranks, those ranks hang at exit in a clean-up that the others skip.
    """
    if comm.size > 1 and comm == PETSc.COMM_WORLD.tompi4py():
        _leave_an_object()


def gatherer(vector: PETSc.Vec, index: np.ndarray, local: PETSc.Vec) -> PETSc.Scatter:
    """Return a scatter from chosen entries of a parallel vector to a sequential one. Collective.

    Parameters
    ----------
    vector
        The parallel vector.
    index
        The global indices of the entries that this rank wants.
    local
        The sequential vector that receives them, in the order of `index`.
    """
    wanted = PETSc.IS().createGeneral(index.astype(PETSc.IntType), comm=MPI.COMM_SELF)
    return PETSc.Scatter().create(vector, wanted, local, None)


def whereabouts(comm: MPI.Comm, points: np.ndarray, size: float = 0.0) -> tuple[int, str]:
    """Count the points of all ranks, and describe their bounding box for a message. Collective.

    Parameters
    ----------
    comm
        The ranks that hold the points.
    points
        This rank's points, as [point, coordinate].
    size
        The length of the object at a point, such as a cell. The text has enough digits to resolve
        the box, or this length if it is larger.

    Returns
    -------
    count
        The number of points on all ranks.
    description
        "at (x, y)", "between (x, y) and (x, y)", or "nowhere".
    """
    count = round(total(comm, len(points)))
    if not count:
        return 0, "nowhere"
    lowest = reduce(comm, points.min(0, initial=np.inf), MPI.MIN)
    corners = np.array([lowest, reduce(comm, points.max(0, initial=-np.inf), MPI.MAX)])
    finite = np.where(np.isfinite(corners), corners, 0)
    extent = max(np.ptp(finite, axis=0).max(), largest(comm, size))
    magnitude = np.abs(finite).max()
    corners[np.abs(corners) <= 1e-13 * magnitude] = 0  # round-off, in any units
    digits = 6
    if 0 < extent < magnitude:
        digits = min(max(digits, 3 + math.ceil(math.log10(magnitude / extent))), 15)
    low, high = ("(" + ", ".join(f"{x:.{digits}g}" for x in corner) + ")" for corner in corners)
    return count, f"at {low}" if low == high else f"between {low} and {high}"


def check_finite(comm: MPI.Comm, name: str, values: np.ndarray) -> None:
    """Raise ValueError, about `name`, unless `values` are finite on all ranks. Collective."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(f"{name} is not finite everywhere; look for a division by zero or a NaN")

"""Reductions and errors that come out the same on every rank."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

T = TypeVar("T")


def reduce(comm: MPI.Comm, local: np.ndarray | float | list[float], op: MPI.Op) -> np.ndarray:
    result = np.array(local, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, local: float) -> float:
    return float(reduce(comm, local, MPI.SUM))


def largest(comm: MPI.Comm, local: float) -> float:
    """NaN counts as infinite, since MPI's maximum may drop it."""
    return float(reduce(comm, local if local == local else np.inf, MPI.MAX))


def anywhere(comm: MPI.Comm, local: bool | np.bool_) -> bool:
    return bool(local) if comm.size == 1 else largest(comm, float(local)) > 0


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raises on all ranks what some meet in the block, which must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Runs the task on rank 0, and gives its result or its error to all."""
    if comm.size == 1:
        return task()
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def gatherer(vector: PETSc.Vec, index: np.ndarray, local: PETSc.Vec) -> PETSc.Scatter:
    """The scatter from those entries of a parallel vector to a sequential one."""
    wanted = PETSc.IS().createGeneral(index.astype(PETSc.IntType), comm=MPI.COMM_SELF)
    return PETSc.Scatter().create(vector, wanted, local, None)


def whereabouts(comm: MPI.Comm, points: np.ndarray) -> tuple[int, str]:
    """How many points all ranks have, and a description of the box around them."""
    count = round(total(comm, len(points)))
    if not count:
        return 0, "nowhere"
    corners = (
        reduce(comm, points.min(0, initial=np.inf), MPI.MIN),
        reduce(comm, points.max(0, initial=-np.inf), MPI.MAX),
    )
    low, high = (
        "(" + ", ".join(f"{x:.6g}" for x in corner.round(12) + 0) + ")" for corner in corners
    )
    return count, f"at {low}" if low == high else f"between {low} and {high}"

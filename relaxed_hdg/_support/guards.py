"""Notices writes to Functions that a flow would otherwise ignore."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .internals import stored_values
from .parallel import largest


class _Guard:
    """Compares values, since Firedrake does not see writes through an array that a script holds."""

    def __init__(self, function: fd.Function, remedy: str) -> None:
        self.remedy = remedy
        self._live = stored_values(function).reshape(-1).view(np.uint8).data
        self.accept()

    def accept(self) -> None:
        self._accepted = bytearray(self._live)

    def violated(self) -> bool:
        return self._accepted != self._live  # in this order it is one memcmp, with no copy


class Guards:
    """Named Functions that only their owner may write. All ranks must add them in one order."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._guards: dict[str, _Guard] = {}

    def add(self, name: str, function: fd.Function, remedy: str) -> None:
        self._guards[name] = _Guard(function, remedy)

    def accept(self, name: str) -> None:
        """After the owner has written it. A name that has no guard is ignored."""
        if name in self._guards:
            self._guards[name].accept()

    def check(self, *names: str) -> None:
        """Raises the remedy if one of these, by default of all, has changed. Collective."""
        guards = [self._guards[name] for name in names or self._guards]
        local = max((n for n, guard in enumerate(guards) if guard.violated()), default=-1)
        changed = local if self._comm.size == 1 else int(largest(self._comm, local))
        if changed >= 0:
            raise ValueError(guards[changed].remedy)

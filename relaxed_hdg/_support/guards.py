"""Detection of a script's writes to Functions, which a flow would otherwise ignore."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .internals import stored_values
from .parallel import largest


class _Guard:
    """A copy of one Function's values, to compare with the present ones.

    Values are compared because Firedrake does not see writes through an array that a script holds.
    """

    def __init__(self, function: fd.Function, remedy: str) -> None:
        self.remedy = remedy
        self._live = stored_values(function).reshape(-1).view(np.uint8).data
        self.accept()

    def accept(self) -> None:
        """Take the present values as the expected ones."""
        self._accepted = bytearray(self._live)

    def violated(self) -> bool:
        """Return whether the values on this rank have changed since `accept`."""
        return self._accepted != self._live  # in this order it is one memcmp, with no copy


class Guards:
    """Named Functions that only their owner may write.

    Parameters
    ----------
    comm
        The Functions' communicator. All its ranks must add them in the same order.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._guards: dict[str, _Guard] = {}

    def add(self, name: str, function: fd.Function, remedy: str) -> None:
        """Start to watch a Function, from its present values.

        Parameters
        ----------
        name
            The key for `accept` and `check`.
        function
            The Function to watch.
        remedy
            The message of the error that `check` raises if the Function has changed.
        """
        self._guards[name] = _Guard(function, remedy)

    def accept(self, name: str) -> None:
        """Accept the values that the owner has just written. An unknown name is ignored."""
        if name in self._guards:
            self._guards[name].accept()

    def check(self, *names: str) -> None:
        """Raise ValueError with its remedy if a watched Function has changed. Collective.

        Parameters
        ----------
        *names
            The Functions to check. By default all are checked.
        """
        guards = [self._guards[name] for name in names or self._guards]
        local = max((n for n, guard in enumerate(guards) if guard.violated()), default=-1)
        changed = local if self._comm.size == 1 else int(largest(self._comm, local))
        if changed >= 0:
            raise ValueError(guards[changed].remedy)

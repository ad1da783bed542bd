"""An initial guess from the earlier solutions of one system."""

import numpy as np
from mpi4py import MPI

from .._support.parallel import reduce

_DEPTH = 8  # the number of solutions that are kept


class Guess:
    """The combination of the last solutions that has the least residual for a new right-hand side.

    Its residual is never larger than that of a zero guess. The solutions are stored as backward
    differences, because they are themselves too nearly parallel for the normal equations.

    Parameters
    ----------
    size
        The number of this rank's rows.
    comm
        The communicator of the system.
    """

    def __init__(self, size: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self._count = 0
        self._solutions, self._images = np.zeros((2, _DEPTH, size))

    def add(self, solution: np.ndarray, image: np.ndarray) -> None:
        """Store a solution and its `image`, which is the matrix times the solution."""
        self._count = min(self._count + 1, _DEPTH)
        for differences, new in ((self._solutions, solution), (self._images, image)):
            for row in differences[: self._count]:
                following = new - row
                row[:] = new
                new = following

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        """Return this rank's part of the guess for the right-hand side `rhs`. Collective."""
        images = self._images[: self._count]
        sums = reduce(self._comm, np.vstack([images @ images.T, images @ rhs]), MPI.SUM)
        lengths = np.sqrt(sums.diagonal())
        scale = np.divide(1, lengths, out=np.zeros(self._count), where=lengths > 0)
        gram = scale[:, None] * sums[:-1] * scale
        if not self._count or not np.isfinite(gram).all() or not np.isfinite(sums[-1]).all():
            return np.zeros(len(rhs))
        inverse = scale[:, None] * np.linalg.pinv(gram, 1e-14, hermitian=True) * scale
        weights = inverse @ sums[-1]
        # One step of refinement wins back the digits that the normal equations lose.
        weights += inverse @ reduce(self._comm, images @ (rhs - weights @ images), MPI.SUM)
        return weights @ self._solutions[: self._count]

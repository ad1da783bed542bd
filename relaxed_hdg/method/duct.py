"""Steady flow in a straight duct, which gives an inlet its developed profile.

The axial velocity w solves -∇·(ν∇w) = G on the duct's section, and vanishes on the walls. The
pressure gradient G is the one that gives ∫w = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from .._support.parallel import largest, on_root, reduce

# A function from the vector of all unknowns to this rank's matrices [side, node, node]. Collective.
SideMatrices = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-11  # for the residual, relative to the force of the pressure gradient
_MOST_STEPS = 300
_MOST_HALVINGS = 40


class _Iterate(NamedTuple):
    values: np.ndarray
    secant: np.ndarray  # the sides' matrices, with the viscosity that `values` gives
    residual: np.ndarray
    allowed: float  # the 1-norm of the residual below which `values` is a solution


class Duct:
    """The finite element system for w on a section that consists of boundary sides.

    The system is small, so all ranks hold its whole vectors, and rank 0 solves it.

    Parameters
    ----------
    comm
        The mesh's communicator. Every method is collective.
    numbers
        The global index of the unknown at each [side, node] of this rank, or -1 on a wall.
    fluxes
        The integral of each nodal basis function over its side, as [side, node].
    """

    def __init__(self, comm: MPI.Comm, numbers: np.ndarray, fluxes: np.ndarray) -> None:
        self._comm = comm
        self._size = int(largest(comm, numbers.max(initial=-1))) + 1
        self._numbers = np.where(numbers < 0, self._size, numbers)  # walls share a dummy unknown
        self._all_numbers = comm.gather(self._numbers)
        self._fluxes = self._assembled(fluxes)

    def _assembled(self, rows: np.ndarray) -> np.ndarray:
        own = np.bincount(self._numbers.ravel(), rows.ravel(), self._size + 1)
        return reduce(self._comm, own[:-1], MPI.SUM)

    def _solved(self, matrices: np.ndarray, *loads: np.ndarray) -> np.ndarray | None:
        """Return the solutions as [load, unknown], or None if the matrix is singular."""
        gathered = self._comm.gather(matrices)

        def solve() -> np.ndarray | None:
            assert gathered is not None and self._all_numbers is not None
            numbers = np.concatenate(self._all_numbers)
            entries = np.concatenate(gathered)
            rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
            is_free = np.maximum(rows, columns) < self._size
            places = (rows[is_free], columns[is_free])
            shape = (self._size, self._size)
            matrix = coo_array((entries[is_free], places), shape).tocsc()
            try:
                return splu(matrix, "MMD_AT_PLUS_A").solve(np.column_stack(loads)).T
            except RuntimeError:
                return None

        return on_root(self._comm, solve)

    def _times(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        on_sides = np.append(values, 0)[self._numbers]
        return self._assembled(np.einsum("sij,sj->si", matrices, on_sides))

    def level(self) -> np.ndarray:
        """Return the unknowns of the uniform profile, for a section that meets no wall."""
        return np.ones(self._size) / self._fluxes.sum()

    def linear(self, matrices: np.ndarray) -> np.ndarray | None:
        """Return the unknowns for a fixed viscosity, or None if there is no developed flow.

        There is none if a piece of the section meets no wall, or if all nodes lie on walls.

        Parameters
        ----------
        matrices
            The matrices of <ν∇φ, ∇ψ>, as [side, node, node].
        """
        if not self._size or (solved := self._solved(matrices, self._fluxes)) is None:
            return None
        residual = self._times(matrices, solved[0]) - self._fluxes
        if not np.abs(residual).sum() < 1e-3 * np.abs(self._fluxes).sum():
            return None
        return solved[0] / (solved[0] @ self._fluxes)

    def nonlinear(
        self, secant: SideMatrices, tangent: SideMatrices, guess: np.ndarray
    ) -> np.ndarray | None:
        """Return the unknowns for a viscosity that may depend on w, or None if the solve fails.

        Newton's method overshoots where a fluid yields. So its matrix is mixed with that of
        Picard's iteration, whose share grows when the line search has to shorten a step.

        Parameters
        ----------
        secant
            A function that returns the matrices of <ν(w)∇φ, ∇ψ>.
        tangent
            A function that returns the matrices of the derivative of <ν(w)∇w, ∇ψ> by w.
        guess
            The unknowns to start from, with ∫w = 1.
        """
        with np.errstate(all="ignore"):
            present, share = self._iterate(secant, guess), 0.0  # the share of Picard's matrix
            for _ in range(_MOST_STEPS):
                if np.abs(present.residual).sum() < present.allowed:
                    return present.values
                slopes = tangent(present.values)
                slopes = np.where(np.isfinite(slopes), slopes, present.secant)
                step = self._step(slopes + share * (present.secant - slopes), present.residual)
                found = None if step is None else self._line_search(secant, present, step)
                if found is None and share == 1:
                    return None
                present, length = found or (present, 0.0)
                share = share / 4 if length == 1 else min(1.0, max(4 * share, 0.5 - length / 2))
        return None

    def _iterate(self, secant: SideMatrices, values: np.ndarray) -> _Iterate:
        matrices = secant(values)
        forces = self._times(matrices, values)
        pressure = (values @ forces) * self._fluxes
        round_off = 1e-15 * self._times(np.abs(matrices), np.abs(values)).sum()
        allowed = _TOLERANCE * np.abs(pressure).sum() + round_off
        return _Iterate(values, matrices, forces - pressure, allowed)

    def _step(self, matrices: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """Return the correction that leaves ∫w unchanged, or None if the matrix is singular."""
        if (solved := self._solved(matrices, -residual, self._fluxes)) is None:
            return None
        change, by_pressure = solved
        return change - (change @ self._fluxes) / (by_pressure @ self._fluxes) * by_pressure

    def _line_search(
        self, secant: SideMatrices, start: _Iterate, step: np.ndarray
    ) -> tuple[_Iterate, float] | None:
        """Halve the step until it is acceptable, and return the iterate and the length, or None.

        The flow minimises a potential, whose slope along the step is ``residual @ step``.
        """
        descent = -start.residual @ step
        length = 1.0
        for _ in range(_MOST_HALVINGS if descent > 0 else 0):
            trial = self._iterate(secant, start.values + length * step)
            if trial.residual @ step <= descent / 2:
                return trial, length
            length /= 2
        return None

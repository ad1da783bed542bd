"""The state of a flow, and its pressure and boundary forces, stored or computed on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..method.stokes_terms import StokesTerms
from ..method.time_level import TimeLevel


class PressureAndForces(Protocol):
    """The pressure and the boundary forces of a state. Reading any of them is collective."""

    @property
    def pressure(self) -> np.ndarray:
        """The pressure, as [cell, mode]."""

    @property
    def side_forces(self) -> np.ndarray:
        """The force of the fluid on each boundary side, as [boundary side, component]."""

    @property
    def side_torques(self) -> np.ndarray | None:
        """The torque about each side's centre, as [boundary side, component].

        It is None for a state from a checkpoint of format 1 or 2.
        """


@dataclass(frozen=True)
class StoredPressureAndForces:
    """`PressureAndForces` that are already known, as in a new flow or from a checkpoint."""

    pressure: np.ndarray
    side_forces: np.ndarray
    side_torques: np.ndarray | None


class DeferredPressureAndForces:
    """`PressureAndForces` that cost a solve, which is put off until one of them is read.

    Parameters
    ----------
    solve
        The function that computes them. Its result is kept.
    """

    def __init__(self, solve: Callable[[], PressureAndForces]) -> None:
        self._solve = solve

    @cached_property
    def _solved(self) -> PressureAndForces:
        return self._solve()

    @property
    def pressure(self) -> np.ndarray:
        """The pressure, as [cell, mode]."""
        return self._solved.pressure

    @property
    def side_forces(self) -> np.ndarray:
        """The force of the fluid on each boundary side, as [boundary side, component]."""
        return self._solved.side_forces

    @property
    def side_torques(self) -> np.ndarray | None:
        """The torque about each side's centre, as [boundary side, component]."""
        return self._solved.side_torques


@dataclass(frozen=True, eq=False)
class State:
    """The whole solution of a flow at one time.

    Solvers replace the state as a whole, so a failed solve leaves the flow unchanged.

    Parameters
    ----------
    level
        The velocity and the scalars.
    recovered
        The pressure and the boundary forces.
    terms
        The Stokes terms with which the state was computed, or None if it is new or restored.
    """

    level: TimeLevel
    recovered: PressureAndForces
    terms: StokesTerms | None = None

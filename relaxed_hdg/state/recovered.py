"""The pressure and the boundary forces of a state, however they are come by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..method.stokes_terms import StokesTerms
from ..method.time_level import TimeLevel


class PressureAndForces(Protocol):
    """Reading either is collective."""

    @property
    def pressure(self) -> np.ndarray:
        """[cell, mode]"""

    @property
    def side_forces(self) -> np.ndarray:
        """[boundary side, component]"""

    @property
    def side_torques(self) -> np.ndarray | None:
        """Likewise, about each side's centre. Old checkpoints have none."""


@dataclass(frozen=True)
class StoredPressureAndForces:
    pressure: np.ndarray
    side_forces: np.ndarray
    side_torques: np.ndarray | None


class DeferredPressureAndForces:
    """Solved for when it is first read."""

    def __init__(self, solve: Callable[[], PressureAndForces]) -> None:
        self._solve = solve

    @cached_property
    def _solved(self) -> PressureAndForces:
        return self._solve()

    @property
    def pressure(self) -> np.ndarray:
        return self._solved.pressure

    @property
    def side_forces(self) -> np.ndarray:
        return self._solved.side_forces

    @property
    def side_torques(self) -> np.ndarray | None:
        return self._solved.side_torques


@dataclass(frozen=True, eq=False)
class State:
    """Solvers replace it whole, so a failed solve leaves it as it was."""

    level: TimeLevel
    recovered: PressureAndForces
    terms: StokesTerms | None = None  # those that it was solved with, if any

"""IMEX schemes as tables: Stokes and the forcing are implicit, and convection is explicit.

A step starts from a list of velocities, the latest last, and each stage appends one by solving

    M (u - Σ mass[j] u_j) / (γ dt) + Stokes(u, p) = data(t + time · dt) - Σ convection[j] C(u_j).

All stages of a scheme share γ, and so one matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np


@dataclass(frozen=True)
class Stage:
    time: float
    mass: tuple[float, ...]
    convection: tuple[float, ...]


@dataclass(frozen=True)
class Scheme:
    gamma: float
    stages: tuple[Stage, ...]
    stability: float  # the length of the negative real axis on which the explicit part is stable
    order: int
    # A step's error is about these times the difference of u of order + 1, and dt times that of
    # the convection of one order less.
    error_constants: tuple[float, float]
    starter: "Scheme | None" = None  # takes the steps until there are enough past velocities
    # A further stage, solved only when the pressure is read, if the last one's is not at its time.
    pressure_stage: Stage | None = None

    @property
    def history(self) -> int:
        return len(self.stages[0].mass)


def runge_kutta(
    implicit: Sequence[Sequence[float]], explicit: Sequence[Sequence[float]], stability: float = 2.0
) -> Scheme:
    """Of order 2, from square Butcher tables without the trivial first stage.

    Their last rows are the weights. Explicit row i starts with the weight of the initial velocity.
    """
    a = np.array(implicit)
    gamma = implicit[0][0]
    # This eliminates the earlier stages' implicit terms in favour of their velocities.
    undo = np.linalg.inv(a)
    mass = np.column_stack([gamma * undo.sum(1), np.eye(len(a)) - gamma * undo])
    convection = undo @ np.array(explicit)
    times = a.sum(1)
    stages = tuple(
        Stage(times[i], tuple(mass[i, : i + 1]), tuple(convection[i, : i + 1]))
        for i in range(len(a))
    )
    # The momentum balance at the end, with ∂ₜu from the parabola through three of the velocities.
    rate = np.zeros(len(a) + 1)
    rate[[0, 1, -1]] = (1 - gamma) / gamma, -1 / (gamma * (1 - gamma)), (2 - gamma) / (1 - gamma)
    last = np.eye(len(rate))[-1]
    pressure_stage = Stage(1.0, tuple(last - gamma * rate), tuple(last))
    return Scheme(gamma, stages, stability, 2, (1 / 6, 1 / 4), None, pressure_stage)


def _starter(gamma: float) -> Scheme:
    """Of second order for any γ, so that a multistep scheme starts with its own matrix.

    A fixed number of such steps keeps an order of up to three.
    """
    first = 1 / (2 * (1 - gamma))
    half = 1 / (2 * gamma)
    return runge_kutta(
        [[gamma, 0, 0], [1 - gamma, gamma, 0], [first, 1 - gamma - first, gamma]],
        [[gamma, 0, 0], [1 - half, half, 0], [0.5, 0, 0.5]],
    )


def multistep(
    gamma: float, mass: tuple[float, ...], convection: tuple[float, ...], stability: float
) -> Scheme:
    starter = _starter(gamma) if len(mass) > 1 else None
    stages = (Stage(1.0, mass, convection),)
    order = len(mass)
    return Scheme(gamma, stages, stability, order, (1 / (order + 1), 1.0), starter)


_GAMMA = 1 - sqrt(0.5)
_DELTA = 1 - 1 / (2 * _GAMMA)

SCHEMES = {
    "euler": multistep(1.0, (1.0,), (1.0,), 2.0),
    "ars222": runge_kutta([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [[_GAMMA, 0], [_DELTA, 1 - _DELTA]]),
    "sbdf2": multistep(2 / 3, (-1 / 3, 4 / 3), (-1.0, 2.0), 4 / 3),
    "sbdf3": multistep(6 / 11, (2 / 11, -9 / 11, 18 / 11), (1.0, -3.0, 3.0), 20 / 21),
}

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
    """One stage of a scheme, with the coefficients of the equation in the module's docstring.

    Attributes
    ----------
    time
        The time of the stage after the start of the step, as a fraction of dt.
    mass
        The weights of the velocities known so far in the time derivative, the latest last.
    convection
        The weights of the convection of the same velocities.
    """

    time: float
    mass: tuple[float, ...]
    convection: tuple[float, ...]


@dataclass(frozen=True)
class Scheme:
    """The table of an IMEX scheme.

    Attributes
    ----------
    gamma
        The coefficient γ of the implicit terms. The mass shift is 1 / (γ dt).
    stages
        The stages of a step, of which the last gives the new velocity.
    stability
        The length of the negative real axis on which the explicit part is stable.
    order
        The order of accuracy, p.
    error_constants
        A step's error is about the first constant times the difference of order p + 1 of the
        velocity, and the second times dt times the difference of order p of the convection.
    starter
        The scheme that takes the steps until there are enough past velocities, if one is needed.
    pressure_stage
        A further stage for a scheme whose last stage does not give the pressure at the step's end.
        It is solved only when the pressure or a force is read.
    """

    gamma: float
    stages: tuple[Stage, ...]
    stability: float
    order: int
    error_constants: tuple[float, float]
    starter: "Scheme | None" = None
    pressure_stage: Stage | None = None

    @property
    def history(self) -> int:
        """The number of past velocities from which a step starts."""
        return len(self.stages[0].mass)


def runge_kutta(
    implicit: Sequence[Sequence[float]], explicit: Sequence[Sequence[float]], stability: float = 2.0
) -> Scheme:
    """Return the scheme of a second-order IMEX Runge-Kutta method, from its Butcher tables.

    Both tables are square and leave out the trivial first stage. Their last rows are the weights.

    Parameters
    ----------
    implicit
        The table for Stokes and the forcing. It is lower triangular, with γ all along its diagonal.
    explicit
        The table for the convection. Each row starts with the weight of the initial velocity.
    stability
        The length of the negative real axis on which the explicit part is stable.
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
    """Return a second-order Runge-Kutta scheme with this γ, to start a multistep scheme.

    The two schemes then share one matrix. A fixed number of such steps keeps an order up to three.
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
    """Return a semi-implicit BDF scheme, whose order is the number of its past velocities.

    Parameters
    ----------
    gamma
        The coefficient γ of the implicit terms.
    mass, convection
        The weights of the past velocities and of their convection, the latest last.
    stability
        The length of the negative real axis on which the explicit part is stable.
    """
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

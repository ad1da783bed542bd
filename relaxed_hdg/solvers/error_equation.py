"""The linearised equation for the error that the time steps have made so far.

A step's truncation error drives the linearised equations, which carry it along, damp it, or cancel
it against a later one. They are advanced with the flow's own scheme, and so reuse its factors.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._support.arrays import combination
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel, time_level
from .linear import LinearSolver
from .scalar_stage import ScalarStages
from .schemes import Scheme, Stage


class Perturbation(NamedTuple):
    """A small change of the solution at one time.

    Attributes
    ----------
    velocity
        The change of the velocity, as [cell, divergence-free function].
    distal
        The change of the pressure on each Windkessel's capacitor.
    scalars
        The change of each scalar, as [cell, mode].
    """

    velocity: np.ndarray
    distal: np.ndarray
    scalars: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, level: TimeLevel) -> "Perturbation":
        """Return the values of a time level in this form, so that differences can be taken."""
        return cls(level.raw, level.distal, tuple(scalar.values for scalar in level.scalars))

    @classmethod
    def sum(cls, weights: np.ndarray | tuple, terms: list["Perturbation"]) -> "Perturbation":
        """Return the linear combination of `terms` with the given weights."""
        velocities, distals, scalars = zip(*terms)
        return cls(
            combination(list(zip(weights, velocities))),
            combination(list(zip(weights, distals))),
            tuple(combination(list(zip(weights, values))) for values in zip(*scalars)),
        )


@cache
def truncation_weights(scheme: Scheme) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the weights that give the truncation error of each stage from the last solutions.

    The truncation error is the residual that the polynomial through the last order + 2 solutions
    leaves in the stage's equation. Those solutions are equally spaced, and end with the step's own.

    Parameters
    ----------
    scheme
        The scheme of the step.

    Returns
    -------
    list of pairs
        For each stage, the weights of those solutions, which add to the stage's past value, and
        the weights of their convection, which add to its load.
    """
    nodes = np.arange(-scheme.order, 2.0)
    lagrange = np.linalg.inv(np.polynomial.polynomial.polyvander(nodes, len(nodes) - 1))
    slopes = np.polynomial.polynomial.polyder(lagrange)
    at = np.polynomial.polynomial.polyval
    times = [*range(1 - scheme.history, 1), *(stage.time for stage in scheme.stages)]
    weights = []
    for stage in scheme.stages:
        earlier = at(times[: len(stage.mass)], lagrange)
        now = at(stage.time, lagrange)
        of_values = earlier @ stage.mass + scheme.gamma * at(stage.time, slopes) - now
        weights.append((of_values, now - earlier @ stage.convection))
    return weights


class ErrorEquation:
    """The linearised equations that advance the run's error by one step.

    Parameters
    ----------
    problem
        The discrete flow problem.
    linear, scalars
        The solvers for the stages of the flow and of the scalars, with the last step's factors.
    scheme
        The scheme of the flow's steps.
    """

    def __init__(
        self, problem: DiscreteProblem, linear: LinearSolver, scalars: ScalarStages, scheme: Scheme
    ) -> None:
        self._problem = problem
        self._linear = linear
        self._scalars = scalars
        self._scheme = scheme

    def __call__(
        self, errors: tuple[Perturbation, ...], levels: tuple[TimeLevel, ...], dt: float
    ) -> tuple[Perturbation, ...]:
        """Return the errors of the last time levels after the step, the latest last. Collective.

        Parameters
        ----------
        errors
            The errors before the step, as many as the scheme's `history`.
        levels
            The last order + 2 solutions, equally spaced, which end with the result of the step.
        dt
            The step between those solutions.
        """
        mass_shift = 1 / (self._scheme.gamma * dt)
        known = list(errors)
        for stage, weights in zip(self._scheme.stages, truncation_weights(self._scheme)):
            known.append(self._stage(stage, weights, known, levels, mass_shift))
        return (*errors[1:], known[-1])

    def _stage(
        self,
        stage: Stage,
        weights: tuple[np.ndarray, np.ndarray],
        errors: list[Perturbation],
        levels: tuple[TimeLevel, ...],
        mass_shift: float,
    ) -> Perturbation:
        problem = self._problem
        latest = levels[-1]
        past = Perturbation.sum(stage.mass, errors)
        convected = Perturbation.sum(stage.convection, errors)
        truncation = Perturbation.sum(weights[0], [Perturbation.of(level) for level in levels])
        # The error is small, so a difference stands in for the derivative of the convection.
        moved = time_level(
            problem, latest.raw + convected.velocity, latest.data, multiplier=latest.multiplier
        )

        source = combination([(w, level.convection) for w, level in zip(weights[1], levels)])
        source += mass_shift * problem.mass(truncation.velocity)
        scalars = []
        for index, scalar in enumerate(latest.scalars):
            load = combination(
                [(w, at.transports[index].load) for w, at in zip(weights[1], levels)]
            )
            load += latest.transports[index].load - scalar.transport(moved.reconstructed).load
            load -= scalar.transport_of(convected.scalars[index], latest.reconstructed)
            before = past.scalars[index] + truncation.scalars[index]
            scalars.append(self._scalars.response(latest, index, before, load, mass_shift))
            if scalar.data.buoyancy is not None:
                source += scalar.data.buoyancy.free(scalars[-1])

        load = problem.reconstruct(source)  # tested with Rv, so that its gradient part drops out
        load += mass_shift * problem.mass(past.velocity)
        load -= self._linear.tested_convection(moved.convection - latest.convection)
        velocity, distal = self._linear.response(load, past.distal + truncation.distal)
        return Perturbation(velocity, distal, tuple(scalars))

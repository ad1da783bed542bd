"""The comparison of a step's errors with what the tolerance allows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..method.time_level import TimeLevel
from ..state.core import FlowCore
from .error_control import ErrorController, Excess
from .error_equation import ErrorEquation, Perturbation
from .error_estimate import ErrorEstimator, ErrorHistory, Estimate
from .global_error import Account, GlobalError
from .linear import LinearSolver
from .scalar_stage import ScalarStages
from .schemes import Scheme

_LIMITED_BY_ACCURACY = 0.1  # the excess from which it pays to know the run's error


@dataclass(frozen=True)
class ErrorEstimates:
    """The state of the error estimation, which one step hands to the next.

    Attributes
    ----------
    error_history
        The last time levels and the scales, from which a step's error is estimated.
    error
        The error of the run so far.
    """

    error_history: ErrorHistory
    error: GlobalError

    @classmethod
    def starting(cls, error_history: ErrorHistory) -> "ErrorEstimates":
        """Return the state for a run that has made no error yet."""
        return cls(
            error_history, GlobalError((Account(),) * (1 + len(error_history.levels[-1].scalars)))
        )


class Review(NamedTuple):
    """The result of reviewing one step.

    Attributes
    ----------
    excess
        The step's errors, divided by what is allowed.
    history
        The state from which to continue if the step is kept.
    """

    excess: Excess
    history: ErrorEstimates


class StepReviewer:
    """The estimation of each step's error, and of the run's error where that is worth its cost.

    Parameters
    ----------
    core
        The core of the flow.
    linear, scalars
        The solvers for the stages of the flow and of the scalars.
    scheme
        The scheme of the flow's steps.
    """

    def __init__(
        self, core: FlowCore, linear: LinearSolver, scalars: ScalarStages, scheme: Scheme
    ) -> None:
        self.estimator = ErrorEstimator(core, linear, scheme)
        self._equation = ErrorEquation(core.problem, linear, scalars, scheme)
        self._history = scheme.history

    def __call__(
        self,
        controller: ErrorController,
        past: ErrorEstimates,
        level: TimeLevel,
        dt: float,
        interfered: bool,
    ) -> Review:
        """Estimate the errors of the step just taken, and compare them with the limits. Collective.

        Parameters
        ----------
        controller
            The controller, which has not yet accepted the step.
        past
            The state of the error estimation before the step.
        level
            The result of the step.
        dt
            The length of the step.
        interfered
            Whether the user's script changed the data before the step.
        """
        elapsed = controller.elapsed + dt
        error_history, estimates = self.estimator(
            past.error_history, level, dt, interfered, elapsed
        )
        if not estimates:
            return Review(Excess(0.0), ErrorEstimates(error_history, past.error))
        error = past.error
        step = controller.steps
        excesses = [controller.excess(dt, *pair) for pair in zip(estimates, error.accounts)]
        at_once = max(map(controller.local_excess, estimates))
        is_smooth = (
            error_history.is_even and not error_history.is_kinked and max(*excesses, at_once) < 100
        )
        if is_smooth and max(excesses) > _LIMITED_BY_ACCURACY:
            error = error.wanted_at(step)
        if is_smooth and error.follows(step):
            error = self._followed(error, error_history, estimates, step, int(np.argmax(excesses)))
            growths = map(controller.growth_excess, estimates, past.error.accounts, error.accounts)
            at_once = max(at_once, *growths)
        elif math.isfinite(max(excesses)):
            error = error.after_other_step(step, [estimate.overall for estimate in estimates])
        lag = controller.lag_excess(estimates[0], error.accounts[0], error_history.lags[-1])
        return Review(Excess(max(excesses), at_once, lag), ErrorEstimates(error_history, error))

    def _followed(
        self,
        error: GlobalError,
        error_history: ErrorHistory,
        estimates: list[Estimate],
        step: int,
        limiting: int,
    ) -> GlobalError:
        """Solve the error equation for this step, and return the run's error after it."""
        errors = error.errors
        if not errors:
            errors = (
                Perturbation.sum((0.0,), [Perturbation.of(error_history.levels[-1])]),
            ) * self._history
        errors = self._equation(errors, error_history.levels, error_history.steps[-1])
        sizes = self.estimator.sizes_of(errors[-1], error_history)
        step_errors = [estimate.overall for estimate in estimates]
        error = error.after_followed_step(step, step_errors, errors, sizes)
        # Data that change may yet reverse the errors, however long these have added up.
        first, last = error_history.levels[-2:]
        pairs = zip(first.scalars, last.scalars)
        is_driven = first.data is not last.data or any(a.data is not b.data for a, b in pairs)
        return error if is_driven else error.after_trial(step, limiting)

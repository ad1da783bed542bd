"""The loop over time steps: it chooses each dt, repeats rejected steps, and keeps the history."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.checks import positive_number
from .._support.interrupts import uninterrupted
from .._support.parallel import reduce
from ..linalg.options import SolverOptions
from ..method.convection_kernel import SpectralRadii
from ..method.scalars.equation import buoyant
from ..method.time_level import TimeLevel
from ..state.core import FlowCore
from ..state.snapshot import Snapshot, require_settings
from .blow_up import BlowUpWatch
from .data_jumps import misses_data
from .error_control import ErrorController, Excess
from .error_estimate import ErrorHistory
from .global_error import GlobalError
from .history import History
from .linear import LinearSolver
from .scalar_limits import BuoyancyRate, MaximumPrinciple, sizes_to_come
from .schemes import SCHEMES
from .step import Step
from .step_control import LANDING_TOLERANCE, CFLController, dividing
from .step_review import ErrorEstimates, StepReviewer
from .table_peaks import TablePeaks

_STEP = PETSc.Log.Event("HDGStep")
_MOST_RETRIES = 16
_MOST_JUMPS = 12  # steps in a row that may be accepted as jumps in the data


class TimeIntegrator:
    """The time loop behind a `TimeStepper`, which checkpoints also save and restore.

    Parameters
    ----------
    core
        The core of the flow to advance.
    linear
        The solver for the flow's equation in each stage.
    options
        The options of that solver, from which the scalars' solvers take theirs.
    scheme
        The name of a scheme in `SCHEMES`.
    reconstructs
        Whether each step ends by replacing u with Ru, as in the paper.
    controller
        The controller that chooses each dt, or None for fixed steps.
    fixed_dt
        The step to take if there is no controller, as a number or a `Constant`.
    """

    def __init__(
        self,
        core: FlowCore,
        linear: LinearSolver,
        options: SolverOptions,
        scheme: str,
        reconstructs: bool,
        controller: CFLController | ErrorController | None,
        fixed_dt: Any,
    ) -> None:
        self._core = core
        self._problem = core.problem
        self.scheme = scheme
        self.controller = controller
        self.fixed_dt = fixed_dt
        self.steps = 0
        self._step = Step(core, linear, options, SCHEMES[scheme], reconstructs)
        self._review = StepReviewer(core, linear, self._step.scalars, SCHEMES[scheme])
        self._errors: ErrorEstimates | None = None
        self._peaks = TablePeaks(core)
        self._watch = BlowUpWatch()
        self._history: History | None = None
        self._radii_of: tuple[TimeLevel, SpectralRadii] | None = None
        self._waves_of: tuple[TimeLevel, float] | None = None
        self._buoyancy = BuoyancyRate(core.problem)
        self._principle = MaximumPrinciple(core.problem)
        self._bounds: list[float] = []
        self.scalars = self._step.scalars
        self.scalars.follow(core.state.level)
        if controller is None and not (core.law and core.law.follows_state):
            linear.prepare(core.terms(), 1 / (SCHEMES[scheme].gamma * self.dt))
        # Compile the kernels that a step needs now, rather than in the first step.
        self._rate(core.state.level)
        core.problem.mass(core.state.level.raw)

    @property
    def dt(self) -> float:
        """The fixed step, or the last automatic one, or a proposal if there has been none yet."""
        if self.controller is None:
            return positive_number("dt", self.fixed_dt)
        return self.controller.dt or self._propose(math.inf)

    def cfl_number(self) -> float:
        """Return dt over the CFL limit of the flow's present state. Collective."""
        return self.dt / self._limit_at(self._core.state.level)

    def run(self, end: float) -> Iterator[float]:
        """Take steps until the time `end`, and yield the time after each. Collective."""
        while (remaining := end - self._core.now()) > 1e-14 * abs(end):
            known = self.controller is None or self.controller.dt is not None
            if known and remaining <= LANDING_TOLERANCE * self.dt:
                return
            yield self.advance(end)

    def _radii(self, level: TimeLevel) -> SpectralRadii:
        """Return the estimated spectral radii of the convection, as maxima over all ranks."""
        if self._radii_of is None or self._radii_of[0] is not level:
            radii = reduce(self._problem.comm, list(level.spectral_radii), MPI.MAX)
            self._radii_of = level, SpectralRadii(*radii.tolist())
        return self._radii_of[1]

    def _rate(self, level: TimeLevel) -> float:
        """Return the spectral radius of convection for these steps; infinite after a blow-up."""
        radii = self._radii(level)
        return radii.conforming if self._step.carries_multiplier else radii.relaxed

    def _limit(self, rate: float) -> float:
        """Return the step that has CFL number 1 at the spectral radius `rate`."""
        return self._step.scheme.stability / rate if rate else math.inf

    def _waves(self, level: TimeLevel) -> float:
        """Return the buoyancy's counterpart of `_rate`, or 0 if no scalar is buoyant."""
        if not buoyant(level.scalars):
            return 0.0
        if self._waves_of is None or self._waves_of[0] is not level:
            rate = self._buoyancy(level, self._core.viscosity_range()[0])
            self._waves_of = level, rate if rate >= 0 else math.inf
        return self._waves_of[1]

    def _limit_at(self, level: TimeLevel) -> float:
        return self._limit(max(self._rate(level), self._waves(level)))

    def _controlled_limit(self, level: TimeLevel) -> float:
        """Return the CFL limit that the controller works with, which may be more cautious."""
        rate = self._rate(level)
        if isinstance(self.controller, CFLController) and self._step.carries_multiplier:
            rate = self.controller.cautious_rate(rate, self._radii(level).relaxed)
        return self._limit(max(rate, self._waves(level)))

    @cached_property
    def _finest_scale(self) -> float:
        smallest = self._problem.geometry.diameter.min(initial=math.inf)
        return float(reduce(self._problem.comm, smallest, MPI.MIN)) / self._problem.reference.degree

    def _time_scales(self, remaining: float) -> tuple[float, float, float]:
        """Return the CFL limit, the time left, and the diffusion time of the finest scale."""
        level = self._core.state.level
        fastest = self._core.viscosity_range()[1]
        for scalar in level.scalars:
            fastest = max(fastest, scalar.data.diffusivity)
        return self._controlled_limit(level), remaining, self._finest_scale**2 / fastest

    def _propose(self, remaining: float) -> float:
        if self.controller is None:
            dt = self.dt
            return remaining if remaining < (1 - LANDING_TOLERANCE) * dt else dt
        return self.controller.propose(*self._time_scales(remaining))

    @uninterrupted
    def advance(self, end: float) -> float:
        """Take one step, and return the new time. Collective.

        If the step fails, the flow keeps the state and the time that it had.

        Parameters
        ----------
        end
            The time that the step must not pass. It may be infinite.

        Raises
        ------
        ConvergenceError
            If the flow or a scalar blows up, or if no step meets the tolerance.
        """
        core = self._core
        start = self._core.now()
        controller = self.controller
        core.fields.check_unchanged()
        before = core.state.level
        is_first = self._current_history() is None
        if is_first:
            self._forget_run()
        try:
            with _STEP, np.errstate(over="ignore", invalid="ignore"):
                if controller is None:
                    history = self._fixed_step(start, end)
                elif isinstance(controller, CFLController):
                    history = self._cfl_step(controller := copy(controller), start, end)
                else:
                    controller = copy(controller)
                    history, errors = self._accurate_step(controller, start, end)
                bounds = self._checked_bounds(history, start) if core.state.level.scalars else []
            core.set_state(history.state)
        except BaseException:
            core.move_time(start)
            raise
        if core.averages is not None and history.means:
            is_impulsive = is_first and misses_data(self._problem, before)
            after = history.state.level
            stresses = history.means[-1]
            core.averages.add_step(before, after, stresses, start, history.time, is_impulsive)
        self._history = history
        self.controller = controller
        self._bounds = bounds
        self._errors = errors if isinstance(controller, ErrorController) else None
        self._watch.record(self._rate(history.state.level), history.dt)
        self.steps += 1
        if self.steps % 200 == 0:
            # Otherwise the PETSc objects that a user's loop discards would pile up.
            PETSc.garbage_cleanup(self._problem.comm)
        return history.time

    def _forget_run(self) -> None:
        """Drop what earlier steps have shown, since the flow's state does not follow from them."""
        self._watch = BlowUpWatch()
        self._watch.record(self._rate(self._core.state.level))
        self._errors = None
        self._bounds = []
        self._step.forget()

    def _checked_bounds(self, history: History, start: float) -> list[float]:
        """Return the scalars' new bounds by the maximum principle, or raise if one has blown up.

        Viscosity may keep the flow stable at steps that are too long for a scalar.
        """
        before = self._core.state.level
        dt = history.dt
        bounds = self._bounds or self._principle.bounds(before)
        bounds, name = self._principle.after_step(bounds, history.state.level, dt)
        if name is not None:
            limit = self._limit_at(before)
            raise ConvergenceError(
                f"the scalar {name!r} blew up after t = {start:.6g}, where the flow has been left. "
                f"The CFL number is {dt / limit:.3g}. Try dt = {min(dt, limit) / 2:.2g}, or "
                "automatic steps, from an earlier state"
            )
        return bounds

    def _fixed_step(self, start: float, end: float) -> History:
        dt = self._propose(end - start)
        self._peaks.check(start, dt)
        history = self._step(self._current_history(), start, dt, end)
        if self._watch.explodes(self._rate(history.state.level), dt):
            raise self._blow_up(start, dt)
        return history

    def _cfl_step(self, controller: CFLController, start: float, end: float) -> History:
        dt = self._peaks.shortened(start, controller.propose(*self._time_scales(end - start)))
        for _ in range(_MOST_RETRIES):
            self._check_progress(start, dt)
            history = self._step(self._current_history(), start, dt, end)
            limit = self._controlled_limit(history.state.level)
            if (shorter := controller.retry(dt, limit, end - start)) is None:
                controller.accept(dt)
                return history
            dt = shorter
        raise self._blow_up(start, dt)

    def _accurate_step(
        self, controller: ErrorController, start: float, end: float
    ) -> tuple[History, ErrorEstimates]:
        """Take a step, and repeat it with a shorter dt until the controller accepts its error."""
        before = self._core.state.level
        past = self._errors
        if past is None:
            span = end - start if end < math.inf else 100 * self._time_scales(end)[2]
            error_history = ErrorHistory(
                (self._step.starting_level(),), to_come=sizes_to_come(self._core, span)
            )
            past = ErrorEstimates.starting(error_history)
            controller.start_again()
        interfered = len(past.error_history.levels) > 1 and (
            self._problem.data.current() is not before.data
            or any(scalar.equation.data.current() is not scalar.data for scalar in before.scalars)
        )
        # At rest the error estimate misses a buoyancy wave until the wave has outgrown round-off.
        controller.stay_near(self._limit(self._waves(before)))
        scales = self._time_scales(end - start)
        dt = controller.propose(*scales)
        limit = max(scales[0], self._viscous_limit(past.error_history))
        dt = self._peaks.shortened(start, dt, controller.tolerance)
        harmless = max(controller.harmless(*scales), 1e-12 * abs(start))
        dt = max(dt, min(1e-12 * abs(start), end - start))  # or the time would not move
        for _ in range(_MOST_RETRIES):
            self._check_progress(start, dt)
            history = self._step(self._current_history(), start, dt, end)
            level = history.state.level
            if self._errors is None and end < math.inf:
                past = self._with_size_to_come(past, start, end, history.time)
            excess, errors = self._review(controller, past, level, dt, interfered)
            if not (finite := math.isfinite(self._rate(level))):
                excess = Excess(math.inf)
            if (shorter := controller.retry(dt, excess, limit, end - start)) is None:
                controller.accept(dt, excess, limit)
                return history, errors
            # If even a harmless step fails, the data have jumped, and no step resolves a jump.
            # Landing on `end` may have rounded dt up.
            if dt <= harmless * (1 + LANDING_TOLERANCE) and finite:
                controller.accept_jump(dt)
                if controller.jumps > _MOST_JUMPS:
                    raise ConvergenceError(
                        f"no step meets the tolerance after t = {start:.6g}, where the flow has "
                        "been left: the data jump at every step, however short. Give dt or cfl"
                    )
                return history, ErrorEstimates(errors.error_history.restarted(level), past.error)
            dt = max(shorter, dividing(harmless, end - start)) if finite else shorter
        raise self._blow_up(start, dt)

    def _with_size_to_come(
        self, past: ErrorEstimates, start: float, end: float, now: float
    ) -> ErrorEstimates:
        """Return `past` with the velocity that the data will drive as its scale, if at rest.

        Errors relative to the velocity so far would keep the first steps from rest very short.
        """
        if self._rate(self._core.state.level):
            return past
        self._core.move_time(start)
        size = self._review.estimator.size_to_come(end - start)
        self._core.move_time(now)
        return replace(past, error_history=replace(past.error_history, size=size, peak=size))

    def _viscous_limit(self, error_history: ErrorHistory) -> float:
        """Return a step that viscosity keeps stable on any mesh, as it does those under ν/|u|²."""
        least = self._core.viscosity_range()[0]
        for scalar in self._core.state.level.scalars:
            least = min(least, scalar.data.diffusivity)
        return least / (2 * error_history.peak) ** 2 if error_history.peak else 0.0

    def _check_progress(self, start: float, dt: float) -> None:
        """Raise an error on a blow-up, which automatic steps would otherwise follow for ever."""
        if self._watch.runs_away() or dt <= 1e-15 * abs(start):
            raise self._blow_up(start, dt)

    def _blow_up(self, start: float, dt: float) -> ConvergenceError:
        calm = self._limit(self._watch.calm_rate())
        now = self._limit_at(self._core.state.level)
        if buoyant(self._core.state.level.scalars):
            calm = min(calm, self._limit(self._waves(self._core.state.level)))
        cause = (
            f"the run blew up after t = {start:.6g}, where the flow has been left. The CFL number"
        )
        if self.controller is None:
            return ConvergenceError(
                f"{cause} was {dt / calm:.3g} before the growth and is {dt / now:.3g} now. "
                f"Try dt = {min(dt, calm) / 2:.2g}, or automatic steps, from an earlier state"
            )
        return ConvergenceError(
            f"{cause} is {dt / now:.3g}, with steps that have shrunk to {dt:.2g}, so they are not "
            "the likely cause. If fluid enters through an outlet, use Outflow(backflow=True); "
            f"otherwise check the data, or refine. Try dt = {calm / 2:.2g} from an earlier state"
        )

    def _current_history(self) -> History | None:
        """Return the history, or None if there is none or something else has changed the flow.

        Setting the flow's time counts as a change.
        """
        past = self._history
        core = self._core
        return past if past and past.state is core.state and past.time == core.now() else None

    def _settings(self) -> dict[str, Any]:
        settings = asdict(self._problem.variant)
        del settings["method"]
        return {**settings, "scheme": self.scheme, "reconstruct_steps": self._step.reconstructs}

    def save(self) -> Snapshot:
        """Return a snapshot of the flow, with what is needed to continue the run. Collective.

        The history and the controller's state are included only if the last step has led to the
        flow's present state.
        """
        snapshot = self._core.save()
        if (history := self._current_history()) is None:
            return snapshot
        saved = {**self._settings(), "steps": self.steps, "steps_since_change": 0}
        errors = self._errors
        saved |= history.save(
            snapshot, self._problem, errors.error_history.levels if errors else ()
        )
        if self.controller is not None:
            saved |= self.controller.save()
        if errors is not None:
            saved["trail"] = errors.error_history.save()
            saved["global_error"] = errors.error.save(snapshot, self._problem)
        snapshot.values["history"] = saved
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        """Restore the flow, and the history and the controller if they were saved. Collective.

        Parameters
        ----------
        snapshot
            The result of `save`, or a snapshot of a flow alone.

        Raises
        ------
        ValueError
            If the snapshot has another mesh, or other settings of the flow or of the scheme.
        """
        self._core.check_fit(snapshot)
        if saved := snapshot.values.get("history"):
            require_settings(self._settings(), saved, "use that, or restore the flow alone")
        self._core.restore(snapshot)
        # A scalar that was not saved has no history, so the scheme must then start again.
        stored = snapshot.values.get("scalars", [])
        if not saved or len(stored) < len(self._core.state.level.scalars):
            return
        self._history, levels = History.restored(snapshot, self._core)
        self.steps = saved["steps"]
        self._forget_run()
        if self.controller is not None:
            self.controller.restore(saved)
        if isinstance(self.controller, ErrorController) and "trail" in saved:
            self._errors = ErrorEstimates.starting(ErrorHistory.restored(saved["trail"], levels))
        if self._errors is not None and "global_error" in saved:
            names = [scalar.equation.name for scalar in self._core.state.level.scalars]
            error = GlobalError.restored(saved["global_error"], snapshot, self._problem, names)
            self._errors = replace(self._errors, error=error)

"""A run of steps: it chooses each dt, tries again where that was too long, and keeps the past."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.checks import positive_number
from .._support.interrupts import uninterrupted
from .._support.parallel import largest, reduce
from ..method.convection import VelocityLevel
from ..state.core import FlowCore
from ..state.snapshot import Snapshot, require_settings
from .blow_up import BlowUpWatch
from .error_control import ErrorController
from .error_estimate import ErrorEstimator, Trail
from .history import History
from .linear import LinearSolver
from .schemes import SCHEMES
from .step import Step
from .step_control import LANDING_TOLERANCE, CFLController, dividing

_STEP = PETSc.Log.Event("HDGStep")
_MOST_RETRIES = 16
_MOST_JUMPS = 12  # in a row


class March:
    """The inside of a `TimeStepper`. With no `controller`, its steps are `fixed_dt`."""

    def __init__(
        self,
        core: FlowCore,
        linear: LinearSolver,
        scheme: str,
        reconstructs: bool,
        controller: CFLController | ErrorController | None,
        fixed_dt: Any,
    ) -> None:
        self._core, self._problem, self.scheme = core, core.problem, scheme
        self.controller, self.fixed_dt, self.steps = controller, fixed_dt, 0
        self._step = Step(core, linear, SCHEMES[scheme], reconstructs)
        self._estimator = ErrorEstimator(core, linear, SCHEMES[scheme])
        self._trail, self._watch = Trail(()), BlowUpWatch()
        self._history: History | None = None
        self._rate_of: tuple[VelocityLevel, float] | None = None
        if controller is None:
            linear.prepare(core.terms(), 1 / (SCHEMES[scheme].gamma * self.dt))
        # Compiles now what a step will need.
        self._rate(core.state.level)
        core.problem.mass(core.state.level.raw)

    @property
    def dt(self) -> float:
        if self.controller is None:
            return positive_number("dt", self.fixed_dt)
        return self.controller.dt or self._propose(math.inf)

    def cfl_number(self) -> float:
        return self.dt / self._limit(self._rate(self._core.state.level))

    def run(self, end: float) -> Iterator[float]:
        while (remaining := end - self._core.now()) > 1e-14 * abs(end):
            known = self.controller is None or self.controller.dt is not None
            if known and remaining <= LANDING_TOLERANCE * self.dt:
                return
            yield self.advance(end)

    def _rate(self, level: VelocityLevel) -> float:
        """The spectral radius of convection, estimated; infinite if the velocity is not finite."""
        if self._rate_of is None or self._rate_of[0] is not level:
            self._rate_of = level, largest(self._problem.comm, level.spectral_radius)
        return self._rate_of[1]

    def _limit(self, rate: float) -> float:
        return self._step.scheme.stability / rate if rate else math.inf

    @cached_property
    def _finest_scale(self) -> float:
        smallest = self._problem.geometry.diameter.min(initial=math.inf)
        return float(reduce(self._problem.comm, smallest, MPI.MIN)) / self._problem.reference.degree

    def _time_scales(self, remaining: float) -> tuple[float, float, float]:
        """What the controllers choose from: the CFL limit, the time left, and that of diffusion."""
        limit = self._limit(self._rate(self._core.state.level))
        return limit, remaining, self._finest_scale**2 / self._core.present_viscosity()

    def _propose(self, remaining: float) -> float:
        if self.controller is None:
            dt = self.dt
            return remaining if remaining < (1 - LANDING_TOLERANCE) * dt else dt
        return self.controller.propose(*self._time_scales(remaining))

    @uninterrupted
    def advance(self, end: float) -> float:
        core, start, controller = self._core, self._core.now(), self.controller
        core.fields.check_unchanged()
        if self._current_history() is None:
            self._watch = BlowUpWatch()
            self._watch.record(self._rate(core.state.level))
            self._trail = Trail(())
        try:
            with _STEP, np.errstate(over="ignore", invalid="ignore"):
                if controller is None:
                    history = self._fixed_step(start, end)
                elif isinstance(controller, CFLController):
                    history = self._cfl_step(controller := copy(controller), start, end)
                else:
                    history, trail = self._accurate_step(controller := copy(controller), start, end)
            core.average_over(history.state, start, history.time)
            core.set_state(history.state)
        except BaseException:
            core.move_time(start)
            raise
        self._history, self.controller = history, controller
        self._trail = trail if isinstance(controller, ErrorController) else Trail(())
        self._watch.record(self._rate(history.state.level), history.dt)
        self.steps += 1
        if self.steps % 200 == 0:
            PETSc.garbage_cleanup(self._problem.comm)  # or what a user's loop drops adds up
        return history.time

    def _fixed_step(self, start: float, end: float) -> History:
        dt = self._propose(end - start)
        history = self._step(self._current_history(), start, dt, end)
        if self._watch.explodes(self._rate(history.state.level), dt):
            raise self._blow_up(start, dt)
        return history

    def _cfl_step(self, controller: CFLController, start: float, end: float) -> History:
        dt = controller.propose(*self._time_scales(end - start))
        for _ in range(_MOST_RETRIES):
            self._check_progress(start, dt)
            history = self._step(self._current_history(), start, dt, end)
            limit = self._limit(self._rate(history.state.level))
            if (shorter := controller.retry(dt, limit, end - start)) is None:
                controller.accept(dt)
                return history
            dt = shorter
        raise self._blow_up(start, dt)

    def _accurate_step(
        self, controller: ErrorController, start: float, end: float
    ) -> tuple[History, Trail]:
        before, past = self._core.state.level, self._trail
        if not past.levels:
            past = past.restarted(before)
            controller.start_again()
        interfered = len(past.levels) > 1 and self._problem.data.current() is not before.data
        scales = self._time_scales(end - start)
        dt, limit = controller.propose(*scales), scales[0]
        harmless = max(controller.harmless(*scales), 1e-12 * abs(start))
        dt = max(dt, min(1e-12 * abs(start), end - start))  # or the time would not move
        for _ in range(_MOST_RETRIES):
            self._check_progress(start, dt)
            history = self._step(self._current_history(), start, dt, end)
            level, elapsed = history.state.level, controller.elapsed + dt
            trail, estimate = self._estimator(past, level, dt, interfered, elapsed)
            finite = math.isfinite(self._rate(level))
            excess = controller.excess(dt, estimate) if finite else math.inf
            if (shorter := controller.retry(dt, excess, limit, end - start)) is None:
                controller.accept(dt, excess, limit)
                return history, trail
            if dt <= harmless and finite:  # the data have jumped, and no step resolves that
                controller.accept_jump(dt)
                if controller.jumps > _MOST_JUMPS:
                    raise ConvergenceError(
                        f"no step meets the tolerance after t = {start:.6g}, where the flow has "
                        "been left: the data jump at every step, however short. Give dt or cfl"
                    )
                return history, trail.restarted(level)
            dt = max(shorter, dividing(harmless, end - start)) if finite else shorter
        raise self._blow_up(start, dt)

    def _check_progress(self, start: float, dt: float) -> None:
        """Automatic steps would follow a blow-up for ever."""
        if self._watch.runs_away() or dt <= 1e-15 * abs(start):
            raise self._blow_up(start, dt)

    def _blow_up(self, start: float, dt: float) -> ConvergenceError:
        calm, now = map(self._limit, (self._watch.calm_rate(), self._rate(self._core.state.level)))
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
        """None if something else has changed the flow or its time."""
        past, core = self._history, self._core
        return past if past and past.state is core.state and past.time == core.now() else None

    def _settings(self) -> dict[str, Any]:
        settings = asdict(self._problem.variant)
        del settings["method"]
        return {**settings, "scheme": self.scheme, "reconstruct_steps": self._step.reconstructs}

    def save(self) -> Snapshot:
        """The flow, and the past if it leads up to that."""
        snapshot = self._core.save()
        if (history := self._current_history()) is None:
            return snapshot
        saved = {**self._settings(), "steps": self.steps, "steps_since_change": 0}
        saved |= history.save(snapshot, self._problem, self._trail.levels)
        if self.controller is not None:
            saved |= self.controller.save()
        if self._trail.levels:
            saved["trail"] = self._trail.save()
        snapshot.values["history"] = saved
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self._core.check_fit(snapshot)
        if saved := snapshot.values.get("history"):
            require_settings(self._settings(), saved, "use that, or restore the flow alone")
        self._core.restore(snapshot)
        if not saved:
            return
        self._history, levels = History.restored(snapshot, self._core)
        self.steps, self._trail = saved["steps"], Trail(())
        if self.controller is not None:
            self.controller.restore(saved)
        if isinstance(self.controller, ErrorController) and "trail" in saved:
            self._trail = Trail.restored(saved["trail"], levels)

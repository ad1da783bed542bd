"""Unsteady Navier-Stokes flow, by any scheme in the tables."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Constant, ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._checks import finite_number, one_of, positive_number
from .._interrupts import uninterrupted
from .._parallel import largest, reduce
from ..discretisation.data import Data
from ..discretisation.problem import Level
from ..flow import Flow, State
from ..linalg.options import SolverOptions, SolverParameters
from ..stress import Balance, DeferredStress, Stress
from .blow_up import BlowUpWatch
from .error_control import ErrorController
from .error_estimate import ErrorEstimator, Trail
from .linear import LinearSolver, checked_flow, combination
from .schemes import SCHEMES, Scheme, Stage
from .step_control import LANDING_TOLERANCE, CFLController, dividing

_STEP = PETSc.Log.Event("HDGStep")
_MOST_RETRIES = 16
_MOST_JUMPS = 12  # in a row
_DEFAULT_TOLERANCE = 1e-3
_LEAST_TOLERANCE = 1e-9  # a step gets a small share, which must stay above round-off


@dataclass(frozen=True)
class History:
    """Equally spaced velocities, the last of which is the flow's state at `time`."""

    state: State
    levels: tuple[Level, ...]
    dt: float
    origin: float  # counting steps from here keeps round-off from adding up
    steps: int

    @property
    def time(self) -> float:
        return self.origin + self.steps * self.dt


def _checked_tolerance(value: float) -> float:
    tolerance = positive_number("tolerance", value)
    if not _LEAST_TOLERANCE <= tolerance < 1:
        raise ValueError(
            f"tolerance is a relative error from {_LEAST_TOLERANCE:g} to under 1, not {tolerance:g}"
        )
    return tolerance


class TimeStepper:
    """Advances a flow, and its `time`, with implicit Stokes and explicit convection.

    Steps follow `tolerance`, the error of the velocity over the run relative to its largest size,
    and the true limit of stability. Or give a fixed `dt`, or `cfl`, the share of a cautious limit
    to stay under. `max_dt` bounds automatic steps. `scheme` is "euler", "ars222", "sbdf2" or
    "sbdf3". With `reconstruct_steps` each step starts from Ru instead of u.
    """

    def __init__(
        self,
        flow: Flow,
        *,
        dt: float | Constant | None = None,
        cfl: float | None = None,
        tolerance: float | None = None,
        max_dt: float | None = None,
        scheme: str = "sbdf2",
        reconstruct_steps: bool = False,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_",
    ) -> None:
        self.flow = checked_flow(flow)
        self._scheme_name = one_of("scheme", scheme, SCHEMES)
        self._scheme, self._reconstruct_steps = SCHEMES[scheme], bool(reconstruct_steps)
        if sum(choice is not None for choice in (dt, cfl, tolerance)) > 1:
            raise ValueError("give either dt, for fixed steps, or one of tolerance and cfl")
        self._controller: CFLController | ErrorController | None = None
        longest, rtol = math.inf if max_dt is None else positive_number("max_dt", max_dt), 1e-8
        if dt is not None:
            if max_dt is not None:
                raise ValueError("max_dt limits automatic steps; give it without dt")
            self.dt = dt
        elif cfl is not None:
            self._controller = CFLController(positive_number("cfl", cfl), longest)
        else:
            tolerance = _DEFAULT_TOLERANCE if tolerance is None else _checked_tolerance(tolerance)
            self._controller = ErrorController(tolerance, self._scheme.order, longest)
            # What an iterative solve leaves must not pass for the error of a step.
            rtol = max(1e-6 * min(tolerance, 1e-2), 1e-13)
        options = SolverOptions(
            solver_parameters, options_prefix, flow.mesh.topological_dimension, "with mass", rtol
        )
        self._problem, self._linear = flow._problem, LinearSolver(flow, options)
        self._estimator = ErrorEstimator(flow, self._linear, self._scheme)
        self._trail = Trail(())
        self._history: History | None = None
        self._watch = BlowUpWatch()
        self._rate_of: tuple[Level, float] | None = None
        self.steps = 0
        if self._controller is None:
            self._linear.prepare(flow._viscous_terms(), 1 / (self._scheme.gamma * self.dt))
        # Compiles now what a step will need.
        self._rate(flow._state.level)
        flow._mass(flow._state.level.raw)

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._linear.condensed.ksp

    @property
    def scheme(self) -> str:
        return self._scheme_name

    @property
    def factorisations(self) -> int:
        """How often the trace system has been set up."""
        return self._linear.condensed.factorisations

    @property
    def dt(self) -> float:
        """The fixed step, or the last automatic one. Setting it fixes the step."""
        if self._controller is None:
            return positive_number("dt", self._dt)
        return self._controller.dt or self._propose(math.inf)

    @dt.setter
    def dt(self, value: float | Constant) -> None:
        positive_number("dt", value)
        self._dt, self._controller = value, None

    def cfl_number(self) -> float:
        """dt over a cautious stability limit for the present velocity, which ignores viscosity."""
        return self.dt / self._limit(self._rate(self.flow._state.level))

    def advance(self) -> float:
        """Takes one step and returns the time. After an error the flow is as it was."""
        return self._advance(math.inf)

    def run(self, until: float) -> Iterator[float]:
        """Yields the time after each step, and shortens the last to land on `until`."""
        end, now = finite_number("until", until), self.flow._now()
        if end < now - LANDING_TOLERANCE * self.dt:
            raise ValueError(f"until={end:g} lies before the flow's time, {now:g}")
        return self._run(end)

    def _run(self, end: float) -> Iterator[float]:
        while (remaining := end - self.flow._now()) > 1e-14 * abs(end):
            known = self._controller is None or self._controller.dt is not None
            if known and remaining <= LANDING_TOLERANCE * self.dt:
                return
            yield self._advance(end)

    def _rate(self, level: Level) -> float:
        """The spectral radius of convection, estimated; infinite if the velocity is not finite."""
        if self._rate_of is None or self._rate_of[0] is not level:
            self._problem.convection(level)
            self._rate_of = level, largest(self._problem.comm, level.spectral_radius)
        return self._rate_of[1]

    def _limit(self, rate: float) -> float:
        return self._scheme.stability / rate if rate else math.inf

    @cached_property
    def _finest_scale(self) -> float:
        smallest = self._problem.geometry.diameter.min(initial=math.inf)
        return float(reduce(self._problem.comm, smallest, MPI.MIN)) / self.flow.degree

    def _time_scales(self, remaining: float) -> tuple[float, float, float]:
        """What the controllers choose from: the CFL limit, the time left, and that of diffusion."""
        limit = self._limit(self._rate(self.flow._state.level))
        return limit, remaining, self._finest_scale**2 / self.flow.viscosity

    def _propose(self, remaining: float) -> float:
        if self._controller is None:
            dt = self.dt
            return remaining if remaining < (1 - LANDING_TOLERANCE) * dt else dt
        return self._controller.propose(*self._time_scales(remaining))

    @uninterrupted
    def _advance(self, end: float) -> float:
        flow, start, controller = self.flow, self.flow._now(), self._controller
        flow._check_guards()
        if self._current_history() is None:
            self._watch = BlowUpWatch()
            self._watch.record(self._rate(flow._state.level))
            self._trail = Trail(())
        try:
            with _STEP, np.errstate(over="ignore", invalid="ignore"):
                if controller is None:
                    history = self._fixed_step(start, end)
                elif isinstance(controller, CFLController):
                    history = self._cfl_step(controller := copy(controller), start, end)
                else:
                    history, trail = self._accurate_step(controller := copy(controller), start, end)
            flow._set_state(history.state)
        except BaseException:
            flow._move_time(start)
            raise
        self._history, self._controller = history, controller
        self._trail = trail if isinstance(controller, ErrorController) else Trail(())
        self._watch.record(self._rate(history.state.level), history.dt)
        self.steps += 1
        if self.steps % 200 == 0:
            PETSc.garbage_cleanup(self._problem.comm)  # or what a user's loop drops adds up
        return history.time

    def _fixed_step(self, start: float, end: float) -> History:
        dt = self._propose(end - start)
        history = self._step(start, dt, end)
        if self._watch.explodes(self._rate(history.state.level), dt):
            raise self._blow_up(start, dt)
        return history

    def _cfl_step(self, controller: CFLController, start: float, end: float) -> History:
        dt = controller.propose(*self._time_scales(end - start))
        for _ in range(_MOST_RETRIES):
            self._check_progress(start, dt)
            history = self._step(start, dt, end)
            limit = self._limit(self._rate(history.state.level))
            if (shorter := controller.retry(dt, limit, end - start)) is None:
                controller.accept(dt)
                return history
            dt = shorter
        raise self._blow_up(start, dt)

    def _accurate_step(
        self, controller: ErrorController, start: float, end: float
    ) -> tuple[History, Trail]:
        before, past = self.flow._state.level, self._trail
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
            history = self._step(start, dt, end)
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
        calm, now = map(self._limit, (self._watch.calm_rate(), self._rate(self.flow._state.level)))
        cause = (
            f"the run blew up after t = {start:.6g}, where the flow has been left. The CFL number"
        )
        if self._controller is None:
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
        past, flow = self._history, self.flow
        return past if past and past.state is flow._state and past.time == flow._now() else None

    def _step(self, start: float, dt: float, end: float) -> History:
        flow, problem, past = self.flow, self._problem, self._current_history()
        if past is None or past.dt != dt:
            past = History(flow._state, (flow._state.level,), dt, start, 0)
        origin, steps = past.origin, past.steps + 1
        if abs(origin + steps * dt - end) <= LANDING_TOLERANCE * dt:
            origin, steps = end, 0
        finish = origin + steps * dt

        scheme = self._scheme
        if scheme.starter is not None and len(past.levels) < scheme.history:
            scheme = scheme.starter
        levels = list(past.levels[-scheme.history :])
        self._linear.prepare(flow._viscous_terms(), 1 / (scheme.gamma * dt))
        for stage in scheme.stages:
            flow._move_time(finish + (stage.time - 1) * dt)
            balance = self._solve(stage, levels, problem.data.current())
            levels.append(problem.level(balance.solution.velocity, balance.data))
        flow._move_time(finish)

        level = levels[-1]
        if self._reconstruct_steps:
            level = Level(level.reconstructed, level.reconstructed, level.data)
        state = State(level, self._stress(scheme, levels, balance))
        return History(state, (*past.levels, level)[-self._scheme.history :], dt, origin, steps)

    def _stress(self, scheme: Scheme, levels: list[Level], last: Balance) -> Stress:
        if (stage := scheme.pressure_stage) is None:
            return last

        def solve() -> Stress:
            self._linear.prepare(last.terms, last.inertia)
            return self._solve(stage, levels, last.data)

        return DeferredStress(solve)

    def _solve(self, stage: Stage, levels: list[Level], data: Data) -> Balance:
        past = combination([(w, level.raw) for w, level in zip(stage.mass, levels) if w])
        convected = [(w, level) for w, level in zip(stage.convection, levels) if w]
        return self._linear.solve(data, past, convected, stage)

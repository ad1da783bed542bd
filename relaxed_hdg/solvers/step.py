"""One time step, of any scheme in `schemes.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._support.arrays import combination
from ..linalg.options import SolverOptions
from ..method.data import DataMoments
from ..method.outlets import OutletLaws
from ..method.scalars.equation import ScalarLevel
from ..method.time_level import TimeLevel
from ..state.averages import Stresses
from ..state.balance import MomentumBalance
from ..state.core import FlowCore
from ..state.recovered import DeferredPressureAndForces, PressureAndForces, State
from .carried_multiplier import CarriedMultiplier
from .data_jumps import DataJumps
from .history import History
from .linear import LinearSolver
from .scalar_stage import ScalarStages
from .schemes import Scheme, Stage
from .step_control import LANDING_TOLERANCE
from .step_means import step_means
from .viscous_stage import Viscosity, ViscousStages


class Step:
    """The procedure that takes one time step, by solving the stages of a scheme in turn.

    Parameters
    ----------
    core
        The core of the flow to advance.
    linear
        The solver for the flow's equation in each stage. The steps carry the top multiplier if
        this solver has `top_moments`.
    options
        The options of that solver, from which the scalars' solvers take theirs.
    scheme
        The table of the scheme.
    reconstructs
        Whether each step ends by replacing u with Ru, as in the paper.
    """

    def __init__(
        self,
        core: FlowCore,
        linear: LinearSolver,
        options: SolverOptions,
        scheme: Scheme,
        reconstructs: bool,
    ) -> None:
        self._core = core
        self._linear = linear
        self.scheme = scheme
        self.reconstructs = reconstructs
        self.scalars = ScalarStages(options)
        settled = 10 * float(options.parameters.get("ksp_rtol", 1e-11))
        self._viscous = ViscousStages(core.problem, linear, settled, scheme.order)
        self._carried = None
        if linear.top_moments is not None:
            self._carried = CarriedMultiplier(core.problem, linear.top_moments, scheme.order)
        self.carries_multiplier = self._carried is not None

    def starting_level(self) -> TimeLevel:
        """Return the time level from which a step with no history starts.

        This is the flow's solution, with Ru in place of u if a top multiplier is yet to be set up.
        """
        level = self._core.state.level
        if self._lacks_multiplier(level):
            return level.without_jumps()  # the multiplier would take many steps to remove jumps
        return level

    def forget(self) -> None:
        """Drop the past solutions from which a viscosity that varies is predicted."""
        self._viscous.forget()

    def _lacks_multiplier(self, level: TimeLevel) -> bool:
        return self.carries_multiplier and level.multiplier is None

    def __call__(self, past: History | None, start: float, dt: float, end: float) -> History:
        """Take one step, and return the history that ends with its result. Collective.

        The flow's time moves to the end of the step, but its state is left for the caller to set.
        Each stage takes the data of its time, solves for the scalars and then for the flow, and
        makes the result a time level, which applies R.

        Parameters
        ----------
        past
            The history so far. If it is None or has another dt, the scheme starts again from the
            flow's state.
        start
            The time at which the step starts.
        dt
            The length of the step.
        end
            The end of the run. A step that ends within `LANDING_TOLERANCE` · dt of this time ends
            exactly there.
        """
        core = self._core
        problem = self._core.problem
        if past is None or past.dt != dt or self._lacks_multiplier(past.levels[-1]):
            jumps = past.data_jumps if past else DataJumps.starting(problem, core.state.level)
            past = History(core.state, (self.starting_level(),), dt, start, 0, jumps)
            self.forget()
        origin = past.origin
        steps = past.steps + 1
        if abs(origin + steps * dt - end) <= LANDING_TOLERANCE * dt:
            origin = end
            steps = 0
        finish = origin + steps * dt

        scheme = self.scheme
        if scheme.starter is not None and len(past.levels) < scheme.history:
            scheme = scheme.starter
        levels = list(past.levels[-scheme.history :])
        mass_shift = 1 / (scheme.gamma * dt)
        multiplier = None
        multiplier_load = None
        balances = []
        for stage in scheme.stages:
            core.move_time(finish + (stage.time - 1) * dt)
            laws = None
            scalars = levels[-1].scalars
            if problem.outlets.count:
                distal = combination([(w, level.distal) for w, level in zip(stage.mass, levels)])
                laws = problem.outlets.laws(mass_shift, distal)
            if scalars:
                scalars = self.scalars(stage, levels, mass_shift, scheme.pressure_stage is None)
            data = problem.data.current()
            viscosity = self._prepare(scalars, levels[-1].raw, mass_shift)
            if self._carried is not None and multiplier is None:
                multiplier, multiplier_load = self._carried.for_step(levels[-1], scheme, dt)
            solve = _stage_solver(self._linear, stage, levels, data, laws, scalars, multiplier_load)
            balance = solve() if viscosity is None else self._viscous(viscosity, data, stage, solve)
            levels.append(balance.level(multiplier))
            balances.append(balance)
        core.move_time(finish)

        level = levels[-1].without_jumps() if self.reconstructs else levels[-1]
        jumps = past.data_jumps.after_step(problem, _intervals(scheme, levels, dt))
        spans_jump = jumps.steps_since < scheme.history
        recovered = self._recovered(scheme, levels, balance, multiplier_load, spans_jump)
        state = State(level, recovered, balance.terms)
        kept = self.scheme.history
        means: tuple[Stresses, ...] = ()
        if core.averages is not None and core.averages.needs(start, finish):
            means = step_means(core, scheme, balances, past, state, spans_jump)[-max(kept - 1, 1) :]
        return History(state, (*past.levels, level)[-kept:], dt, origin, steps, jumps, means)

    def _prepare(
        self, scalars: tuple[ScalarLevel, ...], velocity: np.ndarray, mass_shift: float
    ) -> Viscosity | None:
        """Factor the matrix if need be, and return the viscosity unless the factors hold it."""
        core = self._core
        if (law := core.law) is None or law.has_settled():
            self._linear.prepare(core.terms(), mass_shift)
            return None
        values = [scalar.values for scalar in scalars]
        field, to_factor = (partial(at, scalars=values) for at in (law, law.to_factor))
        viscosity = Viscosity(field, to_factor, core.present_penalty(), law.follows_state)
        if law.follows_shear:
            viscosity = viscosity._replace(slopes=partial(law.slopes, scalars=values))
        self._viscous.prepare(viscosity, velocity, mass_shift)
        return viscosity

    def _recovered(
        self,
        scheme: Scheme,
        levels: list[TimeLevel],
        last: MomentumBalance,
        multiplier_load: np.ndarray | None,
        spans_jump: bool,
    ) -> PressureAndForces:
        """Return the pressure and the forces at the end of the step.

        If the last stage does not give them, a further solve does, when they are first read.
        """
        stage = scheme.pressure_stage
        if spans_jump and scheme.order > 1:
            # Take ∂ₜu from this step alone. The scheme's own formula would overshoot, and ring.
            stage = Stage(1.0, (scheme.gamma, 1 - scheme.gamma), (0.0, 1.0))
            levels = [levels[scheme.history - 1], levels[-1]]
        if stage is None:
            return last
        # `recover` must not refer to `self`, whose core will hold the result. That reference cycle
        # would delay freeing the solver.
        linear = self._linear
        viscous = self._viscous

        def recover() -> PressureAndForces:
            pressures = last.outlets[0]  # the outlets keep the pressures that the step gave them
            held = OutletLaws(0 * pressures, 0 * pressures, pressures)
            load = multiplier_load
            if (multiplier := levels[-1].multiplier) is not None and len(scheme.stages) > 1:
                load = multiplier.trend / 2 + load  # the stages' load is that of the step's middle
            solve = _stage_solver(linear, stage, levels, last.data, held, last.scalars, load)
            if (field := last.terms.field) is None:
                linear.prepare(last.terms, last.mass_shift)
                return solve()
            frozen = Viscosity(lambda _: field, lambda _: field, last.terms.penalty)
            viscous.prepare(frozen, levels[-1].raw, last.mass_shift)
            return viscous(frozen, last.data, None, solve)

        return DeferredPressureAndForces(recover)


def _intervals(scheme: Scheme, levels: list[TimeLevel], dt: float) -> list[tuple[float, TimeLevel]]:
    """Return the levels of a step's first and last stage, each with the time since the previous."""
    if len(scheme.stages) == 1:
        return [(dt, levels[-1])]
    first = scheme.stages[0].time * dt
    return [(first, levels[scheme.history]), (dt - first, levels[-1])]


def _stage_solver(
    linear: LinearSolver,
    stage: Stage,
    levels: list[TimeLevel],
    data: DataMoments,
    laws: OutletLaws | None,
    scalars: tuple[ScalarLevel, ...],
    multiplier_load: np.ndarray | None,
) -> Callable[..., MomentumBalance]:
    """Return a function that solves the stage's equation, with its known terms from `levels`."""
    past = combination([(w, level.raw) for w, level in zip(stage.mass, levels) if w])
    convected = [(w, level) for w, level in zip(stage.convection, levels) if w]
    return partial(linear.solve, data, past, convected, stage, laws, scalars, multiplier_load)

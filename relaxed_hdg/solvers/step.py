"""One time step, of any scheme in the tables."""

from .._support.arrays import combination
from ..method.convection import VelocityLevel
from ..method.data import DataMoments
from ..method.outlets import OutletLaws
from ..state.balance import MomentumBalance
from ..state.core import FlowCore
from ..state.recovered import DeferredPressureAndForces, PressureAndForces, State
from .history import History
from .linear import LinearSolver
from .schemes import Scheme, Stage
from .step_control import LANDING_TOLERANCE


class Step:
    def __init__(
        self, core: FlowCore, linear: LinearSolver, scheme: Scheme, reconstructs: bool
    ) -> None:
        self._core, self._linear = core, linear
        self.scheme, self.reconstructs = scheme, reconstructs

    def __call__(self, past: History | None, start: float, dt: float, end: float) -> History:
        """Moves the flow's time on by dt, or to `end` if it lands there, and leaves its state.

        Each stage takes the data of its time, solves one linear system, and makes the result a
        level, which applies R.
        """
        core, problem = self._core, self._core.problem
        if past is None or past.dt != dt:
            past = History(core.state, (core.state.level,), dt, start, 0)
        origin, steps = past.origin, past.steps + 1
        if abs(origin + steps * dt - end) <= LANDING_TOLERANCE * dt:
            origin, steps = end, 0
        finish = origin + steps * dt

        scheme = self.scheme
        if scheme.starter is not None and len(past.levels) < scheme.history:
            scheme = scheme.starter
        levels = list(past.levels[-scheme.history :])
        self._linear.prepare(core.terms(), inertia := 1 / (scheme.gamma * dt))
        for stage in scheme.stages:
            core.move_time(finish + (stage.time - 1) * dt)
            laws = None
            if problem.outlets.count:
                distal = combination([(w, level.distal) for w, level in zip(stage.mass, levels)])
                laws = problem.outlets.laws(inertia, distal)
            balance = _solve_stage(self._linear, stage, levels, problem.data.current(), laws)
            levels.append(balance.level())
        core.move_time(finish)

        level = levels[-1].without_jumps() if self.reconstructs else levels[-1]
        state = State(level, self._recovered(scheme, levels, balance), balance.terms)
        return History(state, (*past.levels, level)[-self.scheme.history :], dt, origin, steps)

    def _recovered(
        self, scheme: Scheme, levels: list[VelocityLevel], last: MomentumBalance
    ) -> PressureAndForces:
        if (stage := scheme.pressure_stage) is None:
            return last
        # Not `self`, whose core will hold the result: a cycle would delay freeing the solver.
        linear = self._linear

        def solve() -> PressureAndForces:
            linear.prepare(last.terms, last.inertia)
            pressures = last.outlets[0]  # they stay those of the step's own fluxes
            held = OutletLaws(0 * pressures, 0 * pressures, pressures)
            return _solve_stage(linear, stage, levels, last.data, held)

        return DeferredPressureAndForces(solve)


def _solve_stage(
    linear: LinearSolver,
    stage: Stage,
    levels: list[VelocityLevel],
    data: DataMoments,
    laws: OutletLaws | None,
) -> MomentumBalance:
    past = combination([(w, level.raw) for w, level in zip(stage.mass, levels) if w])
    convected = [(w, level) for w, level in zip(stage.convection, levels) if w]
    return linear.solve(data, past, convected, stage, laws)

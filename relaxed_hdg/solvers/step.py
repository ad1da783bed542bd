"""One time step, of any scheme in the tables."""

from collections.abc import Callable
from functools import partial

from .._support.arrays import combination
from ..linalg.options import SolverOptions
from ..method.convection import VelocityLevel
from ..method.data import DataMoments
from ..method.outlets import OutletLaws
from ..method.scalars.equation import ScalarLevel
from ..state.balance import MomentumBalance
from ..state.core import FlowCore
from ..state.recovered import DeferredPressureAndForces, PressureAndForces, State
from .history import History
from .linear import LinearSolver
from .scalar_stage import ScalarStages
from .schemes import Scheme, Stage
from .step_control import LANDING_TOLERANCE
from .viscous_stage import Viscosity, ViscousStages


class Step:
    def __init__(
        self,
        core: FlowCore,
        linear: LinearSolver,
        options: SolverOptions,
        scheme: Scheme,
        reconstructs: bool,
    ) -> None:
        self._core, self._linear = core, linear
        self.scheme, self.reconstructs = scheme, reconstructs
        self.scalars = ScalarStages(options)
        settled = 10 * float(options.parameters.get("ksp_rtol", 1e-11))
        self._viscous = ViscousStages(core.problem, linear, settled)

    def __call__(self, past: History | None, start: float, dt: float, end: float) -> History:
        """Moves the flow's time on by dt, or to `end` if it lands there, and leaves its state.

        Each stage takes the data of its time, solves for the scalars and then for the flow, and
        makes the result a level, which applies R.
        """
        core, problem = self._core, self._core.problem
        if past is None or past.dt != dt:
            past = History(core.state, (core.state.level,), dt, start, 0)
            self._viscous.forget()
        origin, steps = past.origin, past.steps + 1
        if abs(origin + steps * dt - end) <= LANDING_TOLERANCE * dt:
            origin, steps = end, 0
        finish = origin + steps * dt

        scheme = self.scheme
        if scheme.starter is not None and len(past.levels) < scheme.history:
            scheme = scheme.starter
        levels, inertia = list(past.levels[-scheme.history :]), 1 / (scheme.gamma * dt)
        for stage in scheme.stages:
            core.move_time(finish + (stage.time - 1) * dt)
            laws, scalars = None, levels[-1].scalars
            if problem.outlets.count:
                distal = combination([(w, level.distal) for w, level in zip(stage.mass, levels)])
                laws = problem.outlets.laws(inertia, distal)
            if scalars:
                scalars = self.scalars(stage, levels, inertia, scheme.pressure_stage is None)
            data = problem.data.current()
            solve = _stage_solver(self._linear, stage, levels, data, laws, scalars)
            if (law := core.law) is None or law.has_settled():
                self._linear.prepare(core.terms(), inertia)
                balance = solve()
            else:
                values = [scalar.values for scalar in scalars]
                field, to_factor = (partial(at, scalars=values) for at in (law, law.to_factor))
                viscosity = Viscosity(field, to_factor, core.present_penalty())
                balance = self._viscous(viscosity, inertia, data, levels[-1].raw, stage, solve)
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
        linear, viscous = self._linear, self._viscous

        def recover() -> PressureAndForces:
            pressures = last.outlets[0]  # they stay those of the step's own fluxes
            held = OutletLaws(0 * pressures, 0 * pressures, pressures)
            solve = _stage_solver(linear, stage, levels, last.data, held, last.scalars)
            if (field := last.terms.field) is None:
                linear.prepare(last.terms, last.inertia)
                return solve()
            frozen = Viscosity(lambda _: field, lambda _: field, last.terms.penalty)
            return viscous(frozen, last.inertia, last.data, levels[-1].raw, None, solve)

        return DeferredPressureAndForces(recover)


def _stage_solver(
    linear: LinearSolver,
    stage: Stage,
    levels: list[VelocityLevel],
    data: DataMoments,
    laws: OutletLaws | None,
    scalars: tuple[ScalarLevel, ...],
) -> Callable[..., MomentumBalance]:
    past = combination([(w, level.raw) for w, level in zip(stage.mass, levels) if w])
    convected = [(w, level) for w, level in zip(stage.convection, levels) if w]
    return partial(linear.solve, data, past, convected, stage, laws, scalars)

"""The inside of a `Flow`, as solvers and writers use it."""

import weakref
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from .._support.checks import finite_number, positive_number
from .._support.internals import assign_number
from .._support.interrupts import uninterrupted
from .._support.parallel import anywhere, largest
from ..linalg.options import SolverOptions
from ..mesh.side_frames import moment
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import ScalarLevel
from ..method.stokes_terms import StokesTerms
from ..method.time_level import TimeLevel
from ..method.viscosity.law import ViscosityLaw, varies
from .averages import RunningAverages
from .fields import OutputFields
from .multiplier import restored_multiplier, save_multiplier
from .projection import initial_balance, project
from .recovered import DeferredPressureAndForces, State, StoredPressureAndForces
from .scalars import check_scalars, restored_scalars, save_scalars
from .snapshot import NodalValues, Snapshot, require_settings
from .transfer import projected_level


class FlowCore:
    """`viscosity` and `penalty` are as the user gave them. `law` is there if the first varies."""

    def __init__(
        self, problem: DiscreteProblem, time: fd.Constant, penalty: Any, names_stress: bool
    ) -> None:
        self.problem = problem
        self.time = time
        self.penalty = penalty
        self.fields = OutputFields(problem)
        self._names_stress = names_stress
        self.viscosity: Any = None
        self.law: ViscosityLaw | None = None
        self._terms: StokesTerms | None = None
        cell = problem.reference
        count = problem.geometry.cells
        rest = np.zeros((count, cell.solenoidal))
        forces = np.zeros((len(problem.boundary.sides), cell.dim))
        pressure = np.zeros((count, cell.size - cell.solenoidal))
        distal = problem.outlets.areas * 0
        self.state = State(
            TimeLevel(rest, rest, problem.data.current(), problem.convection, distal),
            StoredPressureAndForces(pressure, forces, moment(forces, forces)),
        )
        self._unsolved = weakref.ref(self.state.recovered)
        # The options of `set_velocity`, for as long as the velocity is the one that it gave.
        self._projection: SolverOptions | None = None
        self.averages: RunningAverages | None = None
        if penalty is not None:
            problem.penalty.check(self.present_penalty())

    def now(self) -> float:
        return finite_number("time", self.time)

    def move_time(self, time: float) -> None:
        assign_number(self.time, time)

    def set_viscosity(self, viscosity: Any) -> None:
        law = None
        level = self.state.level
        if not varies(viscosity):
            positive_number("viscosity", viscosity)
        elif not self._names_stress:
            raise ValueError(
                "a viscosity that varies needs its stress named. Give the Flow stress='symmetric' "
                "for the physical one, or stress='gradient' if you mean ∇·(ν∇u)"
            )
        else:
            law = ViscosityLaw(self.problem, viscosity, self.fields.live_scalars)
            remedy = "Give a Python function of the shear rate, or a copy"
            self.fields.refuse_in("the viscosity", [law.data], remedy)
            # A scalar that is zero may be yet to be set, or restored.
            if all(anywhere(self.problem.comm, level.scalars[n].values.any()) for n in law.scalars):
                law(level.raw, [scalar.values for scalar in level.scalars])
        followed = {
            self.fields.live_scalars()[n]: level.scalars[n].equation.boundary
            for n in (law.scalars if law else ())
        }
        self.problem.data.follow_viscosity(viscosity if law else None, followed)
        self.viscosity = viscosity
        self.law = law

    def uniform_viscosity(self) -> float | None:
        return positive_number("viscosity", self.viscosity) if self.law is None else None

    def viscosity_range(self) -> tuple[float, float]:
        """Collective."""
        if (uniform := self.uniform_viscosity()) is not None:
            return uniform, uniform
        return (self.state.terms or self.terms()).viscosity_range

    def present_penalty(self) -> float:
        if self.penalty is None:
            return self.problem.penalty.default
        return positive_number("penalty", self.penalty)

    def terms(self, level: TimeLevel | None = None) -> StokesTerms:
        """At that level, or the state's. The same object until viscosity or penalty changes."""
        viscosity: Any = self.uniform_viscosity()
        if self.law is not None:
            level = level or self.state.level
            viscosity = self.law(level.raw, [scalar.values for scalar in level.scalars])
        now = viscosity, self.present_penalty()
        if self._terms is None or (self._terms.viscosity, self._terms.penalty) != now:
            self._terms = StokesTerms(self.problem, *now)
        return self._terms

    def wall_shear(self, state: State) -> np.ndarray:
        """[boundary side, wall node, component]. Collective."""
        boundary = self.problem.boundary
        cell = self.problem.reference
        if state.recovered is self._unsolved():
            return np.zeros((len(boundary.sides), cell.facet_modes, cell.dim))
        terms = state.terms or self.terms(state.level)
        return terms.wall_stress.shear(state.level.raw[boundary.cells], state.level.data)

    @uninterrupted
    def set_state(self, state: State, *inputs: Any) -> None:
        """`inputs` are the UFL that it came from, beside the data."""
        problem = self.problem
        if problem.modes.may_lose_digits:
            problem.modes.warn_of_round_off(problem.side_fluxes(state.level.reconstructed))
        viscosity = self.viscosity if self.law is None else self.law.data
        scalars = [scalar.equation.data for scalar in state.level.scalars]
        sources = [problem.mesh, viscosity, self.penalty, problem.data.fields, inputs]
        sources += [(data.diffusivity, data.fields) for data in scalars]
        self.fields.update(state, sources)
        self.state = state
        self._projection = None

    def set_velocity(self, velocity: Any, options: SolverOptions) -> None:
        self.fields.check_unchanged("mesh")
        level = project(self.problem, velocity, self.state.level, options)
        self._set_initial(level, options, velocity)

    @uninterrupted
    def project_from(self, snapshot: Snapshot, options: SolverOptions, origin: Any) -> None:
        """`origin` stands for the snapshot on pyadjoint's tape."""
        self.fields.check_unchanged("mesh")
        before = self.now()
        self.move_time(snapshot.values["time"])
        try:
            level = projected_level(snapshot, self.problem, self.state.level, options)
            self._set_initial(level, options, origin)
        except BaseException:
            self.move_time(before)
            raise

    def _set_initial(self, level: TimeLevel, options: SolverOptions, given: Any) -> None:
        """With the pressure and the forces that balance it."""
        problem = self.problem
        terms = self.terms(level)
        speed = largest(problem.comm, np.abs(problem.side_fluxes(level.raw)).sum(1).max(initial=0))
        size = largest(problem.comm, problem.geometry.diameter.max(initial=0))
        # Far shorter than the flow or its viscosity takes to cross a cell.
        diffusivity = terms.viscosity_range[1] + speed * size ** (2 - problem.geometry.dim)
        rate = problem.data.normal_rate(1e-6 * size**2 / diffusivity)
        pressures = problem.outlets.settled(level.raw, level.distal)[0]
        solve = partial(initial_balance, terms, level, rate, pressures, options)
        self.set_state(State(level, DeferredPressureAndForces(solve), terms), given)
        self._projection = options

    def set_scalar(self, index: int, scalar: ScalarLevel, given: Any = None) -> None:
        """The place after the last is that of a new one."""
        self.fields.check_unchanged("mesh")
        scalars = self.state.level.scalars
        level = self.state.level.with_scalars((*scalars[:index], scalar, *scalars[index + 1 :]))
        self._amend(level, given)

    def set_outlet_pressure(self, outlet: int, pressure: float) -> None:
        self.fields.check_unchanged("mesh")
        level = self.state.level
        distal = self.problem.outlets.charged(level.raw, level.distal, outlet, pressure)
        self._amend(level.with_distal(distal), None)

    def _amend(self, level: TimeLevel, given: Any) -> None:
        """For a level with the state's own velocity. An initial pressure follows the change."""
        if self._projection is None:
            self.set_state(replace(self.state, level=level), given)
        else:
            self._set_initial(level, self._projection, given)

    def index_of(self, scalar: Any) -> int:
        """Of a `Scalar`, or of its name."""
        names = [level.equation.name for level in self.state.level.scalars]
        if getattr(getattr(scalar, "flow", None), "core", None) is self:
            scalar = getattr(scalar, "name", scalar)  # a solver has a flow too
        if not isinstance(scalar, str) or scalar not in names:
            known = ", ".join(map(repr, names)) or "none"
            raise ValueError(f"{scalar!r} is no scalar of this flow, which has {known}")
        return names.index(scalar)

    def level_of(self, scalar: Any) -> ScalarLevel:
        """Likewise, in the present state."""
        return self.state.level.scalars[self.index_of(scalar)]

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.problem.reference.degree, "method": self.problem.variant.method}

    def save(self) -> Snapshot:
        nodal = NodalValues(self.problem)
        level = self.state.level
        values = {**self._settings(), "time": self.now(), "viscosity": self.uniform_viscosity()}
        functions = {
            "velocity": nodal.from_velocity(level.reconstructed),
            "raw_velocity": nodal.from_velocity(level.raw),
            "pressure": self.fields.copy("pressure", self.state),
            "side_forces": nodal.from_sides(self.state.recovered.side_forces),
        }
        if (torques := self.state.recovered.side_torques) is not None:
            functions["side_torques"] = nodal.from_sides(torques)
        values["outlets"] = self.problem.outlets.save(level.distal)
        snapshot = Snapshot(values, functions)
        save_scalars(snapshot, self.problem, level)
        save_multiplier(snapshot, nodal, level.multiplier)
        if self.averages is not None:
            self.averages.save(snapshot)
        return snapshot

    def check_fit(self, snapshot: Snapshot) -> None:
        if self.problem.mesh is not snapshot.functions["velocity"].function_space().mesh():
            raise ValueError(
                "the flow is on another mesh; build it on checkpoint.mesh, or call "
                "flow.set_state(checkpoint)"
            )
        settings = self._settings()
        if {settings["method"], snapshot.values["method"]} == {"auto", "relaxed"}:
            del settings["method"]  # the next step ties the modes that are newly conforming
        remedy = "use that, or call flow.set_state(checkpoint)"
        require_settings(settings, snapshot.values, remedy)
        check_scalars(snapshot, self.state.level)

    def restore(self, snapshot: Snapshot) -> None:
        self.check_fit(snapshot)
        problem = self.problem
        functions = snapshot.functions
        before = self.now()
        self.move_time(snapshot.values["time"])
        try:
            data, scalars = problem.data.current(), restored_scalars(snapshot, self.state.level)
        except BaseException:
            self.move_time(before)
            raise
        nodal = NodalValues(problem)
        raw, reconstructed = (nodal.to_velocity(functions[n]) for n in ("raw_velocity", "velocity"))
        distal = problem.outlets.restored(snapshot.values.get("outlets", []), raw)
        multiplier = restored_multiplier(snapshot, nodal, problem)
        level = TimeLevel(raw, reconstructed, data, problem.convection, distal, scalars, multiplier)
        pressure = nodal.to_pressure(functions["pressure"])
        forces, torques = (
            nodal.to_sides(functions[name]) if name in functions else None
            for name in ("side_forces", "side_torques")
        )
        assert forces is not None
        self.set_state(State(level, StoredPressureAndForces(pressure, forces, torques)))
        self.averages = RunningAverages.restored(problem, snapshot, self.averages)

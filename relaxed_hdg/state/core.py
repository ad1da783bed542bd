"""The inside of a `Flow`, as solvers and writers use it."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from .._support.checks import finite_number, positive_number
from .._support.internals import assign_number
from .._support.interrupts import uninterrupted
from ..linalg.options import SolverOptions
from ..method.convection import VelocityLevel
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms
from .fields import OutputFields
from .projection import initial_balance, project
from .recovered import DeferredPressureAndForces, State, StoredPressureAndForces
from .snapshot import NodalValues, Snapshot, require_settings


class FlowCore:
    """`viscosity` and `penalty` are as the user gave them: numbers or Constants."""

    def __init__(
        self, problem: DiscreteProblem, time: fd.Constant, viscosity: Any, penalty: Any
    ) -> None:
        self.problem, self.time, self.viscosity, self.penalty = problem, time, viscosity, penalty
        self.fields = OutputFields(problem)
        self._terms: StokesTerms | None = None
        cell, count = problem.reference, problem.geometry.cells
        rest = np.zeros((count, cell.solenoidal))
        forces = np.zeros((len(problem.boundary.sides), cell.dim))
        self.state = State(
            VelocityLevel(rest, rest, problem.data.current(), problem.convection),
            StoredPressureAndForces(np.zeros((count, cell.size - cell.solenoidal)), forces),
        )
        if penalty is not None:
            problem.penalty.check(self.present_penalty())

    def now(self) -> float:
        return finite_number("time", self.time)

    def move_time(self, time: float) -> None:
        assign_number(self.time, time)

    def present_viscosity(self) -> float:
        return positive_number("viscosity", self.viscosity)

    def present_penalty(self) -> float:
        if self.penalty is None:
            return self.problem.penalty.default
        return positive_number("penalty", self.penalty)

    def terms(self) -> StokesTerms:
        """The same object until the viscosity or the penalty changes."""
        now = self.present_viscosity(), self.present_penalty()
        if self._terms is None or (self._terms.viscosity, self._terms.penalty) != now:
            self._terms = StokesTerms(self.problem, *now)
        return self._terms

    @uninterrupted
    def set_state(self, state: State, *inputs: Any) -> None:
        """`inputs` are the UFL that it came from, beside the data."""
        problem = self.problem
        if problem.modes.may_lose_digits:
            problem.modes.warn_of_round_off(problem.side_fluxes(state.level.reconstructed))
        sources = problem.mesh, self.viscosity, self.penalty, problem.data.fields, inputs
        self.fields.update(state, sources)
        self.state = state

    def set_velocity(self, velocity: Any, options: SolverOptions) -> None:
        self.fields.check_unchanged("mesh")
        terms, level = self.terms(), project(self.problem, velocity, options)
        rate = self.problem.data.normal_rate(self.time)
        recovered = DeferredPressureAndForces(partial(initial_balance, terms, level, rate, options))
        self.set_state(State(level, recovered), velocity)

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.problem.reference.degree, "method": self.problem.variant.method}

    def save(self) -> Snapshot:
        nodal, level = NodalValues(self.problem), self.state.level
        values = {**self._settings(), "time": self.now(), "viscosity": self.present_viscosity()}
        functions = {
            "velocity": nodal.from_velocity(level.reconstructed),
            "raw_velocity": nodal.from_velocity(level.raw),
            "pressure": self.fields.copy("pressure", self.state),
            "side_forces": nodal.from_forces(self.state.recovered.side_forces),
        }
        return Snapshot(values, functions)

    def check_fit(self, snapshot: Snapshot) -> None:
        if self.problem.mesh is not snapshot.functions["velocity"].function_space().mesh():
            raise ValueError("the flow is on another mesh; build it on checkpoint.mesh")
        settings = self._settings()
        if {settings["method"], snapshot.values["method"]} == {"auto", "relaxed"}:
            del settings["method"]  # the next step ties the modes that are newly conforming
        remedy = "use that, or pass checkpoint.velocity to set_velocity"
        require_settings(settings, snapshot.values, remedy)

    def restore(self, snapshot: Snapshot) -> None:
        self.check_fit(snapshot)
        problem, functions, before = self.problem, snapshot.functions, self.now()
        self.move_time(snapshot.values["time"])
        try:
            data = problem.data.current()
        except ValueError:
            self.move_time(before)
            raise
        nodal = NodalValues(problem)
        raw, reconstructed = (nodal.to_velocity(functions[n]) for n in ("raw_velocity", "velocity"))
        level = VelocityLevel(raw, reconstructed, data, problem.convection)
        pressure = nodal.to_pressure(functions["pressure"])
        recovered = StoredPressureAndForces(pressure, nodal.to_forces(functions["side_forces"]))
        self.set_state(State(level, recovered))

"""The inside of a `Flow`, as solvers and writers use it."""

import weakref
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from .._support.checks import finite_number, positive_number
from .._support.internals import assign_number
from .._support.interrupts import uninterrupted
from .._support.parallel import largest
from ..linalg.options import SolverOptions
from ..mesh.side_frames import moment
from ..method.convection import VelocityLevel
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms
from .averages import RunningAverages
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
        pressure, distal = np.zeros((count, cell.size - cell.solenoidal)), problem.outlets.areas * 0
        self.state = State(
            VelocityLevel(rest, rest, problem.data.current(), problem.convection, distal),
            StoredPressureAndForces(pressure, forces, moment(forces, forces)),
        )
        self._unsolved = weakref.ref(self.state)
        self.averages: RunningAverages | None = None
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

    def wall_shear(self, state: State) -> np.ndarray:
        """[boundary side, wall node, component]. Collective."""
        velocity = state.level.raw[self.problem.boundary.cells]
        shear = (state.terms or self.terms()).wall_stress.shear(velocity, state.level.data)
        return np.zeros(shear.shape) if state is self._unsolved() else shear

    def average_over(self, new: State, start: float, end: float) -> None:
        """Of the step from the present state to that one."""
        if self.averages is not None:
            self.averages.add_step(self.state, new, start, end, self.wall_shear)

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
        problem, terms = self.problem, self.terms()
        level = project(problem, velocity, self.state.level.distal, options)
        speed = largest(problem.comm, np.abs(problem.side_fluxes(level.raw)).sum(1).max(initial=0))
        size = largest(problem.comm, problem.geometry.diameter.max(initial=0))
        # Far shorter than the flow or its viscosity takes to cross a cell.
        instant = 1e-6 * size**2 / (terms.viscosity + speed * size ** (2 - problem.geometry.dim))
        rate, outlets = problem.data.normal_rate(instant), problem.outlets
        pressures = outlets.settled(level.raw, level.distal)[0]
        solve = partial(initial_balance, terms, level, rate, pressures, options)
        self.set_state(State(level, DeferredPressureAndForces(solve), terms), velocity)

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.problem.reference.degree, "method": self.problem.variant.method}

    def save(self) -> Snapshot:
        nodal, level = NodalValues(self.problem), self.state.level
        values = {**self._settings(), "time": self.now(), "viscosity": self.present_viscosity()}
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
        if self.averages is not None:
            self.averages.save(snapshot)
        return snapshot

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
        distal = problem.outlets.restored(snapshot.values.get("outlets", []), raw)
        level = VelocityLevel(raw, reconstructed, data, problem.convection, distal)
        pressure = nodal.to_pressure(functions["pressure"])
        forces, torques = (
            nodal.to_sides(functions[name]) if name in functions else None
            for name in ("side_forces", "side_torques")
        )
        assert forces is not None
        self.set_state(State(level, StoredPressureAndForces(pressure, forces, torques)))
        self.averages = RunningAverages.restored(problem, snapshot, self.averages)

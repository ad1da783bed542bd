"""The internal state of a `Flow`, on which the solvers and the writers work."""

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
    """The discretised problem of a `Flow`, with its parameters and its present solution.

    The core starts at rest, and needs a call to `set_viscosity` before it is used.

    Parameters
    ----------
    problem
        The discretised flow problem.
    time
        The `Constant` that holds the flow's time.
    penalty
        The penalty as the user gave it: a number, a `Constant`, or None for the default.
    names_stress
        Whether the user gave the `stress` argument, which a viscosity that varies requires.

    Attributes
    ----------
    state
        The present solution. Replace it only through `set_state`.
    viscosity
        The viscosity as the user gave it.
    law
        The evaluator of a viscosity that varies, or None if the viscosity is uniform.
    fields
        The `Function`s that have been handed to the user.
    averages
        The running means over time, or None if the flow is not being averaged.
    """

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
        # The solver options of the initial projection, kept until the velocity next changes.
        self._projection: SolverOptions | None = None
        self.averages: RunningAverages | None = None
        if penalty is not None:
            problem.penalty.check(self.present_penalty())

    def now(self) -> float:
        """Return the flow's time as a number."""
        return finite_number("time", self.time)

    def move_time(self, time: float) -> None:
        """Set the flow's time, and leave the solution as it is."""
        assign_number(self.time, time)

    def set_viscosity(self, viscosity: Any) -> None:
        """Check and store a viscosity, in any form that `Flow` takes. Collective."""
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
            # Check the law's values now, unless a scalar in it is zero and so may not be set yet.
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
        """Return the present value of a uniform viscosity, or None if the viscosity varies."""
        return positive_number("viscosity", self.viscosity) if self.law is None else None

    def viscosity_range(self) -> tuple[float, float]:
        """Return the least and the largest viscosity in the domain. Collective."""
        if (uniform := self.uniform_viscosity()) is not None:
            return uniform, uniform
        return (self.state.terms or self.terms()).viscosity_range

    def present_penalty(self) -> float:
        """Return the present value of the user's penalty, or else the default penalty."""
        if self.penalty is None:
            return self.problem.penalty.default
        return positive_number("penalty", self.penalty)

    def terms(self, level: TimeLevel | None = None) -> StokesTerms:
        """Return the Stokes terms with the present viscosity and penalty.

        The same object is returned until either changes, so a solver can tell when to refactor.

        Parameters
        ----------
        level
            The time level at which to evaluate a viscosity that varies. The default is that of the
            present state.
        """
        viscosity: Any = self.uniform_viscosity()
        if self.law is not None:
            level = level or self.state.level
            viscosity = self.law(level.raw, [scalar.values for scalar in level.scalars])
        now = viscosity, self.present_penalty()
        if self._terms is None or (self._terms.viscosity, self._terms.penalty) != now:
            self._terms = StokesTerms(self.problem, *now)
        return self._terms

    def wall_shear(self, state: State) -> np.ndarray:
        """Return a state's wall shear as [boundary side, wall node, component]. Collective."""
        boundary = self.problem.boundary
        cell = self.problem.reference
        if state.recovered is self._unsolved():
            return np.zeros((len(boundary.sides), cell.facet_modes, cell.dim))
        terms = state.terms or self.terms(state.level)
        return terms.wall_stress.shear(state.level.raw[boundary.cells], state.level.data)

    @uninterrupted
    def set_state(self, state: State, *inputs: Any) -> None:
        """Make `state` the present solution, and update the user's `Function`s. Collective.

        Parameters
        ----------
        state
            The new solution.
        *inputs
            What the state was computed from besides the flow's data, such as an initial velocity.
            They are recorded as its dependencies on pyadjoint's tape.
        """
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
        """Set the velocity to the divergence-free projection of an initial one. Collective.

        Parameters
        ----------
        velocity
            The initial velocity, as the user gave it to `Flow.set_velocity`.
        options
            The solver options for the projection, and for the solve that gives the pressure.
        """
        self.fields.check_unchanged("mesh")
        level = project(self.problem, velocity, self.state.level, options)
        self._set_initial(level, options, velocity)

    @uninterrupted
    def project_from(self, snapshot: Snapshot, options: SolverOptions, origin: Any) -> None:
        """Take over the time and the state of a snapshot, at any degree or mesh. Collective.

        Parameters
        ----------
        snapshot
            The state of another flow or of a checkpoint.
        options
            The solver options, as in `set_velocity`.
        origin
            The object that stands for the snapshot on pyadjoint's tape, or None.
        """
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
        """Make `level` the state, with the pressure and forces that balance it solved on demand."""
        problem = self.problem
        terms = self.terms(level)
        speed = largest(problem.comm, np.abs(problem.side_fluxes(level.raw)).sum(1).max(initial=0))
        size = largest(problem.comm, problem.geometry.diameter.max(initial=0))
        # Signals are differenced over far less time than convection or diffusion takes over a cell.
        diffusivity = terms.viscosity_range[1] + speed * size ** (2 - problem.geometry.dim)
        rate = problem.data.normal_rate(1e-6 * size**2 / diffusivity)
        pressures = problem.outlets.settled(level.raw, level.distal)[0]
        solve = partial(initial_balance, terms, level, rate, pressures, options)
        self.set_state(State(level, DeferredPressureAndForces(solve), terms), given)
        self._projection = options

    def set_scalar(self, index: int, scalar: ScalarLevel, given: Any = None) -> None:
        """Replace a scalar in the present state, or add a new one. Collective.

        Parameters
        ----------
        index
            The scalar's position in the time level. The position after the last adds a scalar.
        scalar
            The new value.
        given
            The user's expression for that value, for pyadjoint's tape.
        """
        self.fields.check_unchanged("mesh")
        scalars = self.state.level.scalars
        level = self.state.level.with_scalars((*scalars[:index], scalar, *scalars[index + 1 :]))
        self._amend(level, given)

    def set_outlet_pressure(self, outlet: int, pressure: float) -> None:
        """Charge a Windkessel's capacitor so that the outlet has the given pressure. Collective.

        Parameters
        ----------
        outlet
            The outlet's index in `problem.outlets`.
        pressure
            The outlet's pressure P at its present flux.
        """
        self.fields.check_unchanged("mesh")
        level = self.state.level
        distal = self.problem.outlets.charged(level.raw, level.distal, outlet, pressure)
        self._amend(level.with_distal(distal), None)

    def _amend(self, level: TimeLevel, given: Any) -> None:
        """Replace the time level by one with the same velocity.

        The pressure and the forces follow the change only if the velocity is still an initial one.
        """
        if self._projection is None:
            self.set_state(replace(self.state, level=level), given)
        else:
            self._set_initial(level, self._projection, given)

    def index_of(self, scalar: Any) -> int:
        """Return the position in the time level of a scalar, given as a `Scalar` or by name.

        Anything that is not a scalar of this flow raises `ValueError`.
        """
        names = [level.equation.name for level in self.state.level.scalars]
        if getattr(getattr(scalar, "flow", None), "core", None) is self:
            scalar = getattr(scalar, "name", scalar)  # a solver has a flow too
        if not isinstance(scalar, str) or scalar not in names:
            known = ", ".join(map(repr, names)) or "none"
            raise ValueError(f"{scalar!r} is no scalar of this flow, which has {known}")
        return names.index(scalar)

    def level_of(self, scalar: Any) -> ScalarLevel:
        """Return the present value of a scalar, given as a `Scalar` or by name."""
        return self.state.level.scalars[self.index_of(scalar)]

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.problem.reference.degree, "method": self.problem.variant.method}

    def save(self) -> Snapshot:
        """Return a snapshot of the present state and any means over time. Collective."""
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
        """Raise `ValueError` unless the snapshot's mesh, degree, method and scalars fit."""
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
        """Set the time, state and means to those of a snapshot on the same mesh. Collective."""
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

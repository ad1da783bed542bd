"""A flow problem and its current state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from . import diagnostics
from ._adjoint import TapeRecorder
from ._checks import finite_number, one_of, positive_integer, positive_number
from ._firedrake import assign_number
from ._guard import Guards
from ._interrupts import uninterrupted
from ._parallel import reduce, total
from .discretisation.boundary import Key
from .discretisation.conditions import Condition
from .discretisation.geometry import check_cell_type
from .discretisation.modes import METHODS
from .discretisation.problem import Level, Problem, Variant
from .linalg.cell_blocks import CellBlocks
from .linalg.options import SolverOptions, SolverParameters
from .projection import balance, project
from .stress import DeferredStress, StoredStress, Stress, ViscousTerms

MAX_DEGREE = {2: 16, 3: 6}


@dataclass(frozen=True, eq=False)
class State:
    """Solvers replace it whole, so a failed solve leaves it as it was."""

    level: Level
    stress: Stress


class Flow:
    """Incompressible flow on a mesh of triangles or tetrahedra, at rest until solved or set.

    `boundaries` maps tags, names, tuples of them, or "on_boundary" to conditions. Data are tuples,
    Constants, Functions or UFL, and may depend on the Constant `time`, which steppers move.
    `method` is "relaxed", "conforming", or "auto", which relaxes the facets between regular cells
    alone. `pressure_robust` tests forcing and convection with the reconstruction, and
    `energy_stable` convects with it. The default `penalty` is stable on every cell, and the default
    `quadrature_degree` for data follows from the data.

    Everything here is collective, and gives the same result on every rank.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        degree: int,
        viscosity: float | fd.Constant,
        boundaries: Mapping[Key, Condition],
        forcing: Any = None,
        time: fd.Constant | None = None,
        method: str = "auto",
        pressure_robust: bool = True,
        energy_stable: bool = True,
        penalty: float | fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        check_cell_type(mesh)
        degree, dim = positive_integer("degree", degree), mesh.topological_dimension
        if degree > MAX_DEGREE[dim]:
            raise ValueError(
                f"degree {degree} is over the limit of {MAX_DEGREE[dim]} in {dim}D; refine instead"
            )
        self.viscosity, self.penalty = viscosity, penalty
        if time is not None and not isinstance(time, fd.Constant):
            raise TypeError(f"time must be a Constant, such as Constant(0.0), not {time!r}")
        self._time = fd.Constant(0.0) if time is None else time
        finite_number("time", self._time)
        if quadrature_degree is not None:
            quadrature_degree = positive_integer("quadrature_degree", quadrature_degree)
        variant = Variant(
            one_of("method", method, METHODS), bool(pressure_robust), bool(energy_stable)
        )

        self._problem = problem = Problem(
            mesh, degree, boundaries, forcing, variant, quadrature_degree
        )
        self._terms: ViscousTerms | None = None
        self._parts: dict[Any, np.ndarray] = {}
        self._fields: dict[str, fd.Function] = {}
        moved = "the mesh has moved since the Flow was made; make a new Flow"
        self._guards, self._tape = Guards(mesh.comm), TapeRecorder()
        self._guards.add("mesh", mesh.coordinates, moved)
        self._state = State(problem.at_rest(), self._no_stress())
        if penalty is not None:
            problem.check_penalty(self.penalty)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self._problem.mesh

    @property
    def degree(self) -> int:
        return self._problem.reference.degree

    @property
    def time(self) -> fd.Constant:
        return self._time

    @property
    def viscosity(self) -> float:
        """May be set, or given as a Constant and changed; the next solve or step uses it."""
        return positive_number("viscosity", self._viscosity)

    @viscosity.setter
    def viscosity(self, value: float | fd.Constant) -> None:
        positive_number("viscosity", value)
        self._viscosity = value

    @property
    def penalty(self) -> float:
        """May be changed like the viscosity."""
        if self._penalty is None:
            return self._problem.default_penalty
        return positive_number("penalty", self._penalty)

    @penalty.setter
    def penalty(self, value: float | fd.Constant | None) -> None:
        if value is not None:
            positive_number("penalty", value)
        self._penalty = value

    @property
    def velocity(self) -> fd.Function:
        """Ru in BDM_k: normal-continuous and divergence-free. All three fields stay current."""
        return self._field("velocity")

    @property
    def raw_velocity(self) -> fd.Function:
        """u in broken BDM_k."""
        return self._field("raw_velocity")

    @property
    def pressure(self) -> fd.Function:
        """p in DG_{k-1}, with zero mean in a closed domain. It is zero in a new Flow."""
        return self._field("pressure")

    def set_velocity(
        self,
        u0: Any,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_projection_",
    ) -> None:
        """Projects u0 in L² onto the divergence-free fields with the given normal velocity."""
        options = SolverOptions(
            solver_parameters, options_prefix, self._problem.reference.dim, "with mass"
        )
        self._guards.check("mesh")
        problem, terms = self._problem, self._viscous_terms()
        level, rate = project(problem, u0, options), problem.data.normal_rate(self._time)
        stress = DeferredStress(lambda: balance(terms, level, rate, options))
        self._set_state(State(level, stress), u0)

    def force(self, where: Key) -> np.ndarray:
        """The force of the fluid on that boundary, per density. Zero in a new Flow."""
        local = self._part(where) @ self._state.stress.side_forces
        return reduce(self._problem.comm, local, MPI.SUM)

    def flux(self, where: Key) -> float:
        """The volume that leaves through that boundary in unit time."""
        fluxes = self._problem.on_boundary(
            self._problem.side_fluxes(self._state.level.reconstructed)
        )
        return total(self._problem.comm, self._part(where) @ fluxes)

    def kinetic_energy(self) -> float:
        """½‖Ru‖²"""
        velocity = self._state.level.reconstructed
        return total(self._problem.comm, float(np.vdot(velocity, self._mass(velocity)))) / 2

    def divergence_norm(self) -> float:
        """‖div Ru‖ in L², from `velocity` as a user gets it."""
        return diagnostics.divergence_norm(self._problem, self._snapshot("velocity"))

    def _part(self, where: Key) -> np.ndarray:
        key = repr(where)
        if key not in self._parts:
            self._parts[key] = self._problem.boundary.select(where).astype(float)
        return self._parts[key]

    # The rest serves the solvers and the files.

    @cached_property
    def _mass(self) -> CellBlocks:
        problem, free = self._problem, self._problem.reference.solenoidal
        blocks = CellBlocks((problem.geometry.cells, free, free), problem.comm, symmetric=True)
        for cells in problem.operators.chunks():
            blocks[cells] = problem.operators.mass(cells)[:, :free, :free]
        return blocks

    def _no_stress(self) -> Stress:
        problem, cell = self._problem, self._problem.reference
        pressure = np.zeros((problem.geometry.cells, cell.size - cell.solenoidal))
        return StoredStress(pressure, np.zeros((len(problem.boundary.sides), cell.dim)))

    def _viscous_terms(self) -> ViscousTerms:
        """The same object until the viscosity or the penalty changes."""
        now = self.viscosity, self.penalty
        if self._terms is None or (self._terms.viscosity, self._terms.penalty) != now:
            self._terms = ViscousTerms(self._problem, *now)
        return self._terms

    def _now(self) -> float:
        return finite_number("time", self._time)

    def _move_time(self, time: float) -> None:
        assign_number(self._time, time)

    def _check_guards(self) -> None:
        self._guards.check()

    @uninterrupted
    def _set_state(self, state: State, *inputs: Any) -> None:
        # A user may hold these Functions, or forms made of them, without asking again.
        if "pressure" in self._fields:
            _ = state.stress.pressure  # may solve, and so fail, while the old state still stands
        if (modes := self._problem.modes).may_lose_digits:
            modes.warn_of_round_off(self._problem.side_fluxes(state.level.reconstructed))
        self._state = state
        data = self._problem.data.fields
        self._tape.solved(self.mesh, self._viscosity, self._penalty, data, inputs)
        for name, function in self._fields.items():
            self._write(name, function)
            self._guards.accept(name)
            self._tape.wrote(function)

    def _write(self, name: str, function: fd.Function) -> None:
        spaces, level = self._problem.spaces, self._state.level
        if name == "pressure":
            spaces.write_pressure(function, self._state.stress.pressure)
        else:
            spaces.write_velocity(
                function, level.reconstructed if name == "velocity" else level.raw
            )

    def _snapshot(self, name: str) -> fd.Function:
        """A copy of a field, which costs later steps nothing."""
        function = fd.Function(getattr(self._problem.spaces, name), name=name)
        self._write(name, function)
        return function

    def _field(self, name: str) -> fd.Function:
        if name not in self._fields:
            self._fields[name] = self._snapshot(name)
            self._tape.wrote(self._fields[name])
            if name != "pressure":
                remedy = f"flow.{name} was written to, but is an output; use flow.set_velocity"
                self._guards.add(name, self._fields[name], remedy)
        return self._fields[name]

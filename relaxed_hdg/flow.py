"""A flow problem and its current state, as users hold it."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ._support.attributes import WarnsOfIdleSettings
from ._support.checks import finite_number, finite_point, one_of, positive_integer, positive_number
from .linalg.options import SolverOptions, SolverParameters
from .mesh.boundary_parts import Key
from .mesh.geometry import check_cell_type
from .mesh.side_frames import moment
from .method.conditions import Condition
from .method.convection import Variant
from .method.modes import METHODS
from .method.problem import DiscreteProblem
from .method.viscosity.law import varies
from .state.core import FlowCore
from .state.measures import divergence_norm, kinetic_energy
from .state.snapshot import Snapshot

MAX_DEGREE = {2: 16, 3: 6}


class Flow(WarnsOfIdleSettings):
    """Incompressible flow on a mesh of triangles or tetrahedra, at rest until solved or set.

    `boundaries` maps tags, names, tuples of them, or "on_boundary" to conditions. Data are tuples,
    Constants, Functions or UFL, and may depend on the Constant `time`, which steppers move.

    `method` is "auto", "conforming" or "relaxed". The first relaxes the facets between regular
    cells alone, and its time steps have the conforming method's accuracy. The last is the paper's,
    whose time steps lose an order at high Reynolds numbers. `pressure_robust` tests forcing and
    convection with the reconstruction, and `energy_stable` convects with it.

    The default `penalty` is stable on every cell, and the default `quadrature_degree` for data
    follows from the data. The viscous `stress` is ν∇u, or if "symmetric" ν(∇u + ∇uᵀ), which changes
    what slip walls and open boundaries mean.

    `viscosity` may vary, if `stress` is named: as a Function, UFL that may hold a scalar's value,
    or a Python function that takes the shear rate √(2ε:ε) as UFL.

    Everything here is collective, and gives the same result on every rank.
    """

    _SYNONYMS = {
        **dict.fromkeys(("nu", "mu", "re", "reynolds", "density", "rho"), "viscosity"),
        **dict.fromkeys(("kinematic_viscosity", "dynamic_viscosity"), "viscosity"),
        **dict.fromkeys(("f", "body_force", "gravity", "source"), "forcing"),
        **dict.fromkeys(("bcs", "boundary_conditions"), "boundaries"),
        **dict.fromkeys(("u0", "initial_velocity", "initial_condition"), "set_velocity"),
        "order": "degree",
    }

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        degree: int,
        viscosity: Any,
        boundaries: Mapping[Key, Condition],
        forcing: Any = None,
        time: fd.Constant | None = None,
        method: str = "auto",
        pressure_robust: bool = True,
        energy_stable: bool = True,
        penalty: float | fd.Constant | None = None,
        quadrature_degree: int | None = None,
        stress: str | None = None,
    ) -> None:
        check_cell_type(mesh)
        degree = positive_integer("degree", degree)
        dim = mesh.topological_dimension
        if degree > MAX_DEGREE[dim]:
            raise ValueError(
                f"degree {degree} is over the limit of {MAX_DEGREE[dim]} in {dim}D; refine instead"
            )
        if not varies(viscosity):
            positive_number("viscosity", viscosity)
        if penalty is not None:
            positive_number("penalty", penalty)
        if time is not None and not isinstance(time, fd.Constant):
            raise TypeError(f"time must be a Constant, such as Constant(0.0), not {time!r}")
        time = fd.Constant(0.0) if time is None else time
        finite_number("time", time)
        if quadrature_degree is not None:
            quadrature_degree = positive_integer("quadrature_degree", quadrature_degree)
        variant = Variant(
            one_of("method", method, METHODS), bool(pressure_robust), bool(energy_stable)
        )

        if stress is not None:
            one_of("stress", stress, ("gradient", "symmetric"))
        symmetric = stress == "symmetric"
        problem = DiscreteProblem(
            mesh, degree, boundaries, forcing, variant, quadrature_degree, time, symmetric
        )
        self.core = FlowCore(problem, time, penalty, stress is not None)  # for solvers and writers
        self.core.set_viscosity(viscosity)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.core.problem.mesh

    @property
    def degree(self) -> int:
        return self.core.problem.reference.degree

    @property
    def time(self) -> fd.Constant:
        return self.core.time

    @property
    def viscosity(self) -> Any:
        """A number, or if it varies, what was given. The next solve or step uses any change."""
        return self.core.uniform_viscosity() or self.core.viscosity

    @viscosity.setter
    def viscosity(self, value: Any) -> None:
        self.core.set_viscosity(value)

    @property
    def penalty(self) -> float:
        """May be changed like the viscosity."""
        return self.core.present_penalty()

    @penalty.setter
    def penalty(self, value: float | fd.Constant | None) -> None:
        if value is not None:
            positive_number("penalty", value)
        self.core.penalty = value

    @property
    def velocity(self) -> fd.Function:
        """Ru in BDM_k: normal-continuous and divergence-free. All three fields stay current."""
        return self.core.fields.live("velocity", self.core.state)

    @property
    def raw_velocity(self) -> fd.Function:
        """u in broken BDM_k."""
        return self.core.fields.live("raw_velocity", self.core.state)

    @property
    def pressure(self) -> fd.Function:
        """p in DG_{k-1}, with zero mean in a closed domain. It is zero in a new Flow."""
        return self.core.fields.live("pressure", self.core.state)

    def set_velocity(
        self,
        u0: Any,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_projection_",
    ) -> None:
        """Projects u0 in L² onto the divergence-free fields with the given normal velocity."""
        dim = self.mesh.topological_dimension
        self.core.set_velocity(
            u0, SolverOptions(solver_parameters, options_prefix, dim, "with mass")
        )

    def set_state(
        self,
        source: Any,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_projection_",
    ) -> None:
        """Takes over a state of any degree: time, velocity, scalars and outlets' pressures.

        Parameters
        ----------
        source
            A `Flow` or a `Checkpoint`, on this mesh or another of the same domain. Each of its
            scalars needs one of that name in this flow.
        solver_parameters, options_prefix
            For the projection of the velocity, as in `set_velocity`.
        """
        if isinstance(source, Flow):
            snapshot = source.core.save()
            origin = source.core.fields.tape.state
        elif isinstance(getattr(source, "core", None), Snapshot):
            snapshot = source.core
            origin = None
        else:
            raise TypeError(f"set_state takes a Flow or a Checkpoint, not {type(source).__name__}")
        dim = self.mesh.topological_dimension
        options = SolverOptions(solver_parameters, options_prefix, dim, "with mass")
        self.core.project_from(snapshot, options, origin)

    def outlet_pressure(self, where: Key) -> float:
        """The pressure P = R Q + q of a Windkessel outlet.

        Parameters
        ----------
        where
            The tag or name of one outlet.
        """
        outlets = self.core.problem.outlets
        level = self.core.state.level
        pressures, _ = outlets.settled(level.raw, level.distal)
        return float(pressures[outlets.index_of(where)])

    def set_outlet_pressure(self, where: Key, pressure: float | fd.Constant) -> None:
        """Charges a Windkessel's capacitor, so that its pressure P has that value now.

        Parameters
        ----------
        where
            The tag or name of one outlet.
        pressure
            P, per density, at the outlet's present flux. So set the velocity first.
        """
        outlet = self.core.problem.outlets.index_of(where)
        self.core.set_outlet_pressure(outlet, finite_number("pressure", pressure))

    def force(self, where: Key) -> np.ndarray:
        """The force of the fluid on that boundary, per density. Zero in a new Flow."""
        return self.core.problem.boundary.sum(where, self.core.state.recovered.side_forces)

    def torque(self, where: Key, about: Any = None) -> Any:
        """That of `force` about a point, or the origin: a number in 2D, and an array in 3D."""
        problem = self.core.problem
        recovered = self.core.state.recovered
        dim = problem.geometry.dim
        boundary = problem.boundary
        centre = np.zeros(dim) if about is None else finite_point("about", about, dim)
        if (torques := recovered.side_torques) is None:
            raise ValueError("checkpoints before format 3 hold no torque; solve, or take a step")
        arms = problem.geometry.side_corners(boundary.sides).mean(1) - centre
        torque = boundary.sum(where, torques + moment(arms, recovered.side_forces))
        return float(torque[0]) if dim == 2 else torque

    def flux(self, where: Key) -> float:
        """The volume that leaves through that boundary in unit time."""
        problem = self.core.problem
        fluxes = problem.side_fluxes(self.core.state.level.reconstructed)
        return float(problem.boundary.sum(where, problem.boundary.of(fluxes)))

    def kinetic_energy(self) -> float:
        """½‖Ru‖²"""
        return kinetic_energy(self.core.problem, self.core.state.level.reconstructed)

    def divergence_norm(self) -> float:
        """‖div Ru‖ in L², from `velocity` as a user gets it."""
        core = self.core
        return divergence_norm(core.problem, core.fields.copy("velocity", core.state))

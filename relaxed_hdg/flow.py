"""The public `Flow` class: a flow problem together with its current solution."""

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
    """An incompressible flow problem, ∂ₜu + (u·∇)u - νΔu + ∇p = f with div u = 0, and its solution.

    The fluid is at rest until a solver or `set_velocity` changes that. Pressures and forces are per
    unit density. Every call is collective, and gives the same result on every rank.

    Parameters
    ----------
    mesh
        A mesh of triangles in the plane or of tetrahedra. It may be curved or periodic.
    degree
        The polynomial degree k of the velocity: 1 to 16 in 2D, and 1 to 6 in 3D.
    viscosity
        The kinematic viscosity ν, as a positive number or `Constant`. If `stress` is given, ν may
        also vary: as a `Function`, as UFL that may contain a scalar's `value`, or as a Python
        function that takes the shear rate √(2ε:ε) as UFL.
    boundaries
        A dictionary that gives each boundary facet exactly one condition, such as `NoSlip()`. A key
        is a tag, a name, a tuple of those, or "on_boundary" for all remaining facets.
    forcing
        The body force f, as a tuple, a `Constant`, a `Function` or UFL. A change to a `Constant` or
        `Function` in it takes effect at the next solve or stage, as it does in boundary data.
    time
        The `Constant` that holds the time. Data may depend on it, and a `TimeStepper` advances it.
        The default is a new `Constant(0)`.
    method
        "auto", "conforming" or "relaxed". "conforming" ties all normal moments of the velocity
        across every facet. "relaxed" is the paper's method, which leaves those of degree k free;
        its time steps lose an order at high Reynolds numbers. "auto" relaxes only the facets
        between cells that are not stretched, and its time steps have the conforming method's
        accuracy.
    pressure_robust
        Whether to test the forcing and the convection with the reconstruction Rv in place of v.
    energy_stable
        Whether the convecting velocity is the reconstruction Ru in place of u. With this option or
        `pressure_robust` off, the time steps of "auto" lose an order like those of "relaxed".
    penalty
        The factor in the viscous penalty τ = penalty · k²/h. The default is stable on every cell,
        and a value that is too small is refused.
    quadrature_degree
        The degree of the rule that integrates the data. The default is exact for polynomial data,
        and otherwise 2k + 16.
    stress
        The viscous stress: "gradient" for ν∇u, or "symmetric" for ν(∇u + ∇uᵀ). The choice changes
        what slip walls and open boundaries mean. The default is "gradient", but a viscosity that
        varies has no default.

    Raises
    ------
    ValueError
        If an argument is out of range, the mesh is unsuitable, or a boundary facet has no condition
        or two.
    TypeError
        If an argument has the wrong type.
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
        """The mesh on which the flow was made."""
        return self.core.problem.mesh

    @property
    def degree(self) -> int:
        """The polynomial degree k of the velocity."""
        return self.core.problem.reference.degree

    @property
    def time(self) -> fd.Constant:
        """The `Constant` that holds the time, which a `TimeStepper` advances."""
        return self.core.time

    @property
    def viscosity(self) -> Any:
        """The kinematic viscosity: a number if it is uniform, and otherwise the object given.

        It may be set to anything that the constructor takes. The next solve or step uses the new
        value.
        """
        return self.core.uniform_viscosity() or self.core.viscosity

    @viscosity.setter
    def viscosity(self, value: Any) -> None:
        self.core.set_viscosity(value)

    @property
    def penalty(self) -> float:
        """The factor in the viscous penalty τ = penalty · k²/h.

        It may be set to a number, a `Constant`, or None for the default. The next solve or step
        uses the new value.
        """
        return self.core.present_penalty()

    @penalty.setter
    def penalty(self, value: float | fd.Constant | None) -> None:
        if value is not None:
            positive_number("penalty", value)
        self.core.penalty = value

    @property
    def velocity(self) -> fd.Function:
        """The reconstructed velocity Ru in BDM_k, which is normal-continuous and divergence-free.

        Like `raw_velocity` and `pressure`, this `Function` is an output. Once it has been read,
        every solve and step updates it, at some cost. Writing to either velocity raises
        `ValueError` at the next solve; use `set_velocity`.
        """
        return self.core.fields.live("velocity", self.core.state)

    @property
    def raw_velocity(self) -> fd.Function:
        """The velocity u before reconstruction, in broken BDM_k. Every solve updates it."""
        return self.core.fields.live("raw_velocity", self.core.state)

    @property
    def pressure(self) -> fd.Function:
        """The pressure p per unit density, in DG_{k-1}. Every solve updates it.

        It has zero mean in a closed domain, and is zero in a new `Flow`.
        """
        return self.core.fields.live("pressure", self.core.state)

    def set_velocity(
        self,
        u0: Any,
        *,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_projection_",
    ) -> None:
        """Set the velocity to the L² projection of `u0` onto the divergence-free fields.

        The result has the normal velocity that the boundary conditions give. The tangential
        conditions take hold with the first step. The pressure and the forces become those that
        balance the new velocity, and cost a solve when they are first read.

        Parameters
        ----------
        u0
            The velocity, as a tuple, a `Constant`, a `Function` or UFL on the flow's mesh.
        solver_parameters
            "direct", "iterative" or a dictionary of PETSc options, for the projection.
        options_prefix
            The prefix of the projection's PETSc options on the command line.

        Raises
        ------
        ValueError
            If `u0` has the wrong shape or is not finite.
        firedrake.ConvergenceError
            If the linear solve fails. The flow is then unchanged.
        """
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
        """Take over the time, velocity, scalars and outlet pressures of another flow or checkpoint.

        The fields are projected onto this flow's spaces. Means over time are not carried over.

        Parameters
        ----------
        source
            A `Flow` or a `Checkpoint` of any degree, on this mesh or another mesh of the same
            domain. Each of its scalars needs a scalar of the same name in this flow.
        solver_parameters, options_prefix
            The solver options for the projection of the velocity, as in `set_velocity`.

        Raises
        ------
        ValueError
            If the meshes cover different domains, or this flow lacks a scalar of the source.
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
        """Return the pressure P = R Q + q of a `Windkessel` outlet, per unit density.

        Parameters
        ----------
        where
            The key of one outlet, as in `boundaries`.

        Raises
        ------
        ValueError
            If `where` does not select exactly the facets of one `Windkessel`.
        """
        outlets = self.core.problem.outlets
        level = self.core.state.level
        pressures, _ = outlets.settled(level.raw, level.distal)
        return float(pressures[outlets.index_of(where)])

    def set_outlet_pressure(self, where: Key, pressure: float | fd.Constant) -> None:
        """Set the pressure P of a `Windkessel` outlet, by charging its capacitor.

        The pressure field and the forces follow at once after `set_velocity`, and otherwise with
        the next step.

        Parameters
        ----------
        where
            The key of one outlet, as in `boundaries`.
        pressure
            P per unit density, at the outlet's present flux. So set the velocity first.

        Raises
        ------
        ValueError
            If `where` is not one `Windkessel` with both a capacitance and a distal resistance.
        """
        outlet = self.core.problem.outlets.index_of(where)
        self.core.set_outlet_pressure(outlet, finite_number("pressure", pressure))

    def force(self, where: Key) -> np.ndarray:
        """Return the force of the fluid on a boundary, ∫ pn - ν(∇u + ∇uᵀ)n, per unit density.

        Parameters
        ----------
        where
            A tag, a name, or a tuple of those. "on_boundary" means the facets that it has in
            `boundaries`, or the whole boundary if it is not a key there.

        Returns
        -------
        numpy.ndarray
            The components of the force, which are zero in a new `Flow`.

        Raises
        ------
        ValueError
            If the mesh has no such boundary.
        """
        return self.core.problem.boundary.sum(where, self.core.state.recovered.side_forces)

    def torque(self, where: Key, about: Any = None) -> Any:
        """Return the torque of the fluid on a boundary, per unit density.

        Parameters
        ----------
        where
            The boundary, as in `force`.
        about
            The coordinates of the point about which the torque is taken. The default is the origin.

        Returns
        -------
        float or numpy.ndarray
            A number in 2D, and three components in 3D.

        Raises
        ------
        ValueError
            If the mesh has no such boundary, or the state was restored from a checkpoint of format
            1 or 2 and has not been solved since.
        """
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
        """Return the volume that leaves through a boundary in unit time.

        Parameters
        ----------
        where
            The boundary, as in `force`.
        """
        problem = self.core.problem
        fluxes = problem.side_fluxes(self.core.state.level.reconstructed)
        return float(problem.boundary.sum(where, problem.boundary.of(fluxes)))

    def kinetic_energy(self) -> float:
        """Return the kinetic energy per unit density, ½‖Ru‖²."""
        return kinetic_energy(self.core.problem, self.core.state.level.reconstructed)

    def divergence_norm(self) -> float:
        """Return the L² norm of div Ru, computed from the same values that `velocity` holds."""
        core = self.core
        return divergence_norm(core.problem, core.fields.copy("velocity", core.state))

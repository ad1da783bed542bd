"""The pressure and the boundary forces, recovered from the momentum equation when they are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.parallel import reduce
from ..linalg.condensation import Solution
from ..method.data import DataMoments
from ..method.scalars.equation import ScalarLevel, buoyant
from ..method.stokes_terms import StokesTerms
from ..method.time_level import NONE, TimeLevel, time_level
from ..method.top_multiplier import RECONSTRUCTED_SHARE, TopMultiplier

_PRESSURE = PETSc.Log.Event("HDGPressure")
_FORCE = PETSc.Log.Event("HDGForce")


@dataclass(eq=False)
class MomentumBalance:
    """The momentum equation that a solve has satisfied, which gives the pressure and forces.

    The solvers work with divergence-free functions, and so compute no cell pressure. Testing the
    same equation with the non-solenoidal basis functions gives the pressure. With M the mass
    matrix,

        σ M (u - past) + Stokes(u, p) + Σ weight · convection(level) = data + buoyancy.

    Each result is computed when it is first read, which is collective.

    Parameters
    ----------
    terms
        The viscous and pressure terms.
    solution
        The cell velocity u and the facet unknowns.
    data
        The integrated forcing and boundary data.
    fixed
        The values of the fixed facet unknowns, as [boundary side, facet unknown].
    convected
        The pairs of a weight and a time level in the sum.
    mass_shift
        σ, which is 1 / (γ dt) in a time step and 0 in a steady solve.
    past
        The combination of earlier velocities in the time derivative, as [cell, divergence-free
        function].
    outlets
        The pressure P and the capacitor's pressure q of the Windkessel outlets, each as [outlet].
    scalars
        The scalars at the time of the solution. The buoyant ones give the buoyancy.
    boundary_remainder
        If the solve used the factors of another viscosity, the boundary sides' rows of the
        difference that it moved to the right-hand side. See `StokesTerms.side_forces`.
    multiplier_load
        The load of the top multiplier as [cell, top moment], if the solve had one.
    """

    terms: StokesTerms
    solution: Solution
    data: DataMoments
    fixed: np.ndarray
    convected: Sequence[tuple[float, TimeLevel]] = ()
    mass_shift: float = 0.0
    past: np.ndarray | float = 0.0
    outlets: tuple[np.ndarray, np.ndarray] = NONE, NONE
    scalars: tuple[ScalarLevel, ...] = ()
    boundary_remainder: np.ndarray | None = None
    multiplier_load: np.ndarray | None = None

    def level(self, multiplier: TopMultiplier | None = None) -> TimeLevel:
        """Return the solution as a time level, with the top `multiplier` if given. Collective."""
        problem = self.terms.problem
        velocity = self.solution.velocity
        return time_level(problem, velocity, self.data, self.outlets[1], self.scalars, multiplier)

    @cached_property
    def _pressure_and_level(self) -> tuple[np.ndarray, float]:
        """The pressure, and the constant subtracted to give it zero mean in a closed domain."""
        problem = self.terms.problem
        velocity = self.solution.velocity
        rows = self.terms.pressure_rows
        cell = problem.reference
        with _PRESSURE:
            traces = self.solution.traces.copy()
            traces[problem.boundary.sides] += self.fixed
            load = -sum(
                weight * level.non_solenoidal_convection for weight, level in self.convected
            )
            if self.data.forcing is not None:
                load = load + self.data.forcing[:, cell.solenoidal :]
            load = load + sum(c.buoyancy(non_solenoidal=True) for c in buoyant(self.scalars))
            rate = self.mass_shift * (velocity - self.past)
            pressure = self.terms.pressure(velocity, traces, rate, load)
            if not problem.boundary.encloses:
                return pressure, 0.0
            sums = [np.vdot(rows.integrals, pressure), rows.integrals[:, 0].sum()]
            integral, volume = reduce(problem.comm, sums, MPI.SUM)
            pressure[:, 0] -= integral / volume
            return pressure, integral / volume

    @property
    def pressure(self) -> np.ndarray:
        """The pressure as [cell, mode], with zero mean in a closed domain."""
        return self._pressure_and_level[0]

    def _on_boundary(self) -> tuple[np.ndarray, np.ndarray, DataMoments]:
        """Return the velocity and the facet unknowns of each boundary side, and the data."""
        boundary = self.terms.problem.boundary
        traces = self.solution.traces.take(boundary.sides, 0) + self.fixed
        if boundary.encloses:
            traces[:, 0] -= self._pressure_and_level[1]
        return self.solution.velocity.take(boundary.cells, 0), traces, self.data

    def _wall_multiplier(self, multiplier_load: np.ndarray) -> np.ndarray:
        """Return the load of the top modes of λ on the walls, as in the conforming method.

        On a wall Rv has no top moments. So the terms that were tested with Rv have absorbed a part
        of that load, which is added back here.
        """
        on_boundary = self.terms.problem.top_forces.on_boundary
        load = on_boundary(multiplier_load)
        for weight, level in self.convected:
            load -= RECONSTRUCTED_SHARE * weight * on_boundary(level.convection)
        if self.data.forcing is not None:
            load += on_boundary(self.data.forcing)
        for scalar in buoyant(self.scalars):
            load += on_boundary(scalar.buoyancy())
        return load

    @cached_property
    def side_forces(self) -> np.ndarray:
        """The force of the fluid on each boundary side, as [boundary side, component]."""
        arguments = self._on_boundary()
        problem = self.terms.problem
        with _FORCE:
            forces = self.terms.side_forces(*arguments, self.boundary_remainder)
            if self.multiplier_load is not None and problem.top_forces.has_forces:
                forces += problem.top_forces.forces(self._wall_multiplier(self.multiplier_load))
        return forces

    @cached_property
    def side_torques(self) -> np.ndarray:
        """The torque on each boundary side about its centre, as [boundary side, component]."""
        torques = self.terms.wall_stress.torques(*self._on_boundary())
        if self.multiplier_load is not None:
            load = self._wall_multiplier(self.multiplier_load)
            torques += self.terms.problem.top_forces.torques(load)
        return torques

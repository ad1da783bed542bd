"""Uniform flows: the test functions that give forces, and the null space of steady problems."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._support.arrays import merge
from .._support.parallel import anywhere, reduce
from .boundary import Boundary
from .integrator import Integrator
from .modes import FacetModes
from .operators import Operators


class RigidMotions:
    def __init__(
        self, integrator: Integrator, operators: Operators, boundary: Boundary, modes: FacetModes
    ) -> None:
        self._operators, self._boundary, self._modes = operators, boundary, modes
        self._dim = integrator.reference.dim
        self._direction = fd.Constant((0,) * self._dim)
        self._integrator = integrator

    @cached_property
    def _moments(self) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
        return self._integrator.side_moments(self._direction)

    def traces(self, direction: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """<μ, e·n> and Π eᵗ of the uniform flow e, as [side, facet unknown]. Collective."""
        self._direction.assign(direction)
        normal, tangential, _ = self._moments(sides)
        modes, used, operators = self._modes.count, self._modes.used[sides], self._operators
        moments = merge(tangential[:, :, :modes] * used[:, None], 1)[..., None]
        along = np.linalg.solve(operators.on_sides(operators.facet_mass, sides), moments)
        return np.hstack([normal[:, :modes] * used, along[..., 0]])

    @cached_property
    def free(self) -> np.ndarray:
        """Rows: the uniform flows that no wall resists, which a steady problem leaves open."""
        boundary = self._boundary
        if anywhere(boundary.comm, boundary.sticks.any()):
            return np.zeros((0, self._dim))
        walls = boundary.sides[boundary.closed]
        fluxes = np.array([self.traces(e, walls)[:, 0] for e in np.eye(self._dim)])
        resistance, directions = np.linalg.eigh(reduce(boundary.comm, fluxes @ fluxes.T, MPI.SUM))
        return directions.T[resistance <= 1e-14 * resistance.max()]

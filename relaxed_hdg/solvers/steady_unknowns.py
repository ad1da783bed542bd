"""The unknowns of a steady solve as one vector, and the linear part of their equations."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from .._support.parallel import reduce
from ..linalg.condensation import Solution
from ..linalg.null_space import NullSpace
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import ScalarLevel
from ..method.stokes_terms import StokesTerms, StoredStokes
from ..method.time_level import time_level
from ..state.balance import MomentumBalance
from ..state.recovered import State


class SteadyUnknowns:
    """The cell velocities, the owned facets' (λ, û), the outlets' pressures, and active scalars."""

    def __init__(self, problem: DiscreteProblem, scalars: int) -> None:
        self._problem = problem
        self._facets = problem.facets
        self.count = scalars
        self.free = ~problem.unknowns.fixed[problem.facets.owners]
        self.cell_shape = problem.geometry.cells, problem.reference.solenoidal
        self._scalar_shape = scalars, problem.geometry.cells, problem.reference.scalar_modes
        self.first_trace = int(np.prod(self.cell_shape))
        self._first_outlet = self.first_trace + self.free.size
        self._own_outlets = 0 if problem.comm.rank else problem.outlets.count
        self.first_scalar = self._first_outlet + self._own_outlets
        self.size = self.first_scalar + int(np.prod(self._scalar_shape))

    def join(
        self,
        cells: np.ndarray,
        facets: np.ndarray,
        outlets: np.ndarray,
        scalars: Sequence[np.ndarray],
    ) -> np.ndarray:
        parts = cells, facets, outlets[: self._own_outlets], *scalars
        return np.concatenate([part.ravel() for part in parts])

    def pack(
        self, velocity: np.ndarray, balance: MomentumBalance | None, scalars: Sequence[np.ndarray]
    ) -> np.ndarray:
        """With the other unknowns of that balance."""
        if balance is None:
            return self.join(velocity, 0.0 * self.free, np.zeros(self._own_outlets), scalars)
        traces = balance.solution.traces[self._facets.owners]
        return self.join(velocity, traces, balance.outlets[0], scalars)

    def velocity(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.first_trace].reshape(self.cell_shape)

    def facets(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_trace : self._first_outlet].reshape(self.free.shape)

    def traces(self, vector: np.ndarray, fixed: np.ndarray | float = 0.0) -> np.ndarray:
        """[side, facet unknown], with those values on the boundary added. Collective."""
        traces = self._facets.spread(self.facets(vector))
        traces[self._problem.boundary.sides] += fixed
        return traces

    def outlets(self, vector: np.ndarray) -> np.ndarray:
        """Rank 0 holds them. Collective."""
        values = np.zeros(self._problem.outlets.count)
        values[: self._own_outlets] = vector[self._first_outlet : self.first_scalar]
        return reduce(self._problem.comm, values, MPI.SUM) if len(values) else values

    def scalars(self, vector: np.ndarray) -> list[np.ndarray]:
        return list(vector[self.first_scalar :].reshape(self._scalar_shape))


class LinearRows:
    """Stokes for one viscosity, and the outlets' laws, with the present data."""

    def __init__(self, layout: SteadyUnknowns, stokes: StoredStokes, null_space: NullSpace) -> None:
        self._layout = layout
        self.stokes = stokes
        self._null_space = null_space
        self._problem = problem = stokes.terms.problem
        self.data = problem.data.current()
        self.laws = problem.outlets.laws()
        self.loads = stokes.terms.loads(self.data)
        outlets = problem.outlets
        stiffness = stokes.stiffness
        self._conductances = outlets.sum(1 / stiffness[problem.boundary.cells[outlets.sides]])
        self.resistances = self.laws.impedances + 1 / self._conductances

    def weights(self, scalars: Sequence[np.ndarray]) -> np.ndarray:
        """Of an energy norm, with those for each scalar's cells."""
        problem = self._problem
        stiffness = self.stokes.stiffness
        modes = self._problem.modes.count
        compliance = np.repeat(1 / stiffness, problem.facets.per_cell * modes).reshape(-1, modes)
        diagonal = problem.facets.sum(np.hstack([compliance, self.stokes.facet_diagonal]))
        cells = np.repeat(stiffness, self._layout.cell_shape[1])
        squares = [np.repeat(own**2, problem.reference.scalar_modes) for own in scalars]
        return np.sqrt(self._layout.join(cells, diagonal, self._conductances, squares))

    def __call__(
        self,
        unknowns: np.ndarray,
        load: np.ndarray | float,
        side_load: np.ndarray | float,
        scalars: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Stokes less the loads, the outlets' laws as fluxes, and then the given rows."""
        layout = self._layout
        outlets = self._problem.outlets
        velocity = layout.velocity(unknowns)
        laws = layout.outlets(unknowns)
        cells, sides = self.stokes(velocity, layout.traces(unknowns))
        cells = cells - load
        sides = sides - side_load
        if outlets.count:
            cells -= outlets.load(laws)
            laws = (self.laws.impedances * outlets.fluxes(velocity) - laws) / self.resistances
        cells = self._null_space.balanced(cells, sides)
        return layout.join(cells, self._problem.facets.sum(sides) * layout.free, laws, scalars)

    def state(
        self,
        unknowns: np.ndarray,
        terms: StokesTerms,
        scalars: tuple[ScalarLevel, ...],
        convects: bool,
    ) -> State:
        problem = self._problem
        layout = self._layout
        velocity = layout.velocity(unknowns)
        pressures = layout.outlets(unknowns)
        distal = self.laws.distal(problem.outlets.fluxes(velocity))
        level = time_level(problem, velocity, self.data, distal, scalars)
        balance = MomentumBalance(
            terms,
            Solution(velocity, layout.traces(unknowns)),
            self.data,
            problem.outlets.with_pressures(self.loads.fixed, pressures),
            [(1.0, level)] * convects,
            outlets=(pressures, distal),
            scalars=scalars,
        )
        return State(level, balance, terms)

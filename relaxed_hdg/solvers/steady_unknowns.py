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
    """The layout of a rank's unknowns in the one vector of a steady solve.

    The vector holds the cell velocities, (λ, û) on the facets that the rank owns, the pressures of
    the Windkessel outlets on rank 0, and the active scalars, in that order. A residual has the same
    layout.

    Parameters
    ----------
    problem
        The discrete flow problem.
    scalars
        The number of active scalars.
    """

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
        """Return the vector that holds these parts.

        Parameters
        ----------
        cells
            The velocity's part, as [cell, divergence-free function].
        facets
            The part of (λ, û), as [owned facet, facet unknown].
        outlets
            An entry for each outlet, which only rank 0 keeps.
        scalars
            Each active scalar's part, as [cell, mode].
        """
        parts = cells, facets, outlets[: self._own_outlets], *scalars
        return np.concatenate([part.ravel() for part in parts])

    def pack(
        self, velocity: np.ndarray, balance: MomentumBalance | None, scalars: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the vector of a velocity and the active scalars, with the rest from a solve.

        Parameters
        ----------
        velocity
            The cell velocity, as [cell, divergence-free function].
        balance
            The solve that gives (λ, û) and the outlets' pressures. With None they are zero.
        scalars
            Each active scalar, as [cell, mode].
        """
        if balance is None:
            return self.join(velocity, 0.0 * self.free, np.zeros(self._own_outlets), scalars)
        traces = balance.solution.traces[self._facets.owners]
        return self.join(velocity, traces, balance.outlets[0], scalars)

    def velocity(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the velocity's part, as [cell, divergence-free function]."""
        return vector[: self.first_trace].reshape(self.cell_shape)

    def facets(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the part of (λ, û), as [owned facet, facet unknown]."""
        return vector[self.first_trace : self._first_outlet].reshape(self.free.shape)

    def traces(self, vector: np.ndarray, fixed: np.ndarray | float = 0.0) -> np.ndarray:
        """Return (λ, û) on all sides of the rank's cells, as [side, facet unknown]. Collective.

        Parameters
        ----------
        vector
            The unknowns.
        fixed
            The values of the fixed unknowns, as [boundary side, facet unknown], which are added.
        """
        traces = self._facets.spread(self.facets(vector))
        traces[self._problem.boundary.sides] += fixed
        return traces

    def outlets(self, vector: np.ndarray) -> np.ndarray:
        """Return the outlets' part on every rank, although only rank 0 holds it. Collective."""
        values = np.zeros(self._problem.outlets.count)
        values[: self._own_outlets] = vector[self._first_outlet : self.first_scalar]
        return reduce(self._problem.comm, values, MPI.SUM) if len(values) else values

    def scalars(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return a view of each active scalar's part, as [cell, mode]."""
        return list(vector[self.first_scalar :].reshape(self._scalar_shape))


class LinearRows:
    """The linear part of the steady equations: Stokes for one viscosity, and the outlets' laws.

    The data are those that hold when the object is made.

    Parameters
    ----------
    layout
        The layout of the unknowns and of the rows.
    stokes
        The element matrices of the Stokes terms.
    null_space
        The free rigid motions, whose net force or torque is removed from the rows.
    """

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
        """Return the weight of each unknown in an energy norm. Collective.

        Parameters
        ----------
        scalars
            For each active scalar, one weight for each cell.
        """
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
        """Return the Stokes rows less the loads, the outlets' laws, and given rows. Collective.

        The residual of an outlet's law is scaled to be a flux.

        Parameters
        ----------
        unknowns
            The vector to which the linear terms are applied.
        load, side_load
            The loads, as [cell, divergence-free function] and [side, facet unknown].
        scalars
            Each active scalar's rows, as [cell, mode], which go into the result unchanged.
        """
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
        """Return the flow's state for a solution of the steady equations. Collective.

        Parameters
        ----------
        unknowns
            The solution.
        terms
            The Stokes terms with the solution's viscosity.
        scalars
            All scalars of the flow.
        convects
            Whether the momentum equation had its convection, which pressure and forces then
            include.
        """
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

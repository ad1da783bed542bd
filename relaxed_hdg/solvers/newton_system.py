"""The steady equations of the time stepper, with Jacobian and preconditioner, for SNES."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.interrupts import interrupted
from .._support.parallel import reduce, total
from ..linalg.condensation import Solution, TermSizes
from ..method.convection import VelocityLevel
from ..method.derivative import Derivative
from ..method.likeness import Likeness
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms, StoredStokes
from ..state.balance import MomentumBalance
from .linear import LinearSolver

_JACOBIAN = PETSc.Log.Event("HDGJacobianAction")
_STALE = 0.15  # the relative change of the convection at which the preconditioner is rebuilt


class NewtonSystem:
    """The unknowns are the cell velocities, and then the owned facets' (λ, û).

    SNES sees only their change from a starting point, in the units of an energy norm and relative
    to the velocity. So neither units nor a large pressure reach its tolerances. The Jacobian
    (`mult`) is exact and never assembled. Its preconditioner (`apply`) is condensed.
    """

    def __init__(self, problem: DiscreteProblem, linear: LinearSolver) -> None:
        self._problem, self._linear, self._facets = problem, linear, problem.facets
        self._likeness = Likeness(problem)
        self._stored: StoredStokes | None = None
        self._free = ~problem.unknowns.fixed[problem.facets.owners]
        self._cell_shape = problem.geometry.cells, problem.reference.solenoidal
        self._first_trace = int(np.prod(self._cell_shape))
        self.size = self._first_trace + self._free.size
        self.weight = 1.0  # of the convection; continuation raises it from 0
        self.failure: ConvergenceError | None = None

    def begin(self, terms: StokesTerms) -> None:
        """Takes the present data."""
        if self._stored is None or terms is not self._stored.terms:
            self._stored = None  # frees the old blocks first
            self._stored = StoredStokes(terms)
            self._weights = self._energy_weights()
        self._data = self._problem.data.current()
        self._load, self._side_load, self._fixed = terms.loads(self._data)
        self.forget_preconditioner()

    @property
    def stokes(self) -> StoredStokes:
        assert self._stored is not None
        return self._stored

    def _energy_weights(self) -> np.ndarray:
        stiffness, modes = self.stokes.stiffness, self._problem.modes.count
        compliance = np.repeat(1 / stiffness, self._facets.per_cell * modes).reshape(-1, modes)
        diagonal = self._facets.sum(np.hstack([compliance, self.stokes.facet_diagonal]))
        return np.sqrt(self._join(np.repeat(stiffness, self._cell_shape[1]), diagonal))

    def _norm(self, vector: np.ndarray) -> float:
        return total(self._problem.comm, vector @ vector) ** 0.5

    def velocity_size(self, unknowns: np.ndarray) -> float:
        return self._norm((self._weights * unknowns)[: self._first_trace])

    def start_from(self, unknowns: np.ndarray) -> float:
        """Returns the size that residuals are relative to."""
        self._start = unknowns
        self._imbalance = self._rows(unknowns, self._load, self._side_load)
        imbalance = self._norm(self._imbalance / self._weights)
        size = max(self.velocity_size(unknowns), imbalance) or 1.0
        self._row_scale, self._unit = 1 / (size * self._weights), size / self._weights
        return size

    def unknowns(self, x: PETSc.Vec) -> np.ndarray:
        return self._start + self._unit * x.array_r

    def forget_preconditioner(self) -> None:
        self._preconditioned_at: np.ndarray | None = None

    def _join(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        return np.concatenate([cells.ravel(), facets.ravel()])

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, facets = np.split(vector, [self._first_trace])
        return cells.reshape(self._cell_shape), facets.reshape(self._free.shape)

    def pack(self, velocity: np.ndarray, traces: np.ndarray | None) -> np.ndarray:
        owned = np.zeros(self._free.shape) if traces is None else traces[self._facets.owners]
        return self._join(velocity, owned)

    def unpack(self, unknowns: np.ndarray) -> tuple[VelocityLevel, MomentumBalance]:
        velocity, traces = self._split(unknowns)
        level = self._problem.level(velocity, self._data)
        solution = Solution(velocity, self._facets.spread(traces))
        return level, MomentumBalance(
            self.stokes.terms, solution, self._data, self._fixed, [(1.0, level)]
        )

    def _rows(
        self, unknowns: np.ndarray, load: np.ndarray, side_load: np.ndarray | float
    ) -> np.ndarray:
        """Stokes less the loads."""
        velocity, traces = self._split(unknowns)
        cells, sides = self.stokes(velocity, self._facets.spread(traces))
        facets = self._facets.sum(sides - side_load)
        return self._join(cells - load, facets * self._free)

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        problem = self._problem
        convection = problem.level(self._split(self.unknowns(x))[0], self._data).convection
        change = self._rows(self._unit * x.array_r, -self.weight * problem.tested(convection), 0.0)
        f.array_w[:] = self._row_scale * (self._imbalance + change)

    def linearise(self, snes: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        problem, velocity = self._problem, self._split(self.unknowns(x))[0]
        level, earlier = problem.level(velocity, self._data), self._preconditioned_at
        self._derivative = Derivative(problem, level)
        wind = self.weight * problem.variant.convected(level.raw, level.reconstructed)[0]
        if earlier is not None:
            sums = [np.sum((wind - earlier) ** 2), np.sum(wind**2)]
            change, size = reduce(problem.comm, sums, MPI.SUM)
            if change <= _STALE**2 * size:
                return
        viscosity, likeness = self.stokes.terms.viscosity, self._likeness
        self.forget_preconditioner()
        likeness.widen(wind, viscosity)
        try:
            self._linear.set_system(
                partial(likeness.system, self.stokes, wind),
                likeness.unknowns(self._linear.uniform_flows.pinned(problem.unknowns)),
                TermSizes(viscosity, 0.0, convects=True),
            )
            self._preconditioned_at = wind
        except ConvergenceError as error:  # PETSc cannot be unwound; `apply` stops it with a NaN
            self.failure = error

    def mult(self, jacobian: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _JACOBIAN:
            direction = self._unit * x.array_r
            change = self._problem.tested(self._derivative(self._split(direction)[0]))
            y.array_w[:] = self._row_scale * self._rows(direction, -self.weight * change, 0.0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, facet_load = self._split(x.array_r / self._row_scale)
        side_load = np.zeros(self._side_load.shape)
        side_load[self._facets.owners] = facet_load
        try:
            if self.failure is None:
                wide = self._linear.condensed.solve(load, self._likeness.side_load(load, side_load))
        except ConvergenceError as error:
            self.failure = error
        if self.failure is not None:
            y.array_w[:] = np.nan
            return
        solution = Solution(*self._likeness.narrowed(wide.velocity, wide.traces))
        solution = self._linear.uniform_flows.removed(solution)
        y.array_w[:] = self.pack(solution.velocity, solution.traces) / self._unit
        if interrupted():
            y.array_w[:] = np.nan

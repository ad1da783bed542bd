"""The steady equations of the time stepper, with Jacobian and preconditioner, for SNES."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.interrupts import interrupted
from .._support.parallel import reduce, total
from ..linalg.condensation import Solution, TermSizes
from ..linalg.outlet_coupling import OutletCoupling
from ..method.derivative import Derivative
from ..method.likeness import Likeness
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms, StoredStokes
from ..state.balance import MomentumBalance
from ..state.recovered import State
from .linear import LinearSolver

_JACOBIAN = PETSc.Log.Event("HDGJacobianAction")
_STALE = 0.15  # the relative change of the convection at which the preconditioner is rebuilt


class NewtonSystem:
    """The unknowns are the cell velocities, the owned facets' (λ, û), and the outlets' pressures.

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
        self._first_outlet = self._first_trace + self._free.size
        self._own_outlets = 0 if problem.comm.rank else problem.outlets.count
        self.size = self._first_outlet + self._own_outlets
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
        self._linear.null_space.check_balance(self._load, self._side_load)
        self._laws = self._problem.outlets.laws()
        self.forget_preconditioner()

    @property
    def stokes(self) -> StoredStokes:
        assert self._stored is not None
        return self._stored

    def _energy_weights(self) -> np.ndarray:
        stiffness, modes = self.stokes.stiffness, self._problem.modes.count
        compliance = np.repeat(1 / stiffness, self._facets.per_cell * modes).reshape(-1, modes)
        diagonal = self._facets.sum(np.hstack([compliance, self.stokes.facet_diagonal]))
        outlets = self._problem.outlets
        conductances = outlets.sum(1 / stiffness[self._problem.boundary.cells[outlets.sides]])
        self._cell_resistances = 1 / conductances
        cells = np.repeat(stiffness, self._cell_shape[1])
        return np.sqrt(self._join(cells, diagonal, conductances))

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

    def _join(self, cells: np.ndarray, facets: np.ndarray, outlets: np.ndarray) -> np.ndarray:
        return np.concatenate([cells.ravel(), facets.ravel(), outlets[: self._own_outlets]])

    def _outlets(self, vector: np.ndarray) -> np.ndarray:
        """Rank 0 holds them. Collective."""
        values = np.zeros(self._problem.outlets.count)
        values[: self._own_outlets] = vector[self._first_outlet :]
        return reduce(self._problem.comm, values, MPI.SUM) if len(values) else values

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, facets = np.split(vector[: self._first_outlet], [self._first_trace])
        return cells.reshape(self._cell_shape), facets.reshape(self._free.shape)

    def pack(self, velocity: np.ndarray, balance: MomentumBalance | None) -> np.ndarray:
        """With the other unknowns of that balance."""
        if balance is None:
            return self._join(velocity, np.zeros(self._free.shape), np.zeros(self._own_outlets))
        return self._join(
            velocity, balance.solution.traces[self._facets.owners], balance.outlets[0]
        )

    def state(self, unknowns: np.ndarray) -> State:
        (velocity, traces), pressures = self._split(unknowns), self._outlets(unknowns)
        problem, terms = self._problem, self.stokes.terms
        distal = self._laws.distal(problem.outlets.fluxes(velocity))
        level, fixed = problem.level(velocity, self._data, distal), self._fixed
        balance = MomentumBalance(
            terms,
            Solution(velocity, self._facets.spread(traces)),
            self._data,
            problem.outlets.with_pressures(fixed, pressures),
            [(1.0, level)],
            outlets=(pressures, distal),
        )
        return State(level, balance, terms)

    def _rows(
        self, unknowns: np.ndarray, load: np.ndarray, side_load: np.ndarray | float
    ) -> np.ndarray:
        """Stokes less the loads, and the outlets' laws as fluxes."""
        (velocity, traces), outlets = self._split(unknowns), self._problem.outlets
        cells, sides = self.stokes(velocity, self._facets.spread(traces))
        cells, sides, laws = cells - load, sides - side_load, self._outlets(unknowns)
        if outlets.count:
            cells -= outlets.load(laws)
            laws = self._laws.impedances * outlets.fluxes(velocity) - laws
            laws /= self._laws.impedances + self._cell_resistances
        cells = self._linear.null_space.balanced(cells, sides)
        return self._join(cells, self._facets.sum(sides) * self._free, laws)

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
                likeness.unknowns(self._linear.null_space.pinned(problem.unknowns)),
                TermSizes(viscosity, 0.0, convects=True),
            )
            solve = partial(_solve_likeness, self._linear, likeness, 0 * self._side_load)
            self._preconditioned_at, self._coupling = wind, OutletCoupling(problem, solve)
        except ConvergenceError as error:  # PETSc cannot be unwound; `apply` stops it with a NaN
            self.failure = error

    def mult(self, jacobian: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _JACOBIAN:
            direction = self._unit * x.array_r
            change = self._problem.tested(self._derivative(self._split(direction)[0]))
            y.array_w[:] = self._row_scale * self._rows(direction, -self.weight * change, 0.0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            if self.failure is None:
                y.array_w[:] = self._correction(x.array_r / self._row_scale) / self._unit
        except ConvergenceError as error:
            self.failure = error
        if self.failure is not None or interrupted():
            y.array_w[:] = np.nan

    def _correction(self, rows: np.ndarray) -> np.ndarray:
        (load, facet_load), pressures = self._split(rows), self._outlets(rows)
        side_load = np.zeros(self._side_load.shape)
        side_load[self._facets.owners] = facet_load
        solution = _solve_likeness(self._linear, self._likeness, side_load, load)
        if len(pressures):
            offsets = -pressures * (self._laws.impedances + self._cell_resistances)
            solution, pressures, _ = self._coupling(solution, self._laws.impedances, offsets)
        solution = self._linear.null_space.removed(solution)
        return self._join(solution.velocity, solution.traces[self._facets.owners], pressures)


def _solve_likeness(
    linear: LinearSolver, likeness: Likeness, side_load: np.ndarray, load: np.ndarray
) -> Solution:
    wide = linear.condensed.solve(load, likeness.side_load(load, side_load))
    return Solution(*likeness.narrowed(wide.velocity, wide.traces))

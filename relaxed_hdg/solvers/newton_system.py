"""The steady equations of the time stepper, with Jacobian and preconditioner, for SNES."""

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._parallel import reduce, total
from ..discretisation.linearisation import Linearisation
from ..discretisation.operators import merge
from ..discretisation.problem import Level, Problem
from ..linalg.cell_blocks import CellBlocks
from ..linalg.condensation import Physics, Solution, add_facet_blocks
from ..stress import Balance, ViscousTerms
from .linear import LinearSolver

_JACOBIAN = PETSc.Log.Event("HDGJacobianAction")
_STALE = 0.15  # the relative change of the convection at which the preconditioner is rebuilt


class NewtonSystem:
    """The unknowns are the cell velocities, and then the owned facets' (λ, û).

    The Jacobian (`mult`) is exact and never assembled. Its preconditioner (`apply`) is condensed.
    """

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self._problem, self._linear, self._facets = problem, linear, problem.facets
        self._linearisation = Linearisation(problem)
        self._free = ~problem.unknowns.fixed[problem.facets.owners]
        self._cell_shape = problem.geometry.cells, problem.reference.solenoidal
        self._first_trace = int(np.prod(self._cell_shape))
        self.size = self._first_trace + self._free.size
        self.weight = 1.0  # of the convection; continuation raises it from 0
        self.failure: ConvergenceError | None = None

    def begin(self, terms: ViscousTerms) -> None:
        """Takes the present data."""
        problem, free = self._problem, slice(self._cell_shape[1])
        self._terms, self._data = terms, problem.data.current()
        self._load, self._side_load, boundary = terms.loads(self._data)
        self._fixed = boundary.fixed
        self.forget_preconditioner()

        system = problem.operators.stokes(terms.viscosity, terms.penalty)
        coupling = merge(np.concatenate([system.normal, system.tangential], axis=2)[..., free], 1)
        facet = np.zeros((*coupling.shape[:2], coupling.shape[1]))
        add_facet_blocks(facet, system.facet, self._free.shape[1])
        velocity = system.velocity[:, free, free]
        blocks = np.block([[velocity, coupling.swapaxes(1, 2)], [coupling, facet]])
        self._stokes = CellBlocks(blocks, problem.comm, symmetric=True)

        # Rows are scaled to the units of an energy norm, and then by the size of the data.
        stiffness = np.einsum("cii->c", velocity) / velocity.shape[1]
        by_side = np.repeat(stiffness, self._facets.per_cell)[:, None]
        diagonal = np.einsum("cii->ci", facet).reshape(self._side_load.shape).copy()
        diagonal[:, : problem.modes.count] = 1 / by_side
        self._scale = self._join(
            np.repeat(stiffness, velocity.shape[1]), self._facets.sum(diagonal)
        )
        self._scale **= -0.5
        data = self._scale * self._join(self._load, self._facets.sum(self._side_load))
        self._scale /= total(problem.comm, data @ data) ** 0.5 or 1.0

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

    def unpack(self, unknowns: np.ndarray) -> tuple[Level, Balance]:
        velocity, traces = self._split(unknowns)
        level = self._problem.level(velocity, self._data)
        solution = Solution(velocity, self._facets.spread(traces), unknowns)
        return level, Balance(self._terms, solution, self._data, self._fixed, [(1.0, level)])

    def _rows(
        self, unknowns: np.ndarray, load: np.ndarray, side_load: np.ndarray | float
    ) -> np.ndarray:
        """Stokes less the loads, scaled."""
        velocity, traces = self._split(unknowns)
        by_cell = self._facets.spread(traces).reshape(
            len(velocity), self._facets.per_cell * traces.shape[1]
        )
        cells, sides = np.split(
            self._stokes(np.hstack([velocity, by_cell])), [velocity.shape[1]], 1
        )
        facets = self._facets.sum(sides.reshape(self._side_load.shape) - side_load)
        return self._scale * self._join(cells - load, facets * self._free)

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        problem = self._problem
        convection = problem.convection(problem.level(self._split(x.array_r)[0], self._data))
        load = self._load - self.weight * problem.tested(convection)
        f.array_w[:] = self._rows(x.array_r, load, self._side_load)

    def linearise(self, snes: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        problem, velocity = self._problem, self._split(x.array_r)[0]
        self._linearisation.move_to(problem.level(velocity, self._data))
        wind, earlier = self.weight * velocity, self._preconditioned_at
        if earlier is not None:
            sums = [np.sum((wind - earlier) ** 2), np.sum(wind**2)]
            change, size = reduce(problem.comm, sums, MPI.SUM)
            if change <= _STALE**2 * size:
                return
        stokes = problem.operators.stokes(self._terms.viscosity, self._terms.penalty)
        system = self._linearisation.hybridised(stokes, self.weight)
        self._linear.set_system(system, Physics(self._terms.viscosity, 0.0))
        self._preconditioned_at = wind

    def mult(self, jacobian: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _JACOBIAN:
            change = self._linearisation.derivative(self._split(x.array_r)[0])
            y.array_w[:] = self._rows(x.array_r, -self.weight * self._problem.tested(change), 0.0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, facet_load = self._split(x.array_r / self._scale)
        side_load = np.zeros(self._side_load.shape)
        side_load[self._facets.owners] = facet_load
        try:
            solution = self._linear.solve_loads(load, side_load)
        except ConvergenceError as error:  # PETSc cannot be unwound; it stops at the NaN instead
            self.failure = error
            y.array_w[:] = np.nan
            return
        y.array_w[:] = self.pack(solution.velocity, solution.traces)

"""The linear problem inside every Stokes solve and every stage of a time step."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.data import Data
from ..discretisation.operators import CellSystem
from ..discretisation.problem import Level
from ..flow import Flow
from ..linalg.condensation import Physics, Solution
from ..linalg.options import SolverOptions
from ..linalg.saddle_point import UniformFlows, condensation
from ..stress import Balance, ViscousTerms

_LOAD = PETSc.Log.Event("HDGLoad")


def checked_flow(flow: Flow) -> Flow:
    if not isinstance(flow, Flow):
        raise TypeError(f"a solver takes a Flow, not {type(flow).__name__}")
    return flow


def combination(terms: Sequence[tuple[float, np.ndarray]]) -> np.ndarray:
    """Σ weight · array, as a new array."""
    (weight, array), *rest = terms
    result = weight * array
    for weight, array in rest:
        result += weight * array
    return result


class LinearSolver:
    """Solves σ M (u - past) + Stokes(u, p) = data - Σ weight · convection(level)."""

    def __init__(self, flow: Flow, options: SolverOptions) -> None:
        self._flow, self._problem = flow, flow._problem
        self.condensed = condensation(self._problem, options)
        self.factorisations = 0
        self._prepared: tuple[ViscousTerms, float] | None = None

    def prepare(self, terms: ViscousTerms, inertia: float) -> None:
        """Factors if the viscosity, the penalty or σ is new."""
        if self._prepared == (terms, inertia):
            return
        system = self._problem.operators.stokes(terms.viscosity, terms.penalty)
        system.velocity += inertia * self._problem.operators.mass
        self.set_system(system, Physics(terms.viscosity, inertia))
        self._prepared = terms, inertia

    def set_system(self, system: CellSystem, physics: Physics) -> None:
        self._prepared = None
        self._uniform = None if physics.inertia else UniformFlows(self._problem)
        unknowns = self._problem.unknowns
        if self._uniform is not None:
            unknowns = self._uniform.pinned(unknowns)
        self.condensed.set_system(system, unknowns, physics)
        self.factorisations += 1
        # Under MPI, PETSc objects that Python has dropped wait for this call.
        PETSc.garbage_cleanup(self._problem.comm)

    def solve_loads(
        self, load: np.ndarray, side_load: np.ndarray, guess: np.ndarray | None = None
    ) -> Solution:
        solution = self.condensed.solve(load, side_load, guess)
        return solution if self._uniform is None else self._uniform.removed(solution)

    def response(self, load: np.ndarray) -> np.ndarray:
        """The velocity that this load alone drives, to two digits or better."""
        ksp = self.condensed.ksp
        rtol = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=max(rtol, 1e-3))
        try:
            return self.solve_loads(load, np.zeros(self._problem.unknowns.used.shape)).velocity
        finally:
            ksp.setTolerances(rtol=rtol)

    def solve(
        self,
        data: Data,
        past: np.ndarray | None = None,
        convected: Sequence[tuple[float, Level]] = (),
        guess: np.ndarray | None = None,
    ) -> Balance:
        assert self._prepared is not None
        (terms, inertia), problem = self._prepared, self._problem
        load, side_load, boundary = terms.loads(data)
        if past is not None:
            convection = [(weight, problem.convection(level)) for weight, level in convected]
            with _LOAD:
                explicit = self._flow._mass(past)
                explicit *= inertia
                explicit -= problem.tested(combination(convection))
                load = np.add(explicit, load, out=explicit)
        if self._uniform is not None:
            self._uniform.check_balance(load, side_load)
        solution = self.solve_loads(load, side_load, guess)
        rest = 0.0 if past is None else past
        return Balance(terms, solution, data, boundary.fixed, convected, inertia, rest)

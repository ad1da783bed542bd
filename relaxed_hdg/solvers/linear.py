"""The linear problem inside every Stokes solve and every stage of a time step."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.data import Data
from ..discretisation.modes import FacetUnknowns
from ..discretisation.operators import CellSystem
from ..discretisation.problem import Level
from ..flow import Flow
from ..linalg.condensation import Physics, Systems
from ..linalg.options import SolverOptions
from ..linalg.saddle_point import SaddlePointSolver, UniformFlows
from ..stress import Balance, ViscousTerms

_LOAD = PETSc.Log.Event("HDGLoad")


def checked_flow(flow: Flow) -> Flow:
    if not isinstance(flow, Flow):
        raise TypeError(f"a solver takes a Flow, not {type(flow).__name__}")
    flow._guards.check("mesh")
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
        self.condensed = SaddlePointSolver(self._problem, options)
        self._prepared: tuple[ViscousTerms, float] | None = None

    @cached_property
    def uniform_flows(self) -> UniformFlows:
        return UniformFlows(self._problem)

    def prepare(self, terms: ViscousTerms, inertia: float) -> None:
        """Factors if the viscosity, the penalty or σ is new."""
        if self._prepared == (terms, inertia):
            return
        operators, unknowns = self._problem.operators, self._problem.unknowns

        def system(cells: slice) -> CellSystem:
            stokes = operators.stokes(terms.viscosity, terms.penalty, cells)
            if inertia:
                stokes.velocity += inertia * operators.mass(cells)
            return stokes

        unknowns = unknowns if inertia else self.uniform_flows.pinned(unknowns)
        self.set_system(system, unknowns, Physics(terms.viscosity, inertia))
        self._prepared = terms, inertia

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, physics: Physics) -> None:
        self._prepared = None
        self.condensed.set_system(systems, unknowns, physics)

    @contextmanager
    def relative_tolerance(self, rtol: float) -> Iterator[None]:
        """Of an iterative solver, for the solves in this block."""
        ksp = self.condensed.ksp
        usual = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=rtol)
        try:
            yield
        finally:
            ksp.setTolerances(rtol=usual)

    def response(self, load: np.ndarray) -> np.ndarray:
        """The velocity that this load alone drives, to two digits or better."""
        with self.relative_tolerance(1e-3):
            return self.condensed.solve(load, np.zeros(self._problem.unknowns.used.shape)).velocity

    def solve(
        self,
        data: Data,
        past: np.ndarray | None = None,
        convected: Sequence[tuple[float, Level]] = (),
        sequence: Hashable = None,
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
        if inertia:
            solution = self.condensed.solve(load, side_load, sequence)
        else:
            self.uniform_flows.check_balance(load, side_load)
            solution = self.uniform_flows.removed(self.condensed.solve(load, side_load))
        rest = 0.0 if past is None else past
        return Balance(terms, solution, data, boundary.fixed, convected, inertia, rest)

"""A stage of a time step, for the scalars."""

import numpy as np
from firedrake.petsc import PETSc

from .._support.arrays import combination
from ..linalg.options import SolverOptions
from ..linalg.scalar_trace import ScalarTraceSolver
from ..method.cell_system import CellSystem
from ..method.scalars.data import ScalarData
from ..method.scalars.diffusion import Diffusion, ScalarLoads
from ..method.scalars.equation import ScalarEquation, ScalarLevel
from ..method.time_level import TimeLevel
from .schemes import Stage


class _Solver:
    """Solves σ M (c - past) + Diffusion(c) = data - transport."""

    def __init__(self, equation: ScalarEquation, options: SolverOptions) -> None:
        self._equation = equation
        self._operators = equation.problem.scalar_operators
        options = options.of_scalar(equation.name, steady=False)
        self.condensed = ScalarTraceSolver(equation.problem, options)
        self._prepared: tuple[Diffusion, float] | None = None
        self._loads_are_for: tuple[ScalarData, float, float] | None = None

    def _loads_for(self, data: ScalarData, mass_shift: float, offset: float) -> ScalarLoads:
        """Factors if need be. The unknown is c less its offset, which thin cells would blur."""
        terms = self._equation.diffusion(data)

        def system(cells: slice) -> CellSystem:
            diffusion = terms.system(cells)
            diffusion.velocity += mass_shift * self._operators.mass(cells)
            return diffusion

        if self._prepared != (terms, mass_shift):
            self._prepared = None
            self.condensed.set_system(system, terms.unknowns)
            self._prepared = terms, mass_shift
        loads = terms.loads_above(data, offset)
        loads.cells[...] -= mass_shift * offset * self._operators.integrals
        return loads

    def __call__(
        self, stage: Stage, levels: list[TimeLevel], index: int, mass_shift: float, is_timely: bool
    ) -> ScalarLevel:
        equation = self._equation
        data = self._equation.data.current()
        past = [
            (mass_shift * w, at.scalars[index].values) for w, at in zip(stage.mass, levels) if w
        ]
        carrying = [(w, at.transports[index]) for w, at in zip(stage.convection, levels) if w]
        explicit = [(-w, transport.load) for w, transport in carrying]
        offset = levels[-1].scalars[index].offset
        if data.diffusivity:
            if self._loads_are_for != (data, mass_shift, offset):
                self._loads_are_for = None
                self._loads = self._loads_for(data, mass_shift, offset)
                self._loads_are_for = data, mass_shift, offset
            explicit.append((1.0, self._loads.cells))
            values = self.condensed.step(past, explicit, self._loads.sides, stage)
            values[:, 0] += offset
        else:
            explicit.append((1.0, equation.diffusion(data).loads(data).cells))
            values = combination(past) + self._operators.over_mass(combination(explicit))
            values /= mass_shift
        carried = [(w, transport.carried) for w, transport in carrying] if is_timely else []
        return ScalarLevel(equation, values, data, offset, carried)

    def response(
        self, scalar: ScalarLevel, past: np.ndarray, load: np.ndarray, mass_shift: float
    ) -> np.ndarray:
        if not scalar.data.diffusivity:
            return past + self._operators.over_mass(load) / mass_shift
        no_data = np.zeros(self._loads.sides.shape)
        return self.condensed.step([(mass_shift, past)], [(1.0, load)], no_data, "response")


class ScalarStages:
    """Transport is explicit. So scalars go first, and the flow feels their new values."""

    def __init__(self, options: SolverOptions) -> None:
        self._options = options
        self._solvers = list[_Solver]()

    def follow(self, level: TimeLevel) -> None:
        """A flow may get scalars after its solver is made."""
        for scalar in level.scalars[len(self._solvers) :]:
            self._solvers.append(_Solver(scalar.equation, self._options))

    def ksp(self, level: TimeLevel, index: int) -> PETSc.KSP:
        self.follow(level)
        return self._solvers[index].condensed.ksp

    def __call__(
        self, stage: Stage, levels: list[TimeLevel], mass_shift: float, is_timely: bool
    ) -> tuple[ScalarLevel, ...]:
        """`is_timely` if the stage's explicit terms stand for those at its own time."""
        self.follow(levels[-1])
        return tuple(
            solve(stage, levels, index, mass_shift, is_timely)
            for index, solve in enumerate(self._solvers)
        )

    def response(
        self, level: TimeLevel, index: int, past: np.ndarray, load: np.ndarray, mass_shift: float
    ) -> np.ndarray:
        """Solve the last stage's equation of one scalar again, with no data. Collective.

        Parameters
        ----------
        level
            The result of that stage.
        index
            The scalar's place in it.
        past, load
            The past value and the explicit terms, as [cell, mode].
        inertia
            The stage's 1 / (γ dt).
        """
        return self._solvers[index].response(level.scalars[index], past, load, mass_shift)

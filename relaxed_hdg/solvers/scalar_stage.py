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
    """The solver of one scalar's stage, σ M (c - past) + Diffusion(c) = data - transport."""

    def __init__(self, equation: ScalarEquation, options: SolverOptions) -> None:
        self._equation = equation
        self._operators = equation.problem.scalar_operators
        options = options.of_scalar(equation.name, steady=False)
        self.condensed = ScalarTraceSolver(equation.problem, options)
        self._prepared: tuple[Diffusion, float] | None = None
        self._loads_are_for: tuple[ScalarData, float, float] | None = None

    def _loads_for(self, data: ScalarData, mass_shift: float, offset: float) -> ScalarLoads:
        """Factor the matrix if it is new, and return the data's loads for c less its offset.

        Solving for c itself would let a large offset add round-off on thin cells.
        """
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
        """Return the scalar with this index after the stage. See `ScalarStages.__call__`."""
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
        """Solve the last stage's equation again, with zero data. See `ScalarStages.response`."""
        if not scalar.data.diffusivity:
            return past + self._operators.over_mass(load) / mass_shift
        no_data = np.zeros(self._loads.sides.shape)
        return self.condensed.step([(mass_shift, past)], [(1.0, load)], no_data, "response")


class ScalarStages:
    """The solvers that advance all scalars of a flow through the stages of a time step.

    Transport is explicit. So the scalars go first in each stage, and the flow feels their new
    values.

    Parameters
    ----------
    options
        The flow's solver options, from which each scalar's are derived.
    """

    def __init__(self, options: SolverOptions) -> None:
        self._options = options
        self._solvers = list[_Solver]()

    def follow(self, level: TimeLevel) -> None:
        """Make solvers for any new scalars, since a flow may get some after its solver is made."""
        for scalar in level.scalars[len(self._solvers) :]:
            self._solvers.append(_Solver(scalar.equation, self._options))

    def ksp(self, level: TimeLevel, index: int) -> PETSc.KSP:
        """Return the KSP of the trace system of the scalar `level.scalars[index]`."""
        self.follow(level)
        return self._solvers[index].condensed.ksp

    def __call__(
        self, stage: Stage, levels: list[TimeLevel], mass_shift: float, is_timely: bool
    ) -> tuple[ScalarLevel, ...]:
        """Return all scalars after one stage, with the data of the flow's time. Collective.

        Parameters
        ----------
        stage
            The stage's weights in the scheme's table.
        levels
            The time levels that those weights apply to, the latest last.
        mass_shift
            The stage's 1 / (γ dt).
        is_timely
            Whether the stage's explicit terms approximate those at its own time, as in a multistep
            scheme. If so, each result keeps the advective fluxes that were used, as
            `ScalarLevel.carried`.
        """
        self.follow(levels[-1])
        return tuple(
            solve(stage, levels, index, mass_shift, is_timely)
            for index, solve in enumerate(self._solvers)
        )

    def response(
        self, level: TimeLevel, index: int, past: np.ndarray, load: np.ndarray, mass_shift: float
    ) -> np.ndarray:
        """Solve the last stage's equation of one scalar again, with zero data. Collective.

        Parameters
        ----------
        level
            The result of that stage.
        index
            The scalar's index in `level.scalars`.
        past, load
            The past value and the explicit terms of the right-hand side, as [cell, mode].
        mass_shift
            The stage's 1 / (γ dt).

        Returns
        -------
        numpy.ndarray
            The solution, as [cell, mode].
        """
        return self._solvers[index].response(level.scalars[index], past, load, mass_shift)

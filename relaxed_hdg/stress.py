"""The pressure and the boundary forces, recovered from the momentum equation when they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ._parallel import reduce
from .discretisation.data import Data
from .discretisation.problem import BoundaryTerms, Level, Problem
from .discretisation.reference import tabulate
from .linalg.cell_blocks import CellBlocks
from .linalg.condensation import Solution

_PRESSURE = PETSc.Log.Event("HDGPressure")
_FORCE = PETSc.Log.Event("HDGForce")


class Stress(Protocol):
    """Reading either is collective."""

    @property
    def pressure(self) -> np.ndarray:
        """[cell, mode]"""

    @property
    def side_forces(self) -> np.ndarray:
        """[boundary side, component]"""


@dataclass(frozen=True)
class StoredStress:
    pressure: np.ndarray
    side_forces: np.ndarray


class DeferredStress:
    """Solved for when it is first read."""

    def __init__(self, solve: Callable[[], Stress]) -> None:
        self._solve = solve

    @cached_property
    def _stress(self) -> Stress:
        return self._solve()

    @property
    def pressure(self) -> np.ndarray:
        return self._stress.pressure

    @property
    def side_forces(self) -> np.ndarray:
        return self._stress.side_forces


class ViscousTerms:
    """What depends on the viscosity and the penalty, apart from the solver's own blocks."""

    def __init__(self, problem: Problem, viscosity: float, penalty: float) -> None:
        problem.check_penalty(penalty)
        self.problem, self.viscosity, self.penalty = problem, viscosity, penalty
        self._boundary = problem.boundary_system(viscosity, penalty)
        self._loads: tuple[Data, tuple[np.ndarray, np.ndarray, BoundaryTerms]] | None = None
        self._forces: tuple[Data, np.ndarray] | None = None
        self._is_given: np.ndarray | None = None

    def loads(self, data: Data) -> tuple[np.ndarray, np.ndarray, BoundaryTerms]:
        """The cell and side loads of the data, for a system whose fixed unknowns are zero."""
        if self._loads is None or self._loads[0] is not data:
            problem, free = self.problem, self.problem.reference.solenoidal
            terms = problem.boundary_terms(data, self._boundary)
            load = np.zeros((problem.geometry.cells, free))
            if data.forcing is not None:
                load += problem.tested(data.forcing[:, :free])
            np.add.at(load, problem.boundary.cells, terms.cell_load[:, :free])
            side_load = np.zeros((problem.facets.sides, terms.side_load.shape[1]))
            side_load[problem.boundary.sides] = terms.side_load
            self._loads = data, (load, side_load, terms)
        return self._loads[1]

    def forces(self, data: Data) -> tuple[CellBlocks, np.ndarray]:
        """The physical force on each boundary side, as `_flux_functionals` and a constant.

        The scheme's flux has ν∂ₙu where the stress has ν(∇u + ∇uᵀ)n. The rest comes from the
        data where they give it, and otherwise from the velocity.
        """
        if self._forces is None or self._forces[0] is not data:
            blocks, turning, is_given = (
                self._force_blocks,
                self.problem.turning,
                np.isfinite(data.turning),
            )
            if self._is_given is None or not np.array_equal(self._is_given, is_given):
                matrices = self._flux_functionals.copy()
                matrices[..., : turning.shape[2]] -= self.viscosity * turning * ~is_given[..., None]
                blocks[:], self._is_given = matrices, is_given
            self._forces = data, -self.viscosity * np.where(is_given, data.turning, 0)
        return self._force_blocks, self._forces[1]

    @cached_property
    def _force_blocks(self) -> CellBlocks:
        return CellBlocks(self._flux_functionals.shape, self.problem.comm)

    @cached_property
    def _flux_functionals(self) -> np.ndarray:
        """[boundary side, component, velocity and then facet unknown]

        They give ∫ λn - ν(t(∂ₙu) - τ Π(t(u) - û)): the fluxes that the scheme conserves.
        """
        problem, modes = self.problem, self.problem.modes.count
        axes = np.eye(problem.reference.dim)
        tests = np.stack([problem.uniform_traces(e, problem.boundary.sides) for e in axes], axis=1)
        normal, along = tests[:, :, :modes], tests[:, :, modes:]
        shear = self._boundary.tangential[:, :, : problem.reference.solenoidal]
        return np.concatenate([-along @ shear, normal, -along @ self._boundary.facet], axis=2)

    @cached_property
    def pressure_blocks(self) -> CellBlocks:
        """The momentum equation against the expanding functions, in (u, traces, ∂ₜu)."""
        problem, free = self.problem, self.problem.reference.solenoidal
        cell, operators = problem.reference, problem.operators
        columns = 2 * free + cell.sides * problem.unknowns.used.shape[1]
        blocks = CellBlocks((problem.geometry.cells, cell.size - free, columns), problem.comm)
        for cells in operators.chunks():
            system = operators.stokes(self.viscosity, self.penalty, cells)
            traces = system.coupling(slice(free, None)).swapaxes(1, 2)
            parts = system.velocity[:, free:, :free], traces, operators.mass(cells)[:, free:, :free]
            blocks[cells] = np.concatenate(parts, axis=2)
        return blocks

    @cached_property
    def pressure_integrals(self) -> np.ndarray:
        """[cell, mode]"""
        points, weights = self.problem.geometry.weights(self.problem.reference.degree - 1)
        return weights @ tabulate(self.problem.reference.pressure, points)


@dataclass(eq=False)
class Balance:
    """The momentum equation that a solve has met:

    σ M (u - past) + Stokes(u, p) + Σ weight · convection(level) = data
    """

    terms: ViscousTerms
    solution: Solution
    data: Data
    fixed: np.ndarray  # the values of the fixed unknowns on the boundary sides
    convected: Sequence[tuple[float, Level]] = ()
    inertia: float = 0.0
    past: np.ndarray | float = 0.0

    @cached_property
    def _pressure_and_level(self) -> tuple[np.ndarray, float]:
        """With zero mean in a closed domain, and the constant that was taken off for that."""
        problem, velocity = self.terms.problem, self.solution.velocity
        blocks, cell = self.terms.pressure_blocks, problem.reference
        with _PRESSURE:
            traces = self.solution.traces.copy()
            traces[problem.boundary.sides] += self.fixed
            traces = traces.reshape(len(velocity), cell.sides * traces.shape[1])
            residual = blocks(np.hstack([velocity, traces, self.inertia * (velocity - self.past)]))
            for weight, level in self.convected:
                residual += weight * problem.expanding_convection(level)
            if self.data.forcing is not None:
                residual -= self.data.forcing[:, cell.solenoidal :]
            pressure = factorial(cell.dim) * problem.geometry.sign[:, None] * residual
            if not problem.boundary.encloses:
                return pressure, 0.0
            integrals = self.terms.pressure_integrals
            sums = [np.vdot(integrals, pressure), integrals[:, 0].sum()]
            integral, volume = reduce(problem.comm, sums, MPI.SUM)
            pressure[:, 0] -= integral / volume
            return pressure, integral / volume

    @property
    def pressure(self) -> np.ndarray:
        return self._pressure_and_level[0]

    @cached_property
    def side_forces(self) -> np.ndarray:
        boundary, (functionals, given) = self.terms.problem.boundary, self.terms.forces(self.data)
        level = self._pressure_and_level[1] if boundary.encloses else 0.0
        with _FORCE:
            traces = self.solution.traces.take(boundary.sides, 0) + self.fixed
            if level:
                traces[:, 0] -= level
            velocity = self.solution.velocity.take(boundary.cells, 0)
            return functionals(np.concatenate([velocity, traces], axis=1)) + given

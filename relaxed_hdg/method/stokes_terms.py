"""The Stokes part of the equations, for one viscosity and one penalty."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._support.arrays import merge
from ..kernels.cell_blocks import CellBlocks
from .boundary_rows import BoundaryRows
from .cell_system import CellSystem, Systems
from .data import DataMoments
from .force_rows import ForceRows, Turning
from .pressure_rows import PressureRows
from .problem import DiscreteProblem
from .wall_stress import WallStress


class Loads(NamedTuple):
    """Of the data, for a system whose fixed unknowns are zero."""

    cells: np.ndarray  # [cell, divergence-free function]
    sides: np.ndarray  # [side, facet unknown]
    fixed: np.ndarray  # the true values of those unknowns, as [boundary side, facet unknown]


class StokesTerms:
    def __init__(self, problem: DiscreteProblem, viscosity: float, penalty: float) -> None:
        problem.penalty.check(penalty)
        self.problem, self.viscosity, self.penalty = problem, viscosity, penalty
        self.system: Systems = partial(problem.operators.stokes, viscosity, penalty)
        self._boundary = BoundaryRows(problem, viscosity, penalty)
        self._loads: tuple[DataMoments, Loads] | None = None

    def loads(self, data: DataMoments) -> Loads:
        if self._loads is None or self._loads[0] is not data:
            problem, free = self.problem, self.problem.reference.solenoidal
            terms = self._boundary.terms(data)
            load = np.zeros((problem.geometry.cells, free))
            if data.forcing is not None:
                load += problem.tested(data.forcing[:, :free])
            np.add.at(load, problem.boundary.cells, terms.cell_load[:, :free])
            side_load = np.zeros((problem.facets.sides, terms.side_load.shape[1]))
            side_load[problem.boundary.sides] = terms.side_load
            self._loads = data, Loads(load, side_load, terms.fixed)
        return self._loads[1]

    @cached_property
    def pressure_rows(self) -> PressureRows:
        return PressureRows(self.problem, self.system)

    @cached_property
    def force_rows(self) -> ForceRows:
        return ForceRows(self.problem, self._boundary, self._turning)

    @cached_property
    def wall_stress(self) -> WallStress:
        return WallStress(self.problem, self._boundary, self._turning)

    @cached_property
    def _turning(self) -> Turning:
        return Turning(self.problem, self.viscosity)


class StoredStokes:
    """The Stokes matrices kept for all cells, as Newton's method needs them again and again."""

    def __init__(self, terms: StokesTerms) -> None:
        self.terms, problem = terms, terms.problem
        self._operators, self._modes = problem.operators, problem.modes.count
        count, sides, size = (
            problem.geometry.cells,
            problem.reference.sides,
            self._operators.columns,
        )
        width, own = problem.unknowns.used.shape[1], slice(size)
        self._velocity = CellBlocks((count, size, size), problem.comm, symmetric=True)
        self._coupling = CellBlocks((count, sides * width, size), problem.comm)
        self._facet = np.empty((count, sides, width - self._modes, width - self._modes))
        self.stiffness = np.empty(count)  # the mean diagonal entry of each cell's velocity
        for cells in self._operators.chunks():
            system = terms.system(cells)
            self._velocity[cells], self._coupling[cells] = (
                system.velocity[:, own],
                system.coupling(own),
            )
            self._facet[cells] = system.facet
            diagonal = np.einsum("cii->ci", system.velocity[:, own])
            self.stiffness[cells] = diagonal[:, :-1].mean(1)

    @property
    def facet_diagonal(self) -> np.ndarray:
        return np.einsum("sii->si", merge(self._facet, 0))

    def system(self, cells: slice) -> CellSystem:
        """With the functions of constant divergence alone, as rows too."""
        facet, rows = self._facet[cells], self._coupling[cells]
        rows = rows.reshape(*facet.shape[:2], self._modes + facet.shape[2], rows.shape[2])
        normal, tangential = np.split(rows, [self._modes], axis=2)
        return CellSystem(self._velocity[cells], normal, tangential, facet)

    def __call__(self, velocity: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows [cell, divergence-free function] and [side, facet unknown]."""
        velocity, along = np.pad(velocity, ((0, 0), (0, 1))), slice(self._modes, None)
        cells = self._velocity(velocity) + self._coupling.transposed(traces)
        sides = self._coupling(velocity).reshape(traces.shape)
        sides[:, along] += np.einsum("sij,sj->si", merge(self._facet, 0), traces[:, along])
        return cells[:, :-1], sides

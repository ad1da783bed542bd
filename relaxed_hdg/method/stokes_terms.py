"""The Stokes part of the equations, for one viscosity and one penalty."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._support.arrays import merge
from .._support.parallel import reduce
from ..kernels.cell_blocks import CellBlocks
from .boundary_rows import BoundaryRows, BoundaryTables
from .cell_system import CellSystem
from .data import DataMoments
from .force_rows import ForceRows, Turning
from .pressure_rows import PressureRows
from .problem import DiscreteProblem
from .viscosity.field import ViscosityField
from .wall_stress import WallStress


class Loads(NamedTuple):
    """Of the data, for a system whose fixed unknowns are zero."""

    cells: np.ndarray  # [cell, divergence-free function]
    sides: np.ndarray  # [side, facet unknown]
    fixed: np.ndarray  # the true values of those unknowns, as [boundary side, facet unknown]


class StokesTerms:
    def __init__(
        self,
        problem: DiscreteProblem,
        viscosity: float | ViscosityField,
        penalty: float,
        near: "StokesTerms | None" = None,
    ) -> None:
        """Terms for a field borrow the matrices of those `near` them, and so cost little."""
        problem.penalty.check(penalty)
        self.problem = problem
        self.viscosity = viscosity
        self.penalty = penalty
        self._near = near
        self.field = viscosity if isinstance(viscosity, ViscosityField) else None
        self.tables: BoundaryTables = near.tables if near else BoundaryTables(problem)
        self._loads: tuple[DataMoments, Loads] | None = None

    @cached_property
    def facet_weights(self) -> np.ndarray:
        """ν times the penalty, in each cell."""
        if isinstance(self.viscosity, ViscosityField):
            return self.problem.varying.facet_weights(self.viscosity, self.penalty)
        return np.full(self.problem.geometry.cells, self.viscosity * self.penalty)

    @cached_property
    def cell_viscosity(self) -> np.ndarray | float:
        """The mean in each cell, if it varies."""
        if not isinstance(self.viscosity, ViscosityField):
            return self.viscosity
        weights = self.problem.varying.weights
        return (weights * self.viscosity.values).sum(1) / weights.sum(1)

    @cached_property
    def viscosity_range(self) -> tuple[float, float]:
        """Collective."""
        if not isinstance(field := self.viscosity, ViscosityField):
            return field, field
        ends = [-field.least.min(initial=np.inf), field.most.max(initial=0)]
        least, most = reduce(self.problem.comm, ends, MPI.MAX)
        return -least, most

    def system(self, cells: slice) -> CellSystem:
        if isinstance(self.viscosity, ViscosityField):
            return self.problem.varying.stokes(self.viscosity, self.facet_weights, cells)
        return self.problem.operators.stokes(self.viscosity, self.penalty, cells)

    @cached_property
    def _boundary(self) -> BoundaryRows:
        if isinstance(self.viscosity, ViscosityField):
            terms = self.problem.varying.on_boundary(self.viscosity, self.facet_weights)
            return BoundaryRows(self.tables, terms.tangential, terms.facet)
        return BoundaryRows(self.tables, *self.tables.uniform_rows(self.viscosity, self.penalty))

    def remainder(
        self,
        field: ViscosityField,
        velocity: np.ndarray,
        traces: np.ndarray,
        tests: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What that viscosity adds to these terms' rows, as `viscous_rows` gives them.

        The traces include the values of the fixed unknowns.
        """
        assert self.field is not None
        return viscous_rows(self.problem, field - self.field, self.penalty, velocity, traces, tests)

    def loads(self, data: DataMoments) -> Loads:
        if self._loads is None or self._loads[0] is not data:
            problem = self.problem
            free = self.problem.reference.solenoidal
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
        return self._near.pressure_rows if self._near else PressureRows(self.problem, self.system)

    def pressure(
        self, velocity: np.ndarray, traces: np.ndarray, rate: np.ndarray, load: np.ndarray | float
    ) -> np.ndarray:
        """As `PressureRows.pressure`, with the traces as [side, facet unknown]."""
        if self._near is not None and self.field is not None:
            functions = self.problem.reference.size
            rows, _ = self._near.remainder(self.field, velocity, traces, functions)
            load = load - rows[:, rate.shape[1] :]
        by_cell = traces.reshape(len(velocity), self.problem.reference.sides * traces.shape[1])
        return self.pressure_rows.pressure(velocity, by_cell, rate, load)

    def side_forces(
        self,
        velocity: np.ndarray,
        traces: np.ndarray,
        data: DataMoments,
        remainder: np.ndarray | None,
    ) -> np.ndarray:
        """Return the force on each boundary side, as [boundary side, component].

        Parameters
        ----------
        velocity, traces
            The rows of those sides' cells, and of the sides.
        data
            Those that the solve had.
        remainder
            If the solve had the factors of the terms near these, the boundary sides' rows of the
            `remainder` that it took.
        """
        if remainder is None or self._near is None:
            return self._force_rows(velocity, traces, data)
        forces = self._near.side_forces(velocity, traces, data, None)
        forces -= np.einsum("sij,sj->si", self.tables.uniform_flows, remainder)
        if not self.problem.symmetric:
            forces += self._near.turning.moments(velocity, data)[:, 0]
            forces -= self.turning.moments(velocity, data)[:, 0]
        return forces

    @cached_property
    def _force_rows(self) -> ForceRows:
        return ForceRows(self.problem, self._boundary, self.turning)

    @cached_property
    def wall_stress(self) -> WallStress:
        return WallStress(self.problem, self._boundary, self.turning)

    @cached_property
    def turning(self) -> Turning:
        if isinstance(self.viscosity, ViscosityField):
            return Turning(self.tables, self.problem.varying.boundary_products(self.viscosity))
        identity = np.eye(self.problem.reference.facet_modes)
        return Turning(self.tables, self.viscosity * identity[None])


def viscous_rows(
    problem: DiscreteProblem,
    field: ViscosityField,
    penalty: float,
    velocity: np.ndarray,
    traces: np.ndarray,
    tests: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """[cell, function] and [side, facet unknown], by default for the divergence-free functions."""
    tests = tests or problem.reference.solenoidal
    sides = np.zeros(traces.shape)
    along = slice(problem.modes.count, None)
    cells, sides[:, along] = problem.varying.rows(field, penalty, velocity, traces[:, along], tests)
    return cells, sides


class StoredStokes:
    """The Stokes matrices kept for all cells, as Newton's method needs them again and again."""

    def __init__(self, terms: StokesTerms, with_pressure_rows: bool) -> None:
        """The terms can take their `pressure_rows` from the same pass over the cells."""
        self.terms = terms
        problem = terms.problem
        self._operators = problem.operators
        self._modes = problem.modes.count
        count = problem.geometry.cells
        sides = problem.reference.sides
        size = self._operators.columns
        along = problem.unknowns.used.shape[1] - self._modes
        own = slice(size)
        self._velocity = CellBlocks((count, size, size), problem.comm, symmetric=True)
        self._tangential = CellBlocks((count, sides * along, size), problem.comm)
        self._facet = np.empty((count, sides, along, along))
        # The normal rows are the same in all cells, but for the sign and the unused modes.
        self._normal = merge(problem.reference.normal_moments[:, : self._modes, own], 0)
        self._signs = np.repeat(problem.geometry.sign, sides)[:, None] * problem.modes.used
        self.stiffness = np.empty(count)  # the mean diagonal entry of each cell's velocity

        def stored(cells: slice) -> CellSystem:
            system = terms.system(cells)
            self._velocity[cells], self._facet[cells] = system.velocity[:, own], system.facet
            self._tangential[cells] = system.tangential[..., own]
            diagonal = np.einsum("cii->ci", system.velocity[:, own])
            self.stiffness[cells] = diagonal[:, :-1].mean(1)
            return system

        if with_pressure_rows:
            terms.pressure_rows = PressureRows(problem, stored)
        else:
            for cells in self._operators.chunks():
                stored(cells)

    @property
    def facet_diagonal(self) -> np.ndarray:
        return np.einsum("sii->si", merge(self._facet, 0))

    def system(self, cells: slice) -> CellSystem:
        """With the functions of constant divergence alone, as rows too."""
        facet = self._facet[cells]
        size = self._operators.columns
        normal = self._operators.used_normal(cells)[..., :size]
        tangential = self._tangential[cells].reshape(*facet.shape[:3], size)
        return CellSystem(self._velocity[cells], normal, tangential, facet)

    def __call__(self, velocity: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows [cell, divergence-free function] and [side, facet unknown]."""
        velocity = np.pad(velocity, ((0, 0), (0, 1)))
        along = traces[:, self._modes :].copy()
        multipliers = self._signs * traces[:, : self._modes]
        cells = self._velocity(velocity) + self._tangential.transposed(along)
        cells += multipliers.reshape(len(velocity), len(self._normal)) @ self._normal
        normal = self._signs * (velocity @ self._normal.T).reshape(multipliers.shape)
        tangential = self._tangential(velocity).reshape(along.shape)
        tangential += np.einsum("sij,sj->si", merge(self._facet, 0), along)
        return cells[:, :-1], np.hstack([normal, tangential])

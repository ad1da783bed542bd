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
    """The right-hand side that the data give, for a system whose fixed unknowns are zero."""

    cells: np.ndarray  # [cell, divergence-free function]
    sides: np.ndarray  # [side, facet unknown]
    fixed: np.ndarray  # the true values of those unknowns, as [boundary side, facet unknown]


class StokesTerms:
    """The viscous and pressure terms for one viscosity and one penalty, with the data's loads.

    The terms also recover the pressure and the boundary forces from a solution. Construction is
    collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    viscosity
        A uniform viscosity, or one that varies in space.
    penalty
        The factor in τ = penalty · k². A ValueError is raised if it is too small to be stable.
    near
        Terms with the same penalty and a nearby `ViscosityField`. The new terms borrow their
        matrices and correct for the difference by `remainder`, and so cost little.

    Attributes
    ----------
    field
        The viscosity if it varies in space, and otherwise None.
    tables
        The boundary matrices that do not depend on the viscosity.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        viscosity: float | ViscosityField,
        penalty: float,
        near: "StokesTerms | None" = None,
    ) -> None:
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
        """The product of ν and the penalty in each cell, or its counterpart for a varying ν."""
        if isinstance(self.viscosity, ViscosityField):
            return self.problem.varying.facet_weights(self.viscosity, self.penalty)
        return np.full(self.problem.geometry.cells, self.viscosity * self.penalty)

    @cached_property
    def cell_viscosity(self) -> np.ndarray | float:
        """The mean viscosity of each cell, or one number if the viscosity is uniform."""
        if not isinstance(self.viscosity, ViscosityField):
            return self.viscosity
        weights = self.problem.varying.weights
        return (weights * self.viscosity.values).sum(1) / weights.sum(1)

    @cached_property
    def viscosity_range(self) -> tuple[float, float]:
        """The least and the greatest viscosity on all ranks. Collective."""
        if not isinstance(field := self.viscosity, ViscosityField):
            return field, field
        ends = [-field.least.min(initial=np.inf), field.most.max(initial=0)]
        least, most = reduce(self.problem.comm, ends, MPI.MAX)
        return -least, most

    def system(self, cells: slice) -> CellSystem:
        """Return the Stokes matrices of a few cells."""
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
        """Return what the viscous rows gain when another viscosity replaces that of these terms.

        Both viscosities must be fields. The result is laid out like that of `viscous_rows`.

        Parameters
        ----------
        field
            The other viscosity.
        velocity
            The velocity u, as [cell, divergence-free function].
        traces
            (λ, û) as [side, facet unknown], including the values of the fixed unknowns.
        tests
            The number of test functions in a cell. The default is the divergence-free ones.
        """
        assert self.field is not None
        return viscous_rows(self.problem, field - self.field, self.penalty, velocity, traces, tests)

    def loads(self, data: DataMoments) -> Loads:
        """Return the loads of the forcing and the boundary data. Collective.

        The result is reused for as long as `data` is the same object, so it must not be changed.
        """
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
        """The rows that give the pressure. They are those of the `near` terms, if there are any."""
        return self._near.pressure_rows if self._near else PressureRows(self.problem, self.system)

    def pressure(
        self, velocity: np.ndarray, traces: np.ndarray, rate: np.ndarray, load: np.ndarray | float
    ) -> np.ndarray:
        """Return the pressure that balances the momentum equation, as [cell, mode].

        Parameters
        ----------
        velocity
            The velocity u, as [cell, divergence-free function].
        traces
            (λ, û) as [side, facet unknown], including the values of the fixed unknowns.
        rate
            The time derivative ∂ₜu, as [cell, divergence-free function].
        load
            The body forces less the convection, as [cell, non-solenoidal function], or 0.
        """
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
        """Return the fluid's force on each boundary side, as [boundary side, component].

        Parameters
        ----------
        velocity
            The velocity in each side's cell, as [boundary side, divergence-free function].
        traces
            (λ, û) as [boundary side, facet unknown], including the values of the fixed unknowns.
        data
            The data that the solve used.
        remainder
            If the solve used the factors of the `near` terms, the `remainder` that it moved to the
            right-hand side, as [boundary side, facet unknown]. Otherwise None.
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
        """The pointwise stress on the boundary, which gives the wall shear and the torque."""
        return WallStress(self.problem, self._boundary, self.turning)

    @cached_property
    def turning(self) -> Turning:
        """The term ν∇uᵀn of the boundary force, for this viscosity."""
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
    """Apply the viscous form of a varying viscosity to a velocity and its traces.

    Parameters
    ----------
    problem
        The discretised flow problem.
    field
        The viscosity. The form is linear in the field, so a difference of two is allowed.
    penalty
        The factor in τ = penalty · k².
    velocity
        The velocity u, as [cell, divergence-free function].
    traces
        (λ, û) as [side, facet unknown], of which only û is read.
    tests
        The number of test functions in a cell. The default is the divergence-free ones.

    Returns
    -------
    cells
        The rows of the velocity, as [cell, test function].
    sides
        The rows [side, facet unknown], of which those of λ are zero.
    """
    tests = tests or problem.reference.solenoidal
    sides = np.zeros(traces.shape)
    along = slice(problem.modes.count, None)
    cells, sides[:, along] = problem.varying.rows(field, penalty, velocity, traces[:, along], tests)
    return cells, sides


class StoredStokes:
    """The Stokes matrices stored for all cells, since Newton's method applies them many times.

    Parameters
    ----------
    terms
        The terms whose matrices are stored.
    with_pressure_rows
        Whether to build `terms.pressure_rows` too, in the same pass over the cells.

    Attributes
    ----------
    stiffness
        The mean diagonal entry of each cell's matrix, over the divergence-free functions.
    """

    def __init__(self, terms: StokesTerms, with_pressure_rows: bool) -> None:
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
        self.stiffness = np.empty(count)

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
        """The diagonal of the block that couples û to itself, as [side, mode of û]."""
        return np.einsum("sii->si", merge(self._facet, 0))

    def system(self, cells: slice) -> CellSystem:
        """Return the stored matrices of a few cells.

        Unlike in `StokesTerms.system`, the test functions too are only those whose divergence is
        zero or constant.
        """
        facet = self._facet[cells]
        size = self._operators.columns
        normal = self._operators.used_normal(cells)[..., :size]
        tangential = self._tangential[cells].reshape(*facet.shape[:3], size)
        return CellSystem(self._velocity[cells], normal, tangential, facet)

    def __call__(self, velocity: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply the Stokes matrices to a velocity and its traces.

        Parameters
        ----------
        velocity
            The velocity u, as [cell, divergence-free function].
        traces
            (λ, û), as [side, facet unknown].

        Returns
        -------
        cells
            The rows of the velocity, as [cell, divergence-free function].
        sides
            The rows [side, facet unknown], not yet summed over the two sides of a facet.
        """
        velocity = np.pad(velocity, ((0, 0), (0, 1)))
        along = traces[:, self._modes :].copy()
        multipliers = self._signs * traces[:, : self._modes]
        cells = self._velocity(velocity) + self._tangential.transposed(along)
        cells += multipliers.reshape(len(velocity), len(self._normal)) @ self._normal
        normal = self._signs * (velocity @ self._normal.T).reshape(multipliers.shape)
        tangential = self._tangential(velocity).reshape(along.shape)
        tangential += np.einsum("sij,sj->si", merge(self._facet, 0), along)
        return cells[:, :-1], np.hstack([normal, tangential])

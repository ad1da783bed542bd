"""The implicit part of a scalar's equation: its diffusion, and the loads of its data."""

from typing import NamedTuple

import numpy as np

from ...kernels.cell_blocks import CellBlocks
from ...mesh.geometry import Cells
from ..cell_system import CellSystem
from ..modes import FacetUnknowns
from ..problem import DiscreteProblem
from .data import ScalarBoundary, ScalarData
from .transport import transport_tables


class ScalarLoads(NamedTuple):
    """The right-hand side that a scalar's data give, for a system whose fixed unknowns are zero."""

    cells: np.ndarray  # [cell, mode]
    sides: np.ndarray  # [side, mode of ĉ]
    fixed: np.ndarray  # the true values of those unknowns, as [boundary side, mode of ĉ]


class Diffusion:
    """A scalar's diffusion, for one diffusivity and one coefficient h of its `Transfer` conditions.

    The rows of ĉ on a side are minus the moments of the outward diffusive flux.

    Without diffusion there is no ĉ. A Flux then goes straight into its cell. A Transfer then does
    nothing, since its layer at the wall would have no conductance.

    Parameters
    ----------
    problem
        The discretised flow problem.
    boundary
        The scalar's boundary conditions.
    data
        The data from which the diffusivity and h are taken.

    Attributes
    ----------
    unknowns
        The layout of ĉ, which is fixed on the sides that have a `Value`.
    """

    def __init__(
        self, problem: DiscreteProblem, boundary: ScalarBoundary, data: ScalarData
    ) -> None:
        self._problem = problem
        self._boundary = boundary
        self.diffusivity = data.diffusivity
        self._given_transfer = data.boundary.transfer
        self._operators = operators = problem.scalar_operators
        self.penalty = problem.scalar_penalty
        used = problem.modes.used
        sides = boundary.sides
        fixed = ~used
        own = slice(operators.modes)
        fixed[sides[boundary.is_given]] = True
        self.unknowns = FacetUnknowns(0, used, fixed)

        self._used = used[sides]
        both = self._used[:, :, None] & self._used[:, None]
        self._transfer = data.boundary.transfer[:, own, own] * both
        self._place = np.full(problem.facets.sides, -1)  # the row of `_transfer`, or -1
        self._place[sides[boundary.transfers]] = np.flatnonzero(boundary.transfers)

        def rows(cells: np.ndarray) -> np.ndarray:
            system = operators.diffusion(self.diffusivity, self.penalty, cells)
            return np.concatenate([system.tangential, system.facet], axis=3)

        self._tangential, self._facet = np.split(
            operators.on_sides(rows, sides), [operators.unknowns], axis=2
        )
        self._projection = operators.on_sides(operators.trace_projection, sides)
        self._loads: tuple[ScalarData, ScalarLoads] | None = None

    def fits(self, data: ScalarData) -> bool:
        """Return whether these terms were built for the diffusivity and the h of the data."""
        transfer = data.boundary.transfer
        return data.diffusivity == self.diffusivity and transfer is self._given_transfer

    def system(self, cells: Cells) -> CellSystem:
        """Return the matrices of a few cells, including the terms of any `Transfer`."""
        system = self._operators.diffusion(self.diffusivity, self.penalty, cells)
        places = self._place.reshape(-1, self._problem.reference.sides)[cells]
        if self.diffusivity:
            system.facet[places >= 0] += self._transfer[places[places >= 0]]
        return system

    def loads(self, data: ScalarData) -> ScalarLoads:
        """Return the loads of the source and the boundary data.

        The result is reused for as long as `data` is the same object, so it must not be changed.
        """
        if self._loads is None or self._loads[0] is not data:
            self._loads = data, self._integrate(data)
        return self._loads[1]

    def _integrate(self, data: ScalarData) -> ScalarLoads:
        problem = self._problem
        boundary = self._boundary
        operators = self._operators
        cells = np.zeros((problem.geometry.cells, operators.unknowns))
        if data.source is not None:
            cells += data.source
        sides = np.zeros(self.unknowns.used.shape)
        fixed = np.einsum("smn,sn->sm", self._projection, data.boundary.given)
        if self.diffusivity:
            sides[boundary.sides] = data.boundary.supplied[:, : operators.modes] * self._used
            rows = -np.einsum("smn,sm->sn", self._tangential, fixed)
        else:
            supplied = data.boundary.supplied * ~boundary.transfers[:, None]
            traces = transport_tables(problem.reference).trace_modes[boundary.local]
            rows = np.einsum("smn,sm->sn", traces, supplied)
        np.add.at(cells, boundary.cells, rows)
        return ScalarLoads(cells, sides, fixed)

    def loads_above(self, data: ScalarData, level: float) -> ScalarLoads:
        """Return new loads for the shifted scalar c - `level`, given the data of c."""
        return self._integrate(self._boundary.above(data, level))

    def diffused(self, values: np.ndarray, data: ScalarData) -> np.ndarray:
        """Return the outward diffusive flux, integrated over each boundary side.

        Parameters
        ----------
        values
            The scalar c, as [cell, mode].
        data
            The scalar's data at the same time.
        """
        boundary = self._boundary
        loads = self.loads(data)
        if not self.diffusivity:
            return -data.boundary.supplied[:, 0] * ~boundary.transfers
        # Work relative to the cell's mean, so that an offset adds no round-off.
        own = values[boundary.cells]
        supplied = loads.sides[boundary.sides]
        level = own[:, 0].copy()
        own[:, 0] = 0
        rows = np.einsum("smn,sn->sm", self._tangential, own)
        supplied = supplied - level[:, None] * self._transfer[:, :, 0]
        free = np.linalg.solve(self._facet + self._transfer, (supplied - rows)[..., None])[..., 0]
        exchanged = np.einsum("sm,sm->s", self._transfer[:, 0], free) - supplied[:, 0]
        fixed = loads.fixed - level[:, None] * np.eye(self._operators.modes)[0]
        conducted = -rows[:, 0] - np.einsum("sm,sm->s", self._facet[:, 0], fixed)
        return np.where(boundary.is_given, conducted, exchanged)


class StoredDiffusion:
    """The diffusion matrices stored for all cells, as an operator on c alone.

    The facet unknown ĉ follows from c, facet by facet, and is eliminated. Construction is
    collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    terms
        The diffusion whose matrices are stored.

    Attributes
    ----------
    stiffness
        The mean diagonal entry of each cell's matrix.
    """

    def __init__(self, problem: DiscreteProblem, terms: Diffusion) -> None:
        self.terms = terms
        self._facets = problem.facets
        operators = problem.scalar_operators
        facets = problem.facets
        size = operators.unknowns
        modes = operators.modes
        self._cells = CellBlocks((facets.cells, size, size), problem.comm, symmetric=True)
        self._coupling = CellBlocks((facets.cells, facets.per_cell * modes, size), problem.comm)
        self._facet = np.empty((facets.cells, facets.per_cell, modes, modes))
        self.stiffness = np.empty(facets.cells)
        for cells in operators.chunks():
            system = terms.system(cells)
            self._cells[cells], self._coupling[cells] = system.velocity, system.tangential
            self._facet[cells] = system.facet
            self.stiffness[cells] = np.einsum("cii->c", system.velocity) / size
        blocks = facets.sum(self._facet.reshape(-1, modes**2)).reshape(-1, modes, modes)
        if terms.diffusivity:
            blocks = np.linalg.inv(blocks) * ~terms.unknowns.fixed[facets.owners, :, None]
        self._inverse = CellBlocks(blocks.shape, problem.comm)
        self._inverse[:] = blocks

    def system(self, cells: slice) -> CellSystem:
        """Return the stored matrices of a few cells."""
        own = self._cells[cells]
        facet = self._facet[cells]
        rows = self._coupling[cells].reshape(*facet.shape[:3], own.shape[1])
        return CellSystem(own, rows[:, :, :0], rows, facet)

    def __call__(self, values: np.ndarray, loads: ScalarLoads | None = None) -> np.ndarray:
        """Return the diffusion of c less any loads, as [cell, mode]. Collective.

        Parameters
        ----------
        values
            The scalar c, as [cell, mode].
        loads
            The loads of the data. Without them the data are zero.
        """
        facets = self._facets
        rows = self._coupling(values).reshape(facets.sides, self._facet.shape[2])
        traces = facets.spread(self._inverse(facets.sum(loads.sides - rows if loads else -rows)))
        cells = self._cells(values) + self._coupling.transposed(traces)
        return cells - loads.cells if loads else cells

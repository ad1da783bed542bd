"""The flow's likeness together with those of the scalars that act on it.

Each cell eliminates its scalars first. Their ĉ then stand beside û, as further facet unknowns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support.arrays import merge
from ..kernels.cell_blocks import CellBlocks
from .approximate_jacobian import ApproximateJacobian
from .cell_system import CellSystem, Systems
from .modes import FacetUnknowns
from .problem import DiscreteProblem
from .scalars.approximate_jacobian import ApproximateScalarJacobian
from .scalars.integrals import Buoyancy

Solve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ActiveScalar:
    approximate_jacobian: ApproximateScalarJacobian
    values: np.ndarray
    buoyancy: Buoyancy | None
    viscosity: np.ndarray | None  # ∂ν/∂c as [cell, point, mode]
    scale: float  # of its equation, which gives its rows the weight of the flow's


@dataclass(frozen=True)
class Linearisation:
    """What the likeness is of."""

    stokes: Systems
    facet_weights: np.ndarray
    velocity: np.ndarray
    wind: np.ndarray  # of the momentum, with its weight
    mass_shift: float  # of the momentum
    weight: float  # of the scalars' action on the flow, and of the shear rate's
    strain: np.ndarray | None  # `Slopes.strain`
    scalars: Sequence[ActiveScalar]


class ApproximateCoupledJacobian:
    def __init__(
        self,
        problem: DiscreteProblem,
        flow: ApproximateJacobian,
        narrow: FacetUnknowns,
        at: Linearisation,
    ) -> None:
        self._problem = problem
        self._flow = flow
        self._at = at
        cell = problem.reference
        own = flow.unknowns(narrow)
        count = len(at.scalars)
        parts = own, *(scalar.approximate_jacobian.unknowns for scalar in at.scalars)
        self._width = own.used.shape[1]
        self._columns = problem.operators.columns
        self.unknowns = FacetUnknowns(
            own.modes,
            np.hstack([part.used for part in parts]),
            np.hstack([part.fixed for part in parts]),
            tuple(self._width + n * cell.facet_modes for n in range(count)),
        )
        self._along = self.unknowns.used.shape[1] - own.modes
        shared = self._columns + cell.sides * self._along
        size = cell.scalar_modes
        # For each scalar its inverse, extension and restriction, as in a condensation.
        self._blocks = [
            [
                CellBlocks((problem.geometry.cells, size, n), problem.comm)
                for n in (size, shared, shared)
            ]
            for _ in at.scalars
        ]

    def _flow_system(self, cells: slice) -> CellSystem:
        problem = self._problem
        at = self._at
        stokes = at.stokes(cells).restricted()
        if at.mass_shift:
            mass = problem.operators.mass(cells)[:, : self._columns]
            stokes = replace(stokes, velocity=stokes.velocity + at.mass_shift * mass)
        if at.strain is not None:
            changes = at.weight * problem.varying.strain_rows(at.strain[cells], cells)
            rows, along = problem.varying.response(at.velocity, changes, cells)
            own = stokes.velocity + rows
            tangential = stokes.tangential + along
            stokes = CellSystem(own, stokes.normal, tangential, stokes.facet, stokes.tangential)
        return self._flow.system(stokes, at.facet_weights, at.wind, cells)

    def _action(self, scalar: ActiveScalar, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        """The scalar's columns in the rows of the cell velocity, and in the `tangential` ones."""
        problem = self._problem
        cell = self._problem.reference
        count = cells.stop - cells.start
        raw = np.zeros((count, self._columns, cell.scalar_modes))
        along = np.zeros((count, cell.sides, (cell.dim - 1) * problem.modes.count, raw.shape[2]))
        if scalar.viscosity is not None:
            raw, along = problem.varying.response(self._at.velocity, scalar.viscosity[cells], cells)
        own = raw
        if (buoyancy := scalar.buoyancy) is not None:
            own = raw - np.hstack([buoyancy.free[cells], buoyancy.non_solenoidal[cells][:, :1]])
        rows = self._flow.rows(raw if problem.variant.pressure_robust else own, along, cells)
        return self._at.weight * own, self._at.weight * rows

    def system(self, cells: slice) -> CellSystem:
        flow = self._flow_system(cells)
        if not self._at.scalars:
            return flow
        count, sides, width, size = flow.tangential.shape
        along = self._along

        def joined(own: np.ndarray, rows: np.ndarray, first: int) -> np.ndarray:
            """[cell, shared unknown, column]"""
            wide = np.zeros((count, sides, along, own.shape[2]))
            wide[:, :, first : first + rows.shape[2]] = rows
            return np.hstack([own, merge(wide, 1)])

        whole = np.zeros((count, *(size + sides * along,) * 2))
        whole[:, :, :size] = joined(flow.velocity, flow.tangential, 0)
        whole[:, :size, size:] = joined(flow.velocity, flow.tangential_columns, 0)[:, size:].mT
        facet = np.zeros((count, sides, along, sides, along))
        if flow.facet.ndim == facet.ndim:
            facet[:, :, :width, :, :width] = flow.facet
        else:
            np.einsum("csisj->csij", facet[:, :, :width, :, :width])[...] = flow.facet
        for n, (scalar, blocks) in enumerate(zip(self._at.scalars, self._blocks)):
            own = scalar.approximate_jacobian.system(cells)
            first = width + n * own.facet.shape[2]
            places = slice(first, first + own.facet.shape[2])
            np.einsum("csisj->csij", facet[:, :, places, :, places])[...] = scalar.scale * own.facet
            rows = joined(*self._action(scalar, cells), 0)
            rows += joined(0 * rows[:, :size], scalar.scale * own.tangential, first)
            by_wind = scalar.approximate_jacobian.by_wind(scalar.values, cells)
            columns = joined(by_wind.mT, own.tangential_columns, first).mT
            inverse = np.linalg.inv(own.velocity)
            blocks[0][cells], blocks[1][cells] = inverse, (extension := inverse @ columns)
            blocks[2][cells] = (rows @ inverse).mT
            whole -= rows @ extension
        facet += whole[:, size:, size:].reshape(facet.shape)
        rows, columns = (
            part.reshape(count, sides, along, size)
            for part in (whole[:, size:, :size], whole[:, :size, size:].mT)
        )
        return CellSystem(whole[:, :size, :size], flow.normal, rows, facet, columns)

    def solve(
        self, condensed: Solve, load: np.ndarray, side_load: np.ndarray, loads: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """u, (λ, û) and the scalars, for loads on each. Without `loads` the scalars have none."""
        sides = self._flow.side_load(load, side_load)
        if not self._blocks:
            return *self._flow.narrowed(*condensed(load, sides)), []
        modes = self.unknowns.modes
        further = self.unknowns.used.shape[1] - self._width
        sides = np.pad(sides, ((0, 0), (0, further)))
        for (_, _, restriction), own in zip(self._blocks, loads):
            cells, along = np.split(restriction.transposed(own), [self._columns], axis=1)
            load = load - cells[:, :-1]
            sides[:, modes:] -= along.reshape(len(sides), self._along)
        velocity, traces = condensed(load, sides)
        per_cell = self._problem.reference.sides * self._along
        by_cell = traces[:, modes:].reshape(len(velocity), per_cell)
        shared = np.hstack([velocity, np.zeros((len(velocity), 1)), by_cell])
        scalars = [-extension(shared) for _, extension, _ in self._blocks]
        for values, (inverse, _, _), own in zip(scalars, self._blocks, loads):
            values += inverse(own)
        return *self._flow.narrowed(velocity, traces[:, : self._width]), scalars

"""The approximate Jacobian of the flow together with the scalars that act on the flow.

Each cell eliminates its scalars first. Their facet values ĉ then join û as further facet unknowns,
so the result is a `CellSystem` that condenses like that of the flow alone.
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
    """A scalar that acts on the flow through buoyancy or viscosity, at one Newton iterate.

    Attributes
    ----------
    approximate_jacobian
        The approximate Jacobian of the scalar's own equation.
    values
        The scalar, as [cell, mode].
    buoyancy
        The matrices of its buoyancy, or None if it has none.
    viscosity
        ∂ν/∂c as [cell, point, mode], or None if the viscosity does not depend on the scalar.
    scale
        The factor on the scalar's equation that gives its rows the same weight as the flow's.
    """

    approximate_jacobian: ApproximateScalarJacobian
    values: np.ndarray
    buoyancy: Buoyancy | None
    viscosity: np.ndarray | None
    scale: float


@dataclass(frozen=True)
class Linearisation:
    """The state at which the approximate Jacobian is built.

    Attributes
    ----------
    stokes
        A function that returns the Stokes matrices of some cells, for the present viscosity.
    facet_weights
        `StokesTerms.facet_weights`, which is ν times the penalty in each cell.
    velocity
        The velocity u, as [cell, divergence-free function].
    wind
        The convecting velocity of the momentum equation times `weight`, with the same axes. It is
        zero if the momentum equation has no convection.
    mass_shift
        The multiple of the mass matrix in the momentum equation, from a step in pseudo-time.
    weight
        The continuation parameter, up to 1. It scales the coupling of the scalars to the flow, and
        the shear rate in the viscosity.
    strain
        `Slopes.strain`, the derivative of ν by ∇u + ∇uᵀ, or None if ν does not depend on that.
    scalars
        The scalars that act on the flow. There may be none.
    """

    stokes: Systems
    facet_weights: np.ndarray
    velocity: np.ndarray
    wind: np.ndarray
    mass_shift: float
    weight: float
    strain: np.ndarray | None
    scalars: Sequence[ActiveScalar]


class ApproximateCoupledJacobian:
    """The approximate Jacobian of the flow and its active scalars, at one Newton iterate.

    Parameters
    ----------
    problem
        The discretised flow.
    flow
        The approximate Jacobian of the flow alone, with its facets already widened.
    narrow
        The flow's own layout of the facet unknowns, without widening.
    at
        The state at which to linearise.

    Attributes
    ----------
    unknowns
        The layout of the facet unknowns of `system`: those of `flow`, then each scalar's ĉ.
    """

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
        # With A a scalar's cell matrix, B its coupling to the other unknowns and C their coupling
        # to it, these hold the inverse A⁻¹, the extension A⁻¹B and the restriction (CA⁻¹)ᵀ.
        self._blocks = [
            [
                CellBlocks((problem.geometry.cells, size, n), problem.comm)
                for n in (size, shared, shared)
            ]
            for _ in at.scalars
        ]

    def _flow_system(self, cells: slice) -> CellSystem:
        """Return the flow's own matrices, with the mass shift and the derivative of ν by u."""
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
        """Return a scalar's columns in the rows of u, and in the flow's `tangential` rows."""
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
        """Return the element matrices of `cells`, with the scalars' cell unknowns eliminated.

        This also stores the blocks of the elimination, so it must have been called for all cells
        before `solve` is.
        """
        flow = self._flow_system(cells)
        if not self._at.scalars:
            return flow
        count, sides, width, size = flow.tangential.shape
        along = self._along

        def joined(own: np.ndarray, rows: np.ndarray, first: int) -> np.ndarray:
            """Join the rows of u and of the sides, as [cell, shared unknown, column]."""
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
        """Solve with the approximate Jacobian, and return u, (λ, û) and the scalars. Collective.

        Each result has the axes of its load.

        Parameters
        ----------
        condensed
            A function that solves with the matrices of `system`. It takes the loads on the cells
            and the sides, and returns the velocity and the facet unknowns.
        load
            The load on u, as [cell, divergence-free function].
        side_load
            The load on λ and û, as [side, facet unknown] in the flow's own layout.
        loads
            The load on each scalar, as [cell, mode]. An empty sequence stands for zero loads.
        """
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

"""An approximate Jacobian of the steady flow that can be condensed, to precondition the exact one.

The exact Jacobian couples neighbouring cells. In the approximate one, the velocity that flows into
a cell comes from û instead of the neighbour. That is enough where viscosity dominates in a cell.

Elsewhere a relaxed facet is *widened*, which gives it further unknowns. The mean and the jump of
its top normal moments become unknowns, since R lets only the mean take part in the convection. And
û gets its top modes, so that it can pass the whole tangential velocity on to the next cell.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from .._support.arrays import merge
from .._support.parallel import anywhere
from . import forms
from .cell_system import CellSystem
from .modes import FacetUnknowns, facet_unknowns
from .operators import ELEMENT_MATRICES, Operators
from .pointwise import Kind, PointwiseForm
from .problem import DiscreteProblem

# A cell's facets are widened if its Péclet number divided by k² exceeds this, by dimension. In 3D,
# widening makes the factors three times as large.
_WIDENED_FROM = {2: 0.05, 3: 6.0}


class ApproximateJacobian:
    """The approximate Jacobian of the flow alone, and the layout of its unknowns. Collective.

    No facet is widened until `widen` is called.

    Parameters
    ----------
    problem
        The discretised flow.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        cell = problem.reference
        form = partial(PointwiseForm, geometry=problem.geometry, reference=cell, has_wind=True)
        # This quadrature is not exact for the convection, but is enough for a preconditioner.
        form = partial(form, degrees=(2 * cell.degree + 1, 2 * cell.degree + 1))
        self._transport = form(
            lambda v, u, _, wind: forms.transport(wind, u, v) + forms.transport(u, wind, v),
            (Kind.GRADIENT, Kind.VALUE),
        )
        form = partial(form, on_sides=True)

        def own_flux(v: Expr, u: Expr, mesh: ufl.Mesh, wind: Expr) -> Expr:
            n = ufl.FacetNormal(mesh)
            normal = ufl.dot(u, n)
            return forms.upwind(ufl.dot(wind, n), u, normal * n, v) + normal * ufl.dot(wind, v)

        self._own_flux = form(own_flux, (Kind.VALUE, Kind.VALUE))
        self._handed_on = form(
            lambda test, u, mesh, wind: forms.outflow_product(wind, u, test, mesh),
            (Kind.TRACE, Kind.VALUE),
        )
        self._taken_up = form(
            lambda test, trial, mesh, wind: forms.outflow_product(
                wind, forms.facet_velocity(trial, mesh), test, mesh
            ),
            (Kind.TRACE, Kind.TRACE),
        )
        self._widened = np.zeros(problem.facets.sides, dtype=bool)
        self._lay_out()

    def widen(
        self, wind: np.ndarray, viscosity: np.ndarray | float, buoyancy: np.ndarray | float = 0.0
    ) -> None:
        """Widen the relaxed facets of the cells where convection or buoyancy is strong. Collective.

        Facets stay widened, so that the sparsity pattern seldom changes.

        Parameters
        ----------
        wind
            The convecting velocity, as [cell, divergence-free function].
        viscosity
            The viscosity, as one number or one for each cell.
        buoyancy
            The Rayleigh number of each cell on its own, or 0 without buoyancy.
        """
        problem = self._problem
        cell = self._problem.reference
        fluxes = np.abs(problem.side_fluxes(wind)).sum(1) / 2
        peclet = (
            fluxes
            / (viscosity * cell.degree**2)
            * (2 / problem.geometry.diameter) ** (cell.dim - 2)
        )
        peclet = np.maximum(peclet, np.sqrt(buoyancy) / cell.degree**4)
        own = np.repeat(peclet > _WIDENED_FROM[cell.dim], cell.sides)
        wanted = (
            own | (problem.facets.opposite(own[:, None])[:, 0] > 0)
        ) & ~problem.modes.conforming
        if anywhere(problem.comm, (wanted & ~self._widened).any()):
            self._widened |= wanted
            self._lay_out()

    def _lay_out(self) -> None:
        """Set up the modes, operators and signs of the jumps for the widened facets. Collective."""
        problem = self._problem
        cell = self._problem.reference
        self._convective = problem.operators
        self._used = problem.modes.used
        self._tops = 0
        if anywhere(problem.comm, self._widened.any()):
            used = np.pad(self._used, ((0, 0), (0, cell.facet_modes - problem.modes.count)))
            self._used, self._tops = used | self._widened[:, None], cell.top // cell.sides
            self._viscous = Operators(problem.geometry, cell, used)
            self._convective = Operators(problem.geometry, cell, self._used)
        jumps = self._widened.copy()
        jumps[problem.boundary.sides[~problem.boundary.closed]] = False  # R leaves these alone
        self._jump_signs = np.where(problem.facets.owns, 1.0, -1.0)[:, None] * jumps[:, None]

    def unknowns(self, narrow: FacetUnknowns) -> FacetUnknowns:
        """Return the layout of the facet unknowns: λ and û with any further modes, then the jumps.

        Parameters
        ----------
        narrow
            The flow's own layout, without widening. The unknowns that it fixes stay fixed, except
            for its padding.
        """
        wide = facet_unknowns(self._problem.boundary, self._used, self._problem.reference.dim)
        jumps = np.repeat(self._jump_signs != 0, self._tops, axis=1)
        fixed = wide.fixed | self._padded(narrow.fixed & narrow.used)
        return replace(wide, used=np.hstack([wide.used, jumps]), fixed=np.hstack([fixed, ~jumps]))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Pad λ and each component of û in [side, facet unknown] with zeros for further modes."""
        dim = self._problem.reference.dim
        narrow = self._problem.modes.count
        padded = np.zeros((len(values), dim, self._used.shape[1]), dtype=values.dtype)
        padded[:, :, :narrow] = values.reshape(len(values), dim, narrow)
        return merge(padded, 1)

    def side_load(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        """Return the right-hand side of the facet rows, in the layout of `unknowns`.

        Parameters
        ----------
        load
            The load on the cells, as [cell, divergence-free function]. Its top moments load the
            jumps.
        side_load
            The load on λ and û, as [side, facet unknown] in the flow's own layout.
        """
        tops = load[:, : self._problem.reference.sides * self._tops]
        jumps = self._jump_signs * tops.reshape(len(side_load), self._tops)
        return np.hstack([self._padded(side_load), jumps])

    def rows(self, cell_rows: np.ndarray, along: np.ndarray, cells: slice) -> np.ndarray:
        """Return the rows of û and of the jumps for further columns, such as those of a scalar.

        This does for each column what `side_load` does for a load. The result is
        [cell, side, row, column], with the rows of the block `tangential` of `system`.

        Parameters
        ----------
        cell_rows
            The rows of u, as [cell, function, column].
        along
            The rows of û in the flow's own layout, as [cell, side, tangential mode, column].
        cells
            The cells to which these rows belong.
        """
        count, sides, _, size = along.shape
        signs = self._jump_signs.reshape(-1, sides, 1, 1)[cells]
        jumps = signs * cell_rows[:, : sides * self._tops].reshape(count, sides, self._tops, size)
        return np.concatenate([self._padded_rows(along), jumps], axis=2)

    def _padded_rows(self, rows: np.ndarray) -> np.ndarray:
        count, sides, _, size = rows.shape
        tangents = self._problem.reference.dim - 1
        narrow = self._problem.modes.count
        padded = np.zeros((count, sides, tangents, self._used.shape[1], size))
        padded[:, :, :, :narrow] = rows.reshape(count, sides, tangents, narrow, size)
        return merge(padded, 2)

    def narrowed(self, velocity: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert a solution in the layout of `unknowns` to u and (λ, û) in the flow's own layout.

        Parameters
        ----------
        velocity
            The cell unknowns, as [cell, divergence-free function]. The jumps are added in place.
        traces
            The facet unknowns, as [side, facet unknown] in the layout of `unknowns`.
        """
        problem = self._problem
        cell = self._problem.reference
        modes = self._used.shape[1]
        own, jumps = np.split(traces, [cell.dim * modes], axis=1)
        tops = cell.sides * self._tops
        velocity[:, :tops] += (self._jump_signs * jumps).reshape(len(velocity), tops)
        own = own.reshape(len(own), cell.dim, modes)[:, :, : problem.modes.count]
        return velocity, merge(own, 1) * problem.unknowns.used

    def system(
        self, stokes: CellSystem, weights: np.ndarray, wind: np.ndarray, cells: slice
    ) -> CellSystem:
        """Return the element matrices of Stokes plus the approximate derivative of the convection.

        Parameters
        ----------
        stokes
            The Stokes matrices of `cells`, with the same test and trial functions.
        weights
            `StokesTerms.facet_weights`, which is ν times the penalty, for all cells.
        wind
            The convecting velocity of all cells, as [cell, divergence-free function].
        cells
            The cells whose matrices are returned.
        """
        operators = self._convective
        wind = wind[cells]
        own = slice(operators.columns)
        with ELEMENT_MATRICES:
            cell = self._transport(cells, wind)[:, 0] + self._own_flux(cells, wind).sum(1)
            leaving, entering = (
                operators.tangential_rows(self._handed_on(cells, way)[..., own], cells)
                for way in (wind, -wind)
            )
            facet = operators.facet_blocks(self._taken_up(cells, wind), cells)
        convection = CellSystem(cell[:, own, own], stokes.normal, -leaving, facet, -entering)
        if self._tops:
            return self._with_jumps(self._with_top_modes(stokes, weights, cells), convection, cells)
        return CellSystem(
            stokes.velocity + convection.velocity,
            stokes.normal,
            stokes.tangential - leaving,
            stokes.facet + facet,
            stokes.tangential_columns - entering,
        )

    def _with_top_modes(self, stokes: CellSystem, weights: np.ndarray, cells: slice) -> CellSystem:
        """Return the Stokes matrices with rows and columns for the top modes of û.

        On a relaxed facet these modes have no viscous term. A small diagonal entry keeps them
        determined where nothing flows.
        """
        cell = self._problem.reference
        idle = np.tile(~self._viscous.used(cells), (1, 1, cell.dim - 1, 1))
        weights = weights[cells, None, None, None] * cell.degree**2 * np.where(idle, 1e-2, 1)
        rows, columns = map(self._padded_rows, (stokes.tangential, stokes.tangential_columns))
        facet = weights * self._viscous.facet_mass(cells)
        return CellSystem(stokes.velocity, stokes.normal, rows, facet, columns)

    def _with_jumps(self, stokes: CellSystem, convection: CellSystem, cells: slice) -> CellSystem:
        """Return Stokes plus the convection, with the jumps of the top moments as facet unknowns.

        On widened facets the cell unknown is then Ru, and u is Ru plus the jumps.
        """
        problem = self._problem
        cell = self._problem.reference
        tops = self._tops
        count, sides, along = stokes.tangential.shape[:3]
        signs = np.repeat(self._jump_signs.reshape(-1, sides)[cells], tops, axis=1)
        is_raw_test = not problem.variant.pressure_robust
        is_raw_trial = problem.variant.convected(True, False)[1]

        def jump_rows(matrices: np.ndarray) -> np.ndarray:
            rows = signs[:, :, None] * matrices[:, : cell.top]
            return rows.reshape(count, sides, tops, rows.shape[2])

        def rows(along: np.ndarray, own: np.ndarray) -> np.ndarray:
            return np.concatenate([along, jump_rows(own)], axis=2)

        def against_jumps(rows: np.ndarray) -> np.ndarray:
            columns = rows[..., : cell.top] * signs[:, None, None]
            return columns.reshape(*rows.shape[:3], sides, tops)

        own = convection.velocity
        facet = np.zeros((count, sides, along + tops, sides, along + tops))
        blocks = stokes.facet + convection.facet
        np.einsum("csisj->csij", facet[:, :, :along, :, :along])[...] = blocks
        tested = stokes.tangential + is_raw_trial * convection.tangential
        facet[:, :, :along, :, along:] = against_jumps(tested)
        tried = stokes.tangential_columns + is_raw_test * convection.tangential_columns
        facet[:, :, along:, :, :along] = against_jumps(tried).transpose(0, 3, 4, 1, 2)
        both = stokes.velocity + (is_raw_test and is_raw_trial) * own
        facet[:, :, along:, :, along:] = against_jumps(jump_rows(both))
        return CellSystem(
            stokes.velocity + own,
            self._convective.normal(cells)[..., : own.shape[2]] * self._convective.used(cells),
            rows(stokes.tangential + convection.tangential, stokes.velocity + is_raw_test * own),
            facet,
            rows(
                stokes.tangential_columns + convection.tangential_columns,
                (stokes.velocity + is_raw_trial * own).swapaxes(1, 2),
            ),
        )

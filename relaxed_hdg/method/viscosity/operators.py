"""The viscous form for a viscosity that varies, as element matrices and applied to a velocity.

The form is `forms.viscous_form` with each cell's least ν, plus `forms.excess_viscous_form`.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import ufl

from ..._support.arrays import merge
from ...kernels.cell_blocks import CellBlocks
from ...mesh.geometry import ALL, Cells, Geometry
from ...mesh.quadrature import rule
from ...mesh.simplex import side_points, tabulate
from .. import forms
from ..cell_system import CellSystem
from ..operators import ELEMENT_MATRICES, FacetTerms, Operators
from ..pointwise import Kind, PointwiseForm
from ..reference_cell import ReferenceCell, facet_modes
from .field import ViscosityField, viscosity_rule
from .kernel import StoredPieces, ViscousKernel


class _Pieces(NamedTuple):
    """The matrices of a few cells that do not depend on the viscosity.

    A tensor of degree k - 1 is stored as [entry, mode].
    """

    unit: FacetTerms  # for ν = 1 and a penalty of 1
    stress: np.ndarray  # Π Du, as [cell, entry, mode, function]
    lift: np.ndarray  # the L with (L, σ) = <σn, v̂>, as [cell, side, mode of û, entry and mode]


class VaryingOperators:
    """The counterpart of `Operators` for a viscosity that is a `ViscosityField`.

    Parameters
    ----------
    operators
        The element matrices for a constant viscosity.
    geometry
        The geometry of the mesh's cells.
    cell
        The reference cell.
    boundary_sides
        The numbers of this rank's sides on the boundary.
    symmetric
        Whether the stress Du is ∇u + ∇uᵀ, rather than ∇u.
    safe_penalty
        A penalty that is stable on this mesh. The part of ν above a cell's least value gets at
        least this penalty.

    Attributes
    ----------
    weights
        The viscosity's quadrature weights on the physical cells, as [cell, point].
    """

    def __init__(
        self,
        operators: Operators,
        geometry: Geometry,
        cell: ReferenceCell,
        boundary_sides: np.ndarray,
        symmetric: bool,
        safe_penalty: float,
    ) -> None:
        self._operators = operators
        self._geometry = geometry
        self._cell = cell
        self._boundary_sides = boundary_sides
        self._symmetric = symmetric
        self._share = 0.5 if symmetric else 1.0  # the ratio of Du : ∇v to Du : Dv
        self._points, weights = viscosity_rule(cell)
        determinants = np.abs(geometry.determinants(self._points))
        self.weights, self._modes = weights * determinants, tabulate(cell.pressure, self._points)
        self._safe_penalty = safe_penalty
        # The inverse trace inequality of a curved cell is worse by at most this factor.
        self._bending = determinants.max(1) / determinants.min(1)
        exact = 2 * cell.degree
        form = partial(PointwiseForm, geometry=geometry, reference=cell, degrees=(exact, exact + 2))
        self._stress = form(
            lambda test, u, _: ufl.inner(forms.stress(u, symmetric), test),
            (Kind.STRESS, Kind.GRADIENT),
        )
        self._lift = form(
            lambda test, sigma, mesh: forms.flux_on_jump(
                sigma, forms.facet_velocity(test, mesh), mesh
            ),
            (Kind.TRACE, Kind.STRESS),
            on_sides=True,
        )

    def _weighted_mass(self, weights: np.ndarray) -> np.ndarray:
        """Return the mass matrices of degree k - 1 for quadrature weights [cell, point]."""
        return (weights[:, None] * self._modes.T) @ self._modes

    def _pieces(self, cells: Cells) -> _Pieces:
        cell = self._cell
        operators = self._operators
        modes = self._modes.shape[1]
        inverse = np.linalg.inv(self._weighted_mass(self.weights[cells]))[:, None]
        stress = self._stress(cells).reshape(len(inverse), cell.dim**2, modes, cell.size)
        lift = operators.tangential_rows(self._lift(cells), cells)
        lift = (
            lift.reshape(*lift.shape[:2], lift.shape[2] * cell.dim**2, modes) @ inverse
        ).reshape(lift.shape)
        return _Pieces(operators.facet_terms(1.0, cells), inverse @ stress, lift)

    def facet_weights(self, field: ViscosityField, penalty: float) -> np.ndarray:
        """Return the factor of the penalty term in each cell.

        For a constant viscosity the factor is ν times the penalty. Otherwise it grows with the
        range of ν in the cell, so that the form stays positive.

        Parameters
        ----------
        field
            The viscosity.
        penalty
            The flow's penalty.
        """
        excess = max(penalty, self._safe_penalty) * self._bending * (field.most - field.least)
        return penalty * field.least + excess

    def _facet_terms(
        self, pieces: _Pieces, field: ViscosityField, weights: np.ndarray, cells: Cells
    ) -> tuple[FacetTerms, np.ndarray]:
        """Return the facet terms, and the moments of σu as [cell, entry and mode, function].

        σu is the stress of `forms.excess_viscous_form`.
        """
        least = field.least[cells]
        unit = pieces.unit
        mass = self._weighted_mass(self.weights[cells] * (field.values[cells] - least[:, None]))
        moments = merge(mass[:, None] @ pieces.stress, 1)
        shear = least[:, None, None, None] * unit.shear + pieces.lift @ moments[:, None]
        facet = weights[cells, None, None, None] * unit.facet
        return FacetTerms(shear, facet, unit.projection), moments

    def stokes(self, field: ViscosityField, weights: np.ndarray, cells: Cells) -> CellSystem:
        """Return the element matrices of the Stokes problem, as `Operators.stokes` does.

        Parameters
        ----------
        field
            The viscosity on all cells.
        weights
            The `facet_weights` of all cells.
        cells
            The cells whose matrices to compute.
        """
        operators = self._operators
        with ELEMENT_MATRICES:
            terms, moments = self._facet_terms(pieces := self._pieces(cells), field, weights, cells)
            gradients = field.least[cells, None, None] * operators.gradients(cells)
            gradients += self._share * merge(pieces.stress, 1).swapaxes(1, 2) @ moments
            return terms.system(gradients, operators.used_normal(cells), operators.columns)

    @cached_property
    def _boundary_pieces(self) -> _Pieces:
        """The pieces of the boundary sides, each stored as a cell with only that side."""
        cells, local = np.divmod(self._boundary_sides, self._cell.sides)
        parts = []
        for chunk in self._operators.chunks(len(cells)):
            unit, stress, lift = self._pieces(cells[chunk])
            own = np.arange(len(stress))[:, None], local[chunk, None]
            parts.append((*(rows[own] for rows in unit), stress, lift[own]))
        *unit_parts, stress, lift = map(np.concatenate, zip(*parts))
        return _Pieces(FacetTerms(*unit_parts), stress, lift)

    def on_boundary(self, field: ViscosityField, weights: np.ndarray) -> FacetTerms:
        """Return the facet terms as [boundary side, mode of û, function or mode].

        Parameters
        ----------
        field
            The viscosity on all cells.
        weights
            The `facet_weights` of all cells.
        """
        cells = self._boundary_sides // self._cell.sides
        terms = self._facet_terms(self._boundary_pieces, field, weights, cells)[0]
        return FacetTerms(*(rows[:, 0] for rows in terms))

    @cached_property
    def _fit(self) -> np.ndarray:
        """The matrix [point, mode] that projects values at the points onto degree k."""
        shares = viscosity_rule(self._cell)[1]
        return (shares / shares.sum() * tabulate(self._cell.scalar, self._points).T).T

    def fitted(self, field: ViscosityField, points: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """Return ν at other points than its own, as [cell, point].

        A polynomial of degree k is fitted to log ν in each cell. The result is clipped to lie
        between half the cell's least ν and twice its largest.

        Parameters
        ----------
        field
            The viscosity on all cells.
        points
            The points in the reference cell, as [point, coordinate].
        cells
            The cells in which to evaluate, by default all.
        """
        logarithms = np.log(field.values[cells]) @ self._fit @ tabulate(self._cell.scalar, points).T
        least = field.least[cells, None]
        most = field.most[cells, None]
        return np.clip(np.exp(logarithms), least / 2, 2 * most)

    def boundary_products(self, field: ViscosityField) -> np.ndarray:
        """Return the matrices that multiply a function on the boundary by the viscosity `field`.

        They map the function's moments up to degree k to those of ν times the function, and are
        stored as [boundary side, mode, mode].
        """
        cell = self._cell
        points, weights = rule(self._cell.dim - 1, 3 * self._cell.degree)
        cells, local = np.divmod(self._boundary_sides, cell.sides)
        modes = facet_modes(cell.degree, points)
        values = self.fitted(field, side_points(cell.dim, points), cells)
        values = values.reshape(len(cells), cell.sides, len(points))[np.arange(len(cells)), local]
        return ((values * weights / weights.sum())[:, None] * modes.T) @ modes

    @cached_property
    def _stored(self) -> StoredPieces:
        cell = self._cell
        count = self._geometry.cells
        operators = self._operators
        along = (cell.dim - 1) * operators.modes
        tensor = cell.dim**2 * self._modes.shape[1]
        blocks = partial(CellBlocks, comm=self._geometry.comm)
        stored = StoredPieces(
            blocks((count, cell.size, tensor)),
            blocks((count, cell.size, cell.size), symmetric=True),
            blocks((count, cell.size, 2 * cell.sides * along)),
            blocks((count, cell.sides * along, tensor)),
            blocks((count, cell.sides * along, along)),
        )
        for cells in operators.chunks():
            unit, stress, stored.lift[cells] = self._pieces(cells)
            stored.stress[cells] = merge(stress, 1).mT
            stored.gradients[cells] = operators.gradients(cells)
            stored.traces[cells] = merge(
                np.concatenate([unit.shear, unit.projection], axis=1), 1
            ).mT
            stored.facet_mass[cells] = unit.facet
        return stored

    @cached_property
    def kernel(self) -> ViscousKernel:
        """The C kernel that applies the form, compiled on first use. Collective."""
        along = (self._cell.dim - 1) * self._operators.modes
        tables = self._stored, self._cell, self.weights, self._modes
        return ViscousKernel(*tables, along, self._symmetric, self._geometry.comm)

    def _padded(self, velocity: np.ndarray) -> np.ndarray:
        """Extend a velocity with zeros, to all the basis functions of a cell."""
        padded = np.zeros((len(velocity), self._cell.size))
        padded[:, : velocity.shape[1]] = velocity
        return padded

    def _at_points(self, tensors: np.ndarray) -> np.ndarray:
        """Evaluate each cell's tensor of degree k - 1, as [cell, entry, point]."""
        values = tensors.reshape(-1, self._modes.shape[1]) @ self._modes.T
        return values.reshape(len(tensors), self._cell.dim**2, len(self._modes))

    def _doubled_strain(self, stress: np.ndarray) -> np.ndarray:
        """Return ∇u + ∇uᵀ from Du, both as [cell, entry, ...]."""
        dim = self._cell.dim
        transposed = np.arange(dim**2).reshape(dim, dim).T.ravel()
        return stress if self._symmetric else stress + stress[:, transposed]

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        """Return ∇u + ∇uᵀ as [cell, entry, point], for u as [cell, function].

        The gradient is projected onto degree k - 1, which changes it only on curved cells.
        """
        stress = self._stored.stress.transposed(self._padded(velocity))
        return self._doubled_strain(self._at_points(stress))

    def traces_without_jumps(self, velocity: np.ndarray, width: int) -> np.ndarray:
        """Return facet unknowns for which the jump [u] vanishes, as [side, facet unknown].

        On each side û is the cell's own Π uᵗ, and λ is zero.

        Parameters
        ----------
        velocity
            u as [cell, function].
        width
            The number of unknowns on a side, those of λ and û together.
        """
        along = (self._cell.dim - 1) * self._operators.modes
        own = self._stored.traces.transposed(self._padded(velocity))[:, self._cell.sides * along :]
        return np.pad(own.reshape(-1, along), ((0, 0), (width - along, 0)))

    def rows(
        self,
        field: ViscosityField,
        penalty: float,
        velocity: np.ndarray,
        along: np.ndarray,
        tests: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply the viscous form to u and û.

        Parameters
        ----------
        field
            The viscosity.
        penalty
            The flow's penalty.
        velocity, along
            u as [cell, divergence-free function], and û as [side, mode of û].
        tests
            How many of the cell's basis functions to test with, from the first. By default, all.

        Returns
        -------
        cells, sides
            The form tested with v, as [cell, function], and with v̂, as [side, mode of û].
        """
        weights = self.facet_weights(field, penalty)
        return self.kernel.rows(field, weights, velocity, along, tests or self._cell.size)

    def response(
        self, velocity: np.ndarray, changes: np.ndarray, cells: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an approximate derivative of `rows` with respect to ν, for a preconditioner.

        The terms that are proportional to the jumps [u] are left out.

        Parameters
        ----------
        velocity
            u on all cells, as [cell, function].
        changes
            Changes of ν in the given cells, as [cell, point, column]. Each column is one direction
            of the derivative.
        cells
            The cells whose rows to compute.

        Returns
        -------
        rows
            The rows of the first `Operators.columns` functions, as [cell, function, column].
        sides
            The rows of û, as [cell, side, mode of û, column].
        """
        stored = self._stored
        count, _, columns = changes.shape
        stress = stored.stress[cells].mT
        own = slice(self._operators.columns)
        values = self._at_points((stress @ self._padded(velocity[cells])[..., None])[..., 0])
        tests = (self.weights[cells, None] * values)[:, :, None] * self._modes.T
        moments = merge(tests, 1) @ changes
        sides = stored.lift[cells] @ moments
        projection = stored.traces[cells].mT[:, sides.shape[1] :, own]
        rows = self._share * stress[..., own].swapaxes(1, 2) @ moments
        rows -= projection.swapaxes(1, 2) @ sides
        along = sides.shape[1] // self._cell.sides
        return rows, sides.reshape(count, self._cell.sides, along, columns)

    def strain_rows(self, directions: np.ndarray, cells: slice) -> np.ndarray:
        """Return the matrices that map u to `directions` : (∇u + ∇uᵀ) at each point.

        Parameters
        ----------
        directions
            A tensor at each point of the given cells, as [cell, entry, point].
        cells
            The cells whose matrices to compute.

        Returns
        -------
        numpy.ndarray
            The matrices as [cell, point, function], for the first `Operators.columns` functions.
        """
        stress = self._stored.stress[cells].mT[..., : self._operators.columns]
        shape = len(stress), self._cell.dim**2, self._modes.shape[1], stress.shape[2]
        tests = directions.swapaxes(1, 2)[..., None] * self._modes[:, None]
        return merge(tests, 2) @ merge(self._doubled_strain(stress.reshape(shape)), 1)

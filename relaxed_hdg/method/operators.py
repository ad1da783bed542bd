"""The element matrices of the Stokes problem, computed from the forms for a few cells at a time.

Rows are test functions and columns are trial functions, in the basis of `ReferenceCell`. In array
axes, "function" runs over that whole basis. "Column" runs over the divergence-free functions and
the function of constant divergence, which is needed when the normal fluxes are global unknowns.
A "mode of û" runs over the components of the facet velocity, and within each over its facet modes.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from .._support.arrays import merge
from ..mesh.geometry import Cells, Geometry
from . import forms
from .cell_system import CellSystem
from .pointwise import Kind, PointwiseForm
from .reference_cell import ReferenceCell

ELEMENT_MATRICES = PETSc.Log.Event("HDGElementMatrices")
_CHUNK = 2**18  # numbers in one array of matrices, so that the work stays in the cache


def side_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return leftᵀ right in each cell, summed over the cell's sides.

    Parameters
    ----------
    left, right
        Matrices [cell, side, row, column] with the same rows.
    """
    return merge(left, 1).swapaxes(1, 2) @ merge(right, 1)


def masked_blocks(blocks: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the facet blocks with the unused modes decoupled from the others.

    Unused modes keep their diagonal entry, so that the blocks can be inverted.

    Parameters
    ----------
    blocks
        Matrices [cell, side, mode, mode].
    used
        Whether each mode is used, as [cell, side, mode, 1].
    """
    return blocks * (used & used.swapaxes(2, 3) | np.eye(used.shape[2], dtype=bool))


class FacetTerms(NamedTuple):
    """The facet integrals of `forms.viscous_form`, each as [..., mode of û, function or mode]."""

    shear: np.ndarray  # <ν Du n, v̂>
    facet: np.ndarray  # <ντ û/h, v̂>
    projection: np.ndarray  # maps u to its projected tangential part Π uᵗ

    @property
    def tangential(self) -> np.ndarray:
        """The matrix of ν<Du n - τ Π uᵗ/h, v̂>, which couples u to the rows of û."""
        return self.shear - self.facet @ self.projection

    def system(self, gradients: np.ndarray, normal: np.ndarray, columns: int) -> CellSystem:
        """Return the cells' matrices of the whole viscous form, in which [u] = Π uᵗ - û.

        Parameters
        ----------
        gradients
            The cell integral (ν Du, ∇v), as [cell, function, function].
        normal
            The rows of the multiplier λ, as [cell, side, mode, function].
        columns
            The number of trial functions to keep in the velocity block.
        """
        tangential = self.tangential
        own = slice(columns)
        velocity = gradients[..., own] - side_product(self.projection, tangential[..., own])
        velocity -= side_product(self.shear, self.projection[..., own])
        return CellSystem(velocity, normal, tangential, self.facet)


class Operators:
    """The element matrices of the mass and Stokes terms, computed on demand and not stored.

    Construction is collective. A `cells` argument is a slice or an array of this rank's cells.

    Parameters
    ----------
    geometry
        The cells of the mesh.
    reference
        The reference cell, which fixes the degree and the basis.
    used
        Whether each facet mode is an unknown, as [side, mode]. The others are coupled to nothing.
    symmetric
        Whether the viscous stress is ν(∇u + ∇uᵀ), rather than ν∇u.

    Attributes
    ----------
    modes
        The number of facet modes of λ, and of each component of û, used or not.
    unknowns
        The number of divergence-free functions in a cell.
    columns
        The number of trial functions, which adds the function of constant divergence.
    """

    def __init__(
        self,
        geometry: Geometry,
        reference: ReferenceCell,
        used: np.ndarray,
        symmetric: bool = False,
    ) -> None:
        self._reference = reference
        self._geometry = geometry
        self.modes = used.shape[1]
        self._used = used.reshape(geometry.cells, reference.sides, self.modes, 1)
        self._all_used = used.all()
        self.unknowns = reference.solenoidal
        self.columns = reference.solenoidal + 1
        exact = 2 * reference.degree
        form = partial(PointwiseForm, geometry=geometry, reference=reference)
        # On curved cells the mass is rational, and energies and projections show its error.
        self._mass = form(
            lambda v, u, _: forms.mass(u, v),
            (Kind.VALUE, Kind.VALUE),
            degrees=(exact, exact + (8 if reference.dim == 2 else 4)),
        )
        form = partial(form, degrees=(exact, exact + 2))
        self._gradients = form(
            lambda v, u, _: forms.viscous(u, v, symmetric), (Kind.GRADIENT, Kind.GRADIENT)
        )
        self._form = form
        form = partial(form, on_sides=True)
        along = forms.facet_velocity
        self._shear = form(
            lambda test, u, mesh: forms.consistency(u, along(test, mesh), mesh, symmetric),
            (Kind.TRACE, Kind.GRADIENT),
        )
        self._moments = form(
            lambda test, u, mesh: forms.stabilisation(u, along(test, mesh), mesh),
            (Kind.TRACE, Kind.VALUE),
        )
        self._facet_mass = form(
            lambda test, trial, mesh: forms.stabilisation(
                along(trial, mesh), along(test, mesh), mesh
            ),
            (Kind.TRACE, Kind.TRACE),
        )

    @cached_property
    def _divergence(self) -> PointwiseForm:
        return self._form(lambda q, u, _: forms.divergence(u, q), (Kind.PRESSURE, Kind.GRADIENT))

    def chunks(self, count: int | None = None) -> Iterator[slice]:
        """Return slices that split the cells into chunks whose matrices fit in the cache.

        There is always at least one slice, which may be empty.

        Parameters
        ----------
        count
            The length of a list to split instead of this rank's cells.
        """
        count = self._geometry.cells if count is None else count
        size = max(64, _CHUNK // self._reference.size**2)
        return (slice(first, min(first + size, count)) for first in range(0, count or 1, size))

    def collect(self, compute: Callable[[np.ndarray], np.ndarray], items: np.ndarray) -> np.ndarray:
        """Return ``compute(items)``, evaluated one chunk of the items at a time."""
        return np.concatenate([compute(items[chunk]) for chunk in self.chunks(len(items))])

    def on_sides(
        self, compute: Callable[[np.ndarray], np.ndarray], sides: np.ndarray
    ) -> np.ndarray:
        """Return the matrices of selected sides, as [side, ...].

        Parameters
        ----------
        compute
            Maps an array of cells to their matrices [cell, side, ...].
        sides
            The indices of the sides, among all sides of this rank.
        """

        def own(sides: np.ndarray) -> np.ndarray:
            cells, local = np.divmod(sides, self._reference.sides)
            return compute(cells)[np.arange(len(sides)), local]

        return self.collect(own, sides)

    def mass(self, cells: Cells) -> np.ndarray:
        """Return the mass matrices (u, v), as [cell, function, column]."""
        with ELEMENT_MATRICES:
            return self._mass(cells)[:, 0, :, : self.columns]

    def gradients(self, cells: Cells) -> np.ndarray:
        """Return the matrices of (Du, ∇v), as [cell, function, function]."""
        return self._gradients(cells)[:, 0]

    def divergence(self, cells: Cells) -> np.ndarray:
        """Return the matrices of -(q, div u), as [cell, pressure mode, function]. Collective."""
        return self._divergence(cells)[:, 0]

    def normal(self, cells: Cells) -> np.ndarray:
        """Return <μ, u·n> for all modes up to degree k, as [cell, side, mode, function].

        The Piola map makes this matrix the same on every cell, but for the sign of det J.
        """
        return self._geometry.sign[cells, None, None, None] * self._reference.normal_moments

    def facet_mass(self, cells: Cells) -> np.ndarray:
        """Return the matrices of <û/h, v̂>, as [cell, side, mode of û, mode of û]."""
        return self.facet_blocks(self._facet_mass(cells), cells)

    def projection(self, cells: Cells, facet_mass: np.ndarray) -> np.ndarray:
        """Return the map from u to Π uᵗ, as [cell, side, mode of û, function].

        Parameters
        ----------
        cells
            The cells to compute.
        facet_mass
            The result of `facet_mass` for the same cells.
        """
        return np.linalg.inv(facet_mass) @ self.tangential_rows(self._moments(cells), cells)

    def used(self, cells: Cells) -> np.ndarray:
        """Return whether each facet mode is an unknown, as [cell, side, mode, 1]."""
        return self._used[cells]

    def _used_tangential(self, cells: Cells) -> np.ndarray:
        return np.tile(self._used[cells], (1, 1, self._reference.dim - 1, 1))

    def _of_facet_velocity(self, matrices: np.ndarray) -> np.ndarray:
        cell = self._reference
        shape = matrices.shape
        rows = matrices.reshape(*shape[:2], cell.dim, cell.facet_modes, shape[3])
        return merge(rows[:, :, 1:, : self.modes], 2)

    def tangential_rows(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Return the rows of û, with zeros for its unused modes.

        Parameters
        ----------
        matrices
            The matrices [cell, side, test, trial] of a form whose test function is a `Kind.TRACE`.
        cells
            The cells that the matrices belong to.
        """
        rows = self._of_facet_velocity(matrices)
        return rows if self._all_used else rows * self._used_tangential(cells)

    def facet_blocks(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Return the blocks that couple û to itself, with its unused modes decoupled.

        Parameters
        ----------
        matrices
            The matrices [cell, side, test, trial] of a form whose arguments are both `Kind.TRACE`.
        cells
            The cells that the matrices belong to.
        """
        columns = self._of_facet_velocity(matrices.swapaxes(2, 3))
        blocks = self._of_facet_velocity(columns.swapaxes(2, 3))
        return masked_blocks(blocks, self._used_tangential(cells))

    def facet_terms(self, penalty: float, cells: Cells) -> FacetTerms:
        """Return the facet integrals of the viscous form, for ν = 1 and τ = penalty · k²."""
        mass = self.facet_mass(cells)
        facet = penalty * self._reference.degree**2 * mass
        return FacetTerms(self.shear(cells), facet, self.projection(cells, mass))

    def used_normal(self, cells: Cells) -> np.ndarray:
        """Return the rows of `normal` for the modes of λ, with zeros for the unused ones."""
        return self.normal(cells)[:, :, : self.modes] * self._used[cells]

    def stokes(self, viscosity: float, penalty: float, cells: Cells) -> CellSystem:
        """Return the matrices of `forms.stokes` for a uniform viscosity.

        The pressure term B is left out, since it vanishes on divergence-free functions.

        Parameters
        ----------
        viscosity
            The kinematic viscosity ν.
        penalty
            The factor in τ = penalty · k².
        cells
            The cells to compute.
        """
        with ELEMENT_MATRICES:
            terms = self.facet_terms(penalty, cells)
            system = terms.system(self.gradients(cells), self.used_normal(cells), self.columns)
        return system.scaled(viscosity)

    def shear(self, cells: Cells) -> np.ndarray:
        """Return the matrices of <Du n, v̂>, as [cell, side, mode of û, function]."""
        return self.tangential_rows(self._shear(cells), cells)

"""The element matrices of the Stokes problem, computed from the forms for a few cells at a time.

Rows are test functions and columns trial functions, in the basis of `ReferenceCell`. The columns
are the divergence-free functions, and the one of constant divergence for the system in the fluxes.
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
    """leftᵀ right in each cell, summed over its sides."""
    return merge(left, 1).swapaxes(1, 2) @ merge(right, 1)


def masked_blocks(blocks: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Unused modes keep only their diagonal, so that the blocks can be inverted."""
    return blocks * (used & used.swapaxes(2, 3) | np.eye(used.shape[2], dtype=bool))


class FacetTerms(NamedTuple):
    """Of `forms.viscous_form`, as [..., mode of û, function or mode]."""

    shear: np.ndarray  # <ν Du n, v̂>
    facet: np.ndarray  # <ντ û/h, v̂>
    projection: np.ndarray  # from u to Π uᵗ

    @property
    def tangential(self) -> np.ndarray:
        return self.shear - self.facet @ self.projection

    def system(self, gradients: np.ndarray, normal: np.ndarray, columns: int) -> CellSystem:
        """With (ν Du, ∇v), and [u] = Π uᵗ - û put in."""
        tangential = self.tangential
        own = slice(columns)
        velocity = gradients[..., own] - side_product(self.projection, tangential[..., own])
        velocity -= side_product(self.shear, self.projection[..., own])
        return CellSystem(velocity, normal, tangential, self.facet)


class Operators:
    def __init__(
        self,
        geometry: Geometry,
        reference: ReferenceCell,
        used: np.ndarray,
        symmetric: bool = False,
    ) -> None:
        """`used` is [side, mode]. The other facet modes are coupled to nothing. Collective."""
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
        """Of all cells, or of a list that long. There is at least one, which may be empty."""
        count = self._geometry.cells if count is None else count
        size = max(64, _CHUNK // self._reference.size**2)
        return (slice(first, min(first + size, count)) for first in range(0, count or 1, size))

    def collect(self, compute: Callable[[np.ndarray], np.ndarray], items: np.ndarray) -> np.ndarray:
        """`compute(items)`, a few at a time."""
        return np.concatenate([compute(items[chunk]) for chunk in self.chunks(len(items))])

    def on_sides(
        self, compute: Callable[[np.ndarray], np.ndarray], sides: np.ndarray
    ) -> np.ndarray:
        """Those sides of what `compute(cells)` gives as [cell, side, ...]."""

        def own(sides: np.ndarray) -> np.ndarray:
            cells, local = np.divmod(sides, self._reference.sides)
            return compute(cells)[np.arange(len(sides)), local]

        return self.collect(own, sides)

    def mass(self, cells: Cells) -> np.ndarray:
        with ELEMENT_MATRICES:
            return self._mass(cells)[:, 0, :, : self.columns]

    def gradients(self, cells: Cells) -> np.ndarray:
        return self._gradients(cells)[:, 0]

    def divergence(self, cells: Cells) -> np.ndarray:
        """[cell, pressure mode, function]. Collective."""
        return self._divergence(cells)[:, 0]

    def normal(self, cells: Cells) -> np.ndarray:
        """With all modes up to degree k. The Piola map makes it the same on every cell."""
        return self._geometry.sign[cells, None, None, None] * self._reference.normal_moments

    def facet_mass(self, cells: Cells) -> np.ndarray:
        return self.facet_blocks(self._facet_mass(cells), cells)

    def projection(self, cells: Cells, facet_mass: np.ndarray) -> np.ndarray:
        """From u to Π uᵗ"""
        return np.linalg.inv(facet_mass) @ self.tangential_rows(self._moments(cells), cells)

    def used(self, cells: Cells) -> np.ndarray:
        """[cell, side, mode, 1]"""
        return self._used[cells]

    def _used_tangential(self, cells: Cells) -> np.ndarray:
        return np.tile(self._used[cells], (1, 1, self._reference.dim - 1, 1))

    def _of_facet_velocity(self, matrices: np.ndarray) -> np.ndarray:
        cell = self._reference
        shape = matrices.shape
        rows = matrices.reshape(*shape[:2], cell.dim, cell.facet_modes, shape[3])
        return merge(rows[:, :, 1:, : self.modes], 2)

    def tangential_rows(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Those of û, from the matrices of a form with a trace as its test function."""
        rows = self._of_facet_velocity(matrices)
        return rows if self._all_used else rows * self._used_tangential(cells)

    def facet_blocks(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Those of û, from the matrices of a form between traces."""
        columns = self._of_facet_velocity(matrices.swapaxes(2, 3))
        blocks = self._of_facet_velocity(columns.swapaxes(2, 3))
        return masked_blocks(blocks, self._used_tangential(cells))

    def facet_terms(self, penalty: float, cells: Cells) -> FacetTerms:
        """For ν = 1"""
        mass = self.facet_mass(cells)
        facet = penalty * self._reference.degree**2 * mass
        return FacetTerms(self.shear(cells), facet, self.projection(cells, mass))

    def used_normal(self, cells: Cells) -> np.ndarray:
        return self.normal(cells)[:, :, : self.modes] * self._used[cells]

    def stokes(self, viscosity: float, penalty: float, cells: Cells) -> CellSystem:
        """`forms.stokes`. B vanishes on divergence-free functions."""
        with ELEMENT_MATRICES:
            terms = self.facet_terms(penalty, cells)
            system = terms.system(self.gradients(cells), self.used_normal(cells), self.columns)
        return system.scaled(viscosity)

    def shear(self, cells: Cells) -> np.ndarray:
        """<Du n, v̂>"""
        return self.tangential_rows(self._shear(cells), cells)

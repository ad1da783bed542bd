"""The element matrices of the Stokes problem, computed from the forms for a few cells at a time.

Rows are test functions and columns trial functions, in the basis of `ReferenceCell`. The columns
are the divergence-free functions, and the one of constant divergence for the system in the fluxes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from .._parallel import largest
from . import forms
from .geometry import Cells, Geometry
from .pointwise import Kind, PointwiseForm
from .reference import ReferenceCell

ELEMENT_MATRICES = PETSc.Log.Event("HDGElementMatrices")
_CHUNK = 2**18  # numbers in one array of matrices, so that the work stays in the cache


@dataclass
class CellSystem:
    """A problem in the cell velocity u, the multiplier λ and the facet velocity û.

    In each cell:               velocity u + normalᵀ λ + transposed_tangentialᵀ û = load
    Summed over a facet's sides:                                         normal u = side load
                                                          tangential u + facet û = side load
    """

    velocity: np.ndarray  # [cell, function, function]
    normal: np.ndarray  # [cell, side, mode, function]
    tangential: np.ndarray  # [cell, side, tangential mode, function]
    # [cell, side, tangential mode, tangential mode], with a second side if the sides are coupled
    facet: np.ndarray
    transposed_tangential: np.ndarray | None = None  # if it differs from `tangential`

    @property
    def tangential_columns(self) -> np.ndarray:
        return self.tangential if self.transposed_tangential is None else self.transposed_tangential

    def coupling(self, functions: slice, transposed: bool = False) -> np.ndarray:
        """The rows of λ and û together, as [cell, facet unknown, function]."""
        tangential = self.tangential_columns if transposed else self.tangential
        return merge(
            np.concatenate([self.normal[..., functions], tangential[..., functions]], 2), 1
        )

    def add_facet_terms(self, matrices: np.ndarray) -> None:
        """To contiguous matrices [cell, facet unknown, facet unknown]."""
        cells, sides, modes, _ = self.normal.shape
        width = modes + self.tangential.shape[2]
        along = matrices.reshape(cells, sides, width, sides, width)[:, :, modes:, :, modes:]
        if self.facet.ndim == along.ndim:
            along += self.facet
        else:
            np.einsum("csisj->csij", along)[...] += self.facet


def merge(array: np.ndarray, axis: int) -> np.ndarray:
    """Joins that axis with the next. Unlike `reshape(-1)`, it works on a rank without cells."""
    shape = array.shape
    return array.reshape(*shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :])


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right in each cell, summed over its sides."""
    return merge(left, 1).swapaxes(1, 2) @ merge(right, 1)


class Operators:
    def __init__(self, geometry: Geometry, reference: ReferenceCell, used: np.ndarray) -> None:
        """`used` is [side, mode]. The other facet modes are coupled to nothing. Collective."""
        self._reference, self._geometry, self.modes = reference, geometry, used.shape[1]
        self._used = used.reshape(geometry.cells, reference.sides, self.modes, 1)
        self._all_used = used.all()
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
        self._gradients = form(lambda v, u, _: forms.viscous(u, v), (Kind.GRADIENT, Kind.GRADIENT))
        form = partial(form, on_sides=True)
        self._shear = form(
            lambda test, u, mesh: forms.shear(u, test, mesh), (Kind.TRACE, Kind.GRADIENT)
        )
        self._moments = form(
            lambda test, u, mesh: forms.penalty_product(u, test, mesh), (Kind.TRACE, Kind.VALUE)
        )
        self._facet_mass = form(
            lambda test, trial, mesh: forms.penalty_product(
                forms.facet_velocity(trial, mesh), test, mesh
            ),
            (Kind.TRACE, Kind.TRACE),
        )

    def chunks(self, count: int | None = None) -> Iterator[slice]:
        """Of all cells, or of a list that long. There is at least one, which may be empty."""
        count = self._geometry.cells if count is None else count
        size = max(64, _CHUNK // self._reference.size**2)
        return (slice(first, min(first + size, count)) for first in range(0, count or 1, size))

    def collect(self, compute: Callable[[np.ndarray], np.ndarray], items: np.ndarray) -> np.ndarray:
        """`compute(items)`, a few at a time."""
        return np.concatenate([compute(items[chunk]) for chunk in self.chunks(len(items))])

    def mass(self, cells: Cells) -> np.ndarray:
        with ELEMENT_MATRICES:
            return self._mass(cells)[:, 0, :, : self.columns]

    def gradients(self, cells: Cells) -> np.ndarray:
        return self._gradients(cells)[:, 0]

    def normal(self, cells: Cells) -> np.ndarray:
        """With all modes up to degree k."""
        return self._geometry.sign[cells, None, None, None] * self._reference.normal_moments

    def facet_mass(self, cells: Cells) -> np.ndarray:
        return self.facet_blocks(self._facet_mass(cells), cells)

    def projection(self, cells: Cells, facet_mass: np.ndarray) -> np.ndarray:
        """From u to Π t(u)"""
        return np.linalg.inv(facet_mass) @ self.tangential_rows(self._moments(cells), cells)

    def used(self, cells: Cells) -> np.ndarray:
        """[cell, side, mode, 1]"""
        return self._used[cells]

    def _used_tangential(self, cells: Cells) -> np.ndarray:
        return np.tile(self._used[cells], (1, 1, self._reference.dim - 1, 1))

    def _of_facet_velocity(self, matrices: np.ndarray) -> np.ndarray:
        cell, shape = self._reference, matrices.shape
        rows = matrices.reshape(*shape[:2], cell.dim, cell.facet_modes, shape[3])
        return merge(rows[:, :, 1:, : self.modes], 2)

    def tangential_rows(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Those of û, from the matrices of a form with a trace as its test function."""
        rows = self._of_facet_velocity(matrices)
        return rows if self._all_used else rows * self._used_tangential(cells)

    def facet_blocks(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        """Those of û, from the matrices of a form between traces."""
        columns = self._of_facet_velocity(matrices.swapaxes(2, 3))
        blocks, used = self._of_facet_velocity(columns.swapaxes(2, 3)), self._used_tangential(cells)
        # Unused modes keep their diagonal, so that the blocks can be inverted.
        return blocks * (used & used.swapaxes(2, 3) | np.eye(used.shape[2], dtype=bool))

    def facet_terms(
        self, penalty: float, cells: Cells
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For ν = 1: `tangential` and `facet` of the Stokes system, <∂ₙu, v̂>, and Π t(u)."""
        mass, shear = self.facet_mass(cells), self.tangential_rows(self._shear(cells), cells)
        facet, projection = penalty * self._reference.degree**2 * mass, self.projection(cells, mass)
        return shear - facet @ projection, facet, shear, projection

    def stokes(self, viscosity: float, penalty: float, cells: Cells) -> CellSystem:
        """ν[(∇u,∇v) - <∂ₙu, [v]> - <∂ₙv, [u]> + τ<[u], [v]>], with [u] = Π t(u) - û."""
        columns = slice(self.columns)
        with ELEMENT_MATRICES:
            tangential, facet, shear, projection = self.facet_terms(penalty, cells)
            velocity = self.gradients(cells)[..., columns]
            velocity = velocity - product(projection, tangential[..., columns])
            velocity -= product(shear, projection[..., columns])
            normal = self.normal(cells)[:, :, : self.modes] * self._used[cells]
        return CellSystem(viscosity * velocity, normal, viscosity * tangential, viscosity * facet)

    def straight_cell_penalty(self) -> float:
        """Enough on any straight cell, by the inverse trace inequality."""
        dim, degree = self._reference.dim, self._reference.degree
        return (dim + 1) * (degree + dim - 1) / degree

    def least_penalty(self, cells: np.ndarray) -> float:
        """The penalty below which the viscous energy of one of these cells can be negative."""
        quotients = self.collect(self._shear_quotients, cells)
        return largest(self._geometry.comm, quotients.max(initial=0)) / self._reference.degree**2

    def _shear_quotients(self, cells: np.ndarray) -> np.ndarray:
        free = slice(self._reference.solenoidal)
        shear = self.tangential_rows(self._shear(cells), cells)[..., free]
        boundary = product(shear, np.linalg.solve(self.facet_mass(cells), shear))
        # Both energies vanish for a uniform flow; a trace of mass makes the quotient zero there.
        diameter = self._geometry.diameter[cells, None, None]
        interior = self.gradients(cells)[:, free, free]
        interior = interior + 1e-6 / diameter**2 * self.mass(cells)[:, free, free]
        interior += 1e-13 * np.einsum("cii->c", interior)[:, None, None] * np.eye(interior.shape[1])
        whitening = np.linalg.inv(np.linalg.cholesky(interior))
        return np.linalg.eigvalsh(whitening @ boundary @ whitening.swapaxes(1, 2))[:, -1]

"""The element matrices of the Stokes problem, computed once from the forms.

Rows are test functions and columns trial functions, in the basis of `ReferenceCell`. The columns
are the divergence-free functions, and the one of constant divergence for the field split.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from .._parallel import largest
from . import forms
from .element_tensors import ElementTensors
from .geometry import ALL, Cells, Geometry
from .quadrature import cell_measure
from .reference import ReferenceCell
from .spaces import Spaces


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
    facet: np.ndarray  # [cell, side, tangential mode, tangential mode]
    transposed_tangential: np.ndarray | None = None  # if it differs from `tangential`

    @property
    def symmetric(self) -> bool:
        return self.transposed_tangential is None

    @property
    def tangential_columns(self) -> np.ndarray:
        return self.tangential if self.transposed_tangential is None else self.transposed_tangential


def merge(array: np.ndarray, axis: int) -> np.ndarray:
    """Joins that axis with the next. Unlike `reshape(-1)`, it works on a rank without cells."""
    shape = array.shape
    return array.reshape(*shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :])


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right in each cell, summed over its sides."""
    return merge(left, 1).swapaxes(1, 2) @ merge(right, 1)


class Operators:
    def __init__(
        self, spaces: Spaces, geometry: Geometry, reference: ReferenceCell, used: np.ndarray
    ) -> None:
        """`used` is [side, mode]. The other facet modes are coupled to nothing."""
        self.mesh: fd.MeshGeometry = spaces.mesh
        self._reference, self._geometry, self.modes = reference, geometry, used.shape[1]
        self._used = used.reshape(geometry.cells, reference.sides, self.modes, 1)
        self._used_tangential = np.tile(self._used, (1, 1, reference.dim - 1, 1))
        self.columns = reference.solenoidal + 1
        mesh, curved = self.mesh, geometry.has_curved
        degree = 2 * reference.degree + (2 if curved else 0)
        dx, ds = cell_measure(mesh, degree, curved), ufl.ds(mesh, degree=degree)
        v, u = spaces.velocity_argument(0), spaces.velocity_argument(1)
        test, trial = spaces.trace_argument(0), spaces.trace_argument(1)

        with PETSc.Log.Event("HDGElementMatrices"):
            # On curved cells the mass is rational, and energies and projections show its error.
            fine = (
                cell_measure(mesh, degree + (6 if reference.dim == 2 else 2), True)
                if curved
                else dx
            )
            self.mass = self.velocity_matrices(forms.mass(u, v) * fine)
            self._gradients = self.velocity_matrices(forms.viscous(u, v) * dx)
            fluxes = forms.normal_moments(u, test, mesh) + forms.shear(u, test, mesh)
            self.normal, self._shear = self.coupling_matrices(fluxes * ds)
            facet_trial = forms.facet_velocity(trial, mesh)
            self.facet_mass = self.facet_matrices(
                forms.penalty_product(facet_trial, test, mesh) * ds
            )
            _, moments = self.coupling_matrices(forms.penalty_product(u, test, mesh) * ds)
            self.projection = np.linalg.solve(self.facet_mass, moments)  # u -> Π t(u)

    def velocity_matrices(self, form: ufl.Form) -> np.ndarray:
        basis = self._reference.basis
        chunks = ElementTensors(form, self.mesh).chunks()
        return np.concatenate([basis.T @ (chunk @ basis[:, : self.columns]) for chunk in chunks])

    def coupling_matrices(self, form: ufl.Form) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the multiplier, up to degree k, and those of the facet velocity."""
        normal, tangential = [], []
        for chunk in ElementTensors(form, self.mesh).chunks():
            rows = self._by_side(chunk @ self._reference.basis, 1)
            normal.append(rows[:, :, 0].copy())
            tangential.append(merge(rows[:, :, 1:, : self.modes], 2).copy())
        return np.concatenate(normal), np.concatenate(tangential) * self._used_tangential

    def facet_matrices(self, form: ufl.Form) -> np.ndarray:
        """Of the facet velocity against itself, side by side."""
        blocks = []
        for chunk in ElementTensors(form, self.mesh).chunks():
            own = np.einsum("csimsjn->csimjn", self._by_side(self._by_side(chunk, 2), 1))
            blocks.append(merge(merge(own[:, :, 1:, : self.modes, 1:, : self.modes], 4), 2).copy())
        used = self._used_tangential
        # Unused modes keep their diagonal, so that the blocks can be inverted.
        kept = used & used.swapaxes(2, 3) | np.eye(used.shape[2], dtype=bool)
        return np.concatenate(blocks) * kept

    def _by_side(self, array: np.ndarray, axis: int) -> np.ndarray:
        """Splits an axis of trace functions into side, component and mode."""
        cell = self._reference
        parts = cell.sides, cell.facet_modes, cell.dim
        split = array.reshape(*array.shape[:axis], *parts, *array.shape[axis + 1 :])
        return split.swapaxes(axis + 1, axis + 2)

    def stokes(self, viscosity: float, penalty: float, cells: Cells = ALL) -> CellSystem:
        """ν[(∇u,∇v) - <∂ₙu, [v]> - <∂ₙv, [u]> + τ<[u], [v]>], with [u] = Π t(u) - û."""
        shear, projection = self._shear[cells], self.projection[cells]
        facet = penalty * self._reference.degree**2 * self.facet_mass[cells]
        tangential = shear - facet @ projection
        velocity = (
            self._gradients[cells]
            - product(projection, tangential[..., : self.columns])
            - product(shear, projection[..., : self.columns])
        )
        normal = self.normal[cells][:, :, : self.modes] * self._used[cells]
        return CellSystem(viscosity * velocity, normal, viscosity * tangential, viscosity * facet)

    def straight_cell_penalty(self) -> float:
        """Enough on any straight cell, by the inverse trace inequality."""
        dim, degree = self._reference.dim, self._reference.degree
        return (dim + 1) * (degree + dim - 1) / degree

    def least_penalty(self, cells: Cells = ALL) -> float:
        """The penalty below which the viscous energy of one of these cells can be negative."""
        free = slice(self._reference.solenoidal)
        shear = self._shear[cells][..., free]
        boundary = product(shear, np.linalg.solve(self.facet_mass[cells], shear))
        # Both energies vanish for a uniform flow; a trace of mass makes the quotient zero there.
        diameter = self._geometry.diameter[cells, None, None]
        interior = self._gradients[cells][:, free, free]
        interior = interior + 1e-6 / diameter**2 * self.mass[cells][:, free, free]
        interior += 1e-13 * interior * np.eye(interior.shape[1])
        whitening = np.linalg.inv(np.linalg.cholesky(interior))
        quotients = np.linalg.eigvalsh(whitening @ boundary @ whitening.swapaxes(1, 2))
        return largest(self.mesh.comm, quotients.max(initial=0)) / self._reference.degree**2

"""The reference cell, and the basis of BDM_k in which the solvers work.

The basis has three groups, and the Piola map keeps their properties on every cell:

1. FIAT's functions for the normal moments of top degree, side by side. Their coefficients are the
   BDM degrees of freedom that the reconstruction averages.
2. The other divergence-free functions. With the first group they span all of them.
3. One function for each pressure mode, which is its divergence. In this basis `forms.divergence` is
   a multiple of the identity on the third group, and zero on the others.

A velocity is divergence-free in each cell, so it is stored by the first two groups alone.
"""

from functools import cache, cached_property
from math import comb

import FIAT
import numpy as np
from scipy.linalg import null_space

from ..mesh.quadrature import rule
from ..mesh.simplex import outward_normals, side_points, tabulate


def facet_modes(degree: int, facet_points: np.ndarray) -> np.ndarray:
    """The basis of the trace spaces as [point, mode]: orthogonal, by degree, with mean square 1."""
    return tabulate(_legendre(facet_points.shape[1], degree), facet_points)


@cache
def _legendre(dim: int, degree: int) -> FIAT.Legendre:
    return FIAT.Legendre(FIAT.ufc_simplex(dim), degree, variant="integral")


class ReferenceCell:
    def __init__(self, dim: int, degree: int) -> None:
        cell = FIAT.ufc_simplex(dim)
        self.dim = dim
        self.degree = degree
        self.sides = dim + 1
        self.bdm = FIAT.BrezziDouglasMarini(cell, degree, variant="integral")
        # Orthogonal, in order of degree, and starting with the constant 1, like the facet modes.
        self.pressure = _legendre(dim, degree - 1)
        self.scalar = _legendre(dim, degree)
        self.scalar_modes = comb(degree + dim, dim)
        self.facet_modes = comb(degree + dim - 1, dim - 1)
        self.lower_modes = comb(degree + dim - 2, dim - 1)

        points, weights = rule(dim, 2 * degree)
        values = tabulate(self.bdm, points)
        divergences = np.einsum("qiin->qn", tabulate(self.bdm, points, 1))
        modes = tabulate(self.pressure, points)
        divergence = (weights * modes.T) @ divergences / weights.sum()
        mass = np.einsum("q,qim,qin->mn", weights, values, values, optimize=True)

        facet_dofs = np.arange(self.sides * self.facet_modes).reshape(self.sides, -1)
        top = np.eye(len(mass))[facet_dofs[:, self.lower_modes :].ravel()]
        free = null_space(np.vstack([top, divergence]))
        free = np.linalg.solve(np.linalg.cholesky(free.T @ mass @ free), free.T).T
        non_solenoidal = np.linalg.pinv(np.vstack([top, divergence]))[:, len(top) :]
        non_solenoidal -= free @ (free.T @ mass @ non_solenoidal)

        self.basis = np.hstack([top.T, free, non_solenoidal])  # columns of BDM coefficients
        self.top = len(top)
        self.solenoidal = len(top) + free.shape[1]
        self.size = len(mass)

    @cached_property
    def normal_moments(self) -> np.ndarray:
        """`forms.normal_moments` on any cell with det J > 0, as [side, mode, function]."""
        points, weights = rule(self.dim - 1, 2 * self.degree)
        values = self.velocities(side_points(self.dim, points))
        values = values.reshape(self.sides, len(points), self.dim, self.size)
        modes = facet_modes(self.degree, points)
        return np.einsum("q,qm,si,sqin->smn", weights, modes, outward_normals(self.dim), values)

    def velocities(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """The basis, or its gradient, as [point, component, (direction,) function]."""
        return tabulate(self.bdm, points, order) @ self.basis


@cache
def reference_cell(dim: int, degree: int) -> ReferenceCell:
    return ReferenceCell(dim, degree)

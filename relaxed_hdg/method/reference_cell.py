"""The reference cell, and the basis of BDM_k in which the solvers work.

The basis has three groups, and the Piola map keeps their properties on every cell:

1. FIAT's functions for the top normal moments, those of degree k, ordered by side. Their
   coefficients are the BDM degrees of freedom that the reconstruction averages.
2. The other divergence-free functions. The first two groups span all divergence-free functions.
3. The non-solenoidal functions, each of which has one pressure mode as its divergence. The matrix
   of `forms.divergence` is a multiple of the identity on this group, and zero on the others.

A velocity is divergence-free in each cell, so only its first two groups of coefficients are stored.
"""

from functools import cache, cached_property
from math import comb

import FIAT
import numpy as np
from scipy.linalg import null_space

from ..mesh.quadrature import rule
from ..mesh.simplex import outward_normals, side_points, tabulate


def facet_modes(degree: int, facet_points: np.ndarray) -> np.ndarray:
    """Tabulate the basis of the trace spaces, as [point, mode].

    The modes are orthogonal, have mean square 1, and are ordered by degree.

    Parameters
    ----------
    degree
        The highest degree of the modes.
    facet_points
        Points of the reference facet, as [point, coordinate].
    """
    return tabulate(_legendre(facet_points.shape[1], degree), facet_points)


@cache
def _legendre(dim: int, degree: int) -> FIAT.Legendre:
    return FIAT.Legendre(FIAT.ufc_simplex(dim), degree, variant="integral")


class ReferenceCell:
    """The bases of the velocity, the pressure and the scalars on the reference simplex.

    Parameters
    ----------
    dim
        The dimension, 2 or 3.
    degree
        The polynomial degree k of the velocity.

    Attributes
    ----------
    sides
        The number of sides of a cell.
    bdm, pressure, scalar
        The FIAT elements of the velocity, the pressure and a transported scalar.
    scalar_modes
        The number of a scalar's modes in a cell.
    facet_modes, lower_modes
        The numbers of modes on a facet up to degree k, and up to degree k - 1.
    basis
        The velocity basis in terms of that of `bdm`, as [BDM coefficient, function].
    top, solenoidal, size
        The numbers of velocity functions in the first group, the first two groups, and all three.
    """

    def __init__(self, dim: int, degree: int) -> None:
        cell = FIAT.ufc_simplex(dim)
        self.dim = dim
        self.degree = degree
        self.sides = dim + 1
        self.bdm = FIAT.BrezziDouglasMarini(cell, degree, variant="integral")
        # Like the facet modes, these are orthogonal, ordered by degree, and start with 1.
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

        self.basis = np.hstack([top.T, free, non_solenoidal])
        self.top = len(top)
        self.solenoidal = len(top) + free.shape[1]
        self.size = len(mass)

    @cached_property
    def normal_moments(self) -> np.ndarray:
        """The matrix of `forms.normal_moments` where det J > 0, as [side, mode, function]."""
        points, weights = rule(self.dim - 1, 2 * self.degree)
        values = self.velocities(side_points(self.dim, points))
        values = values.reshape(self.sides, len(points), self.dim, self.size)
        modes = facet_modes(self.degree, points)
        return np.einsum("q,qm,si,sqin->smn", weights, modes, outward_normals(self.dim), values)

    def velocities(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """Tabulate the velocity basis, as [point, component, function].

        Parameters
        ----------
        points
            Points of the reference cell, as [point, coordinate].
        order
            0 for the values, or 1 for the gradients [point, component, direction, function].
        """
        return tabulate(self.bdm, points, order) @ self.basis


@cache
def reference_cell(dim: int, degree: int) -> ReferenceCell:
    """Return the shared `ReferenceCell` of a dimension and a degree."""
    return ReferenceCell(dim, degree)

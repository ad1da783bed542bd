"""Laplacians in facet multipliers, which result from hybridising a mixed method."""

import numpy as np
from firedrake.petsc import PETSc

from .._support.arrays import merge
from ..method.operators import Operators
from ..method.problem import DiscreteProblem
from ..method.reference_cell import reference_cell
from .facet_basis import FacetBasis, side_blocks, transformed
from .numbering import Numbering
from .two_levels import TwoLevels


class FacetLaplacian:
    """The matrix of a Laplacian on the facets, and its two-level preconditioner. Collective.

    Parameters
    ----------
    problem
        The discretisation.
    used
        The mask [side, mode] of the modes that get a row.
    vanishes
        The mask of the boundary sides on which the unknown is zero.

    Attributes
    ----------
    numbering
        The rows of the matrix.
    levels
        The two-level preconditioner.
    basis
        The `FacetBasis` of the matrix, which `assemble` sets.
    """

    def __init__(self, problem: DiscreteProblem, used: np.ndarray, vanishes: np.ndarray) -> None:
        self._facets = problem.facets
        self._chunks = problem.operators.chunks
        self.numbering = Numbering(problem.facets, used)
        self.levels = TwoLevels(problem, self.numbering, vanishes)
        fixed = ~used
        fixed[problem.boundary.sides[vanishes]] = True
        self._fixed = fixed[problem.facets.owners]

    def assemble(self, matrices: np.ndarray) -> PETSc.Mat:
        """Return the matrix in its facet basis, and update `basis` and `levels`. Collective.

        Parameters
        ----------
        matrices
            The cells' matrices, as [cell, its facets' modes, its facets' modes]. They are
            overwritten.
        """
        facets = self._facets
        modes = self._fixed.shape[1]
        # The shift keeps the coarsest grid's matrix nonsingular in a closed domain.
        np.einsum("cii->ci", matrices)[...] *= 1 + 1e-12
        own = side_blocks(matrices, facets.per_cell)
        self.basis = FacetBasis(facets, self.numbering, own, self._fixed)
        hats = self.levels.traces(modes)
        self.levels.update(
            self.basis.coefficients(np.broadcast_to(hats, (facets.owned, *hats.shape)))
        )
        chunks = transformed(((c, matrices[c]) for c in self._chunks()), self.basis.by_side())
        matrix = self.numbering.assemble(chunks, self._fixed)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


class Darcy:
    """An approximate solver of -∇·(c∇p) = r, for a p with one value in each cell.

    The fluxes are in BDM₁, because two-point fluxes and RT₀ are off by the square of the cells'
    aspect ratio.

    Parameters
    ----------
    problem
        The discretisation, which gives the mesh.
    vanishes
        The mask of the boundary sides on which p is zero. No flux crosses the others.
    parent
        The PC that uses this solver. The KSP's options prefix is the parent's plus `poisson_`.
    """

    def __init__(self, problem: DiscreteProblem, vanishes: np.ndarray, parent: PETSc.PC) -> None:
        self._facets = problem.facets
        cell = reference_cell(problem.geometry.dim, 1)
        used = np.ones((problem.facets.sides, cell.facet_modes), dtype=bool)
        self._laplacian = FacetLaplacian(problem, used, vanishes)
        lifts = np.linalg.inv(merge(cell.normal_moments, 0))
        operators = Operators(problem.geometry, cell, used)
        mass = operators.collect(operators.mass, np.arange(problem.geometry.cells))
        compliance = np.linalg.inv(lifts.T @ mass @ lifts)
        outflow = compliance[:, :, :: cell.facet_modes].sum(2)
        self._local = 1 / outflow[:, :: cell.facet_modes].sum(1)
        self._weights = outflow * self._local[:, None]
        self._stiffness = compliance - outflow[:, :, None] * self._weights[:, None, :]
        self.ksp = PETSc.KSP().create(problem.comm)
        self.ksp.incrementTabLevel(1, parent=parent)
        self.ksp.setOptionsPrefix(f"{parent.getOptionsPrefix()}poisson_")
        self.ksp.setFromOptions()
        self._rhs: PETSc.Vec = None

    def set_conductivity(self, conductivity: np.ndarray) -> None:
        """Assemble the matrix for the given c in each cell, and set up the KSP. Collective."""
        self._conductivity = conductivity
        matrix = self._laplacian.assemble(conductivity[:, None, None] * self._stiffness)
        if self._rhs is None:
            self._rhs, self._solution = matrix.createVecs()
            self.ksp.setOperators(matrix)
            self._laplacian.levels.configure(self.ksp.getPC(), symmetric=True)
        self.ksp.setUp()

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        """Return p in each cell, given the integral of r over each cell. Collective."""
        facets = self._facets
        basis = self._laplacian.basis
        loads = (self._weights * sources[:, None]).reshape(
            -1, self._weights.shape[1] // facets.per_cell
        )
        self._rhs.array_w[:] = basis.rows(facets.sum(loads))
        self.ksp.solve(self._rhs, self._solution)
        traces = facets.spread(basis.values(self._solution.array_r)).reshape(self._weights.shape)
        return (
            np.einsum("cn,cn->c", self._weights, traces)
            + self._local / self._conductivity * sources
        )

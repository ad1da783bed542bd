"""Laplacians in the multipliers, as hybridising a mixed method leaves them."""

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
    """The matrix, and the two levels that precondition it."""

    def __init__(self, problem: DiscreteProblem, used: np.ndarray, vanishes: np.ndarray) -> None:
        """`used` is [side, mode], and `vanishes` a mask over the boundary sides. Collective."""
        self._facets = problem.facets
        self._chunks = problem.operators.chunks
        self.numbering = Numbering(problem.facets, used)
        self.levels = TwoLevels(problem, self.numbering, vanishes)
        fixed = ~used
        fixed[problem.boundary.sides[vanishes]] = True
        self._fixed = fixed[problem.facets.owners]

    def assemble(self, matrices: np.ndarray) -> PETSc.Mat:
        """From the cells' matrices, which it overwrites. Collective."""
        facets = self._facets
        modes = self._fixed.shape[1]
        # The shift keeps the coarsest grid regular in a closed domain.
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
    """Solves -∇·(c∇p) = r roughly, for a p with one value in each cell.

    The fluxes are in BDM₁. Two-point fluxes, and RT₀, are off by the square of the aspect ratio.
    """

    def __init__(self, problem: DiscreteProblem, vanishes: np.ndarray, parent: PETSc.PC) -> None:
        """p is zero on those boundary sides. The KSP has the further prefix `poisson_`."""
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
        """c in each cell. Collective."""
        self._conductivity = conductivity
        matrix = self._laplacian.assemble(conductivity[:, None, None] * self._stiffness)
        if self._rhs is None:
            self._rhs, self._solution = matrix.createVecs()
            self.ksp.setOperators(matrix)
            self._laplacian.levels.configure(self.ksp.getPC(), symmetric=True)
        self.ksp.setUp()

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        """For ∫r over each cell. Collective."""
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

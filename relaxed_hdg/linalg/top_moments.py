"""An approximate map from the jumps of the top normal moments to the multiplier that removes them.

The top moments are those of degree k. The exact map is the inverse of a Schur complement, and needs
a global solve. A cell that is free of all other constraints yields more to a load than the true
system does. So the compliance of such free cells bounds the Schur complement from above, and the
multiplier found here never overshoots.
"""

import numpy as np

from .._support.arrays import merge
from ..kernels.cell_blocks import CellBlocks
from ..method.cell_system import CellSystem
from ..method.operators import side_product
from ..method.problem import DiscreteProblem
from .facet_basis import side_blocks

# Two Jacobi sweeps cannot overshoot with any factor under 2.
_OVER_RELAXATION = 1.6
# Nor may the sweeps overshoot if the viscosity falls below the factored one by up to this factor.
_SOFTENING = 8.0
# The diagonal grows by this fraction, as only the mass term resists a uniform flow in a free cell.
_SHIFT = 1e-12


class TopMomentPreconditioner:
    """Two sweeps of block Jacobi, by facets, on the compliance of the free cells.

    A cell's compliance maps a load on its top moments to the change of those moments. For each new
    matrix, call `add_cells` for all cells and then `finish`.

    Parameters
    ----------
    problem
        The discretisation. The top moments jump across its relaxed facets.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._facets = problem.facets
        self._reconstruct = problem.reconstruct
        self._cell = problem.reference
        self._modes = self._cell.top // self._cell.sides
        shape = self._facets.cells, self._cell.top, self._cell.top
        self._compliance = CellBlocks(shape, problem.comm, symmetric=True)
        self._bounds = np.empty((self._facets.cells, self._cell.sides, self._modes, self._modes))
        shape = self._facets.sides, self._modes, self._modes
        self._jacobi = CellBlocks(shape, problem.comm, symmetric=True)

    def add_cells(self, cells: slice, system: CellSystem, mass: np.ndarray, drifts: bool) -> None:
        """Compute and store the compliance of a few cells.

        Parameters
        ----------
        cells
            The cells.
        system
            Their Stokes matrices, without the mass term.
        mass
            Their mass matrices times the mass shift σ, as [cell, function, function].
        drifts
            Whether later solves will have another viscosity than `system` has.
        """
        top = self._cell.top
        free = slice(self._cell.solenoidal)
        tangential = system.tangential[..., free]
        following = np.linalg.inv(system.facet) @ tangential  # û is free as well
        stiffness = system.velocity[:, free, free] - side_product(tangential, following)
        if drifts:
            stiffness /= _SOFTENING
        stiffness += mass[:, free, free]
        np.einsum("cii->ci", stiffness)[...] *= 1 + _SHIFT
        compliance = np.linalg.solve(stiffness, np.eye(self._cell.solenoidal, top))[:, :top]
        self._compliance[cells] = compliance
        self._bounds[cells] = _bounding_blocks(compliance, self._cell.sides)

    def finish(self) -> None:
        """Sum and invert the blocks of each facet, once all cells have been added. Collective."""
        facets = self._facets
        own = self._bounds.reshape(facets.sides, self._modes**2)
        sums = own + facets.opposite(own)
        sums[~facets.on_boundary] /= 2  # each side has half of the jump
        inverses = np.linalg.inv(sums.reshape(facets.sides, self._modes, self._modes))
        self._jacobi[:] = _OVER_RELAXATION * inverses

    def __call__(self, jumps: np.ndarray) -> np.ndarray:
        """Return the multiplier that roughly removes the jumps. Collective.

        The result is a load, as [cell, top moment].

        Parameters
        ----------
        jumps
            The top moments of u - Ru, as [cell, top moment].
        """
        first = self._jacobi(jumps).reshape(jumps.shape)
        removed = self._reconstruct.jumps(self._compliance(first))
        second = self._jacobi(2 * jumps - removed).reshape(jumps.shape)
        # Make the loads on a facet's two sides exactly opposite, or round-off would accumulate.
        return self._reconstruct.jumps(second)


def _bounding_blocks(matrices: np.ndarray, sides: int) -> np.ndarray:
    """Return the least multiple of each matrix's block diagonal that bounds the matrix above."""
    blocks = side_blocks(matrices, sides)
    count, _, modes, _ = blocks.shape
    whitening = np.linalg.inv(np.linalg.cholesky(blocks))
    rows = merge(whitening @ matrices.reshape(count, sides, modes, sides * modes), 1)
    whitened = merge(whitening @ rows.swapaxes(1, 2).reshape(count, sides, modes, sides * modes), 1)
    return np.linalg.eigvalsh(whitened)[:, -1, None, None, None] * blocks

"""The rows of the momentum equation that the solvers leave out, and that give the pressure."""

import numpy as np

from ..kernels.cell_blocks import CellBlocks
from ..mesh.simplex import tabulate
from .cell_system import Systems
from .problem import DiscreteProblem


class PressureRows:
    """The momentum equation tested with the non-solenoidal basis functions.

    The divergence of each such function is one pressure mode, so each row gives one coefficient.

    Parameters
    ----------
    problem
        The discretised flow problem.
    stokes
        Maps a slice of cells to their Stokes matrices, with rows for all basis functions. It is
        called once for each chunk of cells.

    Attributes
    ----------
    integrals
        The integrals of the pressure modes, as [cell, mode].
    """

    def __init__(self, problem: DiscreteProblem, stokes: Systems) -> None:
        cell = problem.reference
        operators = problem.operators
        count = problem.geometry.cells
        free = cell.solenoidal
        columns = cell.sides * problem.unknowns.used.shape[1]
        self._blocks = CellBlocks((count, cell.size - free, 2 * free + columns), problem.comm)
        self._divergence = np.empty((count, cell.size - free))
        for cells in operators.chunks():
            system = stokes(cells)
            traces = system.coupling(slice(free, None)).swapaxes(1, 2)
            parts = system.velocity[:, free:, :free], traces, operators.mass(cells)[:, free:, :free]
            self._blocks[cells] = np.concatenate(parts, axis=2)
            self._divergence[cells] = np.einsum("cii->ci", operators.divergence(cells)[..., free:])
        points, weights = problem.geometry.weights(cell.degree - 1)
        self.integrals = weights @ tabulate(cell.pressure, points)  # [cell, mode]

    def pressure(
        self, velocity: np.ndarray, traces: np.ndarray, rate: np.ndarray, load: np.ndarray | float
    ) -> np.ndarray:
        """Return the pressure that balances the momentum equation, as [cell, mode].

        Parameters
        ----------
        velocity
            The velocity u, as [cell, divergence-free function].
        traces
            The (λ, û) of all sides of each cell, as [cell, side and facet unknown].
        rate
            The time derivative ∂ₜu, as [cell, divergence-free function].
        load
            The body forces less the convection, as [cell, non-solenoidal function], or 0.
        """
        return (load - self._blocks(np.hstack([velocity, traces, rate]))) / self._divergence

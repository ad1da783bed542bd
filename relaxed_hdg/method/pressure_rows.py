"""The rows of the momentum equation that the solvers leave out, and that give the pressure."""

import numpy as np

from ..kernels.cell_blocks import CellBlocks
from ..mesh.simplex import tabulate
from .cell_system import Systems
from .problem import DiscreteProblem


class PressureRows:
    """Those of the expanding functions, each of which sees one mode of the pressure."""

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
        """[cell, mode], from u, (λ, û) by cell, ∂ₜu, and forcing less convection in these rows."""
        return (load - self._blocks(np.hstack([velocity, traces, rate]))) / self._divergence

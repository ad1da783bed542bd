"""The C kernels of scalar_stage.c, which do a scalar's work before and after its trace solve."""

import ctypes
from collections.abc import Sequence
from functools import cache

import numpy as np

from .._support.arrays import merge
from ..kernels import loader
from ..kernels.cell_blocks import CellBlocks
from ..kernels.instructions import instruction_set
from ..kernels.loader import address
from ..mesh.quadrature import rule
from ..mesh.simplex import side_points, tabulate
from ..method.problem import DiscreteProblem
from ..method.reference_cell import ReferenceCell, facet_modes
from .numbering import Numbering

Terms = Sequence[tuple[float, np.ndarray]]  # a weighted sum, of arrays [cell, mode]
_MOST_TERMS = 16


@cache
def _side_jets(cell: ReferenceCell, modes: int) -> np.ndarray:
    """Return the facet moments of the scalar basis and of its reference derivatives.

    The axes are [side, term, facet mode, cell mode]. The first term is the value, and the others
    are the derivatives.
    """
    points, weights = rule(cell.dim - 1, 2 * cell.degree)
    values, slopes = (tabulate(cell.scalar, side_points(cell.dim, points), n) for n in (0, 1))
    jets = np.hstack([values[:, None], slopes]).reshape(cell.sides, len(points), cell.sides, -1)
    return np.einsum("q,qm,sqtn->stmn", weights, facet_modes(cell.degree, points)[:, :modes], jets)


def coupling_factors(problem: DiscreteProblem, coupling: np.ndarray) -> np.ndarray:
    """Return the factors [cell, side, term] that combine `_side_jets` into the cells' coupling.

    The combination is exact only on straight cells.

    Parameters
    ----------
    problem
        The discretisation.
    coupling
        The `tangential` rows of a scalar's `CellSystem`, as [cell, side, facet mode, cell mode].
    """
    cell = problem.reference
    lower = merge(_side_jets(cell, cell.lower_modes), 2)  # every facet uses these modes
    rows = merge(coupling[:, :, : cell.lower_modes], 2)
    return np.einsum("csn,snt->cst", rows, np.linalg.pinv(lower))


class ScalarPasses:
    """The elimination and the back substitution for one symmetric system of a scalar.

    Parameters
    ----------
    problem
        The discretisation.
    numbering
        The rows of the trace system.
    scale
        The scale that gives the trace system a unit diagonal, as [owned facet, mode].
    blocks
        The inverse and the extension that the condensation has stored for each cell.
    factors
        The `coupling_factors` of all cells.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        numbering: Numbering,
        scale: np.ndarray,
        blocks: tuple[CellBlocks, CellBlocks],
        factors: np.ndarray,
    ) -> None:
        geometry = problem.geometry
        facets = problem.facets
        operators = problem.scalar_operators
        target = instruction_set(problem.comm)
        modes = operators.modes
        self._facets = facets
        self._numbering = numbering
        self._scale = scale
        self._shape = geometry.cells, operators.unknowns
        cells = loader.in_batches(np.arange(geometry.cells), target.lanes)
        table = _side_jets(problem.reference, modes).reshape(-1, operators.unknowns)
        panel = loader.best_panel([table, table.T], target)
        pairs = facets.owners, facets.across[facets.owners]
        entries = [numbering.pack(modes * sides[:, None] + np.arange(modes)) for sides in pairs]
        sources = np.where(facets.owns, np.arange(facets.sides), facets.across).astype(np.int32)
        self._sides = facets.side_array(modes)
        self._rhs = np.empty(numbering.size)
        self._arrays = (  # the fields of the C struct `workspace`, kept alive here
            (~geometry.curved[cells].any(1)).astype(np.int64),
            operators.integrals[cells, 0],
            loader.lanes_last(factors[cells]),
            *(each.address for each in (operators.times_mass, *blocks)),
            *(loader.in_panels(each, panel) for each in (table, table.T)),
            np.column_stack(entries).astype(np.int32),
            numbering.pack(scale).copy(),
            sources.reshape(-1, facets.per_cell)[cells].swapaxes(1, 2).copy(),
            self._sides,
            loader.aligned_zeros(len(cells), operators.unknowns, target.lanes),
        )
        self._record = loader.record(geometry.cells, numbering.size, *self._arrays)
        self._workspace, self._rhs_address = address(self._record), address(self._rhs)
        self._weights = (ctypes.c_double * _MOST_TERMS)()
        self._pointers = (ctypes.c_int64 * _MOST_TERMS)()
        self._lists = ctypes.addressof(self._weights), ctypes.addressof(self._pointers)
        self._side_load: np.ndarray | None = None
        sizes = {"SIDES": facets.per_cell, "NC": operators.unknowns, "NM": modes, "PANEL": panel}
        dll = loader.library("scalar_stage.c", problem.comm, **sizes)
        self._eliminate, self._collect, self._place, self._substitute = (
            loader.function(dll, name) for name in ("eliminate", "collect", "place", "substitute")
        )

    def eliminate(self, past: Terms, loads: Terms, side_load: np.ndarray) -> np.ndarray:
        """Return the trace system's right-hand side, for the load M Σ past + Σ loads. Collective.

        The arguments are those of `ScalarTraceSolver.step`. The next call overwrites the result.
        """
        if side_load is not self._side_load:
            self._data = self._numbering.pack(self._scale * self._facets.sum(side_load))
            self._side_load, self._data_address = side_load, address(self._data)
        for index, (weight, array) in enumerate((*past, *loads)):
            self._weights[index], self._pointers[index] = weight, address(array)
        self._eliminate(self._workspace, len(past), len(past) + len(loads), *self._lists)
        self._facets.exchange(self._sides)
        self._collect(self._workspace, self._data_address, self._rhs_address)
        return self._rhs

    def substitute(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the scalar as [cell, mode], for the load of the last `eliminate`. Collective.

        Parameters
        ----------
        unknowns
            This rank's part of the solution of the trace system.
        """
        result = np.empty(self._shape)
        self._place(self._workspace, address(unknowns))
        self._facets.exchange(self._sides)
        self._substitute(self._workspace, address(result))
        return result

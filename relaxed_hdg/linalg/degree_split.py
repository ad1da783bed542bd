"""The trace system split by degree, for flows in which convection dominates.

There the pressure's Schur complement has no cheap likeness. But only the mean fluxes see the
pressures. So the split "low" takes the pressures with the lowest facet modes, a flow problem of its
own that is solved directly, and "high" is a velocity block that a sweep can handle. Beside
stretched cells the modes are too strongly coupled to be parted, and all are "low".
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..kernels.cell_blocks import CellBlocks
from ..method.problem import DiscreteProblem
from .condensation import TermSizes
from .flux_condensation import FluxCondensation
from .numbering import Chunks, Numbering, assemble_blocks
from .trace_ksp import TraceKSP

# Of each component. In 2D the linear ones halve the iterations, and in 3D they do not pay.
_LOW_MODES = {2: 2, 3: 1}


class DegreeSplitCondensation(FluxCondensation):
    """A rank's rows are the high ones, then the low ones, then the pressures.

    The matrix is a nest of four blocks, which the field split then need not copy.
    """

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._in_layer = problem.modes.beside_stretched
        self._nest: PETSc.Mat = None
        facets = problem.facets
        self._cells, self._local = np.divmod(facets.owners, facets.per_cell)  # of the owners
        entries = np.ones(facets.owned), (self._cells, np.arange(facets.owned))
        self._to_cells = sparse.csr_array(entries, (facets.cells, facets.owned))

    def _kept(self, chunks: Chunks, term_sizes: TermSizes) -> Chunks:
        """Only the rows and columns of the owners' fluxes, which take a third of the memory."""
        modes = self._unknowns.modes
        sides = self._cell.sides
        size = self._facet_size
        shape = self._facets.owned, modes, size
        self._rows, self._columns = (CellBlocks(shape, self._comm) for _ in range(2))
        for cells, matrices in chunks:
            own = slice(*np.searchsorted(self._cells, [cells.start, cells.stop]).tolist())
            for kept, whole in ((self._rows, matrices), (self._columns, matrices.mT)):
                by_side = whole.reshape(len(whole), sides, size // sides, size)
                kept[own] = by_side[self._cells[own] - cells.start, self._local[own], :modes]
            yield cells, matrices
        self._check()

    def _reaction(self, given: np.ndarray) -> np.ndarray:
        fluxes = np.ascontiguousarray(given[self._facets.owners, : self._unknowns.modes])
        return (self._to_cells @ self._columns.transposed(fluxes)).reshape(given.shape)

    def _multipliers(
        self, rows: np.ndarray, traces: np.ndarray, pressure: np.ndarray
    ) -> np.ndarray:
        facets = self._facets
        by_cell = traces.reshape(facets.cells, facets.per_cell * traces.shape[1])
        owned = rows[facets.owners, : self._unknowns.modes] - self._rows(by_cell[self._cells])
        owned[:, 0] += pressure[self._cells]
        return facets.spread(owned)

    def _matrix(self, matrices: Chunks, fixed: np.ndarray, pinned: np.ndarray) -> PETSc.Mat:
        if self._nest is None:
            modes = self._unknowns.modes
            used = self._unknowns.used
            dim = self._cell.dim
            unknown = np.arange(used.shape[1])
            is_low = (unknown % modes < _LOW_MODES[dim]) & (unknown < dim * modes)
            for first in self._unknowns.scalars:
                is_low[first : first + _LOW_MODES[dim]] = True
            is_low = is_low | self._in_layer[:, None]
            self._high = Numbering(self._facets, used & ~is_low)
            self._high.store_by_blocks()
            self._low = Numbering(self._facets, used & is_low, has_pressures=True)
        blocks = assemble_blocks((self._high, self._low), matrices, fixed, pinned)
        if self._nest is None:
            self._nest = PETSc.Mat().createNest(blocks, comm=self._comm)
            self._nest.setVecType("standard")
        self._nest.assemble()
        return self._nest

    def _configure(self, pc: PETSc.PC) -> None:
        high, low = self._nest.getNestISs()[0]
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(("low", low), ("high", high))
        # ILU takes as much memory again, but SOR diverges where convection dominates in a cell.
        is_widened = self._unknowns.used.shape[1] > self._cell.dim * self._unknowns.modes
        sweep = "sor" if self._cell.dim == 3 and not is_widened else "bjacobi"
        pc.getFieldSplitSubKSP()[1].getPC().setType(sweep)
        pc.setFromOptions()

    def _scaled(self, momentum: np.ndarray, continuity: np.ndarray) -> np.ndarray:
        rows = (part.pack(self._scale * momentum) for part in (self._high, self._low))
        return np.concatenate([*rows, self._pressure_scale * continuity])

    def _unscaled(self, unknowns: np.ndarray) -> np.ndarray:
        low = self._low.unpack(unknowns[self._high.size :])
        return self._scale * (self._high.unpack(unknowns) + low)

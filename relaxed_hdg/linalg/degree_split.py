"""The trace system split by polynomial degree, for flows in which convection dominates.

In such flows the pressure's Schur complement has no cheap approximation. But only the mean fluxes
are coupled to the pressures. So the field "low" takes the pressures and the lowest facet modes,
which form a flow problem of their own and are solved directly. The field "high" is a pure velocity
block, for which one sweep of SOR or ILU is enough. Beside stretched cells the modes are too
strongly coupled to be separated, so all of them are "low".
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

# The number of low modes of each component, by dimension. In 2D the linear modes halve the
# iterations, and in 3D they do not pay.
_LOW_MODES = {2: 2, 3: 1}


class DegreeSplitCondensation(FluxCondensation):
    """The condensation for the `degree` split, which preconditions Newton's method.

    A rank's rows are the high modes, then the low modes, then the pressures. The matrix is a nest
    of four blocks, so the field split does not need to copy them.
    """

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._in_layer = problem.modes.beside_stretched
        self._nest: PETSc.Mat = None
        facets = problem.facets
        self._cells, self._local = np.divmod(facets.owners, facets.per_cell)  # of each owner side
        entries = np.ones(facets.owned), (self._cells, np.arange(facets.owned))
        self._to_cells = sparse.csr_array(entries, (facets.cells, facets.owned))

    def _kept(self, chunks: Chunks, term_sizes: TermSizes) -> Chunks:
        """Yield the cells' matrices, and store the rows and columns of the owners' fluxes.

        These take a third of the memory of the whole matrices.
        """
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

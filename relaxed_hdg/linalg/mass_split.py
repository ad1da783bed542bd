"""The trace system split into û and λ, for short time steps.

Where the mass term dominates in every cell, û only follows the velocity of the cells beside it. The
block of λ is then a Laplacian, with a ninth of the matrix's entries. Only that block is assembled.
The whole matrix is applied from the cells' symmetric blocks, which take under half the memory of an
assembled matrix.
"""

from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from .._support.parallel import total
from ..method.cell_system import CellSystem, Systems
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from .condensation import (
    CONDENSE,
    ELIMINATE,
    SUBSTITUTE,
    MultiplierCondensation,
    Solution,
    TermSizes,
)
from .facet_basis import FacetBasis, side_blocks, transformed
from .facet_laplacian import FacetLaplacian
from .matrices import callbacks, set_unreachable
from .numbering import Numbering
from .trace_ksp import TraceKSP

_SWEEPS = 3  # of the smoother for λ, both before the coarse level and after it


class MassSplitCondensation(MultiplierCondensation):
    """The condensation for the `mass` split, whose preconditioner is block diagonal.

    A rank's rows are those of û, and then those of λ. The rows of λ are negated, which makes their
    block positive. Each of the two fields is in its own `FacetBasis`.
    """

    def __init__(self, problem: DiscreteProblem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._modes = modes = problem.modes.count
        self._tangential = Numbering(problem.facets, used[:, modes:])
        self._laplacian = FacetLaplacian(problem, used[:, :modes], ~problem.boundary.closed)
        self._operator: PETSc.Mat = None

    def set_system(self, systems: Systems, unknowns: FacetUnknowns, term_sizes: TermSizes) -> None:
        """Condense, assemble the block of λ alone, and set up the solver. Collective."""
        facets = self._facets
        modes = self._modes
        sides = self._cell.sides
        width = unknowns.used.shape[1]
        fixed = unknowns.fixed[facets.owners]
        self._schur = self._facet_blocks(symmetric=True)
        self._stiffness = np.empty((facets.cells, self._cell.solenoidal))
        laplacians = np.empty((facets.cells, sides, modes, sides, modes))
        own = np.empty((facets.cells, sides, width - modes, width - modes))

        def observed(cells: slice) -> CellSystem:
            system = systems(cells)
            free = slice(self._cell.solenoidal)
            self._stiffness[cells] = np.einsum("cii->ci", system.velocity[:, free, free])
            return system

        with CONDENSE:
            for cells, matrices in self._condense(observed, symmetric=True):
                self._schur[cells] = matrices
                by_side = matrices.reshape(len(matrices), sides, width, sides, width)
                laplacians[cells] = -by_side[:, :, :modes, :, :modes]
                own[cells] = side_blocks(matrices, sides)[:, :, modes:, modes:]
            laplacian = self._laplacian.assemble(laplacians.reshape(-1, *(sides * modes,) * 2))
            self._basis = FacetBasis(facets, self._tangential, own, fixed[:, modes:])
            del laplacians, own
            self._change_basis()
            if self._operator is None:
                self._create_matrices(laplacian)
            for matrix in (self._operator, self._blocks_alone):
                matrix.assemble()  # tells the KSP that the matrix has changed
            if self._encloses:
                level = np.broadcast_to(np.eye(modes, 1), (facets.owned, modes, 1))
                level = self._laplacian.basis.coefficients(level)[..., 0]
                set_unreachable(self._operator, self._laplacian.numbering.pack(level))
        self._trace.set_matrix(self._operator, self._configure, self._blocks_alone)

    def _change_basis(self) -> None:
        """Rewrite the cells' stored matrices in the facet bases of λ and û."""
        normal = self._laplacian.basis.by_side()
        along = self._basis.by_side()
        modes = self._modes
        for cells in self._chunks():
            basis = np.pad(along[cells], ((0, 0), (0, 0), (modes, 0), (modes, 0)))
            basis[:, :, :modes, :modes] = normal[cells]
            ((_, matrices),) = transformed([(slice(None), self._schur[cells])], basis)
            self._schur[cells] = matrices

    def _create_matrices(self, laplacian: PETSc.Mat) -> None:
        sizes = [(numbering.size, None) for numbering in (self._tangential, self.numbering)]
        identity = PETSc.Mat().createConstantDiagonal((sizes[0],) * 2, 1.0, comm=self._comm)
        self._blocks_alone = PETSc.Mat().createNest(
            [[identity, None], [None, laplacian]], comm=self._comm
        )
        self._blocks_alone.setVecType("standard")
        context = callbacks(self, "mult")
        self._operator = PETSc.Mat().createPython((sizes[1],) * 2, context, self._comm)
        self._operator.setUp()

    def _configure(self, pc: PETSc.PC) -> None:
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        pc.setFieldSplitIS(*zip(("tangential", "multiplier"), self._blocks_alone.getNestISs()[0]))
        pc.setFromOptions()
        pc.setUseAmat(False)
        pc.setUp()
        levels = self._trace.keep(self._laplacian.levels)
        multiplier = pc.getFieldSplitSubKSP()[1]
        levels.configure(multiplier.getPC(), symmetric=True, sweeps=_SWEEPS)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply `x` by the whole trace matrix, into `y`, as PETSc's Python matrix requires."""
        normal = self._laplacian.numbering
        along = self._tangential
        modes = self._modes
        owned = np.hstack([normal.unpack(x.array_r[along.size :]), along.unpack(x.array_r)])
        traces = self._facets.spread(owned)
        sums = self._facets.sum(self._schur(traces).reshape(traces.shape))
        rows = y.array_w
        rows[: along.size] = along.pack(sums[:, modes:])
        rows[along.size :] = normal.pack(-sums[:, :modes])

    def _size(self, velocity: np.ndarray) -> float:
        """Return the size of a cell velocity, in the units of the residual.

        The constant factor makes this split leave the same divergence as the `viscous` split.
        """
        energy = np.einsum("cn,cn,cn->", self._stiffness, velocity, velocity)
        return 0.3 * total(self._comm, energy) ** 0.5

    def solve(self, load: np.ndarray, side_load: np.ndarray, sequence: Hashable) -> Solution:
        """Solve for (λ, û) to a tolerance that is relative to the velocity. Collective."""
        normal = self._laplacian.basis
        along = self._basis
        modes = self._modes
        with ELIMINATE:
            loads = self._facet_load(load, side_load)
            unconstrained = self._inverse(load)
            rhs = np.concatenate([along.rows(loads[:, modes:]), -normal.rows(loads[:, :modes])])

        def substitute(unknowns: np.ndarray) -> tuple[Solution, float]:
            with SUBSTITUTE:
                multipliers = normal.values(unknowns[self._tangential.size :])
                traces = np.hstack([multipliers, along.values(unknowns)])
                solution = self._solution(unconstrained, traces)
            return solution, self._size(solution.velocity)

        # The right-hand side holds only the jumps of the unconstrained velocity, so the tolerance
        # refers to the size of that velocity.
        return self._trace.solve_for_velocity(rhs, sequence, substitute, self._size(unconstrained))

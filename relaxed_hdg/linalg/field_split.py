"""The trace system as a Stokes saddle point, for PCFIELDSPLIT.

Split into λ and û, the trace system has a û block like curl-curl, and iterations grow like 1/h. So
here the normal moments ū that both cells share are unknowns, and the multipliers that hold each
cell to them are eliminated with it, all but their mean. What remains is a vector Laplacian plus
mass in (ū, û), the split "velocity", and one "pressure" for each cell. The solution is the same.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._parallel import reduce
from ..discretisation.operators import CellSystem, merge
from ..discretisation.problem import Problem
from .cell_blocks import CellBlocks
from .condensation import (
    CONDENSE,
    ELIMINATE,
    SUBSTITUTE,
    Condensation,
    Physics,
    Solution,
    add_facet_blocks,
)
from .options import SolverOptions
from .preconditioners import PressureSchur, VertexSpace
from .trace_ksp import assemble, refreshed


class SplitCondensation(Condensation):
    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        super().__init__(problem, options)
        facets = problem.facets
        self._vertices = VertexSpace(problem.mesh, problem.geometry, facets, problem.boundary)
        self._pressure_pc = PressureSchur(problem.geometry, facets, problem.boundary)
        self._prolongation: PETSc.Mat | None = None
        self._splits: list[tuple[str, PETSc.IS]] = []
        self._configured = False
        self._sign = np.where(facets.owns, 1.0, -1.0)[:, None]  # ū is the owner's outward flux

    def set_system(self, system: CellSystem, fixed: np.ndarray, physics: Physics) -> None:
        facets = self._facets
        self._modes, self._width = system.normal.shape[2], fixed.shape[1]
        self._fixed = fixed
        # On the boundary ū is given exactly where λ is not.
        fixed = fixed.copy()
        fixed[facets.on_boundary, : self._modes] ^= True
        fixed = fixed[facets.owners]
        with CONDENSE:
            matrices = self._condense(system)
            self._basis, inverse_basis = self._orthonormal_basis(matrices, fixed)
            self._pressure_scale = self._pressure_pc.update(physics)
            matrix = self._assemble(matrices, fixed)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
            if physics.viscosity and self._vertices.size:
                prolongation = self._vertices.prolongation(inverse_basis, self._modes)
                self._prolongation = refreshed(self._prolongation, prolongation)
        self._trace.set_matrix(matrix, self._configure)

    def _condense(self, system: CellSystem) -> np.ndarray:
        """The cells' matrices in (ū, û), with a last row and column of zeros for the pressure."""
        cells, sides, modes, width = (
            self._facets.cells,
            self._facets.per_cell,
            self._modes,
            self._width,
        )
        self._functions = size = system.velocity.shape[2]
        normal = merge(system.normal[..., :size], 1)
        local = np.zeros((cells, size + sides * modes, size + sides * modes))
        local[:, :size, :size] = system.velocity[:, :size]
        local[:, size:, :size], local[:, :size, size:] = normal, normal.swapaxes(1, 2)
        inverse = np.linalg.inv(local)

        def coupling(tangential: np.ndarray) -> np.ndarray:
            rows = np.zeros((cells, sides, width, local.shape[1]))
            rows[:, :, modes:, :size] = tangential[..., :size]
            multipliers = np.eye(sides * modes).reshape(sides, modes, -1)
            rows[:, :, :modes, size:] = -self._sign.reshape(cells, sides, 1, 1) * multipliers
            return np.pad(merge(rows, 1), ((0, 0), (0, 1), (0, 0)))

        matrices = coupling(system.tangential) @ -inverse
        matrices = matrices @ coupling(system.tangential_columns).swapaxes(1, 2)
        add_facet_blocks(matrices, system.facet, width)
        self._inverse = CellBlocks(inverse, self._comm, system.symmetric)
        self._rows = self._columns = CellBlocks(merge(system.tangential[..., :size], 1), self._comm)
        if not system.symmetric:
            self._columns = CellBlocks(merge(system.tangential_columns[..., :size], 1), self._comm)
        return matrices

    def _orthonormal_basis(
        self, matrices: np.ndarray, fixed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The basis in which each facet's diagonal block is the identity, and its inverse.

        In it a point smoother is a facet smoother, and residuals do not depend on units or on ν.
        """
        facets, width = self._facets, self._width
        own = [matrices[:, side, side] for side in self._side_slices()]
        blocks = facets.sum(np.stack(own, 1).reshape(facets.sides, width**2))
        blocks = blocks.reshape(facets.owned, width, width)
        free = ~fixed[:, :, None] & ~fixed[:, None, :]
        blocks = np.where(free, (blocks + blocks.swapaxes(1, 2)) / 2, blocks * np.eye(width))
        values, vectors = np.linalg.eigh(blocks)
        roots = np.sqrt(np.abs(values))[:, None, :]
        transposed = vectors.swapaxes(1, 2)
        return free * (vectors / roots @ transposed), free * (vectors * roots @ transposed)

    def _side_slices(self) -> list[slice]:
        return [slice(s * self._width, (s + 1) * self._width) for s in range(self._facets.per_cell)]

    def _assemble(self, matrices: np.ndarray, fixed: np.ndarray) -> PETSc.Mat:
        facets, width, comm = self._facets, self._width, self._comm
        cells, sides = facets.cells, facets.per_cell
        divergence = -self._sign.reshape(cells, sides) * self._pressure_scale[:, None]
        matrices[:, -1, :-1:width] = matrices[:, :-1:width, -1] = divergence
        basis = facets.spread(merge(self._basis, 1)).reshape(cells, sides, width, width)
        for side, own in enumerate(self._side_slices()):
            matrices[:, own] = basis[:, side] @ matrices[:, own]
            matrices[:, :, own] = matrices[:, :, own] @ basis[:, side]

        size = fixed.size + cells
        numbers = comm.scan(size) - size + np.arange(size, dtype=PETSc.IntType)
        velocity, pressure = numbers[: fixed.size].reshape(fixed.shape), numbers[fixed.size :]
        if not self._splits:
            self._splits = [
                ("velocity", PETSc.IS().createGeneral(velocity.ravel(), comm=comm)),
                ("pressure", PETSc.IS().createGeneral(pressure, comm=comm)),
            ]
            self._splits[0][1].setBlockSize(width)
        index = np.column_stack([facets.spread(velocity).reshape(cells, sides * width), pressure])
        length = (2 * sides - 1) * width + 2
        return assemble(comm, (size, size), index, index, matrices, length, (1, 1), velocity[fixed])

    def _configure(self, pc: PETSc.PC) -> None:
        if self._configured:
            return
        self._configured = True
        pc.setFieldSplitIS(*self._splits)
        pc.setUp()
        velocity, pressure = (ksp.getPC() for ksp in pc.getFieldSplitSubKSP()[:2])
        if velocity.getType() == "mg":
            if self._prolongation is None:
                velocity.setType("sor")
            else:
                velocity.setMGInterpolation(1, self._prolongation)
        if pressure.getType() == "python" and pressure.getPythonContext() is None:
            pressure.setPythonContext(self._pressure_pc)

    def solve(
        self, load: np.ndarray, side_load: np.ndarray, guess: np.ndarray | None = None
    ) -> Solution:
        facets, modes, size = self._facets, self._modes, self._functions
        cells, sides, tangential = facets.cells, facets.per_cell, self._width - self._modes
        with ELIMINATE:
            given = side_load[:, :modes].reshape(cells, sides * modes)
            local_load = np.hstack([load, np.zeros((cells, 1)), given])
            local = self._inverse(local_load)
            shear = self._rows(local[:, :size].copy()).reshape(facets.sides, tangential)
            multipliers = local[:, size:].reshape(facets.sides, modes)
            rows = np.hstack([self._sign * multipliers, side_load[:, modes:] - shear])
            momentum = np.einsum("fij,fj->fi", self._basis, facets.sum(rows))
            continuity = self._pressure_scale * given[:, ::modes].sum(1)
            if self._encloses:  # a net flux, if only from round-off, would stall the iteration
                level = 1 / self._pressure_scale
                net, unit = reduce(self._comm, [level @ continuity, level @ level], MPI.SUM)
                continuity -= net / unit * level
        unknowns = self._trace.solve(np.concatenate([momentum.ravel(), continuity]), guess)
        with SUBSTITUTE:
            scaled = unknowns[: momentum.size].reshape(momentum.shape)
            traces = facets.spread(np.einsum("fij,fj->fi", self._basis, scaled))
            slip = traces[:, modes:].copy().reshape(cells, sides * tangential)
            local_load[:, :size] -= self._columns.transposed(slip)
            local_load[:, size:] += (self._sign * traces[:, :modes]).reshape(given.shape)
            local = self._inverse(local_load)
            traces[:, :modes] = local[:, size:].reshape(facets.sides, modes)
            traces[:, 0] += np.repeat(self._pressure_scale * unknowns[momentum.size :], sides)
            traces[self._fixed] = 0
        return Solution(local[:, : size - 1].copy(), traces, unknowns)

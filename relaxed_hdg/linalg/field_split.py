"""The trace system as a Stokes saddle point, for PCFIELDSPLIT.

Split into λ and û, the trace system has a û block like curl-curl, and iterations grow like 1/h. In
the fluxes it is a vector Laplacian plus mass in (ū, û), the split "velocity", with one "pressure"
for each cell.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._parallel import anywhere, reduce
from ..discretisation.operators import merge
from ..discretisation.problem import Problem
from .condensation import Physics
from .flux_condensation import FluxCondensation
from .options import SolverOptions
from .pressure_schur import PressureSchur
from .trace_ksp import refreshed
from .velocity_block import LayerSmoother, VertexSpace


class SplitCondensation(FluxCondensation):
    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        super().__init__(problem, options)
        facets = problem.facets
        self._vertices = VertexSpace(problem.mesh, problem.geometry, facets, problem.boundary)
        self._pressure_pc = PressureSchur(problem.geometry, facets, problem.boundary)
        self._prolongation: PETSc.Mat | None = None
        self._configured = False
        self._in_layer = problem.modes.beside_stretched[facets.owners]
        self._has_layers = anywhere(self._comm, self._in_layer.any())
        options.choose_smoother(self._has_layers)

    def _assemble(self, matrices: np.ndarray, fixed: np.ndarray, physics: Physics) -> PETSc.Mat:
        facets, width = self._facets, fixed.shape[1]
        slices = [slice(side * width, (side + 1) * width) for side in range(facets.per_cell)]
        own = np.stack([matrices[:, side, side] for side in slices], 1)
        blocks = facets.sum(own.reshape(facets.sides, width**2))
        self._basis, inverse = _orthonormal_basis(blocks.reshape(-1, width, width), fixed)
        if physics.viscosity and self._vertices.size:
            prolongation = self._vertices.prolongation(inverse, self._unknowns, self._numbering)
            self._prolongation = refreshed(self._prolongation, prolongation)
        self._pressure_scale = self._pressure_pc.update(physics)
        self._add_divergence(matrices)
        basis = facets.spread(merge(self._basis, 1)).reshape(own.shape)
        for side, rows in enumerate(slices):
            matrices[:, rows] = basis[:, side].swapaxes(1, 2) @ matrices[:, rows]
            matrices[:, :, rows] = matrices[:, :, rows] @ basis[:, side]
        return self._numbering.assemble(matrices, fixed)

    def _configure(self, pc: PETSc.PC) -> None:
        if self._configured:
            return
        self._configured, numbering = True, self._numbering
        rows = PETSc.IS().createGeneral(numbering.pack(numbering.owned), comm=self._comm)
        rows.setBlockSize(numbering.block_size)
        pressures = PETSc.IS().createGeneral(numbering.pressures, comm=self._comm)
        pc.setFieldSplitIS(("velocity", rows), ("pressure", pressures))
        pc.setUp()
        velocity, pressure = (ksp.getPC() for ksp in pc.getFieldSplitSubKSP()[:2])
        if velocity.getType() == "mg" and self._prolongation is None:
            velocity.setType("python" if self._has_layers else "sor")
        if velocity.getType() == "mg":
            velocity.setMGInterpolation(1, self._prolongation)
            smoother = velocity.getMGSmoother(1)
            smoother.setFromOptions()
            velocity = smoother.getPC()
        if velocity.getType() == "python" and velocity.getPythonContext() is None:
            in_layer = np.repeat(self._in_layer, numbering.block_sizes)
            velocity.setPythonContext(LayerSmoother(in_layer))
        if pressure.getType() == "python" and pressure.getPythonContext() is None:
            pressure.setPythonContext(self._pressure_pc)

    def _scaled(self, momentum: np.ndarray, continuity: np.ndarray) -> np.ndarray:
        continuity = self._pressure_scale * continuity
        if self._encloses:  # a net flux, if only from round-off, would stall the iteration
            level = 1 / self._pressure_scale
            net, unit = reduce(self._comm, [level @ continuity, level @ level], MPI.SUM)
            continuity -= net / unit * level
        rows = self._numbering.pack(np.einsum("fji,fj->fi", self._basis, momentum))
        return np.concatenate([rows, continuity])

    def _unscaled(self, unknowns: np.ndarray) -> np.ndarray:
        return np.einsum("fij,fj->fi", self._basis, self._numbering.unpack(unknowns))


def _orthonormal_basis(blocks: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in which each facet's diagonal block is the identity, and their inverse.

    In them a point smoother is a facet smoother, and residuals do not depend on units or on ν.
    """
    free = ~fixed[:, :, None] & ~fixed[:, None, :]
    # ū and û have different units, and eigenvalues are only as good as the largest one.
    size = np.sqrt(np.abs(np.einsum("fii->fi", blocks)) + fixed)
    scaled = (blocks + blocks.swapaxes(1, 2)) / (2 * size[:, :, None] * size[:, None, :])
    values, vectors = np.linalg.eigh(np.where(free, scaled, np.eye(blocks.shape[1])))
    roots, transposed = np.sqrt(np.abs(values))[:, None, :], vectors.swapaxes(1, 2)
    return (
        free * (vectors / roots @ transposed) / size[:, :, None],
        free * (vectors * roots @ transposed) * size[:, None, :],
    )

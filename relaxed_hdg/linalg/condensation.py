"""Static condensation of a `CellSystem` onto the multipliers and the facet velocities."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.modes import FacetUnknowns
from ..discretisation.operators import CellSystem, merge
from ..discretisation.problem import Problem
from .block_ldl import BlockLDL
from .cell_blocks import CellBlocks
from .numbering import Numbering
from .options import SolverOptions
from .trace_ksp import TraceKSP

CONDENSE = PETSc.Log.Event("HDGCondense")
ELIMINATE = PETSc.Log.Event("HDGEliminate")
SUBSTITUTE = PETSc.Log.Event("HDGBackSubstitute")


@dataclass(frozen=True)
class Solution:
    velocity: np.ndarray  # [cell, divergence-free function]
    traces: np.ndarray  # [side, facet unknown], zero where fixed
    unknowns: np.ndarray  # the KSP's own, from which later guesses can be made


@dataclass(frozen=True)
class Physics:
    """The size of the two terms of the velocity block, which a preconditioner must know."""

    viscosity: float
    inertia: float


def add_facet_blocks(matrices: np.ndarray, blocks: np.ndarray, width: int) -> None:
    """Adds [cell, side, row, column] at the end of each side's diagonal block of that width."""
    for side in range(blocks.shape[1]):
        own = slice((side + 1) * width - blocks.shape[2], (side + 1) * width)
        matrices[:, own, own] += blocks[:, side]


class Condensation(ABC):
    """Eliminates each cell's unknowns with stored blocks, and solves for the rest with a KSP."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self._facets, self._comm = problem.facets, problem.comm
        self._encloses = problem.boundary.encloses
        self._trace = TraceKSP(options, problem.comm)
        self.ksp: PETSc.KSP = self._trace.ksp

    @property
    def is_direct(self) -> bool:
        return self._trace.is_direct

    @abstractmethod
    def set_system(self, system: CellSystem, unknowns: FacetUnknowns, physics: Physics) -> None:
        """Condenses, assembles and factors. Collective."""

    @abstractmethod
    def solve(
        self, load: np.ndarray, side_load: np.ndarray, guess: np.ndarray | None = None
    ) -> Solution:
        """For loads [cell, divergence-free function] and [side, facet unknown]. Collective."""


class MultiplierCondensation(Condensation):
    """The trace system in (λ, û).

    A cell's velocity is sought among the divergence-free functions, so its pressure drops out.
    """

    def set_system(self, system: CellSystem, unknowns: FacetUnknowns, physics: Physics) -> None:
        facets, fixed = self._facets, unknowns.fixed.copy()
        self._numbering = numbering = Numbering(facets, unknowns.used)
        width, free = fixed.shape[1], slice(system.velocity.shape[2] - 1)
        if self._encloses:  # the pressure level is free
            fixed[facets.number == 0, 0] = True
        with CONDENSE:
            rows, columns = (
                merge(np.concatenate([system.normal[..., free], block[..., free]], axis=2), 1)
                for block in (system.tangential, system.tangential_columns)
            )
            velocity = system.velocity[:, free, free]
            inverse = np.linalg.inv(velocity)
            extension = np.linalg.solve(velocity, columns.swapaxes(1, 2))
            schur = -rows @ extension
            add_facet_blocks(schur, system.facet, width)

            # A unit diagonal makes pivots and residuals independent of the units and of ν.
            diagonal = facets.sum(np.einsum("cii->ci", schur).reshape(fixed.shape))
            self._scale = ~fixed[facets.owners] / np.sqrt(np.abs(diagonal) + (diagonal == 0))
            scale = facets.spread(self._scale).reshape(schur.shape[:2])
            schur *= scale[:, :, None]
            schur *= scale[:, None, :]
            matrix = numbering.assemble(schur, fixed[facets.owners])
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
            del schur

            self._inverse = CellBlocks(inverse, self._comm, system.symmetric)
            self._extension = self._restriction = CellBlocks(extension, self._comm)
            if not system.symmetric:
                self._restriction = CellBlocks((rows @ inverse).swapaxes(1, 2), self._comm)
        self._cell_shape = scale.shape
        self._trace.set_matrix(matrix, self._configure)

    def _configure(self, pc: PETSc.PC) -> None:
        if pc.getType() == "python" and pc.getPythonContext() is None:
            pc.setPythonContext(BlockLDL(self._numbering.block_sizes))

    def solve(
        self, load: np.ndarray, side_load: np.ndarray, guess: np.ndarray | None = None
    ) -> Solution:
        with ELIMINATE:
            reaction = self._restriction.transposed(load).reshape(side_load.shape)
            rhs = self._facets.sum(np.subtract(side_load, reaction, out=reaction))
            rhs *= self._scale
        unknowns = self._trace.solve(self._numbering.pack(rhs), guess)
        with SUBSTITUTE:
            traces = self._facets.spread(self._scale * self._numbering.unpack(unknowns))
            velocity = self._inverse(load)
            velocity -= self._extension(traces.reshape(self._cell_shape))
        return Solution(velocity, traces, unknowns)

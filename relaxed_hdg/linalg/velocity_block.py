"""The coarse space and the smoother for the field split's velocity block."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.boundary import Boundary
from ..discretisation.facets import Facets, SharedNodes
from ..discretisation.geometry import Geometry
from ..discretisation.modes import FacetUnknowns
from ..discretisation.quadrature import rule
from ..discretisation.reference import barycentric, facet_modes
from .numbering import Numbering
from .trace_ksp import assemble, factorisation, refreshed

_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class VertexSpace:
    """Continuous P1 velocities that vanish on walls: the coarse level under the facet smoother."""

    def __init__(
        self, mesh: fd.MeshGeometry, geometry: Geometry, facets: Facets, boundary: Boundary
    ) -> None:
        self._geometry, self._facets = geometry, facets
        nodes = SharedNodes(fd.FunctionSpace(mesh, "CG", 1))
        on_wall = np.zeros(nodes.shape)
        corners = np.arange(on_wall.size).reshape(nodes.shape)
        on_wall.flat[geometry.side_corners(boundary.sides[boundary.sticks], corners)] = 1
        free = nodes.sum(on_wall) == 0
        self._owned = int(free.sum())
        self.size = mesh.comm.allreduce(self._owned)
        first = mesh.comm.scan(self._owned) - self._owned
        numbers = nodes.spread(np.where(free, first + np.cumsum(free) - 1, -1))
        self._corners = geometry.side_corners(facets.owners, numbers)

    def prolongation(
        self, to_unknowns: np.ndarray, unknowns: FacetUnknowns, numbering: Numbering
    ) -> PETSc.Mat:
        """`to_unknowns` takes each owned facet's (ū, û) to the KSP's basis. Ignores curvature."""
        facets, dim, modes = self._facets, self._geometry.dim, unknowns.modes
        points, weights = rule(dim - 1, 2)
        linear = (weights * facet_modes(1, points).T) @ barycentric(points) / weights.sum()
        hats = np.pad(linear, ((0, modes), (0, 0)))[:modes]

        corners = self._geometry.side_corners(facets.owners)
        tangents = corners[:, 1:] - corners[:, :1]
        dual_tangents = np.linalg.pinv(tangents).swapaxes(1, 2)
        normals = self._geometry.side_normals()[facets.owners, None]
        frames = np.concatenate([normals, dual_tangents], axis=1)
        width = dim * modes
        values = np.einsum("fix,ma->fimax", frames, hats).reshape(facets.owned, width, dim * dim)

        size = numbering.facet_rows
        rows = np.full(numbering.owned.shape, -1)
        rows[numbering.owned >= 0] = facets.comm.scan(size) - size + np.arange(size)
        columns = (self._corners[:, :, None] * dim + np.arange(dim)).reshape(
            facets.owned, dim * dim
        )
        sizes, blocks = (size, self._owned * dim), (numbering.block_size, dim)
        return assemble(facets.comm, sizes, rows, columns, to_unknowns @ values, dim * dim, blocks)


class LayerSmoother:
    """A PETSc Python PC: a sweep of SOR, and then a solve on the facets of stretched cells.

    Those are coupled far more strongly across their layer than SOR can undo. The solve's KSP has
    the further prefix `layer_`.
    """

    def __init__(self, in_layer: np.ndarray) -> None:
        """`in_layer` is a mask over this rank's rows."""
        self._rows = np.flatnonzero(in_layer)
        self._ksp: PETSc.KSP | None = None
        self._block: PETSc.Mat | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        rows = (matrix.getOwnershipRange()[0] + self._rows).astype(PETSc.IntType)
        layer = PETSc.IS().createGeneral(rows, comm=pc.comm)
        block = matrix.createSubMatrix(layer, layer)
        self._everywhere = block.getSize() == matrix.getSize()
        self._block = refreshed(self._block, block)
        if self._ksp is None:
            self._work, (self._rhs, self._solution) = matrix.createVecLeft(), block.createVecs()
            self._ksp = factorisation(block, f"{pc.getOptionsPrefix()}layer_")
            self._ksp.incrementTabLevel(1, parent=pc)
        self._ksp.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._ksp is not None
        if self._everywhere:
            self._ksp.solve(x, y)
            return
        self._matrix.SOR(x, y, sortype=_SWEEP)
        self._matrix.mult(y, self._work)
        self._rhs.array_w[:] = x.array_r[self._rows] - self._work.array_r[self._rows]
        self._ksp.solve(self._rhs, self._solution)
        y.array[self._rows] += self._solution.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII("Symmetric SOR, and a solve in the layers of stretched cells\n")
            if self._ksp is not None:
                self._ksp.view(viewer)

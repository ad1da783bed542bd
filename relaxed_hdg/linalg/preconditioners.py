"""The two pieces of the field split that PETSc cannot work out from the matrix."""

from math import factorial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._parallel import total
from ..discretisation.boundary import Boundary
from ..discretisation.facets import Facets, SharedNodes
from ..discretisation.geometry import Geometry
from ..discretisation.quadrature import rule
from ..discretisation.reference import barycentric, facet_modes
from .condensation import Physics
from .trace_ksp import assemble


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

    def prolongation(self, to_unknowns: np.ndarray, modes: int) -> PETSc.Mat:
        """`to_unknowns` takes each owned facet's (ū, û) to the KSP's basis. Ignores curvature."""
        facets, dim = self._facets, self._geometry.dim
        points, weights = rule(dim - 1, 2)
        linear = (weights * facet_modes(1, points).T) @ barycentric(points) / weights.sum()
        hats = np.pad(linear, ((0, modes), (0, 0)))[:modes]

        corners = self._geometry.side_corners(facets.owners)
        tangents = corners[:, 1:] - corners[:, :1]
        dual_tangents = np.linalg.solve(tangents @ tangents.swapaxes(1, 2), tangents)
        normals = self._geometry.side_normals()[facets.owners, None]
        frames = np.concatenate([normals, dual_tangents], axis=1)
        width = dim * modes
        values = np.einsum("fix,ma->fimax", frames, hats).reshape(facets.owned, width, dim * dim)

        rows = facets.number[facets.owners, None] * width + np.arange(width)
        columns = (self._corners[:, :, None] * dim + np.arange(dim)).reshape(
            facets.owned, dim * dim
        )
        sizes = rows.size, self._owned * dim
        return assemble(
            facets.comm, sizes, rows, columns, to_unknowns @ values, dim * dim, (width, dim)
        )


class PressureSchur:
    """Cahouet and Chabard's inverse of the Schur complement, as a PETSc Python PC.

    It is ν times the inverse mass matrix, plus σ times the inverse of a two-point Laplacian, whose
    KSP has the further prefix `poisson_`.
    """

    def __init__(self, geometry: Geometry, facets: Facets, boundary: Boundary) -> None:
        self._facets, self._boundary, self._comm = facets, boundary, facets.comm
        self._volume = np.abs(geometry.determinant) / factorial(geometry.dim)
        area = np.linalg.norm(geometry.side_normals(), axis=1)
        depth = np.repeat(self._volume, facets.per_cell) / area * geometry.dim / facets.per_cell
        self._conductance = area / (depth + facets.opposite(depth[:, None])[:, 0])
        self._conductance[boundary.sides[boundary.closed]] = 0
        self._diagonal = self._conductance.reshape(facets.cells, facets.per_cell).sum(1)
        self._cells = total(self._comm, facets.cells)
        self._poisson: PETSc.KSP | None = None

    def update(self, physics: Physics) -> np.ndarray:
        """Returns the scale of each cell's pressure that gives the complement a unit diagonal."""
        self._inertia, self._viscous = physics.inertia, physics.viscosity / self._volume
        self._scale = np.sqrt(self._viscous + physics.inertia / self._diagonal)
        return self._scale

    def _laplacian(self) -> PETSc.Mat:
        facets = self._facets
        cells = self._comm.scan(facets.cells) - facets.cells + np.arange(facets.cells)
        across = facets.opposite(np.repeat(cells + 1.0, facets.per_cell)[:, None]) - 1
        shape = facets.cells, facets.per_cell
        columns = np.column_stack([cells, across.reshape(shape)])
        # The shift keeps the coarsest grid regular in a closed domain.
        values = np.column_stack([(1 + 1e-10) * self._diagonal, -self._conductance.reshape(shape)])
        sizes = facets.cells, facets.cells
        matrix = assemble(self._comm, sizes, cells[:, None], columns, values, facets.per_cell + 1)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def setUp(self, pc: PETSc.PC) -> None:
        if self._inertia and self._poisson is None:
            matrix = self._laplacian()
            self._rhs, self._solution = matrix.createVecs()
            self._poisson = PETSc.KSP().create(self._comm)
            self._poisson.incrementTabLevel(1, parent=pc)
            self._poisson.setOptionsPrefix(f"{pc.getOptionsPrefix()}poisson_")
            self._poisson.setOperators(matrix)
            self._poisson.setFromOptions()
            self._poisson.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual = x.array_r / self._scale
        pressure = self._viscous * residual
        if self._poisson is not None:
            self._rhs.array_w[:] = self._without_mean(residual)
            self._poisson.solve(self._rhs, self._solution)
            pressure += self._inertia * self._without_mean(self._solution.array_r)
        y.array_w[:] = -pressure / self._scale

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        if not self._boundary.encloses:
            return values
        return values - total(self._comm, values.sum()) / self._cells

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII("Cahouet-Chabard: pressure mass matrix and Laplacian\n")
            if self._poisson is not None:
                self._poisson.view(viewer)

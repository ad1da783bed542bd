"""The inverse of the pressure's Schur complement, nearly, for the field split."""

from math import factorial

import numpy as np
from firedrake.petsc import PETSc

from .._parallel import anywhere, total
from ..discretisation.boundary import Boundary
from ..discretisation.facets import Facets
from ..discretisation.geometry import Geometry
from .condensation import Physics
from .trace_ksp import assemble, refreshed


class CellLaplacian:
    """-∇·(c∇p) for one value in each cell, by two-point fluxes."""

    def __init__(self, geometry: Geometry, facets: Facets) -> None:
        self._facets, self._comm = facets, facets.comm
        self.volume = np.abs(geometry.determinant) / factorial(geometry.dim)
        area = np.linalg.norm(geometry.side_normals(), axis=1)
        depth = np.repeat(self.volume, facets.per_cell) / area * geometry.dim / facets.per_cell
        self.conductance = area / (depth + facets.opposite(depth[:, None])[:, 0])  # for c = 1

    def diagonal(self, conductance: np.ndarray) -> np.ndarray:
        return conductance.reshape(self._facets.cells, self._facets.per_cell).sum(1)

    def matrix(self, conductance: np.ndarray) -> PETSc.Mat:
        """Beyond the boundary p is zero."""
        facets = self._facets
        cells = self._comm.scan(facets.cells) - facets.cells + np.arange(facets.cells)
        across = facets.opposite(np.repeat(cells + 1.0, facets.per_cell)[:, None]) - 1
        shape = facets.cells, facets.per_cell
        columns = np.column_stack([cells, across.reshape(shape)])
        # The shift keeps the coarsest grid regular in a closed domain.
        diagonal = (1 + 1e-12) * self.diagonal(conductance)
        values = np.column_stack([diagonal, -conductance.reshape(shape)])
        sizes = facets.cells, facets.cells
        matrix = assemble(self._comm, sizes, cells[:, None], columns, values, facets.per_cell + 1)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


class PressureSchur:
    """A PETSc Python PC: ν times the inverse mass matrix, plus the inverse of a Darcy operator.

    That is -∇·(σ + ν/φ)⁻¹∇, and its KSP has the further prefix `poisson_`. With σ alone this is
    Cahouet and Chabard's. φ solves -Δφ = 1 with φ = 0 on the walls, so that φ/ν is the speed at
    which a unit pressure gradient drives the fluid along a duct. Without it the iterations grow
    with the length of the domain.
    """

    def __init__(self, geometry: Geometry, facets: Facets, boundary: Boundary) -> None:
        self._facets, self._boundary, self._comm = facets, boundary, facets.comm
        self._laplacian = CellLaplacian(geometry, facets)
        self._cells = total(self._comm, facets.cells)
        self._has_walls = anywhere(self._comm, boundary.sticks.any())
        self._wall_drag: np.ndarray | None = None
        self._poisson: PETSc.KSP | None = None
        self._matrix: PETSc.Mat | None = None

    def _conductance(self, insulated: np.ndarray) -> np.ndarray:
        conductance = self._laplacian.conductance.copy()
        conductance[self._boundary.sides[insulated]] = 0
        return conductance

    def update(self, physics: Physics) -> np.ndarray:
        """Returns the scale of each cell's pressure that gives the complement a unit diagonal."""
        self._physics, self._viscous = physics, physics.viscosity / self._laplacian.volume
        diagonal = self._laplacian.diagonal(self._conductance(self._boundary.closed))
        self._scale = np.sqrt(self._viscous + physics.inertia / diagonal)
        return self._scale

    def _ksp(self, matrix: PETSc.Mat, pc: PETSc.PC) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.incrementTabLevel(1, parent=pc)
        ksp.setOptionsPrefix(f"{pc.getOptionsPrefix()}poisson_")
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        return ksp

    def _find_wall_drag(self, pc: PETSc.PC) -> np.ndarray:
        """1/φ on each side, to a digit or two."""
        facets, matrix = self._facets, self._laplacian.matrix(self._conductance(~self._boundary.sticks))
        ksp, (speed, load) = self._ksp(matrix, pc), matrix.createVecs()
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        ksp.setTolerances(rtol=1e-4, atol=0, max_it=50)
        load.array_w[:] = self._laplacian.volume
        ksp.solve(load, speed)
        least = load.array_r / matrix.getDiagonal().array_r
        own = np.repeat(np.maximum(speed.array_r, least), facets.per_cell)
        ksp.destroy()
        return (2 - facets.on_boundary) / (own + facets.opposite(own[:, None])[:, 0])

    def setUp(self, pc: PETSc.PC) -> None:
        viscosity, resistance = self._physics.viscosity, self._physics.inertia
        if viscosity and self._has_walls:
            if self._wall_drag is None:
                self._wall_drag = self._find_wall_drag(pc)
            resistance = resistance + viscosity * self._wall_drag
        elif not resistance:
            return
        conductance = self._conductance(self._boundary.closed) / resistance
        # Entries near 1 keep PETSc's absolute thresholds out of play.
        self._unit = total(self._comm, conductance.sum()) / self._cells
        self._matrix = refreshed(self._matrix, self._laplacian.matrix(conductance / self._unit))
        if self._poisson is None:
            self._rhs, self._solution = self._matrix.createVecs()
            self._poisson = self._ksp(self._matrix, pc)
        self._poisson.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual = x.array_r / self._scale
        pressure = self._viscous * residual
        if self._poisson is not None:
            self._rhs.array_w[:] = self._without_mean(residual)
            self._poisson.solve(self._rhs, self._solution)
            pressure += self._without_mean(self._solution.array_r) / self._unit
        y.array_w[:] = -pressure / self._scale

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        if not self._boundary.encloses:
            return values
        return values - total(self._comm, values.sum()) / self._cells

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII("Cahouet-Chabard: pressure mass matrix and Darcy operator\n")
            if self._poisson is not None:
                self._poisson.view(viewer)

"""An approximate inverse of the pressure's Schur complement, for the `viscous` split."""

import numpy as np
from firedrake.petsc import PETSc

from .._support.interrupts import interrupted
from .._support.parallel import anywhere, total
from ..method.problem import DiscreteProblem
from .condensation import TermSizes
from .facet_laplacian import Darcy


class PressureSchur:
    """A PETSc Python PC: ν times the inverse mass matrix, plus the inverse of a Darcy operator.

    The Darcy operator is -∇·(σ + ν/φ)⁻¹∇. With σ alone this is the preconditioner of Cahouet and
    Chabard. φ solves -Δφ = 1 with φ = 0 on the walls, so φ/ν is the speed at which a unit pressure
    gradient drives the fluid along a duct. Without this wall drag the iterations grow with the
    length of the domain. A viscosity that varies enters the equation of φ as its coefficient.

    Parameters
    ----------
    problem
        The discretisation.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._comm = problem.comm
        geometry = problem.geometry
        self._volume = geometry.volumes
        # This approximates the diagonal of a Laplacian on the cells.
        self._conductance = 0.7 * (geometry.side_areas**2).sum(1) / self._volume
        self._total_volume = total(self._comm, self._volume.sum())
        self._has_walls = anywhere(self._comm, problem.boundary.sticks.any())
        self._wall_drag: np.ndarray | None = None
        self._darcy: Darcy | None = None
        self._variation: np.ndarray | float = 1.0

    def update(self, term_sizes: TermSizes) -> np.ndarray:
        """Take the term sizes of a new matrix, and return a scale for each cell's pressure.

        The scale gives the Schur complement roughly a unit diagonal. `apply` assumes that the
        matrix has been scaled with it.
        """
        if np.ndim(term_sizes.variation) or np.ndim(self._variation):
            self._wall_drag = None
        self._term_sizes, self._variation = term_sizes, term_sizes.variation
        self._viscous = term_sizes.viscosity * self._variation / self._volume
        self._scale = np.sqrt(self._viscous + term_sizes.mass_shift / self._conductance)
        return self._scale

    def _find_wall_drag(self, pc: PETSc.PC) -> np.ndarray:
        """Return 1/φ in each cell, accurate to a digit or two."""
        torsion = Darcy(self._problem, self._problem.boundary.sticks, pc)
        torsion.ksp.setType("fgmres")
        torsion.ksp.setTolerances(rtol=1e-3, atol=0, max_it=30)
        torsion.set_conductivity(self._variation * np.ones(len(self._volume)))
        least = 0.1 * self._volume / (self._variation * self._conductance)
        return 1 / np.maximum(torsion(self._volume), least)

    def setUp(self, pc: PETSc.PC) -> None:
        """Assemble the Darcy operator, if there is a mass shift or a wall drag."""
        term_sizes = self._term_sizes
        is_open = ~self._problem.boundary.closed
        resistance = np.full(len(self._volume), term_sizes.mass_shift)
        if has_drag := term_sizes.viscosity and self._has_walls:
            if self._wall_drag is None:
                self._wall_drag = self._find_wall_drag(pc)
            resistance = resistance + term_sizes.viscosity * self._wall_drag
        if has_drag or term_sizes.mass_shift:
            self._darcy = self._darcy or Darcy(self._problem, is_open, pc)
            self._darcy.set_conductivity(1 / resistance)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the approximate inverse to `x`, into `y`, or stop the KSP by NaN if interrupted."""
        residual = x.array_r / self._scale
        pressure = self._viscous * residual
        if self._darcy is not None:
            pressure += self._inverse(self._darcy, residual)
        y.array_w[:] = np.nan if interrupted() else -pressure / self._scale

    def _inverse(self, solver: Darcy, sources: np.ndarray) -> np.ndarray:
        """Solve the Darcy problem, with the means removed if the domain is closed."""
        if not self._problem.boundary.encloses:
            return solver(sources)
        share = self._volume / self._total_volume
        pressure = solver(sources - total(self._comm, sources.sum()) * share)
        return pressure - total(self._comm, share @ pressure)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the method and its Darcy solver, for `-ksp_view`."""
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII("Cahouet-Chabard: pressure mass matrix and Darcy operator\n")
            if self._darcy is not None:
                self._darcy.ksp.view(viewer)

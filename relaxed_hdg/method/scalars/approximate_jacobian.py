"""An approximate Jacobian of a scalar's steady equation, for use as a preconditioner.

The exact upwind flux couples neighbouring cells, and so cannot be condensed. Here the value that
flows into a cell comes from the facet unknown ĉ, which for this purpose has all modes up to
degree k.
"""

import numpy as np

from ..._support.parallel import largest
from ..cell_system import CellSystem
from ..modes import FacetUnknowns
from ..problem import DiscreteProblem
from .diffusion import StoredDiffusion
from .transport import transport_tables


class ApproximateScalarJacobian:
    """A scalar's diffusion, transport and mass terms, in a form that can be condensed.

    Construction is collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    stored
        The scalar's diffusion matrices.
    wind
        The velocity Ru that carries the scalar, as [cell, divergence-free function].
    mass_shift
        The factor σ of the mass matrix in a pseudo-time step, and otherwise 0.

    Attributes
    ----------
    unknowns
        The layout of ĉ, with all modes up to degree k on every side.
    crossing
        The volume that crosses each cell in unit time.
    """

    def __init__(
        self, problem: DiscreteProblem, stored: StoredDiffusion, wind: np.ndarray, mass_shift: float
    ) -> None:
        self._problem = problem
        self._stored = stored
        self._wind = wind
        self._mass_shift = mass_shift
        cell = problem.reference
        geometry = problem.geometry
        narrow = stored.terms.unknowns
        self._tables = transport_tables(cell)
        used = np.ones((problem.facets.sides, cell.facet_modes), dtype=bool)
        self.unknowns = FacetUnknowns(0, used, used & narrow.fixed[:, :1])
        self._is_idle = ~np.pad(narrow.used, ((0, 0), (0, cell.facet_modes - narrow.used.shape[1])))
        fluxes = np.abs(problem.side_fluxes(wind))
        areas = geometry.side_areas
        self._floor = 1e-9 * largest(problem.comm, (fluxes / areas).max(initial=0)) * areas
        self.crossing = fluxes.sum(1) / 2

    def weights(self) -> np.ndarray:
        """Return the scales that give each cell's rows and values the units of an energy norm."""
        return np.sqrt(self._stored.stiffness + self.crossing + self._floor.sum(1))

    def convection_dominates(self) -> bool:
        """Return whether convection outweighs diffusion in any cell of any rank. Collective."""
        excess = self.crossing - self._stored.stiffness / self._problem.reference.degree**4
        return largest(self._problem.comm, excess.max(initial=0)) > 0

    def system(self, cells: slice) -> CellSystem:
        """Return the matrices of a few cells, with c in the place of u and ĉ in the place of û."""
        tables = self._tables
        diffusion = self._stored.system(cells)
        sides = len(tables.traces)
        wind = self._problem.geometry.sign[cells, None] * self._wind[cells]
        winds = np.tensordot(wind, tables.winds[..., : wind.shape[1]], (1, 2))
        slopes = np.einsum("cqi,qim->cmq", winds * tables.weights[:, None], tables.gradients)
        fluxes = (np.tensordot(wind, tables.fluxes, (1, 2)) * tables.facet_weights)[:, :, None]
        leaving = np.maximum(fluxes, 0)
        entering = np.maximum(-fluxes, 0)
        own = diffusion.velocity - slopes @ tables.values
        own += (leaving * tables.traces.swapaxes(1, 2) @ tables.traces).sum(1)
        own += self._floor[cells].sum(1)[:, None, None] * np.eye(own.shape[1])
        if self._mass_shift:
            own += self._mass_shift * self._problem.scalar_operators.mass(cells)
        tests = tables.facet_modes.T
        rows, columns = (-(way * tests) @ tables.traces for way in (leaving, entering))
        facet = leaving * tests @ tables.facet_modes
        narrow = slice(diffusion.facet.shape[2])
        for matrices in (rows, columns):
            matrices[:, :, narrow] += diffusion.tangential
        facet[:, :, narrow, narrow] += diffusion.facet
        # Modes that neither diffusion nor the wind determines follow the cells beside them.
        is_idle = self._is_idle.reshape(-1, sides, len(tests))[cells]
        ties = 1e-2 * diffusion.facet[:, :, :1, 0] * is_idle + self._floor[cells, :, None]
        np.einsum("csii->csi", facet)[...] += ties
        rows -= ties[..., None] * tables.trace_modes
        return CellSystem(own, rows[:, :, :0], rows, facet, columns)

    def by_wind(self, values: np.ndarray, cells: slice) -> np.ndarray:
        """Return the derivative of (w·∇c, ψ) with respect to the wind w, as [cell, mode, function].

        The functions are the divergence-free ones, and the one of constant divergence.

        Parameters
        ----------
        values
            The scalar c in all cells of this rank, as [cell, mode].
        cells
            The cells to compute.
        """
        tables = self._tables
        signed = self._problem.geometry.sign[cells, None] * values[cells]
        slopes = np.einsum(
            "cqi,qin->cqn", np.tensordot(signed, tables.gradients, (1, 2)), tables.winds
        )
        return (tables.weights * tables.values.T) @ slopes

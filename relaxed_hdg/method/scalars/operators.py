"""The element matrices of a scalar's diffusion, in the modes of `ReferenceCell.scalar`."""

from functools import cached_property, partial

import numpy as np

from ..._support.parallel import total
from ...kernels.cell_blocks import CellBlocks
from ...mesh.geometry import Cells, Geometry
from .. import forms
from ..cell_system import CellSystem
from ..operators import ELEMENT_MATRICES, FacetTerms, Operators, masked_blocks
from ..pointwise import Kind, PointwiseForm
from ..reference_cell import ReferenceCell


class ScalarOperators:
    """The element matrices of mass and diffusion, which all scalars of a flow share.

    On each facet ĉ has the modes that one component of û has. A `cells` argument is a slice or an
    array of this rank's cells. Construction is collective.

    Parameters
    ----------
    flow
        The flow's operators, which give the used facet modes and the chunks of cells.
    geometry
        The cells of the mesh.
    reference
        The reference cell, which fixes the degree and the basis.

    Attributes
    ----------
    modes
        The number of modes of ĉ on a side, used or not.
    unknowns
        The number of modes of c in a cell.
    """

    def __init__(self, flow: Operators, geometry: Geometry, reference: ReferenceCell) -> None:
        self.chunks = flow.chunks
        self.collect = flow.collect
        self.on_sides = flow.on_sides
        self.modes = flow.modes
        self.unknowns = reference.scalar_modes
        self._used = flow.used
        self._geometry = geometry
        self._degree = reference.degree
        exact = 2 * reference.degree
        form = partial(PointwiseForm, geometry=geometry, reference=reference)
        with_volume = exact + geometry.dim * (geometry.element.degree() - 1)
        self._mass = form(
            lambda v, c, _: forms.mass(c, v),
            (Kind.SCALAR, Kind.SCALAR),
            degrees=(exact, with_volume),
        )
        form = partial(form, degrees=(exact, exact + 2))
        self._gradients = form(
            lambda v, c, _: forms.viscous(c, v), (Kind.SCALAR_GRADIENT, Kind.SCALAR_GRADIENT)
        )
        form = partial(form, on_sides=True)
        self._shear = form(
            lambda test, c, mesh: forms.consistency(c, test, mesh),
            (Kind.SCALAR_TRACE, Kind.SCALAR_GRADIENT),
        )
        self._moments = form(forms.stabilisation, (Kind.SCALAR_TRACE, Kind.SCALAR))
        self._facet_mass = form(forms.stabilisation, (Kind.SCALAR_TRACE, Kind.SCALAR_TRACE))

    def mass(self, cells: Cells) -> np.ndarray:
        """Return the mass matrices (c, ψ), as [cell, mode, mode]."""
        return self._mass(cells)[:, 0]

    def gradients(self, cells: Cells) -> np.ndarray:
        """Return the matrices of (∇c, ∇ψ), as [cell, mode, mode]."""
        return self._gradients(cells)[:, 0]

    def _rows(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        return matrices[:, :, : self.modes] * self._used(cells)

    def shear(self, cells: Cells) -> np.ndarray:
        """Return the matrices of <∂ₙc, ψ̂>, as [cell, side, mode of ĉ, mode of c]."""
        return self._rows(self._shear(cells), cells)

    def facet_mass(self, cells: Cells) -> np.ndarray:
        """Return the matrices of <ĉ/h, ψ̂>, as [cell, side, mode of ĉ, mode of ĉ]."""
        own = slice(self.modes)
        return masked_blocks(self._facet_mass(cells)[:, :, own, own], self._used(cells))

    def trace_projection(self, cells: Cells) -> np.ndarray:
        """Return Π from all facet modes up to degree k, as [cell, side, mode of ĉ, facet mode]."""
        return np.linalg.solve(self.facet_mass(cells), self._rows(self._facet_mass(cells), cells))

    def facet_terms(self, penalty: float, cells: Cells) -> FacetTerms:
        """Return the facet integrals of the diffusion, for κ = 1 and τ = penalty · k²."""
        mass = self.facet_mass(cells)
        projection = np.linalg.solve(mass, self._rows(self._moments(cells), cells))
        return FacetTerms(self.shear(cells), penalty * self._degree**2 * mass, projection)

    def diffusion(self, diffusivity: float, penalty: float, cells: Cells) -> CellSystem:
        """Return the diffusion matrices, with c in the place of u, ĉ in that of û, and no λ.

        Parameters
        ----------
        diffusivity
            The diffusivity κ.
        penalty
            The factor in τ = penalty · k².
        cells
            The cells to compute.
        """
        with ELEMENT_MATRICES:
            terms = self.facet_terms(penalty, cells)
            system = terms.system(self.gradients(cells), terms.shear[:, :, :0], self.unknowns)
        # Give a constant exactly no flux, since thin cells would magnify any round-off there.
        system.tangential[..., 0] = -system.facet[..., 0]
        system.velocity[:, 0] = system.velocity[:, :, 0] = -system.tangential[:, :, 0].sum(1)
        return system.scaled(diffusivity)

    def _stored(self, invert: bool) -> CellBlocks:
        shape = self._geometry.cells, self.unknowns, self.unknowns
        blocks = CellBlocks(shape, self._geometry.comm, symmetric=True)
        for cells in self.chunks():
            blocks[cells] = np.linalg.inv(self.mass(cells)) if invert else self.mass(cells)
        return blocks

    @cached_property
    def times_mass(self) -> CellBlocks:
        """The stored mass matrices, which a call applies to values [cell, mode]."""
        return self._stored(invert=False)

    @cached_property
    def over_mass(self) -> CellBlocks:
        """The stored inverse mass matrices, which a call applies to a load [cell, mode]."""
        return self._stored(invert=True)

    @cached_property
    def integrals(self) -> np.ndarray:
        """The integral of each mode over its cell, as [cell, mode]."""
        return self.times_mass(np.eye(self.unknowns)[[0] * self._geometry.cells])

    def total(self, values: np.ndarray) -> float:
        """Return the integral of a scalar [cell, mode] over the domain. Collective."""
        return total(self._geometry.comm, np.vdot(self.integrals, values))

    @cached_property
    def _volume(self) -> float:
        return total(self._geometry.comm, self.integrals[:, 0].sum())

    def mean(self, values: np.ndarray) -> float:
        """Return the mean of a scalar [cell, mode] over the domain. Collective."""
        return self.total(values) / self._volume

    def less(self, values: np.ndarray, constant: float) -> np.ndarray:
        """Return a scalar [cell, mode] minus a constant."""
        return values - constant * np.eye(self.unknowns)[0]

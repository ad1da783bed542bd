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
    """ĉ has the modes that û has on each facet. All scalars of a flow share it."""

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
        return self._mass(cells)[:, 0]

    def gradients(self, cells: Cells) -> np.ndarray:
        return self._gradients(cells)[:, 0]

    def _rows(self, matrices: np.ndarray, cells: Cells) -> np.ndarray:
        return matrices[:, :, : self.modes] * self._used(cells)

    def shear(self, cells: Cells) -> np.ndarray:
        """<∂ₙc, ψ̂>"""
        return self._rows(self._shear(cells), cells)

    def facet_mass(self, cells: Cells) -> np.ndarray:
        own = slice(self.modes)
        return masked_blocks(self._facet_mass(cells)[:, :, own, own], self._used(cells))

    def trace_projection(self, cells: Cells) -> np.ndarray:
        """Π, from all facet modes up to degree k."""
        return np.linalg.solve(self.facet_mass(cells), self._rows(self._facet_mass(cells), cells))

    def facet_terms(self, penalty: float, cells: Cells) -> FacetTerms:
        mass = self.facet_mass(cells)
        projection = np.linalg.solve(mass, self._rows(self._moments(cells), cells))
        return FacetTerms(self.shear(cells), penalty * self._degree**2 * mass, projection)

    def diffusion(self, diffusivity: float, penalty: float, cells: Cells) -> CellSystem:
        """With c as its `velocity`, ĉ as its û, and no multipliers."""
        with ELEMENT_MATRICES:
            terms = self.facet_terms(penalty, cells)
            system = terms.system(self.gradients(cells), terms.shear[:, :, :0], self.unknowns)
        # A constant has no flux, and thin cells would magnify the round-off in that.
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
        return self._stored(invert=False)

    @cached_property
    def over_mass(self) -> CellBlocks:
        return self._stored(invert=True)

    @cached_property
    def integrals(self) -> np.ndarray:
        """Of the modes, as [cell, mode]."""
        return self.times_mass(np.eye(self.unknowns)[[0] * self._geometry.cells])

    def total(self, values: np.ndarray) -> float:
        return total(self._geometry.comm, np.vdot(self.integrals, values))

    @cached_property
    def _volume(self) -> float:
        return total(self._geometry.comm, self.integrals[:, 0].sum())

    def mean(self, values: np.ndarray) -> float:
        return self.total(values) / self._volume

    def less(self, values: np.ndarray, constant: float) -> np.ndarray:
        return values - constant * np.eye(self.unknowns)[0]

"""One flow problem, discretised: the parts of this package put together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._parallel import anywhere, reduce
from . import forms
from .boundary import Boundary, Key
from .conditions import Condition
from .convection import Convection, spectral_factors
from .data import Data, DataSource, Integrator
from .facets import Facets
from .geometry import Geometry
from .modes import FacetModes, FacetUnknowns
from .operators import CellSystem, Operators, merge
from .pointwise import Kind, PointwiseForm
from .reconstruction import Reconstruction
from .reference import reference_cell
from .spaces import Spaces

_CONVECTION = PETSc.Log.Event("HDGConvection")
_RECONSTRUCTION = PETSc.Log.Event("HDGReconstruct")
_PENALTY_MARGIN = 1.25


@dataclass(frozen=True)
class Variant:
    method: str
    pressure_robust: bool
    energy_stable: bool


@dataclass(eq=False)
class Level:
    """A velocity at one time or stage, as [cell, divergence-free function]. It never changes."""

    raw: np.ndarray
    reconstructed: np.ndarray
    data: Data
    convection: np.ndarray | None = None  # this and the next are filled in when first needed
    expanding_convection: np.ndarray | None = None
    spectral_radius: float = 0.0  # of the convection, estimated on this rank's cells


@dataclass(frozen=True)
class BoundaryTerms:
    """What the boundary data add to a `CellSystem` whose fixed unknowns are zero."""

    fixed: np.ndarray  # their true values, as [boundary side, facet unknown]
    side_load: np.ndarray  # [boundary side, facet unknown]
    cell_load: np.ndarray  # [boundary side, function], to be summed over a cell's sides


class Problem:
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        degree: int,
        conditions: Mapping[Key, Condition],
        forcing: Any,
        variant: Variant,
        quadrature_degree: int | None,
    ) -> None:
        self.mesh, self.comm, self.variant = mesh, mesh.comm, variant
        self.geometry = Geometry(mesh)
        self.facets = Facets(mesh)
        self.geometry.check_overlap(self.facets)
        self.boundary = Boundary(mesh, self.geometry, self.facets, conditions)
        self.reference = cell = reference_cell(self.geometry.dim, degree)
        self.modes = FacetModes(variant.method, self.geometry, self.facets, cell)
        self.spaces = Spaces(mesh, cell)
        self.integrator = Integrator(self.spaces, self.geometry, cell, quadrature_degree)
        self.data = DataSource(self.integrator, self.boundary, forcing)
        self._reconstruction = Reconstruction(
            cell, self.facets, self.boundary, self.modes.conforming
        )
        self._stable_penalty = np.inf

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.geometry, self.reference, self.modes.used)

    @cached_property
    def fast_convection(self) -> Convection:
        relaxed = ~self.modes.conforming.reshape(-1, self.reference.sides)
        reconstructs = (relaxed.sum(1) > 0) & self.variant.pressure_robust
        factors = spectral_factors(self.geometry, self.reference.degree, reconstructs)
        return Convection(self.reference, self.geometry, self.facets, self.boundary, factors)

    @cached_property
    def default_penalty(self) -> float:
        enough = self.operators.straight_cell_penalty()
        if self.geometry.has_curved:
            enough = max(enough, self.operators.least_penalty(np.flatnonzero(self.geometry.curved)))
        return _PENALTY_MARGIN * enough

    def check_penalty(self, penalty: float) -> None:
        if penalty >= self._stable_penalty:
            return
        cells = np.arange(self.geometry.cells)
        least = self.operators.least_penalty(cells) if penalty < self.default_penalty else 0.0
        if penalty <= least:
            raise ValueError(
                f"penalty={penalty:g} is too small to be stable: this mesh and degree need more "
                f"than {least:.3g}. Leave it out to get {self.default_penalty:.3g}"
            )
        self._stable_penalty = penalty

    def at_rest(self) -> Level:
        zero = np.zeros((self.geometry.cells, self.reference.solenoidal))
        return Level(zero, zero, self.data.current())

    def level(self, raw: np.ndarray, data: Data) -> Level:
        if not self.modes.any_relaxed:
            return Level(raw, raw, data)
        with _RECONSTRUCTION:
            given = data.normal[:, self.reference.lower_modes :] * self._top_coefficients
            return Level(raw, self._reconstruction(raw, given), data)

    def reconstruct_change(self, change: np.ndarray) -> np.ndarray:
        """R with zero boundary data, which is also Rᵀ."""
        return self._reconstruction(change) if self.modes.any_relaxed else change

    def tested(self, load: np.ndarray) -> np.ndarray:
        """A load against the divergence-free functions, tested with Rv if pressure robust."""
        if not self.variant.pressure_robust:
            return load
        with _RECONSTRUCTION:
            return self.reconstruct_change(load)

    @cached_property
    def _top_coefficients(self) -> np.ndarray:
        """On closed sides, the coefficient of each top function that makes its moment 1."""
        boundary, lower = self.boundary, self.reference.lower_modes
        count = self.reference.facet_modes - lower
        modes = np.arange(count)
        local = boundary.local[:, None]
        moments = self.reference.normal_moments[local, lower + modes, local * count + modes]
        return (boundary.closed * self.geometry.sign[boundary.cells])[:, None] / moments

    def side_fluxes(self, velocity: np.ndarray) -> np.ndarray:
        """Outward, as [cell, side]."""
        means = self.reference.normal_moments[:, 0, : velocity.shape[1]]
        return self.geometry.sign[:, None] * (velocity @ means.T)

    def convected(self, raw: Any, reconstructed: Any) -> tuple[Any, Any]:
        """The wind and the transported velocity of this variant."""
        wind = reconstructed if self.variant.energy_stable else raw
        return wind, wind if self.variant.pressure_robust else raw

    def convection(self, level: Level) -> np.ndarray:
        """Against the divergence-free functions, before `tested`. Collective."""
        if level.convection is None:
            fields = self.convected(level.raw, level.reconstructed)
            kernel = self.fast_convection
            with _CONVECTION:
                level.convection, level.spectral_radius = kernel(*fields, level.data.inflow)
        return level.convection

    def expanding_convection(self, level: Level) -> np.ndarray:
        """Against the functions that determine the pressure, which R leaves alone. Collective."""
        if level.expanding_convection is None:
            fields = self.convected(level.raw, level.reconstructed)
            level.expanding_convection, _ = self.fast_convection(*fields, level.data.inflow, True)
        return level.expanding_convection

    def facet_unknowns(self, used: np.ndarray, components: int) -> FacetUnknowns:
        """For the modes [side, mode]. λ is fixed where the boundary is open, û where it sticks."""
        modes, used = used.shape[1], np.tile(used, components)
        fixed = ~used
        fixed[self.boundary.sides, :modes] |= ~self.boundary.closed[:, None]
        fixed[self.boundary.sides, modes:] |= self.boundary.sticks[:, None]
        return FacetUnknowns(modes, used, fixed)

    @cached_property
    def unknowns(self) -> FacetUnknowns:
        """λ and û"""
        return self.facet_unknowns(self.modes.used, self.reference.dim)

    def on_boundary(self, array: np.ndarray) -> np.ndarray:
        """The boundary sides of an array [cell, side, ...]."""
        return array[self.boundary.cells, self.boundary.local]

    def _on_sides(
        self, compute: Callable[[np.ndarray], np.ndarray], sides: np.ndarray
    ) -> np.ndarray:
        """Those sides of what `compute(cells)` gives as [cell, side, ...]."""

        def own(sides: np.ndarray) -> np.ndarray:
            cells, local = np.divmod(sides, self.reference.sides)
            return compute(cells)[np.arange(len(sides)), local]

        return self.operators.collect(own, sides)

    def boundary_system(self, viscosity: float, penalty: float) -> CellSystem:
        """The facet rows of the Stokes system for each boundary side, with no axis of sides."""
        sides, size = self.boundary.sides, self.reference.size
        rows = viscosity * self._on_sides(
            lambda cells: np.concatenate(self.operators.facet_terms(penalty, cells)[:2], 3), sides
        )
        normal = self._on_sides(self.operators.normal, sides)
        return CellSystem(np.zeros(0), normal, rows[..., :size], rows[..., size:])

    @cached_property
    def turning(self) -> np.ndarray:
        """From a cell's velocity to ∫∇uᵀn, as [boundary side, component, function]."""
        cell, exact = self.reference, 2 * self.reference.degree
        form = PointwiseForm(
            lambda e, u, mesh: forms.transposed_stress(u, e, mesh),
            (Kind.TRACE, Kind.GRADIENT),
            self.geometry,
            cell,
            (exact, exact + 2),
            on_sides=True,
        )
        return self._on_sides(
            lambda cells: form(cells)[:, :, :: cell.facet_modes, : cell.solenoidal],
            self.boundary.sides,
        )

    @cached_property
    def _inverse_boundary_mass(self) -> np.ndarray:
        return np.linalg.inv(self._on_sides(self.operators.facet_mass, self.boundary.sides))

    def boundary_terms(self, data: Data, system: CellSystem) -> BoundaryTerms:
        """`system` is the `boundary_system`."""
        closed, sticks = self.boundary.closed[:, None], self.boundary.sticks[:, None]
        modes, used = self.modes.count, self.modes.used[self.boundary.sides]
        moments = merge(data.tangential[:, :, :modes] * used[:, None], 1)
        multiplier = -data.normal * ~closed
        velocity = np.einsum("sij,sj->si", self._inverse_boundary_mass, moments * sticks)
        # All modes of a traction act on the cell, or a pressure on the boundary would drive a flow.
        cell_load = -np.einsum("smn,sm->sn", system.normal, multiplier)
        cell_load -= np.einsum("smn,sm->sn", system.tangential, velocity)
        fixed = np.hstack([multiplier[:, :modes] * used, velocity])
        side_load = np.hstack([data.normal[:, :modes] * used * closed, moments * ~sticks])
        return BoundaryTerms(fixed, side_load, cell_load)

    @cached_property
    def _uniform_flow(self) -> tuple[fd.Constant, Any]:
        direction = fd.Constant((0,) * self.reference.dim)
        return direction, self.integrator.side_moments(direction)

    def uniform_traces(self, direction: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """<μ, e·n> and Π t(e) of the uniform flow e, as [side, facet unknown]. Collective."""
        constant, kernel = self._uniform_flow
        constant.assign(direction)
        normal, tangential, _ = kernel(sides)
        modes, used = self.modes.count, self.modes.used[sides]
        moments = merge(tangential[:, :, :modes] * used[:, None], 1)[..., None]
        velocity = np.linalg.solve(self._on_sides(self.operators.facet_mass, sides), moments)[
            ..., 0
        ]
        return np.hstack([normal[:, :modes] * used, velocity])

    @cached_property
    def free_directions(self) -> np.ndarray:
        """Rows: the uniform flows that no wall resists, which a steady problem leaves open."""
        if anywhere(self.comm, self.boundary.sticks.any()):
            return np.zeros((0, self.reference.dim))
        walls = self.boundary.sides[self.boundary.closed]
        fluxes = np.array([self.uniform_traces(e, walls)[:, 0] for e in np.eye(self.reference.dim)])
        resistance, directions = np.linalg.eigh(reduce(self.comm, fluxes @ fluxes.T, MPI.SUM))
        return directions.T[resistance <= 1e-14 * resistance.max()]

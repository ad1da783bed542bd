"""One discretised flow problem, which puts the parts of this subpackage together."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from ..kernels.cell_blocks import CellBlocks
from ..mesh.boundary_parts import Key
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .boundary import Boundary
from .conditions import Condition
from .convection import Convection, Variant
from .convection_kernel import ConvectionKernel
from .data import DataSource
from .integrator import Integrator
from .modes import FacetModes, facet_unknowns
from .operators import Operators
from .outlets import Outlets
from .penalty import Penalty
from .reconstruction import Reconstruction
from .reference_cell import reference_cell
from .rigid_motions import Motion, free_motions, traces_of
from .scalars.operators import ScalarOperators
from .spaces import Spaces
from .top_forces import TopForces
from .top_multiplier import RECONSTRUCTED_SHARE
from .viscosity.operators import VaryingOperators


def _method(asked: str, degree: int, symmetric: bool) -> str:
    """Return the method to use, which at degree 1 is conforming if the stress is symmetric.

    Korn's inequality needs the facets to tie the linear moments, which hold the rotations.
    """
    if degree > 1 or not symmetric:
        return asked
    if asked == "relaxed":
        raise ValueError(
            "method='relaxed' at degree 1 ties only the facets' means, so each cell could spin "
            "against no symmetric stress. Use degree 2 or more, or the default method"
        )
    return "conforming"


class DiscreteProblem:
    """The parts of a discretised flow problem that do not depend on the viscosity.

    Construction is collective. Most parts that compile code are built when first needed, so the
    first read of a property may be collective too.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra.
    degree
        The polynomial degree k of the velocity.
    conditions
        The boundary condition for each key.
    forcing
        The body force as the user gave it, or None.
    variant
        The choice of relaxed or conforming facets, and of the convection's variant.
    quadrature_degree
        The degree of the quadrature for the data, or None to choose it from the data.
    time
        The Constant that holds the flow's time.
    symmetric
        Whether the viscous stress is ν(∇u + ∇uᵀ), rather than ν∇u.

    Attributes
    ----------
    modes
        Which facets are relaxed, and which facet modes each side uses.
    unknowns
        The layout of the facet unknowns (λ, û), and which of them are fixed.
    data
        The source of the integrated forcing and boundary data.
    reconstruct
        The reconstruction R, as a callable.
    carries_multiplier
        Whether time steps carry the top multiplier.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        degree: int,
        conditions: Mapping[Key, Condition],
        forcing: Any,
        variant: Variant,
        quadrature_degree: int | None,
        time: fd.Constant,
        symmetric: bool,
    ) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.variant = variant
        self.symmetric = symmetric
        self.geometry = geometry = Geometry(mesh)
        self.facets = facets = Facets(mesh)
        geometry.check_overlap(facets)
        self.boundary = boundary = Boundary(mesh, geometry, facets, conditions)
        self.reference = cell = reference_cell(geometry.dim, degree)
        self.modes = FacetModes(_method(variant.method, degree, symmetric), geometry, facets, cell)
        self.unknowns = facet_unknowns(boundary, self.modes.used, cell.dim)
        self.spaces = Spaces(mesh, cell)
        self.integrator = Integrator(self.spaces, geometry, cell, quadrature_degree)
        self.data = DataSource(self.integrator, boundary, forcing, time)
        self.outlets = Outlets(boundary, geometry, cell)
        self.reconstruct = Reconstruction(cell, geometry, facets, boundary, self.modes)
        relaxed = ~self.modes.conforming.reshape(-1, cell.sides).all(1)
        parts = cell, geometry, facets, boundary, relaxed & variant.pressure_robust
        self.convection = Convection(variant, cell.top, partial(ConvectionKernel, *parts))
        self.carries_multiplier = variant.is_default and self.modes.any_relaxed

    @cached_property
    def operators(self) -> Operators:
        """The element matrices of the mass and Stokes terms."""
        return Operators(self.geometry, self.reference, self.modes.used, self.symmetric)

    @cached_property
    def penalty(self) -> Penalty:
        """The default penalty of the viscous form, and the check of any other."""
        return Penalty(self.operators, self.geometry, self.reference)

    @cached_property
    def scalar_operators(self) -> ScalarOperators:
        """The element matrices that all transported scalars share."""
        return ScalarOperators(self.operators, self.geometry, self.reference)

    @cached_property
    def scalar_penalty(self) -> float:
        """The penalty of the scalars' diffusion."""
        return Penalty(self.scalar_operators, self.geometry, self.reference).default

    @cached_property
    def varying(self) -> VaryingOperators:
        """The operators of the viscous form for a viscosity that varies in space."""
        parts = self.geometry, self.reference, self.boundary.sides
        return VaryingOperators(self.operators, *parts, self.symmetric, self.penalty.default)

    @cached_property
    def top_forces(self) -> TopForces:
        """The top multiplier's contribution to the forces and torques on the boundary."""
        return TopForces(self.reference, self.geometry, self.boundary, self.modes)

    @cached_property
    def free_motions(self) -> list[Motion]:
        """The rigid motions that no wall resists, which a steady problem leaves undetermined."""
        return free_motions(self.geometry, self.facets, self.boundary, self.symmetric)

    @cached_property
    def mass(self) -> CellBlocks:
        """The stored mass matrices of the divergence-free functions."""
        free = self.reference.solenoidal
        blocks = CellBlocks((self.geometry.cells, free, free), self.comm, symmetric=True)
        for cells in self.operators.chunks():
            blocks[cells] = self.operators.mass(cells)[:, :free, :free]
        return blocks

    def traces_of(self, field: Any, sides: np.ndarray) -> np.ndarray:
        """Return <μ, e·n> and Π eᵗ of a vector field e, as [side, facet unknown]. Collective.

        Parameters
        ----------
        field
            The field e, in UFL.
        sides
            The indices of the sides, among all sides of this rank.
        """
        return traces_of(field, sides, self.integrator, self.operators, self.modes)

    def tested(self, load: np.ndarray) -> np.ndarray:
        """Return a load tested with Rv if the variant is pressure robust, else with v. Collective.

        Parameters
        ----------
        load
            The load tested with v, as [cell, divergence-free function].
        """
        return self.reconstruct(load) if self.variant.pressure_robust else load

    def tested_beside_multiplier(self, convection: np.ndarray) -> np.ndarray:
        """Return the convection tested as in steps that carry the top multiplier. Collective.

        The test function is v + `RECONSTRUCTED_SHARE` (Rv - v).

        Parameters
        ----------
        convection
            The convection tested with v, as [cell, divergence-free function]. It is overwritten.
        """
        moments = convection[:, : self.reference.top]
        moments -= RECONSTRUCTED_SHARE * self.reconstruct.jumps(moments)
        return convection

    def side_fluxes(self, velocity: np.ndarray) -> np.ndarray:
        """Return the outward flux of a velocity through each side, as [cell, side]."""
        means = self.reference.normal_moments[:, 0, : velocity.shape[1]]
        return self.geometry.sign[:, None] * (velocity @ means.T)

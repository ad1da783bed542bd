"""The fast evaluation of `forms.convection`: the tables and the geometry for convection.c."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._support.arrays import merge
from ..kernels import loader
from ..kernels.instructions import instruction_set
from ..kernels.loader import address, in_batches, lanes_last
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from ..mesh.quadrature import rule
from ..mesh.simplex import outward_normals, side_points
from . import forms
from .boundary import Boundary
from .reference_cell import ReferenceCell, facet_modes


class SpectralRadii(NamedTuple):
    """Estimates of the convection's spectral radius on this rank's cells, for the CFL limit.

    Both are infinite if the solution has blown up.

    Attributes
    ----------
    conforming
        The estimate for the conforming method, and for steps that carry the top multiplier.
    relaxed
        The estimate for the paper's variants, which is never smaller.
    """

    conforming: float
    relaxed: float


def _rows(*arrays: np.ndarray) -> np.ndarray:
    """Flatten each array to one row for each cell, and join the rows end to end."""
    return np.hstack([a.reshape(len(a), int(np.prod(a.shape[1:]))) for a in arrays])


def _spectral_factors(geometry: Geometry, degree: int, reconstructs: np.ndarray) -> np.ndarray:
    """Return each cell's ratio of the spectral radius to the rate at which the flow crosses it.

    The ratio is an upper envelope of eigenvalues computed for uniform flows and k = 1 to 6, with a
    margin for their angle in the complex plane. In the cells that `reconstructs` marks, R changes
    the test functions, which adds eigenvalues that grow with the square of the aspect ratio. The
    result is [cell, entry of `SpectralRadii`].
    """
    upwinding = np.full(geometry.cells, 0.7 * (degree + 1) * (degree + 2) + 5)
    stretched = (3 if geometry.dim == 2 else 7) * geometry.aspect_ratios() ** 2
    return np.column_stack([upwinding, np.maximum(upwinding, stretched * reconstructs)])


class ConvectionKernel:
    """The C kernel that evaluates `forms.convection` on all of this rank's cells. Collective.

    Parameters
    ----------
    reference, geometry, facets, boundary
        The flow's reference cell, cell geometry, facet connectivity and boundary conditions.
    reconstructs
        A mask of the cells whose test functions R changes. It affects only the spectral radii.
    """

    def __init__(
        self,
        reference: ReferenceCell,
        geometry: Geometry,
        facets: Facets,
        boundary: Boundary,
        reconstructs: np.ndarray,
    ) -> None:
        self._reference = reference
        self._geometry = geometry
        self._facets = facets
        rate_factors = _spectral_factors(geometry, reference.degree, reconstructs)
        dim = reference.dim
        free = reference.solenoidal
        target = instruction_set(facets.comm)
        self._panels = partial(loader.in_panels, panel=target.panel)
        lanes = target.lanes
        cell_degree, facet_degree = forms.convection_degrees(reference.degree)
        self._points, weights = rule(dim, cell_degree, geometry.has_curved)
        facet_points, facet_weights = rule(dim - 1, facet_degree)
        self._side_points = side_points(dim, facet_points)
        self._inflow_table = facet_modes(reference.degree, facet_points)

        values, on_sides = map(reference.velocities, (self._points, self._side_points))
        self._tests = np.vstack([
            np.einsum("q,q...->q...", w, table).reshape(-1, reference.size)
            for w, table in (
                (weights, reference.velocities(self._points, 1)),
                (np.tile(facet_weights, reference.sides), on_sides),
                (weights, values),
            )
        ]).T  # fmt: skip
        self._velocity_tests = self._panels(self._tests[:free])

        straight = in_batches(np.flatnonzero(~geometry.curved), lanes)
        curved = in_batches(np.flatnonzero(geometry.curved), lanes)
        cells = np.vstack([straight, curved])
        width = len(facet_points) * dim
        self._traces = facets.side_array(width, spare=len(boundary.sides))
        self._first_inflow = len(self._traces) - len(boundary.sides)
        self._inflow: np.ndarray | None = None
        outside = facets.across.astype(np.int32)
        mirror = np.zeros(facets.sides)
        outside[boundary.sides] = self._first_inflow + np.arange(len(boundary.sides))
        mirror[boundary.sides] = boundary.mirror

        self._fluxes = loader.aligned_zeros(len(cells), len(self._side_points), lanes)
        self._arrays = (  # the fields of the struct `workspace` in convection.c, kept alive here
            cells,
            outside.reshape(-1, reference.sides)[cells].swapaxes(1, 2).copy(),
            lanes_last(mirror.reshape(-1, reference.sides)[cells]),
            geometry.sign[cells],
            lanes_last((rate_factors / np.abs(geometry.determinant)[:, None])[cells]),
            self._straight_geometry(straight),
            self._curved_geometry(curved),
            self._panels(merge(values, 0)[:, :free]),
            self._panels(merge(on_sides, 0)[:, :free]),
            outward_normals(dim),
            self._traces,
            loader.aligned_zeros(len(cells), reference.sides * width, lanes),
            self._fluxes,
        )
        self._workspace = loader.record(len(cells), len(straight), *self._arrays)
        sizes = {"DIM": dim, "NB": free, "NQ": len(weights), "NF": len(facet_weights)}
        dll = loader.library("convection.c", facets.comm, TOP=reference.top, **sizes)
        self._evaluate_traces = loader.function(dll, "evaluate_traces")
        self._integrate = loader.function(dll, "integrate")
        self._radii = np.zeros(len(SpectralRadii._fields))

    def _straight_geometry(self, batches: np.ndarray) -> np.ndarray:
        cells = batches.ravel()
        piola = self._geometry.piola(self._points.mean(0, keepdims=True), cells)[:, 0]
        gram = self._geometry.sign[cells, None, None] * piola.swapaxes(1, 2) @ piola
        rows = _rows(gram, piola)
        return lanes_last(rows.reshape(*batches.shape, rows.shape[1]))

    def _curved_geometry(self, batches: np.ndarray) -> np.ndarray:
        cells = batches.ravel()
        geometry = self._geometry
        piola = geometry.piola(self._points, cells)
        signed = geometry.sign[cells, None, None, None] * piola
        rows = _rows(
            signed.swapaxes(2, 3) @ piola,
            np.einsum("cqam,cqaij->cqjmi", signed, geometry.piola_gradient(self._points, cells)),
            geometry.piola(self._side_points, cells),
        )
        return lanes_last(rows.reshape(*batches.shape, rows.shape[1]))

    @cached_property
    def _pressure_tests(self) -> np.ndarray:
        return self._panels(self._tests[self._reference.solenoidal :])

    def directions(self, wind: np.ndarray) -> np.ndarray:
        """Return 1 at each point of each side where the wind leaves, and 0 where it enters.

        The value is ½ where w·n = 0. The result is in the kernel's own layout, and is meant for the
        argument `directions` of a later call.

        Parameters
        ----------
        wind
            The convecting velocity, as [cell, divergence-free function].
        """
        self._evaluate_traces(address(self._workspace), address(wind), address(wind), 0)
        return (1 + np.sign(self._fluxes)) / 2

    def __call__(
        self,
        wind: np.ndarray,
        transported: np.ndarray,
        inflow: np.ndarray,
        non_solenoidal: bool = False,
        directions: np.ndarray | None = None,
        offset: np.ndarray | None = None,
    ) -> tuple[np.ndarray, SpectralRadii]:
        """Return C(wind; transported, v) as [cell, function], and the spectral radii. Collective.

        Parameters
        ----------
        wind, transported
            The convecting and the transported velocity, as [cell, divergence-free function].
        inflow
            The velocity given on the boundary, as [boundary side, mode, component]. It is read
            again only if it is a different object, so it must not be changed in place.
        non_solenoidal
            Whether v runs over the non-solenoidal basis functions, or the divergence-free ones.
        directions
            The `directions` of another wind, to choose the upwind sides in place of `wind`.
        offset
            If given, as [cell, top moment], `transported` is ignored and ``wind + offset`` is
            transported. That costs less than evaluating a second field.
        """
        if inflow is not self._inflow:
            self._traces[self._first_inflow :] = merge(self._inflow_table @ inflow, 1)
            self._inflow = inflow
        free = self._reference.solenoidal
        size = self._reference.size
        tests = self._pressure_tests if non_solenoidal else self._velocity_tests
        result = np.empty((len(wind), size - free if non_solenoidal else free))
        fields = [address(self._workspace), address(wind), address(transported)]
        fields.append(0 if offset is None else address(offset))
        self._evaluate_traces(*fields)
        self._facets.exchange(self._traces)
        upwind = 0 if directions is None else address(directions)
        outputs = address(result), address(self._radii)
        self._integrate(*fields, result.shape[1], address(tests), upwind, *outputs)
        return result, SpectralRadii(*(r if r >= 0 else np.inf for r in self._radii.tolist()))

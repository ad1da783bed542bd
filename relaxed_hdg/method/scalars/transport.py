"""The fast evaluation of `forms.convection` for a scalar, by the kernel in transport.c."""

import ctypes
from functools import cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..._support.arrays import merge
from ...kernels import loader
from ...kernels.instructions import instruction_set
from ...kernels.loader import address, in_batches, lanes_last
from ...mesh.quadrature import rule
from ...mesh.simplex import outward_normals, side_points, tabulate
from .. import forms
from ..problem import DiscreteProblem
from ..reference_cell import ReferenceCell, facet_modes

_TRANSPORT = PETSc.Log.Event("HDGTransport")
# The `limit` of `forms.entering_value` is this times κ k²/h. Near 4 the scheme turns unstable.
DAMPED_PECLET = 2.0


class TransportTables:
    """The reference bases at the quadrature points of the convection.

    Parameters
    ----------
    cell
        The reference cell.

    Attributes
    ----------
    weights, facet_weights
        The quadrature weights in the cell and on a facet.
    winds
        The velocity functions of zero or constant divergence, as [point, component, function].
    values, gradients
        The scalar's modes as [point, mode], and their gradients as [point, direction, mode].
    fluxes
        The outward flux of the divergence-free functions, as [side, point, function].
    traces
        The scalar's modes on the sides, as [side, point, mode].
    facet_modes
        The facet modes, as [point, facet mode].
    trace_modes
        The map from a scalar's modes to those of its trace, as [side, facet mode, mode].
    """

    def __init__(self, cell: ReferenceCell) -> None:
        cell_degree, facet_degree = forms.convection_degrees(cell.degree)
        points, self.weights = rule(cell.dim, cell_degree)
        facet_points, self.facet_weights = rule(cell.dim - 1, facet_degree)
        on_sides = side_points(cell.dim, facet_points)
        by_side = (cell.sides, len(facet_points), -1)
        self.winds = cell.velocities(points)[..., : cell.solenoidal + 1]
        self.values, self.gradients = (tabulate(cell.scalar, points, order) for order in (0, 1))
        normals = np.repeat(outward_normals(cell.dim), len(facet_points), axis=0)
        fluxes = np.einsum("qi,qin->qn", normals, cell.velocities(on_sides)[..., : cell.solenoidal])
        self.fluxes = fluxes.reshape(by_side)
        self.traces = tabulate(cell.scalar, on_sides).reshape(by_side)
        self.facet_modes = facet_modes(cell.degree, facet_points)
        shares = self.facet_weights / self.facet_weights.sum()
        self.trace_modes = (shares * self.facet_modes.T) @ self.traces


transport_tables = cache(TransportTables)


class Transport(NamedTuple):
    """The result of evaluating a scalar's transport.

    Attributes
    ----------
    load
        The term C(wind; c, ψ), as [cell, mode].
    carried
        The amount of the scalar that the wind carries out in unit time, as [cell, side].
    size
        The largest magnitude of the scalar's coefficients on this rank, or infinity if the load is
        not finite.
    """

    load: np.ndarray
    carried: np.ndarray
    size: float


class TransportKernel:
    """The compiled upwind transport of one scalar, with its tables and workspace.

    Construction is collective.

    Parameters
    ----------
    problem
        The discretised flow problem.
    is_given
        Whether each boundary side has a `Value`.
    """

    def __init__(self, problem: DiscreteProblem, is_given: np.ndarray) -> None:
        cell = problem.reference
        geometry = problem.geometry
        facets = problem.facets
        self._facets = facets
        self._tables = (tables := transport_tables(cell))
        target = instruction_set(facets.comm)
        sides = problem.boundary.sides
        cells = in_batches(np.arange(geometry.cells), target.lanes)
        points = len(tables.facet_weights)

        def by_side(values: Any, elsewhere: float) -> np.ndarray:
            """Spread values from the boundary sides to [batch, lane, side]."""
            whole = np.full(facets.sides, float(elsewhere))
            whole[sides] = values
            return whole.reshape(-1, cell.sides)[cells]

        is_free = by_side(~is_given, 0)
        scales = factorial(cell.dim - 1) * geometry.side_areas
        limits = DAMPED_PECLET * cell.degree**2 * scales**2 / np.abs(geometry.determinant)[:, None]
        self._unit_limits = lanes_last(limits[cells] * is_free)
        self._traces = facets.side_array(points)
        self._is_given = is_given[:, None]
        self._offset = np.zeros(1)
        self._inflow = np.zeros((len(sides) + 1, points))
        self._seen: tuple[np.ndarray | None, float, float] = None, 0.0, 0.0

        tests = np.vstack([
            merge(-tables.weights[:, None, None] * tables.gradients, 0),
            merge(tables.facet_weights[:, None] * tables.traces, 0),
        ]).T  # fmt: skip
        winds = merge(tables.winds[..., : cell.solenoidal], 0)
        products = [winds, merge(tables.fluxes, 0), tables.values, merge(tables.traces, 0), tests]
        panel = loader.best_panel(products, target)
        rows = facets.across.reshape(-1, cell.sides)[cells], by_side(range(len(sides)), len(sides))
        self._arrays: tuple[Any, ...] = (  # the fields of C's `workspace`, kept alive here
            cells,
            *(each.swapaxes(1, 2).astype(np.int32, order="C") for each in rows),
            by_side(1, 0).any(1).astype(np.int64),
            lanes_last(is_free),
            lanes_last(by_side(~problem.boundary.is_tight, 1) * geometry.sign[cells, None]),
            geometry.sign[cells],
            *(loader.in_panels(table, panel) for table in products),
            *(tables.facet_weights, self._offset, self._inflow, self._traces),
            *(loader.aligned_zeros(len(cells), cell.sides * n, target.lanes) for n in (points, 1)),
        )
        self._record = loader.record(len(cells), *self._arrays)
        self._workspace = address(self._record)
        sizes = {"NB": cell.solenoidal, "NC": cell.scalar_modes, "NQ": len(tables.weights)}
        dll = loader.library(
            "transport.c", facets.comm, DIM=cell.dim, NF=points, PANEL=panel, **sizes
        )
        self._send = loader.function(dll, "send")
        self._integrate = loader.function(dll, "integrate", ctypes.c_double)

    def __call__(
        self,
        wind: np.ndarray,
        values: np.ndarray,
        given: np.ndarray,
        diffusivity: float,
        offset: float = 0.0,
        frozen: np.ndarray | None = None,
    ) -> Transport:
        """Return the transport C(wind; c, ψ), or its derivative in the wind. Collective.

        Parameters
        ----------
        wind
            A normal-continuous velocity, as [cell, divergence-free function].
        values
            The scalar c, as [cell, mode].
        given
            The values of the `Value` conditions, as [boundary side, mode]. The array must not be
            changed in place between calls.
        diffusivity
            The diffusivity κ, which sets the `limit` of `forms.entering_value`.
        offset
            A typical value of c. The kernel transports c less this constant, to limit round-off.
        frozen
            If given, the result is the derivative at this velocity, in the direction `wind`.
        """
        if given is not self._seen[0] or (diffusivity, offset) != self._seen[1:]:
            self._inflow[:-1] = given @ self._tables.facet_modes.T - offset * self._is_given
            self._offset[0], self._seen = offset, (given, diffusivity, offset)
            self._limits = diffusivity * self._unit_limits
        load = np.empty(values.shape)
        carried = np.empty((len(values), self._facets.per_cell))
        with _TRANSPORT:
            fields = self._workspace, address(wind), address(values)
            self._send(*fields, address(self._limits), 0 if frozen is None else address(frozen))
            self._facets.exchange(self._traces)
            size = self._integrate(*fields, address(load), address(carried))
        return Transport(load, carried, size if size >= 0 else np.inf)

"""The forcing and the boundary data, integrated again only when they have changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import factorial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from .._support.checks import finite_number
from .._support.internals import assign_number, constants_in
from .._support.parallel import check_finite, reduce, shared_errors, total
from .._support.signal import Signal, set_signals, signals_in, slope_at
from ..mesh.boundary_parts import Key
from .boundary import Boundary, Cover
from .conditions import Condition, Inflow
from .expressions import Watch, polynomial_degree, vector_field
from .inflow import InletProfile
from .integrator import Integrator
from .net_flux import NEGLIGIBLE_FLUX, ROUND_OFF, Fluxes, nearest_peak

DATA = PETSc.Log.Event("HDGData")


@dataclass(frozen=True, eq=False)
class DataMoments:
    """The forcing and the boundary data at one time, integrated against the test functions.

    The arrays have all facet modes up to degree k, and are never changed in place. Below, g is a
    given velocity, and h in <h, v̂> and h·n is a given traction.

    Attributes
    ----------
    forcing
        (f, v) as [cell, function], for all basis functions, or None if there is no forcing.
    normal
        An array [boundary side, mode]. It holds the moments <μ, g·n> on closed sides, and the
        coefficients of h·n = -λ on open sides.
    tangential
        An array [boundary side, tangent, mode]. It holds <g, v̂> weighted by
        `forms.inverse_height` where the velocity is given, and <h, v̂> on open sides.
    inflow
        The coefficients of g as [boundary side, mode, component], or zero where none is given.
    turning
        The moments of ∇gᵀn as [boundary side, mode, component], or NaN where g does not give them.
    """

    forcing: np.ndarray | None
    normal: np.ndarray
    tangential: np.ndarray
    inflow: np.ndarray
    turning: np.ndarray


class _BoundaryDatum:
    """The velocity or the traction of one condition, as UFL, with a watch for its changes."""

    def __init__(
        self, part: tuple[Key, np.ndarray, Condition], integrator: Integrator, boundary: Boundary
    ) -> None:
        key, self.mask, condition = part
        self.name = f"the {type(condition).__name__} on {key!r}"
        mesh = integrator.spaces.mesh
        self.is_velocity = condition.fixes_normal
        value = condition.value
        self.profile = None
        self._rate = condition.value
        if isinstance(condition, Inflow):
            geometry = integrator.geometry
            degree = integrator.reference.degree
            self.profile = InletProfile(self.name, mesh, geometry, boundary, self.mask, degree)
            value = value * self.profile.velocity
        self.field = vector_field(self.name, value, mesh)
        self.sources = [self.field if self.profile is None else self._rate]  # the inputs to watch
        self.watch = Watch(*self.sources)
        self.varies = self.is_velocity and bool(extract_domains(self.field))

    def follow_viscosity(self, viscosity: Any, scalars: Mapping[fd.Function, Cover]) -> None:
        """Do `DataSource.follow_viscosity` for this condition, if it is an `Inflow`."""
        if self.profile is None or (viscosity is None and self.profile.viscosity is None):
            return
        self.watch = Watch(self._rate)  # a new watch reports a change, even if the next line fails
        self.profile.follow(viscosity, self._rate, scalars)
        followed = [] if self.profile.viscosity is None else [self.profile.viscosity]
        self.sources = [self._rate, *followed]
        self.watch = Watch(*self.sources)


class DataSource:
    """The forcing and the boundary data of a flow, which `current` integrates. Collective.

    Parameters
    ----------
    integrator
        The object that integrates fields against the test functions.
    boundary
        The boundary conditions, which hold the user's data.
    forcing
        The body force, as anything that `vector_field` accepts, or None.
    time
        The flow's time. Each `Signal` in the data is evaluated at its present value.

    Attributes
    ----------
    fields
        The boundary data and the forcing, as UFL.
    """

    def __init__(
        self, integrator: Integrator, boundary: Boundary, forcing: Any, time: fd.Constant
    ) -> None:
        self._integrator = integrator
        self._boundary = boundary
        self._comm = boundary.comm
        self._time = time
        parts = [part for part in boundary.parts if part[2].value is not None]
        self._data = [_BoundaryDatum(part, integrator, boundary) for part in parts]
        self._forcing_watches: list[Watch] = []
        self.fields = [datum.field for datum in self._data]
        self._forcing = None
        if forcing is not None:
            field = vector_field("the forcing", forcing, integrator.spaces.mesh)
            self._forcing_watches.append(Watch(field))
            self.fields.append(field)
            self._forcing = integrator.load(field, "the forcing")
        self._kernels = [
            integrator.side_moments(d.field, d.is_velocity, name=d.name) for d in self._data
        ]
        self._turning = [
            integrator.turning_moments(d.field) if d.varies else None for d in self._data
        ]
        self._signals = signals_in(*self.fields)
        self._largest_flux = 0.0  # the largest scale so far of the flux of a closed domain's data
        self.follow_time(self._signals)
        self._latest = DataMoments(self._integrate_forcing(), *self._integrate_boundary())
        for watch in self._watches:
            watch.accept()

    @property
    def _watches(self) -> list[Watch]:
        return [datum.watch for datum in self._data] + self._forcing_watches

    def follow_viscosity(self, viscosity: Any, scalars: Mapping[fd.Function, Cover]) -> None:
        """Give each `Inflow` the developed profile of a fluid with this viscosity. Collective.

        Parameters
        ----------
        viscosity
            UFL, a Python function of the shear rate, or None for a uniform viscosity.
        scalars
            The Function of each scalar in the viscosity, mapped to that scalar's conditions.
        """
        if viscosity is None and all(len(datum.sources) == 1 for datum in self._data):
            return
        for datum in self._data:
            datum.follow_viscosity(viscosity, scalars)
        sources = [source for datum in self._data for source in datum.sources]
        self._signals = signals_in(*self.fields, *sources)

    def follow_time(self, signals: list[Signal]) -> None:
        """Set each of the `signals` to its value at the flow's present time. Collective."""
        if signals:
            with shared_errors(self._comm):
                set_signals(signals, finite_number("time", self._time))

    def current(self) -> DataMoments:
        """Return the integrated data for the present time and values. Collective.

        The result is the same object for as long as nothing has changed, so callers can cache by
        its identity.

        Raises
        ------
        ValueError
            If the domain is closed and the data have a net flux that is too large to remove.
        """
        self.follow_time(self._signals)
        changed = [watch.changed() for watch in self._watches]
        on_boundary = len(self._data)
        local = [float(any(changed[:on_boundary])), float(any(changed[on_boundary:]))]
        new_boundary, new_forcing = reduce(self._comm, local, MPI.MAX) if changed else local
        if new_boundary or new_forcing:
            old = self._latest
            with DATA:
                forcing = self._integrate_forcing() if new_forcing else old.forcing
                kept = old.normal, old.tangential, old.inflow, old.turning
                self._latest = DataMoments(
                    forcing, *(self._integrate_boundary() if new_boundary else kept)
                )
            for watch in self._watches:
                watch.accept()
        return self._latest

    def _integrate_forcing(self) -> np.ndarray | None:
        if self._forcing is None:
            return None
        load = self._forcing()
        check_finite(self._comm, "the forcing", load)
        return load

    def normal_rate(self, instant: float) -> np.ndarray:
        """Return the time derivative of `DataMoments.normal`, as [boundary side, mode]. Collective.

        The result is zero except where the velocity is given. UFL differentiates by the flow's
        time, and each `Signal` is differentiated by a forward difference.

        Parameters
        ----------
        instant
            The step of that difference, far shorter than the time scales of the flow.
        """
        sides = self._boundary.sides
        variable = ufl.variable(self._time)
        moving = {self._time: variable}
        with shared_errors(self._comm):
            for signal in signals_in(*(d.field for d in self._data if d.is_velocity)):
                slope = fd.Constant(slope_at(signal, finite_number("time", self._time), instant))
                moving[signal] = signal + slope * (variable - self._time)
        rate = np.zeros((len(sides), self._integrator.reference.facet_modes))
        for datum in self._data:
            if datum.is_velocity and any(c in moving for c in constants_in(datum.field)):
                field = ufl.replace(expand_derivatives(datum.field), moving)
                kernel = self._integrator.side_moments(ufl.diff(field, variable))
                rate[datum.mask] = kernel(sides[datum.mask])[0]
        if self._boundary.encloses:
            net, whole = reduce(self._comm, [rate[:, 0].sum(), np.abs(rate[:, 0]).sum()], MPI.SUM)
            rate[:, 0] -= net / (whole or 1) * np.abs(rate[:, 0])
        return rate

    def _integrate_boundary(self) -> tuple[np.ndarray, ...]:
        """Return `normal`, `tangential`, `inflow` and `turning` of `DataMoments`. Collective."""
        sides = self._boundary.sides
        cell = self._integrator.reference
        normal = np.zeros((len(sides), cell.facet_modes))
        tangential = np.zeros((len(sides), cell.dim - 1, cell.facet_modes))
        inflow = np.zeros((len(sides), cell.facet_modes, cell.dim))
        turning = np.zeros(inflow.shape)
        turning[~self._boundary.sticks] = np.nan
        for datum, kernel, turns in zip(self._data, self._kernels, self._turning):
            mask = datum.mask
            if datum.profile is not None:
                datum.profile.update()
            if datum.varies and turns is None:
                turning[mask] = np.nan
            elif turns is not None:
                turning[mask] = turns(sides[mask])
            normal[mask], tangential[mask], inflow[mask] = kernel(sides[mask])
            check_finite(self._comm, datum.name, normal[mask].sum() + tangential[mask].sum())
        # The modes are orthogonal with mean square 1, so this turns moments into coefficients.
        normal[~self._boundary.closed] *= factorial(cell.dim - 1)
        if self._boundary.encloses:
            self._balance(normal[:, 0], inflow)
        return normal, tangential, inflow, turning

    def _balance(self, flux: np.ndarray, inflow: np.ndarray) -> None:
        """Remove a small net flux from a closed domain's data in place, or refuse a large one.

        Each side is corrected in proportion to its own flux, so no fluid crosses a wall.
        """
        geometry = self._integrator.geometry
        areas = geometry.diameter[self._boundary.cells] ** (geometry.dim - 1)
        sums = [flux.sum(), np.abs(flux).sum(), np.abs(inflow).sum((1, 2)) @ areas]
        net, whole, speed = reduce(self._comm, sums, MPI.SUM)
        largest = max(self._largest_flux, speed)
        suspect = abs(net) > NEGLIGIBLE_FLUX * whole + ROUND_OFF * largest
        if suspect and abs(net) > min(5 * self._quadrature_error(flux), 0.1 * whole):
            peak = self._nearest_peak(Fluxes(net, whole))
            if abs(net) > NEGLIGIBLE_FLUX * peak:
                raise ValueError(
                    f"the domain is closed, but its data have a net outward flux of {net:.6g}. "
                    "Balance inflow and outflow, or make a boundary an Outflow()"
                )
            largest = max(largest, peak)
        self._largest_flux = largest
        if whole:
            flux -= net / whole * np.abs(flux)

    def _nearest_peak(self, present: Fluxes) -> float:
        """Return the `nearest_peak` of the data's flux, or 0 if they do not depend on the time."""
        constants = [constant for datum in self._data for constant in constants_in(datum.field)]
        if not any(each is self._time or isinstance(each, Signal) for each in constants):
            return 0.0
        now = finite_number("time", self._time)
        try:
            return nearest_peak(self._fluxes_at, now, present)
        finally:
            assign_number(self._time, now)
            self.follow_time(self._signals)

    def _fluxes_at(self, time: float) -> Fluxes | None:
        """Set the flow's time, and return the data's fluxes then, or None if they are undefined."""
        assign_number(self._time, time)
        try:
            with np.errstate(all="ignore"):
                self.follow_time(signals_in(*(datum.field for datum in self._data)))
        except Exception:  # a time step reports the error, if the run reaches that time
            return None
        flux = np.zeros(len(self._boundary.sides))
        for datum, kernel in zip(self._data, self._kernels):
            flux[datum.mask] = kernel(self._boundary.sides[datum.mask])[0][:, 0]
        net, whole = reduce(self._comm, [flux.sum(), np.abs(flux).sum()], MPI.SUM)
        return Fluxes(net, whole) if np.isfinite(whole) else None

    def _quadrature_error(self, flux: np.ndarray) -> float:
        """Estimate the error in the flux of data that are not polynomials, with a finer rule."""
        error = 0.0
        for datum in self._data:
            if polynomial_degree(datum.field) is None:
                kernel = self._integrator.side_moments(datum.field, extra=10)
                finer = kernel(self._boundary.sides[datum.mask])[0]
                error += np.abs(finer[:, 0] - flux[datum.mask]).sum()
        return total(self._comm, error)

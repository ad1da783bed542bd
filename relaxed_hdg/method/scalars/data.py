"""A scalar's source, conditions and buoyancy, integrated again only when they have changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._support.checks import non_negative_number
from ..._support.parallel import anywhere, reduce
from ..._support.signal import signals_in
from ...mesh.boundary_parts import Key
from .. import forms
from ..boundary import Cover, check_types
from ..conditions import Flux, ScalarCondition, Transfer, Value
from ..data import DATA
from ..expressions import Watch, is_plain, scalar_field, vector_field
from ..problem import DiscreteProblem
from .integrals import Buoyancy, SideIntegral, buoyancy_of, cell_load


class BoundaryMoments(NamedTuple):
    """A scalar's boundary data, as [boundary side, mode] with all facet modes up to degree k."""

    given: np.ndarray  # the coefficients of a Value
    supplied: np.ndarray  # -<q, ψ̂> of a Flux, and <h ambient, ψ̂> of a Transfer
    transfer: np.ndarray  # <h ĉ, ψ̂>, with two mode axes. The same object until h changes


@dataclass(frozen=True, eq=False)
class ScalarData:
    """The integrated data of one scalar at one time.

    Attributes
    ----------
    diffusivity
        The diffusivity κ.
    boundary
        The moments of the boundary data.
    source
        The source's load (s, ψ) as [cell, mode], or None if there is no source.
    buoyancy
        The matrices of the buoyancy, or None if the scalar exerts none.
    """

    diffusivity: float
    boundary: BoundaryMoments
    source: np.ndarray | None
    buoyancy: Buoyancy | None


class ScalarBoundary(Cover):
    """The boundary condition of a scalar on each boundary side.

    Parameters
    ----------
    problem
        The discretised flow problem.
    conditions
        The `Value`, `Flux` or `Transfer` for each key.

    Attributes
    ----------
    is_given, transfers
        Whether each boundary side has a `Value`, and whether it has a `Transfer`.
    """

    def __init__(self, problem: DiscreteProblem, conditions: Mapping[Key, ScalarCondition]) -> None:
        check_types(conditions, ScalarCondition, "Value(g), Flux(q) or Transfer(h, ambient)")
        super().__init__(problem.mesh, problem.geometry, problem.facets, conditions)
        self.is_given, self.transfers = np.zeros((2, len(self.sides)), dtype=bool)
        for _, mask, condition in self.parts:
            self.is_given[mask] = isinstance(condition, Value)
            self.transfers[mask] = isinstance(condition, Transfer)

    def above(self, data: ScalarData, level: float) -> ScalarData:
        """Return the data of the shifted scalar c - `level`, given the data of c."""
        given, supplied, transfer = data.boundary
        given = given - level * self.is_given[:, None] * np.eye(given.shape[1])[0]
        supplied = supplied - level * transfer[:, :, 0]
        return replace(data, boundary=BoundaryMoments(given, supplied, transfer))


class _Part:
    """The fields of one boundary condition, and their integrals over its sides."""

    def __init__(self, problem: DiscreteProblem, boundary: Cover, part: Any, owner: str) -> None:
        key, self.mask, condition = part
        self.kind, mesh, sides = type(condition), problem.mesh, boundary.sides[self.mask]
        self.name = name = f"the {self.kind.__name__} of {owner!r} on {key!r}"
        self.fields = first, *rest = [scalar_field(name, datum, mesh) for datum in condition.data]
        self.may_change = [
            f for f, given in zip(self.fields, condition.data) if not is_plain(given)
        ]
        if isinstance(condition, Transfer):
            self.load = SideIntegral(problem, name, first * rest[0], sides)
            self.matrix = SideIntegral(problem, name, first, sides, factors=2)
        elif isinstance(condition, Flux):
            self.load = SideIntegral(problem, name, -first, sides)
        else:
            self.load = SideIntegral(problem, name, first / forms.facet_scale(mesh), sides)


class ScalarSource:
    """The provider of a scalar's `ScalarData`, which watches the user's fields for changes.

    Parameters
    ----------
    problem
        The discretised flow problem.
    name
        The scalar's name, for error messages.
    boundary
        The scalar's boundary conditions.
    diffusivity
        The diffusivity κ, as a number or a Constant.
    source, buoyancy
        The source s and the buoyancy vector b as the user gave them. Each may be None.

    Attributes
    ----------
    fields
        The UFL expressions of the boundary data, source and buoyancy that may change.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        name: str,
        boundary: ScalarBoundary,
        diffusivity: Any,
        source: Any,
        buoyancy: Any,
    ) -> None:
        self._problem = problem
        self._boundary = boundary
        self._name = name
        mesh = problem.mesh
        self.set_diffusivity(diffusivity)
        self._parts = [_Part(problem, boundary, part, name) for part in boundary.parts]
        groups: list[list[Any]] = [[f for part in self._parts for f in part.may_change], [], []]
        self._source: Callable[[], np.ndarray | None] = lambda: None
        self._buoyancy: Callable[[], Buoyancy | None] = lambda: None
        if source is not None:
            label = f"the source of {name!r}"
            field = scalar_field(label, source, mesh)
            groups[1] = [field] * (not is_plain(source))
            self._source = cell_load(problem, label, field)
        if buoyancy is not None:
            label = f"the buoyancy of {name!r}"
            field = vector_field(label, buoyancy, mesh)
            groups[2] = [field] * (not is_plain(buoyancy))
            self._buoyancy = buoyancy_of(problem, label, field)
        self.fields = [field for group in groups for field in group]
        self._watches = [Watch(*group) for group in groups]
        self._signals = signals_in(*self.fields)
        self._latest: ScalarData | None = None

    def set_diffusivity(self, diffusivity: Any) -> None:
        """Check and set the diffusivity. A Constant is kept, so that its later values are used."""
        number = self.checked(diffusivity)
        self.diffusivity = number if is_plain(diffusivity) else diffusivity

    def checked(self, diffusivity: Any) -> float:
        """Return a diffusivity as a float, after checking that it is finite and not negative."""
        return non_negative_number(f"the diffusivity of {self._name!r}", diffusivity)

    def current(self) -> ScalarData:
        """Return the present data, which stay the same object until they change. Collective."""
        problem = self._problem
        old = self._latest
        if old is not None and not self.fields and self.diffusivity is old.diffusivity:
            return old
        diffusivity = self.checked(self.diffusivity)
        problem.data.follow_time(self._signals)
        changed: Any = [watch.changed() for watch in self._watches]
        if problem.comm.size > 1:
            changed = reduce(problem.comm, changed, MPI.MAX)
        if old is not None and not any(changed) and diffusivity == old.diffusivity:
            return old
        with DATA:
            self._latest = ScalarData(
                diffusivity,
                self._integrate_boundary() if old is None or changed[0] else old.boundary,
                self._source() if old is None or changed[1] else old.source,
                self._buoyancy() if old is None or changed[2] else old.buoyancy,
            )
        for watch in self._watches:
            watch.accept()
        return self._latest

    def _integrate_boundary(self) -> BoundaryMoments:
        boundary = self._boundary
        modes = self._problem.reference.facet_modes
        given, supplied = np.zeros((2, len(boundary.sides), modes))
        transfer = np.zeros((len(boundary.sides), modes, modes))
        for part in self._parts:
            moments = part.load() @ part.load.modes
            if issubclass(part.kind, Value):
                given[part.mask] = moments / part.load.weights.sum()
                continue
            supplied[part.mask] = moments
            if issubclass(part.kind, Transfer):
                terms = part.matrix()
                table = part.matrix.modes
                negative = part.mask.copy()
                negative[part.mask] = (terms < 0).any(1)
                count, where = boundary.locate(negative)
                if count:
                    raise ValueError(f"{part.name} has a negative h on {count} facets {where}")
                transfer[part.mask] = (terms[:, None] * table.T) @ table
        old = None if self._latest is None else self._latest.boundary.transfer
        if old is not None and not anywhere(boundary.comm, not np.array_equal(old, transfer)):
            transfer = old
        return BoundaryMoments(given, supplied, transfer)

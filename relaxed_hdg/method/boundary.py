"""The assignment of one boundary condition to each side on the boundary."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._support.parallel import anywhere, reduce
from ..mesh.boundary_parts import REST, BoundaryParts, Key, key_members
from ..mesh.facets import Facets
from ..mesh.geometry import Geometry
from .conditions import Condition, Inflow


class Cover(BoundaryParts):
    """The parts of the boundary, with exactly one condition on each side. Collective.

    Parameters
    ----------
    mesh, geometry, facets
        The mesh, its cell geometry and its facet connectivity.
    conditions
        The condition, of a flow or of a scalar, for each tag, name or tuple of those. The key
        "on_boundary" stands for all sides that no other key names.

    Attributes
    ----------
    parts
        A triple (key, mask of the boundary sides, condition) for each condition.
    rest
        A mask of the boundary sides that no tag or name in `conditions` covers.

    Raises
    ------
    ValueError
        If a key names no boundary, or a side has two conditions or none.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        facets: Facets,
        conditions: Mapping[Key, Any],
    ) -> None:
        super().__init__(mesh, geometry, facets)
        nothing = np.zeros(len(self.sides), dtype=bool)
        self.rest = ~np.any([nothing, *(self.mask(key, nothing) for key in conditions)], axis=0)
        self.parts = [(key, self.mask(key, self.rest), conditions[key]) for key in conditions]
        self._check_cover()
        self._selected: dict[str, np.ndarray] = {}

    def select(self, key: Key) -> np.ndarray:
        """Return the mask of the boundary sides on which to measure, say, a force or a flux.

        Parameters
        ----------
        key
            A tag, a name or a tuple of those. If the conditions use "on_boundary", that key means
            the same sides here. Otherwise it means the whole boundary.
        """
        has_rest = any(REST in key_members(named) for named, _, _ in self.parts)
        return self.mask(key, self.rest if has_rest else ~self.rest)

    def sum(self, key: Key, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values` over all ranks' sides in a part of the boundary. Collective.

        Parameters
        ----------
        key
            The part, as for `select`.
        values
            An array [boundary side] or [boundary side, component].
        """
        if (weights := self._selected.get(name := repr(key))) is None:
            weights = self._selected[name] = self.select(key).astype(float)
        return reduce(self.comm, weights @ values, MPI.SUM)

    def _check_cover(self) -> None:
        covered = np.zeros(len(self.sides), dtype=bool)
        for index, (key, mask, _) in enumerate(self.parts):
            if anywhere(self.comm, (mask & covered).any()):
                for earlier, other, _ in self.parts[:index]:
                    count, where = self.locate(mask & other)
                    if count:
                        raise ValueError(
                            f"{count} facets {where} have two conditions, from {earlier!r} and "
                            f"{key!r}. Name each facet once"
                        )
            covered |= mask
        count, where = self.locate(~covered)
        if count:
            tags = [t for t, m in self.tagged.items() if anywhere(self.comm, (m & ~covered).any())]
            named = f"tagged {', '.join(map(self.label, tags))}" if tags else "untagged"
            raise ValueError(
                f"{count} boundary facets {where}, {named}, have no condition. "
                f"Name them in `boundaries`, or add the key {REST!r} for all that remain"
            )


class Boundary(Cover):
    """The boundary conditions of a flow, as arrays over the boundary sides. Collective.

    Parameters
    ----------
    mesh, geometry, facets, conditions
        As for `Cover`. Each condition must be one for a flow.

    Attributes
    ----------
    closed
        A mask of the sides where the normal velocity is given, inlets included. The rest are open.
    sticks
        A mask of the sides where the tangential velocity is given too.
    walls
        A mask of the closed sides whose condition is not an `Inflow`.
    is_tight
        A mask of the closed sides that have no data, so that no fluid ever crosses them.
    mirror
        For each side, the multiple of the velocity inside that flows in: see `forms.convection`.
    encloses
        Whether no rank has an open side, which leaves the level of the pressure free.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        facets: Facets,
        conditions: Mapping[Key, Condition],
    ) -> None:
        choices = (
            "NoSlip(), Velocity(g), Inflow(rate), Slip(), Outflow(), Traction(h) or "
            "Windkessel(resistance)"
        )
        check_types(conditions, Condition, choices)
        super().__init__(mesh, geometry, facets, conditions)
        self.closed, self.sticks, self.walls = np.zeros((3, len(self.sides)), dtype=bool)
        self.mirror = np.zeros(len(self.sides))
        self.is_tight = self.closed.copy()
        for _, mask, condition in self.parts:
            self.closed[mask] = condition.fixes_normal
            self.sticks[mask] = condition.fixes_tangential
            self.is_tight[mask] = condition.fixes_normal and condition.value is None
            self.mirror[mask] = condition.mirror
            self.walls[mask] = condition.fixes_normal and not isinstance(condition, Inflow)
        self.encloses = not anywhere(self.comm, not self.closed.all())
        self._check_pieces(facets)

    def _check_pieces(self, facets: Facets) -> None:
        """Refuse a mesh in several pieces, unless each has an open side and a given velocity.

        The solvers fix one pressure level and one mean flow, not one for each piece.
        """
        count, pieces = facets.pieces()
        if count > 1:
            touches = [
                np.bincount(pieces[self.cells], mask, count) for mask in (~self.closed, self.sticks)
            ]
            if not reduce(self.comm, np.array(touches), MPI.SUM).all():
                raise ValueError(
                    f"the mesh has {count} separate pieces, and not all have both an open boundary "
                    "and a wall or inlet. Join them (in Gmsh, with Coherence), or solve each alone"
                )


def check_types(conditions: Any, kind: type, choices: str) -> None:
    """Raise a TypeError unless `conditions` is a dictionary of instances of `kind`.

    Parameters
    ----------
    conditions
        The user's argument `boundaries`.
    kind
        The base class of the conditions that are allowed.
    choices
        The allowed conditions for the message, separated by commas. The first is its example.
    """
    if not isinstance(conditions, Mapping):
        example = choices.partition(",")[0]
        raise TypeError(f"boundaries must be a dictionary, such as {{'on_boundary': {example}}}")
    for key, condition in conditions.items():
        if not isinstance(condition, kind):
            raise TypeError(f"the condition on {key!r} must be {choices}, not {condition!r}")

"""The condition on each boundary side."""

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
    """The parts, with exactly one condition on each side."""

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
        """The sides to measure on: there "on_boundary" is the rest, or if there is none, all."""
        has_rest = any(REST in key_members(named) for named, _, _ in self.parts)
        return self.mask(key, self.rest if has_rest else ~self.rest)

    def sum(self, key: Key, values: np.ndarray) -> np.ndarray:
        """Of [boundary side, ...], over the selected sides of all ranks."""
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
    """That of a flow."""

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
        self.is_tight = self.closed.copy()  # nothing ever crosses
        for _, mask, condition in self.parts:
            self.closed[mask] = condition.fixes_normal
            self.sticks[mask] = condition.fixes_tangential
            self.is_tight[mask] = condition.fixes_normal and condition.value is None
            self.mirror[mask] = condition.mirror
            self.walls[mask] = condition.fixes_normal and not isinstance(condition, Inflow)
        self.encloses = not anywhere(self.comm, not self.closed.all())
        self._check_pieces(facets)

    def _check_pieces(self, facets: Facets) -> None:
        """The solvers fix one pressure level and one mean flow, not one for each piece."""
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
    if not isinstance(conditions, Mapping):
        example = choices.partition(",")[0]
        raise TypeError(f"boundaries must be a dictionary, such as {{'on_boundary': {example}}}")
    for key, condition in conditions.items():
        if not isinstance(condition, kind):
            raise TypeError(f"the condition on {key!r} must be {choices}, not {condition!r}")

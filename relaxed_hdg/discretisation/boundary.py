"""From the keys of `boundaries` to sides, and the condition on each side."""

import unicodedata
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._firedrake import cell_points, tagged_points, tags_by_name
from .._parallel import anywhere, reduce, whereabouts
from .conditions import Condition
from .facets import Facets
from .geometry import Geometry

Key = int | str | tuple[int | str, ...]
REST = "on_boundary"


def _members(key: Any) -> list[Any]:
    if isinstance(key, tuple | list):
        return [member for part in key for member in _members(part)]
    return [key]


def _composed(name: str) -> str:
    """An accented letter has two spellings in Unicode."""
    return unicodedata.normalize("NFC", name)


class BoundaryParts:
    """The tagged and named parts of the boundary. A part is a mask over `sides`."""

    def __init__(self, mesh: fd.MeshGeometry, geometry: Geometry, facets: Facets) -> None:
        self.comm, self._geometry = mesh.comm, geometry
        self.sides = np.flatnonzero(facets.on_boundary)
        self.cells, self.local = np.divmod(self.sides, facets.per_cell)
        points = cell_points(mesh)[1].ravel()
        tagged = tagged_points(mesh)
        self.tagged: dict[int, np.ndarray] = {}
        self.interior_tags = set()
        for tag in sorted(set(self.comm.allreduce(list(tagged)))):
            mask = np.isin(points, tagged.get(tag, []))
            if anywhere(self.comm, mask.any()):
                self.tagged[tag] = mask[self.sides]
            if anywhere(self.comm, mask[~facets.on_boundary].any()):
                self.interior_tags.add(tag)
        declared = {_composed(name): tags for name, tags in tags_by_name(mesh).items()}
        self.names = {
            name: found
            for name, tags in declared.items()
            if (found := [tag for tag in tags if tag in self.tagged])
        }
        self._empty = {name: tags for name, tags in declared.items() if name not in self.names}

    def locate(self, mask: np.ndarray) -> tuple[int, str]:
        """How many facets the part has, and where they are. Collective."""
        corners = self._geometry.side_corners(self.sides[mask])
        count, where = whereabouts(self.comm, corners.reshape(-1, self._geometry.dim))
        return count // self._geometry.dim, where

    def label(self, tag: int) -> str:
        names = [repr(name) for name, tags in self.names.items() if tag in tags]
        return f"{tag} ({', '.join(names)})" if names else str(tag)

    def mask(self, key: Key, rest: np.ndarray) -> np.ndarray:
        """The sides that the key names, where "on_boundary" stands for `rest`."""
        mask = np.zeros(len(self.sides), dtype=bool)
        if not _members(key):
            raise ValueError("an empty tuple names no boundary")
        for member in _members(key):
            if isinstance(member, str) and member == REST:
                mask |= rest
                continue
            for tag in self._tags(member):
                if tag in self.interior_tags:
                    raise ValueError(
                        f"boundary {self.label(tag)} has interior facets, which take no condition. "
                        "Leave it out, or cut the mesh there. If it is a periodic side that should "
                        "not be one, use read_mesh(path, periodic=False)"
                    )
                mask |= self.tagged[tag]
        return mask

    def why_empty(self) -> str:
        """The likely cause of names that have no facets, or nothing if there are none."""
        if not self._empty:
            return ""
        names = ", ".join(map(repr, self._empty))
        if self.tagged:
            return f"The mesh names {names}, but no side of any cell has that tag"
        return (
            f"The mesh names {names}, but tags no facet. Gmsh's format 2.2 drops the tags with "
            '"Save all elements" (Mesh.SaveAll); export without that, or as format 4.1'
        )

    def _tags(self, member: Any) -> list[int]:
        if isinstance(member, str):
            if _composed(member) in self.names:
                return self.names[_composed(member)]
        elif isinstance(member, Integral) and not isinstance(member, bool):
            if int(member) in self.tagged:
                return [int(member)]
        else:
            raise TypeError(
                f"a boundary is an integer tag, a name or a tuple of those, not {member!r}"
            )
        wanted = _composed(member) if isinstance(member, str) else member
        if any(wanted in (name, *tags) for name, tags in self._empty.items()):
            raise ValueError(f"boundary {member!r} has no facets. {self.why_empty()}")
        known = [self.label(tag) for tag in self.tagged if tag not in self.interior_tags]
        nameless = isinstance(member, str) and not (self.names or self._empty)
        hint = ". Gmsh names need read_mesh" if nameless else ""
        raise ValueError(
            f"unknown boundary {member!r}. This mesh has {', '.join([*known, repr(REST)])}{hint}"
        )


class Boundary(BoundaryParts):
    """The parts, with exactly one condition on each side."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        facets: Facets,
        conditions: Mapping[Key, Condition],
    ) -> None:
        super().__init__(mesh, geometry, facets)
        _check_types(conditions)
        nothing = np.zeros(len(self.sides), dtype=bool)
        self.rest = ~np.any([nothing, *(self.mask(key, nothing) for key in conditions)], axis=0)
        self.parts = [(key, self.mask(key, self.rest), conditions[key]) for key in conditions]
        self._check_cover()

        self.closed, self.sticks = nothing.copy(), nothing.copy()
        self.mirror = np.zeros(len(self.sides))
        for _, mask, condition in self.parts:
            self.closed[mask] = condition._closed
            self.sticks[mask] = condition._sticks
            self.mirror[mask] = condition._mirror
        self.encloses = not anywhere(self.comm, not self.closed.all())
        self._check_pieces(facets)

    def select(self, key: Key) -> np.ndarray:
        """The sides to measure on: there "on_boundary" is the rest, or if there is none, all."""
        has_rest = any(REST in _members(named) for named, _, _ in self.parts)
        return self.mask(key, self.rest if has_rest else ~self.rest)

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


def _check_types(conditions: Any) -> None:
    if not isinstance(conditions, Mapping):
        raise TypeError("boundaries must be a dictionary, such as {'on_boundary': NoSlip()}")
    for key, condition in conditions.items():
        if not isinstance(condition, Condition):
            raise TypeError(
                f"the condition on {key!r} must be NoSlip(), Velocity(g), Slip(), Outflow() or "
                f"Traction(h), not {condition!r}"
            )

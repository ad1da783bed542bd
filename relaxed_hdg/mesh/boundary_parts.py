"""The tagged and named parts of a mesh's boundary."""

import unicodedata
from collections.abc import Callable
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np

from .._support.internals import attach_names, cell_points, tag_facets, tagged_points, tags_by_name
from .._support.parallel import anywhere, shared_errors, warn, whereabouts
from .facets import Facets
from .geometry import Geometry

Key = int | str | tuple[int | str, ...]
REST = "on_boundary"


def key_members(key: Any) -> list[Any]:
    """Return the tags and names in a boundary key as a flat list.

    Parameters
    ----------
    key
        A tag, a name, or a tuple or list of keys. The members are not checked.
    """
    if isinstance(key, tuple | list):
        return [member for part in key for member in key_members(part)]
    return [key]


def _composed(name: str) -> str:
    """Normalise a name, since an accented letter has two spellings in Unicode."""
    return unicodedata.normalize("NFC", name)


class BoundaryParts:
    """The tagged and named parts of a mesh's boundary.

    A part is a boolean mask over `sides`. Construction is collective.

    Parameters
    ----------
    mesh
        The mesh, which holds the tags and the names.
    geometry, facets
        The cell maps and the facet connectivity of that mesh.

    Attributes
    ----------
    sides
        The numbers of this rank's sides that lie on the boundary.
    cells, local
        The cell of each of those sides, and the side's index within that cell.
    tagged
        The mask for each tag that some facet has on any rank.
    names
        The tags behind each name, without the tags that no facet has.
    interior_tags, partly_interior_tags
        The tags that lie only on interior facets, and on both interior and boundary facets.
    """

    def __init__(self, mesh: fd.MeshGeometry, geometry: Geometry, facets: Facets) -> None:
        self.comm = mesh.comm
        self._geometry = geometry
        self.sides = np.flatnonzero(facets.on_boundary)
        self.cells, self.local = np.divmod(self.sides, facets.per_cell)
        points = cell_points(mesh)[1].ravel()
        tagged = tagged_points(mesh)
        self.tagged: dict[int, np.ndarray] = {}
        self.interior_tags: set[int] = set()  # tags that no boundary facet has
        self.partly_interior_tags: set[int] = set()
        self._warned: set[int] = set()
        for tag in sorted(set(self.comm.allreduce(list(tagged)))):
            mask = np.isin(points, tagged.get(tag, []))
            if anywhere(self.comm, mask.any()):
                self.tagged[tag] = mask[self.sides]
            if anywhere(self.comm, mask[~facets.on_boundary].any()):
                reaches_boundary = anywhere(self.comm, mask[self.sides].any())
                (self.partly_interior_tags if reaches_boundary else self.interior_tags).add(tag)
        declared = {_composed(name): tags for name, tags in tags_by_name(mesh).items()}
        self.names = {
            name: found
            for name, tags in declared.items()
            if (found := [tag for tag in tags if tag in self.tagged])
        }
        self._empty = {name: tags for name, tags in declared.items() if name not in self.names}

    def locate(self, mask: np.ndarray) -> tuple[int, str]:
        """Return the number of facets in a part, and text that says where they lie. Collective.

        Parameters
        ----------
        mask
            The part, as booleans [boundary side].
        """
        corners = self._geometry.side_corners(self.sides[mask])
        count, where = whereabouts(self.comm, corners.reshape(-1, self._geometry.dim))
        return count // self._geometry.dim, where

    def of(self, array: np.ndarray) -> np.ndarray:
        """Return the entries of an array that belong to boundary sides, as [boundary side, ...].

        Parameters
        ----------
        array
            Values on all sides, as [cell, side, ...].
        """
        return array[self.cells, self.local]

    def label(self, tag: int) -> str:
        """Return a tag with its names for use in a message, such as ``1 ('inlet')``."""
        names = [repr(name) for name, tags in self.names.items() if tag in tags]
        return f"{tag} ({', '.join(names)})" if names else str(tag)

    def mask(self, key: Key, rest: np.ndarray) -> np.ndarray:
        """Return the part that a key names, as booleans [boundary side]. Collective.

        A tag that also lies on interior facets gives a warning, once.

        Parameters
        ----------
        key
            A tag, a name, or a tuple of tags and names.
        rest
            The part for which the name "on_boundary" stands, as booleans [boundary side].

        Raises
        ------
        ValueError
            If the key is empty, or a member is unknown or has no boundary facet.
        TypeError
            If a member is neither an integer nor a string.
        """
        mask = np.zeros(len(self.sides), dtype=bool)
        if not key_members(key):
            raise ValueError("an empty tuple names no boundary")
        for member in key_members(key):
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
                if tag in self.partly_interior_tags - self._warned:
                    self._warned.add(tag)
                    warn(
                        self.comm,
                        f"boundary {self.label(tag)} also has interior facets, which are left out: "
                        "the fluid passes through them. For a thin wall, cut a slit in the mesh. "
                        "If they are periodic sides that should not be, use periodic=False",
                    )
                mask |= self.tagged[tag]
        return mask

    def why_empty(self) -> str:
        """Return the likely reason why some names have no facets, or "" if all have facets."""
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
        hint = (
            ". Names come from read_mesh, or name_boundary before the Flow is made"
            if nameless
            else ""
        )
        raise ValueError(
            f"unknown boundary {member!r}. This mesh has {', '.join([*known, repr(REST)])}{hint}"
        )


def boundary_names(mesh: fd.MeshGeometry) -> dict[str, tuple[int, ...]]:
    """Return the tags behind each boundary name of a mesh. Collective.

    Parameters
    ----------
    mesh
        A Firedrake mesh. Its names may come from `read_mesh`, `name_boundary` or Netgen.

    Returns
    -------
    dict
        A tuple of tags for each name, as Firedrake's `ds` and `DirichletBC` take them.

    Raises
    ------
    TypeError
        If `mesh` is not a Firedrake mesh.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"boundary_names takes a Firedrake mesh, not {type(mesh).__name__}")
    return {name: tuple(tags) for name, tags in tags_by_name(mesh).items()}


def name_boundary(mesh: fd.MeshGeometry, name: str, where: Callable[[np.ndarray], Any]) -> int:
    """Give a name and a new tag to the boundary facets in a region. Collective.

    The facets keep their other tags. Call this function before making the `Flow`.

    Parameters
    ----------
    mesh
        A Firedrake mesh of triangles or tetrahedra, which is changed in place.
    name
        The new name, which can then be a key of a flow's `boundaries`.
    where
        A function that takes points as [point, component] and returns a boolean for each, such as
        ``lambda x: x[:, 0] < 1e-9``. A facet is chosen if all its corners pass, so the test should
        allow for round-off.

    Returns
    -------
    int
        The new tag, which is one more than the mesh's highest facet tag.

    Raises
    ------
    ValueError
        If the name is empty, taken or "on_boundary", if `where` does not return one boolean for
        each point, or if no boundary facet is chosen.
    TypeError
        If `mesh` is not a Firedrake mesh, `name` is not a string, or `where` is not callable.
    """
    geometry = Geometry(mesh)
    names = tags_by_name(mesh)
    if not isinstance(name, str) or not callable(where):
        raise TypeError("name_boundary takes a mesh, a name, and a function of points")
    if name in ("", REST) or _composed(name) in map(_composed, names):
        raise ValueError(f"the name {name!r} is empty or taken; choose another")
    parts = BoundaryParts(mesh, geometry, Facets(mesh))
    points = geometry.side_corners(parts.sides).reshape(-1, geometry.dim)
    with shared_errors(mesh.comm):
        passed = np.asarray(where(points)) if len(points) else np.zeros(0, dtype=bool)
        if passed.dtype != bool or passed.shape != (len(points),):
            raise ValueError(
                "`where` must give one boolean for each row of points, as `lambda x: x[:, 0] < 1` "
                f"does; for {len(points)} rows it gave {passed.dtype} in the shape {passed.shape}"
            )
    chosen = passed.reshape(-1, geometry.dim).all(1)
    if not anywhere(mesh.comm, chosen.any()):
        _, extent = parts.locate(np.ones(len(parts.sides), dtype=bool))
        raise ValueError(
            f"no boundary facet has all its corners where {name!r} should be. The boundary lies "
            f"{extent}; allow for round-off"
        )
    known = [*tagged_points(mesh), *(tag for tags in names.values() for tag in tags)]
    tag = 1 + max(mesh.comm.allreduce([0, *known]))
    tag_facets(mesh, tag, parts.of(cell_points(mesh)[1])[chosen])
    attach_names(mesh, names | {name: [tag]})
    return tag


def describe_boundaries(mesh: fd.MeshGeometry) -> str:
    """Return text that lists the tags of a mesh's boundary, and where each lies. Collective.

    Parameters
    ----------
    mesh
        A Firedrake mesh of triangles or tetrahedra.

    Returns
    -------
    str
        A line for each tag, with its names, its number of boundary facets and the box around them.
        Further lines describe any untagged facets, and any names that have no facets. The text is
        the same on all ranks.

    Raises
    ------
    TypeError
        If `mesh` is not a Firedrake mesh.
    ValueError
        If the mesh has other cells or degenerate ones, or is a surface in 3D.
    """
    parts = BoundaryParts(mesh, Geometry(mesh), Facets(mesh))
    untagged = np.ones(len(parts.sides), dtype=bool)
    lines = []
    for tag, mask in parts.tagged.items():
        count, where = parts.locate(mask)
        found = "interior facets" if tag in parts.interior_tags else f"{count} facets {where}"
        more = ", and interior facets" if tag in parts.partly_interior_tags else ""
        lines.append(f"{parts.label(tag)}: {found}{more}")
        untagged &= ~mask
    count, where = parts.locate(untagged)
    if count:
        lines.append(f"untagged, reached by {REST!r}: {count} facets {where}")
    if note := parts.why_empty():
        lines.append(note)
    return "\n".join(lines)

"""The reader for OpenFOAM's folder polyMesh.

VTK's reader is not used, since it rounds the nodes to single precision.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .elements import Elements, Unfit, damaged, decoded
from .face_lists import NO_NODE, cells_of, polyhedral
from .program import Source
from .rows import decimals, integers
from .shapes import CORNERS

_COMMENT = rb"//[^\n]*+|/\*.*?(?:\*/|\Z)"
_GAP = rb"(?>\s++|" + _COMMENT + rb")*+"
_HEADER = re.compile(_GAP + rb"FoamFile\s*+\{([^}]*+)\}", re.S)
_COUNT = re.compile(_GAP + rb"(\d++)\s*+([({]?)", re.S)
_ENTRY = re.compile(rb'(?<!\S)(\w++)\s++((?:"[^"]*+"|[^;"])*+);')
_PATCH = re.compile(rb'(?<![^\s(}])"?+([^\s(){}";]++)"?\s*+\{((?:[^{}]|\{[^{}]*+\})*+)\}')
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")


def _entries(text: bytes) -> dict[str, str]:
    found = _ENTRY.findall(re.sub(_COMMENT, b"", text.replace(b";", b"; "), flags=re.S))
    return {decoded(key): decoded(value).strip('" \t\r\n') for key, value in found}


class _File:
    """A file in polyMesh: a header, and then lists, each of which starts with its length."""

    def __init__(self, folder: Source, name: str) -> None:
        spellings = name, f"{name}.gz", name.replace("bour", "bor")  # the last is Netgen's
        paths = [folder.path.absolute() / spelling for spelling in spellings]
        content = folder.beside(next(filter(Path.exists, paths), paths[0])).content()
        if not (header := _HEADER.match(content)):
            raise damaged(f"its file {name} has no FoamFile header")
        self.name = name
        self.settings = _entries(header[1])
        self.rest = content[header.end() :]
        self._is_binary = self.settings.get("format") == "binary"

    def length(self) -> tuple[int, bytes]:
        """Read the length of the next list, and the bracket that opens the list."""
        if not (found := _COUNT.match(self.rest)):
            raise damaged(f"its file {self.name} lacks a list")
        self.rest = self.rest[found.end() :]
        return int(found[1]), found[2]

    def text_numbers(self, kind: type, nested: bool) -> np.ndarray:
        """Read the numbers up to the end of a list, whose entries are in brackets if `nested`."""
        text = re.sub(_COMMENT, b"", self.rest, flags=re.S)
        own, bracket, self.rest = text.rpartition(b")") if nested else text.partition(b")")
        if not bracket:
            raise damaged(f"its file {self.name} does not end")
        values = decimals(own.translate(_NO_BRACKETS), what := f"its file {self.name}")
        return integers(values, what) if kind is int else values

    def _binary_numbers(self, kind: type, count: int) -> np.ndarray:
        word, letter, usual = ("label", "i", 32) if kind is int else ("scalar", "f", 64)
        machine = self.settings.get("arch", "")
        bits = int(found[1]) if (found := re.search(word + r"=(\d+)", machine)) else usual
        dtype = np.dtype(f"{'>' if 'MSB' in machine else '<'}{letter}{bits // 8}")
        own = self.rest[: count * dtype.itemsize]
        self.rest = self.rest[count * dtype.itemsize :]
        if not self.rest.startswith(b")"):
            raise damaged(f"its file {self.name} does not hold as many entries as it says")
        self.rest = self.rest[1:]
        return np.frombuffer(own, dtype).astype(kind)

    def numbers(self, kind: type = int, width: int = 1) -> np.ndarray:
        """Read the next list, as [entry, component] with `width` components."""
        count, bracket = self.length()
        if not count:
            return np.zeros((0, width), dtype=kind)
        if bracket == b"{":  # all entries are the same
            return np.broadcast_to(int(self.rest.partition(b"}")[0]), (count, width))
        if self._is_binary:
            return self._binary_numbers(kind, count * width).reshape(count, width)
        if len(values := self.text_numbers(kind, width > 1)) != count * width:
            raise damaged(f"its file {self.name} does not hold as many entries as it says")
        return values.reshape(count, width)


def _faces(file: _File) -> np.ndarray:
    """Return the nodes of the faces as [face, 4], padded with `NO_NODE`."""
    if "Compact" in file.settings.get("class", ""):
        offsets = file.numbers().ravel()
        nodes = file.numbers().ravel()
        starts = offsets[:-1]
        sizes = np.diff(offsets)
    else:
        count, _ = file.length()
        sizes = np.array(re.findall(rb"(?<!\d)(\d++)\s*+\(", file.rest), dtype=int)
        starts = np.cumsum(sizes + 1) - sizes
        nodes = file.text_numbers(int, True)
        if len(sizes) != count or len(nodes) != (sizes + 1).sum():
            raise damaged("its file faces does not hold as many entries as it says")
    if not np.isin(sizes, (3, 4)).all():
        raise polyhedral()
    if (starts < 0).any() or (starts + sizes > len(nodes)).any():
        raise damaged("its file faces does not hold as many nodes as it says")
    is_corner = np.arange(4) < sizes[:, None]
    return np.where(is_corner, nodes[starts[:, None] + np.arange(4) * is_corner], NO_NODE)


class _Patch(NamedTuple):
    name: str
    settings: dict[str, str]
    faces: np.ndarray

    @property
    def is_matched(self) -> bool:
        """Whether another patch has the periodic image of each face."""
        return self.settings["type"] == "cyclic" and "neighbourPatch" in self.settings


def _patches(file: _File, faces: np.ndarray, inner: int) -> list[_Patch]:
    """Return the boundary patches, whose faces follow the `inner` interior faces in order."""
    patches = []
    start = inner
    for name, text in _PATCH.findall(re.sub(_COMMENT, b"", file.rest, flags=re.S)):
        settings = _entries(text)
        counts = (settings.get(key, "") for key in ("startFace", "nFaces"))
        if "type" not in settings or not all(map(str.isdecimal, counts)):
            raise damaged(f"its patch {decoded(name)} lacks its type, startFace or nFaces")
        if settings["type"].startswith("processor"):
            raise Unfit("it is one rank's part of a case. Give the case, after reconstructParMesh")
        if int(settings["startFace"]) != start:
            raise damaged(f"its patch {decoded(name)} does not start where the last one ends")
        end = start + int(settings["nFaces"])
        patches.append(_Patch(decoded(name), settings, faces[start:end]))
        start = end
    if start != len(faces):
        raise damaged("its patches do not cover its boundary")
    return patches


def _by_shape(faces: np.ndarray) -> list[np.ndarray]:
    is_triangle = faces[:, 3] == NO_NODE
    return [own for own in (faces[is_triangle, :3], faces[~is_triangle]) if len(own)]


def _periodic_pairs(patches: list[_Patch]) -> np.ndarray:
    """Return the pairs of nodes that the cyclic patches identify, as [pair, 2].

    A cyclic face and its image start at the same corner, and go round in opposite senses.
    """
    by_name = {patch.name: patch for patch in patches}
    pairs = [np.zeros((0, 2), dtype=int)]
    for patch in patches:
        if patch.is_matched:
            images = by_name[patch.settings["neighbourPatch"]].faces
            for own, image in zip(_by_shape(patch.faces), _by_shape(images), strict=True):
                pairs.append(np.column_stack([own.ravel(), np.roll(image[:, ::-1], 1, 1).ravel()]))
    return np.vstack(pairs)


def _back_plane(points: np.ndarray, patches: list[_Patch]) -> np.ndarray | None:
    """Return whether each node has the lower z in a plane case, or None for any other case.

    A plane case is one cell thick in z, between empty patches.
    """
    empty = [patch.faces for patch in patches if patch.settings["type"] == "empty"]
    heights = (points[:, 2] - points[:, 2].min()) / np.ptp(points[:, 2])
    is_back = heights < 0.5
    faces = _by_shape(np.vstack(empty)) if empty else []
    is_flat = all((is_back[own] == is_back[own[:, :1]]).all() for own in faces)
    return is_back if faces and is_flat and np.abs(heights - ~is_back).max() < 1e-5 else None


def _warnings(source: Source, patches: list[_Patch]) -> Iterator[str]:
    """Yield a warning for each way in which the mesh that is read differs from OpenFOAM's."""
    faces = np.sort(np.vstack([patch.faces for patch in patches]), axis=1)
    _, number, count = np.unique(faces, return_inverse=True, return_counts=True, axis=0)
    ends = np.cumsum([len(patch.faces) for patch in patches])
    for patch, is_twice in zip(patches, np.split(count[number] > 1, ends)):
        kind = patch.settings["type"]
        if is_twice.any():
            yield (
                f"its patch {patch.name!r} is a baffle whose two sides share their nodes, so the "
                "fluid passes through it. For a thin wall, run mergeOrSplitBaffles -split"
            )
        elif source.periodic and "cyclic" in kind.lower() and not patch.is_matched:
            yield (
                f"its patch {patch.name!r} of the type {kind} stays a boundary. Only cyclic "
                "patches with a neighbourPatch are joined"
            )
    above = source.path.absolute().parent
    if above.name == "constant" and (later := sorted(above.parent.glob("[0-9]*/polyMesh/owner*"))):
        yield f"its mesh in constant was read. For a later one, give {later[-1].parent}"


def read(source: Source) -> Elements:
    """Read a folder polyMesh, with its patches as tags from 1 up."""
    points = _File(source, "points").numbers(float, 3)
    faces = _faces(_File(source, "faces"))
    owners, neighbours = (_File(source, name).numbers().ravel() for name in ("owner", "neighbour"))
    if len(owners) != len(faces) or len(neighbours) > len(faces):
        raise damaged("its files faces, owner and neighbour do not match")
    neighbours = neighbours[neighbours >= 0]  # old versions list the boundary too
    across = np.pad(neighbours + 1, (0, len(faces) - len(neighbours)))
    beside = np.column_stack([owners + 1, across])
    cells = [corners for _, corners in cells_of(faces, beside)]
    patches = _patches(_File(source, "boundary"), faces, len(neighbours))
    elements = Elements(points, warnings=list(_warnings(source, patches)))
    dim = 3
    if (is_back := _back_plane(points, patches)) is not None:
        dim = 2
        elements.points = points[:, :2]
        empty = np.vstack([patch.faces for patch in patches if patch.settings["type"] == "empty"])
        cells = _by_shape(empty[is_back[empty[:, 0]]])
    for corners in cells:
        count = corners.shape[1]
        elements.add(count, CORNERS[dim, count], corners)
    for tag, patch in enumerate(patches, 1):
        if len(patch.faces) and (dim == 3 or patch.settings["type"] != "empty"):
            elements.names.append((dim - 1, tag, patch.name))
            for own in _by_shape(patch.faces):
                members = own if is_back is None else own[is_back[own]].reshape(len(own), 2)
                elements.groups.append((dim - 1, tag, members))
    if source.periodic:
        elements.periodic = _periodic_pairs(patches)
    return elements

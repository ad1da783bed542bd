"""The sections of a Gmsh file, checked for what Gmsh's reader would skip in silence."""

import re
from typing import Any

import numpy as np

from .elements import Unfit, damaged, decoded

_HEADER = re.compile(
    rb"\s*(?>\$Comments.*?\$EndComments\s*)*+\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s", re.S
)
_COMMENT = re.compile(rb"^\$Comments\s.*?(?:\$EndComments\s*|(\Z))", re.S | re.M)
_NAME = re.compile(rb'^[ \t]*+(?:(\d)[ \t]++)?(\d+)[ \t]++"(.*)"[ \t\r]*+$', re.M)
_MARK = re.compile(
    rb"\$((?:End)?(?:MeshFormat|PhysicalNames|(?:Partitioned)?Entities|(?:Parametric)?Nodes"
    rb"|Elements|Periodic))[ \t]*(?=\r?\n|\Z)"
)


def normalised(content: bytes) -> tuple[bytes, float, bool]:
    """Return the content as Gmsh would have written it, its version, and whether it is binary."""
    # Gmsh would run anything else as a script.
    if not (header := _HEADER.match(content)):
        raise Unfit("it is not a Gmsh mesh: it does not start with $MeshFormat. Export a .msh file")
    binary = header[2] == b"1"
    if not binary:
        lines = re.sub(rb"\r\n?", b"\n", content).rstrip(b"\x1a\0 \t\n").split(b"\n")
        content = b"".join(kept + b"\n" for line in lines if (kept := line.strip()))
    if any(found[1] is not None for found in _COMMENT.finditer(content)):
        raise damaged("the section $Comments does not end")
    # Gmsh skips a section whose name is followed by a blank.
    content = _MARK.sub(rb"$\1", _COMMENT.sub(b"", content.lstrip()))
    _check_marks(content)
    return content[content.index(b"$MeshFormat") :], float(header[1]), binary


def _check_marks(content: bytes) -> None:
    last_line = content.rstrip().rpartition(b"\n")[2]
    closed = last_line.startswith(b"$End") and re.search(
        rb"\$%s\s" % re.escape(last_line[4:]), content
    )
    if b"$EndElements" not in content or not closed:
        raise Unfit(
            "it is truncated: a section is missing or does not end. Export or copy it again"
        )
    marks = [mark.decode() for mark in _MARK.findall(content)]
    for start, end in zip(marks[::2], [*marks[1::2], ""]):
        if end != f"End{start}":
            raise damaged(f"the section ${start.removeprefix('End')} lacks its start or its end")


def section(content: bytes, name: bytes) -> bytes:
    """Return the text between the marks $name and $Endname, or nothing if they are missing."""
    return content.partition(b"$" + name)[2].partition(b"$End" + name)[0]


def check_counts(content: bytes, version: float, node_counts: dict[int, int]) -> None:
    """Check that the nodes and elements of an ASCII file are as many as their sections announce.

    Gmsh reads as many numbers as a section announces, and skips the rest.

    Parameters
    ----------
    content
        The file, from `normalised`.
    version
        The version of the format.
    node_counts
        The number of nodes for each of Gmsh's types of element in the file.
    """
    for name in ("Nodes", "Elements"):
        if not (text := section(content, name.encode())):
            continue
        try:
            numbers = np.fromstring(text, sep=" ").data
            fits = _announced_length(name, numbers, version, node_counts) == len(numbers)
        except (ValueError, LookupError, OverflowError):
            fits = False
        if not fits:
            raise damaged(f"${name} does not hold as many entries as it says")


def _announced_length(name: str, numbers: Any, version: float, node_counts: dict[int, int]) -> int:
    """Return how many numbers the section $Nodes or $Elements should hold by its own counts."""
    count = min(int(numbers[0]), len(numbers))  # entries in version 2, and blocks in version 4
    if version < 3 and name == "Nodes":
        return 1 + 4 * count
    position = 1 if version < 3 else 2 if version < 4.1 else 4
    for _ in range(count):
        if version < 3:
            position += 3 + int(numbers[position + 2]) + node_counts[numbers[position + 1]]
            continue
        first, second, kind, entries = map(int, numbers[position : position + 4])
        if name == "Nodes":  # parametric ones have a further number for each dimension
            width = 4 + kind * (second if version < 4.1 else first)
        else:
            width = 1 + node_counts[kind] if entries else 0
        position += 4 + entries * width
    return position


def periodic_pairs(content: bytes) -> list[tuple[int, int]]:
    """Return the tags of each periodic node and of its image, from a section $Periodic in ASCII."""
    lines = [line.split() for line in section(content, b"Periodic").splitlines()]
    if not any(lines):
        return []
    try:
        links, *counts = (int(line[0]) for line in lines if len(line) == 1)
        pairs = [(int(line[0]), int(line[1])) for line in lines if len(line) == 2]
    except ValueError:
        raise damaged("$Periodic holds something other than counts and tags") from None
    if links != sum(len(line) == 3 for line in lines) or sum(counts) != len(pairs):
        raise damaged("$Periodic does not hold as many pairs as it says")
    return pairs


def unpaired_maps(content: bytes, dim: int) -> list[np.ndarray]:
    """Return the periodic maps between sides of dimension `dim` for which no nodes are paired.

    Each map is the 16 entries of an affine matrix.
    """
    found = re.findall(
        rb"(?m)^%d \d+ \d+\n(?:16|Affine) (.+)\n0$" % dim, section(content, b"Periodic")
    )
    return [np.array(numbers.split(), dtype=float) for numbers in found]


def physical_names(content: bytes) -> list[tuple[int, int, str]]:
    """Return the dimension, the tag and the name of each named physical group.

    Gmsh's own reader drops a name that two tags share, and insists on UTF-8.
    """
    found = _NAME.findall(section(content, b"PhysicalNames"))
    return [
        (own_dim, int(tag), decoded(name))
        for dim, tag, name in found
        for own_dim in ([int(dim)] if dim else (1, 2, 3))  # version 2.0 gives no dimension
    ]

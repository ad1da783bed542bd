"""Merging of the grids, blocks or files that a mesh comes in into one `Elements`."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .elements import Elements


@dataclass
class Part:
    """One grid, block or file of a mesh."""

    elements: Elements
    numbering: str = ""  # parts with the same label here share the meaning of their tags
    name: str = ""  # a name for all the part's elements together, if it has one


def _name_the_whole(part: Part) -> None:
    """Give the part's name to all its elements of the highest dimension.

    The name goes to their own tags if all are tagged, and otherwise to the tag -1, which
    `_new_tags` replaces.
    """
    own = part.elements
    dim = part.elements.dim
    corners = [nodes[:, :count] for count, places, nodes in own.blocks if places.shape[1] == dim]
    groups = [group for group in own.groups if group[0] == dim]
    tags = {tag for _, tag, _ in groups}
    if sum(len(members) for *_, members in groups) < sum(map(len, corners)):
        own.groups += [(dim, -1, members) for members in corners]
        tags = {-1}
    own.names += [(dim, tag, part.name) for tag in sorted(tags)]


def _new_tags(parts: list[Part], warnings: list[str]) -> dict[tuple[str, int, int], int]:
    """Return the final tag for each numbering, dimension and old tag.

    The first numbering to use a number keeps it, and later ones get numbers after the highest.
    """
    keys = {
        (part.numbering, dim, tag): part
        for part in parts
        for dim, tag, _ in sorted(part.elements.groups, key=lambda group: group[:2])
    }
    highest: dict[int, int] = defaultdict(int)
    for _, dim, tag in keys:
        highest[dim] = max(highest[dim], tag)
    new = {}
    taken = set()
    moves = defaultdict(list)
    for (numbering, dim, tag), part in keys.items():
        new[numbering, dim, tag] = tag
        if tag < 0 or (dim, tag) in taken:
            highest[dim] += 1
            new[numbering, dim, tag] = highest[dim]
            if not part.name:
                moves[numbering].append(f"{tag} is now {highest[dim]}")
        taken.add((dim, tag))
    for numbering, own in moves.items():
        warnings.append(
            f"the tags of {numbering!r} have numbers that an earlier set has too. To keep them "
            f"apart, its {', '.join(own)}"
        )
    return new


def combined(parts: list[Part]) -> Elements:
    """Merge parts into one `Elements`, and keep the tags of different numberings apart.

    Parts with the very same array of points share those nodes. The others become pieces, which
    `joining.py` later joins by position.
    """
    whole = Elements(np.zeros((0, 3)))
    for part in parts:
        if part.name:
            _name_the_whole(part)
    new = _new_tags(parts, whole.warnings)
    starts: dict[int, int] = {}
    points = []
    pieces = []
    count = 0
    for part in parts:
        own = part.elements
        if id(own.points) not in starts:
            starts[id(own.points)] = count
            points.append(np.pad(own.points, ((0, 0), (0, 3 - own.points.shape[1]))))
            within = np.zeros(len(own.points), dtype=int) if own.pieces is None else own.pieces
            pieces.append(count + within)
            count += len(own.points)
        start = starts[id(own.points)]
        own.check_nodes()
        whole.blocks += [(corners, places, nodes + start) for corners, places, nodes in own.blocks]
        for dim, tag, members in own.groups:
            whole.groups.append((dim, new[part.numbering, dim, tag], members + start))
        for dim, tag, name in own.names:
            whole.names.append((dim, new.get((part.numbering, dim, tag), tag), name))
        whole.warnings += [text for text in own.warnings if text not in whole.warnings]
    whole.points, whole.pieces = np.vstack(points), np.concatenate(pieces)
    return whole

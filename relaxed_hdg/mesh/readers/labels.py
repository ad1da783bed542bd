"""Translation of the numbers and names in a file into nodes, elements and tags."""

from itertools import count
from typing import NamedTuple

import numpy as np

from .elements import Elements, damaged


class Labels:
    """The numbers by which a file refers to its nodes or elements, in any order and with gaps.

    Parameters
    ----------
    labels
        The numbers, in the order of the file's list.
    what
        The word for one entry in an error message, such as "node".
    """

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order = np.argsort(labels)
        self._what = what
        self._sorted = labels[self._order]
        if len(repeated := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise damaged(f"it has the {what} {repeated[0]} twice")

    def places(self, wanted: np.ndarray) -> np.ndarray:
        """Return the index in the file's list of each wanted label."""
        if len(missing := wanted[~np.isin(wanted, self._sorted)]):
            raise damaged(f"it refers to the {self._what} {missing[0]}, which is missing")
        return self._order[np.searchsorted(self._sorted, wanted)]


class Group(NamedTuple):
    """The elements of one shape in a named group; a group of several shapes needs one for each."""

    dim: int
    number: int
    name: str
    corners: np.ndarray  # [element, corner]


def _number_in(name: str) -> int:
    return int(name) if name.isascii() and name.isdigit() and len(name) < 10 else 0


def add_groups(elements: Elements, groups: list[Group]) -> None:
    """Add groups with their tags and names, for formats in which users choose only the names.

    A group called "2" gets the tag 2. Any other group keeps its number if that is free, and
    otherwise gets a tag after the highest.
    """
    keys = list(dict.fromkeys(group[:3] for group in groups))
    wishes = [(key, _number_in(key[2])) for key in keys] + [(key, key[1]) for key in keys]
    tags: dict[tuple[int, int, str], int] = {}
    owners: dict[tuple[int, int], str] = {}
    for key, tag in wishes:
        dim, _, name = key
        if key not in tags and 0 < tag < 2**30 and owners.setdefault((dim, tag), name) == name:
            tags[key] = tag
    spare = count(max(tags.values(), default=0) + 1)
    tags |= {key: next(spare) for key in keys if key not in tags}
    elements.groups += [(group.dim, tags[group[:3]], group.corners) for group in groups]
    elements.names += [(key[0], tags[key], key[2]) for key in keys if key[2]]

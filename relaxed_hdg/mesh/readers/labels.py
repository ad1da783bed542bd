"""From the numbers and names in a file to nodes, elements and tags."""

from itertools import count
from typing import NamedTuple

import numpy as np

from .elements import Elements, damaged


class Labels:
    """The numbers by which a file calls its nodes or its elements, in any order and with gaps."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order = np.argsort(labels)
        self._what = what
        self._sorted = labels[self._order]
        if len(repeated := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise damaged(f"it has the {what} {repeated[0]} twice")

    def places(self, wanted: np.ndarray) -> np.ndarray:
        """Where these come in the file's list."""
        if len(missing := wanted[~np.isin(wanted, self._sorted)]):
            raise damaged(f"it refers to the {self._what} {missing[0]}, which is missing")
        return self._order[np.searchsorted(self._sorted, wanted)]


class Group(NamedTuple):
    """Elements of one shape. A group of several shapes is several of these."""

    dim: int
    number: int
    name: str
    corners: np.ndarray  # [element, corner]


def _number_in(name: str) -> int:
    return int(name) if name.isascii() and name.isdigit() and len(name) < 10 else 0


def add_groups(elements: Elements, groups: list[Group]) -> None:
    """For formats in which users choose only the names: a group called "2" gets the tag 2.

    Any other keeps its number if that is free, and otherwise gets one after the highest.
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

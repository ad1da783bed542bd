"""The sections of a .vol file, checked for what Netgen's reader would skip in silence."""

import re

import numpy as np

from .elements import damaged, decoded
from .rows import Rows, integers, rows_of, table, unix_text

_KEYWORD = re.compile(rb"\n[ \t]*+([a-z]\w*+)[ \t]*+(?=\n)")
_COMMENT = re.compile(rb"\n[ \t]*+#.*")
_NAME = re.compile(rb"\s*+(\d{1,9})(?!\S)(.*)")
# For each section with entries of a fixed length: that length, and the columns that hold nodes.
_TABLES: dict[str, tuple[int, list[int]]] = {
    "points": (3, []),
    "pointelements": (2, [0]),
    "identifications": (3, [0, 1]),
    "identificationtypes": (1, []),
    "edgesegments": (4, [2, 3]),
    "edgesegmentsgi": (6, [2, 3]),
    "edgesegmentsgi2": (12, [2, 3]),
    "edgesegmentsgi3": (7, [0, 1]),
}
# The column that has an element's number of nodes, and how many numbers follow for each node.
_ELEMENTS = {
    "volumeelements": (1, 1),
    "surfaceelements": (4, 1),
    "surfaceelementsgi": (4, 2),
    "surfaceelementsuv": (4, 3),
}
_SETTINGS = ("dimension", "geomtype")
_UNDEFINED, _PERIODIC = 1, 2  # kinds of identification; the others are for thin layers


class Sections:
    """The checked sections of a Netgen .vol file.

    Each section is a keyword on a line of its own, a count, and that many entries.

    Parameters
    ----------
    content
        The whole file.
    """

    def __init__(self, content: bytes) -> None:
        parts = _KEYWORD.split(_COMMENT.sub(b"", b"\n" + unix_text(content)))
        keywords = [keyword.decode() for keyword in parts[1::2]]
        if "endmesh" not in keywords:
            raise damaged("it does not end with endmesh")
        self._texts: dict[str, bytes] = {}
        for keyword, text in zip(keywords[: keywords.index("endmesh")], parts[2::2]):
            if keyword in self._texts and keyword in (*_TABLES, *_ELEMENTS, *_SETTINGS):
                raise damaged(f"it has {keyword} twice")
            self._texts[keyword] = text
        if "points" not in self._texts:
            raise damaged("it has no points")
        for keyword in _SETTINGS:
            if len(self._texts.get(keyword, b"0").split()) != 1:
                raise damaged(f"{keyword} is not followed by one number")
        self._point_count = len(self._entries("points"))
        for keyword in self._texts:
            if keyword in _TABLES:
                self._check_nodes(keyword, self._entries(keyword)[:, _TABLES[keyword][1]])
            elif keyword in _ELEMENTS:
                self._check_elements(keyword)

    def _rows(self, keyword: str) -> Rows:
        """Return the rows of a section, of which the first has the count."""
        rows = rows_of(self._texts.get(keyword, b"0"), keyword)
        if not len(rows.values):
            raise damaged(f"{keyword} is not followed by a count")
        if not np.isfinite(rows.values).all():
            raise damaged(f"a number in {keyword} is not finite")
        return rows

    def _check_nodes(self, keyword: str, numbers: np.ndarray) -> None:
        """Check that the nodes exist, since Netgen would otherwise write outside its arrays."""
        nodes = integers(numbers, keyword)
        if ((nodes < 1) | (nodes > self._point_count)).any():
            raise damaged(f"{keyword} has a node outside 1 to {self._point_count}")

    def _entries(self, keyword: str) -> np.ndarray:
        values = self._rows(keyword).values
        width = _TABLES[keyword][0]
        if values[0] * width != len(values) - 1 or (len(values) - 1) % width:
            raise damaged(f"{keyword} does not hold as many entries as it says")
        return values[1:].reshape(-1, width)

    def _check_elements(self, keyword: str) -> None:
        rows = self._rows(keyword)
        column, per_node = _ELEMENTS[keyword]
        starts = rows.starts[1:]
        lengths = rows.lengths[1:]
        if rows.values[0] != len(starts) or (lengths <= column).any():
            raise damaged(f"{keyword} does not hold as many entries as it says")
        nodes = integers(table(rows.values, starts, column + 1), keyword)[:, column]
        nodes[nodes == 0] = 3  # as Netgen reads it
        if (lengths != column + 1 + per_node * nodes).any():
            raise damaged(f"an entry of {keyword} does not have as many nodes as it says")
        for count in np.unique(nodes):
            firsts = starts[nodes == count] + column + 1
            self._check_nodes(keyword, table(rows.values, firsts, count))

    def boundary_names(self) -> dict[int, str]:
        """Return the names by the number of their boundary condition.

        Netgen's own reader lists the names by its faces instead.
        """
        count, *lines = self._texts.get("bcnames", b"0").strip().split(b"\n")
        found = [_NAME.match(line) for line in lines if line.strip()]
        names = {int(entry[1]): decoded(entry[2].strip()) for entry in found if entry}
        if count.strip() != b"%d" % len(names) or len(names) != len(found):
            raise damaged("bcnames does not hold as many entries as it says")
        return names

    def periodic_pairs(self, warnings: list[str]) -> np.ndarray:
        """Return the periodic nodes as [pair, 2], counted from 0.

        Identifications of no stated kind are left out, and add a message to `warnings`.
        """
        entries = integers(self._entries("identifications"), "identifications")
        kinds = self._entries("identificationtypes").ravel()
        periodic = np.isin(entries[:, 2], 1 + np.flatnonzero(kinds == _PERIODIC))
        if not np.isin(entries[:, 2], 1 + np.flatnonzero(kinds != _UNDEFINED)).all():
            warnings.append(
                "it identifies nodes without saying that they are periodic, so they are not joined"
            )
        return entries[periodic, :2] - 1

"""What every reader gives."""

import codecs
from dataclasses import dataclass, field

import numpy as np

_LARGEST_TAG = 2**31 - 1


class Unfit(Exception):
    """Says what is wrong with a file, and what to do."""


def damaged(cause: str) -> Unfit:
    return Unfit(f"it is damaged: {cause}. Export the mesh again")


def decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def without_mark(content: bytes) -> bytes:
    """In UTF-8, if a byte-order mark says what it is in."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


@dataclass
class Elements:
    """Corners come first in an element, and go round each face as in Gmsh and VTK."""

    points: np.ndarray  # [node, component]
    # The number of corners, the nodes' places [node, direction] in any reference element, and the
    # elements as [element, node].
    blocks: list[tuple[int, np.ndarray, np.ndarray]] = field(default_factory=list)
    # The dimension, the tag, and the elements as [element, corner].
    groups: list[tuple[int, int, np.ndarray]] = field(default_factory=list)
    names: list[tuple[int, int, str]] = field(default_factory=list)  # dimension, tag, name
    periodic: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # pairs of nodes
    warnings: list[str] = field(default_factory=list)
    # If nodes are to be matched by position: for each, the piece of the file that it came in.
    pieces: np.ndarray | None = None

    def add(
        self, corners: int, reference: np.ndarray, nodes: np.ndarray, tags: np.ndarray | None = None
    ) -> None:
        nodes = np.asarray(nodes, dtype=np.int64)
        if len(nodes) and corners > 1:
            self.blocks.append((corners, reference, nodes))
            if tags is not None:
                self.tag(reference.shape[1], nodes[:, :corners], tags)

    def tag(self, dim: int, elements: np.ndarray, tags: np.ndarray) -> None:
        """Programs mark what is untagged with 0, with -1, or with their largest integer."""
        tags = np.asarray(tags).ravel()
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, members in zip(values, np.split(order, starts[1:])):
            if 0 < tag < _LARGEST_TAG:
                self.groups.append((dim, int(tag), elements[members].astype(np.int64)))

    @property
    def dim(self) -> int:
        return max((reference.shape[1] for _, reference, _ in self.blocks), default=0)

    def check_nodes(self) -> None:
        for *_, nodes in (*self.blocks, *self.groups):
            if ((nodes < 0) | (nodes >= len(self.points))).any():
                raise damaged("an element has a node that is missing")

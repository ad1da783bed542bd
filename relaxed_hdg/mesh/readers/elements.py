"""The result and the error that all readers share, and the decoding of text."""

import codecs
from dataclasses import dataclass, field

import numpy as np

_LARGEST_TAG = 2**31 - 1


class Unfit(Exception):
    """An error whose message says why a file cannot be used, and what to do."""


def damaged(cause: str) -> Unfit:
    """Return the error for a file that is damaged in the way that `cause` describes."""
    return Unfit(f"it is damaged: {cause}. Export the mesh again")


def decoded(name: bytes) -> str:
    """Decode a name as UTF-8, or failing that as Windows code page 1252."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def without_mark(content: bytes) -> bytes:
    """Remove any byte-order mark, and convert the content to UTF-8 if the mark says UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


@dataclass
class Elements:
    """The nodes, elements, tags and names that a reader has found in a file.

    An element lists its corners first, and they go round each face as in Gmsh and VTK. Nodes are
    numbered from 0.
    """

    points: np.ndarray  # [node, component]
    # Each block has elements of one type: the number of corners, the nodes' positions
    # [node, direction] in any reference element, and the elements as [element, node].
    blocks: list[tuple[int, np.ndarray, np.ndarray]] = field(default_factory=list)
    # Each group has a dimension, a tag, and the tagged elements as [element, corner].
    groups: list[tuple[int, int, np.ndarray]] = field(default_factory=list)
    names: list[tuple[int, int, str]] = field(default_factory=list)  # dimension, tag, name
    periodic: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # pairs of nodes
    warnings: list[str] = field(default_factory=list)
    # The piece of the file that each node came in, or None if nodes are not matched by position.
    pieces: np.ndarray | None = None

    def add(
        self, corners: int, reference: np.ndarray, nodes: np.ndarray, tags: np.ndarray | None = None
    ) -> None:
        """Add a block of elements of one type, unless it is empty or consists of points.

        Parameters
        ----------
        corners
            The number of corners of an element.
        reference
            The positions of an element's nodes in any reference element, as [node, direction].
        nodes
            The elements, as [element, node].
        tags
            The tag of each element, if there are tags.
        """
        nodes = np.asarray(nodes, dtype=np.int64)
        if len(nodes) and corners > 1:
            self.blocks.append((corners, reference, nodes))
            if tags is not None:
                self.tag(reference.shape[1], nodes[:, :corners], tags)

    def tag(self, dim: int, elements: np.ndarray, tags: np.ndarray) -> None:
        """Add a group for each tag that some elements have.

        Programs mark untagged elements with 0, with -1 or with their largest integer, so those tags
        are skipped.

        Parameters
        ----------
        dim
            The dimension of the elements.
        elements
            Their corners, as [element, corner].
        tags
            The tag of each element.
        """
        tags = np.asarray(tags).ravel()
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, members in zip(values, np.split(order, starts[1:])):
            if 0 < tag < _LARGEST_TAG:
                self.groups.append((dim, int(tag), elements[members].astype(np.int64)))

    @property
    def dim(self) -> int:
        """The highest dimension of any block, or 0 if there is no block."""
        return max((reference.shape[1] for _, reference, _ in self.blocks), default=0)

    def check_nodes(self) -> None:
        """Raise `Unfit` if an element refers to a node that does not exist."""
        for *_, nodes in (*self.blocks, *self.groups):
            if ((nodes < 0) | (nodes >= len(self.points))).any():
                raise damaged("an element has a node that is missing")

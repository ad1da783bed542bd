"""The connectivity of cells through their facets, across ranks.

A *side* is a facet as one cell sees it; sides are numbered cell by cell. Both sides of a facet list
its vertices in one order, so their modes and quadrature points agree. A rank works on its own cells
only, and *ghost* rows hold copies of the sides that face them from other ranks.
"""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support.internals import global_nodes
from .._support.parallel import gatherer
from ..kernels import loader
from ..kernels.loader import address


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


def _send(forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> None:
    arguments = _row_type(roots.shape[1]), roots, leaves, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)


class SharedNodes:
    """The transfer of one number for each node between the cells and the ranks that own the nodes.

    Parameters
    ----------
    space
        A scalar function space, whose nodes may be shared by several cells.

    Attributes
    ----------
    shape
        The number of this rank's cells, and the number of nodes in a cell.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        numbers, owned = global_nodes(space)
        self.shape = numbers.shape
        self._owned = PETSc.Vec().createMPI((owned, None), comm=space.mesh().comm)
        self._local = PETSc.Vec().createSeq(numbers.size, comm=MPI.COMM_SELF)
        self._scatter = gatherer(self._owned, numbers.ravel(), self._local)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over all adjacent cells at each node that this rank owns. Collective.

        Parameters
        ----------
        values
            Each cell's contributions, as [cell, node].
        """
        self._owned.zeroEntries()
        self._local.array_w[:] = values.ravel()
        self._scatter.scatter(self._local, self._owned, addv=True, mode="reverse")
        return self._owned.array_r.copy()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return the value at every node of this rank's cells, as [cell, node]. Collective.

        Parameters
        ----------
        values
            One number for each node that this rank owns.
        """
        self._owned.array_w[:] = values
        self._scatter.scatter(self._owned, self._local)
        return self._local.array_r.reshape(self.shape).copy()


class Facets:
    """The pairing of the two sides of each facet, and the transfer of values between them.

    One side owns each facet, and that side's rank stores the facet's values. Construction is
    collective.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra.

    Attributes
    ----------
    cells, per_cell, sides
        The numbers of this rank's cells, of sides in a cell, and of this rank's sides.
    ghosts
        The number of this rank's sides that face a cell on another rank.
    on_boundary
        Whether each side lies on the boundary.
    across
        For each side, the row of a `side_array` that holds the facing side. On the boundary this is
        the row of zeros.
    owns
        Whether each side owns its facet.
    owners, owned
        The sides that own their facets, and how many there are.
    number
        The global number of each side's facet.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.comm = mesh.comm
        self._is_parallel = mesh.comm.size > 1
        nodes = SharedNodes(fd.FunctionSpace(mesh, "HDiv Trace", 0))
        self.cells, self.per_cell = nodes.shape
        self.sides = self.cells * self.per_cell
        starts = np.cumsum([0, *self.comm.allgather(self.sides)])
        mine = starts[self.comm.rank] + np.arange(self.sides)
        # The sum over a facet, less a side's own number, gives the facing side's number or -1.
        other = nodes.spread(nodes.sum(mine + 1.0)).ravel().astype(np.int64) - mine - 2

        self.on_boundary = other < 0
        remote = ~self.on_boundary & ((other < mine[:1]) | (other > mine[-1:]))
        self.ghosts = int(remote.sum())
        # The row of a side array that lies across each side; on the boundary, a row of zeros.
        self.across = np.where(self.on_boundary, self.sides + self.ghosts, other - mine[:1])
        self.across[remote] = self.sides + np.arange(self.ghosts)
        ranks = np.searchsorted(starts, other[remote], side="right") - 1
        roots = np.column_stack([ranks, other[remote] - starts[ranks]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(self.comm)
        self._forest.setGraph(self.sides, None, roots)

        # The side with the lower number owns the facet.
        self.owns = self.on_boundary | (mine < other)
        self.owners = np.flatnonzero(self.owns)
        self.owned = len(self.owners)
        self._partners = self.across[self.owners]
        dll = loader.library("facets.c", self.comm)
        self._combine, self._blend = (loader.function(dll, name) for name in ("combine", "blend"))
        self._further: dict[int, np.ndarray] = {}

        # A second star forest sends values from owned facets to their sides on other ranks.
        place = np.cumsum(self.owns) - 1.0
        facing = self.opposite(place[:, None])[:, 0].astype(np.int64)
        borrowed = remote & ~self.owns
        self._source = np.where(self.owns, place, facing).astype(np.int64)
        self._source[borrowed] = self.owned + np.arange(borrowed.sum())
        roots = np.column_stack([ranks[~self.owns[remote]], facing[borrowed]])
        self._facet_forest = PETSc.SF().create(self.comm)
        self._facet_forest.setGraph(self.owned, None, roots.astype(PETSc.IntType))
        first = self.comm.scan(self.owned) - self.owned
        numbering = first + np.arange(self.owned, dtype=float)
        self.number = self.spread(numbering[:, None])[:, 0].astype(PETSc.IntType)

    def side_array(self, width: int, spare: int = 0) -> np.ndarray:
        """Return a zero array with a row for each side, then for each ghost, and then one more.

        That further row must stay zero, since it stands for what lies across the boundary.

        Parameters
        ----------
        width
            The number of columns.
        spare
            The number of rows to append after all those, for the caller's own use.
        """
        return np.zeros((self.sides + self.ghosts + 1 + spare, width))

    def exchange(self, array: np.ndarray) -> None:
        """Fill the ghost rows of a side array from the other ranks. Collective.

        Parameters
        ----------
        array
            An array from `side_array`, in which the rows of this rank's sides have been set.
        """
        if self._is_parallel:
            _send(self._forest, array, array[self.sides :])

    def _fetch(self, forest: PETSc.SF, values: np.ndarray) -> np.ndarray:
        """Return the rows needed from other ranks and then zeros, in a buffer that is reused."""
        if (further := self._further.get(width := values.shape[1])) is None:
            further = self._further[width] = np.zeros((self.ghosts + 1, width))
        if self._is_parallel and width:
            _send(forest, np.ascontiguousarray(values), further)
        return further

    def _rows(
        self, forest: PETSc.SF, values: np.ndarray, first: np.ndarray, second: np.ndarray | None
    ) -> np.ndarray:
        """Return the rows `first`, plus any rows `second`, of `values` extended by `_fetch`."""
        values = np.ascontiguousarray(values, dtype=float)
        further = self._fetch(forest, values)
        result = np.empty((len(first), values.shape[1]))
        self._combine(
            *(len(first), len(values), address(first), 0 if second is None else address(second)),
            *(values.shape[1], address(values), address(further), address(result)),
        )
        return result

    def opposite(self, values: np.ndarray) -> np.ndarray:
        """Return the row of the side that faces each side, or zeros on the boundary. Collective.

        Parameters
        ----------
        values
            A row for each of this rank's sides, as [side, entry].
        """
        assert len(values) == self.sides
        return self._rows(self._forest, values, self.across, None)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the sides of each owned facet, as [owned facet, entry]. Collective.

        Parameters
        ----------
        values
            A row for each of this rank's sides, as [side, entry].
        """
        assert len(values) == self.sides
        return self._rows(self._forest, values, self.owners, self._partners)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return the row of each side's facet, as [side, entry]. Collective.

        Parameters
        ----------
        values
            A row for each facet that this rank owns, as [owned facet, entry].
        """
        assert len(values) == self.owned
        return self._rows(self._facet_forest, values, self._source, None)

    def blend(self, by_cell: np.ndarray, width: int, weights: np.ndarray) -> np.ndarray:
        """Return a copy in which each side's entries are mixed with those across. Collective.

        Parameters
        ----------
        by_cell
            Coefficients as [cell, entry]. Each row starts with `width` entries for each side of the
            cell, and any further entries are copied unchanged.
        width
            The number of entries that belong to one side.
        weights
            The factors of a side's own entries and of the facing side's, as a contiguous array
            [side, 2]. The facing entries are zero on the boundary.
        """
        by_cell = np.ascontiguousarray(by_cell)
        sent = by_cell[: self.cells * self._is_parallel, : self.per_cell * width]
        further = self._fetch(self._forest, sent.reshape(-1, width))
        result = np.empty(by_cell.shape)
        self._blend(
            *(self.cells, self.per_cell, address(self.across), address(weights), width),
            *(by_cell.shape[1], address(by_cell), address(further), address(result)),
        )
        return result

    def pieces(self) -> tuple[int, np.ndarray]:
        """Return the number of connected pieces of the mesh, and each cell's piece. Collective."""
        sides = np.flatnonzero(self.across < self.sides)
        count, local = components(
            self.cells, sides // self.per_cell, self.across[sides] // self.per_cell
        )
        # Only the few pieces of each rank, and which of them touch, go to everyone.
        local = local + self.comm.scan(count) - count
        own = np.repeat(local, self.per_cell)
        facing = self.opposite(own[:, None])[:, 0].astype(int)
        links = np.unique(np.column_stack([own, facing])[~self.on_boundary], axis=0)
        count, merged = components(
            self.comm.allreduce(count), *np.vstack(self.comm.allgather(links)).T
        )
        return count, merged[local]


def components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of connected components of a graph, and the component of each node.

    Parameters
    ----------
    size
        The number of nodes.
    first, second
        The nodes at the two ends of each edge.
    """
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)

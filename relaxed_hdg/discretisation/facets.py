"""Which cells meet at which facets, across ranks.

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

from .._firedrake import global_nodes
from .._parallel import gatherer

_WIDEST_KEPT = 100  # wider work arrays serve only the set-up


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


class SharedNodes:
    """Moves one number for each node of a scalar space between the cells and the nodes' owners."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        numbers, owned = global_nodes(space)
        self.shape = numbers.shape
        self._owned = PETSc.Vec().createMPI((owned, None), comm=space.mesh().comm)
        self._local = PETSc.Vec().createSeq(numbers.size, comm=MPI.COMM_SELF)
        self._scatter = gatherer(self._owned, numbers.ravel(), self._local)

    def sum(self, values: np.ndarray) -> np.ndarray:
        self._owned.zeroEntries()
        self._local.array_w[:] = values.ravel()
        self._scatter.scatter(self._local, self._owned, addv=True, mode="reverse")
        return self._owned.array_r.copy()

    def spread(self, values: np.ndarray) -> np.ndarray:
        self._owned.array_w[:] = values
        self._scatter.scatter(self._owned, self._local)
        return self._local.array_r.reshape(self.shape).copy()


class Facets:
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.comm = mesh.comm
        nodes = SharedNodes(fd.FunctionSpace(mesh, "HDiv Trace", 0))
        self.cells, self.per_cell = nodes.shape
        self.sides = self.cells * self.per_cell
        starts = np.cumsum([0, *self.comm.allgather(self.sides)])
        mine = starts[self.comm.rank] + np.arange(self.sides)
        # The other side's number, or -1, is the sum over the facet less one's own.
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
        self._source = np.where(self.owns, np.arange(self.sides), self.across)
        self._scratch: dict[int, np.ndarray] = {}
        first = self.comm.scan(self.owned) - self.owned
        numbering = first + np.arange(self.owned, dtype=float)
        self.number = self.spread(numbering[:, None])[:, 0].astype(PETSc.IntType)

    def side_array(self, width: int, spare: int = 0) -> np.ndarray:
        """Rows for the sides, the ghosts, one that stays zero, and any spare ones."""
        return np.zeros((self.sides + self.ghosts + 1 + spare, width))

    def exchange(self, array: np.ndarray) -> None:
        """Fills the ghost rows of a side array. Collective."""
        if self.comm.size > 1:
            arguments = _row_type(array.shape[1]), array, array[self.sides :], MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def _work(self, width: int) -> np.ndarray:
        if width > _WIDEST_KEPT:
            return self.side_array(width)
        if width not in self._scratch:
            self._scratch[width] = self.side_array(width)
        return self._scratch[width]

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        work = self._work(values.shape[1])
        work[: self.sides] = values
        self.exchange(work)
        return work

    def opposite(self, values: np.ndarray) -> np.ndarray:
        """For each side, the row of the one that faces it, or zeros. Collective."""
        return self._with_ghosts(values).take(self.across, axis=0)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """For each owned facet, the sum of its sides' rows. Collective."""
        work = self._with_ghosts(values)
        sums = work.take(self.owners, axis=0)
        sums += work.take(self._partners, axis=0)
        return sums

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each side, the row of its facet, given those of the owned facets. Collective."""
        work = self._work(values.shape[1])
        work[self.owners] = values
        self.exchange(work)
        return work.take(self._source, axis=0)

    def pieces(self) -> tuple[int, np.ndarray]:
        """The number of connected pieces of the mesh, and the piece of each cell. Collective."""
        sides = np.flatnonzero(self.across < self.sides)
        count, local = _components(
            self.cells, sides // self.per_cell, self.across[sides] // self.per_cell
        )
        # Only the few pieces of each rank, and which of them touch, go to everyone.
        local = local + self.comm.scan(count) - count
        own = np.repeat(local, self.per_cell)
        facing = self.opposite(own[:, None])[:, 0].astype(int)
        links = np.unique(np.column_stack([own, facing])[~self.on_boundary], axis=0)
        count, merged = _components(
            self.comm.allreduce(count), *np.vstack(self.comm.allgather(links)).T
        )
        return count, merged[local]


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)

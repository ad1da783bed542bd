"""The symbolic part of the block L D Lᵀ: the blocks of rows, their order, and the pattern of L."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from .._support.parallel import anywhere, gatherer, largest
from ..kernels import loader
from ..kernels.instructions import instruction_set
from ..kernels.loader import address


def fetch(matrix: PETSc.Mat, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the integers that belong to the given rows, whichever ranks own them. Collective.

    Parameters
    ----------
    matrix
        The matrix whose distribution of rows is meant.
    values
        An integer for each of this rank's rows.
    rows
        The global numbers of the rows whose integers are wanted.
    """
    spread = matrix.createVecRight()
    local = PETSc.Vec().createSeq(len(rows), comm=MPI.COMM_SELF)
    spread.array_w[:] = values
    gatherer(spread, rows, local).scatter(spread, local)
    return local.array_r.astype(np.int64)


def _fill_reducing_order(graph: sparse.csr_array) -> np.ndarray:
    if graph.shape[0] < 2:
        return np.arange(graph.shape[0])
    graph.sort_indices()
    start, columns = (index.astype(PETSc.IntType) for index in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(
        graph.shape, csr=(start, columns, graph.data), comm=MPI.COMM_SELF
    )
    has = PETSc.Sys.hasExternalPackage
    kind = "metisnd" if has("metis") else "amd" if has("suitesparse") else "nd"
    return matrix.getOrdering(kind)[0].indices


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))


class Elimination:
    """The order in which one rank eliminates its rows, and the blocks that the rows form.

    Rows that are coupled to a higher rank separate the ranks' interiors, and are not eliminated.

    Parameters
    ----------
    matrix
        A matrix with a block of rows for each facet, and then perhaps one row for each cell. The
        cells' rows are pressures. They have no diagonal entry, and are coupled to the first row of
        each of the cell's facets.
    facet_sizes
        The number of rows of each owned facet.

    Attributes
    ----------
    blocks, eliminated
        The number of blocks, and how many of them this rank eliminates. Those come first.
    width, padded
        The most rows that a block can have, and that number rounded up to whole SIMD vectors.
    sizes, places
        The number of rows in each block, and their local numbers as [block, offset], padded with
        -1.
    global_rows
        The global number of each local row. This rank's rows come first, and then the rows of lower
        ranks to which they are coupled.
    row_start, columns
        The matrix's CSR pattern, with each column written as block * width + offset.
    start, rows
        The pattern of L in blocks, by compressed columns.
    library
        block_ldl.c, compiled for this width.
    """

    def __init__(self, matrix: PETSc.Mat, facet_sizes: np.ndarray) -> None:
        comm = matrix.comm.tompi4py()
        first, end = matrix.getOwnershipRange()
        start, columns, values = matrix.getValuesCSR()
        self.row_start = start.astype(np.int64)
        self._owned = end - first
        self._facets, self._cells = len(facet_sizes), self._owned - int(facet_sizes.sum())
        extra = anywhere(comm, self._cells > 0)
        self.width = int(largest(comm, facet_sizes.max(initial=1))) + extra
        self.uniform = not anywhere(comm, extra or (facet_sizes != self.width).any())
        vector = min(instruction_set(comm).lanes, 1 << (self.width - 1).bit_length())
        self.padded = -(-self.width // vector) * vector
        self.library = loader.library(
            "block_ldl.c", comm, B=self.width, W=vector, UNIFORM=int(self.uniform)
        )

        # The graph's nodes are this rank's facets, then its pressures, and then the lower ranks'
        # facets. The local rows are in the same order.
        sizes = np.concatenate([facet_sizes, np.ones(self._cells, dtype=int)])
        heads = np.cumsum(sizes) - sizes
        node = np.repeat(np.arange(len(sizes)), sizes)
        lower = columns < first
        higher = columns >= end
        ghosts = np.unique(columns[lower])
        ghost_heads = fetch(matrix, first + heads[node], ghosts)
        node = np.concatenate([node, len(sizes) + np.unique(ghost_heads, return_inverse=True)[1]])
        self.global_rows = np.concatenate([np.arange(first, end), ghosts])
        local = np.where(higher, 0, columns - first)
        local[lower] = self._owned + np.searchsorted(ghosts, columns[lower])
        entry_nodes = np.repeat(node[: self._owned], np.diff(start))
        nodes = int(node.max(initial=-1)) + 1
        graph = _graph(entry_nodes[~higher], node[local[~higher]], nodes)

        interior = np.setdiff1d(np.arange(self._facets), entry_nodes[higher])
        interior = interior[_fill_reducing_order(graph[interior][:, interior])]
        fluxes = sparse.csr_array((values * ~higher, local, start), (self._owned, len(node)))
        hosts = self._hosts(fluxes[heads[interior]][:, self._owned - self._cells : self._owned])
        block = np.full(nodes, -1)
        block[interior] = np.arange(len(interior))
        block[self._facets : len(sizes)] = hosts
        self.blocks = len(interior) + int((block < 0).sum())
        block[block < 0] = np.arange(len(interior), self.blocks)
        self.eliminated = len(interior) if comm.size > 1 else self.blocks

        self._place_rows(block[node])
        self.columns = np.where(higher, 0, self._slots[local]).astype(np.int32)
        links = graph.tocoo()
        pairs = np.sort([block[links.row], block[links.col]], axis=0)
        pairs = pairs[:, pairs[0] < self.eliminated]
        self._find_pattern(_graph(pairs[1], pairs[0], self.blocks))

    def _hosts(self, divergence: sparse.csr_array) -> np.ndarray:
        """Return the facet block that each pressure joins, or -1 if it joins none.

        A pressure has no pivot of its own. `divergence` is the coupling, as [block, pressure].
        """
        divergence.eliminate_zeros()
        counts = np.diff(divergence.indptr)
        beside = np.full((len(counts), 2), self._cells, dtype=np.int32)
        beside[counts[:, None] > np.arange(2)] = divergence.indices
        group, members, hosts = np.full((3, self._cells + 1), -1, dtype=np.int32)
        loader.function(self.library, "choose_hosts")(
            len(beside), self._cells, *map(address, (beside, group, members, hosts))
        )
        return hosts[:-1]

    def _place_rows(self, block: np.ndarray) -> None:
        self.sizes = np.bincount(block, minlength=self.blocks).astype(np.int32)
        present = np.arange(self.width) < self.sizes[:, None]
        self.places = np.full(present.shape, -1, dtype=np.int32)  # [block, offset]: the row
        self.places[present] = rows = np.argsort(block, kind="stable")
        self._slots = np.empty(len(block), dtype=np.int64)
        self._slots[rows] = np.flatnonzero(present)

    def _find_pattern(self, graph: sparse.csr_array) -> None:
        """Find the pattern of L by columns, from the graph of the matrix's lower triangle."""
        size = self.blocks
        arrays = [graph.indptr.astype(np.int32), graph.indices.astype(np.int32)]
        arrays += [np.empty(size, np.int32), np.empty(size, np.int32)]
        find = loader.function(self.library, "find_pattern")
        counts = np.zeros(size, np.int64)
        find(size, *map(address, arrays), address(counts), 0)
        self.start = np.concatenate([[0], np.cumsum(counts)])
        self.rows, ends = np.empty(self.start[-1], np.int32), self.start.copy()
        find(size, *map(address, arrays), address(ends), address(self.rows))

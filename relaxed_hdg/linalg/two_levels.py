"""Two-level multigrid for unknowns on the facets."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._support.parallel import anywhere, total
from ..mesh.facets import Facets, SharedNodes
from ..mesh.quadrature import rule
from ..mesh.simplex import barycentric
from ..method.problem import DiscreteProblem
from ..method.reference_cell import facet_modes
from .facet_sweeps import FacetSweeps
from .matrices import assemble, factorisation, refreshed, set_preconditioner
from .numbering import Numbering


def _damping(facets: Facets) -> np.ndarray:
    """Return the smoother's damping factor for each owned facet.

    The ranks sweep at the same time, so they would overshoot in a cell whose facets lie on three
    ranks or more.
    """
    ranks = facets.spread(np.full((facets.owned, 1), facets.comm.rank))
    others = (np.diff(np.sort(ranks.reshape(-1, facets.per_cell))) > 0).sum(1)
    others = np.repeat(others, facets.per_cell)
    return 1 / np.maximum(others, facets.opposite(others[:, None])[:, 0])[facets.owners].clip(1)


class TwoLevels:
    """Two-level multigrid, with a smoother on the facets and continuous P1 as its coarse space.

    Parameters
    ----------
    problem
        The discretisation.
    numbering
        The rows of the fine level.
    vanishes
        The mask of the boundary sides on which the coarse functions are zero.
    """

    def __init__(
        self, problem: DiscreteProblem, numbering: Numbering, vanishes: np.ndarray
    ) -> None:
        mesh = problem.mesh
        geometry = problem.geometry
        facets = problem.facets
        self._geometry = geometry
        self._facets = facets
        self._numbering = numbering
        self._prolongation: PETSc.Mat | None = None
        self._has_layers = problem.modes.any_stretched
        self._in_layer = problem.modes.beside_stretched[facets.owners]
        self._damping = _damping(facets)
        nodes = SharedNodes(fd.FunctionSpace(mesh, "CG", 1))
        on_wall = np.zeros(nodes.shape)
        corners = np.arange(on_wall.size).reshape(nodes.shape)
        on_wall.flat[geometry.side_corners(problem.boundary.sides[vanishes], corners)] = 1
        free = nodes.sum(on_wall) == 0
        self._owned = int(free.sum())
        self._size = mesh.comm.allreduce(self._owned)
        first = mesh.comm.scan(self._owned) - self._owned
        numbers = nodes.spread(np.where(free, first + np.cumsum(free) - 1, -1))
        self._corners = geometry.side_corners(facets.owners, numbers)

    def traces(self, modes: int) -> np.ndarray:
        """Return the P1 hat functions of a facet in its first `modes` modes, as [mode, corner]."""
        points, weights = rule(self._geometry.dim - 1, 2)
        linear = (weights * facet_modes(1, points).T) @ barycentric(points) / weights.sum()
        return np.pad(linear, ((0, modes), (0, 0)))[:modes]

    def velocity_traces(self, modes: int) -> np.ndarray:
        """Return (ū, û) of the vector P1 hat functions, ignoring any curvature of the facets.

        The axes are [owned facet, facet unknown, corner and component], with `modes` modes for ū
        and for each component of û.
        """
        facets = self._facets
        dim = self._geometry.dim
        corners = self._geometry.side_corners(facets.owners)
        dual_tangents = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        normals = self._geometry.side_normals()[facets.owners, None]
        frames = np.concatenate([normals, dual_tangents], axis=1)
        values = np.einsum("fix,ma->fimax", frames, self.traces(modes))
        return values.reshape(facets.owned, dim * modes, dim * dim)

    def update(self, values: np.ndarray) -> None:
        """Assemble the prolongation from the coarse level. Collective.

        Parameters
        ----------
        values
            The coarse functions in the basis of the fine level, as
            [owned facet, facet unknown, corner and component].
        """
        if not self._size:
            return
        facets = self._facets
        numbering = self._numbering
        count = values.shape[2]
        size = numbering.facet_rows
        components = count // self._geometry.dim
        rows = np.full(numbering.owned.shape, -1)
        rows[numbering.owned >= 0] = facets.comm.scan(size) - size + np.arange(size)
        columns = (self._corners[:, :, None] * components + np.arange(components)).reshape(
            -1, count
        )
        # Coarse entries near 1 keep PETSc's absolute thresholds from taking effect.
        unit = (total(facets.comm, np.vdot(values, values)) / self._size) ** 0.5 or 1.0
        sizes = (size, self._owned * components)
        blocks = (numbering.block_size, components)
        matrix = assemble(facets.comm, sizes, rows, columns, values / unit, count, blocks)
        self._prolongation = refreshed(self._prolongation, matrix)

    def configure(self, pc: PETSc.PC, symmetric: bool, sweeps: int = 0) -> None:
        """Give an `mg` PC its prolongation and its smoother. Collective.

        If there is no coarse level, the smoother becomes the whole PC.

        Parameters
        ----------
        pc
            A PC that has read its options.
        symmetric
            Whether the matrix is symmetric, for the direct solve in layers of stretched cells.
        sweeps
            The number of `FacetSweeps` in the smoother, or 0 for one sweep of PETSc's SOR.
        """
        is_damped = anywhere(self._facets.comm, (self._damping < 1).any())
        smoother_type = "python" if self._has_layers or is_damped or sweeps else "sor"
        if pc.getType() == "mg" and self._prolongation is not None:
            pc.setMGInterpolation(1, self._prolongation)
            smoother = pc.getMGSmoother(1)
            smoother.getPC().setType(smoother_type)
            smoother.setFromOptions()
            pc = smoother.getPC()
        elif pc.getType() == "mg":
            pc.setType(smoother_type)
        sizes = self._numbering.block_sizes
        sweep = Sweep(sizes, self._damping, sweeps)
        self._smoother = LayerSmoother(np.repeat(self._in_layer, sizes), sweep, symmetric)
        set_preconditioner(pc, self._smoother)


class Sweep:
    """The damped sweep of a `LayerSmoother`, as a PC with the further options prefix `sweep_`.

    Parameters
    ----------
    facet_sizes
        The number of rows of each owned facet.
    damping
        The factor on the updates of each owned facet.
    count
        The number of `FacetSweeps`, or 0 for PETSc's SOR.
    """

    def __init__(self, facet_sizes: np.ndarray, damping: np.ndarray, count: int) -> None:
        self._own = FacetSweeps(facet_sizes, damping, count) if count else None
        # PETSc's PCs take no weight for each row, so their input and output are scaled instead.
        self._weights = np.sqrt(np.repeat(damping, facet_sizes))

    def create(self, parent: PETSc.PC) -> None:
        """Create the PC for the matrix of `parent`, and read its options."""
        matrix = parent.getOperators()[1]
        self.pc, self._weighted = PETSc.PC().create(parent.comm), matrix.createVecLeft()
        self.pc.setOptionsPrefix(f"{parent.getOptionsPrefix()}sweep_")
        self.pc.setOperators(matrix)
        self.pc.setType("sor" if self._own is None else "python")
        self.pc.setFromOptions()
        if self._own is not None and self.pc.getType() == "python":
            set_preconditioner(self.pc, self._own)
        else:
            self._own = None

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the damped sweep to `x`, into `y`."""
        if self._own is not None:
            self.pc.apply(x, y)
            return
        self._weighted.array_w[:] = self._weights * x.array_r
        self.pc.apply(self._weighted, y)
        y.array[:] *= self._weights


class LayerSmoother:
    """A PETSc Python PC: a sweep over all facets, then a direct solve on those of stretched cells.

    The facets of stretched cells are coupled across their layer far too strongly for a sweep. The
    sweep has the further options prefix `sweep_`, and the direct solve has `layer_`.

    Parameters
    ----------
    in_layer
        The mask of this rank's rows that belong to facets of stretched cells.
    sweep
        The sweep over all facets.
    symmetric
        Whether the matrix is symmetric, so that a Cholesky factorisation serves.
    """

    def __init__(self, in_layer: np.ndarray, sweep: Sweep, symmetric: bool) -> None:
        self._sweep = sweep
        self._rows = np.flatnonzero(in_layer)
        self._symmetric = symmetric
        self._ksp: PETSc.KSP | None = None
        self._block: PETSc.Mat | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor the block of the layers' rows, and set up the sweep."""
        self._matrix = matrix = pc.getOperators()[1]
        rows = (matrix.getOwnershipRange()[0] + self._rows).astype(PETSc.IntType)
        layer = PETSc.IS().createGeneral(rows, comm=pc.comm)
        block = matrix.createSubMatrix(layer, layer)
        self._everywhere, self._nowhere = (
            block.getSize() == matrix.getSize(),
            not block.getSize()[0],
        )
        self._block = refreshed(self._block, block)
        self._block.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        if self._ksp is None:
            self._work, (self._rhs, self._solution) = matrix.createVecLeft(), block.createVecs()
            self._ksp = factorisation(block, f"{pc.getOptionsPrefix()}layer_", self._symmetric)
            self._ksp.incrementTabLevel(1, parent=pc)
            self._sweep.create(pc)
        if not self._nowhere:
            self._ksp.setUp()
        if not self._everywhere:
            self._sweep.pc.setUp()
            self._sweep.pc.setUpOnBlocks()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sweep for the right-hand side `x`, into `y`, and then correct the layers' rows."""
        assert self._ksp is not None
        if self._everywhere:
            self._ksp.solve(x, y)
            return
        self._sweep(x, y)
        if self._nowhere:
            return
        self._matrix.mult(y, self._work)
        self._rhs.array_w[:] = x.array_r[self._rows] - self._work.array_r[self._rows]
        self._ksp.solve(self._rhs, self._solution)
        y.array[self._rows] += self._solution.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the sweep and the layers' solver, for `-ksp_view`."""
        if viewer is not None and viewer.getType() == "ascii":
            viewer.printfASCII("A sweep, and a solve in the layers of stretched cells\n")
            if self._ksp is not None:
                self._sweep.pc.view(viewer)
                if not self._nowhere:
                    self._ksp.view(viewer)

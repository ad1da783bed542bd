"""The rigid motions that a steady problem leaves undetermined."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from scipy.linalg import qr

from .._support.parallel import reduce, total
from ..method.modes import FacetUnknowns
from ..method.problem import DiscreteProblem
from ..method.rigid_motions import Motion
from .condensation import Solution
from .nearest import nearest
from .options import SolverOptions

_ROUND_OFF = 1e-10  # in the work of a gradient force, relative to the sizes of its terms


@dataclass(frozen=True)
class _Mode:
    """A free motion that has unit mass norm, and is orthogonal to the others in that norm.

    Its `momentum` is the mass matrix times its `velocity`.
    """

    velocity: np.ndarray
    traces: np.ndarray
    momentum: np.ndarray


class NullSpace:
    """The rigid motions that no boundary resists, which make a steady problem singular.

    A domain that is periodic or has slip walls may have such motions. Most domains have none, and
    the methods then change nothing.

    Parameters
    ----------
    problem
        The discretisation, which lists the free motions.
    iterates
        Whether to use the iterative solver for projecting the motions on a curved mesh.

    Raises
    ------
    ValueError
        If a free motion passes through a Windkessel outlet.
    """

    def __init__(self, problem: DiscreteProblem, iterates: bool) -> None:
        self._problem = problem
        self._iterates = iterates
        self._motions = [(motion, self._discrete(motion)) for motion in problem.free_motions]
        self._modes: list[_Mode] = []
        for _, solution in self._motions:
            self._check_outlets(solution)
            own = self.removed(solution)
            momentum = problem.mass(own.velocity)
            size = total(problem.comm, np.vdot(own.velocity, momentum)) ** 0.5
            self._modes.append(_Mode(own.velocity / size, own.traces / size, momentum / size))

    def _discrete(self, motion: Motion) -> Solution:
        """Return the cell velocity and the traces that represent a rigid motion."""
        problem = self._problem
        free = self._problem.reference.solenoidal
        field = motion.field(problem.mesh)
        momentum = problem.integrator.load(field)()[:, :free].copy()
        traces = problem.traces_of(field, np.arange(problem.facets.sides))
        traces[:, : problem.modes.count] = 0
        # Quadrature may differ between a facet's sides. `balanced` would then leave a net load.
        traces = problem.facets.spread(traces[problem.facets.owners])
        if problem.geometry.has_curved:  # on curved cells the space does not contain the motion
            preset = "iterative" if self._iterates else "direct"
            dim = problem.geometry.dim
            options = SolverOptions(preset, "hdg_projection_", dim, "with mass", 1e-11)
            closed = np.zeros((len(problem.boundary.sides), problem.reference.facet_modes))
            used = np.ones((problem.facets.sides, problem.reference.facet_modes), dtype=bool)
            return Solution(nearest(problem, used, momentum, closed, options).velocity, traces)
        velocity = np.empty(momentum.shape)
        for cells in problem.operators.chunks():
            mass = problem.operators.mass(cells)[:, :free, :free]
            velocity[cells] = np.linalg.solve(mass, momentum[cells, :, None])[..., 0]
        return Solution(velocity, traces)

    def _check_outlets(self, motion: Solution) -> None:
        outlets = self._problem.outlets
        if outlets.count and (np.abs(outlets.fluxes(motion.velocity)) > 1e-6 * outlets.areas).any():
            raise ValueError(
                "a steady flow through a Windkessel needs a wall or an inlet that holds the fluid. "
                "Make a boundary NoSlip or Velocity, or use TimeStepper"
            )

    def pinned(self, unknowns: FacetUnknowns) -> FacetUnknowns:
        """Return the unknowns with one more fixed for each free motion. Collective.

        The fixed unknowns are facet velocities of the mesh's first cell, and make the matrix
        nonsingular.

        Parameters
        ----------
        unknowns
            The layout of the facet unknowns, with those that the boundary conditions fix.
        """
        if not self._modes:
            return unknowns
        facets = self._problem.facets
        comm = self._problem.comm
        pins = np.zeros(unknowns.fixed.shape)
        if comm.scan(facets.cells) == facets.cells > 0:
            first_cell = np.array([mode.traces[: facets.per_cell].ravel() for mode in self._modes])
            pins.flat[qr(first_cell, pivoting=True)[2][: len(first_cell)]] = 1
        return replace(unknowns, fixed=unknowns.fixed | (pins + facets.opposite(pins) > 0))

    def _work(self, *terms: np.ndarray) -> tuple[float, float]:
        """Return the sum of all entries over all ranks, and the sum of their absolute values."""
        work = np.concatenate([term.ravel() for term in terms])
        net, whole = reduce(self._problem.comm, [work.sum(), np.abs(work).sum()], MPI.SUM)
        return net, whole

    def check_balance(
        self, load: np.ndarray, side_load: np.ndarray, offset_load: np.ndarray | float = 0.0
    ) -> None:
        """Raise a ValueError if the loads have a net force or torque on a free motion. Collective.

        Parameters
        ----------
        load, side_load
            The loads, as [cell, divergence-free function] and [side, facet unknown].
        offset_load
            A further load on the cells, from the scalars' means. If it is a gradient it does no
            work, and however large it is, it must not hide the work of the other loads.
        """
        for motion, mode in self._motions:
            net, whole = self._work(mode.velocity * load, mode.traces * side_load)
            offset_net, offset_whole = self._work(mode.velocity * offset_load)
            net += offset_net
            noise = _ROUND_OFF * offset_whole
            if abs(offset_net) > noise:
                whole += offset_whole
            if abs(net) > (1e-6 + 10 * motion.misfit) * whole + noise:
                raise ValueError(
                    f"there is no steady state: the net {motion.describe(net)}, and no wall "
                    "resists it. Remove its mean from the data, or add a wall"
                )

    def balanced(self, load: np.ndarray, side_load: np.ndarray) -> np.ndarray:
        """Return the cells' load less any net force or torque on the free motions. Collective.

        A net force would otherwise act at the pinned unknowns alone.

        Parameters
        ----------
        load, side_load
            The loads, as [cell, divergence-free function] and [side, facet unknown].
        """
        for mode in self._modes:
            work = np.vdot(mode.velocity, load) + np.vdot(mode.traces, side_load)
            load = load - total(self._problem.comm, work) * mode.momentum
        return load

    def removed(self, solution: Solution) -> Solution:
        """Return the solution less its part along the free motions. Collective.

        The result has no momentum in any free motion.

        Parameters
        ----------
        solution
            A solution of the steady problem, such as the one that the pinned unknowns select.
        """
        for mode in self._modes:
            share = total(self._problem.comm, np.vdot(mode.momentum, solution.velocity))
            solution = Solution(
                solution.velocity - share * mode.velocity, solution.traces - share * mode.traces
            )
        return solution

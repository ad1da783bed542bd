"""What scalars add to the choice of time steps, and the test of whether a scalar has blown up."""

from collections.abc import Sequence
from functools import cached_property
from math import factorial

import numpy as np
from mpi4py import MPI

from .._support.parallel import anywhere, largest, reduce, total
from ..method.problem import DiscreteProblem
from ..method.scalars.data import ScalarData
from ..method.scalars.equation import ScalarLevel, buoyant
from ..method.scalars.transport import transport_tables
from ..method.time_level import TimeLevel
from ..state.core import FlowCore

# The schemes amplify a wave of frequency N by up to (N dt)⁴/4 a step, so steps must be short.
_STEPS_PER_RADIAN = 10
_FAR_BEYOND = 100  # a scalar has blown up at this multiple of its maximum principle's bound
_IN_THE_RUN = 8  # how many samples of the data `sizes_to_come` takes within the run


class BuoyancyRate:
    """The rate at which buoyancy changes the flow, by internal waves or by a creeping overturn.

    The rate limits the time step, as the spectral radius of the convection does.

    Parameters
    ----------
    problem
        The discrete flow problem.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem

    @cached_property
    def _to_gradient(self) -> np.ndarray:
        """The map [cell, side, component] from the means on a cell's sides to its gradient."""
        geometry = self._problem.geometry
        normals = geometry.side_normals().reshape(geometry.cells, geometry.dim + 1, geometry.dim)
        return normals / geometry.volumes[:, None, None]

    @cached_property
    def depth(self) -> float:
        """The depth of the domain, taken as the second longest edge of its bounding box.

        Viscosity damps every motion that is not much wider than this. The depth is infinite in an
        open domain that leaves a rigid motion free.
        """
        problem = self._problem
        vertices = self._problem.geometry.vertices
        if not problem.boundary.encloses and problem.free_motions:
            return np.inf
        ends = [ends.max((0, 1), initial=-np.inf) for ends in (vertices, -vertices)]
        return np.sort(reduce(problem.comm, np.array(ends), MPI.MAX).sum(0))[-2]

    def _extremes(self, scalar: ScalarLevel) -> list[float]:
        """Return this rank's largest N² = |b| |∇c|, jumps included, and of ±c times max |b|."""
        problem = self._problem
        facets = self._problem.facets
        buoyancy = scalar.data.buoyancy
        assert buoyancy is not None
        means = scalar.values @ transport_tables(problem.reference).trace_modes[:, 0].T
        outside = facets.opposite(means.reshape(-1, 1)).reshape(means.shape)
        boundary = problem.boundary
        outside[boundary.cells, boundary.local] = boundary.of(means)
        gradient = np.einsum("cs,csi->ci", (means + outside) / 2, self._to_gradient)
        squares = buoyancy.sizes * np.sqrt(np.einsum("ci,ci->c", gradient, gradient))
        highest = means.max(initial=-1e300)
        lowest = means.min(initial=1e300)
        return [squares.max(initial=0), buoyancy.most * highest, -buoyancy.most * lowest]

    def both(self, scalars: Sequence[ScalarLevel], least_viscosity: float) -> tuple[float, float]:
        """Return bounds on the frequency of waves and on the rate of an overturn. Collective.

        Parameters
        ----------
        scalars
            The flow's scalars, of which at least one must have a buoyancy.
        least_viscosity
            The least viscosity in the domain.

        Returns
        -------
        frequency
            The buoyancy frequency N, which holds for a fluid with no viscosity.
        rate
            The rate |b| Δc L / (10 ν) for the depth L, which holds for a fluid with no inertia.
        """
        extremes = np.array([self._extremes(scalar) for scalar in buoyant(scalars)])
        square, *ends = reduce(self._problem.comm, extremes, MPI.MAX).sum(0)
        if self.depth == np.inf:
            return square**0.5, np.inf
        return square**0.5, sum(ends) * self.depth / (10 * least_viscosity)

    def __call__(self, level: TimeLevel, least_viscosity: float) -> float:
        """Return the rate that limits the time step, in place of a spectral radius. Collective."""
        frequency, creeping = self.both(level.scalars, least_viscosity)
        return min(4 / 3 * _STEPS_PER_RADIAN * frequency, creeping)


class MaximumPrinciple:
    """The bounds on the scalars' sizes, by which a time integrator detects a blow-up.

    A scalar stays within its initial and boundary values, apart from what sources and boundary
    fluxes add.

    Parameters
    ----------
    problem
        The discrete flow problem.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._known = dict[int, tuple[ScalarData, float, float]]()

    def _of_data(self, index: int, data: ScalarData) -> tuple[float, float]:
        """Return this rank's largest boundary value, and the fastest gain that the data allow."""
        if (known := self._known.get(index)) is None or known[0] is not data:
            problem = self._problem
            volumes = self._problem.geometry.volumes
            rates = np.abs(data.boundary.supplied).max(1) / volumes[problem.boundary.cells]
            gain = factorial(problem.geometry.dim + 1) * rates.max(initial=0)
            if data.source is not None:
                gain += (np.abs(data.source).max(1) / volumes).max(initial=0)
            known = self._known[index] = data, np.abs(data.boundary.given).max(initial=0), gain
        return known[1:]

    def bounds(self, level: TimeLevel) -> list[float]:
        """Return the initial bounds: the size of each scalar's largest coefficient. Collective."""
        return [largest(self._problem.comm, transport.size) for transport in level.transports]

    def after_step(
        self, bounds: list[float], level: TimeLevel, dt: float
    ) -> tuple[list[float], str | None]:
        """Advance the bounds over a time step, and check the scalars against them. Collective.

        Parameters
        ----------
        bounds
            Each scalar's bound before the step.
        level
            The solution after the step.
        dt
            The length of the step.

        Returns
        -------
        bounds
            Each scalar's bound after the step.
        name
            The name of a scalar that is far beyond its bound, or None.
        """
        rows = [
            (transport.size, *self._of_data(index, scalar.data))
            for index, (scalar, transport) in enumerate(zip(level.scalars, level.transports))
        ]
        if self._problem.comm.size > 1:
            rows = reduce(self._problem.comm, np.array(rows), MPI.MAX).tolist()
        new = []
        broken = None
        for scalar, bound, (size, value, gain) in zip(level.scalars, bounds, rows):
            # A bound of zero gives way to the scalar's size. No instability grows from zero, but
            # a stage may have met data that are gone by the end of the step.
            new.append(max(bound or size, value) + dt * gain)
            if not size < _FAR_BEYOND * new[-1] + 1e-300:
                broken = scalar.equation.name
        return new, broken


def sizes_to_come(core: FlowCore, span: float) -> dict[str, float]:
    """Estimate how large its data may make each scalar that is still zero. Collective.

    Such a scalar has no scale yet for its error. So its data are sampled through the run, and up to
    256 times as far for later runs. The later samples are dropped if the data keep growing.

    Parameters
    ----------
    core
        The flow. Its time is moved for each sample, and moved back.
    span
        The length of the run, from the flow's present time.

    Returns
    -------
    dict
        The sizes by the scalars' names. A scalar whose data cannot change is left out.
    """
    comm = core.problem.comm
    start = core.now()
    sizes = {}
    volume = total(comm, core.problem.geometry.volumes.sum())
    for scalar in core.state.level.scalars:
        if not scalar.equation.data.fields or anywhere(comm, scalar.values.any()):
            continue
        samples = [0.0]
        for share in (*np.arange(1, _IN_THE_RUN + 1) / _IN_THE_RUN, *2.0 ** np.arange(1, 9)):
            try:
                core.move_time(start + share * span)
                data = scalar.equation.data.current()
            except Exception:  # the data may be undefined there; within the run, a step will raise
                break
            finally:
                core.move_time(start)
            gains = data.boundary.supplied, np.zeros((0, 1)) if data.source is None else data.source
            gain = total(comm, sum(np.abs(rows[:, 0]).sum() for rows in gains)) / volume
            given = largest(comm, np.abs(data.boundary.given).max(initial=0))
            samples.append(given + gain * span)
        if samples[-1] > 1.5 * max(samples[:-1], default=0):  # the data grow without bound
            del samples[_IN_THE_RUN + 1 :]
        sizes[scalar.equation.name] = max(samples)
    return sizes

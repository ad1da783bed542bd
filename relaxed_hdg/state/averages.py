"""The running means over time of a flow.

The means of the velocity and the scalars follow the trapezoidal rule. For the pressure and the wall
shear, the time integrator supplies the mean over each step.
"""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from .._support.internals import cell_values, fiat_element, set_cell_values
from .._support.parallel import largest
from ..mesh.simplex import node_points
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel
from ..method.wall_stress import WallField
from .scalars import saved_key
from .snapshot import NodalValues, Snapshot
from .wall_averages import WallAverages

# A multistep scheme's mean over a step depends on those over earlier steps, with fading weights.
_LEAD = 16  # so the steps' means are computed from this many steps before the averaging starts
# A mean shear under these fractions of the viscous stresses or of the pressure is a solver's noise.
_VISCOUS_NOISE = 1e-6
_PRESSURE_NOISE = 1e-13


class Stresses(NamedTuple):
    """The pressure and the wall shear at one time, or their means over one step."""

    pressure: np.ndarray  # [cell, mode]
    wall_shear: np.ndarray  # [boundary side, wall node, component]


def realisable(stresses: np.ndarray) -> np.ndarray:
    """Return the nearest tensors with no negative variance, which interpolation can produce.

    Parameters
    ----------
    stresses
        Reynolds stresses, as [..., component, component].
    """
    variances, axes = np.linalg.eigh(stresses)
    return stresses - (axes * np.minimum(variances, 0)[..., None, :]) @ axes.swapaxes(-1, -2)


class RunningAverages:
    """The means of a flow over the steps so far.

    Parameters
    ----------
    problem
        The discretised flow problem.
    start
        The time from which steps count, or None for all steps to come.

    Attributes
    ----------
    duration
        The length of time that the means cover.
    velocity, pressure
        The means of Ru, as [cell, divergence-free function], and of p, as [cell, mode].
    walls
        The means of the wall shear.
    covariance
        The Reynolds stress at the nodes of the DG_k `element`, as [cell, node, component,
        component].
    scalars
        By name, each scalar's mean as [cell, mode], and the time that the mean covers. That time is
        shorter than `duration` for a scalar that was made later.
    """

    def __init__(self, problem: DiscreteProblem, start: float | None) -> None:
        self._problem = problem
        self.start = start
        self.duration = 0.0
        cell = problem.reference
        count = problem.geometry.cells
        self.velocity = np.zeros((count, cell.solenoidal))
        self.pressure = np.zeros((count, cell.size - cell.solenoidal))
        self.walls = WallAverages(problem)
        self._space = fd.TensorFunctionSpace(problem.mesh, "DG", cell.degree)
        self.element = fiat_element(self._space)
        self._nodes = node_points(self.element)
        self.covariance = np.zeros((count, len(self._nodes), cell.dim, cell.dim))
        self.scalars: dict[str, tuple[np.ndarray, float]] = {}

    @cached_property
    def _to_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        cell = self._problem.reference
        table = cell.velocities(self._nodes)[..., : cell.solenoidal]
        return table, self._problem.geometry.piola(self._nodes)

    def _at_nodes(self, velocity: np.ndarray) -> np.ndarray:
        table, piola = self._to_nodes
        return np.einsum("cqia,cqa->cqi", piola, np.tensordot(velocity, table, (1, 2)))

    def needs(self, start: float, end: float) -> bool:
        """Return whether the step from `start` to `end` must compute its mean `Stresses`."""
        return self.start is None or self.start < end + _LEAD * (end - start)

    def add_step(
        self,
        old: TimeLevel,
        new: TimeLevel,
        stresses: Stresses,
        start: float,
        end: float,
        is_impulsive: bool,
    ) -> None:
        """Add a time step to the means, or the part of the step after the averaging starts.

        Parameters
        ----------
        old, new
            The time levels at the beginning and the end of the step.
        stresses
            The means of the pressure and the wall shear over the step.
        start, end
            The times of `old` and `new`.
        is_impulsive
            Whether the velocity jumped at the beginning of the step, because `old` did not meet the
            boundary data. The velocity of `new` then counts for the whole step.
        """
        span = end - (start if self.start is None else max(start, self.start))
        if span <= 1e-9 * (end - start):
            return
        early = span**2 / (end - start) / 2
        self._add_velocity((new if is_impulsive else old).reconstructed, early)
        self._add_velocity(new.reconstructed, span - early)
        share = span / self.duration
        self.pressure += share * (stresses.pressure - self.pressure)
        self.walls.add(stresses.wall_shear, share)
        for one, other in zip(old.scalars, new.scalars):
            mean, duration = self.scalars.get(one.equation.name, (one.values, 0.0))
            change = early * (one.values - mean) + (span - early) * (other.values - mean)
            duration += span
            self.scalars[one.equation.name] = mean + change / duration, duration

    def _add_velocity(self, velocity: np.ndarray, weight: float) -> None:
        """Add a velocity by Welford's rule, which keeps the digits of small fluctuations."""
        self.duration += weight
        share = weight / self.duration
        change = velocity - self.velocity
        nodal = self._at_nodes(change)
        self.covariance += np.einsum("cqi,cqj->cqij", share * nodal, nodal)
        self.covariance *= 1 - share
        self.velocity += share * change

    def scalar(self, name: str) -> np.ndarray:
        """Return a scalar's mean as [cell, mode], or raise `ValueError` if it has none yet."""
        if name not in self.scalars:
            raise ValueError(f"{name!r} has not been averaged yet; take a step")
        return self.scalars[name][0]

    def shear_index(self, viscosity: float) -> WallField:
        """Return the oscillatory shear index, as a wall field with one component. Collective.

        The index is 0 on slip walls, and where the shear is noise, which could give it any value.

        Parameters
        ----------
        viscosity
            The largest viscosity in the flow, which sets the level of the noise.
        """
        problem = self._problem
        squares = (self._at_nodes(self.velocity) ** 2).sum(2)
        squares += np.einsum("cqii->cq", self.covariance)
        rates = np.sqrt(squares.max(1)) / problem.geometry.diameter
        viscous = max(viscosity * rates.max(initial=0), self.walls.size.max(initial=0))
        noise = _VISCOUS_NOISE * viscous + _PRESSURE_NOISE * np.abs(self.pressure).max(initial=0)
        noise = largest(problem.comm, noise)

        def index(sides: np.ndarray, facet_points: np.ndarray) -> np.ndarray:
            means = self.walls.at(sides, facet_points)
            net = np.linalg.norm(means[..., :-1], axis=-1)
            size = means[..., -1]
            has_shear = problem.boundary.sticks[sides] & (size > noise)
            ratio = np.divide(net, size, out=np.ones(size.shape), where=has_shear)
            return (1 - ratio[..., None]) / 2

        return index

    def function(self, name: str) -> fd.Function:
        """Return the mean named "velocity", "pressure" or "reynolds_stress" as a new `Function`."""
        spaces = self._problem.spaces
        if name == "reynolds_stress":
            set_cell_values(result := fd.Function(self._space, name=name), self.covariance)
        else:
            result = fd.Function(getattr(spaces, name), name=f"mean_{name}")
            getattr(spaces, f"write_{name}")(result, getattr(self, name))
        return result

    def save(self, snapshot: Snapshot) -> None:
        """Add the means to a snapshot, which must already list the flow's scalars."""
        durations = {name: duration for name, (_, duration) in self.scalars.items()}
        saved = {"start": self.start, "duration": self.duration, "scalars": durations}
        snapshot.values["averages"], nodal = saved, NodalValues(self._problem)
        for name, (mean, _) in self.scalars.items():
            function = self._problem.spaces.scalar_function(mean)
            snapshot.functions[f"mean_{saved_key(snapshot, name)}"] = function
        snapshot.functions |= {
            "mean_velocity": nodal.from_velocity(self.velocity),
            "mean_pressure": self.function("pressure"),
            "reynolds_stress": self.function("reynolds_stress"),
        }
        self.walls.save(snapshot, nodal)

    @classmethod
    def restored(
        cls, problem: DiscreteProblem, snapshot: Snapshot, present: "RunningAverages | None"
    ) -> "RunningAverages | None":
        """Return the means that a flow has after it is restored from a snapshot.

        Parameters
        ----------
        problem
            The discretised flow problem.
        snapshot
            The saved state.
        present
            The flow's means before the restore, if it has any.

        Returns
        -------
        RunningAverages or None
            The saved means, unless there are none or `present` asks for another start. In those
            cases, empty means with the start of `present`, or None without `present`.
        """
        saved = snapshot.values.get("averages")
        asked = present and present.start
        if saved is None or asked not in (None, saved["start"]):
            return present and cls(problem, present.start)
        averages = cls(problem, saved["start"])
        nodal = NodalValues(problem)
        functions = snapshot.functions
        averages.duration = saved["duration"]
        averages.covariance[...] = cell_values(functions["reynolds_stress"])
        averages.velocity = nodal.to_velocity(functions["mean_velocity"])
        averages.pressure = nodal.to_pressure(functions["mean_pressure"])
        averages.walls.restore(snapshot, nodal)
        for name, duration in saved.get("scalars", {}).items():
            mean = nodal.to_scalar(functions[f"mean_{saved_key(snapshot, name)}"])
            averages.scalars[name] = mean, duration
        return averages

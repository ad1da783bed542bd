"""Means over time, by the trapezoidal rule."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from .._support.internals import cell_values, fiat_element, set_cell_values
from ..mesh.simplex import node_points
from ..method.problem import DiscreteProblem
from ..method.wall_stress import wall_nodes
from .recovered import State
from .scalars import saved_key
from .snapshot import NodalValues, Snapshot


class Sample(NamedTuple):
    velocity: np.ndarray  # Ru, as [cell, divergence-free function]
    pressure: np.ndarray  # [cell, mode]
    walls: np.ndarray  # [boundary side, wall node, the shear's components and then its size]


def oscillatory_shear_index(walls: np.ndarray) -> np.ndarray:
    """½(1 - |mean τ| / mean |τ|), and 0 where there was no shear."""
    net, size = np.linalg.norm(walls[..., :-1], axis=-1), walls[..., -1]
    return np.divide(size - net, 2 * size, out=np.zeros(net.shape), where=size > net)


class RunningAverages:
    """Of all steps after the time `start`, or if that is None, of all steps to come."""

    def __init__(self, problem: DiscreteProblem, start: float | None) -> None:
        self._problem, self.start, self.duration = problem, start, 0.0
        cell, count = problem.reference, problem.geometry.cells
        self.mean = Sample(
            np.zeros((count, cell.solenoidal)),
            np.zeros((count, cell.size - cell.solenoidal)),
            np.zeros((len(problem.boundary.sides), len(wall_nodes(cell)), cell.dim + 1)),
        )
        self._space = fd.TensorFunctionSpace(problem.mesh, "DG", cell.degree)
        self.element = fiat_element(self._space)
        self._nodes = node_points(self.element)
        self.covariance = np.zeros((count, len(self._nodes), cell.dim, cell.dim))  # at the nodes
        self._last: tuple[State, Sample] | None = None
        # The mean of each and its duration, which is shorter for one that was made later.
        self.scalars: dict[str, tuple[np.ndarray, float]] = {}

    @cached_property
    def _to_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        cell = self._problem.reference
        table = cell.velocities(self._nodes)[..., : cell.solenoidal]
        return table, self._problem.geometry.piola(self._nodes)

    def _sample(self, state: State, wall_shear: Callable[[State], np.ndarray]) -> Sample:
        if self._last is not None and self._last[0] is state:
            return self._last[1]
        shear = wall_shear(state)
        walls = np.concatenate([shear, np.linalg.norm(shear, axis=2, keepdims=True)], axis=2)
        return Sample(state.level.reconstructed, state.recovered.pressure, walls)

    def add_step(
        self,
        old: State,
        new: State,
        start: float,
        end: float,
        wall_shear: Callable[[State], np.ndarray],
    ) -> None:
        """Collective. After an error it is as it was."""
        first = start if self.start is None else max(start, self.start)
        if end - first <= 1e-9 * (end - start):
            return
        before, after = self._sample(old, wall_shear), self._sample(new, wall_shear)
        early = (end - first) ** 2 / (end - start) / 2
        self._add(before, early)
        self._add(after, end - first - early)
        self._last = new, after
        for one, other in zip(old.level.scalars, new.level.scalars):
            mean, duration = self.scalars.get(one.equation.name, (one.values, 0.0))
            change = early * (one.values - mean) + (end - first - early) * (other.values - mean)
            duration += end - first
            self.scalars[one.equation.name] = mean + change / duration, duration

    def scalar(self, name: str) -> np.ndarray:
        if name not in self.scalars:
            raise ValueError(f"{name!r} has not been averaged yet; take a step")
        return self.scalars[name][0]

    def _add(self, sample: Sample, weight: float) -> None:
        """By Welford's rule, which keeps the digits of small fluctuations."""
        self.duration += weight
        share, (table, piola) = weight / self.duration, self._to_nodes
        change = np.tensordot(sample.velocity - self.mean.velocity, table, (1, 2))
        change = np.einsum("cqia,cqa->cqi", piola, change)
        self.covariance += np.einsum("cqi,cqj->cqij", share * change, change)
        self.covariance *= 1 - share
        for mean, value in zip(self.mean, sample):
            mean += share * (value - mean)

    def function(self, name: str) -> fd.Function:
        """The mean "velocity" or "pressure", or the "reynolds_stress"."""
        spaces = self._problem.spaces
        if name == "reynolds_stress":
            set_cell_values(result := fd.Function(self._space, name=name), self.covariance)
        else:
            result = fd.Function(getattr(spaces, name), name=f"mean_{name}")
            getattr(spaces, f"write_{name}")(result, getattr(self.mean, name))
        return result

    def save(self, snapshot: Snapshot) -> None:
        durations = {name: duration for name, (_, duration) in self.scalars.items()}
        saved = {"start": self.start, "duration": self.duration, "scalars": durations}
        snapshot.values["averages"], nodal = saved, NodalValues(self._problem)
        for name, (mean, _) in self.scalars.items():
            function = self._problem.spaces.scalar_function(mean)
            snapshot.functions[f"mean_{saved_key(snapshot, name)}"] = function
        snapshot.functions |= {
            "mean_velocity": nodal.from_velocity(self.mean.velocity),
            "mean_pressure": self.function("pressure"),
            "reynolds_stress": self.function("reynolds_stress"),
            "mean_wall_shear": nodal.from_walls(self.mean.walls),
        }

    @classmethod
    def restored(
        cls, problem: DiscreteProblem, snapshot: Snapshot, present: "RunningAverages | None"
    ) -> "RunningAverages | None":
        """The saved ones, unless the flow's `present` ones ask for another start."""
        saved, asked = snapshot.values.get("averages"), present and present.start
        if saved is None or asked not in (None, saved["start"]):
            return present and cls(problem, present.start)
        averages, nodal, functions = (
            cls(problem, saved["start"]),
            NodalValues(problem),
            snapshot.functions,
        )
        averages.duration = saved["duration"]
        averages.covariance[...] = cell_values(functions["reynolds_stress"])
        averages.mean = Sample(
            nodal.to_velocity(functions["mean_velocity"]),
            nodal.to_pressure(functions["mean_pressure"]),
            nodal.to_walls(functions["mean_wall_shear"]),
        )
        for name, duration in saved.get("scalars", {}).items():
            mean = nodal.to_scalar(functions[f"mean_{saved_key(snapshot, name)}"])
            averages.scalars[name] = mean, duration
        return averages

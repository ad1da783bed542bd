"""The past time levels that a multistep scheme needs, and their place in a checkpoint."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from .._support.parallel import largest
from ..method.convection_kernel import SpectralRadii
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel
from ..state.averages import Stresses
from ..state.core import FlowCore
from ..state.recovered import State
from ..state.scalars import restored_past, save_past
from ..state.snapshot import NodalValues, Snapshot
from .data_jumps import DataJumps


@dataclass(frozen=True)
class History:
    """The last few time levels of a run, equally spaced, and what else one step hands to the next.

    Attributes
    ----------
    state
        The flow's state at `time`.
    levels
        The time levels, at most as many as the scheme needs. The last belongs to `state`.
    dt
        The step between the levels.
    origin, steps
        An earlier time, and the number of steps since then. Counting the steps keeps round-off
        from adding up in `time`.
    data_jumps
        The recent changes of the normal velocity on the boundary.
    means
        The mean pressure and wall shear over each of the last steps, the latest last. There are
        none unless the flow is being averaged.
    """

    state: State
    levels: tuple[TimeLevel, ...]
    dt: float
    origin: float
    steps: int
    data_jumps: DataJumps
    means: tuple[Stresses, ...] = ()

    @property
    def time(self) -> float:
        """The time of the last level."""
        return self.origin + self.steps * self.dt

    def save(
        self, snapshot: Snapshot, problem: DiscreteProblem, error_history: tuple[TimeLevel, ...]
    ) -> dict[str, Any]:
        """Add the history's fields to a snapshot, and return its other values. Collective.

        Parameters
        ----------
        snapshot
            A snapshot of the flow at `time`, which already holds the latest velocity.
        problem
            The discrete flow problem.
        error_history
            The time levels that the error estimate keeps. They are saved in place of `levels` if
            they go further back.
        """
        nodal = NodalValues(problem)
        levels = max(self.levels, error_history, key=len)[::-1]
        for age, level in enumerate(levels):
            load = np.hstack([level.convection, level.non_solenoidal_convection])
            snapshot.functions[f"convection_{age}"] = nodal.from_load(load)
            save_past(snapshot, nodal, level, age)
            if age:
                snapshot.functions[f"raw_velocity_{age}"] = nodal.from_velocity(level.raw)
        for age, mean in enumerate(reversed(self.means)):
            pressure = fd.Function(problem.spaces.pressure)
            problem.spaces.write_pressure(pressure, mean.pressure)
            snapshot.functions[f"step_pressure_{age}"] = pressure
            snapshot.functions[f"step_wall_shear_{age}"] = nodal.from_walls(mean.wall_shear)
        radii = [largest(problem.comm, each) for each in self.state.level.spectral_radii]
        outlets = [problem.outlets.save(level.distal) for level in levels]
        saved = {"levels": len(self.levels), "dt": self.dt, "step_means": len(self.means)}
        saved |= {"conforming_spectral_radius": radii[0], "spectral_radius": radii[1]}
        return saved | {"outlets": outlets} | self.data_jumps.save()

    @classmethod
    def restored(
        cls, snapshot: Snapshot, core: FlowCore
    ) -> tuple["History", tuple[TimeLevel, ...]]:
        """Rebuild the history from a snapshot. Collective.

        Parameters
        ----------
        snapshot
            A snapshot that holds a history.
        core
            The core of a flow that has just been restored from it. Its state gets the saved
            convection.

        Returns
        -------
        history
            The history, with the levels that the scheme needs.
        levels
            All the saved levels, the latest last. The error estimate may need more than the scheme.
        """
        saved = snapshot.values["history"]
        functions = snapshot.functions
        nodal = NodalValues(core.problem)
        level = core.state.level
        levels = []
        relaxed = saved["spectral_radius"]
        radii = SpectralRadii(saved.get("conforming_spectral_radius", relaxed), relaxed)
        for age in range(max(saved["levels"], saved.get("trail", saved)["levels"])):
            if age:  # a past level's convection is saved, so it needs neither Ru nor its own data
                raw = nodal.to_velocity(functions[f"raw_velocity_{age}"])
                outlets = saved["outlets"][age] if "outlets" in saved else []
                distal = core.problem.outlets.restored(outlets, raw)
                level = TimeLevel(raw, raw, level.data, core.problem.convection, distal)
            load = nodal.to_load(functions[f"convection_{age}"])
            scalars, transports = restored_past(snapshot, nodal, core.state.level, age)
            level = level.with_scalars(scalars)
            levels.append(level.as_saved(load, radii, transports))
        core.set_state(replace(core.state, level=levels[0]))
        ordered = tuple(reversed(levels))
        jumps = DataJumps.restored(core.problem, levels[0], saved)
        means = tuple(
            Stresses(
                nodal.to_pressure(functions[f"step_pressure_{age}"]),
                nodal.to_walls(functions[f"step_wall_shear_{age}"]),
            )
            for age in reversed(range(saved.get("step_means", 0)))
        )
        needed = ordered[-saved["levels"] :]
        return cls(core.state, needed, saved["dt"], core.now(), 0, jumps, means), ordered

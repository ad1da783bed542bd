"""Means over time, as users hold them."""

import firedrake as fd

from .._support.attributes import WarnsOfIdleSettings
from .._support.checks import finite_number
from ..flow import Flow
from ..scalar import Scalar
from ..state.averages import RunningAverages
from ..state.core import FlowCore


def averages_of(core: FlowCore) -> RunningAverages:
    if core.averages is None:
        raise ValueError("nothing has been averaged yet: make a TimeAverages(flow), and take steps")
    if not core.averages.duration:
        start = core.now() if core.averages.start is None else max(core.averages.start, core.now())
        raise ValueError(f"nothing has been averaged yet: take steps past t = {start:.6g}")
    return core.averages


class TimeAverages(WarnsOfIdleSettings):
    """Has every later step of the flow add to its means, or those after the time `start`.

    The means belong to the flow: checkpoints keep them, and probes and ParaView show them. If it
    has some already they go on, unless `start` differs. Collective.
    """

    _SYNONYMS = dict.fromkeys(("start_time", "t_start", "t0", "begin"), "start")
    _FOLLOWS_CONSTANTS = False

    def __init__(self, flow: Flow, *, start: float | None = None) -> None:
        if not isinstance(flow, Flow):
            raise TypeError(f"TimeAverages takes a Flow, not {type(flow).__name__}")
        self._core = core = flow.core
        start = None if start is None else finite_number("start", start)
        if core.averages is None or start not in (None, core.averages.start):
            core.averages = RunningAverages(core.problem, start)

    def reset(self) -> None:
        """Starts anew with the next step."""
        assert self._core.averages is not None
        self._core.averages = RunningAverages(self._core.problem, self._core.averages.start)

    @property
    def duration(self) -> float:
        """The time that the means cover."""
        assert self._core.averages is not None
        return self._core.averages.duration

    def velocity(self) -> fd.Function:
        """The mean of Ru so far, as a new Function."""
        return averages_of(self._core).function("velocity")

    def pressure(self) -> fd.Function:
        return averages_of(self._core).function("pressure")

    def scalar(self, scalar: Scalar | str) -> fd.Function:
        """Of a scalar, or of the one with that name."""
        name = self._core.level_of(scalar).equation.name
        mean = averages_of(self._core).scalar(name)
        return self._core.problem.spaces.scalar_function(mean, f"mean_{name}")

    def reynolds_stress(self) -> fd.Function:
        """The mean of u′ ⊗ u′, interpolated in DG_k."""
        return averages_of(self._core).function("reynolds_stress")

"""The public `TimeAverages` class, which gives a flow's means over time."""

import firedrake as fd

from .._support.attributes import WarnsOfIdleSettings
from .._support.checks import finite_number
from ..flow import Flow
from ..scalar import Scalar
from ..state.averages import RunningAverages
from ..state.core import FlowCore


def averages_of(core: FlowCore) -> RunningAverages:
    """Return the flow's running means, or raise `ValueError` if they cover no time yet."""
    if core.averages is None:
        raise ValueError("nothing has been averaged yet: make a TimeAverages(flow), and take steps")
    if not core.averages.duration:
        start = core.now() if core.averages.start is None else max(core.averages.start, core.now())
        raise ValueError(f"nothing has been averaged yet: take steps past t = {start:.6g}")
    return core.averages


class TimeAverages(WarnsOfIdleSettings):
    """The means over time of a flow, to which every later time step adds.

    The means belong to the flow: checkpoints keep them, and `Probes` and `ParaViewWriter` show
    them. If the flow has means already, they continue unless another `start` is given. Asking for a
    mean before any step has been averaged raises `ValueError`. Collective.

    Parameters
    ----------
    flow
        The flow to average.
    start
        The time from which to average. By default the averaging begins with the next step.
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
        """Discard the means, and average anew from the next step, but not before `start`."""
        assert self._core.averages is not None
        self._core.averages = RunningAverages(self._core.problem, self._core.averages.start)

    @property
    def duration(self) -> float:
        """The length of time that the means cover."""
        assert self._core.averages is not None
        return self._core.averages.duration

    def velocity(self) -> fd.Function:
        """Return the mean of the reconstructed velocity Ru so far, as a new `Function`."""
        return averages_of(self._core).function("velocity")

    def pressure(self) -> fd.Function:
        """Return the mean of the pressure so far, as a new `Function`."""
        return averages_of(self._core).function("pressure")

    def scalar(self, scalar: Scalar | str) -> fd.Function:
        """Return the mean of a scalar so far, as a new `Function`.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name. If it was made after the averaging began, its mean
            covers only the time since then.
        """
        name = self._core.level_of(scalar).equation.name
        mean = averages_of(self._core).scalar(name)
        return self._core.problem.spaces.scalar_function(mean, f"mean_{name}")

    def reynolds_stress(self) -> fd.Function:
        """Return the mean of u′ ⊗ u′, interpolated in DG_k, as a new tensor `Function`.

        Here u′ is the deviation of Ru from its mean. The interpolant may have a small negative
        variance between its nodes.
        """
        return averages_of(self._core).function("reynolds_stress")

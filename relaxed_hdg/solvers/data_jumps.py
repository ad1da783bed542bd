"""Detection of jumps in time of the normal velocity on the boundary, as in a start from rest.

The pressure follows the rate of change of that velocity. A difference formula of second or third
order gives that rate the wrong sign if it reaches back across a jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.parallel import total
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel

# A change is a jump if it is this many times as steep as the two intervals beside it. Smooth data
# stay under this, also at an extremum. They may pass it as they start from rest, which is harmless.
_STEEPER = 10.0
# A change under this share of the velocity near the boundary may be an iterative solve's error.
_NEGLIGIBLE = 1e-6
_LONG_AGO = 3  # steps: no scheme reaches back further


def _norm(problem: DiscreteProblem, values: np.ndarray) -> float:
    return total(problem.comm, np.vdot(values, values)) ** 0.5


def _normal_moments(problem: DiscreteProblem, level: TimeLevel) -> np.ndarray:
    """Return the moments of Ru·n, laid out as `DataMoments.normal`, which they need not equal."""
    boundary = problem.boundary
    cell = problem.reference
    rows = cell.normal_moments[boundary.local, :, : cell.solenoidal]
    moments = np.einsum("smn,sn->sm", rows, level.reconstructed[boundary.cells])
    return problem.geometry.sign[boundary.cells, None] * moments


def _is_large(problem: DiscreteProblem, change: float, level: TimeLevel) -> bool:
    return change > _NEGLIGIBLE * _norm(problem, level.raw[problem.boundary.cells])


def misses_data(problem: DiscreteProblem, level: TimeLevel) -> bool:
    """Return whether the level's normal velocity differs from its boundary data. Collective.

    It does in a new flow that is at rest while its data are not zero.
    """
    miss = (level.data.normal - _normal_moments(problem, level))[problem.boundary.closed]
    return _is_large(problem, _norm(problem, miss), level)


@dataclass(frozen=True)
class DataJumps:
    """The recent changes of the normal velocity on the boundary, from which jumps are recognised.

    Attributes
    ----------
    normal
        The latest moments of the normal velocity, as [boundary side, mode].
    slopes
        The norm of their rate of change in each of the last two intervals, as far as that is known.
    steps_since
        The number of steps since the last one with a jump, up to 3. It is 0 if the latest had one.
    """

    normal: np.ndarray
    slopes: tuple[float, ...]
    steps_since: int

    @classmethod
    def starting(cls, problem: DiscreteProblem, level: TimeLevel) -> "DataJumps":
        """Return the record for a run that starts from `level`, with no change before it."""
        return cls(_normal_moments(problem, level), (0.0, 0.0), _LONG_AGO)

    def after_step(
        self, problem: DiscreteProblem, stages: Sequence[tuple[float, TimeLevel]]
    ) -> "DataJumps":
        """Return the record after one more step. Collective.

        Parameters
        ----------
        problem
            The discrete flow problem.
        stages
            One or two time levels of the step, each as the pair (time since the previous, level).
        """
        is_calm = self.steps_since == _LONG_AGO and self.slopes == (0.0, 0.0)
        if is_calm and stages[-1][1].data.normal is self.normal:
            return self
        normal = self.normal
        slopes = []
        for interval, level in stages:
            slope = 0.0
            if level.data.normal is not normal:
                change = (level.data.normal - normal)[problem.boundary.closed]
                slope = _norm(problem, change) / interval
            slopes.append(slope)
            normal = level.data.normal
        last = (*self.slopes, *slopes)[-3:]
        steepest = max(slopes)
        steps_since = min(self.steps_since + 1, _LONG_AGO)
        if len(last) == 3 and steepest > _STEEPER * sorted(last)[1]:
            interval, level = stages[slopes.index(steepest)]
            if _is_large(problem, steepest * interval, level):
                steps_since = 0
        return DataJumps(normal, last[-2:], steps_since)

    def save(self) -> dict[str, Any]:
        """Return the entries that a checkpoint's history needs to restore this record."""
        return {"data_slopes": self.slopes, "steps_since_jump": self.steps_since}

    @classmethod
    def restored(
        cls, problem: DiscreteProblem, level: TimeLevel, saved: dict[str, Any]
    ) -> "DataJumps":
        """Return the record from a checkpoint's history `saved`, which ends at `level`."""
        slopes = tuple(saved.get("data_slopes", ()))
        steps_since = saved.get("steps_since_jump", _LONG_AGO)
        return cls(_normal_moments(problem, level), slopes, steps_since)

"""How much of each primal-dual Newton step to take, and when to stop."""

import numpy as np

_MOST_STEPS = 200
_PATIENCE = 20  # the most steps that may pass without a new smallest change
_NEAR = 1e-2  # the relative change below which the steps are expected to shrink
_ROUND_OFF = 1e-13  # the velocity's relative round-off, per unit of the viscosity's contrast
_MOST_ROUND_OFF = 1e-4  # the largest relative change that may be accepted as round-off


class Progress:
    """The convergence history of one primal-dual Newton solve.

    Parameters
    ----------
    tolerance
        The relative change in a step at which the solve has converged.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.changes: list[float] = []
        self.share = 1.0  # the fraction of the last step that the caller should take

    def record(self, change: float) -> None:
        """Record the relative change of a full step, and halve `share` if convergence is slow."""
        # The steps hold the penalty fixed, so it oscillates unless the steps are halved.
        if self.changes and self.changes[-1] / 2 < change < _NEAR:
            self.share = 0.5
        self.changes.append(change)

    def has_converged(self, contrast: float) -> bool:
        """Return whether the last change is within the tolerance, or has stalled at round-off.

        Parameters
        ----------
        contrast
            The ratio of the largest viscosity to the least, which magnifies round-off.
        """
        if len(self.changes) < 2:  # the first step is Picard's, and may be short anywhere
            return False
        before, last = self.changes[-2:]
        is_noise = before <= last < min(_ROUND_OFF * contrast, _MOST_ROUND_OFF)
        return last <= self._tolerance or is_noise

    def has_failed(self) -> bool:
        """Return whether the steps have run out, or have long stopped getting smaller."""
        steps = len(self.changes)
        best = int(np.argmin(self.changes)) if steps else 0
        return steps >= _MOST_STEPS or steps - best > _PATIENCE

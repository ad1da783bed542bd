"""How much of each primal-dual Newton step to take, and when to stop."""

import numpy as np

_MOST_STEPS = 200
_PATIENCE = 20  # steps that bring no smaller change
_NEAR = 1e-2  # the relative change below which the steps are expected to shrink
_ROUND_OFF = 1e-13  # of the velocity, for each unit of the ratio between the viscosities
_MOST_ROUND_OFF = 1e-4  # that a result may have


class Progress:
    """Of one solve, which ends at a step whose relative change is under the `tolerance`."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.changes: list[float] = []
        self.share = 1.0  # of the last step that is to be taken

    def record(self, change: float) -> None:
        """Take the relative change of a whole step."""
        # The steps hold the penalty fixed, and it swings back and forth unless they are halved.
        if self.changes and self.changes[-1] / 2 < change < _NEAR:
            self.share = 0.5
        self.changes.append(change)

    def has_converged(self, contrast: float) -> bool:
        """`contrast` is the largest viscosity over the least. It magnifies round-off."""
        if len(self.changes) < 2:  # the first step is Picard's, and may be short anywhere
            return False
        before, last = self.changes[-2:]
        is_noise = before <= last < min(_ROUND_OFF * contrast, _MOST_ROUND_OFF)
        return last <= self._tolerance or is_noise

    def has_failed(self) -> bool:
        """Whether more steps are of no use."""
        steps = len(self.changes)
        best = int(np.argmin(self.changes)) if steps else 0
        return steps >= _MOST_STEPS or steps - best > _PATIENCE

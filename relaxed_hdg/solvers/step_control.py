"""The choice of steps from the CFL number."""

import math
from dataclasses import dataclass
from typing import Any

# Times closer than this share of a step are the same.
LANDING_TOLERANCE = 1e-6
_SAFE_CFL = 0.9
_MULTIPLIER_MARGIN = 0.9  # on triangles the top multiplier costs up to 8% of the stable step


@dataclass
class CFLController:
    """A controller that chooses dt from the CFL number.

    It keeps that number in a band under the target, since each change of dt needs a factorisation.

    Attributes
    ----------
    cfl
        The target CFL number.
    max_dt
        The longest step allowed.
    dt
        The last accepted step, or None before the first.
    steps_since_change
        The number of steps in a row that have had this dt.
    """

    cfl: float
    max_dt: float = math.inf
    dt: float | None = None
    steps_since_change: int = 0

    def save(self) -> dict[str, Any]:
        """Return the controller's entries for a checkpoint. The history saves dt."""
        return {"steps_since_change": self.steps_since_change}

    def restore(self, saved: dict[str, Any]) -> None:
        """Continue from a checkpoint's history, whichever controller it was saved with."""
        self.dt, self.steps_since_change = saved["dt"], saved["steps_since_change"]

    def cautious_rate(self, rate: float, relaxed_rate: float) -> float:
        """Return the spectral radius to which `cfl` refers in steps that carry the top multiplier.

        Scripts may have tuned a large `cfl` to the limit of the paper's variants, which is far more
        cautious on tetrahedra. So a step exceeds that of a safe `cfl` only as far as it would under
        the limit of those variants.

        Parameters
        ----------
        rate
            The spectral radius of convection with the top multiplier.
        relaxed_rate
            The spectral radius of convection in the paper's variants.
        """
        return min(rate * max(1.0, self.cfl / _SAFE_CFL), relaxed_rate / _MULTIPLIER_MARGIN)

    def propose(self, limit: float, remaining: float, diffusion_time: float) -> float:
        """Return the length of the next step.

        Parameters
        ----------
        limit
            The step that has CFL number 1. It is infinite at rest.
        remaining
            The time left in the run, which may be infinite.
        diffusion_time
            The diffusion time of the mesh's finest scale, which bounds a first step from rest.
        """
        target = self.cfl * limit
        aim = min(0.85 * target, self.max_dt)
        if self.dt is None:
            # At rest there is no limit, and nothing is known of what the data will do.
            at_rest = limit >= 100 * remaining
            first = min(diffusion_time, remaining / 200) if at_rest else remaining / 10
            return dividing(min(aim, self.cfl * first), remaining)
        if self.dt > min(target, self.max_dt * (1 + LANDING_TOLERANCE)):
            return dividing(aim, remaining)
        # The wait grows as cfl falls, so that all steps shrink in proportion and the order holds.
        if aim > 1.3 * self.dt and self.steps_since_change >= 8 / self.cfl:
            longer = dividing(min(aim, 2 * self.dt), remaining)
            if longer > 1.15 * self.dt and remaining > 10 * longer:
                return longer
        steps = remaining / self.dt
        if steps < 3 and abs(steps - max(1, round(steps))) > LANDING_TOLERANCE:
            return dividing(self.dt, remaining)
        return self.dt

    def retry(self, dt: float, limit: float, remaining: float) -> float | None:
        """Return a shorter dt with which to repeat the step, or None if the step may stand.

        A step is repeated if it has ended far above the target, as a first one from rest may.

        Parameters
        ----------
        dt
            The step just taken.
        limit
            The step that has CFL number 1 for its result.
        remaining
            The time left in the run at the start of the step.
        """
        if dt <= 1.5 * self.cfl * limit:
            return None
        return dividing(max(0.85 * self.cfl * limit, dt / 20), remaining)

    def accept(self, dt: float) -> None:
        """Record that a step of length `dt` has been kept."""
        self.steps_since_change = self.steps_since_change + 1 if dt == self.dt else 1
        self.dt = dt


def dividing(dt: float, remaining: float) -> float:
    """Return the longest step up to `dt` that divides the remaining time evenly."""
    if math.isinf(remaining):
        return dt
    return remaining / max(1, math.ceil(remaining / dt - LANDING_TOLERANCE))

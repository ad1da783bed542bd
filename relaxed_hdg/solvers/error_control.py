"""The choice of time steps from an estimate of their error.

An instability shows in the estimate long before it shows in the flow. So the rule that controls the
error also finds the true limit of stability, and only has to remember where that limit was.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from .error_estimate import Estimate
from .global_error import Account
from .step_control import LANDING_TOLERANCE, dividing

_AIM = 0.4  # the share of the allowed error at which a new dt aims
REJECTED = 4.0  # a step is repeated if its error is over this many times the allowed one
_ROUND_OFF = 1e-12  # the least relative error that is asked of a step
_FEWEST_STEPS = 64  # in a run, or a pulse in the data could pass between two of them
_BUDGET = 0.75  # the share of the tolerance to spend. The rest covers errors of the estimates
# This share of the tolerance always counts as left: a flow that magnifies errors would spend all.
_LEAST_LEFT = 0.12
_SHARES_OF_A_START = 10  # a step just after a change of dt may spend a tenth of what is left
_LAG_AIM = 0.3  # the `Excess.lag` at which a new dt aims
_MOST_LAG = 0.7  # the `Excess.lag` above which dt shrinks
_AVERAGED = 8  # the number of steps in the running mean of the truncation error
_LAG_SETTLES = 60  # the number of steps in which the lag settles after a change of dt
_IN_ONE_CELL = 4.0  # the error that a step may make in one cell, in multiples of the tolerance
_FASTEST_GROWTH = 0.1  # of the run's error in one step, over what is left of the tolerance


class Excess(NamedTuple):
    """A step's errors, each divided by what is allowed, so that a value over 1 is too large.

    Attributes
    ----------
    truncation
        The truncation error over the step's share of the tolerance. Only its mean over several
        steps must stay under 1.
    at_once
        The larger of the error in the worst cell and the growth of the run's error, each over its
        limit for a single step.
    lag
        The error from the top multiplier's lag behind the flow, over what is left of the tolerance.
        It takes many steps to respond to a change of dt.
    """

    truncation: float
    at_once: float = 0.0
    lag: float = 0.0


def _finite(excess: float) -> float:
    return excess if math.isfinite(excess) else math.inf


@dataclass
class ErrorController:
    """A controller that chooses dt so that the error of the run stays under a tolerance.

    Each change of dt needs a factorisation. So the controller watches several steps before it
    lengthens dt, and watches for longer after each increase that has failed.

    Attributes
    ----------
    tolerance
        The error allowed over the run, relative to the largest size of the solution.
    order
        The order of the scheme.
    max_dt
        The longest step allowed.
    dt
        The last accepted step, or None before the first.
    steps_since_change
        The number of steps in a row that have had this dt.
    wanted
        The step that accuracy asks for, or None at a start. Landing on a given time may shorten it.
    steps, elapsed
        The number of accepted steps, and the time that they cover.
    worst, watched
        The largest excess in the steps watched since the last decision on dt, and their number.
    patience
        The least number of steps to watch before dt may grow.
    has_grown
        Whether dt has grown since it last had to shrink.
    jumps
        The number of jumps in the data with no calm steps between them.
    mean_excess
        The running mean of `Excess.truncation` over the last few steps.
    ceiling
        A CFL number that seems stable, where a higher one was not.
    ceiling_until
        The step from which the CFL number may pass the ceiling again.
    ceiling_life
        Twice the number of steps for which the latest ceiling holds.
    bound
        A further upper bound on dt, which `stay_near` sets.
    """

    tolerance: float
    order: int
    max_dt: float = math.inf
    dt: float | None = None
    steps_since_change: int = 0
    wanted: float | None = None
    steps: int = 0
    elapsed: float = 0.0
    worst: float = 0.0
    watched: int = 0
    patience: int = 0
    has_grown: bool = False
    jumps: int = 0
    mean_excess: float = 0.0
    ceiling: float = 0.0
    ceiling_until: int = 0
    ceiling_life: int = 400
    bound: float = math.inf

    def save(self) -> dict[str, Any]:
        """Return the controller's state for a checkpoint, without the user's settings."""
        chosen = "tolerance", "order", "max_dt", "bound"
        learnt = {name: value for name, value in asdict(self).items() if name not in chosen}
        return {"steps_since_change": self.steps_since_change, "controller": learnt}

    def restore(self, saved: dict[str, Any]) -> None:
        """Continue from a checkpoint's history, whichever controller it was saved with."""
        self.dt, self.steps_since_change = saved["dt"], saved["steps_since_change"]
        vars(self).update(saved.get("controller", {}))

    def excess(self, dt: float, estimate: Estimate, account: Account) -> float:
        """Return the step's error divided by its share of the tolerance.

        Step n gets 1/(n + 100) of what is left of the tolerance, so the length of the run need not
        be known. It gets more as far as the flow has damped the earlier steps' errors. The error
        from a kink in the data occurs once and does not add up, so it gets a larger share. So do
        the second-order steps with which a third-order scheme starts.

        Parameters
        ----------
        dt
            The length of the step.
        estimate
            The step's error in the velocity, or in one scalar.
        account
            The run's error so far in the same field.
        """
        shares = account.shares(self.steps)
        if estimate.is_kinked:
            shares = 1
        elif dt != self.dt or self.steps_since_change < self._settling:
            shares = min(shares, _SHARES_OF_A_START)
        allowed = self._left(estimate, account) / max(shares, 0.25)
        allowed = max(allowed, _ROUND_OFF) * estimate.size + estimate.noise
        return _finite(estimate.overall / allowed)

    def local_excess(self, estimate: Estimate) -> float:
        """Return the step's error in the worst cell, divided by what is allowed there."""
        allowed = _IN_ONE_CELL * self.tolerance * estimate.peak
        return _finite(estimate.local / (allowed + estimate.noise))

    def growth_excess(self, estimate: Estimate, before: Account, after: Account) -> float:
        """Return the growth of the run's error in this step, divided by the growth allowed.

        This catches a flow whose errors begin to add up, after a time in which they did not.

        Parameters
        ----------
        estimate
            The step's error in the velocity or in one scalar, which gives the scale.
        before, after
            The run's error in the same field, before and after the step.
        """
        allowed = _FASTEST_GROWTH * self._left(estimate, before) * estimate.size + estimate.noise
        return _finite((after.largest - before.largest) / allowed)

    def lag_excess(self, estimate: Estimate, account: Account, lag: float) -> float:
        """Return the error from the top multiplier's lag, over what is left of the tolerance.

        Parameters
        ----------
        estimate
            The step's error in the velocity, which gives the scale.
        account
            The run's error in the velocity.
        lag
            The root mean square of u - Ru.
        """
        return _finite(lag / (self._left(estimate, account) * estimate.size + estimate.noise))

    def _left(self, estimate: Estimate, account: Account) -> float:
        """Return what is left of the tolerance, as a relative error."""
        spent = account.spent / (estimate.size + estimate.noise)
        return max(_BUDGET * self.tolerance - spent, _LEAST_LEFT * self.tolerance)

    @property
    def _settling(self) -> int:
        """The number of steps for which the estimate still sees a change of dt."""
        return 2 * self.order - 1

    def stay_near(self, limit: float) -> None:
        """Bound the next step by `limit`, or by the present dt if that is within a factor of 1.5.

        A limit that drifts must not change dt at every step.
        """
        is_near = self.dt is not None and limit / 1.5 < self.dt <= 1.5 * limit
        self.bound = self.dt if self.dt is not None and is_near else limit

    def _longest(self, remaining: float) -> float:
        return min(self.max_dt, self.bound, (self.elapsed + remaining) / _FEWEST_STEPS)

    def harmless(self, limit: float, remaining: float, diffusion_time: float) -> float:
        """Return a step so short that it needs no estimate, for a start or a jump in the data.

        The arguments are those of `propose`.
        """
        return min(self.tolerance, 0.1) * min(limit, diffusion_time, self._longest(remaining))

    def propose(self, limit: float, remaining: float, diffusion_time: float) -> float:
        """Return the length of the next step.

        Parameters
        ----------
        limit
            The step that has CFL number 1. It is infinite at rest.
        remaining
            The time left in the run, which may be infinite.
        diffusion_time
            The diffusion time of the mesh's finest scale.
        """
        if self.wanted is None:
            return dividing(self.harmless(limit, remaining, diffusion_time), remaining)
        wanted = min(self.wanted, self._longest(remaining))
        if math.isinf(remaining):  # in a steady flow, nothing else would stop the growth
            wanted = min(wanted, (1e6 if math.isinf(limit) else 1e30) * diffusion_time)
        fitting = dividing(wanted, remaining)
        if self.dt is None or self.dt > wanted * (1 + LANDING_TOLERANCE) or fitting > 1.1 * self.dt:
            return fitting
        steps = remaining / self.dt
        lands = steps > 1e5 or abs(steps - max(1, round(steps))) <= LANDING_TOLERANCE
        return self.dt if lands else fitting

    def retry(self, dt: float, excesses: Excess, limit: float, remaining: float) -> float | None:
        """Return a shorter dt with which to repeat the step, or None if the step may stand.

        A step is repeated only if its error is far too large. The controller records the failure.

        Parameters
        ----------
        dt
            The step just taken.
        excesses
            Its errors, divided by what is allowed.
        limit
            The longest step that is known to be stable.
        remaining
            The time left in the run at the start of the step.
        """
        excess = max(excesses.truncation / _AVERAGED**0.5, excesses.at_once)
        if excess <= REJECTED:
            return None
        return dividing(self._shrink(dt, max(excess, excesses.truncation), limit), remaining)

    def _shrink(self, dt: float, excess: float, limit: float) -> float:
        """Shorten and return the wanted step, and set a ceiling if instability is likely."""
        tried = self.has_grown or self.steps_since_change > 4 * self.order + 8
        if dt > limit and tried and dt >= (self.dt or 0):
            if self.steps >= self.ceiling_until:
                self.ceiling_life *= 2
            self.ceiling, self.ceiling_until = (
                0.78 * dt / limit,
                self.steps + self.ceiling_life // 2,
            )
        self.patience = max(24, min(2 * self.patience, 1024) if self.has_grown else self.patience)
        self.has_grown = False
        self.worst = 0.0
        self.watched = 0
        self.wanted = dt * min(max(self._gain(excess), 0.05), 0.78)
        return self.wanted

    def _gain(self, excess: float) -> float:
        """Return the factor on dt that would bring this excess to `_AIM`."""
        return (_AIM / max(excess, 1e-30)) ** (1 / (self.order + 1))

    def start_again(self) -> None:
        """Forget the steps watched so far, so that the next proposal is a `harmless` step."""
        self.wanted = None
        self.worst = 0.0
        self.watched = 0
        self.patience = 0
        self.steps_since_change = 0
        self.has_grown = False

    def accept_jump(self, dt: float) -> None:
        """Record that a step of length `dt` has been kept although the data jumped in it.

        The next steps are shorter still, in case the data were smooth and only fast.
        """
        self.start_again()
        self.dt, self.wanted, self.jumps = dt, dt / 2, self.jumps + 1
        self.steps, self.elapsed = self.steps + 1, self.elapsed + dt

    def accept(self, dt: float, excesses: Excess, limit: float) -> None:
        """Record that a step has been kept, and decide whether the next ones should change.

        Parameters
        ----------
        dt
            The length of the step.
        excesses
            Its errors, divided by what is allowed.
        limit
            The longest step that is known to be stable.
        """
        self.steps_since_change = self.steps_since_change + 1 if dt == self.dt else 1
        if self.watched and dt != self.dt:  # dt changed to land, so the errors seen still count
            self.worst *= (dt / (self.dt or dt)) ** (self.order + 1)
        self.dt, self.wanted = dt, self.wanted or dt
        self.steps, self.elapsed = self.steps + 1, self.elapsed + dt
        if self.steps_since_change <= self._settling and dt > 0.9 * self.wanted:
            return  # the estimate still sees the earlier steps
        if self.steps_since_change <= self._settling + 1:
            self.mean_excess = min(excesses.truncation, 1.0)
        self.mean_excess += (excesses.truncation - self.mean_excess) / _AVERAGED
        excess = max(self.mean_excess, excesses.at_once)
        lag = excesses.lag
        # The disturbance that an instability has left needs some steps to decay.
        if excess > 1 and (self.has_grown or self.steps_since_change > 20 or dt < limit):
            self._shrink(dt, excess, limit)
            return
        if lag > _MOST_LAG and (self.has_grown or self.steps_since_change > _LAG_SETTLES):
            self.wanted = dt * min(max((_LAG_AIM / lag) ** 0.5, 0.4), 0.75)
            self.patience = min(max(2 * self.patience, 2 * _LAG_SETTLES), 1024)
            self.has_grown = False
            self.worst = 0.0
            self.watched = 0
            return
        excess = max(excess, _AIM * (lag / _LAG_AIM) ** ((self.order + 1) / 2.5))
        self.worst, self.watched = max(self.worst, excess), self.watched + 1
        self.jumps *= self.steps_since_change <= self._settling
        beyond = dt > limit / 2  # where an instability may need some steps to show
        if self.watched >= max(self.patience, 24 if beyond else 2):
            self._grow(dt, limit)
            self.worst = 0.0
            self.watched = 0

    def _grow(self, dt: float, limit: float) -> None:
        """Lengthen the wanted step, if the errors allow enough to pay for a factorisation."""
        most = 10 if self.patience <= 24 else 2
        longer = min(dt * min(self._gain(self.worst), most), max(limit, 1.6 * dt))
        if self.steps < self.ceiling_until:
            longer = min(longer, self.ceiling * limit)
        elif dt < 1.5 * self.ceiling * limit:  # the ceiling has expired: pass it in small steps
            longer = min(longer, 1.25 * max(dt, self.ceiling * limit))
        # The smaller the gain, the longer the steps must have lasted to pay for a factorisation.
        gain = longer / dt
        lasted = self.steps_since_change
        pays = gain > 3 or (gain > 1.5 and lasted >= 24) or (gain > 1.2 and lasted >= 100)
        if pays and longer > (self.wanted or 0):
            if self.has_grown:
                self.patience //= 2
            self.wanted = longer
            self.has_grown = True

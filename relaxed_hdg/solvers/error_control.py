"""The choice of steps from an estimate of their error.

An instability shows in the estimate long before it shows in the flow. So the same rule finds the
true limit of stability, and only has to remember where it was.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from .error_estimate import Estimate
from .global_error import Account
from .step_control import LANDING_TOLERANCE, dividing

_AIM = 0.4  # of the allowed error, after a change
REJECTED = 4.0  # times the allowed error
_ROUND_OFF = 1e-12  # no step is asked for less
_FEWEST_STEPS = 64  # in a run, or a pulse in the data could pass between two of them
_BUDGET = 0.75  # of the tolerance. The rest is for the errors of the estimates
_LEAST_LEFT = 0.12  # of the tolerance: a flow that magnifies errors spends it all in any case
_SHARES_OF_A_START = 10  # a step just after a change of dt may make that part of what is left
_LAG_AIM = 0.3  # for the top multiplier's lag, over what is left of the tolerance
_MOST_LAG = 0.7
_AVERAGED = 8  # steps, in the mean of the truncation error
_LAG_SETTLES = 60  # steps, after a change of dt
_IN_ONE_CELL = 4.0  # times the tolerance: the error that a step may make there
_FASTEST_GROWTH = 0.1  # of the run's error in one step, over what is left of the tolerance


class Excess(NamedTuple):
    """A step's errors, over what it may make."""

    truncation: float  # over the step's share. It is the mean of this that must stay under 1
    at_once: float = 0.0  # over what any one step may make
    # Of the top multiplier behind the flow. It takes many steps to answer a change of dt.
    lag: float = 0.0


def _finite(excess: float) -> float:
    return excess if math.isfinite(excess) else math.inf


@dataclass
class ErrorController:
    """Each change of dt refactors, so it waits for evidence, and longer after each wrong guess."""

    tolerance: float
    order: int
    max_dt: float = math.inf
    dt: float | None = None
    steps_since_change: int = 0
    wanted: float | None = None  # the step that accuracy asks for; landing may shorten it
    steps: int = 0
    elapsed: float = 0.0
    worst: float = 0.0  # of the errors in the steps watched, over what was allowed
    watched: int = 0
    patience: int = 0  # further steps to watch before dt may grow
    has_grown: bool = False  # since the last failure
    jumps: int = 0  # in the data, with no calm steps between them
    mean_excess: float = 0.0  # of the last few steps
    ceiling: float = 0.0  # a CFL number that seems stable, where a higher one was not
    ceiling_until: int = 0  # the step at which it is tried again
    ceiling_life: int = 400
    bound: float = math.inf  # from `stay_near`

    def save(self) -> dict[str, Any]:
        """What it has learnt, without what the user chose."""
        chosen = "tolerance", "order", "max_dt", "bound"
        learnt = {name: value for name, value in asdict(self).items() if name not in chosen}
        return {"steps_since_change": self.steps_since_change, "controller": learnt}

    def restore(self, saved: dict[str, Any]) -> None:
        """From what either controller has saved."""
        self.dt, self.steps_since_change = saved["dt"], saved["steps_since_change"]
        vars(self).update(saved.get("controller", {}))

    def excess(self, dt: float, estimate: Estimate, account: Account) -> float:
        """Return the step's error over what it may make.

        Step n gets 1/(n + 100) of what is left of the tolerance, so the length of the run need not
        be known. It gets more as far as the flow has damped the earlier steps' errors. A kink in
        the data counts once, and does not add up. Nor do the steps of second order with which a
        scheme of third order starts.

        Parameters
        ----------
        dt
            The step.
        estimate
            Its error in the velocity, or in one scalar.
        account
            The run's error in the same.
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
        """Return the error in the worst cell, over what it may be."""
        allowed = _IN_ONE_CELL * self.tolerance * estimate.peak
        return _finite(estimate.local / (allowed + estimate.noise))

    def growth_excess(self, estimate: Estimate, before: Account, after: Account) -> float:
        """Return the growth of the run's error in this step, over what it may grow.

        This catches a flow whose errors begin to add up, after a time in which they did not.
        """
        allowed = _FASTEST_GROWTH * self._left(estimate, before) * estimate.size + estimate.noise
        return _finite((after.largest - before.largest) / allowed)

    def lag_excess(self, estimate: Estimate, account: Account, lag: float) -> float:
        """Return the velocity's error from the top multiplier's lag, over what it may be."""
        return _finite(lag / (self._left(estimate, account) * estimate.size + estimate.noise))

    def _left(self, estimate: Estimate, account: Account) -> float:
        spent = account.spent / (estimate.size + estimate.noise)
        return max(_BUDGET * self.tolerance - spent, _LEAST_LEFT * self.tolerance)

    @property
    def _settling(self) -> int:
        """The number of steps for which the estimate still sees a change of dt."""
        return 2 * self.order - 1

    def stay_near(self, limit: float) -> None:
        """Or under it. A limit that drifts must not change dt at every step."""
        is_near = self.dt is not None and limit / 1.5 < self.dt <= 1.5 * limit
        self.bound = self.dt if self.dt is not None and is_near else limit

    def _longest(self, remaining: float) -> float:
        return min(self.max_dt, self.bound, (self.elapsed + remaining) / _FEWEST_STEPS)

    def harmless(self, limit: float, remaining: float, diffusion_time: float) -> float:
        """A step so short that it needs no estimate: the first, or one across a jump."""
        return min(self.tolerance, 0.1) * min(limit, diffusion_time, self._longest(remaining))

    def propose(self, limit: float, remaining: float, diffusion_time: float) -> float:
        """The next step. `limit` is that of CFL number 1, and `remaining` may be infinite."""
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
        """A shorter step, if this one was far off."""
        excess = max(excesses.truncation / _AVERAGED**0.5, excesses.at_once)
        if excess <= REJECTED:
            return None
        return dividing(self._shrink(dt, max(excess, excesses.truncation), limit), remaining)

    def _shrink(self, dt: float, excess: float, limit: float) -> float:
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
        return (_AIM / max(excess, 1e-30)) ** (1 / (self.order + 1))

    def start_again(self) -> None:
        """With a harmless step."""
        self.wanted = None
        self.worst = 0.0
        self.watched = 0
        self.patience = 0
        self.steps_since_change = 0
        self.has_grown = False

    def accept_jump(self, dt: float) -> None:
        """The next steps are shorter still, in case the data were only fast."""
        self.start_again()
        self.dt, self.wanted, self.jumps = dt, dt / 2, self.jumps + 1
        self.steps, self.elapsed = self.steps + 1, self.elapsed + dt

    def accept(self, dt: float, excesses: Excess, limit: float) -> None:
        self.steps_since_change = self.steps_since_change + 1 if dt == self.dt else 1
        if self.watched and dt != self.dt:  # a landing, which leaves what was seen valid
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
        # What an instability has left needs some steps to decay.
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
        most = 10 if self.patience <= 24 else 2
        longer = min(dt * min(self._gain(self.worst), most), max(limit, 1.6 * dt))
        if self.steps < self.ceiling_until:
            longer = min(longer, self.ceiling * limit)
        elif dt < 1.5 * self.ceiling * limit:  # it is tried again, gently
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

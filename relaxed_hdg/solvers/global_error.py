"""How much of the tolerance a run has spent, and how far its steps' errors add up.

In a periodic box they all add up. Where viscosity damps them, an outlet takes them away, or a pulse
reverses them, the run's error may be a hundredth of their sum. `ErrorEquation` tells which is the
case. It costs as much as a step, so it runs only while that knowledge can lengthen the steps.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..method.problem import DiscreteProblem
from ..state.snapshot import NodalValues, Snapshot
from .error_equation import Perturbation

_LINGER = 64  # steps for which the equation goes on, after accuracy has last limited one
_TRIAL = 256  # steps after which the equation must have shown that errors do not add up
_ADDING_UP = 0.8  # a `persistence` at which it is not worth its cost
_HEAD_START = 100  # steps that every run is taken to have behind it
_MEMORY = 0.3  # the share of the run's steps over which an account's mean fades


class Account(NamedTuple):
    """Of the velocity or of one scalar. Errors are root mean squares over the domain."""

    steps: int = 0  # for which the equation has run
    step_error: float = 0.0  # the mean of their estimates, with more weight on the late ones
    largest: float = 0.0  # of the errors that the equation has found. It fades slowly
    unfollowed: float = 0.0  # the other steps' errors, as far as they are likely to last

    @property
    def spent(self) -> float:
        """The run's error so far."""
        return self.largest + self.unfollowed

    @property
    def persistence(self) -> float:
        """1 if the steps' errors have added up so far, and near 0 if the error has levelled off."""
        if self.steps < _LINGER / 4 or not self.step_error:
            return 1.0
        return min(1.0, 2 * self.largest / (self.steps * self.step_error))

    def shares(self, step: int) -> float:
        """Return the number of steps whose errors add up, after that many."""
        every_step = step + _HEAD_START
        if self.steps < _LINGER / 4 or not self.step_error:
            return every_step
        so_far = self.largest / self.step_error
        return min(every_step, so_far * (every_step / self.steps) ** self.persistence)

    def after_followed_step(self, step: int, step_error: float, found: float) -> "Account":
        """Return it after a step with that estimate, for which the equation has found an error."""
        weight = 1 / min(self.steps + 1, _MEMORY * (step + _HEAD_START))
        mean = self.step_error + weight * (step_error - self.step_error)
        kept = 1 - (1 - self.persistence) / (step + _HEAD_START)
        return Account(
            self.steps + 1, mean, max(found, kept * self.largest), kept * self.unfollowed
        )

    def after_other_step(self, step: int, step_error: float) -> "Account":
        """Return it after a step with that estimate, for which the equation has not run."""
        lasting = self.shares(step) / (step + _HEAD_START)
        return self._replace(unfollowed=self.unfollowed + lasting * step_error)


@dataclass(frozen=True)
class GlobalError:
    """The error of a run. Each step makes a new one, so a step that fails leaves no trace.

    Attributes
    ----------
    accounts
        The velocity's, and then those of the scalars.
    errors
        The last solutions of the `ErrorEquation`. There are none until it has run.
    follow_from, follow_until
        The steps between which it runs.
    """

    accounts: tuple[Account, ...]
    errors: tuple[Perturbation, ...] = ()
    follow_from: int = 0
    follow_until: int = 0

    def wanted_at(self, step: int) -> "GlobalError":
        """Return it for a step that accuracy limits."""
        return replace(self, follow_until=step + _LINGER)

    def follows(self, step: int) -> bool:
        """Whether the equation is to run at that step."""
        return self.follow_from <= step < self.follow_until

    def after_other_step(self, step: int, step_errors: list[float]) -> "GlobalError":
        """Return it after a step with those errors, for which the equation has not run."""
        pairs = zip(self.accounts, step_errors)
        accounts = tuple(account.after_other_step(step, error) for account, error in pairs)
        return replace(self, accounts=accounts)

    def after_followed_step(
        self, step: int, step_errors: list[float], errors: tuple[Perturbation, ...], sizes: list
    ) -> "GlobalError":
        """Return it after a step for which the equation has run.

        Parameters
        ----------
        step
            The number of steps so far.
        step_errors
            The estimates for this step alone, one for each account.
        errors
            What the equation has given.
        sizes
            Those of the last of these, one for each account.
        """
        triples = zip(self.accounts, step_errors, sizes)
        accounts = tuple(old.after_followed_step(step, error, size) for old, error, size in triples)
        return replace(self, accounts=accounts, errors=errors)

    def after_trial(self, step: int, limiting: int) -> "GlobalError":
        """Return it with the equation put to rest, if that has only found errors that add up.

        Parameters
        ----------
        step
            The number of steps so far.
        limiting
            The place of the account that limits the step.
        """
        account = self.accounts[limiting]
        if account.steps < _TRIAL + step // 8 or account.persistence < _ADDING_UP:
            return self
        closed = tuple(Account(unfollowed=each.spent) for each in self.accounts)
        return GlobalError(closed, follow_from=8 * step)

    def save(self, snapshot: Snapshot, problem: DiscreteProblem) -> dict[str, Any]:
        """Add the fields to the snapshot, and return the rest."""
        nodal = NodalValues(problem)
        for place, error in enumerate(self.errors):
            snapshot.functions[f"error_{place}"] = nodal.from_velocity(error.velocity)
            for index, values in enumerate(error.scalars):
                function = problem.spaces.scalar_function(values)
                snapshot.functions[f"scalar_{index}_error_{place}"] = function
        return vars(self) | {"errors": [problem.outlets.save(each.distal) for each in self.errors]}

    @classmethod
    def restored(
        cls, saved: dict[str, Any], snapshot: Snapshot, problem: DiscreteProblem, names: list[str]
    ) -> "GlobalError":
        """Return what `save` has saved, for a flow whose scalars have those names. Collective."""
        nodal = NodalValues(problem)
        indices = [snapshot.values["scalars"].index(name) for name in names]
        errors = []
        for place, outlets in enumerate(saved["errors"]):
            velocity = nodal.to_velocity(snapshot.functions[f"error_{place}"])
            functions = (snapshot.functions[f"scalar_{index}_error_{place}"] for index in indices)
            scalars = tuple(map(nodal.to_scalar, functions))
            errors.append(
                Perturbation(velocity, problem.outlets.restored(outlets, velocity), scalars)
            )
        places = [0, *(index + 1 for index in indices)]
        accounts = tuple(Account(*saved["accounts"][place]) for place in places)
        return cls(accounts, tuple(errors), saved["follow_from"], saved["follow_until"])

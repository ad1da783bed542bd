"""The error of a whole run: how much of the tolerance is spent, and how far step errors add up.

In a periodic box they all add up. Where viscosity damps them, an outlet takes them away, or a pulse
reverses them, the run's error may be a hundredth of their sum. `ErrorEquation` tells which is the
case. It costs as much as a step, so it is solved only while its result can lengthen the steps. A
step for which it is solved is called followed.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..method.problem import DiscreteProblem
from ..state.snapshot import NodalValues, Snapshot
from .error_equation import Perturbation

_LINGER = 64  # steps for which the error equation goes on, after accuracy has last limited one
_TRIAL = 256  # steps after which the error equation must have shown that errors do not add up
_ADDING_UP = 0.8  # the `persistence` from which the error equation is not worth its cost
_HEAD_START = 100  # steps that every run is taken to have behind it
_MEMORY = 0.3  # the share of the run's steps over which an account's mean fades


class Account(NamedTuple):
    """The error of the run in the velocity or in one scalar.

    All errors are root mean squares over the domain.

    Attributes
    ----------
    steps
        The number of steps for which the error equation has been solved.
    step_error
        The mean of those steps' estimated errors, with more weight on the late ones.
    largest
        The largest error that the error equation has found. It fades slowly.
    unfollowed
        The sum of the other steps' errors, as far as they are likely to last.
    """

    steps: int = 0
    step_error: float = 0.0
    largest: float = 0.0
    unfollowed: float = 0.0

    @property
    def spent(self) -> float:
        """The run's error so far."""
        return self.largest + self.unfollowed

    @property
    def persistence(self) -> float:
        """How far step errors add up: 1 if fully, and near 0 if the error has levelled off."""
        if self.steps < _LINGER / 4 or not self.step_error:
            return 1.0
        return min(1.0, 2 * self.largest / (self.steps * self.step_error))

    def shares(self, step: int) -> float:
        """Return the number of steps whose errors add up, once the run has taken `step` steps.

        The next step gets one such share of what is left of the tolerance.
        """
        every_step = step + _HEAD_START
        if self.steps < _LINGER / 4 or not self.step_error:
            return every_step
        so_far = self.largest / self.step_error
        return min(every_step, so_far * (every_step / self.steps) ** self.persistence)

    def after_followed_step(self, step: int, step_error: float, found: float) -> "Account":
        """Return the account after a step for which the error equation has been solved.

        Parameters
        ----------
        step
            The number of steps before this one.
        step_error
            The estimated error of this step alone.
        found
            The size of the run's error, as the error equation gives it.
        """
        weight = 1 / min(self.steps + 1, _MEMORY * (step + _HEAD_START))
        mean = self.step_error + weight * (step_error - self.step_error)
        kept = 1 - (1 - self.persistence) / (step + _HEAD_START)
        return Account(
            self.steps + 1, mean, max(found, kept * self.largest), kept * self.unfollowed
        )

    def after_other_step(self, step: int, step_error: float) -> "Account":
        """Return the account after a step for which the error equation has not been solved.

        The arguments are those of `after_followed_step`.
        """
        lasting = self.shares(step) / (step + _HEAD_START)
        return self._replace(unfollowed=self.unfollowed + lasting * step_error)


@dataclass(frozen=True)
class GlobalError:
    """The error of a run, in the velocity and in each scalar.

    Each step makes a new instance, so a step that fails leaves no trace.

    Attributes
    ----------
    accounts
        The account of the velocity, and then one for each scalar.
    errors
        The last solutions of the `ErrorEquation`. There are none until it has been solved.
    follow_from, follow_until
        The range of steps for which the error equation is to be solved, without its upper end.
    """

    accounts: tuple[Account, ...]
    errors: tuple[Perturbation, ...] = ()
    follow_from: int = 0
    follow_until: int = 0

    def wanted_at(self, step: int) -> "GlobalError":
        """Return a copy that asks for the error equation for a while, as accuracy limits `step`."""
        return replace(self, follow_until=step + _LINGER)

    def follows(self, step: int) -> bool:
        """Return whether the error equation is to be solved at that step."""
        return self.follow_from <= step < self.follow_until

    def after_other_step(self, step: int, step_errors: list[float]) -> "GlobalError":
        """Return the run's error after a step for which the error equation has not been solved.

        The arguments are those of `after_followed_step`.
        """
        pairs = zip(self.accounts, step_errors)
        accounts = tuple(account.after_other_step(step, error) for account, error in pairs)
        return replace(self, accounts=accounts)

    def after_followed_step(
        self, step: int, step_errors: list[float], errors: tuple[Perturbation, ...], sizes: list
    ) -> "GlobalError":
        """Return the run's error after a step for which the error equation has been solved.

        Parameters
        ----------
        step
            The number of steps before this one.
        step_errors
            The estimated errors of this step alone, one for each account.
        errors
            The solutions of the error equation, the latest last.
        sizes
            The sizes of the latest solution, one for each account.
        """
        triples = zip(self.accounts, step_errors, sizes)
        accounts = tuple(old.after_followed_step(step, error, size) for old, error, size in triples)
        return replace(self, accounts=accounts, errors=errors)

    def after_trial(self, step: int, limiting: int) -> "GlobalError":
        """Return the run's error, with the error equation suspended if the errors just add up.

        The equation cannot lengthen the steps in that case. It may start again when the run has
        taken eight times as many steps.

        Parameters
        ----------
        step
            The number of steps before this one.
        limiting
            The index of the account that limits the step.
        """
        account = self.accounts[limiting]
        if account.steps < _TRIAL + step // 8 or account.persistence < _ADDING_UP:
            return self
        closed = tuple(Account(unfollowed=each.spent) for each in self.accounts)
        return GlobalError(closed, follow_from=8 * step)

    def save(self, snapshot: Snapshot, problem: DiscreteProblem) -> dict[str, Any]:
        """Add the error's fields to the snapshot, and return its other values."""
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
        """Return the run's error from a checkpoint. Collective.

        Parameters
        ----------
        saved
            The result of `save`.
        snapshot
            The snapshot to which `save` added the fields.
        problem
            The discrete flow problem.
        names
            The names of the flow's scalars, whose order may differ from the snapshot's.
        """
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

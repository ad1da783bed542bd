"""A stage's momentum equation when the viscosity is not the one that was factored.

The difference goes to the right-hand side, at a velocity that is extrapolated from the last steps.
One solve is enough where that is far more accurate than the scheme, and stable. Otherwise the stage
is solved again until it settles, with Anderson's mixing. Extrapolation alone would not do: SBDF3 is
then unstable as soon as the stress grows only half as fast as the shear.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from .._support.arrays import combination
from .._support.parallel import largest, reduce, total
from ..method.data import DataMoments
from ..method.problem import DiscreteProblem
from ..method.stokes_terms import StokesTerms
from ..method.viscosity.field import ViscosityField
from ..state.balance import MomentumBalance
from .linear import LinearSolver

_DEPTH = 10
_MOST_ITERATIONS = 400
_SLOW = 12  # iterations, after which new factors may help
_PRICE = 150  # of a factorisation, in iterations
_CHECK_EVERY = 16  # steps, how much a second solve would change
_CHECK_GROWTH = 1.3  # of the extrapolation's error, at which that is checked at once
_SMOOTH = 0.7  # the least cosine between two steps' errors of extrapolation
_SPARE_STEPS = 2  # in the extrapolation, beyond those that determine its polynomial
# The share of a disturbance that may be left after the extrapolation and the stage's solves.
# Under 1 it dies away, but it would shorten the longest stable step of the convection. An
# instability of that is never smooth.
_KEPT_IF_SMOOTH = 0.3
_KEPT_IF_ROUGH = 0.1


@cache
def _extrapolation(count: int, degree: int) -> tuple[np.ndarray, float]:
    """The weights of that many values, the oldest first, and the most that they magnify a wave.

    The polynomial is fitted by least squares. One through all values would magnify waves far more.
    """
    ages = np.arange(count, 0, -1)
    weights = np.linalg.pinv(np.vander(ages, min(degree + 1, count), increasing=True))[0]
    return weights, np.abs(np.fft.fft(weights, 64)).max()


class Viscosity(NamedTuple):
    """As functions of the stage's velocity."""

    field: Callable[[np.ndarray], ViscosityField]
    to_factor: Callable[[np.ndarray], ViscosityField]
    penalty: float
    follows_state: bool = False


@dataclass
class _Past:
    """What one stage of the scheme has met in the last steps."""

    solutions: tuple[np.ndarray, ...] = ()
    correction: np.ndarray | None = None  # of the last extrapolation, with unit length
    contraction: float = 1.0  # of the iteration, when it was last seen
    checked_error: float = 0.0  # the extrapolation's error at that time
    unchecked: int = 0  # steps since then

    def has_reduced(self, errors: list[float], reduction: float) -> bool:
        """Whether an iteration with those changes has left only that share of the first."""
        if len(errors) > 1:
            self.contraction = errors[1] / errors[0]
            self.checked_error = errors[0]
            self.unchecked = 0
            return errors[-1] < reduction * errors[0]
        self.unchecked += 1
        # A disturbance that contracts more slowly may have grown since.
        is_known = self.unchecked < _CHECK_EVERY and errors[0] < _CHECK_GROWTH * self.checked_error
        return is_known and self.contraction < reduction


class _Mixing:
    """The combination of the last results whose changes cancel best."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._past = comm, list[tuple[np.ndarray, np.ndarray, np.ndarray]]()

    def __call__(self, result: np.ndarray, change: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        self._past = [*self._past, (result, change.ravel(), weighted.ravel())][-_DEPTH - 1 :]
        if len(self._past) == 1:
            return result
        results, changes, tests = (np.diff(rows, axis=0) for rows in zip(*self._past))
        sums = reduce(self._comm, np.vstack([changes @ tests.T, tests @ change.ravel()]), MPI.SUM)
        scale = 1 / np.sqrt(np.maximum(np.abs(sums.diagonal()), 1e-300))
        inverse = np.linalg.pinv(scale[:, None] * sums[:-1] * scale, 1e-12, hermitian=True)
        return result - (scale * (inverse @ (scale * sums[-1]))) @ results


class ViscousStages:
    def __init__(
        self, problem: DiscreteProblem, linear: LinearSolver, tolerance: float, order: int
    ) -> None:
        """A stage has settled at that relative `tolerance`. `order` is the scheme's."""
        self._degree = order  # so an extrapolation is off by about the error of a step
        self._depth = order + 1 + _SPARE_STEPS
        self._problem, self._linear, self._tolerance = problem, linear, tolerance
        self._shape = problem.geometry.cells, problem.reference.solenoidal
        self._pasts: dict[Hashable, _Past] = {}
        self._fewest, self._wasted = _MOST_ITERATIONS, 0  # iterations, with the present factors

    def forget(self) -> None:
        """The next stages do not follow from the last ones."""
        self._pasts.clear()

    def _split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        velocity, traces = np.split(unknowns, [self._shape[0] * self._shape[1]])
        return velocity.reshape(self._shape), traces.reshape(self._problem.unknowns.used.shape)

    def _factor(self, field: ViscosityField, penalty: float, inertia: float) -> StokesTerms:
        terms = StokesTerms(self._problem, field, penalty)
        self._linear.prepare(terms, inertia, drifts=True)
        self._fewest, self._wasted = _MOST_ITERATIONS, 0
        return terms

    def _drift(self, field: ViscosityField, base: StokesTerms) -> float:
        """The largest ratio between the two."""
        assert base.field is not None
        ratios = field.values / base.field.values
        return largest(self._problem.comm, np.maximum(ratios, 1 / ratios).max(initial=1))

    def prepare(self, viscosity: Viscosity, velocity: np.ndarray, inertia: float) -> None:
        """Factors anew if that pays. `velocity` is one near the solution."""
        base, factored_inertia = self._linear.prepared or (None, None)
        if base and base.field and (base.penalty, factored_inertia) == (viscosity.penalty, inertia):
            if self._wasted < _PRICE:
                return
            self._wasted = 0
            if self._drift(viscosity.to_factor(velocity), base) < 1.1:
                return
        self._factor(viscosity.to_factor(velocity), viscosity.penalty, inertia)

    def __call__(
        self,
        viscosity: Viscosity,
        data: DataMoments,
        stage: Hashable,
        solve: Callable[..., MomentumBalance],
    ) -> MomentumBalance:
        """After `prepare`. `solve` takes the `remainder`.

        A `stage` starts from its solutions in the last steps.
        """
        assert self._linear.prepared is not None
        base, inertia = self._linear.prepared
        past = _Past() if stage is None else self._pasts.setdefault(stage, _Past())
        if count := len(past.solutions):
            weights, _ = _extrapolation(count, self._degree)
            guess = combination(list(zip(weights, past.solutions)))
        else:
            balance = solve()
            if viscosity.field(balance.solution.velocity) is base.field:
                return balance
            guess = _joined(balance)
        balance = self._iterate(viscosity, base, inertia, data, guess, solve, past)
        past.solutions = (*past.solutions, _joined(balance))[-self._depth :]
        return balance

    def _reduction(
        self, past: _Past, change: np.ndarray, weighted: np.ndarray, size: float
    ) -> float:
        """The share of the extrapolation's error that the stage may keep."""
        before, past.correction = past.correction, change / (size or 1)
        if before is None or len(past.solutions) < self._depth:
            return 0.0
        is_smooth = total(self._problem.comm, np.vdot(before, weighted)) > _SMOOTH * size
        _, magnification = _extrapolation(self._depth, self._degree)
        return (_KEPT_IF_SMOOTH if is_smooth else _KEPT_IF_ROUGH) / magnification

    def _iterate(
        self,
        viscosity: Viscosity,
        base: StokesTerms,
        inertia: float,
        data: DataMoments,
        unknowns: np.ndarray,
        solve: Callable[..., MomentumBalance],
        past: _Past,
    ) -> MomentumBalance:
        problem, comm = self._problem, self._problem.comm
        mixing, errors, best = _Mixing(comm), list[float](), unknowns
        reduction = 0.0
        for iteration in range(1, _MOST_ITERATIONS):
            velocity, traces = self._split(unknowns)
            field, traces = viscosity.field(velocity), traces.copy()
            traces[problem.boundary.sides] += base.loads(data).fixed
            balance = solve(base.remainder(field, velocity, traces))
            new = balance.solution.velocity
            weighted = problem.mass(change := new - velocity)
            if not errors:
                size = total(comm, np.vdot(new, problem.mass(new)))
            errors.append(error := abs(total(comm, np.vdot(change, weighted)) / (size or 1)) ** 0.5)
            if iteration == 1 and viscosity.follows_state:
                reduction = self._reduction(past, change, weighted, error * abs(size) ** 0.5)
            stalls = len(errors) > 5 and min(errors[-4:]) > min(errors[:-4]) / 1.5
            is_noise = stalls and self._is_noise(error, size, base)
            if past.has_reduced(errors, reduction) or is_noise or not error > self._tolerance:
                self._fewest = min(self._fewest, iteration)
                self._wasted += iteration - self._fewest
                return replace(balance, terms=StokesTerms(problem, field, base.penalty, base))
            best = unknowns if error == min(errors) else best
            unknowns = mixing(_joined(balance), change, weighted)
            if len(errors) % _SLOW == 0 or error > 100 * errors[0]:
                wanted = viscosity.to_factor(self._split(best)[0])
                if self._drift(wanted, base) > 1.5:
                    base = self._factor(wanted, base.penalty, inertia)
                    mixing, errors, unknowns = _Mixing(comm), [], best
                    reduction = 0.0
        raise ConvergenceError(
            f"the viscosity did not settle within a step: the velocity still changed by {error:.0e}"
            ". The flow is as it was. Take shorter steps, and check that the stress rises with the "
            "shear rate"
        )

    def _is_noise(self, error: float, size: float, base: StokesTerms) -> bool:
        """What round-off, or an iterative solver, leaves. At rest that is all there is."""
        if error < 1e3 * self._tolerance:
            return True
        geometry, comm = self._problem.geometry, self._problem.comm
        volume = total(comm, geometry.volumes.sum())
        reynolds = error * (size / volume) ** 0.5 * volume ** (1 / geometry.dim)
        return reynolds < 1e-8 * base.viscosity_range[0]


def _joined(balance: MomentumBalance) -> np.ndarray:
    return np.concatenate([balance.solution.velocity.ravel(), balance.solution.traces.ravel()])

"""A stage's momentum equation when the viscosity is not the one that was factored.

The difference between the two goes to the right-hand side, at a velocity that is extrapolated from
the last steps. One solve is enough where the extrapolation is far more accurate than the scheme,
and stable. Otherwise the stage is solved again until it settles, with Anderson's mixing.
Extrapolation alone would not do: SBDF3 is then unstable as soon as the stress grows only half as
fast as the shear.

A yield stress moves the viscosity by decades within a stage, and defeats that iteration. Newton's
method then takes over, with the same solves as the preconditioner of its linear equations.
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
from ..method.stokes_terms import StokesTerms, viscous_rows
from ..method.viscosity.field import ViscosityField
from ..method.viscosity.law import Slopes
from ..method.viscosity.tangent import PrimalDualSlopes, contract
from ..state.balance import MomentumBalance
from .linear import LinearSolver
from .primal_dual_progress import Progress

_DEPTH = 10  # how many earlier iterates Anderson's mixing uses
_MOST_ITERATIONS = 400
_SLOW = 12  # after this many iterations, new factors may help
# Newton's method takes over after so many iterations, or at once if the viscosity in one cell
# spans such a ratio. A small change then no longer shows that the stage is near its solution.
_BEFORE_NEWTON = 3 * _SLOW
_SHARP = 100
_NEWTON_TOLERANCE = 1e-7  # the velocity's relative change at which Newton's method stops
_NEWTON_DRIFT = 1.5  # Newton's method factors again once the viscosity has moved by this ratio
_NEWTON_DEPTH = 30  # the most solves in one Newton step
_NEWTON_REDUCTION = 1e-2  # those solves stop at this fraction of their first change
_STILL = 1.001  # noise alone moves the viscosity by less than this ratio
_PRICE = 150  # the cost of a factorisation, in iterations
_CHECK_EVERY = 16  # after this many steps, a second solve measures the contraction again
_CHECK_GROWTH = 1.3  # or at once, if the extrapolation's error has grown by this factor
_SMOOTH = 0.7  # the least cosine between two steps' extrapolation errors that counts as smooth
_SPARE_STEPS = 2  # how many more steps the extrapolation uses than its polynomial needs
# The fraction of a disturbance that may be left after the extrapolation and the stage's solves.
# With any fraction under 1 the disturbance dies away, but a large one would shorten the longest
# stable step of the convection. An instability of the convection is never smooth.
_KEPT_IF_SMOOTH = 0.3
_KEPT_IF_ROUGH = 0.1


@cache
def _extrapolation(count: int, degree: int) -> tuple[np.ndarray, float]:
    """Return the weights that extrapolate `count` values, and the most that they magnify a wave.

    The oldest value's weight comes first. The polynomial is fitted by least squares, since one
    through all values would magnify waves far more.
    """
    ages = np.arange(count, 0, -1)
    weights = np.linalg.pinv(np.vander(ages, min(degree + 1, count), increasing=True))[0]
    return weights, np.abs(np.fft.fft(weights, 64)).max()


class Viscosity(NamedTuple):
    """The viscosity of a stage, as functions of its velocity [cell, divergence-free function].

    Attributes
    ----------
    field
        A function that returns the viscosity.
    to_factor
        A function that returns the viscosity to factor, from which the iteration contracts.
    penalty
        The penalty parameter of the viscous form.
    follows_state
        Whether the viscosity depends on the shear rate or on a scalar.
    slopes
        A function that returns the viscosity's derivatives, if it depends on the shear rate.
    """

    field: Callable[[np.ndarray], ViscosityField]
    to_factor: Callable[[np.ndarray], ViscosityField]
    penalty: float
    follows_state: bool = False
    slopes: Callable[[np.ndarray], Slopes] | None = None


@dataclass
class _Past:
    """The solutions and the convergence of one stage of the scheme in the last steps."""

    solutions: tuple[np.ndarray, ...] = ()
    correction: np.ndarray | None = None  # the first solve's change in the last step, normalised
    contraction: float = 1.0  # the iteration's second change over its first, when last measured
    checked_error: float = 0.0  # the extrapolation's error at that time
    unchecked: int = 0  # steps since then

    def has_reduced(self, errors: list[float], reduction: float) -> bool:
        """Return whether the iteration has cut its first change to the fraction `reduction`.

        `errors` are the relative changes so far. After a single solve, the answer rests on the
        contraction that an earlier step measured. Later solves update that measurement.
        """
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
    """Anderson's mixing, which combines the last results so that their changes cancel best."""

    def __init__(self, comm: MPI.Comm, depth: int = _DEPTH) -> None:
        self._depth = depth
        self._comm = comm
        self._past = list[tuple[np.ndarray, np.ndarray, np.ndarray]]()

    def __call__(self, result: np.ndarray, change: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Return the next iterate, from a solve's result, its change of u, and M times that."""
        self._past = [*self._past, (result, change.ravel(), weighted.ravel())][-self._depth - 1 :]
        if len(self._past) == 1:
            return result
        results, changes, tests = (np.diff(rows, axis=0) for rows in zip(*self._past))
        sums = reduce(self._comm, np.vstack([changes @ tests.T, tests @ change.ravel()]), MPI.SUM)
        scale = 1 / np.sqrt(np.maximum(np.abs(sums.diagonal()), 1e-300))
        inverse = np.linalg.pinv(scale[:, None] * sums[:-1] * scale, 1e-12, hermitian=True)
        return result - (scale * (inverse @ (scale * sums[-1]))) @ results


class ViscousStages:
    """The solver of a stage's momentum equation, for a viscosity that changes between stages.

    Parameters
    ----------
    problem
        The discrete flow problem.
    linear
        The solver that holds the factors.
    tolerance
        The relative change of the velocity at which a stage has settled.
    order
        The order of the time scheme.
    """

    def __init__(
        self, problem: DiscreteProblem, linear: LinearSolver, tolerance: float, order: int
    ) -> None:
        self._degree = order  # so the extrapolation is off by about the error of a step
        self._depth = order + 1 + _SPARE_STEPS
        self._problem = problem
        self._linear = linear
        self._tolerance = tolerance
        self._shape = problem.geometry.cells, problem.reference.solenoidal
        self._pasts: dict[Hashable, _Past] = {}
        # With the present factors: the fewest iterations of any stage, and the sum of those beyond.
        self._fewest, self._wasted = _MOST_ITERATIONS, 0

    def forget(self) -> None:
        """Drop the past solutions, because the next stages do not follow from them."""
        self._pasts.clear()

    def _split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        velocity, traces = np.split(unknowns, [self._shape[0] * self._shape[1]])
        return velocity.reshape(self._shape), traces.reshape(self._problem.unknowns.used.shape)

    def _factor(self, field: ViscosityField, penalty: float, mass_shift: float) -> StokesTerms:
        terms = StokesTerms(self._problem, field, penalty)
        self._linear.prepare(terms, mass_shift, drifts=True)
        self._fewest = _MOST_ITERATIONS
        self._wasted = 0
        return terms

    def _drift(self, field: ViscosityField, other: ViscosityField | None) -> float:
        """Return the largest ratio between the two viscosities at any point, either way round."""
        assert other is not None
        ratios = field.values / other.values
        return largest(self._problem.comm, np.maximum(ratios, 1 / ratios).max(initial=1))

    def prepare(self, viscosity: Viscosity, velocity: np.ndarray, mass_shift: float) -> None:
        """Factor the matrix, if the present factors do not fit or new ones would pay. Collective.

        Parameters
        ----------
        viscosity
            The stage's viscosity.
        velocity
            A velocity near the solution, as [cell, divergence-free function].
        mass_shift
            The stage's 1 / (γ dt).
        """
        base, factored_mass_shift = self._linear.prepared or (None, None)
        if (
            base
            and base.field
            and (base.penalty, factored_mass_shift) == (viscosity.penalty, mass_shift)
        ):
            if self._wasted < _PRICE:
                return
            self._wasted = 0
            if self._drift(viscosity.to_factor(velocity), base.field) < 1.1:
                return
        self._factor(viscosity.to_factor(velocity), viscosity.penalty, mass_shift)

    def __call__(
        self,
        viscosity: Viscosity,
        data: DataMoments,
        stage: Hashable,
        solve: Callable[..., MomentumBalance],
    ) -> MomentumBalance:
        """Solve a stage's momentum equation, after `prepare`. Collective.

        Parameters
        ----------
        viscosity
            The stage's viscosity.
        data
            The moments of the forcing and of the boundary data at the stage's time.
        stage
            A key for the stage of the scheme, whose solutions in the last steps are extrapolated to
            start the iteration. With None, no past solutions are used or kept.
        solve
            `LinearSolver.solve` with all arguments bound but the `remainder`.

        Raises
        ------
        ConvergenceError
            If the viscosity does not settle.
        """
        assert self._linear.prepared is not None
        base, mass_shift = self._linear.prepared
        past = _Past() if stage is None else self._pasts.setdefault(stage, _Past())
        if count := len(past.solutions):
            weights, _ = _extrapolation(count, self._degree)
            guess = combination(list(zip(weights, past.solutions)))
        else:
            balance = solve()
            if viscosity.field(balance.solution.velocity) is base.field:
                return balance
            guess = _joined(balance)
        balance = self._iterate(viscosity, base, mass_shift, data, guess, solve, past)
        past.solutions = (*past.solutions, _joined(balance))[-self._depth :]
        return balance

    def _reduction(
        self, past: _Past, change: np.ndarray, weighted: np.ndarray, size: float
    ) -> float:
        """Return the fraction of the extrapolation's error that the stage may keep."""
        before = past.correction
        past.correction = change / (size or 1)
        if before is None or len(past.solutions) < self._depth:
            return 0.0
        is_smooth = total(self._problem.comm, np.vdot(before, weighted)) > _SMOOTH * size
        _, magnification = _extrapolation(self._depth, self._degree)
        return (_KEPT_IF_SMOOTH if is_smooth else _KEPT_IF_ROUGH) / magnification

    def _iterate(
        self,
        viscosity: Viscosity,
        base: StokesTerms,
        mass_shift: float,
        data: DataMoments,
        unknowns: np.ndarray,
        solve: Callable[..., MomentumBalance],
        past: _Past,
    ) -> MomentumBalance:
        """Repeat the solve from the guess `unknowns` until it settles, or Newton takes over."""
        problem = self._problem
        comm = self._problem.comm
        mixing = _Mixing(comm)
        errors = list[float]()
        best = unknowns
        reduction = 0.0
        for iteration in range(1, _MOST_ITERATIONS):
            velocity = self._split(unknowns)[0]
            field = viscosity.field(velocity)
            if viscosity.slopes and (iteration > _BEFORE_NEWTON or self._is_sharp(field)):
                past.contraction = 1.0  # the contraction is no longer known
                return self._newton(viscosity, data, best, solve)
            balance = solve(self._remainder(base, field, data, unknowns))
            new = balance.solution.velocity
            weighted = problem.mass(change := new - velocity)
            if not errors:
                size = total(comm, np.vdot(new, problem.mass(new)))
            errors.append(error := abs(total(comm, np.vdot(change, weighted)) / (size or 1)) ** 0.5)
            if iteration == 1 and viscosity.follows_state:
                reduction = self._reduction(past, change, weighted, error * abs(size) ** 0.5)
            stalls = len(errors) > 5 and min(errors[-4:]) > min(errors[:-4]) / 1.5
            is_noise = stalls and self._is_noise(error, size, field, viscosity.field(new))
            if past.has_reduced(errors, reduction) or is_noise or not error > self._tolerance:
                self._fewest = min(self._fewest, iteration)
                self._wasted += iteration - self._fewest
                return replace(balance, terms=StokesTerms(problem, field, base.penalty, base))
            best = unknowns if error == min(errors) else best
            unknowns = mixing(_joined(balance), change, weighted)
            if len(errors) % _SLOW == 0 or error > 100 * errors[0]:
                wanted = viscosity.to_factor(self._split(best)[0])
                if self._drift(wanted, base.field) > 1.5:
                    base = self._factor(wanted, base.penalty, mass_shift)
                    mixing = _Mixing(comm)
                    errors = []
                    unknowns = best
                    reduction = 0.0
        raise _unsettled(error)

    def _newton(
        self,
        viscosity: Viscosity,
        data: DataMoments,
        unknowns: np.ndarray,
        solve: Callable[..., MomentumBalance],
    ) -> MomentumBalance:
        """Solve the stage by the primal-dual Newton method.

        The factors keep up with the viscosity, since factors of a stiffer fluid would hold the flow
        back.
        """
        assert viscosity.slopes is not None and self._linear.prepared is not None
        problem = self._problem
        base, mass_shift = self._linear.prepared
        primal_dual = PrimalDualSlopes(problem.varying)
        progress = Progress(_NEWTON_TOLERANCE)
        while not progress.has_failed():
            velocity = self._split(unknowns)[0]
            field = viscosity.field(velocity)
            if self._drift(field, base.field) > _NEWTON_DRIFT:
                base = self._factor(field, base.penalty, mass_shift)
            terms = StokesTerms(problem, field, base.penalty, base)
            least, most = terms.viscosity_range
            if progress.has_converged(most / least):
                return replace(solve(self._remainder(base, field, data, unknowns)), terms=terms)
            slopes = primal_dual(velocity, field, viscosity.slopes(velocity).strain)
            after = self._newton_step(base, field, slopes, data, unknowns, solve)
            new = self._split(after)[0]
            progress.record(self._norm(new - velocity) / (self._norm(new) or 1))
            unknowns = unknowns + progress.share * (after - unknowns)
        raise _unsettled(progress.changes[-1])

    def _newton_step(
        self,
        base: StokesTerms,
        field: ViscosityField,
        slopes: np.ndarray,
        data: DataMoments,
        unknowns: np.ndarray,
        solve: Callable[..., MomentumBalance],
    ) -> np.ndarray:
        """Return the unknowns after a full Newton step.

        The viscosity's law is linearised here, so Anderson's mixing is GMRES.
        """
        problem = self._problem
        varying = self._problem.varying
        start = self._split(unknowns)[0]
        traces = varying.traces_without_jumps(start, problem.unknowns.used.shape[1])
        mixing = _Mixing(problem.comm, _NEWTON_DEPTH)
        errors = list[float]()
        for _ in range(_NEWTON_DEPTH):
            velocity = self._split(unknowns)[0]
            rise = field.derivative(contract(slopes, varying.strain(velocity - start)))
            cells, sides = viscous_rows(problem, rise, base.penalty, start, traces)
            held = self._remainder(base, field, data, unknowns)
            balance = solve((cells + held[0], sides + held[1]))
            change = balance.solution.velocity - velocity
            unknowns = mixing(_joined(balance), change, problem.mass(change))
            errors.append(self._norm(change))
            if errors[-1] <= _NEWTON_REDUCTION * errors[0]:
                break
        return unknowns

    def _remainder(
        self, base: StokesTerms, field: ViscosityField, data: DataMoments, unknowns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        velocity, traces = self._split(unknowns)
        traces = traces.copy()
        traces[self._problem.boundary.sides] += base.loads(data).fixed
        return base.remainder(field, velocity, traces)

    def _is_sharp(self, field: ViscosityField) -> bool:
        return largest(self._problem.comm, (field.most / field.least).max(initial=1)) > _SHARP

    def _norm(self, velocity: np.ndarray) -> float:
        problem = self._problem
        return abs(total(problem.comm, np.vdot(velocity, problem.mass(velocity)))) ** 0.5

    def _is_noise(
        self, error: float, size: float, old: ViscosityField, new: ViscosityField
    ) -> bool:
        """Return whether the change is only what round-off or an iterative solver leaves.

        In a fluid at rest the whole velocity is such noise, so its relative change stays large.
        """
        if error < 1e3 * self._tolerance:
            return True
        if self._drift(new, old) > _STILL:  # a fluid that starts to yield is at first as slow
            return False
        geometry = self._problem.geometry
        comm = self._problem.comm
        volume = total(comm, geometry.volumes.sum())
        reynolds = error * (size / volume) ** 0.5 * volume ** (1 / geometry.dim)
        return reynolds < 1e-8 * reduce(comm, old.least.min(initial=np.inf), MPI.MIN)


def _unsettled(error: float) -> ConvergenceError:
    return ConvergenceError(
        f"the viscosity did not settle within a step: the velocity still changed by {error:.0e}. "
        "The flow is as it was. Check that the stress rises with the shear rate, regularise a "
        "yield stress more gently, or take shorter steps with dt or max_dt"
    )


def _joined(balance: MomentumBalance) -> np.ndarray:
    return np.concatenate([balance.solution.velocity.ravel(), balance.solution.traces.ravel()])

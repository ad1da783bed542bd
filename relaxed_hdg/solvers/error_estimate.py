"""The error of a time step, from differences of the last few velocities and of their convection."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from .._support.arrays import combination
from .._support.parallel import largest, reduce, total
from ..kernels.cell_blocks import CellBlocks
from ..method.time_level import TimeLevel
from ..state.core import FlowCore
from .error_equation import Perturbation
from .linear import LinearSolver
from .schemes import Scheme

_SAMPLE_EVERY = 16  # steps, for the parts that cost as much as a step
_SAMPLES_AHEAD = 7  # of the data. A prime, so that they seldom all meet the zeros of a pulse
_UNIFORM = 1e-6  # a scalar that varies by less than this share of its mean is measured against that


@dataclass(frozen=True)
class ErrorHistory:
    """The last velocities, whatever the steps between them, and what the run has shown so far."""

    levels: tuple[TimeLevel, ...]
    steps: tuple[float, ...] = ()
    interfered: tuple[bool, ...] = ()  # the script changed the data before that step
    lags: tuple[float, ...] = ()  # the rms of u - Ru after each step, with a top multiplier
    size: float = 0.0  # the largest rms velocity so far
    peak: float = 0.0  # the largest in one cell
    convective: float = 0.0  # the convection's error over dt^(order + 1), when last sampled
    sampled_ago: int = _SAMPLE_EVERY
    # `size` and `peak` of each scalar less its mean, by its name.
    scalars: dict[str, list[float]] = field(default_factory=dict)
    # How far the steps have moved each one's mean: by now, and at most.
    drifts: dict[str, list[float]] = field(default_factory=dict)
    to_come: dict[str, float] = field(default_factory=dict)  # of those that start from zero

    def restarted(self, level: TimeLevel) -> "ErrorHistory":
        kept = "size", "peak", "scalars", "drifts", "to_come"
        return ErrorHistory((level,), **{name: getattr(self, name) for name in kept})

    def save(self) -> dict[str, Any]:
        """Without the velocities."""
        return vars(self) | {"levels": len(self.levels)}

    @classmethod
    def restored(cls, saved: dict[str, Any], levels: tuple[TimeLevel, ...]) -> "ErrorHistory":
        lists = {name: tuple(saved.get(name, ())) for name in ("steps", "interfered", "lags")}
        fields: dict[str, Any] = saved | lists | {"levels": levels[-saved["levels"] :]}
        return cls(**fields)

    @property
    def is_even(self) -> bool:
        return len(set(self.steps)) == 1

    @property
    def is_kinked(self) -> bool:
        """Data that a script sets between steps are smooth only if it does so at even intervals."""
        return any(self.interfered) and not (all(self.interfered) and self.is_even)


@dataclass(frozen=True)
class Estimate:
    overall: float  # rms
    local: float  # in the worst cell
    size: float  # this and the next are what they compare with, as in `ErrorHistory`
    peak: float
    noise: float  # an error that says nothing
    is_kinked: bool


def _surprise(steps: tuple[float, ...]) -> np.ndarray:
    """Weights that give the last value less its extrapolation from the others."""
    before = np.cumsum(steps[::-1])[::-1]
    gaps = before[:, None] - before + np.eye(len(before))
    return np.append(-np.prod(before) / before / np.prod(gaps, axis=0), 1.0)


class ErrorEstimator:
    def __init__(self, core: FlowCore, linear: LinearSolver, scheme: Scheme) -> None:
        self._core = core
        self._problem = core.problem
        self._linear = linear
        self._scheme = scheme
        geometry = self._problem.geometry
        self._volumes = geometry.volumes
        self._volume = total(geometry.comm, self._volumes.sum())
        lowest = reduce(geometry.comm, geometry.vertices.min((0, 1), initial=np.inf), MPI.MIN)
        self._extent = largest(geometry.comm, (geometry.vertices - lowest).max(initial=0))

    def _sizes(self, values: np.ndarray, mass: CellBlocks | None = None) -> tuple[float, float]:
        """The rms over the domain, and the largest over a cell. By default of a velocity."""
        squares = np.abs(np.einsum("cn,cn->c", values, (mass or self._problem.mass)(values)))
        comm = self._problem.comm
        overall = total(comm, squares.sum()) / self._volume
        return overall**0.5, largest(comm, (squares / self._volumes).max(initial=0)) ** 0.5

    def _without_lag(
        self, difference: np.ndarray, error_history: ErrorHistory
    ) -> tuple[float, float]:
        """The velocity's estimates, less the part that is only the top multiplier settling.

        That takes a number of steps, however short they are. It is orthogonal to the rest, and no
        larger than its jumps. An instability alternates, and so shows beyond the lag itself.
        """
        constant = self._scheme.error_constants[0]
        top = self._problem.reference.top
        overall, local = np.multiply(constant, self._sizes(difference))
        if not max(error_history.lags) > overall > 0:
            return overall, local
        jumps = np.zeros(difference.shape)
        jumps[:, :top] = self._problem.reconstruct.jumps(difference[:, :top])
        settling = min(constant * self._sizes(jumps)[0], overall)
        share = (1 - (settling / overall) ** 2) ** 0.5
        return share * overall, share * local

    def _lag(self, level: TimeLevel) -> float:
        """The rms of u - Ru, if a top multiplier is to remove that."""
        if self._linear.top_moments is None:
            return 0.0
        return self._sizes(level.raw - level.reconstructed)[0]

    def size_to_come(self, span: float) -> float:
        """Return a least rms velocity for a run that long. Collective.

        Of all flows with the given normal velocity, potential flow is the slowest. A short step
        from rest gives that, and the factors in use must be those of one.
        """
        core = self._core
        start = self._core.now()
        size = 0.0
        rest = core.state.level
        for share in np.arange(1, _SAMPLES_AHEAD + 1) / _SAMPLES_AHEAD:
            try:
                core.move_time(start + share * span)
                data = self._problem.data.current()
            except Exception:  # a step will tell, when it gets there
                break
            finally:
                core.move_time(start)
            velocity = self._linear.solve(data, rest.raw, [(0.0, rest)]).solution.velocity
            size = max(size, self._sizes(velocity)[0])
        return size

    def sizes_of(self, error: Perturbation, error_history: ErrorHistory) -> list[float]:
        """Return what compares with the `overall` of each estimate. Collective.

        Parameters
        ----------
        error
            Of the trail's last solution.
        trail
            As the estimates have left it.
        """
        sizes = [max(self._sizes(error.velocity)[0], self._of_capacitors(error_history, error))]
        for index, values in enumerate(error.scalars):
            sizes.append(self._scalar_sizes(error_history, index, values)[0])
        return sizes

    def __call__(
        self,
        error_history: ErrorHistory,
        level: TimeLevel,
        dt: float,
        interfered: bool,
        elapsed: float,
    ) -> tuple[ErrorHistory, list[Estimate]]:
        """Of the step that led from the trail's end to `level`, once the trail is long enough.

        The velocity's is first, and then come those of the scalars.
        """
        order = self._scheme.order
        error_history = replace(
            error_history,
            levels=(*error_history.levels, level)[-order - 2 :],
            steps=(*error_history.steps, dt)[-order - 1 :],
            interfered=(*error_history.interfered, interfered)[-order - 1 :],
            lags=(*error_history.lags, self._lag(level))[-order - 2 :],
            sampled_ago=error_history.sampled_ago + 1,
        )
        if len(error_history.steps) <= order:
            return error_history, []
        # For even steps these weights give the difference of that order.
        weights = _surprise(error_history.steps) * (order + 1) * dt / sum(error_history.steps)
        difference = Perturbation.sum(
            weights, [Perturbation.of(past) for past in error_history.levels]
        )
        constant = self._scheme.error_constants[0]
        overall, local = self._without_lag(difference.velocity, error_history)
        due = error_history.sampled_ago >= _SAMPLE_EVERY
        if due or not error_history.is_even or overall > 1e-3 * error_history.size:
            size, peak = self._sizes(level.raw)
            error_history = replace(
                error_history,
                size=max(error_history.size, size),
                peak=max(error_history.peak, peak),
            )
        if not error_history.is_even:
            error_history = replace(error_history, sampled_ago=_SAMPLE_EVERY)
        elif due and np.isfinite(overall):
            convective = (
                0.0
                if error_history.is_kinked
                else self._convective(error_history) / dt ** (order + 1)
            )
            # Where the wind turns, upwinding has a kink, whose error is no more than one step's.
            convective = min(convective, 2 * error_history.convective or convective)
            error_history = replace(error_history, convective=convective, sampled_ago=0)
        overall = max(overall, error_history.convective * dt ** (order + 1))
        overall = max(overall, constant * self._of_capacitors(error_history, difference))
        # From rest, the first velocities may be no more than the round-off of data yet to rise.
        viscosity = self._core.viscosity_range()[0]
        noise = min(1e-13 * self._extent / elapsed, 1e-10 * viscosity / self._extent)
        estimates: list[Estimate] = []
        for index, scalar in enumerate(level.scalars):
            error_history, estimate, magnitude = self._of_scalar(
                error_history, index, difference.scalars[index]
            )
            estimates.append(estimate)
            if scalar.data.buoyancy is not None:  # or that of a force which the pressure balances
                force = scalar.data.buoyancy.most * magnitude
                noise += 1e-12 * force * min(dt, self._extent**2 / viscosity)
        velocity = Estimate(
            overall, local, error_history.size, error_history.peak, noise, error_history.is_kinked
        )
        return error_history, [velocity, *estimates]

    def _of_scalar(
        self, error_history: ErrorHistory, index: int, difference: np.ndarray
    ) -> tuple[ErrorHistory, Estimate, float]:
        """It also gives the scalar's size with its mean, which sets its round-off."""
        scalar = error_history.levels[-1].scalars[index]
        operators = self._problem.scalar_operators
        mass = operators.times_mass
        name = scalar.equation.name
        mean = operators.mean(scalar.values)
        varying = self._sizes(operators.less(scalar.values, mean), mass)
        size, peak = np.maximum(error_history.scalars.get(name, 0), varying).tolist()
        drift, furthest = error_history.drifts.get(name, (0.0, 0.0))
        drift += mean - operators.mean(error_history.levels[-2].scalars[index].values)
        furthest = max(furthest, abs(drift))
        scalars = {name: [size, peak]}
        drifts = {name: [drift, furthest]}
        error_history = replace(
            error_history,
            scalars=error_history.scalars | scalars,
            drifts=error_history.drifts | drifts,
        )
        magnitude = peak + max(abs(mean), furthest)
        size, peak = (max(each, _UNIFORM * abs(mean), _UNIFORM * furthest) for each in (size, peak))
        # Its transport changes about as its rate does, and so needs no estimate of its own.
        constant = max(self._scheme.error_constants)
        errors = np.multiply(constant, self._scalar_sizes(error_history, index, difference))
        # From zero, the first values may be no more than the round-off of data yet to rise.
        to_come = error_history.to_come.get(name, 0.0)
        noise = 1e-12 * magnitude + 1e-10 * to_come * (magnitude < 1e-4 * to_come) + 1e-300
        return (
            error_history,
            Estimate(errors[0], errors[1], size, peak, noise, error_history.is_kinked),
            magnitude,
        )

    def _scalar_sizes(
        self, error_history: ErrorHistory, index: int, error: np.ndarray
    ) -> tuple[float, float]:
        scalar = error_history.levels[-1].scalars[index]
        operators = self._problem.scalar_operators
        furthest = error_history.drifts[scalar.equation.name][1]
        size = error_history.scalars[scalar.equation.name][0]
        size = max(size, _UNIFORM * abs(scalar.offset), _UNIFORM * furthest)
        if furthest > size:  # as in a stirred tank: the mean's error counts against its own motion
            error = operators.less(error, (1 - size / furthest) * operators.mean(error))
        return self._sizes(error, operators.times_mass)

    def _of_capacitors(self, error_history: ErrorHistory, error: Perturbation) -> float:
        """The error of the Windkessels' pressures, as that of a velocity that would cause it."""
        if not len(error.distal):
            return 0.0
        outlets = self._problem.outlets
        distal = np.array([level.distal for level in error_history.levels])
        flows = error_history.peak * outlets.areas
        sizes = np.maximum(np.abs(distal).max(0), outlets.laws().shares * flows)
        return error_history.size * (np.abs(error.distal) / (sizes + (sizes == 0))).max()

    def _convective(self, error_history: ErrorHistory) -> float:
        """What extrapolating the convection costs. A solve is needed to drop its gradient part."""
        problem = self._problem
        scheme = self._scheme
        terms = zip(
            _surprise(error_history.steps[1:]),
            (level.convection for level in error_history.levels[1:]),
        )
        load = problem.tested(combination(list(terms)))
        response = self._linear.response(load)[0]
        return scheme.error_constants[1] / scheme.gamma * self._sizes(response)[0]

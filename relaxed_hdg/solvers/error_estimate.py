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

_SAMPLE_EVERY = 16  # steps between samples of the parts that cost as much as a step
# The number of samples of future data. A prime, so that they seldom all meet the zeros of a pulse.
_SAMPLES_AHEAD = 7
_UNIFORM = 1e-6  # a scalar's size counts as at least this share of its mean


@dataclass(frozen=True)
class ErrorHistory:
    """The last time levels, which need not be equally spaced, and the scales of the run so far.

    Attributes
    ----------
    levels
        The last time levels, the latest last. An estimate needs the scheme's order + 2 of them.
    steps
        The lengths of the steps between the levels.
    interfered
        For each of those steps, whether the user's script changed the data before it.
    lags
        The root mean square (rms) of u - Ru after each of the last steps, or 0 with no top
        multiplier.
    size
        The largest rms velocity so far. From rest it starts at the one that the data will drive.
    peak
        Like `size`, for the rms over a single cell.
    convective
        The error from extrapolating the convection, over dt^(order + 1), when it was last sampled.
    sampled_ago
        The number of steps since that sample. It is set high to ask for a new one.
    scalars
        The `size` and `peak` of each scalar less its mean, by the scalar's name.
    drifts
        How far the steps have moved each scalar's mean: by now, and at most.
    to_come
        The size that its data may give each scalar that starts from zero.
    """

    levels: tuple[TimeLevel, ...]
    steps: tuple[float, ...] = ()
    interfered: tuple[bool, ...] = ()
    lags: tuple[float, ...] = ()
    size: float = 0.0
    peak: float = 0.0
    convective: float = 0.0
    sampled_ago: int = _SAMPLE_EVERY
    scalars: dict[str, list[float]] = field(default_factory=dict)
    drifts: dict[str, list[float]] = field(default_factory=dict)
    to_come: dict[str, float] = field(default_factory=dict)

    def restarted(self, level: TimeLevel) -> "ErrorHistory":
        """Return an error history that starts again at `level`, and keeps the scales of the run."""
        kept = "size", "peak", "scalars", "drifts", "to_come"
        return ErrorHistory((level,), **{name: getattr(self, name) for name in kept})

    def save(self) -> dict[str, Any]:
        """Return the values for a checkpoint, in which `levels` is only their number."""
        return vars(self) | {"levels": len(self.levels)}

    @classmethod
    def restored(cls, saved: dict[str, Any], levels: tuple[TimeLevel, ...]) -> "ErrorHistory":
        """Return the error history from the result of `save`, and the levels that were restored."""
        lists = {name: tuple(saved.get(name, ())) for name in ("steps", "interfered", "lags")}
        fields: dict[str, Any] = saved | lists | {"levels": levels[-saved["levels"] :]}
        return cls(**fields)

    @property
    def is_even(self) -> bool:
        """Whether the steps between the levels are all equal."""
        return len(set(self.steps)) == 1

    @property
    def is_kinked(self) -> bool:
        """Whether the data may have a kink in time, because the user's script has changed them.

        Such data count as smooth only if the script changes them before every step, at equal steps.
        """
        return any(self.interfered) and not (all(self.interfered) and self.is_even)


@dataclass(frozen=True)
class Estimate:
    """The estimated error of one step in the velocity or in one scalar, with its scales.

    Attributes
    ----------
    overall
        The root mean square of the error over the domain.
    local
        The root mean square of the error over the worst cell.
    size, peak
        The sizes of the field with which `overall` and `local` are compared, as in `ErrorHistory`.
    noise
        The error that round-off alone may cause, which says nothing about dt.
    is_kinked
        Whether the data may have had a kink in the steps that the estimate uses.
    """

    overall: float
    local: float
    size: float
    peak: float
    noise: float
    is_kinked: bool


def _surprise(steps: tuple[float, ...]) -> np.ndarray:
    """Return the weights that give the last value less its extrapolation from the others."""
    before = np.cumsum(steps[::-1])[::-1]
    gaps = before[:, None] - before + np.eye(len(before))
    return np.append(-np.prod(before) / before / np.prod(gaps, axis=0), 1.0)


class ErrorEstimator:
    """The estimator of the truncation error of each step, in the velocity and in the scalars.

    Parameters
    ----------
    core
        The core of the flow.
    linear
        The solver for the flow's stages, whose factors the estimator reuses.
    scheme
        The scheme of the steps.
    """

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
        """Return the rms over the domain, and the largest rms over a cell.

        The values are those of a velocity, unless `mass` is the mass matrix of another field.
        """
        squares = np.abs(np.einsum("cn,cn->c", values, (mass or self._problem.mass)(values)))
        comm = self._problem.comm
        overall = total(comm, squares.sum()) / self._volume
        return overall**0.5, largest(comm, (squares / self._volumes).max(initial=0)) ** 0.5

    def _without_lag(
        self, difference: np.ndarray, error_history: ErrorHistory
    ) -> tuple[float, float]:
        """Return the velocity's overall and local error, less the settling of the top multiplier.

        The settling takes a number of steps, however short they are. Its part of the difference is
        orthogonal to the rest, and no larger than the difference's jumps. An instability alternates
        in sign, and so gives an estimate larger than the lag, from which nothing is taken.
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
        """Return the rms of u - Ru, or 0 if the steps carry no top multiplier to remove it."""
        if self._linear.top_moments is None:
            return 0.0
        return self._sizes(level.raw - level.reconstructed)[0]

    def size_to_come(self, span: float) -> float:
        """Return a lower bound on the rms velocity to come within the time `span`. Collective.

        The data are sampled at a few times. Of all flows with the given normal velocity, potential
        flow is the slowest. A short step from rest gives that flow, so the factors in use must be
        those of a short step.
        """
        core = self._core
        start = self._core.now()
        size = 0.0
        rest = core.state.level
        for share in np.arange(1, _SAMPLES_AHEAD + 1) / _SAMPLES_AHEAD:
            try:
                core.move_time(start + share * span)
                data = self._problem.data.current()
            except Exception:  # the step that reaches this time will report the error
                break
            finally:
                core.move_time(start)
            velocity = self._linear.solve(data, rest.raw, [(0.0, rest)]).solution.velocity
            size = max(size, self._sizes(velocity)[0])
        return size

    def sizes_of(self, error: Perturbation, error_history: ErrorHistory) -> list[float]:
        """Return the size of an error in the velocity, and then in each scalar. Collective.

        The norms are those of `Estimate.overall`.

        Parameters
        ----------
        error
            The error of the last level of the error history.
        error_history
            The error history, as the estimate of the last step has returned it.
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
        """Estimate the error of the step that has just been taken. Collective.

        Parameters
        ----------
        error_history
            The error history up to the start of the step.
        level
            The result of the step.
        dt
            The length of the step.
        interfered
            Whether the user's script changed the data before the step.
        elapsed
            The time that the run has covered, with this step.

        Returns
        -------
        error_history
            The error history that ends with `level`.
        estimates
            The estimate for the velocity, and then one for each scalar. The list is empty until the
            error history is long enough.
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
        # For equal steps these weights give the backward difference of order + 1.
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
            if scalar.data.buoyancy is not None:  # add the round-off of a hydrostatic balance
                force = scalar.data.buoyancy.most * magnitude
                noise += 1e-12 * force * min(dt, self._extent**2 / viscosity)
        velocity = Estimate(
            overall, local, error_history.size, error_history.peak, noise, error_history.is_kinked
        )
        return error_history, [velocity, *estimates]

    def _of_scalar(
        self, error_history: ErrorHistory, index: int, difference: np.ndarray
    ) -> tuple[ErrorHistory, Estimate, float]:
        """Return the updated error history, one scalar's estimate, and the scalar's magnitude.

        The magnitude includes the scalar's mean, and so sets its round-off.
        """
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
        # The transport changes about as ∂ₜc does, and so needs no estimate of its own.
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
        """Return the error of the Windkessels' pressures, as an equivalent velocity error."""
        if not len(error.distal):
            return 0.0
        outlets = self._problem.outlets
        distal = np.array([level.distal for level in error_history.levels])
        flows = error_history.peak * outlets.areas
        sizes = np.maximum(np.abs(distal).max(0), outlets.laws().shares * flows)
        return error_history.size * (np.abs(error.distal) / (sizes + (sizes == 0))).max()

    def _convective(self, error_history: ErrorHistory) -> float:
        """Return the velocity's error from extrapolating the convection.

        This takes a solve, which drops the gradient part of the convection.
        """
        problem = self._problem
        scheme = self._scheme
        terms = zip(
            _surprise(error_history.steps[1:]),
            (level.convection for level in error_history.levels[1:]),
        )
        load = problem.tested(combination(list(terms)))
        response = self._linear.response(load)[0]
        return scheme.error_constants[1] / scheme.gamma * self._sizes(response)[0]

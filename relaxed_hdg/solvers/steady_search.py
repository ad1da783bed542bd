"""The search for a steady state: from the flow's state, by continuation, and in pseudo-time."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from .._support.parallel import anywhere, reduce, total, warn
from ..linalg.options import SolverOptions
from ..method.scalars.equation import ScalarLevel
from ..method.stokes_terms import StokesTerms
from ..state.balance import MomentumBalance
from ..state.core import FlowCore
from ..state.recovered import State
from .newton import HIDDEN
from .scalar_coupling import ScalarCoupling, Values
from .scalar_limits import BuoyancyRate
from .steady_primal_dual import PrimalDualNewton
from .steady_scalars import SteadyScalars

_SMALLEST_INCREMENT = 2**-8  # sets how small an increment of the weight continuation will try
_EASY_PECLET = 30  # the Péclet number that buoyancy may drive in the first stage of continuation
_MOST_PSEUDO_STEPS = 300
_DRIFT = 1e-2  # under this fraction of its fastest change, pseudo-time takes no line search
_ANOTHER_STATE = (
    "the evolution from the flow's state did not settle, so the search started again from rest. "
    "The steady state that it found may be unstable, as pure conduction often is. TimeStepper "
    "shows what the flow does"
)


def with_passive_scalars(state: State, active: list[int], solvers: SteadyScalars) -> State:
    """Return the state with each passive scalar solved for in its velocity. Collective.

    Parameters
    ----------
    state
        A steady flow, whose scalars have the present data.
    active
        The indices of the scalars that were solved together with the flow, and stay as they are.
    solvers
        The scalars' steady solvers.
    """
    level = state.level
    scalars = tuple(
        scalar if index in active else solvers[scalar](scalar, level.reconstructed)
        for index, scalar in enumerate(level.scalars)
    )
    return replace(state, level=level.with_scalars(scalars)) if scalars else state


class SteadySearch:
    """The strategy that leads Newton's method to a steady state.

    The search starts from the flow's own state, unless that is zero. If that fails, it starts from
    Stokes flow, and raises the nonlinear terms by continuation. With a buoyant scalar, steps in
    pseudo-time follow a failure of either attempt.

    Parameters
    ----------
    core
        The flow, which receives the result.
    options
        The PETSc options of Newton's method and of the linear solves.
    convects
        Whether the momentum equation has its convection. If not, it is that of Stokes.
    """

    def __init__(self, core: FlowCore, options: SolverOptions, convects: bool) -> None:
        self._core = core
        self._problem = core.problem
        self.newton = PrimalDualNewton(core.problem, options, convects)
        self.scalars = SteadyScalars(options)
        self._system = self.newton.system
        self._rate = BuoyancyRate(core.problem)

    def solve(self) -> None:
        """Set the flow and its scalars to a steady state, or raise and leave them. Collective."""
        core = self._core
        system = self._system
        core.fields.check_unchanged()
        self.newton.begin(scalar_coupling := ScalarCoupling(core, self.scalars))
        if scalar_coupling.fixed_terms is not None and not scalar_coupling.is_buoyant:
            self.newton.linear.null_space.check_balance(*system.rows.loads[:2])
        unknowns, has_evolved = self._from_the_state()
        if unknowns is None:
            unknowns = self._from_nothing()
            if has_evolved:
                warn(self._problem.comm, _ANOTHER_STATE)
        velocity = system.layout.velocity(unknowns)
        values = system.layout.scalars(unknowns)
        if scalar_coupling.fixed_terms is None or scalar_coupling.is_buoyant:
            load = system.rows.loads.cells + scalar_coupling.buoyancy(
                scalar_coupling.deviations(values)
            )
            of_means = scalar_coupling.felt_buoyancy(values, 0.0)
            self.newton.linear.null_space.check_balance(load, system.rows.loads.sides, of_means)
        terms = scalar_coupling.terms(velocity, values, 1.0)
        state = system.rows.state(unknowns, terms, scalar_coupling.levels(values), system.convects)
        core.set_state(with_passive_scalars(state, scalar_coupling.active, self.scalars))

    def _from_the_state(self) -> tuple[np.ndarray | None, bool]:
        """Search from the flow's state.

        Returns
        -------
        unknowns
            The steady state, or None if none was found.
        has_evolved
            Whether pseudo-time was tried.
        """
        state = self._core.state
        system = self._system
        comm = self._problem.comm
        velocity = state.level.raw
        values = system.scalar_coupling.values
        is_moving = anywhere(comm, velocity.any())
        if not is_moving and not anywhere(comm, any(own.any() for own in values)):
            return None, False
        balance = state.recovered if isinstance(state.recovered, MomentumBalance) else None
        start = system.layout.pack(velocity, balance, values)
        try:
            is_hidden = system.start_from(start) > HIDDEN * system.velocity_size(start)
        except ValueError:  # the viscosity is invalid here, but may well be valid at the solution
            return None, False
        if is_hidden:
            # The start lacks a large pressure, so Newton's inexact steps would throw its velocity
            # away. Stokes flow supplies that pressure.
            stokes = self._stokes(system.rows.stokes.terms, system.scalar_coupling.levels(values))
            start = system.layout.pack(velocity, stokes, values)
        if is_moving and (found := self.newton(start)) is not None:
            return found, False
        rate = self._buoyancy_rate(start)
        return self._evolved(start, rate), rate > 0

    def _stokes(self, terms: StokesTerms, scalars: tuple[ScalarLevel, ...]) -> MomentumBalance:
        """Solve roughly for the Stokes flow with these terms and the buoyancy of these scalars."""
        linear = self.newton.linear
        linear.prepare(terms, 0.0, self._system.use(terms).system)
        self._system.forget_preconditioner()
        with linear.relative_tolerance(1e-5):
            return linear.solve(self._problem.data.current(), scalars=scalars)

    def _carried(self, wind: np.ndarray | None) -> Values:
        """Return the active scalars' steady states in this wind, and centre the coupling on them.

        With no wind, a scalar that does not diffuse is uniform, at the mean of its boundary values.
        """
        scalar_coupling = self._system.scalar_coupling
        values = []
        for scalar in (scalar_coupling.scalars[index] for index in scalar_coupling.active):
            if wind is not None or scalar.data.diffusivity:
                calm = np.zeros(self._system.layout.cell_shape)
                values.append(self.scalars[scalar](scalar, calm if wind is None else wind).values)
            else:
                given = scalar.data.boundary.given
                is_given = scalar.equation.boundary.is_given
                sums = [given[:, 0].sum(), is_given.sum()]
                values.append(np.zeros(scalar.values.shape))
                values[-1][:, 0] = np.divide(*reduce(self._problem.comm, sums, MPI.SUM))
        scalar_coupling.centre(values)
        return values

    def _stokes_with_means(self, values: Values) -> tuple[StokesTerms, MomentumBalance]:
        """Solve for the Stokes flow that starts continuation, and feels only the scalars' means."""
        scalar_coupling = self._system.scalar_coupling
        rest = np.zeros(self._system.layout.cell_shape)
        terms = scalar_coupling.terms(rest, values, 0.0)
        return terms, self._stokes(terms, scalar_coupling.levels(values, 0.0))

    def _from_nothing(self) -> np.ndarray:
        """Return a steady state, by continuation from Stokes flow and the scalars it carries."""
        system = self._system
        scalar_coupling = self._system.scalar_coupling
        values = self._carried(None)
        terms, stokes = self._stokes_with_means(values)
        diffusivities = [
            scalar_coupling.scalars[index].data.diffusivity for index in scalar_coupling.active
        ]
        velocity = stokes.solution.velocity
        if 0 in diffusivities or (values and self._peclet(velocity, *diffusivities) > 1):
            values = self._carried(stokes.level().reconstructed)
            terms, stokes = self._stokes_with_means(values)
        start = system.layout.pack(stokes.solution.velocity, stokes, values)
        first = 1.0
        if scalar_coupling.is_buoyant:
            driven = self._stokes(terms, scalar_coupling.levels(values))
            change = system.layout.pack(driven.solution.velocity, driven, values) - start
            inertial = [terms.viscosity_range[0]] * system.convects
            peclet = self._peclet(system.layout.velocity(change), *diffusivities, *inertial)
            first = _EASY_PECLET / max(peclet, _EASY_PECLET)
            start += first * change
        unknowns, reached = self._continued(start, first)
        if reached < 1:
            error = self.newton.error(reached)
            if (evolved := self._evolved(unknowns, self._buoyancy_rate(unknowns))) is None:
                raise error
            return evolved
        return unknowns

    def _peclet(self, velocity: np.ndarray, *diffusivities: float) -> float:
        """Return the Péclet number of the velocity, for the least diffusivity that is not zero."""
        problem = self._problem
        geometry = self._problem.geometry
        sums = [np.vdot(velocity, problem.mass(velocity)), geometry.volumes.sum()]
        square, volume = reduce(problem.comm, sums, MPI.SUM)
        length = min(self._rate.depth, volume ** (1 / geometry.dim))
        least = min((each for each in diffusivities if each), default=np.inf)
        return abs(square / volume) ** 0.5 * length / least

    def _continued(self, unknowns: np.ndarray, increment: float) -> tuple[np.ndarray, float]:
        """Raise the weight from 0 towards 1, and return the last solution and its weight.

        The coupling of the scalars to the flow, like a viscosity law, spans many decades. So with
        either of them the weight grows by factors of up to ten.
        """
        newton = self.newton
        scalar_coupling = self._system.scalar_coupling
        is_wide = bool(scalar_coupling.active or scalar_coupling.law)
        reached = 0.0
        first = increment
        while reached < 1:
            weight = min(1.0, reached + increment)
            if (found := newton(unknowns, weight)) is not None:
                is_quick = newton.snes.getIterationNumber() <= 4
                stride = increment / (reached or increment / 4) * (2 if is_quick else 1)
                increment = weight * min(9, stride) if is_wide else increment * (1 + is_quick)
                unknowns = found
                reached = weight
                continue
            increment = (weight - reached) / (2 if not is_wide else 3 if reached else 10)
            if increment < _SMALLEST_INCREMENT * ((reached or 1e-4 * first) if is_wide else 1):
                break
        return unknowns, reached

    def _buoyancy_rate(self, unknowns: np.ndarray) -> float:
        """Return the rate at which buoyancy may change this state, or 0 for uniform scalars."""
        system = self._system
        scalar_coupling = self._system.scalar_coupling
        values = system.layout.scalars(unknowns)
        if not self._spread(scalar_coupling.deviations(values)) > 1e-10 * self._spread(values):
            return 0.0
        least_viscosity = system.rows.stokes.terms.viscosity_range[0]
        frequency, rate = self._rate.both(scalar_coupling.levels(values), least_viscosity)
        return min(rate, frequency) if system.convects or np.isinf(rate) else rate

    def _evolved(self, unknowns: np.ndarray, rate: float) -> np.ndarray | None:
        """Return the steady state that implicit steps in pseudo-time reach, or None.

        The first step is 1 / `rate`. The steps are short enough to follow any growth, and so lead
        to a stable state.
        """
        newton = self.newton
        system = self._system
        if not rate > 0:
            return None
        spread = self._spread(system.scalar_coupling.deviations(system.layout.scalars(unknowns)))
        dt = 1 / rate
        last = np.inf
        fastest = 0.0
        peak = 0.0
        for _ in range(_MOST_PSEUDO_STEPS):
            # What is left may be a pattern's drift round an annulus. Any step along that curved
            # path raises the residual, so a line search would crawl.
            with newton.without_line_search() if last < _DRIFT * peak else nullcontext():
                found = newton(unknowns, mass_shift=1 / dt)
            if found is None:
                if (dt := dt / 4) < 1e-3 / rate:
                    return None
                continue
            steps = newton.snes.getIterationNumber()
            change = self._spread(system.layout.scalars(found - unknowns))
            unknowns = found
            speed = change / dt
            fastest = max(fastest, speed)
            peak = max(peak, speed)
            has_settled = speed < last / 2 and speed < 1e-2 * fastest and change < 0.05 * spread
            if change < 1e-10 * spread or has_settled:
                if (found := newton(unknowns)) is not None:
                    return found
                fastest = speed
            growth = 1 - last / (speed or 1e-300)  # the rate of growth, times dt
            factor = np.clip(0.6 / growth, 0.5, 2) if growth > 0 else 2.0
            dt = dt * (factor if steps <= 3 else min(factor, 1.0))
            last = speed
        return None

    def _spread(self, values: Values) -> float:
        """Return the L² norm of these active scalars, each weighted by its largest |b|."""
        scalar_coupling = self._system.scalar_coupling
        mass = self._problem.scalar_operators.times_mass
        squares = 0.0
        for index, own in zip(scalar_coupling.active, values):
            if (buoyancy := scalar_coupling.scalars[index].data.buoyancy) is not None:
                squares += buoyancy.most**2 * np.vdot(own, mass(own))
        return total(self._problem.comm, squares) ** 0.5

"""The public solver for unsteady Navier-Stokes flow, by any scheme in `schemes.py`."""

import math
from collections.abc import Iterator

from firedrake import Constant
from firedrake.petsc import PETSc

from .._support.attributes import SOLVER_SYNONYMS, WarnsOfIdleSettings
from .._support.checks import finite_number, one_of, positive_number
from ..flow import Flow
from ..linalg.options import SolverOptions, SolverParameters
from ..scalar import Scalar
from .error_control import ErrorController
from .linear import LinearSolver, core_of
from .schemes import SCHEMES
from .step_control import LANDING_TOLERANCE, CFLController
from .time_integrator import TimeIntegrator

_DEFAULT_TOLERANCE = 1e-3
_LEAST_TOLERANCE = 1e-9  # each step gets a small share of it, which must exceed round-off


def _checked_tolerance(value: float) -> float:
    tolerance = positive_number("tolerance", value)
    if not _LEAST_TOLERANCE <= tolerance < 1:
        raise ValueError(
            f"tolerance is a relative error from {_LEAST_TOLERANCE:g} to under 1, not {tolerance:g}"
        )
    return tolerance


class TimeStepper(WarnsOfIdleSettings):
    """A solver that advances a flow, its scalars and its `time`.

    The Stokes terms are implicit and the convection is explicit. Give at most one of `dt`, `cfl`
    and `tolerance`; with none, the steps follow a tolerance of 1e-3. Each new step size refactors
    the matrix. Every call is collective.

    Parameters
    ----------
    flow
        The flow to advance. It is kept as the attribute `flow`.
    dt
        A fixed step size, as a number or a `Constant`.
    cfl
        Choose steps that stay under this fraction of a cautious stability limit, regardless of
        accuracy. The value 0.9 is safe.
    tolerance
        Choose steps by an error estimate, which also finds the true stability limit. The tolerance
        is the L² error that the steps add to the velocity over the whole run, relative to the
        velocity's largest size, and likewise for the scalars. It may be from 1e-9 to under 1, and
        is an aim rather than a bound.
    max_dt
        An upper bound on automatic steps. It cannot be combined with `dt`.
    scheme
        "euler" (order 1), "ars222" (Runge-Kutta, order 2), or the multistep schemes "sbdf2" and
        "sbdf3" (orders 2 and 3).
    reconstruct_steps
        Whether to take the paper's steps, each of which starts from Ru in place of u.
    solver_parameters
        "direct", "iterative" or a dictionary of PETSc options, as in docs/solvers.md. Options on
        the command line take precedence.
    options_prefix
        The prefix of this solver's PETSc options on the command line.

    Raises
    ------
    ValueError
        If an argument is out of range, the scheme is unknown, or the choices of step conflict.
    """

    _SYNONYMS = {
        **SOLVER_SYNONYMS,
        **dict.fromkeys(("time_step", "step_size", "delta_t"), "dt"),
        **dict.fromkeys(("tol", "rtol"), "tolerance"),
        **dict.fromkeys(("until", "end_time", "t_end"), "run"),
        "dt_max": "max_dt",
        "courant": "cfl",
    }
    _FOLLOWS_CONSTANTS = False

    def __init__(
        self,
        flow: Flow,
        *,
        dt: float | Constant | None = None,
        cfl: float | None = None,
        tolerance: float | None = None,
        max_dt: float | None = None,
        scheme: str = "sbdf2",
        reconstruct_steps: bool = False,
        solver_parameters: SolverParameters = "direct",
        options_prefix: str = "hdg_",
    ) -> None:
        self.flow = flow
        core = core_of(flow)
        one_of("scheme", scheme, SCHEMES)
        if sum(choice is not None for choice in (dt, cfl, tolerance)) > 1:
            raise ValueError("give either dt, for fixed steps, or one of tolerance and cfl")
        controller: CFLController | ErrorController | None = None
        longest = math.inf if max_dt is None else positive_number("max_dt", max_dt)
        rtol = 1e-8
        if dt is not None:
            if max_dt is not None:
                raise ValueError("max_dt limits automatic steps; give it without dt")
            positive_number("dt", dt)
        elif cfl is not None:
            controller = CFLController(positive_number("cfl", cfl), longest)
        else:
            tolerance = _DEFAULT_TOLERANCE if tolerance is None else _checked_tolerance(tolerance)
            controller = ErrorController(tolerance, SCHEMES[scheme].order, longest)
            # The error of an iterative solve must not be mistaken for the error of a step.
            rtol = max(1e-6 * min(tolerance, 1e-2), 1e-13)
        options = SolverOptions(
            solver_parameters, options_prefix, flow.mesh.topological_dimension, "with mass", rtol
        )
        carries_multiplier = core.problem.carries_multiplier and not reconstruct_steps
        self._linear = LinearSolver(core.problem, options, carries_multiplier)
        # Outside this class, only checkpoints use the time integrator.
        self.core = TimeIntegrator(
            core, self._linear, options, scheme, bool(reconstruct_steps), controller, dt
        )

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc KSP of the trace system, which is left after static condensation."""
        return self._linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Return the PETSc KSP of a scalar's own trace system.

        The KSP's options prefix is the solver's, followed by the scalar's name.

        Parameters
        ----------
        scalar
            A `Scalar` of the flow, or its name.
        """
        core = self.flow.core
        return self.core.scalars.ksp(core.state.level, core.index_of(scalar))

    @property
    def scheme(self) -> str:
        """The name of the time-stepping scheme."""
        return self.core.scheme

    @property
    def steps(self) -> int:
        """The number of steps taken, without rejected ones. It may be set."""
        return self.core.steps

    @steps.setter
    def steps(self, count: int) -> None:
        self.core.steps = count

    @property
    def factorisations(self) -> int:
        """The number of times that the flow's trace system has been set up."""
        return self._linear.condensed.factorisations

    @property
    def dt(self) -> float:
        """The fixed step size, or the last automatic one, or an estimate before the first.

        Setting it fixes the step size from then on, and so ends `tolerance`, `cfl` and `max_dt`.
        """
        return self.core.dt

    @dt.setter
    def dt(self, value: float | Constant) -> None:
        positive_number("dt", value)
        self.core.fixed_dt = value
        self.core.controller = None

    def cfl_number(self) -> float:
        """Return `dt` divided by a cautious stability limit for the present state.

        The limit ignores that viscosity stabilises the convection, so a run may be stable above 1.
        """
        return self.core.cfl_number()

    def advance(self) -> float:
        """Take one step, and return the new time.

        Raises
        ------
        firedrake.ConvergenceError
            If the run blows up, a solve fails, or no step meets the tolerance. After any error the
            flow and its time are as they were before the step.
        """
        return self.core.advance(math.inf)

    def run(self, until: float) -> Iterator[float]:
        """Return an iterator that takes steps up to the time `until`.

        No step is taken until the iterator is used, as in ``for t in stepper.run(1.0): ...``.

        Parameters
        ----------
        until
            The final time. The last step is shortened to land on it, which refactors the matrix. So
            let `until` be a multiple of a fixed `dt`.

        Returns
        -------
        Iterator[float]
            The time after each step.

        Raises
        ------
        ValueError
            If `until` lies before the flow's time.
        firedrake.ConvergenceError
            During the iteration, if a step fails as in `advance`.
        """
        end = finite_number("until", until)
        now = self.flow.core.now()
        if end < now - LANDING_TOLERANCE * self.dt:
            raise ValueError(f"until={end:g} lies before the flow's time, {now:g}")
        return self.core.run(end)

"""Unsteady Navier-Stokes flow, by any scheme in the tables."""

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
_LEAST_TOLERANCE = 1e-9  # a step gets a small share, which must stay above round-off


def _checked_tolerance(value: float) -> float:
    tolerance = positive_number("tolerance", value)
    if not _LEAST_TOLERANCE <= tolerance < 1:
        raise ValueError(
            f"tolerance is a relative error from {_LEAST_TOLERANCE:g} to under 1, not {tolerance:g}"
        )
    return tolerance


class TimeStepper(WarnsOfIdleSettings):
    """Advances a flow, and its `time`, with implicit Stokes and explicit convection.

    Steps follow `tolerance`, the error of the velocity over the run relative to its largest size,
    and the true limit of stability. Or give a fixed `dt`, or `cfl`, the share of a cautious limit
    to stay under. `max_dt` bounds automatic steps. `scheme` is "euler", "ars222", "sbdf2" or
    "sbdf3". With `reconstruct_steps` each step is the paper's, and starts from Ru instead of u.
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
            # What an iterative solve leaves must not pass for the error of a step.
            rtol = max(1e-6 * min(tolerance, 1e-2), 1e-13)
        options = SolverOptions(
            solver_parameters, options_prefix, flow.mesh.topological_dimension, "with mass", rtol
        )
        carries_multiplier = core.problem.carries_multiplier and not reconstruct_steps
        self._linear = LinearSolver(core.problem, options, carries_multiplier)
        # For checkpoints alone.
        self.core = TimeIntegrator(
            core, self._linear, options, scheme, bool(reconstruct_steps), controller, dt
        )

    @property
    def ksp(self) -> PETSc.KSP:
        """Of the trace system."""
        return self._linear.condensed.ksp

    def scalar_ksp(self, scalar: Scalar | str) -> PETSc.KSP:
        """Of a scalar's trace system, whose prefix goes on with its name."""
        core = self.flow.core
        return self.core.scalars.ksp(core.state.level, core.index_of(scalar))

    @property
    def scheme(self) -> str:
        return self.core.scheme

    @property
    def steps(self) -> int:
        return self.core.steps

    @steps.setter
    def steps(self, count: int) -> None:
        self.core.steps = count

    @property
    def factorisations(self) -> int:
        """How often the trace system has been set up."""
        return self._linear.condensed.factorisations

    @property
    def dt(self) -> float:
        """The fixed step, or the last automatic one. Setting it fixes the step."""
        return self.core.dt

    @dt.setter
    def dt(self, value: float | Constant) -> None:
        positive_number("dt", value)
        self.core.fixed_dt = value
        self.core.controller = None

    def cfl_number(self) -> float:
        """dt over a cautious stability limit for the present velocity, which ignores viscosity."""
        return self.core.cfl_number()

    def advance(self) -> float:
        """Takes one step and returns the time. After an error the flow is as it was."""
        return self.core.advance(math.inf)

    def run(self, until: float) -> Iterator[float]:
        """Yields the time after each step, and shortens the last to land on `until`."""
        end = finite_number("until", until)
        now = self.flow.core.now()
        if end < now - LANDING_TOLERANCE * self.dt:
            raise ValueError(f"until={end:g} lies before the flow's time, {now:g}")
        return self.core.run(end)

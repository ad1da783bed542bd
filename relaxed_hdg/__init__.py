"""Stokes and Navier-Stokes in Firedrake, by the relaxed H(div)-conforming HDG method.

The names below are the interface. Submodules, and names with an underscore, may change.
"""

from importlib.util import find_spec as _find_spec

if _find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "relaxed_hdg needs Firedrake, which pip does not install with it. Follow "
        "https://www.firedrakeproject.org/install.html, or run your script with ci/python from a "
        "checkout of relaxed_hdg, which builds Firedrake on Debian and Ubuntu.",
        name="firedrake",
    )

import firedrake as _fd  # It comes first, and starts PETSc with the command line.

if (_scalar := _fd.PETSc.ScalarType.__name__) != "float64":
    raise ImportError(
        f"relaxed_hdg needs PETSc with real numbers in double precision, and this one has {_scalar}"
        ". Use a Firedrake built with --with-scalar-type=real, which is the default."
    )

from ._version import __version__
from .discretisation.conditions import NoSlip, Outflow, Slip, Traction, Velocity
from .flow import Flow
from .io.checkpoint import Checkpoint, save_checkpoint
from .io.mesh import boundary_names, describe_boundaries, read_mesh
from .io.paraview import ParaViewWriter
from .io.progress import run_with_progress
from .io.series import CSVWriter
from .probes import Probes
from .refinement import refine
from .solvers.steady import SteadySolver
from .solvers.stokes import StokesSolver
from .solvers.time_stepper import TimeStepper

__all__ = [
    "CSVWriter",
    "Checkpoint",
    "Flow",
    "NoSlip",
    "Outflow",
    "ParaViewWriter",
    "Probes",
    "Slip",
    "SteadySolver",
    "StokesSolver",
    "TimeStepper",
    "Traction",
    "Velocity",
    "__version__",
    "boundary_names",
    "describe_boundaries",
    "read_mesh",
    "refine",
    "run_with_progress",
    "save_checkpoint",
]

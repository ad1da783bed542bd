"""Stokes and Navier-Stokes flow in Firedrake, by the relaxed H(div)-conforming HDG method.

Describe a problem with `Flow`, and solve it with `StokesSolver`, `SteadySolver` or `TimeStepper`.

The names in `__all__` are the public interface. Submodules, names with an underscore, and the
`core` attribute of an object may change between releases.
"""

from importlib.util import find_spec as _find_spec

if _find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "relaxed_hdg needs Firedrake, which pip does not install with it. Follow "
        "https://www.firedrakeproject.org/install.html, or run your script with ci/python from a "
        "checkout of relaxed_hdg, which builds Firedrake on Debian and Ubuntu.",
        name="firedrake",
    )

import firedrake as _fd  # Imported first, so that it starts PETSc with the command line.

if (_scalar := _fd.PETSc.ScalarType.__name__) != "float64":
    raise ImportError(
        f"relaxed_hdg needs PETSc with real numbers in double precision, and this one has {_scalar}"
        ". Use a Firedrake built with --with-scalar-type=real, which is the default."
    )

from ._support.signal import Signal
from ._support.table_signal import read_signal
from ._version import __version__
from .flow import Flow
from .mesh.boundary_parts import boundary_names, describe_boundaries, name_boundary
from .mesh.reading import read_mesh
from .mesh.refinement import refine
from .method.conditions import (
    Flux,
    Inflow,
    NoSlip,
    Outflow,
    Slip,
    Traction,
    Transfer,
    Value,
    Velocity,
    Windkessel,
)
from .output.averages import TimeAverages
from .output.checkpoint import Checkpoint, save_checkpoint
from .output.paraview import ParaViewWriter
from .output.probes import Probes
from .output.progress import run_with_progress
from .output.series import CSVWriter
from .scalar import Scalar
from .solvers.steady import SteadySolver
from .solvers.stokes import StokesSolver
from .solvers.time_stepper import TimeStepper

__all__ = [
    "CSVWriter",
    "Checkpoint",
    "Flow",
    "Flux",
    "Inflow",
    "NoSlip",
    "Outflow",
    "ParaViewWriter",
    "Probes",
    "Scalar",
    "Signal",
    "Slip",
    "SteadySolver",
    "StokesSolver",
    "TimeAverages",
    "TimeStepper",
    "Traction",
    "Transfer",
    "Value",
    "Velocity",
    "Windkessel",
    "__version__",
    "boundary_names",
    "describe_boundaries",
    "name_boundary",
    "read_mesh",
    "read_signal",
    "refine",
    "run_with_progress",
    "save_checkpoint",
]

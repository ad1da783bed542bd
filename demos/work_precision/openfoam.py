"""OpenFOAM: finite volumes of second order, by pimpleFoam with backward differences in time.

The settings of a run are:

mesh
    The sizes for `meshes.channel`, or the cubes along the box.
steps
    How many there are.

With icoFoam, or one outer corrector, the convecting flux lags by a step. That error is of first
order, and removing it by a second corrector is far cheaper than by shorter steps.

On the cylinder the meshes are finest where the vortices form. The errors of the lift and of the
final pressure difference still do not fall steadily, and shorter steps do not lessen them.
"""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from . import cases, meshes
from .openfoam_mesh import (
    THICKNESS,
    PolyMesh,
    binary_list,
    poly_mesh,
    read_field,
    write_file,
    write_mesh,
)
from .processes import Job, Measurement, NotInstalled, RunFailed, install_with, timed

NAME = "OpenFOAM"


def _triangles(size: float) -> dict[str, float]:
    """With cells of that size where the vortices form."""
    sizes = {"wake_maxh": size, "cylinder_maxh": 0.625 * size, "maxh": 3 * size}
    return sizes | {"far_maxh": 10 * size, "grading": 0.15}


def _quadrilaterals(level: int) -> dict[str, int]:
    square = {"along": 4 * level, "across": 4 * level, "rings": 2 * level, "ring_ratio": 3}
    return square | {"margin": level, "wake": 8 * level, "wake_ratio": 20}


LADDERS: dict[tuple[str, str], list[dict[str, Any]]] = {
    ("cylinder", "simplex"): [
        {"mesh": _triangles(12 / steps), "steps": steps} for steps in (1000, 1500)
    ],
    ("cylinder", "tensor"): [
        {"mesh": _quadrilaterals(level), "steps": 270 * level} for level in (4, 6, 9)
    ],
    ("beltrami", "simplex"): [{"mesh": 12, "steps": 100}, {"mesh": 17, "steps": 140}],
    ("beltrami", "tensor"): [{"mesh": 16, "steps": 80}, {"mesh": 28, "steps": 140}],
}

PRESSURE_SOLVERS = {
    "cylinder": "solver GAMG; smoother DICGaussSeidel; tolerance 1e-5;",
    "beltrami": "solver PCG; preconditioner DIC; tolerance 1e-4;",
}
FORCES = """
    functions { cylinder {
        type forces; libs ("libforces.so"); patches (cylinder);
        rho rhoInf; rhoInf 1; CofR (0 0 0); log false;
    } }"""


def install(cache: Path) -> None:
    """Installs Debian's package, unless pimpleFoam is on the path.

    Parameters
    ----------
    cache : Path
        Where the installer runs. The package goes into the system.
    """
    if shutil.which("pimpleFoam"):
        return
    command = ["apt-get", "install", "-y", "--no-install-recommends", "openfoam"]
    advice = f"On Debian or Ubuntu run: sudo {' '.join(command)}. Or put pimpleFoam on the path."
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        raise NotInstalled(advice)
    install_with([["apt-get", "update"], command], cache, advice)


def _write_controls(job: Job) -> None:
    steps = job.settings["steps"]
    end = cases.END_TIME[job.case]
    controls = f"""
        startFrom startTime; startTime 0; stopAt endTime; endTime {end}; deltaT {end / steps};
        writeControl timeStep; writeInterval {steps}; writeFormat binary; writePrecision 10;
        timePrecision 10; runTimeModifiable false;"""
    if job.case == "cylinder":
        controls += FORCES
    is_orthogonal = job.case == "beltrami" and job.shape == "tensor"
    correction = "orthogonal" if is_orthogonal else "corrected"
    has_rings = job.case == "cylinder" and job.shape == "tensor"
    # Gauss's gradient is inexact on the rings' graded cells, but does better on triangles.
    gradient = "leastSquares" if has_rings else "Gauss linear"
    convection = "linear" if has_rings else "linearUpwind grad(U)"  # linear blows up on triangles
    correctors = 2 if (job.case, job.shape) == ("beltrami", "simplex") else 1  # one blows up there
    # SIMPLEC's pressure equation allows for the viscous coupling of the cylinder's small cells.
    consistent = "yes" if job.case == "cylinder" else "no"
    schemes = f"""
        ddtSchemes {{ default backward; }}
        gradSchemes {{ default {gradient}; }}
        divSchemes {{ default Gauss linear; div(phi,U) Gauss {convection}; }}
        laplacianSchemes {{ default Gauss linear {correction}; }}
        interpolationSchemes {{ default linear; }}
        snGradSchemes {{ default {correction}; }}"""
    solution = f"""
        solvers {{
            p {{ {PRESSURE_SOLVERS[job.case]} relTol 0.1; }}
            pFinal {{ {PRESSURE_SOLVERS[job.case]} relTol 0.05; }}
            "U.*" {{ solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0; }}
        }}
        PIMPLE {{
            nOuterCorrectors 2; nCorrectors {correctors}; consistent {consistent};
            nNonOrthogonalCorrectors 0; pRefCell 0; pRefValue 0;
        }}"""
    write_file(job.folder / "system/controlDict", "dictionary", controls)
    write_file(job.folder / "system/fvSchemes", "dictionary", schemes)
    write_file(job.folder / "system/fvSolution", "dictionary", solution)
    viscosity = f"transportModel Newtonian; nu {cases.VISCOSITY};"
    write_file(job.folder / "constant/transportProperties", "dictionary", viscosity)
    laminar = "simulationType laminar;"
    write_file(job.folder / "constant/turbulenceProperties", "dictionary", laminar)


def _write_field(path: Path, values: np.ndarray, boundaries: str) -> None:
    """The velocity if `values` has columns, and otherwise the pressure."""
    kind = "vector" if values.ndim == 2 else "scalar"
    units = "0 1 -1" if kind == "vector" else "0 2 -2"  # powers of mass, length and time
    body = f"dimensions [{units} 0 0 0 0]; internalField nonuniform List<{kind}>".encode()
    body += binary_list(values) + f"; boundaryField {{ {boundaries} }}".encode()
    write_file(path, f"vol{kind.title()}Field", body)


def _start_channel(folder: Path, mesh: PolyMesh) -> None:
    inflow = f"sin(pi()*time()/8)*6*pos().y()*({cases.HEIGHT}-pos().y())/{cases.HEIGHT**2}"
    shared = "planes { type empty; }"
    velocity = f"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
        boundaryField {{ {shared} "wall|cylinder" {{ type noSlip; }} outlet {{ type zeroGradient; }}
            inlet {{
                type exprFixedValue;
                valueExpr "vector({inflow}, 0, 0)";
                value uniform (0 0 0);
            }}
        }}"""
    write_file(folder / "0/U", "volVectorField", velocity)
    pressure = f"""{shared} "inlet|wall|cylinder" {{ type zeroGradient; }}
        outlet {{ type fixedValue; value uniform 0; }}"""
    _write_field(folder / "0/p", np.zeros(len(mesh.cells.cells)), pressure)


def _centres(mesh: PolyMesh) -> np.ndarray:
    return mesh.cells.points[mesh.cells.cells].mean(axis=1)


def _start_box(folder: Path, mesh: PolyMesh) -> None:
    velocity = np.column_stack(cases.beltrami_velocity(_centres(mesh).T, 0.0))
    pressure = -((velocity - cases.DRIFT) ** 2).sum(axis=1) / 2
    boundaries = " ".join(f"{name} {{ type cyclic; }}" for name in meshes.BOX_SIDES)
    _write_field(folder / "0/U", velocity, boundaries)
    _write_field(folder / "0/p", pressure - pressure[0], boundaries)


def _last_field(folder: Path, name: str) -> np.ndarray:
    end = max(folder.glob("[0-9]*"), key=lambda path: float(path.name))
    return read_field((end / name).read_bytes())


def read_forces(text: str) -> np.ndarray:
    """Rows of the time and the two components of the force on a unit length.

    Parameters
    ----------
    text : str
        The file force.dat: the time, and the whole, the pressure's and the viscous force.
    """
    rows = np.loadtxt(re.sub(r"[()]", " ", text).splitlines(), ndmin=2)
    return rows[:, :3] / (1, THICKNESS, THICKNESS)


def _cylinder_errors(folder: Path, mesh: PolyMesh) -> dict[str, float]:
    forces = read_forces((folder / "postProcessing/cylinder/0/force.dat").read_text())
    # With no normal gradient, a face of the wall has the pressure of its cell.
    wall = mesh.patches["cylinder"]
    pressure = _last_field(folder, "p")[mesh.owner[wall], 0]
    middles = mesh.cells.points[mesh.faces[wall]].mean(axis=1)
    angles = np.angle((middles - cases.CENTRE) @ (1, 1j))
    front, back = np.interp([np.pi, 0], angles, pressure, period=2 * np.pi)
    return cases.cylinder_errors(forces, front - back)


def _beltrami_errors(folder: Path, mesh: PolyMesh) -> dict[str, float]:
    """At the cells' centres, which flatters a velocity that is constant in each cell."""
    velocity = _last_field(folder, "U")
    exact = np.column_stack(cases.beltrami_velocity(_centres(mesh).T, cases.END_TIME["beltrami"]))
    mean_square = ((velocity - exact) ** 2).sum(axis=1).mean()  # all cells have the same volume
    return {"velocity": cases.beltrami_error(mean_square * cases.SIDE**3)}


def read_step_seconds(log: str) -> float:
    """The CPU time of the steps, from that of all but the first.

    Parameters
    ----------
    log : str
        What the solver printed.
    """
    times = [float(time) for time in re.findall(r"ExecutionTime = (\S+) s", log)]
    if len(times) < 2:
        raise RunFailed("OpenFOAM took fewer than two steps")
    return (times[-1] - times[0]) * len(times) / (len(times) - 1)


def run(job: Job) -> Measurement:
    """Writes the case, times the solver, and reads its fields.

    Parameters
    ----------
    job : Job
        With the settings that this module's docstring lists.
    """
    is_channel = job.case == "cylinder"
    make_mesh = meshes.channel if is_channel else meshes.box
    mesh = poly_mesh(make_mesh(job.shape, job.settings["mesh"]))
    write_mesh(job.folder, mesh)
    _write_controls(job)
    (_start_channel if is_channel else _start_box)(job.folder, mesh)
    # Debian's programs do not find their own settings without this.
    environment = {"WM_PROJECT_DIR": os.environ.get("WM_PROJECT_DIR", "/usr/share/openfoam")}
    log, seconds = timed(["pimpleFoam"], job.folder, job.max_seconds, environment)
    errors = (_cylinder_errors if is_channel else _beltrami_errors)(job.folder, mesh)
    steps = job.settings["steps"]
    return Measurement(errors, seconds, read_step_seconds(log), steps, len(mesh.cells.cells))

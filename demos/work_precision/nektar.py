"""Nektar++: continuous spectral/hp elements, and its velocity-correction scheme.

The settings of a run are:

mesh
    The sizes for `meshes.channel`, or the cubes along the box.
degree
    Of the velocity and the pressure.
order, steps
    Of the IMEX scheme.
solver
    A key of `LINEAR_SOLVERS`.
info
    Further entries of SOLVERINFO, if any.
"""

import math
import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import cases, meshes, nektar_mesh
from .meshes import QUADRILATERALS, TRIANGLES
from .processes import Job, Measurement, NotInstalled, RunFailed, install_with, timed

NAME = "Nektar++"
BOX = {"order": 3, "solver": "banded"}
# Penalising the gradient's jumps doubles the cost of a step, but odd degrees need it in the box.
STABILISED = BOX | {"info": {"GJPStabilisation": "SemiImplicit"}}
LADDERS: dict[tuple[str, str], list[dict[str, Any]]] = {
    ("cylinder", "simplex"): [
        {"mesh": TRIANGLES, "degree": 7, "order": 3, "steps": 16000},
        {"mesh": TRIANGLES, "degree": 8, "order": 3, "steps": 20000},
    ],
    ("cylinder", "tensor"): [
        {"mesh": QUADRILATERALS, "degree": 6, "order": 2, "steps": 9000},
        {"mesh": QUADRILATERALS, "degree": 7, "order": 2, "steps": 12000},
    ],
    ("beltrami", "simplex"): [
        {"mesh": 2, "degree": 6, "steps": 420} | BOX,
        {"mesh": 2, "degree": 6, "steps": 400} | STABILISED,
        {"mesh": 2, "degree": 7, "steps": 500} | STABILISED,
    ],
    ("beltrami", "tensor"): [
        {"mesh": 2, "degree": degree, "steps": steps} | BOX
        for degree, steps in ((4, 130), (6, 250), (8, 400))
    ],
}

# Both condense the cells and factor once. The first wins in the channel, the second in the box,
# whose few cells leave the iterative solvers behind too.
LINEAR_SOLVERS = {"multilevel": "DirectMultiLevelStaticCond", "banded": "DirectStaticCond"}
FORCE_INTERVAL = 0.005  # a parabola through such samples finds the peaks to 1e-5


def install(cache: Path) -> None:
    """Makes a conda environment with Nektar++, unless it is there.

    Parameters
    ----------
    cache : Path
        Gets the folder "nektar".
    """
    prefix = cache / "nektar"
    if (prefix / "bin/IncNavierStokesSolver").exists():
        return
    arguments = ["create", "-y", "-p", str(prefix), "--override-channels", "-c", "conda-forge"]
    arguments.append("nektar=5.9")
    advice = f"Get micromamba, mamba or conda, and run: micromamba {' '.join(arguments)}"
    manager = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    if manager is None:
        raise NotInstalled(advice)
    install_with([[manager, *arguments]], cache, advice)


def _beltrami_function(name: str, time: float) -> str:
    """The exact solution in Nektar++'s syntax. The pressure is never read."""
    x, y, z = (f"({axis}-{speed * time})" for axis, speed in zip("xyz", cases.DRIFT))
    decay = np.exp(-cases.VISCOSITY * time)
    return f"""<FUNCTION NAME="{name}">
      <E VAR="u" VALUE="{cases.DRIFT[0]}+{decay}*(sin{z}+cos{y})"/>
      <E VAR="v" VALUE="{cases.DRIFT[1]}+{decay}*(sin{x}+cos{z})"/>
      <E VAR="w" VALUE="{cases.DRIFT[2]}+{decay}*(sin{y}+cos{x})"/>
      <E VAR="p" VALUE="0"/>
    </FUNCTION>"""


def _periodic_sides() -> str:
    """Region i is composite i + 1, and opposite sides are neighbours in that order."""
    regions = ""
    for side in range(6):
        opposite = side + 1 if side % 2 == 0 else side - 1
        pairs = "".join(f'<P VAR="{field}" VALUE="[{opposite}]"/>' for field in "uvwp")
        regions += f'<REGION REF="{side}">{pairs}</REGION>'
    return f"<BOUNDARYCONDITIONS>{regions}</BOUNDARYCONDITIONS>"


def _channel_conditions() -> str:
    """In the order of `meshes.CHANNEL_BOUNDARIES`. "H" is the pressure's high-order condition."""
    inflow = f"sin(PI*t/8)*6*y*({cases.HEIGHT}-y)/{cases.HEIGHT**2}"
    rest = '<D VAR="v" VALUE="0"/><N VAR="p" USERDEFINEDTYPE="H" VALUE="0"/>'
    return f"""<BOUNDARYCONDITIONS>
      <REGION REF="0"><D VAR="u" USERDEFINEDTYPE="TimeDependent" VALUE="{inflow}"/>{rest}</REGION>
      <REGION REF="1"><N VAR="u" VALUE="0"/><N VAR="v" VALUE="0"/><D VAR="p" VALUE="0"/></REGION>
      <REGION REF="2"><D VAR="u" VALUE="0"/>{rest}</REGION>
      <REGION REF="3"><D VAR="u" VALUE="0"/>{rest}</REGION>
    </BOUNDARYCONDITIONS>
    <FUNCTION NAME="InitialConditions"><E VAR="u,v,p" VALUE="0"/></FUNCTION>"""


def _channel_filters(steps: int) -> str:
    every = max(1, round(FORCE_INTERVAL * steps / cases.END_TIME["cylinder"]))
    # Nektar++ does not find points that lie exactly on an edge.
    height = cases.CENTRE[1] + 1e-5
    points = f"{cases.FRONT[0] - 1e-5} {height} 0 {cases.BACK[0] + 1e-5} {height} 0"
    return f"""<FILTERS>
      <FILTER TYPE="AeroForces">
        <PARAM NAME="OutputFile">forces</PARAM>
        <PARAM NAME="OutputFrequency">{every}</PARAM>
        <PARAM NAME="Boundary">B[3]</PARAM>
      </FILTER>
      <FILTER TYPE="HistoryPoints">
        <PARAM NAME="OutputFile">points</PARAM>
        <PARAM NAME="OutputFrequency">{steps}</PARAM>
        <PARAM NAME="Points">{points}</PARAM>
      </FILTER>
    </FILTERS>"""


def _session(case: str, settings: dict[str, Any], conditions: str, filters: str = "") -> str:
    """All of the input but the mesh."""
    fields = "uvp" if case == "cylinder" else "uvwp"
    regions = range(4 if case == "cylinder" else 6)
    steps = settings["steps"]
    info = {
        "EqType": "UnsteadyNavierStokes",
        "SolverType": "VelocityCorrectionScheme",
        "EvolutionOperator": "Nonlinear",
        "Projection": "Galerkin",
        "GlobalSysSoln": LINEAR_SOLVERS[settings.get("solver", "multilevel")],
        **settings.get("info", {}),
    }
    properties = "".join(f'<I PROPERTY="{name}" VALUE="{value}"/>' for name, value in info.items())
    modes = settings["degree"] + 1
    return f"""<NEKTAR>
  <EXPANSIONS>
    <E COMPOSITE="C[0]" NUMMODES="{modes}" FIELDS="{",".join(fields)}" TYPE="MODIFIED"/>
  </EXPANSIONS>
  <CONDITIONS>
    <SOLVERINFO>{properties}</SOLVERINFO>
    <TIMEINTEGRATIONSCHEME>
      <METHOD>IMEX</METHOD><ORDER>{settings["order"]}</ORDER>
    </TIMEINTEGRATIONSCHEME>
    <PARAMETERS>
      <P>TimeStep = {cases.END_TIME[case] / max(steps, 1)}</P>
      <P>NumSteps = {steps}</P>
      <P>IO_InfoSteps = {max(steps, 1)}</P>
      <P>Kinvis = {cases.VISCOSITY}</P>
    </PARAMETERS>
    <VARIABLES>{"".join(f'<V ID="{i}">{name}</V>' for i, name in enumerate(fields))}</VARIABLES>
    <BOUNDARYREGIONS>{"".join(f'<B ID="{i}">C[{i + 1}]</B>' for i in regions)}</BOUNDARYREGIONS>
    {conditions}
  </CONDITIONS>
  {filters}
</NEKTAR>"""


def read_step_seconds(log: str) -> float:
    """The time of the steps. It is by the clock, and holds the factorisations of the first steps.

    Parameters
    ----------
    log : str
        What the solver printed.
    """
    found = re.search(r"Time-integration\s*:\s*(\S+)s", log)
    if not found:
        raise RunFailed("Nektar++ did not finish its steps")
    return float(found[1])


def read_squared_error(log: str) -> float:
    """The integral of the velocity's squared error.

    Parameters
    ----------
    log : str
        What the solver printed.
    """
    norms = re.findall(r"L 2 error \(variable [uvw]\)\s*:\s*(\S+)", log)
    if len(norms) != 3:
        raise RunFailed("Nektar++ did not print the errors of three components")
    return sum(float(norm) ** 2 for norm in norms)


def read_cylinder(forces: str, points: str) -> dict[str, float]:
    """The cylinder's errors.

    Parameters
    ----------
    forces : str
        From the AeroForces filter: the time, and for x and y the pressure's, viscous and whole
        force.
    points : str
        From the HistoryPoints filter: the time, u, v and p, in a row for each point.
    """
    history = np.loadtxt(forces.splitlines())
    front, back = np.loadtxt(points.splitlines())[-2:, 3]
    return cases.cylinder_errors(history[:, [0, 3, 6]], front - back)


def _solve(job: Job, name: str, session: str) -> tuple[str, float]:
    (job.folder / f"{name}.xml").write_text(session)
    solver = job.cache / "nektar/bin/IncNavierStokesSolver"
    command = [solver, "--force-output", "mesh.xml", f"{name}.xml"]
    return timed(command, job.folder, job.max_seconds)


def _choose_operators(job: Job, conditions: str) -> None:
    """Nektar++ spends seconds on timing its variants of each operator, unless it finds mesh.opt.

    That file is its cache, so it is made by a run that does not count, and kept. One degree stands
    for all, since the timing takes minutes at the highest.
    """
    kept = job.cache / f"nektar-{job.case}-{job.shape}.opt"
    if not kept.exists():
        session = _session(job.case, {"degree": 6, "order": 1, "steps": 0}, conditions)
        _solve(replace(job, max_seconds=math.inf), "tuning", session)
        shutil.copy(job.folder / "mesh.opt", kept)
    shutil.copy(kept, job.folder / "mesh.opt")


def _beltrami_error(job: Job) -> float:
    """From a run of no steps at a higher degree, since the run's own quadrature is too coarse."""
    (job.folder / "mesh.fld").rename(job.folder / "end.fld")
    settings = {"degree": job.settings["degree"] + 2, "order": 1, "steps": 0}
    conditions = _periodic_sides()
    conditions += '<FUNCTION NAME="InitialConditions"><F VAR="u,v,w,p" FILE="end.fld"/></FUNCTION>'
    conditions += _beltrami_function("ExactSolution", cases.END_TIME["beltrami"])
    log, _ = _solve(job, "error", _session("beltrami", settings, conditions))
    return cases.beltrami_error(read_squared_error(log))


def run(job: Job) -> Measurement:
    """Writes the input, times the solver, and reads its output.

    Parameters
    ----------
    job : Job
        With the settings that this module's docstring lists.
    """
    settings = job.settings
    if job.case == "cylinder":
        mesh = meshes.channel(job.shape, settings["mesh"])
        nektar_mesh.write_channel(job.folder / "mesh.xml", mesh, settings["degree"])
        _choose_operators(job, _channel_conditions())
        filters = _channel_filters(settings["steps"])
        session = _session(job.case, settings, _channel_conditions(), filters)
        log, seconds = _solve(job, "flow", session)
        forces = (job.folder / "forces.fce").read_text()
        errors = read_cylinder(forces, (job.folder / "points.his").read_text())
    else:
        mesh = meshes.box(job.shape, settings["mesh"])
        nektar_mesh.write_box(job.folder / "mesh.xml", mesh, job.cache / "nektar/bin/NekMesh")
        conditions = _periodic_sides() + _beltrami_function("InitialConditions", 0.0)
        _choose_operators(job, conditions)
        log, seconds = _solve(job, "flow", _session(job.case, settings, conditions))
        errors = {"velocity": _beltrami_error(job)}
    return Measurement(errors, seconds, read_step_seconds(log), settings["steps"], len(mesh.cells))

"""Runs and times other programs, one thread each."""

import json
import math
import os
import resource
import signal
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
Command = Sequence[str | Path]


class NotInstalled(Exception):
    """A peer is missing. The message says how to get it."""


class RunFailed(Exception):
    """A run gave no result."""


class OutOfTime(RunFailed):
    """A run was stopped at its limit of CPU time."""


@dataclass(frozen=True)
class Job:
    """One run of one code.

    Attributes
    ----------
    case : {"cylinder", "beltrami"}
    shape : {"simplex", "tensor"}
        Triangles and tetrahedra, or quadrilaterals and hexahedra.
    settings : dict
        One entry of the code's ladder.
    folder : Path
        Empty, for the run's files.
    cache : Path
        Where the peers are installed.
    max_seconds : float
        The CPU time at which the run is stopped.
    """

    case: str
    shape: str
    settings: dict[str, Any]
    folder: Path
    cache: Path
    max_seconds: float


@dataclass(frozen=True)
class Measurement:
    """What a run gave.

    Attributes
    ----------
    errors : dict
        The signed relative error of each quantity of the case.
    seconds : float
        User and system time, with start-up and factorisations.
    step_seconds : float
        The part of it that went into the steps.
    steps, cells : int
        How many there were.
    """

    errors: dict[str, float]
    seconds: float
    step_seconds: float
    steps: int
    cells: int


def children_seconds() -> float:
    """The user and system time of all child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(
    command: Command,
    folder: Path,
    max_seconds: float = math.inf,
    environment: Mapping[str, str] | None = None,
) -> tuple[str, float]:
    """Returns what a program prints, and its CPU time. Raises `RunFailed` if it fails.

    Parameters
    ----------
    command : sequence
        The program and its arguments.
    folder : Path
        Where it runs.
    max_seconds : float
        The CPU time at which it is stopped.
    environment : mapping, optional
        Variables to set for it.
    """

    def set_limits() -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if math.isfinite(max_seconds):
            # The soft limit equals the hard one, so the signal is one that no program can catch.
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(max_seconds),) * 2)

    before = children_seconds()
    try:
        process = subprocess.run(
            command,
            cwd=folder,
            env={**os.environ, **ONE_THREAD, **(environment or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            preexec_fn=set_limits,
        )
    except OSError as error:
        raise RunFailed(str(error)) from error
    seconds = children_seconds() - before
    if process.returncode == -signal.SIGKILL and seconds > 0.9 * max_seconds:
        raise OutOfTime(f"stopped after {max_seconds:g} s")
    if process.returncode:
        last_lines = (process.stderr.strip() or process.stdout.strip()).splitlines()[-6:]
        status = f"{Path(command[0]).name} ended with status {process.returncode}"
        raise RunFailed("\n".join([status, *last_lines]))
    return process.stdout, seconds


def install_with(commands: Sequence[Command], cache: Path, advice: str) -> None:
    """Runs an installer. Raises `NotInstalled` if it fails.

    Parameters
    ----------
    commands : sequence
        To run in turn.
    cache : Path
        Where they run.
    advice : str
        How to install by hand.
    """
    cache.mkdir(parents=True, exist_ok=True)
    for command in commands:
        print("installing:", *command, flush=True)
        try:
            timed(command, cache, environment={"DEBIAN_FRONTEND": "noninteractive"})
        except RunFailed as error:
            raise NotInstalled(f"{error}\n{advice}") from error


def run_solver(python: str | Path, module: str, job: Job, **extras: Any) -> Measurement:
    """Times one of this package's `_solver` programs.

    It gets JSON as its argument, and prints a line of JSON with the fields of a `Measurement`. In
    place of `seconds` that has `excluded_seconds`, for what it did that does not count.

    Parameters
    ----------
    python : path
        The interpreter.
    module : str
        The program, such as "ours_solver".
    job : Job
        What it is to do.
    **extras
        Settings beyond the job's. With `warm_up`, the run has no limit of time.
    """
    request = {"case": job.case, "shape": job.shape, **job.settings, **extras}
    demos = Path(__file__).resolve().parents[1]
    environment = {
        "PYTHONPATH": f"{demos}{os.pathsep}{demos.parent}",
        "PYTHONDONTWRITEBYTECODE": "",  # or compiling Python would count in every run
        "PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}",
    }
    command = [python, "-m", f"{__package__}.{module}", json.dumps(request)]
    limit = math.inf if extras.get("warm_up") else job.max_seconds
    output, seconds = timed(command, job.folder, limit, environment)
    report = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
    excluded = report.pop("excluded_seconds")
    return Measurement(seconds=seconds - excluded, **report)

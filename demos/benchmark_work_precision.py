"""Error against CPU time, for this library, NGSolve, Nektar++ and OpenFOAM.

The cases are Schäfer-Turek 2D-3 and a drifting Beltrami flow; work_precision/cases.py defines them
and their errors. Each code runs a short ladder of resolutions on one core, on simplices and, if it
can, on quadrilaterals and hexahedra. The time is the user and system time of the solver's process,
with start-up and factorisations, but without making the mesh, compiling, or integrating the error.

Missing peers are installed: NGSolve by pip and Nektar++ by micromamba, mamba or conda, both into
--cache, and OpenFOAM by apt-get into the system, which needs root. One that fails is skipped.

It takes about 10 minutes. Runs that the file of results holds are not repeated, unless their
settings have changed. Run it on an idle machine, and not under mpiexec.
"""

import argparse
import math
import os
import tempfile
from dataclasses import asdict
from pathlib import Path

from work_precision import nektar, ngsolve, openfoam, ours, report
from work_precision.cases import TITLES
from work_precision.processes import Job, NotInstalled, OutOfTime, RunFailed
from work_precision.results import Record, Results, error_of

CODES = {"ours": ours, "ngsolve": ngsolve, "nektar": nektar, "openfoam": openfoam}


def _ladder(code: str, case: str, shape: str) -> list[Record]:
    runs = CODES[code].LADDERS[case, shape]
    return [{"code": code, "case": case, "shape": shape, "settings": each} for each in runs]


def _measure(run: Record, flags: argparse.Namespace) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        job = Job(
            run["case"], run["shape"], run["settings"], Path(folder), flags.cache, flags.max_seconds
        )
        try:
            return run | asdict(CODES[run["code"]].run(job))
        except OutOfTime as error:
            return run | {"failure": str(error), "stopped_at": flags.max_seconds}
        except RunFailed as error:
            return run | {"failure": str(error)}


def _climb(ladder: list[Record], results: Results, flags: argparse.Namespace) -> None:
    for number, run in enumerate(ladder, 1):
        if flags.again or results.is_due(run, flags.max_seconds):
            results.add(_measure(run, flags))
        record = results.find(run)
        outcome = record.get("failure") or f"{error_of(record):.2e} in {record['seconds']:.1f} s"
        cells = report.CELLS[run["case"], run["shape"]]
        print(f"{run['code']}, {run['case']}, {cells}, run {number}: {outcome}", flush=True)
        if "stopped_at" in record:
            return  # the later runs take longer still


def _run_code(code: str, results: Results, flags: argparse.Namespace) -> None:
    ladders = [_ladder(code, *key) for key in CODES[code].LADDERS if key[0] in flags.cases]
    runs = [run for ladder in ladders for run in ladder]
    if not (flags.again or any(results.is_due(run, flags.max_seconds) for run in runs)):
        return
    try:
        CODES[code].install(flags.cache)
    except NotInstalled as error:
        print(f"{CODES[code].NAME} is not installed, so it is skipped.\n{error}", flush=True)
        return
    for ladder in ladders:
        _climb(ladder, results, flags)


def _curves(results: Results) -> list[report.Curve]:
    """Of the present ladders only, so that runs from before a retuning do not show."""
    curves = []
    for case, shape in report.CELLS:
        for code, module in CODES.items():
            runs = _ladder(code, case, shape) if (case, shape) in module.LADDERS else []
            if records := [record for record in map(results.find, runs) if record]:
                curves.append(report.Curve(code, module.NAME, case, shape, records))
    return curves


def main(flags: argparse.Namespace) -> None:
    """Does the runs that are due, and then prints the table and draws the plot of all results.

    Parameters
    ----------
    flags : Namespace
        From `parser`.
    """
    if not 0 < flags.max_seconds < math.inf:
        raise ValueError("--max-seconds must be positive and finite")
    results = Results(flags.output / "work_precision.json")
    if not flags.plot_only:
        for code in flags.codes:
            _run_code(code, results, flags)
    curves = _curves(results)
    if not curves:
        raise ValueError(f"{results.path} holds no runs of the present ladders")
    print(f"\n{report.table(curves)}\n")
    picture = results.path.with_suffix(".png")
    report.plot(curves, picture)
    print(f"wrote {picture}; the runs are in {results.path}")


def parser() -> argparse.ArgumentParser:
    """The command line."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("RELAXED_HDG_CACHE") or user_cache / "relaxed_hdg") / "peers"
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--codes", nargs="+", choices=CODES, default=list(CODES), help="to run")
    flags.add_argument("--cases", nargs="+", choices=TITLES, default=list(TITLES), help="to run")
    flags.add_argument("--again", action="store_true", help="also repeat the runs that are done")
    flags.add_argument("--plot-only", action="store_true", help="run and install nothing")
    flags.add_argument(
        "--max-seconds", type=float, default=200, help="CPU time at which a run is stopped (200)"
    )
    flags.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    flags.add_argument(
        "--cache",
        type=lambda text: Path(text).resolve(),
        default=cache.resolve(),
        help="folder for the peers (peers, in the cache of ci/python)",
    )
    return flags


if __name__ == "__main__":
    try:
        main(parser().parse_args())
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from error

"""Times `cylinder_3d.py --steady` in turn with other ways to run it, and prints medians.

Each round starts with no kernels cached. Times are of the whole command, and a ratio is the median
of those within the rounds. Run it on an idle machine, and not under mpiexec.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from _release import CHECKOUT, checked_out
from _rounds import print_medians

SOLVERS = {"double": ["-hdg_pc_precision", "double"], "iterative": ["--solver", "iterative"]}
# They would win over FIREDRAKE_CACHE_DIR.
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def run(project: Path, flags: list[str], folder: str) -> dict[str, float]:
    """With its kernels and its output in that folder."""
    environment = {name: value for name, value in os.environ.items() if name not in CACHES}
    environment |= {"PYTHONPATH": str(project), "FIREDRAKE_CACHE_DIR": folder}
    command = [sys.executable, str(project / "demos" / "cylinder_3d.py"), "--steady", *flags]
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as child:
        rows = [line.split("|") for line in child.stdout.read().decode().splitlines()]
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"error: {' '.join(command)} failed")
    found = {"s": time.perf_counter() - start, "peak MB": usage.ru_maxrss / 1024}
    values = {row[1].strip(): row[2] for row in rows if len(row) > 2}
    return found | {name: float(values[name]) for name in ("drag", "lift")}


def one_round(flags: argparse.Namespace, release: Path) -> dict[str, dict[str, float]]:
    projects = {"ours": CHECKOUT} | ({flags.release: release} if flags.release else {})
    sides = {}
    for name, project in projects.items():
        with TemporaryDirectory() as folder:
            cold = run(project, [], folder)["s"]
            sides[name] = run(project, [], folder) | {"s, no cache": cold}
            for solver in flags.solvers if name == "ours" else ():
                sides[solver] = run(project, SOLVERS[solver], folder)
    return sides


def main(flags: argparse.Namespace) -> None:
    with checked_out(flags.release) as release:
        rounds = []
        for number in range(1, flags.pairs + 1):
            rounds.append(sides := one_round(flags, release))
            for name, found in sides.items():
                figures = ", ".join(f"{key} {value:.7g}" for key, value in found.items())
                print(f"round {number}, {name}: {figures}", flush=True)
    print()
    print_medians(rounds, {key: key for key in ("s", "s, no cache", "peak MB")})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", help="a commit of ours to compare with, such as 50855d1")
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=SOLVERS,
        default=[],
        help="to compare with the demo's own, which factors in single precision",
    )
    parser.add_argument("--pairs", type=int, default=3, help="rounds (3)")
    arguments = parser.parse_args()
    if arguments.pairs < 1:
        parser.error("--pairs must be positive")
    main(arguments)

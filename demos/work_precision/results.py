"""The file of results, and the time to a given error that they imply."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# One run: its "code", "case", "shape" and "settings", with either the fields of a `Measurement`
# or a "failure". A run that was stopped also has the limit, as "stopped_at".
Record = dict[str, Any]
KEY = ("code", "case", "shape", "settings")


class Results:
    """The runs so far. Each new one is saved at once, so that an interruption loses no other.

    Parameters
    ----------
    path : Path
        A JSON file, which need not exist.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.records: list[Record] = json.loads(path.read_text())["runs"]
        except FileNotFoundError:
            self.records = []
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} holds no results of this benchmark") from error

    def find(self, run: Record) -> Record | None:
        """The record of a run, if there is one.

        Parameters
        ----------
        run : dict
            With the entries of `KEY`.
        """
        for record in self.records:
            if all(record[name] == run[name] for name in KEY):
                return record
        return None

    def is_due(self, run: Record, max_seconds: float) -> bool:
        """Whether a run is new, has failed, or was stopped sooner than it would be now.

        Parameters
        ----------
        run : dict
            With the entries of `KEY`.
        max_seconds : float
            The present limit.
        """
        record = self.find(run)
        if record is None:
            return True
        return "failure" in record and record.get("stopped_at", 0) < max_seconds

    def add(self, record: Record) -> None:
        """Saves a record, in place of any earlier one of that run.

        Parameters
        ----------
        record : dict
            With the entries of `KEY`, and the outcome.
        """
        if earlier := self.find(record):
            self.records.remove(earlier)
        self.records.append(record)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".part")
        draft.write_text(json.dumps({"runs": self.records}, indent=1) + "\n")
        draft.replace(self.path)


def error_of(record: Record) -> float:
    """The largest of a run's relative errors, or infinity if it failed or blew up.

    Parameters
    ----------
    record : dict
        Of one run.
    """
    errors = [abs(error) for error in record.get("errors", {}).values()]
    return max(errors) if errors and all(map(math.isfinite, errors)) else math.inf


@dataclass(frozen=True)
class Estimate:
    """The time to reach an error.

    Attributes
    ----------
    seconds : float or None
        None if the runs do not tell.
    kind : {"interpolated", "at most", "extrapolated", "not reached"}
        "at most" is the time of the cheapest run, if that was already accurate enough.
    """

    seconds: float | None
    kind: str


def _along_line(first: tuple[float, float], second: tuple[float, float], error: float) -> float:
    """The time at which the log-log line through two pairs of time and error has that error."""
    share = math.log(error / first[1]) / math.log(second[1] / first[1])
    return first[0] * (second[0] / first[0]) ** share


def time_to_reach(points: list[tuple[float, float]], target: float) -> Estimate:
    """Interpolates, on logarithmic axes, between the last run that misses the target and the next.

    So a cheap run whose errors happen to cancel counts only if no dearer one misses.

    Parameters
    ----------
    points : list of pairs
        The time and the error of each run.
    target : float
        The error to reach.
    """
    runs = sorted(point for point in points if math.isfinite(point[1]))
    misses = [place for place, (_, error) in enumerate(runs) if error > target]
    if runs and not misses:
        return Estimate(runs[0][0], "at most")
    if runs and misses[-1] < len(runs) - 1:
        last_miss = misses[-1]
        return Estimate(_along_line(runs[last_miss], runs[last_miss + 1], target), "interpolated")
    if len(runs) < 2:
        return Estimate(None, "not reached")
    coarse, fine = runs[-2:]
    # A line that falls more slowly than a first-order method's in 3D shows no convergence.
    if fine[1] / coarse[1] >= (coarse[0] / fine[0]) ** 0.25:
        return Estimate(None, "not reached")
    return Estimate(_along_line(coarse, fine, target), "extrapolated")

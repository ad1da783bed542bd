"""The table and the plot."""

import math
from dataclasses import dataclass
from pathlib import Path

from .cases import TITLES
from .results import Record, error_of, time_to_reach

TARGET = 1e-3
CELLS = {
    ("cylinder", "simplex"): "triangles",
    ("cylinder", "tensor"): "quadrilaterals",
    ("beltrami", "simplex"): "tetrahedra",
    ("beltrami", "tensor"): "hexahedra",
}
COLOURS = {"ours": "#0072b2", "ngsolve": "#d55e00", "nektar": "#009e73", "openfoam": "#cc79a7"}


@dataclass(frozen=True)
class Curve:
    """The runs of one ladder.

    Attributes
    ----------
    code, name : str
        The code's module, and what it is called.
    case, shape : str
        The ladder's key.
    records : list of dict
        Of the runs that have been tried.
    """

    code: str
    name: str
    case: str
    shape: str
    records: list[Record]

    def points(self, time: str = "seconds") -> list[tuple[float, float]]:
        """The time and the error of each run that gave a result, from the cheapest on.

        Parameters
        ----------
        time : {"seconds", "step_seconds"}
            All of the time, or that of the steps.
        """
        finished = [record for record in self.records if math.isfinite(error_of(record))]
        return sorted((record[time], error_of(record)) for record in finished)


def _rounded(seconds: float) -> str:
    """To two digits, which is more than a timing repeats to."""
    return f"{float(f'{seconds:.2g}'):,.10g}"


def _time_cell(points: list[tuple[float, float]]) -> str:
    estimate = time_to_reach(points, TARGET)
    if estimate.seconds is None:
        return "not reached"
    wording = {"interpolated": "{}", "at most": "at most {}"}
    return wording.get(estimate.kind, "not reached; {} by extrapolation").format(
        _rounded(estimate.seconds)
    )


def table(curves: list[Curve]) -> str:
    """In Markdown, the CPU time that each ladder needs for an error of `TARGET`.

    Parameters
    ----------
    curves : list of Curve
        One for each row.
    """
    rows = [["case", "code", "cells", f"CPU s to {TARGET:g}", "the steps alone", "best run"]]
    rows.append(["---"] * len(rows[0]))
    for curve in curves:
        points = curve.points()
        best = "none finished"
        if points:
            seconds, error = min(points, key=lambda point: point[1])
            best = f"{error:.1e} in {_rounded(seconds)} s"
        times = [_time_cell(points), _time_cell(curve.points("step_seconds"))]
        rows.append([TITLES[curve.case], curve.name, CELLS[curve.case, curve.shape], *times, best])
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def plot(curves: list[Curve], path: Path) -> None:
    """Draws error against CPU time, with a panel for each case.

    Parameters
    ----------
    curves : list of Curve
        At least one.
    path : Path
        Of the picture.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    shown = [case for case in TITLES if any(curve.case == case for curve in curves)]
    figure = Figure(figsize=(5.5 * len(shown), 5.2), layout="constrained")
    panels = dict(zip(shown, figure.subplots(1, len(shown), squeeze=False)[0]))
    for curve in curves:
        if points := curve.points():
            style = "^-" if curve.shape == "simplex" else "s--"
            label = f"{curve.name}, {CELLS[curve.case, curve.shape]}"
            panels[curve.case].loglog(*zip(*points), style, color=COLOURS[curve.code], label=label)
    for case, axes in panels.items():
        axes.axhline(TARGET, color="#555555", linewidth=0.8, linestyle=":")
        axes.set(title=TITLES[case], xlabel="CPU time, s", ylabel="relative error")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)

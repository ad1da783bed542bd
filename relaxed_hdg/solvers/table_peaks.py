"""A guard against steps that pass over a pulse in tabulated data, which no error estimate sees."""

from .._support.parallel import warn
from .._support.signal import signals_in
from .._support.table_signal import Curve, TableSignal
from ..state.core import FlowCore

_MOST_HALVINGS = 60
# How much of a peak may be hidden inside a step, as shares of the range of the table's values.
_MOST_HIDDEN = 1e-2
_LEAST_HIDDEN = 1e-4
_WORTH_A_WARNING = 0.1


class TablePeaks:
    """A look ahead for peaks in the tables that the data of a flow and its scalars follow.

    Parameters
    ----------
    core
        The core of the flow.
    """

    def __init__(self, core: FlowCore) -> None:
        self._core = core
        self._has_warned = False
        self._known: tuple[int, list[Curve]] | None = None

    def _curves(self) -> list[Curve]:
        scalars = self._core.state.level.scalars
        if self._known is None or self._known[0] != len(scalars):  # scalars may be added later
            of_scalars = (field for scalar in scalars for field in scalar.equation.data.fields)
            signals = signals_in(*self._core.problem.data.fields, *of_scalars)
            self._known = len(scalars), [s.curve for s in signals if isinstance(s, TableSignal)]
        return self._known[1]

    def shortened(self, start: float, dt: float, tolerance: float = _MOST_HIDDEN) -> float:
        """Return `dt`, halved until the step resolves the peaks ahead.

        The search covers two steps, since a long step could otherwise end on the flank of a short
        pulse.

        Parameters
        ----------
        start, dt
            The start and the length of the step that a controller proposes.
        tolerance
            The share of a table's range that a step may miss, which is clipped to between 1e-4
            and 1e-2. A run with a tolerance passes its own.
        """
        allowed = min(max(tolerance, _LEAST_HIDDEN), _MOST_HIDDEN)
        curves = self._curves()
        for _ in range(_MOST_HALVINGS):
            ends = start + dt, start + 2 * dt
            if all(curve.hidden_peak(start, end) <= allowed for curve in curves for end in ends):
                break
            dt /= 2
        return dt

    def check(self, start: float, dt: float) -> None:
        """Warn, once only, if the fixed step `dt` from `start` passes over a peak. Collective."""
        for curve in self._curves():
            if not self._has_warned and curve.hidden_peak(start, start + dt) > _WORTH_A_WARNING:
                self._has_warned = True
                warn(
                    self._core.problem.comm,
                    f"the step from t = {start:g} to {start + dt:g} passes over a peak in "
                    f"{curve.name}. Give a shorter dt, or use automatic steps",
                )

"""The scale against which the net flux of a closed domain's boundary data is judged.

At an instant when the data reverse, their own flux is no useful scale: it may be round-off, like
the net flux. The scale is then the flux at a nearby time when it peaks.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

# A net flux below this share of the whole flux is taken for an error of the data's discretisation.
NEGLIGIBLE_FLUX = 1e-4
ROUND_OFF = 1e-12  # relative to the largest flux so far
_DISTANCES = [2.0**power for power in range(-50, 51)]  # times to search; their unit is unknown
_NEAR = 1e3  # always look this far ahead in time, since data at rest may be yet to start


class Fluxes(NamedTuple):
    """The fluxes of the boundary data through the whole boundary.

    Attributes
    ----------
    net
        The outflow less the inflow.
    whole
        The outflow plus the inflow.
    """

    net: float
    whole: float


def nearest_peak(fluxes_at: Callable[[float], Fluxes | None], now: float, present: Fluxes) -> float:
    """Return the whole flux at the last or the next peak in time, or 0 if neither is balanced.

    A peak is balanced if its net flux is negligible. If both are, the larger one counts.

    Parameters
    ----------
    fluxes_at
        A function that returns the fluxes at a time, or None if there are no data for that time.
    now
        The time from which to search.
    present
        The fluxes at the time `now`.
    """
    earlier = [now - distance for distance in _DISTANCES if distance < now] + [0.0] * (now > 0)
    least = max(2 * present.whole, 100 * abs(present.net))  # a smaller peak may be noise
    past, _ = _first_peak(map(fluxes_at, earlier), least)
    future, has_stopped = _first_peak(_ahead(fluxes_at, now, present), least)
    # Beside data that grow without bound, any mismatch would seem small.
    peaks = [past, future] if has_stopped else [past]
    balanced = [peak.whole for peak in peaks if abs(peak.net) <= NEGLIGIBLE_FLUX * peak.whole]
    return max(balanced, default=0.0)


def _ahead(
    fluxes_at: Callable[[float], Fluxes | None], now: float, present: Fluxes
) -> Iterator[Fluxes | None]:
    """Yield the fluxes at ever later times.

    Far ahead, the search goes on only while the flux grows, since a Signal may be slow to evaluate
    at such times.
    """
    last = present
    for distance in _DISTANCES:
        yield (sample := fluxes_at(now + distance))
        if sample is None or (distance > max(now, _NEAR) and sample.whole < 1.01 * last.whole):
            return
        last = sample


def _first_peak(samples: Iterable[Fluxes | None], least: float) -> tuple[Fluxes, bool]:
    """Return the sample after which the whole flux stops growing, and whether it does stop."""
    peak = Fluxes(0.0, 0.0)
    for sample in samples:
        if sample is None:
            break
        if sample.whole < 1.01 * peak.whole:
            return peak, True
        if sample.whole > least:
            peak = sample
    return peak, False

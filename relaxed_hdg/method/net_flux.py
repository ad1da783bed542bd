"""The size against which the net flux of a closed domain's data is measured.

Where the data turn, their own size is no measure: it may be round-off, like the mismatch.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

# A net flux below this share of the whole flux is put down to the data's discretisation.
NEGLIGIBLE_FLUX = 1e-4
ROUND_OFF = 1e-12  # of the largest flux so far
_DISTANCES = [2.0**power for power in range(-50, 51)]  # in time, whose unit is not known
_NEAR = 1e3  # within this distance, data at rest may be yet to start


class Fluxes(NamedTuple):
    """Of the data, through the whole boundary."""

    net: float
    whole: float  # inwards plus outwards


def nearest_peak(fluxes_at: Callable[[float], Fluxes | None], now: float, present: Fluxes) -> float:
    """Return the whole flux at the last or the next peak, or 0 if neither is in balance.

    Parameters
    ----------
    fluxes_at
        Gives the fluxes at a time, or None if there are no data for it.
    now
        The time from which to look.
    present
        The fluxes then.
    """
    earlier = [now - distance for distance in _DISTANCES if distance < now] + [0.0] * (now > 0)
    least = max(2 * present.whole, 100 * abs(present.net))  # of a peak that is no noise
    past, _ = _first_peak(map(fluxes_at, earlier), least)
    future, has_stopped = _first_peak(_ahead(fluxes_at, now, present), least)
    # Beside data that grow without bound, any mismatch would seem small.
    peaks = [past, future] if has_stopped else [past]
    balanced = [peak.whole for peak in peaks if abs(peak.net) <= NEGLIGIBLE_FLUX * peak.whole]
    return max(balanced, default=0.0)


def _ahead(
    fluxes_at: Callable[[float], Fluxes | None], now: float, present: Fluxes
) -> Iterator[Fluxes | None]:
    """Far ahead only while the flux grows, since a Signal may be slow to give such times."""
    last = present
    for distance in _DISTANCES:
        yield (sample := fluxes_at(now + distance))
        if sample is None or (distance > max(now, _NEAR) and sample.whole < 1.01 * last.whole):
            return
        last = sample


def _first_peak(samples: Iterable[Fluxes | None], least: float) -> tuple[Fluxes, bool]:
    """The sample after which the whole flux stops growing, and whether it does stop."""
    peak = Fluxes(0.0, 0.0)
    for sample in samples:
        if sample is None:
            break
        if sample.whole < 1.01 * peak.whole:
            return peak, True
        if sample.whole > least:
            peak = sample
    return peak, False

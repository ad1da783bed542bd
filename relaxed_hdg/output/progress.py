"""A progress bar for a run."""

from collections.abc import Iterator

from ..solvers.time_stepper import TimeStepper

_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"


def run_with_progress(stepper: TimeStepper, until: float) -> Iterator[float]:
    """Return ``stepper.run(until)``, with a progress bar on rank 0 if standard error is a terminal.

    Parameters
    ----------
    stepper
        The stepper that takes the steps.
    until
        The final time.

    Returns
    -------
    Iterator[float]
        The time after each step. The errors are those of `TimeStepper.run`.
    """
    if not isinstance(stepper, TimeStepper):
        raise TypeError(f"run_with_progress takes a TimeStepper, not {type(stepper).__name__}")
    return _with_bar(stepper.run(until), stepper, float(until))


def _with_bar(times: Iterator[float], stepper: TimeStepper, until: float) -> Iterator[float]:
    from tqdm import tqdm

    start = stepper.flow.core.now()
    quiet = True if stepper.flow.mesh.comm.rank else None  # None asks tqdm to look for a terminal
    with tqdm(total=until - start, disable=quiet, bar_format=_FORMAT, leave=False) as bar:
        for time in times:
            if not bar.disable:
                bar.set_description_str(f"t = {time:.4g}", refresh=False)
                bar.update(min(time, until) - start - bar.n)
            yield time

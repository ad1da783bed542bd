"""The table of a benchmark whose sides run in turn, round after round."""

from collections.abc import Mapping, Sequence
from statistics import median

Round = Mapping[str, Mapping[str, float]]  # each side's figures; one side is "ours"


def print_medians(rounds: Sequence[Round], labels: Mapping[str, str]) -> None:
    """A row for each labelled figure. Ratios are taken within a round, so that drift cancels."""
    sides = rounds[0]
    print(f"{'':17}" + "".join(f"{name:>20}" for name in sides) + "   (and its ratio to ours)")
    for key, label in labels.items():
        line = f"{label:17}"
        for name, figures in sides.items():
            text = ""
            if key in figures:
                ratio = median(each[name][key] / (each["ours"][key] or 1) for each in rounds)
                text = f"{median(each[name][key] for each in rounds):.2f} ({ratio:.2f})"
            line += f"{text:>20}"
        print(line, flush=True)

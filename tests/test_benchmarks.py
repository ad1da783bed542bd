"""How the benchmarks run their sides and sum them up. Nothing here is timed."""

import benchmark_steady
import pytest
from _rounds import print_medians

STAND_IN = """
import os, pathlib, sys
pathlib.Path(os.environ["FIREDRAKE_CACHE_DIR"], "seen").write_text(
    f"{sys.argv[1:]} {os.environ.get('PYOP2_CACHE_DIR')}"
)
print("2 cells\\n| | this run | published |\\n| drag | 6.5 | 1 |\\n| lift | -0.25 | 2 |")
sys.exit("--fail" in sys.argv)
"""


def test_a_ratio_is_taken_within_each_round(capsys):
    """The ratio of the medians would be 4."""
    pairs = [(1, 8), (2, 6), (10, 20)]
    rounds = [{"ours": {"s": a, "MB": 5}, "peer": {"s": b}} for a, b in pairs]
    print_medians(rounds, {"s": "time", "MB": "memory"})
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header[:2] == ["ours", "peer"]
    assert rows == [["time", "2.00", "(1.00)", "8.00", "(3.00)"], ["memory", "5.00", "(1.00)"]]


def test_a_steady_run_has_its_own_cache(tmp_path, monkeypatch):
    (tmp_path / "demos").mkdir()
    (tmp_path / "demos/cylinder_3d.py").write_text(STAND_IN)
    monkeypatch.setenv("PYOP2_CACHE_DIR", "warm")
    found = benchmark_steady.run(tmp_path, ["-option"], str(tmp_path))
    assert (found["drag"], found["lift"]) == (6.5, -0.25)
    assert (tmp_path / "seen").read_text() == "['--steady', '-option'] None"
    with pytest.raises(SystemExit, match="failed"):
        benchmark_steady.run(tmp_path, ["--fail"], str(tmp_path))

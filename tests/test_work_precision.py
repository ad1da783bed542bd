"""The parts of demos/benchmark_work_precision.py that need no peer, compiler or clock."""

import math
from types import SimpleNamespace

import benchmark_work_precision as benchmark
import numpy as np
import pytest
from work_precision import cases, meshes, nektar, openfoam, openfoam_mesh, report
from work_precision.processes import Measurement, NotInstalled, OutOfTime, RunFailed
from work_precision.results import Estimate, Results, error_of, time_to_reach


def test_the_cylinder_error_is_the_largest_of_three_with_peaks_between_samples():
    times = np.linspace(0, 8, 81)
    drag = 1.002 * cases.JOHN["drag"] - (times - 3.936) ** 2
    lift = 0.997 * cases.JOHN["lift"] - (times - 5.693) ** 2
    errors = cases.cylinder_errors(np.column_stack([times, drag / 20, lift / 20]), -0.1116)
    assert errors == pytest.approx({"drag": 2e-3, "lift": -3e-3, "pressure_difference": 0})
    assert error_of({"errors": errors}) == pytest.approx(3e-3)


def test_a_run_that_blew_up_has_no_finite_error():
    errors = cases.cylinder_errors(np.array([[1, 1, 1], [2, math.nan, 1], [3, 1, 1]]), -0.1116)
    assert error_of({"errors": errors}) == math.inf
    assert error_of({"errors": {"drag": 1e-4, "lift": math.nan}}) == math.inf
    assert error_of({"failure": "stopped"}) == math.inf


def test_a_fluid_at_rest_has_a_beltrami_error_of_one():
    points = np.indices((8, 8, 8)) * cases.SIDE / 8
    exact = np.array(cases.beltrami_velocity(points, cases.END_TIME["beltrami"]))
    squared_error = (exact**2).sum(axis=0).mean() * cases.SIDE**3
    assert cases.beltrami_error(squared_error) == pytest.approx(1)


@pytest.mark.parametrize(
    ("points", "seconds", "kind"),
    [
        ([(1, 1e-2), (100, 1e-4)], 10, "interpolated"),
        ([(100, 1e-4), (50, math.inf), (1, 1e-2)], 10, "interpolated"),
        # The first run is lucky: its errors cancel.
        ([(0.5, 1e-4), (1, 1e-2), (100, 1e-4)], 10, "interpolated"),
        ([(2, 5e-4), (9, 1e-4)], 2, "at most"),
        ([(1, 1e-1), (10, 1e-2)], 100, "extrapolated"),
        ([(1, 1e-1), (10, 2e-1)], None, "not reached"),
        ([(1, 1e-1), (10, 9e-2)], None, "not reached"),
        ([(1, 1e-1)], None, "not reached"),
        ([], None, "not reached"),
    ],
)
def test_time_to_reach_an_error(points, seconds, kind):
    assert time_to_reach(points, 1e-3) == Estimate(pytest.approx(seconds), kind)


def test_the_table_says_what_is_extrapolated():
    runs = [(1, 1e-1), (10, 1e-2)]
    records = [{"seconds": time, "step_seconds": time, "errors": {"u": e}} for time, e in runs]
    row = report.table([report.Curve("openfoam", "OpenFOAM", "beltrami", "tensor", records)])
    assert "| hexahedra | not reached; 100 by extrapolation |" in row


def test_nektar_output():
    log = "Time-integration  : 2.5e+00s\n"
    log += "".join(f"L 2 error (variable {v}) : {e}\n" for v, e in zip("uvwp", (1, 2, 2, 9)))
    assert nektar.read_step_seconds(log) == 2.5
    assert nektar.read_squared_error(log) == 9
    with pytest.raises(RunFailed):
        nektar.read_squared_error("NaN found")
    forces = "# Time ...\n0 0 0 0 0 0 0 0 0 0\n8 0.1 0.05 0.15 0.02 0.004 0.024 7 7 7\n"
    points = "# History\n0 0 0 0\n0 0 0 0\n8 0 0 -0.9116\n8 0 0 -0.8\n"
    expected = {"drag": 0.016632, "lift": 0.004289, "pressure_difference": 0}
    assert nektar.read_cylinder(forces, points) == pytest.approx(expected, abs=1e-6)


def test_openfoam_output():
    log = "".join(f"ExecutionTime = {time} s  ClockTime = 9 s\n" for time in (3, 3.5, 4))
    assert openfoam.read_step_seconds(log) == 1.5
    forces = openfoam.read_forces("# Time\n0.5\t(2e-2 -1e-2 0)\t(7 7 0)\t(8 8 0)\n")
    assert forces == pytest.approx(np.array([[0.5, 2, -1]]))
    values = np.arange(6.0).reshape(2, 3)
    field = b"internalField   nonuniform List<vector> " + openfoam_mesh.binary_list(values) + b";"
    assert (openfoam_mesh.read_field(field) == values).all()


@pytest.mark.parametrize("shape", ["simplex", "tensor"])
def test_opposite_sides_of_the_box_match_face_by_face(shape):
    mesh = openfoam_mesh.poly_mesh(meshes.box(shape, 3))
    assert (mesh.owner[: len(mesh.neighbour)] < mesh.neighbour).all()
    for name, shift in zip("xyz", cases.SIDE * np.eye(3)):
        low, high = (mesh.cells.points[mesh.faces[mesh.patches[name + end]]] for end in "01")
        assert low[:, 0] + shift == pytest.approx(high[:, 0])
        assert low.mean(axis=1) + shift == pytest.approx(high.mean(axis=1))


def test_the_quadrilaterals_fill_the_channel_and_match_edge_by_edge():
    mesh = meshes.quadrilateral_channel(**meshes.QUADRILATERALS)
    edges = meshes.faces(mesh).reshape(-1, 2)
    first, last, _ = meshes.number_faces(edges)
    outer = edges[first[first == last]]
    lengths = np.linalg.norm(mesh.points[outer[:, 1]] - mesh.points[outer[:, 0]], axis=1)
    found = {name: lengths[mask].sum() for name, mask in meshes.boundaries(mesh, outer).items()}
    chords = 0.1 * (4 * math.sin(math.pi / 8) + 8 * math.sin(math.pi / 16))
    assert found == pytest.approx({"inlet": 0.41, "outlet": 0.41, "wall": 4.4, "cylinder": chords})


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """A code whose runs claim the time in their settings. `start` returns the runs it began."""
    started = []

    def run(job):
        seconds = job.settings["seconds"]
        started.append(seconds)
        if seconds > job.max_seconds:
            raise OutOfTime("stopped")
        return Measurement({"velocity": 1e-2 / seconds}, seconds, seconds, steps=1, cells=1)

    def start(*flags):
        started.clear()
        benchmark.main(benchmark.parser().parse_args(["--output", str(tmp_path), *flags]))
        return started

    ladders = {("beltrami", "simplex"): [{"seconds": seconds} for seconds in (1, 20, 100)]}
    code = SimpleNamespace(NAME="It", LADDERS=ladders, install=lambda _: None, run=run, start=start)
    monkeypatch.setattr(benchmark, "CODES", {"nektar": code})
    return code


def test_a_benchmark_resumes(stand_in, tmp_path, capsys):
    assert stand_in.start("--max-seconds", "5") == [1, 20]
    assert stand_in.start("--max-seconds", "5") == []
    assert stand_in.start("--plot-only") == []
    assert stand_in.start("--cases", "cylinder") == []
    assert stand_in.start() == [20, 100]
    stand_in.LADDERS["beltrami", "simplex"][2] = {"seconds": 50}
    capsys.readouterr()
    assert stand_in.start() == [50]
    assert "| It | tetrahedra | 10 | 10 | 2.0e-04 in 50 s |" in capsys.readouterr().out
    assert stand_in.start("--again") == [1, 20, 50]
    assert (tmp_path / "work_precision.png").exists()


def test_a_missing_peer_is_skipped_with_advice(stand_in, capsys):
    def install(cache):
        raise NotInstalled("Get it thus.")

    stand_in.start("--max-seconds", "5")
    stand_in.install = install
    assert stand_in.start() == []
    assert "It is not installed, so it is skipped.\nGet it thus." in capsys.readouterr().out


def test_another_file_is_not_taken_for_results(tmp_path):
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(ValueError, match="holds no results"):
        Results(tmp_path / "other.json")

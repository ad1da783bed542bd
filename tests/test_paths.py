"""Writers reach the file that was meant, and lose nothing that is there."""

import os
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import COMM_WORLD
from support import flow_of

from relaxed_hdg import (
    Checkpoint,
    CSVWriter,
    ParaViewWriter,
    TimeStepper,
    boundary_names,
    read_mesh,
    run_with_progress,
    save_checkpoint,
)


def frames(path):
    listed = ElementTree.parse(path).iter("DataSet")
    return [(float(frame.get("timestep")), path.parent / frame.get("file")) for frame in listed]


def writer_of(path, flow):
    """A function that writes the flow, by the path's suffix."""
    if str(path).endswith(".h5"):
        return lambda: save_checkpoint(path, flow)
    if str(path).endswith(".csv"):
        return CSVWriter(path, flow, [], append=True).write
    return ParaViewWriter(path, flow, append=True).write


def last_time_in(path):
    if path.suffix == ".h5":
        return Checkpoint(path).time
    if path.suffix == ".csv":
        return np.loadtxt(path, skiprows=1, ndmin=1)[-1]
    time, file = frames(path)[-1]
    assert file.exists()
    return time


@pytest.fixture(scope="module")
def flow():
    return flow_of("square")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["run.h5", "run.csv", "run.pvd"])
def test_a_link_stays_and_its_target_is_written(name, flow, shared_path):
    link, target = shared_path / f"latest_{name}", shared_path / "scratch" / name
    if COMM_WORLD.rank == 0:
        link.symlink_to(f"scratch/{name}")
    for time in (1, 2):  # at first the link leads nowhere
        flow.time.assign(time)
        writer_of(link, flow)()
        assert link.is_symlink() and last_time_in(target) == time


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["run.csv", "run.pvd"])
def test_a_writer_does_not_follow_a_change_of_directory(name, flow, shared_path, monkeypatch):
    (elsewhere := shared_path / "elsewhere").mkdir(exist_ok=True)
    monkeypatch.chdir(elsewhere if COMM_WORLD.rank else shared_path)
    write = writer_of(name, flow)
    monkeypatch.chdir(elsewhere)
    for time in (1, 2):
        flow.time.assign(time)
        write()
    assert last_time_in(shared_path / name) == 2 and not list(elsewhere.iterdir())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name", ["${RESULTS}/run.h5", "${RESULTS.h5", "${RESULTS}/run.pvd", r"a\b.h5", "12:00/run.h5"]
)
def test_a_path_is_taken_literally(name, flow, shared_path, monkeypatch):
    (elsewhere := shared_path / "elsewhere").mkdir(exist_ok=True)
    monkeypatch.setenv("RESULTS", "elsewhere")
    flow.time.assign(3)
    writer_of(shared_path / name, flow)()
    assert last_time_in(shared_path / name) == 3 and not list(elsewhere.iterdir())


@pytest.mark.parametrize("name", ["run.h5", "run.csv", "run.pvd"])
def test_a_pipe_is_not_replaced(name, flow, tmp_path):
    os.mkfifo(tmp_path / name)
    with pytest.raises(OSError, match="pipe or a device"):
        writer_of(tmp_path / name, flow)()
    assert (tmp_path / name).is_fifo()


@pytest.mark.parallel([1, 2])
def test_appending_leaves_the_frames_that_it_keeps(flow, shared_path):
    def write(writer, times):
        for time in times:
            flow.time.assign(time)
            flow.set_velocity((time, 0))
            writer.write()

    path = shared_path / "flow.pvd"
    resumed = ParaViewWriter(path, flow, append=True)
    write(ParaViewWriter(path, flow), [0, 2, 3, 1])
    kept = [file for time, file in frames(path) if time < 1.5]
    before = {own: own.read_bytes() for file in kept for own in file.parent.glob(f"{file.stem}*")}
    write(resumed, [1.5, 2, 2.5])
    times, files = zip(*frames(path))
    assert times == (0, 1, 1.5, 2, 2.5) and len(set(files)) == 5
    assert {file: file.read_bytes() for file in before} == before


def test_wrong_arguments_are_named(flow, tmp_path):
    stepper = TimeStepper(flow, dt=1e-3)
    for call, message in [
        (lambda: ParaViewWriter(tmp_path / "a.pvd", stepper), "a Flow, not TimeStepper"),
        (lambda: ParaViewWriter(None, flow), "path must be"),
        (lambda: CSVWriter(tmp_path / "a.csv", None, []), "a Flow, not NoneType"),
        (lambda: CSVWriter(tmp_path / "a.csv", flow, 2), "list of names"),
        (lambda: run_with_progress(flow, 1), "a TimeStepper, not Flow"),
        (lambda: Checkpoint(tmp_path / "a.h5", comm=None), "comm must be"),
        (lambda: read_mesh(tmp_path / "a.msh", comm=flow.mesh), "comm must be"),
        (lambda: boundary_names(flow), "mesh, not Flow"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="is no scalar of this flow"):
        stepper.scalar_ksp(stepper)
    with pytest.raises(TypeError, match="one number, not ndarray"):
        CSVWriter(tmp_path / "a.csv", flow, ["drag"]).write(flow.force(4))

"""Writers when there is no room, and at awkward paths."""

import errno
import resource
import shutil
import subprocess
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
from firedrake import COMM_WORLD
from support import busy_flow, flow_of, mesh_of

from relaxed_hdg import Checkpoint, CSVWriter, ParaViewWriter, save_checkpoint
from relaxed_hdg.output import checkpoint as checkpoint_module


def contents(folder):
    COMM_WORLD.barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM_WORLD.barrier()
    return found


@contextmanager
def size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def on_first_rank(*command):
    status = None if COMM_WORLD.rank else subprocess.run(command, capture_output=True).returncode
    return COMM_WORLD.bcast(status) == 0


@pytest.fixture(params=["size limit", "small disk"])
def disk(request, shared_path):
    """A folder, and a context in which it has room for about so many bytes."""
    if request.param == "size limit":
        yield shared_path, size_limit
        return
    mount = "mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", shared_path
    if not (shutil.which("mount") and on_first_rank(*mount)):
        pytest.skip("cannot mount a small disk")

    @contextmanager
    def filled(room):
        COMM_WORLD.barrier()
        if COMM_WORLD.rank == 0:
            (shared_path / "filler").write_bytes(bytes(shutil.disk_usage(shared_path).free - room))
        COMM_WORLD.barrier()
        try:
            yield
        finally:
            on_first_rank("rm", shared_path / "filler")

    yield shared_path, filled
    COMM_WORLD.barrier()
    on_first_rank("umount", "--lazy", shared_path)


@contextmanager
def refused(name):
    with pytest.raises(OSError, match=name) as caught:
        yield
    assert caught.value.errno in (errno.ENOSPC, errno.EFBIG)


@pytest.mark.parallel([1, 2])
def test_a_checkpoint(disk):
    (folder, room_for), flow = disk, flow_of("square")
    save_checkpoint(folder / "run.h5", flow)
    before = contents(folder)
    flow.time.assign(1)
    for share in (0, 0.3, 0.95):
        with room_for(int(share * len(before[folder / "run.h5"]))), refused("run.h5"):
            save_checkpoint(folder / "run.h5", flow)
        assert contents(folder) == before
    save_checkpoint(folder / "run.h5", flow)
    assert Checkpoint(folder / "run.h5").time == 1


@pytest.mark.parallel([1, 2])
def test_paraview(disk):
    (folder, room_for), flow = disk, flow_of("square")
    writer = ParaViewWriter(folder / "flow.pvd", flow)
    writer.write()
    before = contents(folder)
    flow.time.assign(1)
    for own in (writer, ParaViewWriter(folder / "flow.pvd", flow)):
        with room_for(100), refused("frame_"):
            own.write()
        assert contents(folder) == before
    writer.write()
    assert (folder / "flow.pvd").read_text().count("<DataSet") == 2


@pytest.mark.parallel(2)
def test_paraview_when_one_rank_has_no_room(shared_path):
    flow = flow_of("square")
    ParaViewWriter(shared_path / "flow.pvd", flow).write()
    before = contents(shared_path)
    flow.set_velocity((1, 0))
    with size_limit(100) if COMM_WORLD.rank else nullcontext(), refused("frame_0_1"):
        ParaViewWriter(shared_path / "flow.pvd", flow).write()
    assert contents(shared_path) == before


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("resumed", [False, True])
def test_csv_keeps_whole_rows(resumed, disk):
    (folder, room_for), flow = disk, flow_of("square")
    columns, row = ["value"] * 500, [1 / 3] * 500  # a row is longer than a block of the disk
    writer = CSVWriter(folder / "rows.csv", flow, columns)
    writer.write(*row)
    if resumed:
        writer = CSVWriter(folder / "rows.csv", flow, columns, append=True)
    before = contents(folder)
    flow.time.assign(1)
    room = 100 + (room_for is size_limit) * len(before[folder / "rows.csv"])
    with room_for(room), refused("rows.csv"):
        writer.write(*row)
    assert contents(folder) == before
    for time in (2, 3):
        flow.time.assign(time)
        writer.write(*row)
    table = np.loadtxt(folder / "rows.csv", delimiter=",", skiprows=1)
    assert table.tolist() == [[time, *row] for time in (0, 2, 3)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "kind, cells", [("square", 1), ("periodic square", 40), ("curved cube", 6)]
)
def test_the_room_asked_for_is_enough_and_not_much_more(kind, cells, shared_path, monkeypatch):
    asked = []
    monkeypatch.setattr(checkpoint_module, "check_room", lambda path, size: asked.append(size))
    flow = busy_flow(mesh_of(kind, cells), "periodic" in kind)
    save_checkpoint(shared_path / "run.h5", flow)
    size = (shared_path / "run.h5").stat().st_size
    assert size < COMM_WORLD.bcast(asked)[0] < 1.5 * size + 2e5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name", ["folder/" * 40 + "run.h5", "é" * 120 + ".h5", "at 12:30/run.h5"], ids=len
)
def test_awkward_checkpoint_paths(name, shared_path):
    flow = flow_of("square")
    flow.time.assign(3)
    save_checkpoint(shared_path / name, flow)
    assert Checkpoint(shared_path / name).time == 3
    assert list(contents(shared_path)) == [shared_path / name]

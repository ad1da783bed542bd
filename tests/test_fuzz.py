"""Damaged files give the right result or a clear error, and quickly."""

import re
import time

import numpy as np
import pytest
from firedrake import assemble, ds, dx
from forked_readers import forked_readers  # noqa: F401
from support import DATA, write_periodic_channel

from relaxed_hdg import Checkpoint, boundary_names, read_mesh

CLEAR = "damaged|truncated|not a Gmsh mesh|Export|[Rr]emesh|periodic=False|in 3D|not written"


def outcome(read, path, content):
    """None if the file is refused."""
    path.write_bytes(content)
    start = time.perf_counter()
    try:
        return read(path)
    except ValueError as error:
        assert re.search(CLEAR, str(error))
        return None
    finally:
        assert time.perf_counter() - start < 10


def with_broken_structure(content, random):
    """A line is lost or doubled, or a count or a number is no longer one."""
    lines = content.split(b"\n")
    first = lines.index(b"$EndPhysicalNames")  # a lost name leaves a valid file
    line, kind = random.integers(first, len(lines) - 1), random.integers(4)
    if kind < 2:
        lines[line : line + 1] = [lines[line]] * 2 * kind
        return b"\n".join(lines)
    if kind == 2:
        line = 1 + lines.index(random.choice([b"$Nodes", b"$Elements", b"$Periodic"]))
    words = lines[line].split()
    wrong = [b"0", b"2", b"-1", b"999999999", b"9" * 30] if kind == 2 else [b"x", b"", b"\xff"]
    words[random.integers(len(words))] = random.choice(wrong)
    lines[line] = b" ".join(words)
    return b"\n".join(lines)


def with_broken_bytes(content, random):
    start, length = random.integers(len(content)), random.integers(1, 9)
    other = random.choice([length, 0, 2 * length])
    return content[:start] + random.bytes(other) + content[start + length :]


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_text_meshes(version, tmp_path):
    path, random = tmp_path / "mesh.msh", np.random.default_rng(12)
    whole = write_periodic_channel(path, MshFileVersion=version).read_bytes()
    for _ in range(20):
        if mesh := outcome(read_mesh, path, with_broken_structure(whole, random)):
            walls = ds(boundary_names(mesh)["walls"], domain=mesh)
            sizes = [assemble(1 * measure) for measure in (dx(mesh), ds(mesh), walls)]
            assert sizes == pytest.approx([1, 2, 2])


@pytest.mark.filterwarnings("ignore:.*no side of any cell", "ignore:overflow")
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_binary_meshes(version, tmp_path):
    """Other bytes may be another valid mesh, so there is no one right result."""
    path, random = tmp_path / "mesh.msh", np.random.default_rng(12)
    whole = write_periodic_channel(path, MshFileVersion=version, Binary=1).read_bytes()
    for _ in range(12):
        if mesh := outcome(read_mesh, path, with_broken_bytes(whole, random)):
            assert 0 < assemble(1 * dx(mesh)) < np.inf


def test_checkpoints(tmp_path):
    path, random = tmp_path / "run.h5", np.random.default_rng(12)
    whole = (DATA / "checkpoint_format_1.h5").read_bytes()
    assert outcome(Checkpoint, path, whole).time == 5e-3
    for _ in range(100):
        cut = random.integers(len(whole))
        for content in (with_broken_bytes(whole, random), whole[:cut], whole[: cut % 60]):
            assert content == whole or outcome(Checkpoint, path, content) is None
    path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    with pytest.raises(ValueError, match="Git LFS pointer"):
        Checkpoint(path)

"""The mesh parsers give the right mesh or a clear error, within a cap on time and on memory.

For a longer run, set FUZZ_TRIALS and FUZZ_SEED, and pass -s to see the counts.
"""

import gzip
import os
import re
import resource
from collections import Counter

import forked_readers
import meshio
import numpy as np
import pytest
import text_files
from support import write_periodic_channel
from tagged_boxes import box
from written_meshes import exodus_of, openfoam_of

from relaxed_hdg.mesh import mesh_file
from relaxed_hdg.mesh.cell_list import cell_list, sides_of

TRIALS, SEED = int(os.getenv("FUZZ_TRIALS", 10)), int(os.getenv("FUZZ_SEED", 12))
CAPS = {resource.RLIMIT_CPU: 10, resource.RLIMIT_DATA: 2**30}  # seconds and bytes
OVER_A_CAP = "did not come to an end|[Aa]llocate|MemoryError|bad_alloc"
REMEDY = "[Ee]xport|[Rr]emesh|periodic=False|mesh the volume|copy that too|put the surface"
NUMBER = re.compile(rb'(?<![^\s(=">])-?[0-9a-f][-+.0-9a-fDE]*(?![^\s()";<])')
EXTREMES = [b"0", b"1", b"2", b"7", b"-1", b"0.5", b"999999999", b"9" * 30, b"1e999", b"nan"]
WORDS = [b"\0\0\0\0", b"\0\0\0\1", b"\1\0\0\0", b"\x7f\xff\xff\xff", b"\xff\xff\xff\x7f"]


def write_xdmf(path):
    mesh = box("plane", 0)
    tags = [np.zeros(len(cells), int) for cells in mesh.cells.values()] + [*mesh.tags.values()]
    own = meshio.Mesh(mesh.points, mesh.cells | mesh.facets, cell_data={"markers": tags})
    own.write(path, "xdmf", data_format="XML")


def write_openfoam(path, **settings):
    openfoam_of(box("solid", 0), path, **settings)
    for packed in path.rglob("*.gz"):  # or gzip would find the damage
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()


SAMPLES = {
    "Fluent": lambda path: path.write_bytes(text_files.fluent()),
    "binary Fluent": lambda path: path.write_bytes(text_files.fluent("double")),
    "SU2": lambda path: path.write_bytes(text_files.periodic_su2()),
    "UNV": lambda path: path.write_bytes(text_files.solid_unv()),
    "Netgen": lambda path: path.write_bytes(text_files.OLD_NETGEN),
    "Gmsh 2.2": lambda path: write_periodic_channel(path, MshFileVersion=2.2),
    "Gmsh 4.1": lambda path: write_periodic_channel(path, MshFileVersion=4.1),
    "binary Exodus": lambda path: exodus_of(box("solid", 0), path),
    "binary Exodus in netCDF-4": lambda path: exodus_of(box("solid", 0), path, version=4),
    "XDMF": write_xdmf,
    "OpenFOAM": write_openfoam,
    "binary OpenFOAM": lambda path: write_openfoam(path, binary=True),
}
# A library reads part of these, and may crash in its own process.
WITH_A_LIBRARY = "Netgen", "Gmsh 2.2", "Gmsh 4.1", "binary Exodus in netCDF-4"


def a_number(content, random):
    return random.choice([found.span() for found in NUMBER.finditer(content)])


def truncated(content, random):
    return content[: random.integers(len(content))]


def with_broken_structure(content, random):
    """The file ends early, a line is lost or doubled, or a number is no longer one."""
    kind = random.integers(4)
    if kind < 2:
        lines = content.split(b"\n")
        line = random.integers(len(lines))
        lines[line : line + 1] = [lines[line]] * 2 * kind
        return b"\n".join(lines)
    start, end = a_number(content, random)
    if kind == 2:
        return content[:start]
    return content[:start] + [b"x", b"", b"\xff", b"1-1"][random.integers(4)] + content[end:]


def with_other_values(content, random):
    """These may give another valid mesh, so there is no one right result."""
    for _ in range(random.integers(1, 4)):
        start = random.integers(len(content))
        if random.integers(2):
            end, other = start + random.integers(9), random.bytes(random.integers(9))
        elif b"\0\0\0" in content:
            start -= start % 4
            end, other = start + 4, WORDS[random.integers(len(WORDS))]
        else:
            start, end = a_number(content, random)
            other = EXTREMES[random.integers(len(EXTREMES))]
        content = content[:start] + other + content[end:]
    return content


def read(path):
    with np.errstate(all="ignore"):
        return cell_list(mesh_file.read_elements(path, None, True))


def outcome(path, damage, random):
    """The mesh or the message, with one of its files damaged."""
    file = random.choice(sorted(path.glob("*/*/*"))) if path.is_dir() else path
    content = file.read_bytes()
    file.write_bytes(damage(content, random))
    try:
        mesh = read(path)
    except ValueError as error:
        mesh = str(error)
        assert re.search(REMEDY, mesh) and not re.search(OVER_A_CAP, mesh), mesh
    file.write_bytes(content)
    return mesh


def shapes(simplices):
    return {frozenset(map(tuple, simplex)) for simplex in simplices.tolist()}


def check_same(mesh, whole):
    """A file that has lost names, or all its tags, can be a valid one."""
    assert (shapes(mesh.nodes), len(mesh.vertices)) == (shapes(whole.nodes), len(whole.vertices))
    assert list(mesh.facet_tags) in ([], list(whole.facet_tags))
    for tag, sides in mesh.facet_tags.items():
        expected = sides_of(whole.nodes)[whole.facet_tags[tag]]
        assert shapes(sides_of(mesh.nodes)[sides]) == shapes(expected)
    assert all(tags == whole.names.get(name, tags) for name, tags in mesh.names.items())


@pytest.fixture(scope="module")
def servers():
    """Apart from those of the other tests, since their caps cannot be lifted."""
    yield (own := {})
    for server in own.values():
        server.communicate()


@pytest.fixture
def sample(name, servers, monkeypatch, tmp_path):
    """Its path and its mesh. From then on its reader is under the caps, which forks inherit."""
    monkeypatch.setattr(mesh_file, "launch", forked_readers.launch)
    monkeypatch.setattr(forked_readers, "SERVERS", servers)
    SAMPLES[name](path := tmp_path / "mesh.msh")
    whole = read(path)
    for server in servers.values():
        for kind, most in CAPS.items():
            resource.prlimit(server.pid, kind, (most, most + 1))
    return path, whole


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(name, sample):
    (path, whole), random, counts = sample, np.random.default_rng(SEED), Counter()
    detectable = truncated if name.startswith("binary") else with_broken_structure
    for damage in [detectable, with_other_values] * TRIALS:
        result = outcome(path, damage, random)
        if isinstance(result, str):
            assert name in WITH_A_LIBRARY or "crashed" not in result
            counts["refused in a library's words" if "its reader" in result else "refused"] += 1
        elif damage is detectable:
            check_same(result, whole)
            counts["right"] += 1
        else:
            counts["read"] += 1
    print(name, dict(counts))
    assert counts["right"] + counts["read"] < 1.5 * TRIALS  # or the damage is none


@pytest.mark.parametrize("name", ["Fluent", "SU2", "UNV", "Netgen", "Gmsh 2.2", "OpenFOAM"])
def test_long_repetitions_stay_within_the_caps(name, sample):
    """A pattern that backtracks would need hours for these."""
    random = np.random.default_rng(SEED)
    for piece in (b" ", b"\n", b"(", b'\\"', b"1", b"a ", b"/* ", b"\n$Comments\n"):

        def lengthened(content, random, piece=piece):
            start = random.choice([len(content) // 10, len(content) - 30])
            return content[:start] + piece * 100_000 + content[start:]

        assert "crashed" not in str(outcome(sample[0], lengthened, random))

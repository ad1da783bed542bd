"""Reading of a mesh file, and of any file that tags its facets, in subprocesses of one rank."""

import os
import pickle
import re
import signal
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from .formats import reader_of
from .joining import join_pieces, nearest_vertices
from .readers.elements import Elements

_FACET_FILES = ("{}_facet_region", "{}_facets", "{}_facet", "{}_boundaries", "facet_{}")
_OPENFOAM_FILE = re.compile(r"(points|faces|owner|neighbour|boundary)(\.gz)?|.*\.(foam|OpenFOAM)")
_REMEDIES = {
    "gmsh": "pip install gmsh; on Debian it links libglu1-mesa, libxcursor1, libxft2 and "
    "libxinerama1. Where pip has none, as on ARM Linux, put the system's on PYTHONPATH: Debian's "
    "is python3-gmsh",
    "netgen": "pip install netgen-mesher",
    "meshio": "pip install meshio",
    "vtk": "pip install vtk",
}
# The folder `readers` becomes a package by itself, so that the process need not import Firedrake.
_PROGRAM = """
import importlib, sys, types
package = sys.modules["_relaxed_hdg_readers"] = types.ModuleType("_relaxed_hdg_readers")
package.__path__ = [sys.argv[1]]
importlib.import_module("_relaxed_hdg_readers.program").main(*sys.argv[2:])
"""


def launch(arguments: list[str]) -> tuple[int, bytes]:
    """Run `readers.program.main` in a new process, and return its exit code and standard error."""
    command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).with_name("readers"))]
    serial = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # threads count against the memory limit
    run = subprocess.run(
        command + arguments, capture_output=True, stdin=subprocess.DEVNULL, env=serial
    )
    return run.returncode, run.stderr


def _broken_package(traceback: str, reader: str) -> str:
    """Return the package whose import has failed. One reader may need several."""
    imported = re.findall(rf"^ +(?:import|from) ({'|'.join(_REMEDIES)})", traceback, re.M)
    return imported[0] if imported else next((name for name in _REMEDIES if name in reader), "vtk")


def _run(reader: str, path: Path, periodic: bool, mesh: Path | None = None) -> Elements:
    """Run a reader in a new process, and return its elements with three coordinates a node.

    If `path` is a facet file, `mesh` is the file whose facets it tags.
    """
    with TemporaryDirectory() as folder:
        code, errors = launch([reader, str(path), folder, "1" * periodic, str(mesh or "")])
        if code > 0 and b"Traceback" in errors:
            package = _broken_package(errors.decode(errors="replace"), reader)
            raise ImportError(
                f"read_mesh needs a working {package} package ({_REMEDIES[package]}):\n"
                + errors.decode(errors="replace")[-300:]
            )
        if code:
            fate = "did not come to an end" if code == -signal.SIGXCPU else "crashed"
            raise ValueError(
                f"it is damaged, or too large for the memory: its reader {fate}. Export it again"
            )
        outcome = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(outcome, str):
        raise ValueError(re.sub(re.escape(folder) + r"/input\.\w+", "the file", outcome))
    elements = Elements(**outcome)
    elements.points = np.pad(elements.points, ((0, 0), (0, 3 - elements.points.shape[1])))
    return elements


def _facet_file_beside(path: Path) -> Path | None:
    """Return the file beside a mesh that has a conventional name for its facet tags, if any."""
    name = path.name.removesuffix(".gz")
    stem = Path(name).stem
    suffix = Path(name).suffix
    names = (form.format(stem) + suffix + gz for form in _FACET_FILES for gz in ("", ".gz"))
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def _nodes_by_tag(elements: Elements, dim: int) -> dict[int, set[int]]:
    nodes = defaultdict(set)
    for own_dim, tag, members in elements.groups:
        if own_dim == dim:
            nodes[tag].update(members.ravel().tolist())
    return nodes


def _add_facets(elements: Elements, other: Elements) -> None:
    """Replace the facet tags of `elements` by those of the facet file `other`.

    The facet file may have only some of the nodes, in another order and precision.
    """
    dim = elements.dim - 1
    groups = [group for group in other.groups if group[0] == dim]
    if not groups:
        raise ValueError("it tags no facets. Give each a positive integer as cell data")
    used = np.unique(np.concatenate([nodes.ravel() for *_, nodes in groups]))
    numbers = np.arange(len(other.points))
    is_joined = elements.pieces is not None and np.ptp(elements.pieces) > 0
    if is_joined or not np.array_equal(elements.points, other.points):
        numbers[used] = nearest_vertices(elements, other.points[used])
        if (numbers < 0).any():
            raise ValueError("its nodes are not those of the mesh. Export both files again")
    before = _nodes_by_tag(elements, dim)
    elements.groups = [group for group in elements.groups if group[0] == elements.dim]
    elements.groups += [(dim, tag, numbers[nodes]) for _, tag, nodes in groups]
    # A name must not follow its number to other facets.
    after = _nodes_by_tag(elements, dim)
    moved = {(dim, tag) for tag, nodes in before.items() if nodes != after[tag]}
    elements.names = [entry for entry in elements.names if entry[:2] not in moved] + other.names
    elements.warnings += other.warnings


def _files_in(folder: Path) -> tuple[Path, Path]:
    """Return the volume file and the folder of boundaries in SimVascular's mesh-complete."""
    volumes = sorted(folder.glob("[!.]*.mesh.vtu")) or sorted(folder.glob("[!.]*.vtu"))
    if len(volumes) == 1 and (folder / "mesh-surfaces").is_dir():
        return volumes[0], folder / "mesh-surfaces"
    raise ValueError(
        "it is a folder, but no OpenFOAM case with constant/polyMesh/owner, nor SimVascular's "
        "mesh-complete with one .vtu file and mesh-surfaces. Give the mesh's own file or folder"
    )


def _polymesh_of(path: Path) -> Path | None:
    """Return the folder with OpenFOAM's mesh, or None if the path leads to no such folder.

    The path may be that folder, a file in it, its case, or a .foam file.
    """
    case = path.parent if _OPENFOAM_FILE.fullmatch(path.name) and path.is_file() else path
    folders = case, case / "polyMesh", case / "constant" / "polyMesh"
    return next((own for own in folders if own.is_dir() and any(own.glob("owner*"))), None)


def read_elements(path: Path, facets: Path | None, periodic: bool) -> Elements:
    """Read the elements of a mesh file or folder, with their tags and names.

    The errors do not name `path`, which the caller adds.

    Parameters
    ----------
    path
        A mesh file, an OpenFOAM case, or SimVascular's folder mesh-complete.
    facets
        A file or folder with the boundary's tags. If None, the conventional ones of XDMF, DOLFIN
        XML and SimVascular are looked for.
    periodic
        Whether to read the pairs of periodic nodes.
    """
    if foam := _polymesh_of(path):
        reader = "openfoam.read"
        path = foam
    else:
        if path.is_dir():
            path, surfaces = _files_in(path)
            facets = facets or surfaces
        reader = reader_of(path)
    elements = _run(reader, path, periodic)
    if elements.dim < 2:
        raise ValueError("it has no triangles, tetrahedra or other cells. Export those too")
    join_pieces(elements)
    if facets is None and re.search("xdmf|dolfin", reader):
        facets = _facet_file_beside(path)
    if facets is not None:
        try:
            reader = "with_vtk.read_surfaces" if facets.is_dir() else reader_of(facets)
            _add_facets(elements, _run(reader, facets, False, path))
        except ValueError as error:
            raise ValueError(f"its facet file is {facets}, and {error}") from None
    return elements

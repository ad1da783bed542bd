"""Has a mesh file read on one rank, with the file that tags its facets."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial import KDTree

from .formats import reader_of
from .readers.elements import Elements

_FACET_FILES = ("{}_facet_region", "{}_facets", "{}_facet", "{}_boundaries", "facet_{}")
_REMEDIES = {
    "gmsh": "pip install gmsh; on Debian it links libglu1-mesa, libxcursor1, libxft2 and "
    "libxinerama1. Where pip has none, as on ARM Linux, put the system's on PYTHONPATH: Debian's "
    "is python3-gmsh",
    "netgen": "pip install netgen-mesher",
    "meshio": "pip install meshio vtk",
    "vtk": "pip install vtk",
}
_PROGRAM = (
    "import sys; sys.path.append(sys.argv[1]); from readers import program; "
    "program.main(*sys.argv[2:])"
)


def _run(reader: str, path: Path, periodic: bool, mesh: Path | None = None) -> Elements:
    with TemporaryDirectory() as folder:
        arguments = Path(__file__).parent, reader, path, folder, "1" * periodic, mesh or ""
        command = [sys.executable, "-P", "-c", _PROGRAM, *map(str, arguments)]
        serial = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each would count against its memory
        run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, env=serial)
        if run.returncode > 0 and b"Traceback" in run.stderr:
            package = next((name for name in _REMEDIES if name in reader), "meshio")
            raise ImportError(
                f"read_mesh needs a working {package} package ({_REMEDIES[package]}):\n"
                + run.stderr.decode(errors="replace")[-300:]
            )
        if run.returncode:
            raise ValueError(
                "it is damaged, or too large for the memory: its reader crashed. Export it again"
            )
        outcome = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(outcome, str):
        raise ValueError(re.sub(re.escape(folder) + r"/input\.\w+", "the file", outcome))
    elements = Elements(**outcome)
    lists = [nodes for *_, nodes in (*elements.blocks, *elements.groups)]
    if any(((nodes < 0) | (nodes >= len(elements.points))).any() for nodes in lists):
        raise ValueError("it is damaged: an element has a node that is missing. Export it again")
    elements.points = np.pad(elements.points, ((0, 0), (0, 3 - elements.points.shape[1])))
    return elements


def _facet_file_beside(path: Path) -> Path | None:
    name = path.name.removesuffix(".gz")
    stem, suffix = Path(name).stem, Path(name).suffix
    names = (form.format(stem) + suffix + gz for form in _FACET_FILES for gz in ("", ".gz"))
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def _add_facets(elements: Elements, other: Elements) -> None:
    """The other file may have only some of the nodes, in another order and precision."""
    groups = [group for group in other.groups if group[0] == elements.dim - 1]
    if not groups:
        raise ValueError("it tags no facets. Give each a positive integer as cell data")
    used = np.unique(np.concatenate([nodes.ravel() for *_, nodes in groups]))
    numbers = np.arange(len(other.points))
    if not np.array_equal(elements.points, other.points):
        tree = KDTree(np.nan_to_num(elements.points), balanced_tree=False)
        distances, numbers[used] = tree.query(np.nan_to_num(other.points[used]))
        if distances.max() > 1e-6 * np.abs(elements.points).max():
            raise ValueError("its nodes are not those of the mesh. Export both files again")
    elements.groups = [group for group in elements.groups if group[0] == elements.dim]
    elements.groups += [(dim, tag, numbers[nodes]) for dim, tag, nodes in groups]
    elements.names += other.names
    elements.warnings += other.warnings


def read_elements(path: Path, facets: Path | None, periodic: bool) -> Elements:
    """Its errors do not name the path."""
    reader = reader_of(path)
    elements = _run(reader, path, periodic)
    if elements.dim < 2:
        raise ValueError("it has no triangles, tetrahedra or other cells. Export those too")
    if facets is None and reader in ("with_meshio.read_xdmf", "with_meshio.read_dolfin"):
        facets = _facet_file_beside(path)
    if facets is not None:
        try:
            _add_facets(elements, _run(reader_of(facets), facets, False, path))
        except ValueError as error:
            raise ValueError(f"its facet file is {facets}, and {error}") from None
    return elements

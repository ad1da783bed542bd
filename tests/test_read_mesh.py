import codecs
import re
import warnings

import gmsh
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, SpatialCoordinate, as_vector, assemble, ds, dx
from forked_readers import forked_readers  # noqa: F401
from support import gmsh_model, norm, write_annulus, write_periodic_channel

from relaxed_hdg import (
    Flow,
    NoSlip,
    Outflow,
    StokesSolver,
    Velocity,
    boundary_names,
    describe_boundaries,
    read_mesh,
)

NODES = {1: (0, 0), 2: (2, 0), 3: (2, 1), 4: (0, 1), 5: (0.9, 0.4)}
CELLS = [(1, 2, 5), (2, 3, 5), (3, 4, 5), (4, 1, 5)]
EDGES = [(1, 4, 1), (2, 2, 3), (3, 1, 2), (3, 3, 4)]  # tag, and two nodes
NAMES = [(1, 1, "inlet"), (1, 2, "outlet"), (1, 3, "wall")]


def msh(nodes=NODES, cells=CELLS, edges=EDGES, names=NAMES, z=0, entity=None, points=()):
    """A channel in format 2.2."""
    elements = [f"15 2 {tag} {node} {node}" for tag, node in points]
    elements += [f"1 2 {tag} {a if entity is None else entity} {a} {b}" for tag, a, b in edges]
    elements += ["2 2 9 1 {} {} {}".format(*cell) for cell in cells]
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for dim, tag, name in names],
        "Nodes": [
            f"{number} {x} {y} {z(x, y) if callable(z) else z}" for number, (x, y) in nodes.items()
        ],
        "Elements": [f"{3 * index + 1} {element}" for index, element in enumerate(elements)],
    }
    body = "".join(f"${k}\n{len(v)}\n" + "\n".join(v) + f"\n$End{k}\n" for k, v in sections.items())
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body


def read(folder, content):
    path = folder / "a mesh é.msh"
    if COMM_WORLD.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_mesh(path)


def check_poiseuille(mesh, inlet="inlet", outlet="outlet", wall="wall"):
    x, y = SpatialCoordinate(mesh)
    u = as_vector((y * (1 - y), 0))
    boundaries = {inlet: Velocity(u), outlet: Outflow(), wall: NoSlip()}
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    assert norm(flow.velocity - u) + norm(flow.pressure - (4 - 2 * x)) < 1e-11
    np.testing.assert_allclose(flow.force(wall), (4, 0), atol=1e-11)


def renumbered(n):
    return 1000 - 7 * n


SAME_MESH = {
    "clean": msh(),
    "CRLF": msh().replace("\n", "\r\n"),
    "CR": msh().replace("\n", "\r"),
    "byte-order mark": codecs.BOM_UTF8 + msh().encode(),
    "UTF-16": msh().encode("utf-16"),
    "blank lines and no last line end": "\n" + msh().replace("\n", " \n\n").rstrip(),
    "blanks after the names of sections": msh().replace("\n", " \t\n"),
    "wrapped lines": msh().replace(" 2 2 9 1 ", " 2 2 9 1\n"),
    "a comment that names a section": msh() + "$Comments\nsee $Nodes\n$EndComments\n",
    "either orientation": msh(cells=[(2, 1, 5), (2, 3, 5), (5, 4, 3), (1, 5, 4)]),
    "gaps and unused nodes": msh(
        {renumbered(n): x for n, x in (NODES | {6: (9, 9)}).items()},
        [tuple(map(renumbered, cell)) for cell in CELLS],
        [(tag, renumbered(a), renumbered(b)) for tag, a, b in EDGES],
    ),
    "a name for a point too": msh(names=[(0, 3, "inlet"), *NAMES], points=[(3, 3)]),
    "a name for two tags": msh(edges=[*EDGES[:3], (4, 3, 4)], names=[*NAMES, (1, 4, "wall")]),
    "a curve in two groups": msh(edges=[(8, 1, 2), *EDGES, (8, 4, 1)]),
    "cells listed twice": msh(cells=CELLS * 2),
    "one entity for all curves": msh(entity=0),
    "flat at z = 1": msh(z=1),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("form", SAME_MESH)
def test_files_as_users_have_them(form, shared_path):
    check_poiseuille(read(shared_path, SAME_MESH[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_with_spaces_and_accents(encoding, tmp_path):
    names = [(1, 1, "entrée d'air"), (1, 2, "way out"), (1, 3, "Wände")]
    mesh = read(tmp_path, msh(names=names).encode(encoding))
    check_poiseuille(mesh, "entre\u0301e d'air", "way out", "Wände")


def test_large_tags_and_untagged_facets(tmp_path):
    mesh = read(
        tmp_path, msh(edges=[(200, 4, 1), (1001, 1, 2), (1001, 3, 4)], names=[(1, 200, "in")])
    )
    check_poiseuille(mesh, 200, "on_boundary", 1001)
    assert boundary_names(mesh) == {"in": (200,)}
    assert describe_boundaries(mesh).splitlines() == [
        "200 ('in'): 1 facets between (0, 0) and (0, 1)",
        "1001: 2 facets between (0, 0) and (2, 1)",
        "untagged, reached by 'on_boundary': 1 facets between (2, 0) and (2, 1)",
    ]
    with pytest.raises(ValueError, match=r"This mesh has 200 \('in'\), 1001"):
        check_poiseuille(mesh)


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_formats_with_a_curve_in_two_groups(version, binary, tmp_path):
    with gmsh_model(tmp_path / "channel.msh", MshFileVersion=version, Binary=binary) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        for name, curves in {"inlet": [4], "outlet": [2], "wall": [1, 3], "floor": [1]}.items():
            model.addPhysicalGroup(1, curves, name=name)
        model.addPhysicalGroup(2, [1], 50)
    mesh = read_mesh(tmp_path / "channel.msh")
    check_poiseuille(mesh)
    assert assemble(1 * ds(boundary_names(mesh)["floor"], domain=mesh)) == pytest.approx(2)
    assert assemble(1 * dx(50, domain=mesh)) == pytest.approx(2)
    with pytest.raises(ValueError, match="two conditions"):
        Flow(mesh, degree=1, viscosity=1, boundaries={"wall": NoSlip(), "floor": Outflow()})


def write_channel(path, partitions=0, **options):
    with gmsh_model(path, **options) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        for tag, name, curves in [(9, "inlet", [4]), (10, "outlet", [2]), (11, "wall", [1, 3])]:
            model.addPhysicalGroup(1, curves, tag, name)
        model.addPhysicalGroup(2, [1], 50)
    if partitions:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(path))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.partition(partitions)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
    return path


@pytest.mark.filterwarnings("error:.*no side of any cell")
@pytest.mark.parametrize(
    "options",
    [
        {"partitions": 3, "MshFileVersion": 2.2},
        {"partitions": 3, "MshFileVersion": 2.2, "Binary": 1},
        {"partitions": 3, "MshFileVersion": 2.2, "PartitionOldStyleMsh2": 0},
        {"partitions": 3, "MshFileVersion": 4.1},
        {"SaveAll": 1, "MshFileVersion": 4.1},
        *({"SaveParametric": 1, "MshFileVersion": version} for version in (2.2, 4.0, 4.1)),
    ],
    ids=str,
)
def test_export_options_keep_the_tags(options, tmp_path):
    mesh = read_mesh(write_channel(tmp_path / "channel.msh", **options))
    assert boundary_names(mesh) == {"inlet": (9,), "outlet": (10,), "wall": (11,)}
    assert assemble(1 * dx(50, domain=mesh)) == pytest.approx(2)
    check_poiseuille(mesh)


def test_version_2_with_all_elements_saved_says_where_the_tags_went(tmp_path):
    mesh = read_mesh(write_channel(tmp_path / "channel.msh", SaveAll=1, MshFileVersion=2.2))
    assert "Save all elements" in describe_boundaries(mesh)
    for inlet in ("inlet", 9):
        with pytest.raises(ValueError, match="has no facets.*Save all elements.*4.1"):
            check_poiseuille(mesh, inlet)


@pytest.mark.parallel([1, 2])
def test_tagged_lines_that_are_no_edges(shared_path):
    """One is a diagonal between vertices, and one has nodes of its own."""
    content = msh(
        NODES | {6: (1, 0.7), 7: (1, 0.8)},
        edges=[*EDGES, (3, 1, 3), (4, 6, 7)],
        names=[*NAMES, (1, 4, "plate")],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        mesh = read(shared_path, content)
    found = [re.search(r"1 elements with tag (.*) are no side", str(w.message)) for w in caught]
    assert [match[1] for match in found if match] == (
        [] if COMM_WORLD.rank else ["3 ('wall')", "4 ('plate')"]
    )
    with pytest.raises(ValueError, match="'plate', but no side of any cell"):
        check_poiseuille(mesh, wall="plate")
    with warnings.catch_warnings(), pytest.raises(UserWarning):
        warnings.simplefilter("error", UserWarning)
        read(shared_path, content)


@pytest.mark.parallel([1, 2])
def test_a_wall_that_also_has_an_interior_facet(shared_path):
    mesh = read(shared_path, msh(edges=[*EDGES, (3, 1, 5)]))
    assert "2 facets between (0, 0) and (2, 1), and interior" in describe_boundaries(mesh)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        check_poiseuille(mesh)
    told = [w for w in caught if "3 ('wall') also has interior facets" in str(w.message)]
    assert len(told) == (COMM_WORLD.rank == 0)


def test_a_module_of_the_users_does_not_hide_the_readers(tmp_path, monkeypatch):
    monkeypatch.undo()  # so that the reader starts as it does for users
    for name in ("readers", "program"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(1)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    assert boundary_names(read(tmp_path, msh()))["wall"] == (3,)


@pytest.mark.parametrize(
    "scale, origin, inlet, flat",
    [
        (1e-13, 0, "(0, 0) and (0, 1e-13)", "(1e-13, 0)"),
        (1e6, 0, "(0, 0) and (0, 1e+06)", "(1e+06, 0)"),
        (0.25, 5e6, "(5000000, 5000000) and (5000000, 5000000.25)", "(5000000.25, 5000000)"),
    ],
)
def test_places_are_given_in_any_units(scale, origin, inlet, flat, tmp_path):
    def moved(nodes):
        return msh({n: origin + scale * np.array(x) for n, x in nodes.items()})

    assert f"between {inlet}" in describe_boundaries(read(tmp_path, moved(NODES | {1: (1e-17, 0)})))
    with pytest.raises(ValueError, match=re.escape(f"degenerate cells at {flat}")):
        read(tmp_path, moved(NODES | {5: (1, 0)}))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("order, version, error", [(2, 2.2, 2e-3), (3, 4.1, 5e-4), (4, 4.1, 2e-6)])
def test_curved_triangles(order, version, error, shared_path):
    if COMM_WORLD.rank == 0:
        write_annulus(shared_path / "annulus.msh", order=order, MshFileVersion=version)
    mesh = read_mesh(shared_path / "annulus.msh")
    assert assemble(1 * dx(mesh)) == pytest.approx(3 * np.pi, abs=error)
    assert assemble(1 * ds(200, domain=mesh)) == pytest.approx(2 * np.pi, abs=error)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [2, 3])
def test_curved_tetrahedra(order, shared_path):
    if COMM_WORLD.rank == 0:
        with gmsh_model(shared_path / "ball.msh", dim=3, size=0.5, order=order, Binary=1) as model:
            model.occ.addSphere(0, 0, 0, 1)
            model.occ.synchronize()
    assert assemble(1 * dx(read_mesh(shared_path / "ball.msh"))) == pytest.approx(
        4 * np.pi / 3, rel=1e-3
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("version, order", [(2.2, 1), (4.1, 1), (4.1, 2)])
def test_a_periodic_section(version, order, shared_path):
    path = shared_path / "periodic.msh"
    if COMM_WORLD.rank == 0:
        write_periodic_channel(path, MshFileVersion=version, order=order)
    mesh = read_mesh(path)
    y = SpatialCoordinate(mesh)[1]
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={"walls": NoSlip()}, forcing=(2, 0))
    StokesSolver(flow).solve()
    assert norm(flow.velocity - as_vector((y * (1 - y), 0))) < 1e-11
    with pytest.raises(ValueError, match="interior facets.*periodic=False"):
        flow.flux("ends")
    assert assemble(1 * ds(2, domain=read_mesh(path, periodic=False))) == pytest.approx(2)


def test_unfit_gmsh_models(tmp_path):
    path = tmp_path / "model.msh"
    with pytest.raises(ValueError, match="incomplete"):
        read_mesh(write_annulus(path, order=3, SecondOrderIncomplete=1))
    with pytest.raises(ValueError, match="at least three cells"):
        read_mesh(write_periodic_channel(path, size=0.5, MeshSizeMin=0.5))
    for binary in (0, 1):
        whole = write_annulus(path, Binary=binary).read_bytes()
        for length in np.random.default_rng(binary).integers(30, len(whole) - 2, 8):
            path.write_bytes(whole[:length])
            with pytest.raises(ValueError, match="truncated"):
                read_mesh(path, comm=COMM_SELF)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "content, message",
    [
        ("", "not a Gmsh mesh"),
        ("Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (msh()[:-40], "truncated"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "git lfs pull"),
        (msh().replace("$Elements\n8", "$Elements\n7"), "as many entries as it says"),
        (msh().replace("$EndNodes\n", ""), "Nodes lacks its start or its end"),
        (msh() + "$Periodic\n1\n1 2 1\n1\n2 77\n$EndPeriodic\n", "nodes that it does not have"),
        (msh(cells=[(1, 2, 77)]), "damaged"),
        (msh(cells=[]), "no triangles or tetrahedra"),
        (msh(z=lambda x, y: x * y), "surface in 3D"),
        (msh(NODES | {5: (1, 0)}), "1 degenerate cells"),
        (msh(cells=[*CELLS, (1, 1, 2)]), "degenerate cells repeat a vertex"),
        (msh(NODES | {6: (0.5, 0.1)}, [*CELLS, (1, 5, 6)]), "more than two cells"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_unfit_files(content, message, shared_path):
    with pytest.raises(ValueError, match=message):
        read(shared_path, content)


@pytest.mark.parallel([1, 2])
def test_a_missing_file(shared_path):
    with pytest.raises(FileNotFoundError, match="nothing.msh"):
        read_mesh(shared_path / "nothing.msh")


@pytest.mark.parallel([1, 3])
def test_separate_pieces(shared_path):
    nodes = NODES | {n + 5: (x + 3, y) for n, (x, y) in NODES.items()}
    cells = CELLS + [tuple(n + 5 for n in cell) for cell in CELLS]
    mesh = read(
        shared_path, msh(nodes, cells, EDGES + [(tag + 5, a + 5, b + 5) for tag, a, b in EDGES])
    )
    boundaries = {(1, 6): Velocity((1, 0)), 2: Outflow(), "on_boundary": NoSlip()}
    with pytest.raises(ValueError, match="2 separate pieces"):
        Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries | {7: Outflow()})
    StokesSolver(flow).solve()
    assert (flow.flux(2), flow.flux(7)) == pytest.approx((1, 1))

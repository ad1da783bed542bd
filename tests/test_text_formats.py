"""Fluent, SU2, UNV, Netgen and MED files with the habits of the programs that write them."""

import gzip
from itertools import product
from math import factorial

import gmsh
import h5py
import meshio
import numpy as np
import pytest
import text_files
from forked_readers import forked_readers  # noqa: F401
from netgen import csg, geom2d, meshing
from support import gmsh_model
from tagged_boxes import box
from text_files import SOLID_AREAS, SOLID_VOLUME, fluent, solid_unv, su2, unv
from written_meshes import exodus_of

from relaxed_hdg.mesh.cell_list import cell_list, sides_of
from relaxed_hdg.mesh.mesh_file import read_elements
from relaxed_hdg.mesh.splitting import lattice


@pytest.fixture
def read(tmp_path):
    """From a file or its content to the list of simplices."""

    def read(content, periodic=True):
        path = tmp_path / "mesh"
        path.write_bytes(content if isinstance(content, bytes) else content.read_bytes())
        return cell_list(read_elements(path, None, periodic))

    return read


def size(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / factorial(edges.shape[1])


def corners(mesh):
    return mesh.nodes[:, : mesh.cells.shape[1]]


def areas(mesh, names):
    sides = sides_of(corners(mesh))
    return {
        name: sum(size(sides[mesh.facet_tags[tag]]) for tag in mesh.names[name]) for name in names
    }


def check_solid(mesh, accuracy=1e-13):
    assert size(corners(mesh)) == pytest.approx(SOLID_VOLUME, rel=accuracy, abs=0)
    assert areas(mesh, SOLID_AREAS) == pytest.approx(SOLID_AREAS, rel=accuracy, abs=0)
    assert mesh.warnings == []


@pytest.mark.parametrize("layout", ["case", "cubit", "foam", "single", "double"])
def test_fluent_layouts(layout, read):
    for seed in range(4):
        mesh = read(fluent(layout, seed))
        check_solid(mesh, 1e-6 if layout == "single" else 1e-13)
        assert mesh.names == {"inlet": [10], "lid": [16], "wall": [17]}
        assert list(mesh.cell_tags) == [2]


def test_fluent_warns_of_what_it_does_not_model(read):
    baffle = fluent().replace(b"(13 (3 1 3 2 0)", b"(13 (3 1 3 3 0)")
    with_shadow = b"""(2 2) (10 (1 1 4 1 2)(0 0 1 0 1 1 0 1))
        (13 (2 1 4 3 2)(1 2 1 0 2 3 1 0 3 4 2 0 4 1 2 0))
        (13 (3 5 5 3 2)(3 1 1 0)) (13 (4 6 6 3 2)(1 3 2 0))
        (39 (3 wall plate)()) (39 (4 wall plate-shadow)())"""
    for content, words in [
        (baffle, "'interior' lie between cells"),
        (with_shadow, "walls 'plate', 'plate-shadow' lie between cells"),
        (fluent(extra=b"(45 (2 fluid air)()) (45 (5 solid steel)())"), "solid zones"),
        (fluent(extra=b"(45 (2 fluid air)()) (45 (5 dead void)())"), "dead zones"),
        (fluent(extra=b"(18 (1 1 a 10)(4 5))"), "periodic zones stay boundaries"),
    ]:
        (warning,) = read(content).warnings
        assert words in warning
    assert read(content, periodic=False).warnings == []


@pytest.mark.parametrize(
    "content, message",
    [
        (fluent(extra=b"(58 (1 1 2 2)(2 2 3))"), "hanging nodes"),
        (fluent(extra=b"(13 (14 12 12 3 5)(5 1 2 3 4 5 1 0))"), "polyhedral"),
        (fluent("double")[:-400], "does not end"),
        (text_files.periodic_su2(partition=2), "one partition"),
        (b"NZONE= 2\nIZONE= 1\nNDIME= 2\nIZONE= 2\nNDIME= 2\n", "several zones"),
        (unv(np.eye(9, 2), [(43, *range(9))]), "type 43 with 9 nodes"),
        (text_files.OLD_NETGEN.replace(b"points\n4", b"points\n3"), "as many entries"),
        (text_files.OLD_NETGEN.replace(b"3 1 3 4", b"3 1 3 5"), "node outside 1 to 4"),
        (text_files.OLD_NETGEN.replace(b"2 0 2 3", b"2 0 0 3"), "node outside 1 to 4"),
        (b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Comments\na", "Comments does not end"),
        (b"$NOD\n0\n$ENDNOD\n", "Gmsh's format 1"),
        (gzip.compress(fluent())[:40], "gzip says"),
        (b"# " * 99 + b"\nno mesh", "not a Gmsh mesh"),
        (b"<!-- a -->\n" * 99 + b"<html>", "not a Gmsh mesh"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("periodic", [True, False])
def test_periodic_su2_loses_its_halo(periodic, read):
    mesh = read(text_files.periodic_su2(), periodic)
    assert size(corners(mesh)) == pytest.approx(1.5)
    assert areas(mesh, ["wall"]) == pytest.approx({"wall": 6})
    assert (len(mesh.vertices), mesh.warnings) == (6 if periodic else 8, [])


def bent(places):
    """A quadratic map, which `straightened` undoes."""
    return places + 0.1 * places[..., -1:] ** 2 * (np.arange(places.shape[-1]) == 0)


def straightened(points):
    return 2 * points - bent(points)


def check_bent(mesh, order, volume):
    """Each node must be the image of its own place in the straight simplex."""
    places, dim = straightened(mesh.nodes), mesh.vertices.shape[1]
    assert mesh.order == order
    np.testing.assert_allclose(places, lattice(dim, order) @ places[:, : dim + 1], atol=1e-12)
    assert size(places[:, : dim + 1]) == pytest.approx(volume)


# By VTK's type: the dimension, the volume, the type of the base, and where the element lies.
SU2_SHAPES = {
    5: (2, 1 / 2, 3, lambda x, y: x + y),
    9: (2, 1, 3, max),
    10: (3, 1 / 6, 5, lambda x, y, z: x + y + z),
    12: (3, 1, 9, max),
    13: (3, 1 / 2, 5, lambda x, y, z: x + y),
    14: (3, 1 / 3, 9, lambda x, y, z: max(x, y) + z),
}


@pytest.mark.parametrize("kind, order", list(product(SU2_SHAPES, [2, 3])))
def test_high_order_su2(kind, order, read):
    dim, volume, base_kind, reach = SU2_SHAPES[kind]
    steps = [i[::-1] for i in product(range(order + 1), repeat=dim) if reach(*i[::-1]) <= order]
    base = [100 * (order - 1) + base_kind, *(n for n, i in enumerate(steps) if not i[-1])]
    cell = [50000 * (order == 3) + 100 * (order - 1) + kind, *range(len(steps))]
    mesh = read(su2([cell], bent(np.array(steps) / order), [("base", [base])]))
    check_bent(mesh, order, volume)
    assert areas(mesh, ["base"]) == pytest.approx({"base": 0.5 if base_kind == 5 else 1})


GMSH_VOLUMES = {"Triangle": 1 / 2, "Quadrangle": 4, "Tetrahedron": 1 / 6, "Hexahedron": 8}
GMSH_VOLUMES |= {"Prism": 1}


def gmsh_element(path, family, order, incomplete):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model = gmsh.model
        kind = model.mesh.getElementType(family, order, incomplete)
        _, dim, _, count, places, _ = model.mesh.getElementProperties(kind)
        points = np.pad(bent(places.reshape(count, dim)), ((0, 0), (0, 3 - dim)))
        model.addDiscreteEntity(dim, 1)
        model.mesh.addNodes(dim, 1, np.arange(count) + 1, points.ravel())
        model.mesh.addElementsByType(1, kind, [], np.arange(count) + 1)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path.read_bytes() + b"NMARK= 0\n" * (path.suffix == ".su2")


@pytest.mark.parametrize("suffix", ["unv", "su2", "med"])
def test_quadratic_elements_of_gmsh(suffix, read, tmp_path):
    for family, incomplete in product(GMSH_VOLUMES, [True, False]):
        is_slow = suffix == "su2" or (suffix == "unv" and not incomplete)  # imports a library
        if is_slow and family != "Quadrangle":
            continue
        content = gmsh_element(tmp_path / f"cell.{suffix}", family, 2, incomplete)
        check_bent(read(content), 2, GMSH_VOLUMES[family])


def test_parabolic_unv_of_salome(read):
    """It calls a curved edge a tapered beam, and a pyramid a cubic wedge."""
    ring = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)]) / 2
    groups = [(0, "floor", 8, [1])]
    mesh = read(unv(bent(ring), [(45, *range(8)), (22, 0, 1, 2)], groups))
    check_bent(mesh, 2, 1)
    assert (areas(mesh, ["floor"]), mesh.names) == ({"floor": 1}, {"floor": [1]})
    base, apex = np.pad(ring, ((0, 0), (0, 1))), np.array([0.3, 0.4, 1])
    points = bent(np.vstack([base, (base[::2] + apex) / 2, apex]))
    mesh = read(unv(points, [(114, *range(13)), (45, *range(8))], groups))
    check_bent(mesh, 2, 1 / 3)
    assert areas(mesh, ["floor"]) == pytest.approx({"floor": 1})


@pytest.mark.parametrize("dataset", [2417, 2429, 2435, 2452, 2467, 2477])
def test_unv_groups(dataset, read):
    """The inlet and the fluid share a number, as Gmsh's groups of two dimensions may."""
    mesh = read(solid_unv(dataset=dataset).replace(b"\n", b"  \r\n"))
    check_solid(mesh)
    assert mesh.names == {"inlet": [1], "lid": [2]}
    check_solid(read(solid_unv(numbers=(5, 5, 5), dataset=dataset)))


def test_unv_warns_of_what_it_leaves_out(read):
    assert "groups of nodes ('inlet', " in read(solid_unv(kind=7)).warnings[0]
    assert "local coordinate system" in read(solid_unv(system=1)).warnings[0]


def med(path, names):
    cells = [("line", [(3, 0), (1, 2), (0, 1)]), ("triangle", [(0, 1, 2), (0, 2, 3)])]
    families = {"cell_tags": [[-1, -2, -3], [0, 0]]}
    mesh = meshio.Mesh([(0.0, 0), (4, 0), (4, 2), (0, 1)], cells, cell_data=families)
    mesh.cell_tags = {-number: [name] for number, name in enumerate(names, 1)}
    mesh.write(path, "med")
    return path


@pytest.mark.parametrize("kind", ["med", "su2", "unv"])
def test_a_group_called_by_a_number_has_that_tag(kind, read, tmp_path):
    names, edges = ("wall", "1", "2"), [(3, 0), (1, 2), (0, 1)]
    points, cell = [(0, 0), (4, 0), (4, 2), (0, 1)], range(4)
    contents = {
        "med": med(tmp_path / "mesh.med", names),
        "su2": su2([(9, *cell)], points, [(name, [(3, *e)]) for name, e in zip(names, edges)]),
        "unv": unv(
            points,
            [*((11, *edge) for edge in edges), (44, *cell)],
            [(n + 1, name, 8, [n]) for n, name in enumerate(names)],
        ),
    }
    mesh = read(contents[kind])
    assert mesh.names == {"wall": [3], "1": [1], "2": [2]}
    assert areas(mesh, names) == pytest.approx({"wall": 1, "1": 2, "2": 4})


def test_med_that_gmsh_would_read_in_part(read, tmp_path):
    with h5py.File(path := med(tmp_path / "mesh.med", "abc"), "a") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step["MAI/POG/INN"], step["MAI/POG/NOD"] = [1, 6], [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="only 2 of its elements.*POG"):
        read(path)
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/solid")
    with pytest.raises(ValueError, match="2 meshes"):
        read(path)


def test_packed_med(read, tmp_path):
    mesh = read(gzip.compress(med(tmp_path / "mesh.med", "abc").read_bytes()))
    assert areas(mesh, "abc") == pytest.approx({"a": 1, "b": 2, "c": 4})


@pytest.mark.parametrize("version", [2, 4])
def test_packed_exodus(version, read, tmp_path):
    exodus_of(source := box("solid", 0), path := tmp_path / "mesh.e", version=version)
    right = {source.names[tag]: area for tag, area in source.areas().items()}
    assert areas(read(gzip.compress(path.read_bytes())), right) == pytest.approx(right)


def test_old_netgen(read):
    mesh = read(text_files.OLD_NETGEN)
    assert mesh.names == {"inlet": [1], "outlet": [2], "wall": [3]}
    assert areas(mesh, mesh.names) == pytest.approx({"inlet": 1, "outlet": 2, "wall": 4 + 17**0.5})
    materials = {tag: size(corners(mesh)[cells]) for tag, cells in mesh.cell_tags.items()}
    assert materials == pytest.approx({1: 2, 2: 4})
    with_a_gap = text_files.OLD_NETGEN.replace(b" 1 0 4 1 -1", b" 7 0 4 1 -1")
    assert read(with_a_gap).names == {"outlet": [2], "wall": [3], "default": [7]}


def test_netgen_names_follow_their_numbers(read, tmp_path):
    (tmp_path / "duct.geo").write_text(
        """algebraic3d
        solid left = plane (0, 0, 0; -1, 0, 0) -bc=1 -bcname=inlet;
        solid right = plane (1, 0, 0; 1, 0, -0.75) -bc=5 -bcname=outlet;
        solid sides = orthobrick (-1, 0, 0; 3, 1, 1) -bc=3 -bcname=wall;
        solid duct = sides and left and right;
        tlo duct;
        """
    )
    csg.CSGeometry(str(tmp_path / "duct.geo")).GenerateMesh(maxh=2).Save(str(tmp_path / "a.vol"))
    mesh = read(tmp_path / "a.vol")
    assert mesh.names == {"inlet": [1], "wall": [3], "outlet": [5]}
    assert areas(mesh, mesh.names) == pytest.approx({"inlet": 1, "wall": 5.5, "outlet": 1.25})


def test_plane_netgen_boundaries(read, tmp_path):
    geometry, conditions = geom2d.SplineGeometry(), ("wall", "outlet", "wall", "inlet")
    ends = [geometry.AppendPoint(*point) for point in [(0, 0), (4, 0), (4, 2), (0, 1)]]
    for side, condition in enumerate(conditions):
        geometry.Append(["line", ends[side], ends[(side + 1) % 4]], bc=condition)
    geometry.GenerateMesh(maxh=2).Save(str(tmp_path / "a.vol"))
    right = {"inlet": 1, "outlet": 2, "wall": 4 + 17**0.5}
    assert areas(read(tmp_path / "a.vol"), right) == pytest.approx(right)


def test_netgen_joins_only_what_is_periodic(read, tmp_path):
    geometry = geom2d.SplineGeometry()
    a, b, c, d = (geometry.AppendPoint(*point) for point in [(0, 0), (2, 0), (2, 1), (0, 1)])
    geometry.Append(["line", a, b])
    right = geometry.Append(["line", b, c])
    geometry.Append(["line", c, d])
    geometry.Append(["line", a, d], leftdomain=0, rightdomain=1, copy=right)
    source = geometry.GenerateMesh(maxh=0.4)
    # As at the two sides of a thin layer.
    ends, kind = map(meshing.PointId, (1, 4)), meshing.IdentificationType.CLOSESURFACES
    source.AddPointIdentification(*ends, 1, kind)
    source.Save(str(path := tmp_path / "channel.vol"))
    mesh = read(path)
    outer = np.bincount(mesh.facets.ravel())[mesh.facets.ravel()] == 1
    assert size(sides_of(corners(mesh))[outer]) == pytest.approx(4)
    assert not read(path, periodic=False).periodic


@pytest.mark.parametrize("top, volume", [(1, 1 / 3), (4, 1)])
def test_second_order_netgen_solids(top, volume, read, tmp_path):
    source, ring = meshing.Mesh(dim=3), [(0, 0), (1, 0), (1, 1), (0, 1)]
    places = [(*x, 0) for x in ring] + [(*x, 1) for x in ring[:top]]
    nodes = [source.Add(meshing.MeshPoint(meshing.Pnt(*x))) for x in places]
    source.Add(meshing.Element3D(1, nodes))
    source.SecondOrder()
    source.Coordinates()[:] = bent(source.Coordinates())
    source.Save(str(tmp_path / "cell.vol"))
    check_bent(read(tmp_path / "cell.vol"), 2, volume)


def test_names_in_gmsh_2_0(read, tmp_path):
    with gmsh_model(path := tmp_path / "square.msh", size=1, MshFileVersion=2.2) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(1, [1], 5, "floor")
        model.addPhysicalGroup(2, [1], 6)
    content = path.read_bytes().replace(b"2.2 0 8", b"2 0 8").replace(b'1 5 "', b'5 "')
    assert areas(read(content), ["floor"]) == pytest.approx({"floor": 2})

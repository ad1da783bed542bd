"""One channel in every format, each file written here."""

import gzip

import gmsh
import meshio
import numpy as np
import pytest
from firedrake import COMM_WORLD, SpatialCoordinate, as_vector, assemble, ds, dx
from forked_readers import forked_readers  # noqa: F401
from netgen import occ
from support import gmsh_model, norm
from written_meshes import fluent_text, write_exodus

from relaxed_hdg import (
    Checkpoint,
    Flow,
    NoSlip,
    Outflow,
    StokesSolver,
    Velocity,
    boundary_names,
    read_mesh,
    refine,
    save_checkpoint,
)

# Coordinates that single precision would spoil, and cells of two shapes.
POINTS = np.array([(0, 0), (0.7, 0), (2, 0), (2, 1), (1.1, 1), (0, 1), (1.6, 0.3)])
TRIANGLES = np.array([(1, 2, 6), (2, 3, 6), (3, 4, 6), (4, 1, 6)])
QUADS = np.array([(0, 1, 4, 5)])
SPLIT = np.vstack([TRIANGLES, [(0, 1, 4), (0, 4, 5)]])
EDGES = np.array([(5, 0), (2, 3), (0, 1), (1, 2), (3, 4), (4, 5)])
TAGS = np.array([1, 2, 3, 3, 3, 3])
NAMES = "inlet", "outlet", "wall"
ZONES = dict(enumerate(NAMES, 1))
SPACE = np.pad(POINTS, ((0, 0), (0, 1)))


def check_poiseuille(mesh, keys):
    x, y = SpatialCoordinate(mesh)
    u = as_vector((y * (1 - y), 0))
    boundaries = dict(zip(keys, (Velocity(u), Outflow(), NoSlip())))
    flow = Flow(mesh, degree=2, viscosity=1, boundaries=boundaries)
    StokesSolver(flow).solve()
    assert norm(flow.velocity - u) + norm(flow.pressure - (4 - 2 * x)) < 1e-11
    corners = mesh.coordinates.dat.data_ro
    assert np.abs(corners[:, None] - POINTS).max(2).min(1).max(initial=0) < 1e-14


def with_meshio(kind, array="gmsh:physical", points=SPACE, **settings):
    def write(path):
        cells = [("line", EDGES), ("triangle", TRIANGLES), ("quad", QUADS)]
        mesh = meshio.Mesh(points, cells, cell_data={array: [TAGS, [0] * 4, [0]]})
        mesh.write(path, kind, **settings)

    return write


def xdmf_pair(path):
    meshio.Mesh(POINTS, [("triangle", SPLIT)]).write(path)
    facets = meshio.Mesh(POINTS[::-1], [("line", 6 - EDGES)], cell_data={"f": [TAGS]})
    facets.write(path.with_name("mesh_facets.xdmf"))


def xdmf_of_dolfinx(path):
    def item(values):
        kind, shape = "Int" if values.dtype == int else "Float", " ".join(map(str, values.shape))
        text = " ".join(map(repr, values.ravel().tolist()))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="XML">{text}</DataItem>'  # noqa: E501

    path.write_text(
        f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
        <Grid Name="mesh" GridType="Uniform">
          <Topology TopologyType="Triangle" NodesPerElement="3">{item(SPLIT)}</Topology>
          <Geometry GeometryType="XY">{item(POINTS)}</Geometry></Grid>
        <Grid Name="tags" GridType="Uniform">
          <xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
          <Topology TopologyType="PolyLine" NodesPerElement="2">{item(EDGES)}</Topology>
          <Attribute Name="tags" Center="Cell">{item(TAGS[:, None])}</Attribute></Grid>
        </Domain></Xdmf>"""
    )


def dolfin(markers):
    def write(path):
        meshio.Mesh(POINTS, [("triangle", SPLIT)]).write(path, "dolfin-xml")
        tags = {tuple(sorted(edge)): tag for edge, tag in zip(EDGES.tolist(), TAGS)}
        sides = [tuple(np.delete(sorted(cell), i).tolist()) for cell in SPLIT for i in range(3)]
        if markers == "collection":
            kind, entries = "mesh_value_collection", [
                f'<value cell_index="{n // 3}" local_entity="{n % 3}" value="{tags[side]}"/>'
                for n, side in enumerate(sides)
                if side in tags
            ]  # fmt: skip
        else:
            facets = sorted(set(sides)) if markers == "sorted" else dict.fromkeys(sides)
            kind, entries = "mesh_function", [
                f'<entity index="{n}" value="{tags.get(side, 0)}"/>'
                for n, side in enumerate(facets)
            ]  # fmt: skip
        text = f'<dolfin><{kind} type="uint" dim="1">{"".join(entries)}</{kind}></dolfin>'
        path.with_name("mesh_facet_region.xml").write_text(text)

    return write


def su2(path):
    def rows(kind, elements):
        return [" ".join(map(str, (kind, *element))) for element in elements]

    lines = ["% a channel", "NDIME= 2", "NELEM= 5", *rows(5, TRIANGLES), *rows(9, QUADS)]
    lines += ["NPOIN= 7", *(f"{x} {y} {n}" for n, (x, y) in enumerate(POINTS)), "NMARK= 3"]
    for tag, name in enumerate(NAMES, 1):
        own = EDGES[tag == TAGS]
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(own)}", *rows(3, own)]
    path.write_text("\r\n".join(lines))


def fluent(cells, types):
    tags = dict(zip(map(frozenset, EDGES.tolist()), TAGS))
    faces = [list(zip(cell, np.roll(cell, -1))) for cell in cells]
    text = fluent_text(POINTS, faces, lambda face: tags[frozenset(face)], types, ZONES)
    return lambda path: path.write_text(text)


def with_gmsh(suffix, mend=lambda content: content):
    def write(path):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            model = gmsh.model
            model.addDiscreteEntity(2, 1)
            model.mesh.addNodes(2, 1, np.arange(7) + 1, SPACE.ravel())
            for kind, cells in ((2, TRIANGLES), (3, QUADS)):
                model.mesh.addElementsByType(1, kind, [], cells.ravel() + 1)
            model.addPhysicalGroup(2, [1], 9, "fluid")
            for tag, name in enumerate(NAMES, 1):
                model.addDiscreteEntity(1, 4 - tag)
                model.mesh.addElementsByType(4 - tag, 1, [], EDGES[tag == TAGS].ravel() + 1)
                model.addPhysicalGroup(1, [4 - tag], tag, name)
            gmsh.write(str(own := path.with_suffix(suffix)))
        finally:
            gmsh.finalize()
        path.write_bytes(mend(own.read_bytes()))

    return write


def med_of_meshio(path):
    cells = [("line", EDGES), ("triangle", SPLIT)]
    mesh = meshio.Mesh(POINTS, cells, cell_data={"cell_tags": [-TAGS, [0] * 6]})
    mesh.cell_tags = {-tag: [name] for tag, name in enumerate(NAMES, 1)}
    mesh.write(path, "med")


def exodus(path):
    sides = [(5, 4)], [(2, 1)], [(5, 1), (1, 1), (3, 1), (5, 3)]
    sets = {(tag, name): own for tag, (name, own) in enumerate(zip(NAMES, sides))}
    write_exodus(path, POINTS, {(1, "TRI3"): TRIANGLES, (2, "QUAD4"): QUADS}, sets)


def netgen(path):
    from netgen import meshing

    mesh = meshing.Mesh(dim=2)
    nodes = [mesh.Add(meshing.MeshPoint(meshing.Pnt(*point))) for point in SPACE]
    fluid, parts = mesh.AddRegion("fluid", dim=2), [mesh.AddRegion(name, dim=1) for name in NAMES]
    for cell in (*TRIANGLES, *QUADS):
        mesh.Add(meshing.Element2D(fluid, [nodes[n] for n in cell]))
    for edge, tag in zip(EDGES, TAGS):
        mesh.Add(meshing.Element1D([nodes[n] for n in edge], index=parts[tag - 1]))
    mesh.Save(str(path))


NUMBERED = {
    "mesh.vtu": with_meshio("vtu"),
    "vmtk.vtu": with_meshio("vtu", "CellEntityIds", compression="lzma"),
    "own array.vtu": with_meshio("vtu", "markers"),
    "binary.vtk": with_meshio("vtk"),
    "ascii.vtk": with_meshio("vtk42", binary=False),
    "mixed.xdmf": with_meshio("xdmf", points=POINTS),
    "mesh.xdmf": xdmf_pair,
    "dolfinx.xdmf": xdmf_of_dolfinx,
}
NAMED = {
    "mesh.su2": su2,
    "fluent.msh": fluent([*TRIANGLES, *QUADS], " 0)(\n1 1 1 1 3\n))"),
    "old fluent.msh": fluent(SPLIT, "))"),
    "gmsh.unv": with_gmsh(".unv"),
    "salome.unv": with_gmsh(".unv", lambda text: text.replace(b"  2477\n", b"  2467\n")),
    "mesh.med": with_gmsh(".med"),
    "meshio.med": med_of_meshio,
    "mesh.e": exodus,
    "mesh.vol": netgen,
    "mesh.vol.gz": netgen,
    "packed.msh.gz": with_gmsh(".msh", gzip.compress),
    "no suffix": su2,
}


@pytest.mark.filterwarnings("error::UserWarning:relaxed_hdg|test_")
@pytest.mark.parametrize("name", NUMBERED | NAMED)
def test_a_format_keeps_its_boundaries(name, tmp_path):
    (NUMBERED | NAMED)[name](tmp_path / name)
    check_poiseuille(read_mesh(tmp_path / name), NAMES if name in NAMED else (1, 2, 3))


@pytest.mark.parallel([3])
@pytest.mark.parametrize("name", ["mesh.su2", "mesh.xdmf"])
def test_formats_on_several_ranks(name, shared_path):
    if COMM_WORLD.rank == 0:
        (NUMBERED | NAMED)[name](shared_path / name)
    check_poiseuille(read_mesh(shared_path / name), (1, 2, 3))


@pytest.mark.parallel([1, 2])
def test_the_tag_0_of_exodus_is_a_tag_like_any_other(shared_path):
    if COMM_WORLD.rank == 0:
        exodus(shared_path / "mesh.e")
    check_poiseuille(mesh := read_mesh(shared_path / "mesh.e"), (0, 1, 2))
    flow = Flow(mesh, degree=2, viscosity=1, boundaries={(0, 1, 2): NoSlip()})
    save_checkpoint(shared_path / "run.h5", flow)
    for each in (refine(mesh), Checkpoint(shared_path / "run.h5").mesh):
        assert sizes(each, NAMES) == pytest.approx([2, 1, 1, 4])


@pytest.mark.parametrize("markers", ["sorted", "as met", "collection"])
def test_dolfin_xml(markers, tmp_path):
    dolfin(markers)(tmp_path / "mesh.xml")
    check_poiseuille(read_mesh(tmp_path / "mesh.xml"), (1, 2, 3))


def test_a_facet_file_by_name(tmp_path):
    meshio.Mesh(SPACE, [("triangle", SPLIT)]).write(tmp_path / "mesh.vtu")
    for name, points in {"rim.vtu": SPACE.astype(np.float32), "other.vtu": SPACE + 1}.items():
        tags = {"ModelFaceID": [TAGS]}
        meshio.Mesh(points, [("line", EDGES)], cell_data=tags).write(tmp_path / name)
    check_poiseuille(read_mesh(tmp_path / "mesh.vtu", facets=tmp_path / "rim.vtu"), (1, 2, 3))
    for name, message in {"other.vtu": "not those of the mesh", "mesh.vtu": "tags no"}.items():
        with pytest.raises(ValueError, match=message):
            read_mesh(tmp_path / "mesh.vtu", facets=tmp_path / name)


def test_fluent_in_3d(tmp_path):
    points = np.vstack([SPACE, SPACE + (0, 0, 0.5)])
    cells = [(*cell, *cell + 7) for cell in (*TRIANGLES, *QUADS)]

    def faces_of(cell):
        low, high = np.split(np.array(cell), 2)
        around = zip(low, np.roll(low, -1), np.roll(high, -1), high)
        return [tuple(low[::-1]), tuple(high), *around]

    def tag_of(face):
        x = points[list(face), 0]
        return 1 if (x == 0).all() else 2 if (x == 2).all() else 3

    path = tmp_path / "duct.msh"
    faces = [faces_of(cell) for cell in cells]
    path.write_text(fluent_text(points, faces, tag_of, " 0)(\n6 6 6 6 4\n))", ZONES))
    assert sizes(read_mesh(path), NAMES) == pytest.approx([1, 0.5, 0.5, 6])


def sizes(mesh, names):
    measures = [dx(mesh), *(ds(boundary_names(mesh)[name], domain=mesh) for name in names)]
    return [assemble(1 * measure(degree=6)) for measure in measures]


@pytest.mark.parametrize("curving", ["second order", "curved"])
def test_curved_netgen(curving, tmp_path):
    pipe = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    pipe.faces.name, pipe.faces.Min(occ.Z).name = "wall", "the inlet"
    mesh = occ.OCCGeometry(pipe).GenerateMesh(maxh=0.6)
    mesh.Curve(3) if curving == "curved" else mesh.SecondOrder()
    mesh.Save(str(tmp_path / "pipe.vol"))
    found = sizes(read_mesh(tmp_path / "pipe.vol"), ["the inlet", "wall"])
    assert found == pytest.approx([np.pi, np.pi, 3 * np.pi], rel=5e-4)


@pytest.mark.parametrize("suffix", ["unv", "med", "vtk"])
def test_curved_tetrahedra(suffix, tmp_path):
    with gmsh_model(tmp_path / f"ball.{suffix}", dim=3, size=0.5, order=2) as model:
        model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()
    assert sizes(read_mesh(tmp_path / f"ball.{suffix}"), []) == pytest.approx([4.18879], rel=1e-3)


@pytest.mark.parametrize("name", ["mesh.vtu", "ascii.vtk", "dolfinx.xdmf", *list(NAMED)[:10:2]])
def test_a_truncated_file_is_refused_or_whole(name, tmp_path):
    (NUMBERED | NAMED)[name](path := tmp_path / name)
    whole = path.read_bytes()
    for share in (0.3, 0.6, 0.85):
        path.write_bytes(whole[: int(share * len(whole))])
        try:
            mesh = read_mesh(path)
        except ValueError as error:
            assert "cannot use" in str(error) and "xport" in str(error)
        else:  # what was lost came after the cells
            assert sizes(mesh, []) == pytest.approx([2])


def test_files_that_cannot_be_used(tmp_path):
    xdmf_pair(tmp_path / "mesh.xdmf")
    dolfin("sorted")(tmp_path / "mesh.xml")
    meshio.Mesh(SPACE, [("polygon", [[0, 1, 6, 4, 5]])]).write(tmp_path / "polygon.vtu")
    (tmp_path / "mesh_facets.h5").unlink()
    for name, message in {
        "mesh.xdmf": "mesh_facets.h5, which is missing",
        "mesh.h5": "by their .xdmf file",
        "mesh_facet_region.xml": "this one as `facets`",
        "polygon.vtu": "Polygon. Remesh",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_mesh(tmp_path / name)

"""A shuffled mesh with known tagged areas, in each format, from each program that can write it."""

import os
import shutil
import subprocess
from functools import partial

import gmsh
import meshio
import numpy as np
import pytest
from forked_readers import forked_readers  # noqa: F401
from netgen import meshing
from tagged_boxes import box, measured
from vtkmodules import vtkCommonDataModel as data
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOIOSS import vtkIOSSReader, vtkIOSSWriter
from vtkmodules.vtkIOParallelXML import vtkXMLPUnstructuredGridWriter
from written_meshes import dolfin_markers_of, exodus_of, fluent_of, openfoam_of

SEEDS = range(int(os.environ.get("RELAXED_HDG_SEEDS", 1)))
GMSH_TYPES = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5, "wedge": 6}
VTK_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13}
ANY, SIMPLICES = ("plane", "solid", "tetrahedra"), ("triangles", "tetrahedra")


def by_gmsh(**options):
    def write(mesh, path):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            model = gmsh.model
            model.addDiscreteEntity(mesh.dim, 1)
            model.mesh.addNodes(mesh.dim, 1, np.arange(len(mesh.points)) + 1, mesh.points.ravel())
            for shape, cells in mesh.cells.items():
                model.mesh.addElementsByType(1, GMSH_TYPES[shape], [], cells.ravel() + 1)
            model.addPhysicalGroup(mesh.dim, [1], 20, "fluid")
            for entity, (tag, name) in enumerate(mesh.names.items(), 1):
                model.addDiscreteEntity(mesh.dim - 1, entity)
                for shape, facets in mesh.facets.items():
                    if len(own := facets[mesh.tags[shape] == tag].ravel() + 1):
                        model.mesh.addElementsByType(entity, GMSH_TYPES[shape], [], own)
                model.addPhysicalGroup(mesh.dim - 1, [entity], tag, name)
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    return write


def by_meshio(kind, array, flat=False, **settings):
    def write(mesh, path):
        blocks = [*mesh.cells.items(), *mesh.facets.items()]
        tags = [np.full(len(cells), 20) for cells in mesh.cells.values()] + [*mesh.tags.values()]
        arrays = {array: [-own for own in tags] if kind == "med" else tags}
        own = meshio.Mesh(mesh.points[:, : mesh.dim if flat else 3], blocks, cell_data=arrays)
        if kind == "med":
            own.cell_tags = {-tag: [name] for tag, name in (mesh.names | {20: "fluid"}).items()}
        if kind == "gmsh22":
            own.cell_data["gmsh:geometrical"] = tags
        if kind in ("gmsh22", "netgen"):
            own.field_data = {name: [tag, mesh.dim - 1] for tag, name in mesh.names.items()}
        own.write(path, kind, **settings)

    return write


def xdmf_pair_by_meshio(mesh, path):
    meshio.Mesh(mesh.points, mesh.cells).write(path)
    facets = meshio.Mesh(mesh.points, mesh.facets, cell_data={"f": [*mesh.tags.values()]})
    facets.write(path.with_name(f"{path.stem}_facets.xdmf"))


def vtk_grid(points, blocks, tags=None, kind=data.vtkUnstructuredGrid, array="markers"):
    """With only the nodes that it uses."""
    used = np.unique(np.concatenate([cells.ravel() for _, cells in blocks]))
    grid, own = kind(), vtkPoints()
    own.SetData(numpy_to_vtk(points[used], deep=True))
    grid.SetPoints(own)
    grid.Allocate(1)
    for shape, cells in blocks:
        for cell in np.searchsorted(used, cells).tolist():
            grid.InsertNextCell(VTK_TYPES[shape], len(cell), cell)
    if tags is not None:
        values = numpy_to_vtk(np.concatenate(tags).astype(np.int32), deep=True)
        values.SetName(array)
        grid.GetCellData().AddArray(values)
    return grid


def whole_grid(mesh, **settings):
    tags = [np.full(len(cells), 20) for cells in mesh.cells.values()] + [*mesh.tags.values()]
    return vtk_grid(mesh.points, [*mesh.cells.items(), *mesh.facets.items()], tags, **settings)


def surface(mesh, tag):
    blocks = [(shape, facets[mesh.tags[shape] == tag]) for shape, facets in mesh.facets.items()]
    return vtk_grid(mesh.points, blocks, kind=data.vtkPolyData)


def save(writer, content, path):
    if content is not None:
        writer.SetInputData(content)
    writer.SetFileName(str(path))
    writer.Write()


def by_vtk(make_writer):
    return lambda mesh, path: save(make_writer(), whole_grid(mesh), path)


def in_pieces_by_vtk(ghosts):
    def write(mesh, path):
        cutter = vtkExtractUnstructuredGridPiece()
        cutter.SetInputData(whole_grid(mesh))
        if path.suffix == ".pvtu":
            writer = vtkXMLPUnstructuredGridWriter()
            writer.SetEndPiece(2)
        else:
            writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        writer.SetInputConnection(cutter.GetOutputPort())
        writer.SetNumberOfPieces(3)
        writer.SetGhostLevel(ghosts)
        save(writer, None, path)

    return write


def multiblock(named):
    blocks = data.vtkMultiBlockDataSet()
    for place, (name, block) in enumerate(named.items()):
        blocks.SetBlock(place, block)
        blocks.GetMetaData(place).Set(blocks.NAME(), name)
    return blocks


def named_blocks(mesh):
    boundary = multiblock({name: surface(mesh, tag) for tag, name in mesh.names.items()})
    volumes = {shape: vtk_grid(mesh.points, [(shape, own)]) for shape, own in mesh.cells.items()}
    return multiblock({"boundary": boundary} | volumes)


def blocks_by_vtk(mesh, path):
    save(vtkIOXML.vtkXMLMultiBlockDataWriter(), named_blocks(mesh), path)


def simvascular_by_vtk(mesh, path):
    (path / "mesh-surfaces").mkdir(parents=True)
    volume = vtk_grid(mesh.points, [*mesh.cells.items()])
    save(vtkIOXML.vtkXMLUnstructuredGridWriter(), volume, path / "mesh-complete.mesh.vtu")
    for tag, name in mesh.names.items():
        file = path / "mesh-surfaces" / f"{name}.vtp"
        save(vtkIOXML.vtkXMLPolyDataWriter(), surface(mesh, tag), file)


def xdmf_by_vtk(mesh, path):
    """It gives the quadrilaterals of a mixed topology the wrong type."""
    writer = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfWriter()
    writer.SetLightDataLimit(0)
    save(writer, whole_grid(mesh), path)


def exodus_by_vtk(mesh, path):
    """Its facets are blocks, of which each has one shape."""
    writer = vtkExodusIIWriter()
    writer.SetStoreDoubles(1)
    save(writer, whole_grid(mesh, array="ObjectId"), path)


def exodus_by_ioss(mesh, path):
    """Sandia's own library, which VTK holds, writes anew what it has read."""
    exodus_of(mesh, first := path.with_name("first.e"))
    reader, writer = vtkIOSSReader(), vtkIOSSWriter()
    reader.AddFileName(str(first))
    reader.UpdateInformation()
    reader.GetSideSetSelection().EnableAllArrays()
    writer.SetInputConnection(reader.GetOutputPort())
    save(writer, None, path)


def by_netgen(kind=None):
    def write(mesh, path):
        own = meshing.Mesh(dim=mesh.dim)
        nodes = [own.Add(meshing.MeshPoint(meshing.Pnt(*point))) for point in mesh.points]
        fluid = own.AddRegion("fluid", dim=mesh.dim)
        parts = {tag: own.AddRegion(name, dim=mesh.dim - 1) for tag, name in mesh.names.items()}
        for descriptor in own.FaceDescriptors() if mesh.dim == 3 else ():
            descriptor.domin = fluid
        element = meshing.Element2D if mesh.dim == 2 else meshing.Element3D
        for shape, cells in mesh.cells.items():
            for cell in cells[:, [0, 2, 1, 3]] if shape == "tetra" else cells:
                own.Add(element(fluid, [nodes[n] for n in cell]))
        for shape, facets in mesh.facets.items():
            for facet, tag in zip(facets, mesh.tags[shape]):
                corners = [nodes[n] for n in facet]
                if mesh.dim == 2:
                    own.Add(meshing.Element1D(corners, index=parts[tag]))
                else:
                    own.Add(meshing.Element2D(parts[tag], corners))
        own.Export(str(path), kind) if kind else own.Save(str(path))

    return write


def dolfin_by_meshio(mesh, path):
    meshio.Mesh(mesh.points[:, : mesh.dim], mesh.cells).write(path, "dolfin-xml")
    dolfin_markers_of(mesh, path.with_name(f"{path.stem}_facet_region.xml"))


def by_openfoam(style, *command, product=None):
    """Its own converter makes a case of Gmsh's file, and the command makes the product of that."""

    def write(mesh, path):
        if not shutil.which("gmshToFoam"):
            pytest.skip("OpenFOAM is not installed")
        (system := (case := path.with_name("case")) / "system").mkdir(parents=True)
        header = "FoamFile { version 2.0; format ascii; class dictionary; object settings; }\n"
        schemes = "ddt", "grad", "div", "laplacian", "interpolation", "snGrad"
        for name, text in {
            "controlDict": f"deltaT 1; writeInterval 1; writeFormat {style}; writePrecision 17;",
            "fvSchemes": " ".join(f"{scheme}Schemes {{}}" for scheme in schemes),
            "fvSolution": "",
        }.items():
            (system / name).write_text(header + text)
        by_gmsh(MshFileVersion=2.2)(mesh, case / "mesh.msh")
        environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}  # Debian's needs it
        for own in filter(None, [("gmshToFoam", "mesh.msh"), command]):
            subprocess.run(own, cwd=case, env=environment, check=True, timeout=60)
        (found,) = case.glob(product) if command else [case]
        return found

    return write


# The writer, the meshes that it takes, and what of the boundaries the file keeps: their "names",
# their "tags", or only how they are "grouped".
WRITERS = {
    "gmsh 2.msh": (by_gmsh(MshFileVersion=2.2), ANY, "names tags"),
    "gmsh 4.msh": (by_gmsh(Binary=1), ANY, "names tags"),
    "gmsh.unv": (by_gmsh(), ANY, "names"),
    "gmsh.med": (by_gmsh(), ANY, "names"),
    "gmsh.su2": (by_gmsh(), ANY, "names"),
    "gmsh.vtk": (by_gmsh(), ANY, "tags"),
    "meshio.msh": (by_meshio("gmsh22", "gmsh:physical"), ANY, "names tags"),
    "meshio.med": (by_meshio("med", "cell_tags"), ANY, "names"),
    "meshio.vol": (by_meshio("netgen", "netgen:index", flat=True), ANY, "tags"),
    "meshio.vtu": (by_meshio("vtu", "markers"), ANY, "tags"),
    "meshio.vtk": (by_meshio("vtk42", "medit:ref"), ANY, "tags"),
    "meshio.xdmf": (by_meshio("xdmf", "markers", flat=True), ANY, "tags"),
    "meshio text.xdmf": (by_meshio("xdmf", "markers", data_format="XML"), ANY, "tags"),
    "meshio pair.xdmf": (xdmf_pair_by_meshio, ANY, "tags"),
    "vtk.vtu": (by_vtk(vtkIOXML.vtkXMLUnstructuredGridWriter), ANY, "tags"),
    "vtk.vtk": (by_vtk(vtkIOLegacy.vtkUnstructuredGridWriter), ANY, "tags"),
    "vtk pieces.vtu": (in_pieces_by_vtk(ghosts=0), ANY, "tags"),
    "vtk.pvtu": (in_pieces_by_vtk(ghosts=1), ANY, "tags"),
    "vtk.vtm": (blocks_by_vtk, ANY, "names"),
    "vtk.xmf": (xdmf_by_vtk, SIMPLICES, "tags"),
    "vtk.e": (exodus_by_vtk, SIMPLICES, "tags"),
    "mesh-complete": (simvascular_by_vtk, ANY, "names"),
    "netgen.vol": (by_netgen(), ANY, "names"),
    "netgen.msh": (by_netgen("Gmsh2 Format"), ["tetrahedra"], "grouped"),
    "netgen openfoam": (by_netgen("OpenFOAM 1.5+ Format"), ["tetrahedra"], "grouped"),
    "meshio.xml": (dolfin_by_meshio, SIMPLICES, "tags"),
    "gmshToFoam": (by_openfoam("ascii"), ["solid"], "names"),
    "binary gmshToFoam": (by_openfoam("binary"), ["solid"], "names"),
    "foamToVTK": (by_openfoam("binary", "foamToVTK", product="VTK/*.vtm"), ["solid"], "names"),
    "foamMeshToFluent": (
        by_openfoam("binary", "foamMeshToFluent", product="fluent*/*.msh"),
        ["solid"],
        "names",
    ),
    "fluent.msh": (fluent_of, ANY, "names tags"),
    "ioss.e": (exodus_by_ioss, ["plane", "solid"], "names tags"),
    "side sets.e": (exodus_of, ANY, "names tags"),
    "netCDF-4.e": (partial(exodus_of, version=4), ["solid"], "names tags"),
    "openfoam": (openfoam_of, ["solid"], "names"),
    "binary openfoam": (partial(openfoam_of, binary=True), ["solid"], "names"),
}
# These writers round the coordinates.
TOLERANCES = dict.fromkeys(("vtk pieces.vtu", "vtk.pvtu", "foamToVTK"), 1e-6)
TOLERANCES |= dict.fromkeys(("netgen.msh", "netgen openfoam"), 1e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "name, kind", [(name, kind) for name, (_, kinds, _) in WRITERS.items() for kind in kinds]
)
def test_the_areas_come_back(name, kind, seed, tmp_path):
    write, _, kept = WRITERS[name]
    mesh = box(kind, [seed, *name.encode()])
    path = write(mesh, tmp_path / name) or tmp_path / name
    (found, warnings), areas = measured(path), mesh.areas()
    right = {"volume": mesh.volume, "boundary": sum(areas.values())}
    if "tags" in kept:
        right |= areas
    if "names" in kept:
        right |= {name: areas[tag] for tag, name in mesh.names.items()}
    tolerance = TOLERANCES.get(name, 1e-9)
    assert {key: found.get(key) for key in right} == pytest.approx(right, rel=tolerance, abs=0)
    by_tag = sorted(area for key, area in found.items() if isinstance(key, int))
    assert by_tag == pytest.approx(sorted(areas.values()), rel=tolerance, abs=0)
    assert not warnings

"""Writers for the formats that no program at hand writes in full."""

import gzip

import h5py
import numpy as np
from scipy.io import netcdf_file
from tagged_boxes import faces_of


def write_exodus(path, points, blocks, side_sets, version=2, more=()):
    """Blocks by id and type. Side sets by id and name, with pairs of an element and a side from 1.

    `version` is netCDF's. `more` are further dimensions.
    """
    sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": points.shape[1]}
    sizes |= {"num_elem": sum(map(len, blocks.values())), **dict.fromkeys(more, 1)}
    variables = {}

    def add(name, values, *dimensions, **attributes):
        values = np.asarray(values)
        variables[name] = values.astype("i4") if values.dtype == int else values, dimensions
        variables[name] += (attributes,)
        sizes.update(zip(dimensions, values.shape))

    for axis, values in zip("xyz", points.T):
        add(f"coord{axis}", values.astype(float), "num_nodes")
    for prefix, own, dimension in ("eb", blocks, "num_el_blk"), ("ss", side_sets, "num_side_sets"):
        if own:
            add(f"{prefix}_status", [1] * len(own), dimension)
            add(f"{prefix}_prop1", [tag for tag, _ in own], dimension)
    for n, ((_, kind), cells) in enumerate(blocks.items(), 1):
        shape = f"num_el_in_blk{n}", f"num_nod_per_el{n}"
        add(f"connect{n}", np.add(cells, 1), *shape, elem_type=np.bytes_(kind))
    for n, own in enumerate(side_sets.values(), 1):
        for name, values in zip(("elem", "side"), np.transpose(own)):
            add(f"{name}_ss{n}", values, f"num_side_ss{n}")
    if side_sets:
        letters = np.array([name for _, name in side_sets], dtype="S33").view("S1").reshape(-1, 33)
        add("ss_names", letters, "num_side_sets", "len_name")

    if version == 4:
        with h5py.File(path, "w") as file:
            for name, size in sizes.items():
                file[name] = np.zeros(size or 0)
            for name, (values, _, attributes) in variables.items():
                file.create_dataset(name, data=values).attrs.update(attributes)
        return
    with netcdf_file(path, "w", version=version) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = np.int32(8), np.int32(1), "a"
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (values, dimensions, attributes) in variables.items():
            variable = file.createVariable(name, values.dtype, dimensions)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, bytes(value))


def exodus_of(mesh, path, **settings):
    """Of a `Box`, whose faces are in Exodus's order."""
    cells = [(shape, cell) for shape, own in mesh.cells.items() for cell in own]
    sides = {
        frozenset(face): (element, side)
        for element, (shape, cell) in enumerate(cells, 1)
        for side, face in enumerate(faces_of(shape, cell), 1)
    }
    sets = {key: [] for key in mesh.names.items()}
    for shape, facets in mesh.facets.items():
        for facet, tag in zip(facets, mesh.tags[shape]):
            sets[tag, mesh.names[tag]].append(sides[frozenset(facet)])
    blocks = {(n, shape.upper()): own for n, (shape, own) in enumerate(mesh.cells.items())}
    write_exodus(path, mesh.points[:, : mesh.dim], blocks, sets, **settings)


def fluent_text(points, cells, tag_of, types, names):
    """Each cell is a list of faces that look out of it. `names` are by tag, which is under 10."""
    beside = {}
    for number, cell in enumerate(cells, 1):
        for face in cell:
            beside.setdefault(frozenset(face), [face, number, 0])[2] = number
    zones = {tag: [] for tag in (13, *names)}
    for face, first, last in beside.values():
        nodes = face if points.shape[1] == 2 else face[::-1]
        row = len(face), *(n + 1 for n in nodes), first, last * (last != first)
        zones[13 if last != first else tag_of(face)].append(" ".join(f"{n:x}" for n in row))
    dim, count, rows = points.shape[1], len(points), [" ".join(map(str, x)) for x in points]
    lines = ['(0 "a channel :)")', "(0 cells:\n (12 (id start end type))\n)"]
    lines += [f"(2 {dim})", f"(10 (0 1 {count:x} 0 {dim}))"]
    lines += [f"(10 (b 3 {count:x} 1 {dim}) (", *rows[2:], "))"]
    lines += [f"(10 (c 1 2 2 {dim})", "(", *rows[:2], "))", f"(12 (0 1 {len(cells):x} 0))"]
    lines += [f"(12 (a 1 {len(cells):x} 1{types}", f"(13 (0 1 {len(beside):x} 0))"]
    first = 1
    for tag, own in zones.items():
        kind = 2 if tag == 13 else 3
        lines += [f"(13 ({tag:x} {first:x} {first + len(own) - 1:x} {kind} 0)(", *own, "))"]
        first += len(own)
    lines += [f"(45 ({tag} wall {name})())" for tag, name in names.items()]
    return "\n".join(lines)


def fluent_of(mesh, path):
    """Of a `Box`."""
    tags = {
        frozenset(facet): tag
        for shape, facets in mesh.facets.items()
        for facet, tag in zip(facets, mesh.tags[shape])
    }
    cells = [faces_of(shape, cell) for shape, own in mesh.cells.items() for cell in own]
    points = mesh.points[:, : mesh.dim]
    path.write_text(fluent_text(points, cells, lambda f: tags[frozenset(f)], "))", mesh.names))


def dolfin_markers_of(mesh, path):
    """Of a `Box` of simplices. A cell's side i lies opposite the i-th of its sorted vertices."""
    (cells,), (facets,), (tags,) = (own.values() for own in (mesh.cells, mesh.facets, mesh.tags))
    tag_of = dict(zip(map(frozenset, facets), tags))
    entries = "".join(
        f'<value cell_index="{number}" local_entity="{side}" value="{tag}"/>'
        for number, cell in enumerate(cells)
        for side, vertex in enumerate(sorted(cell))
        if (tag := tag_of.get(frozenset(cell) - {vertex}))
    )
    kind = "mesh_value_collection"
    path.write_text(f'<dolfin><{kind} type="uint" dim="{mesh.dim - 1}">{entries}</{kind}></dolfin>')


def write_openfoam(case, points, cells, patches, binary=False):
    """Cells are pairs of a shape and corners. Patches are by name: their settings and faces."""
    beside = {}
    for number, (shape, cell) in enumerate(cells):
        for face in faces_of(shape, cell):
            beside.setdefault(frozenset(face), [face]).append(number)
    in_patches = {frozenset(face) for _, own in patches.values() for face in own}
    inner = [tuple(entry) for key, entry in beside.items() if key not in in_patches]
    faces, entries = [face for face, *_ in inner], []
    for name, (settings, own) in patches.items():
        counts = f"nFaces {len(own)}; // of faces\n startFace {len(faces)};"
        entries.append(f"{name}\n{{\n {settings};\n inGroups 1(all);\n {counts}\n}}")
        faces += own

    def listed(rows, dtype):
        if binary:
            return b"%d\n(%s)\n" % (len(rows), np.array(rows, dtype).tobytes())
        words = (f"({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in rows)
        return f"{len(rows)}\n(\n{chr(10).join(words)}\n)\n".encode()

    if binary:
        starts = np.cumsum([0, *map(len, faces)])
        face_list = "faceCompactList", listed(starts, "<i8") + listed(np.concatenate(faces), "<i8")
    else:
        rows = " ".join(f"{len(face)}({' '.join(map(str, face))})" for face in faces)
        face_list = "faceList", f"{len(faces)}({rows})".encode()
    (folder := case / "constant" / "polyMesh").mkdir(parents=True)
    for name, (kind, body) in {
        "points.gz": ("vectorField", listed(points, "<f8")),
        "faces": face_list,
        "owner": ("labelList", listed([beside[frozenset(face)].pop(1) for face in faces], "<i8")),
        "neighbour": ("labelList", listed([second for *_, second in inner], "<i8")),
        "boundary": ("polyBoundaryMesh", f"{len(entries)}\n(\n{' '.join(entries)}\n)".encode()),
    }.items():
        settings = f'format {"binary" if binary else "ascii"}; arch "LSB;label=64;scalar=64";'
        header = f"/* (a banner) */\nFoamFile\n{{\n {settings}\n class {kind};\n}}\n// * * //\n\n"
        content = header.encode() + body + b"\n// ** //\n"
        (folder / name).write_bytes(gzip.compress(content) if "." in name else content)


def openfoam_of(mesh, case, **settings):
    """Of a `Box`."""
    patches = {name: ("type wall", []) for name in mesh.names.values()}
    for shape, facets in mesh.facets.items():
        for facet, tag in zip(facets, mesh.tags[shape]):
            patches[mesh.names[tag]][1].append(facet)
    cells = [(shape, cell) for shape, own in mesh.cells.items() for cell in own]
    write_openfoam(case, mesh.points, cells, patches, **settings)

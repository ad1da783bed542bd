"""Small meshes in the layouts in which other programs write Fluent, SU2 and UNV files."""

import numpy as np

# A hexahedron, a pyramid on it, a prism beside it, and a tetrahedron under that. In millimetres.
UNIT = 1e-3
SOLID = UNIT * np.array(
    [(0, 0, 0), (1, 0, 0), (1, 2, 0), (0, 2, 0), (0, 0, 3), (1, 0, 3), (1, 2, 3), (0, 2, 3)]
    + [(0.4, 0.9, 4.5), (2, 0.7, 0), (2, 0.7, 3), (1.3, 0.8, -0.6)]
)
SOLID_VOLUME = (6 + 1 + 3 + 0.2) * UNIT**3
SOLID_FACES = [  # of each cell
    [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    [(4, 5, 6, 7), (4, 5, 8), (5, 6, 8), (6, 7, 8), (7, 4, 8)],
    [(1, 9, 2), (5, 10, 6), (1, 9, 10, 5), (9, 2, 6, 10), (1, 2, 6, 5)],
    [(1, 9, 2), (1, 9, 11), (9, 2, 11), (2, 1, 11)],
]
SOLID_AREAS = {"inlet": 6 * UNIT**2, "lid": UNIT**2}
FLUENT_ZONES = {"interior": (3, 2), "inlet": (10, 10), "lid": (16, 5), "wall": (17, 3)}  # and type


def fluent_faces(random):
    """Rows of nodes and two cells, by zone. Faces start anywhere, and look either way."""
    beside = {}
    for cell, faces in enumerate(SOLID_FACES, 1):
        for face in faces:
            beside.setdefault(frozenset(face), (face, []))[1].append(cell)
    named = {frozenset((3, 0, 4, 7)): "inlet", frozenset((5, 10, 6)): "lid"}
    zones = {name: [] for name in FLUENT_ZONES}
    for key, (face, cells) in beside.items():
        nodes = np.roll(face, random.integers(4))[:: random.choice([1, -1])] + 1
        name = "interior" if len(cells) == 2 else named.get(key, "wall")
        zones[name].append([*nodes, *random.permutation([*cells, 0][:2])])
    return zones


CASE_SETTINGS = b"""(0 "fluent :) (13 (1")
(4 (60 0 0 1 2 4 4 4 8 4 8 4))
(37 (
(2nd-order? #t)
(title "a \\"(10 (\\" in a string")
(10 (1 2 3))
))
"""


def fluent(layout="case", seed=0, extra=b""):
    """The layouts are "case", "cubit", "foam", and the binary "single" and "double"."""
    binary = {"single": 2000, "double": 3000}.get(layout, 0)

    def section(index, header, rows):
        start = b"(%d (%s)\n(" % (index + binary, b" ".join(b"%x" % field for field in header))
        if binary:
            kind = "<i4" if index != 10 else "<f4" if layout == "single" else "<f8"
            body = np.concatenate(rows).astype(kind).tobytes()
            return start + body + b")\nEnd of Binary Section   %d)\n" % (index + binary)
        form = b"%.17g" if index == 10 else b"%x"
        body = b"\n".join(b" ".join(form % value for value in row) for row in rows)
        return start + b"\n" + body + {"case": b"))\n", "foam": b")())\n"}.get(layout, b"\n)\n)\n")

    text = CASE_SETTINGS + b"(2 3)\n(12 (0 1 4 0))\n(13 (0 1 11 0))\n(10 (0 1 c 0 3))\n"
    text += section(12, (2, 1, 4, 1, 0), [[4, 5, 6, 2]])
    first = 1
    for name, rows in fluent_faces(np.random.default_rng(seed)).items():
        zone, condition = FLUENT_ZONES[name]
        kind = {"inlet": 4, "lid": 3, "wall": 5}.get(name, 0)
        rows = rows if kind in (3, 4) else [[len(row) - 2, *row] for row in rows]
        text += section(13, (zone, first, first + len(rows) - 1, condition, kind), rows)
        first += len(rows)
    text += section(10, (4, 6, 12, 1, 3), SOLID[5:]) + section(10, (1, 1, 5, 2), SOLID[:5])
    form = "(45 ({:x} wall {})())\n" if layout == "cubit" else "(39 ({} wall {} 1)(\n (a . #f)))\n"
    names = "".join(form.format(zone, name) for name, (zone, _) in FLUENT_ZONES.items())
    return text + names.encode() + extra


def su2(cells, points, markers, extra=()):
    """Elements are rows that start with their type."""

    def lines(rows):
        return ["\t".join(map(str, row)) for row in rows]

    text = ["%", "% a = b", f"NDIME= {len(points[0])}", f"NELEM={len(cells)}"]
    text += lines([*cell, number] for number, cell in enumerate(cells))
    text += [f"NPOIN = {len(points)} % nodes", *lines([*x, n] for n, x in enumerate(points))]
    text += [f"NMARK= {len(markers)}"]
    for name, rows, *more in markers:
        text += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(rows)}", *more, *lines(rows)]
    return "\n".join([*text, *extra, ""]).encode()


def periodic_su2(partition=1):
    """A channel of 3 by 0.5, with the halo cell from x = 3 to 4.2 that SU2_MSH adds."""
    columns = [1.2, 2, 3, 0, 4.2]
    node = {(x, y): 2 * n + k for n, x in enumerate(columns) for k, y in enumerate((0, 0.5))}
    spans = list(zip(sorted(columns), sorted(columns)[1:]))
    cells = [(9, node[a, 0], node[b, 0], node[b, 0.5], node[a, 0.5]) for a, b in spans]
    walls = [(3, node[a, y], node[b, y]) for a, b in spans for y in (0, 0.5)]
    markers = [("wall", walls), ("ends", [(3, node[x, 0], node[x, 0.5]) for x in (0, 3)])]
    for way, ends in (partition, (3, 1.2)), (-partition, (0, 4.2)):
        rows = [(1, node[x, y], index) for index, x in enumerate(ends, 1) for y in (0, 0.5)]
        markers.append(("SEND_RECEIVE", rows, f"SEND_TO= {way}"))
    extra = "NPERIODIC= 1", "PERIODIC_INDEX= 0", *["0 0 0"] * 3, "FFD_NBOX= 0"
    return su2(cells, list(node), markers, extra)


def unv(points, elements, groups=(), dataset=2467, system=0):
    """Elements are a descriptor and nodes. Groups are a number, a name, a kind and members."""

    def lines(numbers):
        chunks = (numbers[start : start + 8] for start in range(0, len(numbers), 8))
        return "".join("".join(f"{n:10d}" for n in chunk) + "\n" for chunk in chunks)

    def reals(numbers):
        return "".join(f"{x:25.16E}" for x in [*numbers, 0][:3]).replace("E", "D") + "\n"

    def label(number):
        return 900 - 7 * number

    texts = {164: "         1  SI: Meter (newton)         2\n"}
    texts[2420] = lines([1]) + "Mesh\n" + lines([1, system, 0]) + "CS1\n"
    texts[2420] += "".join(map(reals, np.eye(4, 3)))
    texts[2411] = "".join(lines([label(n), 1, 1, 11]) + reals(x) for n, x in enumerate(points))
    texts[2412] = texts[dataset] = ""
    for number, (kind, *nodes) in enumerate(elements):
        texts[2412] += lines([label(number), kind, 2, 1, 7, len(nodes)])
        texts[2412] += lines([0, 1, 1] * (kind < 40)) + lines(list(map(label, nodes)))
    for number, name, kind, members in groups:
        rest = [0, 0] * (dataset >= 2435)
        texts[dataset] += lines([number, *[0] * 6, len(members)]) + name + "\n"
        texts[dataset] += lines([n for member in members for n in (kind, label(member), *rest)])
    return "".join(f"    -1\n{key:6d}\n{text}    -1\n" for key, text in texts.items()).encode()


def solid_unv(numbers=(1, 2, 1), names=("inlet", "lid", "fluid"), kind=8, **settings):
    """With Cubit's edges and a lumped mass, neither of which belongs to the mesh."""
    elements = [(94, 3, 0, 4, 7), (41, 5, 10, 6), (115, *range(8)), (312, 4, 5, 6, 7, 8)]
    elements += [(112, 1, 9, 2, 5, 10, 6), (111, 1, 9, 2, 11), (171, 0, 1), (11, 1, 2), (161, 4)]
    members = [0, 6, 8], [1], [2, 3, 4, 5]
    return unv(SOLID, elements, list(zip(numbers, names, [kind] * 3, members)), **settings)


# Netgen's older layout. Neither boundaries nor materials come in the order of their numbers.
OLD_NETGEN = b"""mesh3d
dimension
2
geomtype
0

# surfnr    bcnr   domin  domout      np      p1      p2      p3
surfaceelements
2
 3 2 0 0 3 1 2 3
 2 1 0 0 3 1 3 4
volumeelements
0
edgesegmentsgi2
4
 3 0 1 2 -1 -1 1 0 1 0 1 1
 2 0 2 3 -1 -1 1 0 2 0 2 1
 3 0 3 4 -1 -1 1 0 3 0 3 1
 1 0 4 1 -1 -1 1 0 4 0 4 1
points
4
0 0 0
4 0 0
4 2 0
0 1 0
bcnames
3
1 inlet
2 outlet
3 wall
endmesh
"""

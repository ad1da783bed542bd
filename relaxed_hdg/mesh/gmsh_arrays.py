"""Turns a Gmsh file into arrays, with Gmsh's own reader.

It runs as a program, `gmsh_arrays.py MESH RESULT VERSION`: Gmsh has global state that a user's
script may be using, carries a PETSc of its own, and can crash on a damaged file.
"""

import os
import pickle
import resource
import sys
from contextlib import suppress
from typing import Any

import gmsh
import numpy as np


def _simplices(dim: int, entity: int = -1) -> np.ndarray:
    """The corners of the entity's elements, of whatever order."""
    corners = [np.zeros((0, dim + 1), dtype=np.int64)]
    for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dim, entity)):
        _, _, _, count, _, primary = gmsh.model.mesh.getElementProperties(kind)
        if primary == dim + 1:
            corners.append(nodes.reshape(-1, count)[:, :primary].astype(np.int64))
    return np.vstack(corners)


def _groups(dim: int) -> dict[int, np.ndarray]:
    return {
        tag: np.vstack(
            [_simplices(dim, e) for e in gmsh.model.getEntitiesForPhysicalGroup(dim, tag)]
        )
        for _, tag in gmsh.model.getPhysicalGroups(dim)
    }


def _read(path: str, version: float) -> dict[str, Any]:
    gmsh.option.setNumber("General.Terminal", 0)
    # Or it would renumber the entities of a partitioned file of version 2.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.open(path)
    mesh = gmsh.model.mesh
    dim = next((dim for dim in (3, 2) if len(mesh.getElementTypes(dim))), 0)
    if not dim:
        raise ValueError(
            "it has no triangles or tetrahedra. Once there are physical groups Gmsh saves only "
            "those, so put the surface or volume in one. If they are there, the file is damaged"
        )
    kinds = [mesh.getElementProperties(kind) for kind in mesh.getElementTypes(dim)]
    if len(kinds) > 1 or kinds[0][5] != dim + 1:
        raise ValueError(
            f"its cells are {' and '.join(kind[0].lower() for kind in kinds)}; remesh it with "
            "triangles or tetrahedra of one order, without recombination"
        )
    _, _, order, count, reference, _ = kinds[0]
    tags, coordinates, _ = mesh.getNodes()
    links = [mesh.getPeriodicNodes(*entity)[1:3] for entity in gmsh.model.getEntities()]
    result = {
        "order": order,
        "node_counts": {int(k): mesh.getElementProperties(k)[3] for k in mesh.getElementTypes()},
        "reference": np.reshape(reference, (count, dim)),
        "node_tags": tags.astype(np.int64),
        "coordinates": coordinates.reshape(-1, 3),
        "cells": mesh.getElements(dim)[2][0].reshape(-1, count).astype(np.int64),
        "periodic": np.vstack([np.column_stack(pairs) for pairs in links]).astype(np.int64),
        "groups": {d: _groups(d) for d in (dim - 1, dim)},
    }
    if version < 4:
        # Here each element has its own physical tag, but Gmsh pools the tags of an entity. Other
        # programs put the whole boundary in one entity, so read the tags as if they were entities.
        gmsh.clear()
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
        gmsh.open(path)
        result["groups"] = {
            d: {tag: _simplices(d, tag) for _, tag in gmsh.model.getEntities(d) if tag > 0}
            for d in (dim - 1, dim)
        }
    return result


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)  # a failure here is not the file's fault
    # Gmsh allocates for whatever count a damaged file announces.
    with suppress(ValueError, OSError):  # the limit is lower already
        most = 2**30 + 200 * os.path.getsize(sys.argv[1])
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    try:
        outcome: dict[str, Any] | str = _read(sys.argv[1], float(sys.argv[3]))
    except ValueError as error:
        outcome = str(error)
    except Exception as error:
        outcome = f"it is damaged, and Gmsh says: {error}. Export the mesh again"
    with open(sys.argv[2], "wb") as file:
        pickle.dump(outcome, file)

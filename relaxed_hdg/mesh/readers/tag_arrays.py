"""The search for the tags among the arrays of cell data of a VTK or XDMF file."""

from collections.abc import Mapping

import numpy as np

# The arrays in which mesh generators and converters leave their tags.
_TAGS = (
    *("gmsh:physical", "CellEntityIds", "ModelFaceID", "BoundaryID", "MaterialID"),
    *("medit:ref", "su2:tag", "netgen:index"),
)
# The arrays that number cells, regions or partitions.
_NO_TAGS = (
    *("gmsh:geometrical", "GlobalElementID", "ModelRegionID", "GlobalElementId", "GlobalCellIds"),
    *("PedigreeElementId", "ProcessId", "cellID", "procID"),
)


def _is_candidate(name: str, values: np.ndarray) -> bool:
    is_bookkeeping = name in _NO_TAGS or name.startswith("vtk")
    return not is_bookkeeping and values.size == len(values) and (values == values.round()).all()


def tag_array(arrays: Mapping[str, np.ndarray], is_facet: np.ndarray, warnings: list[str]) -> str:
    """Return the name of the array that holds the tags, or "" if none does.

    Parameters
    ----------
    arrays
        The cell data by name, with a row for each element.
    is_facet
        Whether each element may be a boundary facet. The first suitable array that is positive on
        such an element is chosen, or failing that the first with a well-known name.
    warnings
        A list that gains a message if the choice was a guess among several arrays.
    """
    known = [name for name in _TAGS if name in arrays]
    others = [name for name in arrays if name not in known and _is_candidate(name, arrays[name])]
    others.sort(key=lambda name: arrays[name].dtype.kind == "f")
    on_facets = [name for name in (*known, *others) if (arrays[name][is_facet] > 0).any()]
    if not on_facets:
        return known[0] if known else ""
    if on_facets[0] in others and len(on_facets) > 1:
        warnings.append(
            f"the tags were taken from the cell data {on_facets[0]!r}. If they are in another of "
            f"{', '.join(map(repr, on_facets))}, call that one 'MaterialID'"
        )
    return on_facets[0]

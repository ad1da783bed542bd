"""The element tensors of a UFL form on a mesh, as numpy arrays."""

from collections.abc import Iterator, Mapping

import firedrake as fd
import numpy as np
import ufl

from .._support.internals import cell_values, constants_in, owned_cell_count, stored_values
from ..kernels.compiled_form import CompiledForm

_CHUNK = 2**21  # the number of entries in one batch of tensors

Given = Mapping[ufl.Coefficient, np.ndarray]  # coefficients' values, as [cell, function]
_NOTHING: Given = {}


class ElementTensors:
    """A compiled form that returns its element tensors without assembling them. Collective.

    Each evaluation reads the present values of the form's Constants and Functions.

    Parameters
    ----------
    form
        A form with either a `dx` or a `ds` integral. A `ds` integral may be evaluated on any side
        of a cell, on the boundary or not.
    mesh
        The mesh of the form.

    Attributes
    ----------
    shape
        The shape of one tensor, with an axis for each argument of the form.
    """

    def __init__(self, form: ufl.Form, mesh: fd.MeshGeometry) -> None:
        self._form = form
        self._mesh = mesh
        self._compiled = CompiledForm(form, mesh.comm)
        self.shape, self._source = self._compiled.shape, self._compiled.source
        self._constants = constants_in(form)

    def __call__(
        self, cells: np.ndarray, local_sides: np.ndarray | None = None, given: Given = _NOTHING
    ) -> np.ndarray:
        """Return the tensor of each cell, or of one side of each, as [cell, *shape]. Collective.

        Parameters
        ----------
        cells
            The indices of the cells, which may repeat.
        local_sides
            For a `ds` integral, the side of each of those cells, from 0 to d.
        given
            Values to use for some coefficients instead of reading a Function, as [cell, function]
            for all of this rank's cells.
        """
        result = np.zeros((len(cells), *self.shape))
        self._compiled.add(result, self._inputs(cells, given), local_sides)
        return result

    def chunks(self, given: Given = _NOTHING) -> Iterator[np.ndarray]:
        """Yield the tensors of all cells in order, in batches [cell, *shape]. Collective.

        A `ds` integral is summed over all sides of each cell. `given` is as for a call.
        """
        count = owned_cell_count(self._mesh)
        inputs = self._inputs(slice(count), given)
        on_sides = self._form.integrals()[0].integral_type() != "cell"
        size = max(1, _CHUNK // int(np.prod(self.shape)))
        for first in range(0, max(count, 1), size):
            result = np.zeros((min(size, count - first), *self.shape))
            own = [array[first : first + size] if len(array) > 1 else array for array in inputs]
            for side in range(self._mesh.topological_dimension + 1 if on_sides else 1):
                self._compiled.add(result, own, np.full(len(result), side))
            yield result

    def _inputs(self, cells: np.ndarray | slice, given: Given = _NOTHING) -> list[np.ndarray]:
        """Return the kernel's arguments other than the result and the side.

        Each has a row for each cell, or a single row that all cells share.
        """
        if self._source is None:
            return []
        functions = self._form.coefficients()

        def values(function: ufl.Coefficient, field: int = 0) -> np.ndarray:
            if function in given:
                return given[function][cells]
            return cell_values(function.subfunctions[field], cells)

        coefficients = (values(functions[n], field) for n, field in self._source.coefficients)
        constants = iter(self._constants)
        inputs = []
        for kind in self._source.arguments:
            if kind == "Coordinates":
                inputs.append(values(self._mesh.coordinates))
            elif kind == "CellSizes":
                inputs.append(cell_values(self._mesh.cell_sizes, cells))
            elif kind == "Coefficient":
                inputs.append(next(coefficients))
            elif kind == "Constant":
                inputs.append(stored_values(next(constants))[None])
            elif kind not in ("Output", "ExteriorFacet"):
                raise TypeError(f"data that need {kind} are not supported; interpolate them first")
        return inputs

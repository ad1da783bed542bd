"""Element tensors of UFL forms, as arrays.

The kernels are those of Firedrake's form compiler. Calling them from one short loop spares the
compilation of Slate and PyOP2 wrappers, and Slate's misreading of large tags.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element
from firedrake.petsc import PETSc

from .. import _native
from .._firedrake import cell_values, constants_in, kernel_source, load_library, stored_values

_LOOP = """
#include <math.h>
#include <stdint.h>
{code}
void run(int64_t items, char **arrays, const int64_t *strides) {{
  for (int64_t i = 0; i < items; i++) {name}({arguments});
}}
"""
_CHUNK = 2**21  # numbers in one batch of tensors


class ElementTensors:
    """Of a form with either a `dx` or a `ds` integral. `ds` may be taken over any side."""

    def __init__(self, form: ufl.Form, mesh: fd.MeshGeometry) -> None:
        self._form, self._mesh = form, mesh
        self.shape = tuple(
            create_element(argument.ufl_element()).space_dimension()
            for argument in form.arguments()
        )
        with PETSc.Log.Event("HDGCompile"):
            source = kernel_source(form, mesh.comm)
            self._source = source
            if source is None:
                return
            calls = (
                f"(void *)(arrays[{n}] + i * strides[{n}])" for n in range(len(source.arguments))
            )
            code = _LOOP.format(code=source.code, name=source.name, arguments=", ".join(calls))
            # -O2 compiles these several times faster than -O3, and most run only once.
            dll = load_library(code, mesh.comm, "-O2", "-ftree-vectorize")
        self._run = _native.function(dll, "run")
        self._constants = constants_in(form)

    def __call__(self, cells: np.ndarray, local_sides: np.ndarray | None = None) -> np.ndarray:
        """The tensor on each cell, or on the given side of each. Collective."""
        result = np.zeros((len(cells), *self.shape))
        self._add(result, self._inputs(cells), slice(None), local_sides)
        return result

    def chunks(self) -> Iterator[np.ndarray]:
        """The tensors of all cells, with `ds` over all their sides, a few at a time. Collective."""
        count = self._mesh.cell_set.size
        inputs = self._inputs(np.arange(count))
        on_sides = self._form.integrals()[0].integral_type() != "cell"
        size = max(1, _CHUNK // int(np.prod(self.shape)))
        for first in range(0, max(count, 1), size):
            result = np.zeros((min(size, count - first), *self.shape))
            for side in range(self._mesh.topological_dimension + 1 if on_sides else 1):
                self._add(result, inputs, slice(first, first + size), np.full(len(result), side))
            yield result

    def _inputs(self, cells: np.ndarray) -> list[np.ndarray]:
        """The kernel's arguments between result and side, with a row a cell or one for all."""
        if self._source is None:
            return []
        functions = self._form.coefficients()
        coefficients = (functions[n].subfunctions[field] for n, field in self._source.coefficients)
        constants = iter(self._constants)
        inputs = []
        for kind in self._source.arguments:
            if kind == "Coordinates":
                inputs.append(cell_values(self._mesh.coordinates, cells))
            elif kind == "CellSizes":
                inputs.append(cell_values(self._mesh.cell_sizes, cells))
            elif kind == "Coefficient":
                inputs.append(cell_values(next(coefficients), cells))
            elif kind == "Constant":
                inputs.append(stored_values(next(constants))[None])
            elif kind not in ("Output", "ExteriorFacet"):
                raise TypeError(f"data that need {kind} are not supported; interpolate them first")
        return [np.ascontiguousarray(array, dtype=float) for array in inputs]

    def _add(
        self, result: np.ndarray, inputs: list[np.ndarray], rows: slice, sides: np.ndarray | None
    ) -> None:
        if self._source is None:
            return
        arrays = [result, *(array[rows] if len(array) > 1 else array for array in inputs)]
        if self._source.arguments[-1] == "ExteriorFacet":
            arrays.append(np.ascontiguousarray(sides, dtype=np.uint32))
        pointers = _native.record(*arrays)
        strides = _native.record(*(array[0].nbytes if len(array) > 1 else 0 for array in arrays))
        self._run(len(result), _native.address(pointers), _native.address(strides))

"""The kernel that Firedrake's form compiler makes of a form, called on arrays.

One short loop around it spares the compilation of Slate and PyOP2 wrappers, and Slate's misreading
of large tags.
"""

import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._support.internals import function_count, kernel_source
from . import loader

_LOOP = """
#include <math.h>
#include <stdint.h>
{code}
void run(int64_t items, char **arrays, const int64_t *strides) {{
  for (int64_t i = 0; i < items; i++) {name}({arguments});
}}
"""


class CompiledForm:
    """Of a form with either a `dx` or a `ds` integral. `ds` may be taken over any side."""

    def __init__(self, form: ufl.Form, comm: MPI.Comm) -> None:
        self.shape = tuple(function_count(argument.ufl_element()) for argument in form.arguments())
        with PETSc.Log.Event("HDGCompile"):
            self.source = source = kernel_source(form, comm)
            if source is None:
                return
            calls = (
                f"(void *)(arrays[{n}] + i * strides[{n}])" for n in range(len(source.arguments))
            )
            code = _LOOP.format(code=source.code, name=source.name, arguments=", ".join(calls))
            self._run = loader.function(loader.compiled(code, comm), "run")

    def add(self, result: np.ndarray, inputs: list[np.ndarray], sides: np.ndarray | None) -> None:
        """`inputs` are the arguments between result and side, with a row an item or one for all."""
        if self.source is None:
            return
        arrays = [result, *(np.ascontiguousarray(array, dtype=float) for array in inputs)]
        if self.source.arguments[-1] == "ExteriorFacet":
            arrays.append(np.ascontiguousarray(sides, dtype=np.uint32))
        pointers = loader.record(*arrays)
        strides = loader.record(*(array[0].nbytes if len(array) > 1 else 0 for array in arrays))
        self._run(len(result), loader.address(pointers), loader.address(strides))

"""The kernel that Firedrake's form compiler generates for a form, called on NumPy arrays.

A short C loop calls the kernel. This avoids compiling Slate and PyOP2 wrappers, and avoids Slate's
misreading of large tags.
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
    """A form's compiled kernel, which computes element tensors. Construction is collective.

    Parameters
    ----------
    form
        A form with either a `dx` or a `ds` integral. A `ds` integral can be evaluated on any side
        of a cell, including interior ones.
    comm
        The mesh's communicator.

    Attributes
    ----------
    shape
        The shape of one element tensor, with an axis for each argument of the form.
    source
        The kernel's code and the kinds of its arguments, or None if the form vanishes.
    """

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
        """Add an element tensor to each item of `result`.

        Parameters
        ----------
        result
            A contiguous array of float64, as [item, *shape]. Each item is one call of the kernel.
        inputs
            The kernel's arguments other than the result and the side, in the order of
            `source.arguments`. Each has a row for each item, or one row for all.
        sides
            For a `ds` integral, the number of each item's side within its cell.
        """
        if self.source is None:
            return
        arrays = [result, *(np.ascontiguousarray(array, dtype=float) for array in inputs)]
        if self.source.arguments[-1] == "ExteriorFacet":
            arrays.append(np.ascontiguousarray(sides, dtype=np.uint32))
        pointers = loader.record(*arrays)
        strides = loader.record(*(array[0].nbytes if len(array) > 1 else 0 for array in arrays))
        self._run(len(result), loader.address(pointers), loader.address(strides))

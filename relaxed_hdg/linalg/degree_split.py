"""The trace system split by degree, for flows in which convection dominates.

There the pressure's Schur complement has no cheap likeness. But only the mean fluxes see the
pressures. So the split "low" takes the pressures with the lowest facet modes, a flow problem of its
own that is solved directly, and "high" is a velocity block that ILU can handle. Beside stretched
cells the modes are too strongly coupled to be parted, and all are "low".
"""

import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.problem import Problem
from .flux_condensation import FluxCondensation
from .trace_ksp import TraceKSP

# Of each component. In 2D the linear ones halve the iterations, and in 3D they do not pay.
_LOW_MODES = {2: 2, 3: 1}


class DegreeSplitCondensation(FluxCondensation):
    def __init__(self, problem: Problem, trace: TraceKSP, used: np.ndarray) -> None:
        super().__init__(problem, trace, used)
        self._in_layer = problem.modes.beside_stretched[problem.facets.owners]

    def _configure(self, pc: PETSc.PC) -> None:
        numbering, modes, dim = self.numbering, self._unknowns.modes, self._cell.dim
        unknown = np.arange(numbering.owned.shape[1])
        is_low = (unknown % modes < _LOW_MODES[dim]) & (unknown < dim * modes)
        is_low = numbering.pack(is_low | self._in_layer[:, None])
        rows = numbering.pack(numbering.owned)
        parts = {"low": np.concatenate([rows[is_low], numbering.pressures]), "high": rows[~is_low]}
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        for name, part in parts.items():
            pc.setFieldSplitIS((name, PETSc.IS().createGeneral(part, comm=self._comm)))
        pc.setFromOptions()

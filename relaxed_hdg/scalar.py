"""A field that a flow carries, as users hold it."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from ._support.attributes import WarnsOfIdleSettings
from .flow import Flow
from .mesh.boundary_parts import Key
from .method.conditions import ScalarCondition
from .method.scalars.equation import ScalarEquation
from .state.scalars import side_fluxes

# Of the flow's fields in ParaView, and of its solvers' prefixes.
_TAKEN = {
    *("velocity", "pressure", "vorticity", "viscosity", "wall_shear", "wall_shear_magnitude"),
    *("reynolds_stress", "oscillatory_shear_index", "newton", "projection", "interface"),
    *("ksp", "pc", "snes", "mat", "fieldsplit", "split"),
}


def _check_name(name: Any, others: list[str]) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a scalar's name must be a string, not {name!r}")
    if not name.strip() or not name.isprintable() or set(name) & set('<>&"'):  # VTK escapes none
        raise ValueError(f'the name {name!r} is blank, not printable, or holds one of < > & "')
    if name in others:
        raise ValueError(f"the flow has a scalar named {name!r} already; choose another name")
    if name in _TAKEN or name.startswith(("mean_", "fieldsplit_")):
        raise ValueError(f"the name {name!r} is taken by the flow's own output or options")


class Scalar(WarnsOfIdleSettings):
    """∂ₜc + u·∇c - κΔc = source. Every solver of the flow solves for it too. It starts at zero.

    `diffusivity` is κ, a number or a Constant, and may be zero. `boundaries` maps the flow's kinds
    of keys to Value, Flux or Transfer. The vector `buoyancy` b adds the force c b to the flow.

    Everything here is collective, and gives the same result on every rank.
    """

    _SYNONYMS = {
        **dict.fromkeys(("kappa", "diffusion", "conductivity"), "diffusivity"),
        **dict.fromkeys(("bcs", "boundary_conditions"), "boundaries"),
        **dict.fromkeys(("c0", "initial_value", "initial_condition"), "set"),
    }

    def __init__(
        self,
        flow: Flow,
        name: str,
        *,
        diffusivity: float | fd.Constant,
        boundaries: Mapping[Key, ScalarCondition],
        source: Any = None,
        buoyancy: Any = None,
    ) -> None:
        if not isinstance(flow, Flow):
            raise TypeError(f"a Scalar takes a Flow, not {type(flow).__name__}")
        self._flow = flow
        self._core = flow.core
        others = [scalar.equation.name for scalar in flow.core.state.level.scalars]
        _check_name(name, others)
        equation = ScalarEquation(
            flow.core.problem, name, boundaries, diffusivity, source, buoyancy
        )
        remedy = "To let it lag by a step, assign it to a Function of your own after each"
        flow.core.fields.refuse_in(f"the data of {name!r}", equation.data.fields, remedy)
        self._equation = equation
        self._index = len(others)
        flow.core.set_scalar(self._index, equation.level())

    def _advice(self, name: str, meant: str) -> str:
        if name in ("boundaries", "source", "buoyancy"):
            raise AttributeError(
                f"a Scalar's {name} cannot be replaced; put a Constant in it, and change that"
            )
        return super()._advice(name, meant)

    def __repr__(self) -> str:
        return f"Scalar({self.name!r})"

    @property
    def flow(self) -> Flow:
        return self._flow

    @property
    def name(self) -> str:
        return self._equation.name

    @property
    def diffusivity(self) -> float:
        """May be set, or given as a Constant and changed; the next solve or step uses it."""
        return self._equation.data.checked(self._equation.data.diffusivity)

    @diffusivity.setter
    def diffusivity(self, value: float | fd.Constant) -> None:
        self._equation.data.set_diffusivity(value)

    @property
    def value(self) -> fd.Function:
        """c in DG_k. It stays current, and the flow's viscosity may hold it."""
        return self._core.fields.live(self._index, self._core.state)

    def set(self, c0: Any) -> None:
        """To the L² projection of a number, a Constant, a Function or UFL."""
        self._core.set_scalar(self._index, self._equation.projected(c0), c0)

    def flux(self, where: Key) -> float:
        """What leaves through that boundary in unit time, carried and diffused."""
        fluxes = side_fluxes(self._core.state.level, self._index)
        return float(self._equation.boundary.sum(where, fluxes))

    def total(self) -> float:
        """∫c"""
        values = self._core.state.level.scalars[self._index].values
        return self._core.problem.scalar_operators.total(values)

"""The public `Scalar` class: a field, such as a temperature, that a flow transports."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from ._support.attributes import WarnsOfIdleSettings
from .flow import Flow
from .mesh.boundary_parts import Key
from .method.conditions import ScalarCondition
from .method.scalars.equation import ScalarEquation
from .state.scalars import side_fluxes

# Names that the flow already uses, for its fields in ParaView or in its solvers' option prefixes.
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
    """A field c that a flow transports, with ∂ₜc + u·∇c - κΔc = s.

    The field starts at zero, and from then on every solver of the flow solves for it too. Every
    call is collective, and gives the same result on every rank.

    Parameters
    ----------
    flow
        The flow that transports the scalar.
    name
        The name in output, in checkpoints, and in the prefix of the scalar's PETSc options.
    diffusivity
        The uniform diffusivity κ, as a number or a `Constant`. It may be zero.
    boundaries
        A dictionary that gives each boundary facet exactly one `Value`, `Flux` or `Transfer`. The
        keys are of the same kinds as in `Flow`.
    source
        The source s, as a number, a `Constant`, a `Function`, a `Signal` or UFL.
    buoyancy
        A vector b, which adds the body force c b to the flow.

    Raises
    ------
    ValueError
        If the name is taken by another scalar or by the flow itself, as "pressure" is; if a
        boundary facet has no condition or two; or if the data contain the flow's own fields or a
        scalar's `value`, which would lag behind the solution.
    TypeError
        If an argument has the wrong type.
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
        """The flow that transports the scalar."""
        return self._flow

    @property
    def name(self) -> str:
        """The scalar's name in output, checkpoints and PETSc options."""
        return self._equation.name

    @property
    def diffusivity(self) -> float:
        """The present value of the diffusivity κ.

        It may be set to a number or a `Constant`. The next solve or step uses the new value, or any
        change to that `Constant`.
        """
        return self._equation.data.checked(self._equation.data.diffusivity)

    @diffusivity.setter
    def diffusivity(self, value: float | fd.Constant) -> None:
        self._equation.data.set_diffusivity(value)

    @property
    def value(self) -> fd.Function:
        """The field c, as a `Function` in DG_k that every solve and step updates.

        The flow's viscosity may depend on this `Function`. It is an output, so use `set` to change
        it.
        """
        return self._core.fields.live(self._index, self._core.state)

    def set(self, c0: Any) -> None:
        """Set the scalar to the L² projection of `c0`.

        Parameters
        ----------
        c0
            A number, a `Constant`, a `Function` or UFL on the flow's mesh.
        """
        self._core.set_scalar(self._index, self._equation.projected(c0), c0)

    def flux(self, where: Key) -> float:
        """Return the outward flux through a boundary, by convection and diffusion together.

        Parameters
        ----------
        where
            The boundary, as in `Flow.force`. "on_boundary" refers to the scalar's own `boundaries`.
        """
        fluxes = side_fluxes(self._core.state.level, self._index)
        return float(self._equation.boundary.sum(where, fluxes))

    def total(self) -> float:
        """Return the integral of c over the domain."""
        values = self._core.state.level.scalars[self._index].values
        return self._core.problem.scalar_operators.total(values)

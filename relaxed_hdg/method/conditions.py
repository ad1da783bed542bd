"""The public boundary conditions of a flow and of a scalar.

In the formulas n is the outward normal, and σ is the flow's viscous stress less pI. By default that
is σ = ν∇u - pI.
"""

from typing import Any

from .._support.attributes import WarnsOfIdleSettings
from .._support.checks import non_negative_number
from .expressions import uniform_scalar


class _ReadOnce(WarnsOfIdleSettings):
    """The base of all conditions, which a flow or a scalar reads only once, when it is made."""

    def _remedy(self, meant: str) -> str:
        if meant == "pressure":
            return "Did you mean to call flow.set_outlet_pressure()?"
        if meant == "backflow":
            return "Make a new Flow."
        return "Give the condition a Constant, and assign to that."


class Condition(_ReadOnce):
    """The base class of the conditions on a part of a flow's boundary.

    Attributes
    ----------
    fixes_normal, fixes_tangential
        Whether the condition prescribes the normal velocity, and the tangential velocity.
    mirror
        Where fluid enters, the upwind velocity is this multiple of the velocity inside, plus any
        prescribed velocity.
    value
        The prescribed velocity, flow rate or traction, or None if there is none.
    """

    fixes_normal = True
    fixes_tangential = False
    mirror = 1.0
    value: Any = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.value is None else self.value})"


class Sticking(Condition):
    """The base class of the conditions that prescribe the whole velocity."""

    fixes_tangential = True
    mirror = 0.0


class Open(Condition):
    """The base class of the conditions that prescribe the stress and leave the velocity free."""

    fixes_normal = False


class NoSlip(Sticking):
    """A wall at rest: u = 0."""


class Velocity(Sticking):
    """An inlet or a moving wall: u = g.

    Parameters
    ----------
    g
        The velocity, as a tuple, a `Constant`, a `Function` or UFL. It may depend on the flow's
        time. To change it during a run, put a `Constant` in it and assign to that.
    """

    _SYNONYMS = dict.fromkeys(("u", "velocity", "speed", "profile"), "g")

    def __init__(self, g: Any) -> None:
        if g is None:
            raise TypeError("Velocity needs a value, not None; NoSlip() is a wall at rest")
        self.value = g


class Slip(Condition):
    """A frictionless wall or a plane of symmetry: u·n = 0, and σn has no tangential part.

    A curved wall is free of shear only in a flow with ``stress="symmetric"``, and needs curved
    cells.
    """


class Outflow(Open):
    """An open boundary that is free of stress: σn = 0, by default with σ = ν∇u - pI.

    Parameters
    ----------
    backflow
        Whether to impose the directional do-nothing condition σn = ½ min(u·n, 0) u instead, which
        lets no energy in where the flow turns back. Stokes flow ignores this term.
    """

    def __init__(self, backflow: bool = False) -> None:
        self.mirror = 0.5 if backflow else 1.0


class Traction(Open):
    """An open boundary under a given load: σn = h, by default with σ = ν∇u - pI.

    Parameters
    ----------
    h
        The traction per unit density, as a tuple, a `Constant`, a `Function` or UFL. It may depend
        on the flow's time.
    """

    _SYNONYMS = dict.fromkeys(("traction", "pressure"), "h")

    def __init__(self, h: Any) -> None:
        if h is None:
            raise TypeError("Traction needs a value, not None; Outflow() is a free boundary")
        self.value = h


class Inflow(Sticking):
    """A flat inlet with a given flow rate and the developed profile of a duct of its shape.

    The profile is that of the flow's own fluid, so it follows a viscosity that varies.

    Parameters
    ----------
    rate
        The volume that enters in unit time: a number, a `Constant`, a `Signal`, or UFL of those and
        the time.
    """

    _SYNONYMS = dict.fromkeys(("q", "flow_rate", "flux"), "rate")

    def __init__(self, rate: Any) -> None:
        self.value = uniform_scalar("the rate of an Inflow", rate)


class Windkessel(Open):
    """A three-element Windkessel outlet, whose pressure P follows its own outward flux Q.

    The condition is σn = -Pn, with the backflow term of `Outflow`. The pressure q on the capacitor
    starts at zero, and

        P = R Q + q,    C dq/dt = Q - q / R_distal.

    Each key of `boundaries` with this condition is one outlet. The parameters are numbers or
    `Constant`s, and refer to the pressure per unit density. So divide a physical resistance by the
    density, and multiply a capacitance by it.

    Parameters
    ----------
    resistance
        The proximal resistance R.
    capacitance
        The capacitance C. It has no effect without a distal resistance.
    distal_resistance
        The resistance R_distal, through which the capacitor discharges.

    Raises
    ------
    ValueError
        If a parameter is negative or not finite.
    """

    _SYNONYMS = {
        **dict.fromkeys(("r", "rp", "r1", "proximal_resistance"), "resistance"),
        **dict.fromkeys(("c", "compliance"), "capacitance"),
        **dict.fromkeys(("rd", "r2", "r_distal"), "distal_resistance"),
        **dict.fromkeys(("p", "q", "pressure"), "pressure"),
    }

    def __init__(self, resistance: Any, capacitance: Any = 0, distal_resistance: Any = 0) -> None:
        self.mirror = 0.5
        self.given = {
            "resistance": resistance,
            "capacitance": capacitance,
            "distal_resistance": distal_resistance,
        }
        parameters_of(self)

    def __repr__(self) -> str:
        return "Windkessel({:g}, {:g}, {:g})".format(*parameters_of(self))


class ScalarCondition(_ReadOnce):
    """The base class of the conditions for a scalar, whose arguments are kept in `data`."""

    _SYNONYMS = dict.fromkeys(("data", "value"), "data")
    data: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.data))})"


class Value(ScalarCondition):
    """A prescribed value of a scalar: c = g.

    Without diffusion the condition holds only where the fluid enters.

    Parameters
    ----------
    g
        The value, as a number, a `Constant`, a `Function`, a `Signal` or UFL.
    """

    def __init__(self, g: Any) -> None:
        self.data = (g,)


class Flux(ScalarCondition):
    """A prescribed outward diffusive flux of a scalar: -κ ∂ₙc = q.

    Parameters
    ----------
    q
        The flux per unit area, as a number, a `Constant`, a `Function`, a `Signal` or UFL.
        ``Flux(0)`` is an insulated wall, or an outlet.
    """

    def __init__(self, q: Any) -> None:
        self.data = (q,)


class Transfer(ScalarCondition):
    """An exchange of a scalar with the surroundings: -κ ∂ₙc = h (c - ambient).

    Without diffusion nothing is exchanged. Both arguments take the same kinds of data as `Value`.

    Parameters
    ----------
    h
        The transfer coefficient, which must not be negative. Each change of h refactors the
        scalar's matrix.
    ambient
        The value of the scalar in the surroundings.
    """

    def __init__(self, h: Any, ambient: Any) -> None:
        self.data = h, ambient


def parameters_of(outlet: Windkessel) -> list[float]:
    """Return the present resistance, capacitance and distal resistance of a Windkessel outlet."""
    return [non_negative_number(name, value) for name, value in outlet.given.items()]

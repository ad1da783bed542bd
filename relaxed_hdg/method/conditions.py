"""The boundary conditions, as users write them."""

from typing import Any

from .._support.attributes import WarnsOfIdleSettings
from .._support.checks import non_negative_number
from .expressions import uniform_scalar


class _ReadOnce(WarnsOfIdleSettings):
    """A flow or a scalar takes what it needs from a condition when it is made."""

    def _remedy(self, meant: str) -> str:
        if meant == "pressure":
            return "Did you mean to call flow.set_outlet_pressure()?"
        if meant == "backflow":
            return "Make a new Flow."
        return "Give the condition a Constant, and assign to that."


class Condition(_ReadOnce):
    """What holds on a part of the boundary."""

    fixes_normal = True
    fixes_tangential = False
    mirror = 1.0  # what flows in is this multiple of the velocity inside, plus any given velocity
    value: Any = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.value is None else self.value})"


class Sticking(Condition):
    fixes_tangential = True
    mirror = 0.0


class Open(Condition):
    fixes_normal = False


class NoSlip(Sticking):
    """A wall at rest: u = 0."""


class Velocity(Sticking):
    """An inlet or a moving wall: u = g."""

    _SYNONYMS = dict.fromkeys(("u", "velocity", "speed", "profile"), "g")

    def __init__(self, g: Any) -> None:
        if g is None:
            raise TypeError("Velocity needs a value, not None; NoSlip() is a wall at rest")
        self.value = g


class Slip(Condition):
    """A frictionless wall or a plane of symmetry: u·n = 0, and no tangential stress."""


class Outflow(Open):
    """An open boundary, with no stress: (ν∇u - pI)n = 0, or likewise for the symmetric one.

    With `backflow` the right-hand side is ½ min(u·n, 0) u, the directional do-nothing condition,
    which lets no energy in where the flow turns back.
    """

    def __init__(self, backflow: bool = False) -> None:
        self.mirror = 0.5 if backflow else 1.0


class Traction(Open):
    """An open boundary under load: (ν∇u - pI)n = h."""

    _SYNONYMS = dict.fromkeys(("traction", "pressure"), "h")

    def __init__(self, h: Any) -> None:
        if h is None:
            raise TypeError("Traction needs a value, not None; Outflow() is a free boundary")
        self.value = h


class Inflow(Sticking):
    """A flat inlet, with the profile of developed flow in a duct of its shape.

    The profile is that of the flow's own fluid, so it follows a viscosity that varies.

    `rate` is the volume that enters in unit time: a number, a Constant, a Signal, or UFL of them.
    """

    _SYNONYMS = dict.fromkeys(("q", "flow_rate", "flux"), "rate")

    def __init__(self, rate: Any) -> None:
        self.value = uniform_scalar("the rate of an Inflow", rate)


class Windkessel(Open):
    """An open boundary whose pressure p follows its own outward flux Q, with backflow control:

    p = R Q + q,    C dq/dt = Q - q / R_distal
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
    """What holds for a scalar on a part of the boundary."""

    _SYNONYMS = dict.fromkeys(("data", "value"), "data")
    data: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.data))})"


class Value(ScalarCondition):
    """c = g. Without diffusion it holds only where the fluid enters."""

    def __init__(self, g: Any) -> None:
        self.data = (g,)


class Flux(ScalarCondition):
    """The outward diffusive flux: -κ ∂ₙc = q. `Flux(0)` is an insulated wall, or an outlet."""

    def __init__(self, q: Any) -> None:
        self.data = (q,)


class Transfer(ScalarCondition):
    """An exchange with the surroundings: -κ ∂ₙc = h (c - ambient)."""

    def __init__(self, h: Any, ambient: Any) -> None:
        self.data = h, ambient


def parameters_of(outlet: Windkessel) -> list[float]:
    """The three, as they are now."""
    return [non_negative_number(name, value) for name, value in outlet.given.items()]

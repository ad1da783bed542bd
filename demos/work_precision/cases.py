"""The two flows, and the error of a run of each.

"cylinder" is Schäfer and Turek's 2D-3. Its error is the largest relative error of the maximal drag,
the maximal lift and the pressure difference at the end, against the values of V. John (Int. J.
Numer. Meth. Fluids 44, 2004). His drag is good for about six digits, but his lift and pressure
difference only to 1e-4, which is 2e-4 and 9e-4 of their sizes. Converged runs differ from those two
by about 2e-4 of their sizes, so an error below some 3e-4 tells nothing more.

"beltrami" is the ABC flow with A = B = C = 1, which decays and drifts through the periodic box
[0, 2π]³. Its error is that of the velocity at the end, in L², relative to the whole exact velocity.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np

TITLES = {"cylinder": "Schäfer-Turek 2D-3", "beltrami": "Drifting Beltrami flow"}
END_TIME = {"cylinder": 8.0, "beltrami": 2 * math.pi}
VISCOSITY = 1e-3

LENGTH = 2.2
HEIGHT = 0.41
CENTRE = (0.2, 0.2)
RADIUS = 0.05
FRONT = (0.15, 0.2)
BACK = (0.25, 0.2)
FORCE_TO_COEFFICIENT = 20.0  # 2 / (mean speed² · diameter)
JOHN = {"drag": 2.950921575, "lift": 0.47795, "pressure_difference": -0.1116}

SIDE = 2 * math.pi
DRIFT = (1.0, 0.5, 0.25)


def inflow_profile(y: Any) -> Any:
    """The speed at the inlet when it is highest.

    Parameters
    ----------
    y : number, array or symbolic expression
        The height above the lower wall.
    """
    return 6 * y * (HEIGHT - y) / HEIGHT**2


def inflow_strength(time: float) -> float:
    """The factor of `inflow_profile`.

    Parameters
    ----------
    time : float
        From 0 to 8.
    """
    return math.sin(math.pi * time / 8)


def beltrami_velocity(position: Any, time: float, library: ModuleType = np) -> tuple[Any, ...]:
    """The three components of the exact velocity.

    Parameters
    ----------
    position : sequence of three arrays or symbolic expressions
        x, y and z.
    time : float
        Since the start.
    library : module
        Has the `sin` and `cos` that suit `position`.
    """
    x, y, z = (position[axis] - DRIFT[axis] * time for axis in range(3))
    decay = math.exp(-VISCOSITY * time)
    return (
        DRIFT[0] + decay * (library.sin(z) + library.cos(y)),
        DRIFT[1] + decay * (library.sin(x) + library.cos(z)),
        DRIFT[2] + decay * (library.sin(y) + library.cos(x)),
    )


def beltrami_error(squared_error: float) -> float:
    """The relative error of the velocity at the end.

    Parameters
    ----------
    squared_error : float
        The integral of |u - exact u|² over the box.
    """
    mean_square = math.hypot(*DRIFT) ** 2 + 3 * math.exp(-2 * VISCOSITY * END_TIME["beltrami"])
    return math.sqrt(squared_error / (mean_square * SIDE**3))


def maximum(times: np.ndarray, values: np.ndarray) -> float:
    """The top of a parabola through the largest sample and its two neighbours.

    Parameters
    ----------
    times, values : arrays
        The samples, in the order of time.
    """
    top = int(values.argmax())
    if top in (0, len(values) - 1):
        return float(values[top])
    near = slice(top - 1, top + 2)
    a, b, c = np.polyfit(times[near] - times[top], values[near], 2)
    return float(c - b * b / (4 * a))


def cylinder_errors(forces: np.ndarray, pressure_difference: float) -> dict[str, float]:
    """The signed relative error of each of John's quantities.

    Parameters
    ----------
    forces : array
        Rows of the time and the two components of the force on the cylinder.
    pressure_difference : float
        p(FRONT) - p(BACK) at the end.
    """
    if not np.isfinite(forces).all():
        return dict.fromkeys(JOHN, math.nan)
    found = {
        "drag": FORCE_TO_COEFFICIENT * maximum(forces[:, 0], forces[:, 1]),
        "lift": FORCE_TO_COEFFICIENT * maximum(forces[:, 0], forces[:, 2]),
        "pressure_difference": float(pressure_difference),
    }
    return {name: found[name] / JOHN[name] - 1 for name in JOHN}

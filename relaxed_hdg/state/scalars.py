"""The boundary fluxes of a time level's scalars, and saving and restoring the scalars."""

from dataclasses import replace

import numpy as np

from .._support.arrays import combination
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import ScalarLevel
from ..method.scalars.transport import Transport
from ..method.time_level import TimeLevel
from .snapshot import NodalValues, Snapshot


def _carried(level: TimeLevel, index: int) -> np.ndarray:
    """Return a scalar's outward convective flux, as [cell, side]. Collective.

    This is the flux that the last step used, if there is one, and otherwise that of the level.
    """
    return combination(level.scalars[index].carried or [(1.0, level.transports[index].carried)])


def side_fluxes(level: TimeLevel, index: int) -> np.ndarray:
    """Return a scalar's outward flux through each boundary side. Collective.

    The flux is the sum of convection and diffusion.

    Parameters
    ----------
    level
        The time level that holds the scalar.
    index
        The scalar's position in ``level.scalars``.
    """
    scalar = level.scalars[index]
    return scalar.equation.boundary.of(_carried(level, index)) + scalar.diffused()


def save_scalars(snapshot: Snapshot, problem: DiscreteProblem, level: TimeLevel) -> None:
    """Add the names, values and last convective fluxes of the level's scalars to the snapshot."""
    snapshot.values["scalars"] = [scalar.equation.name for scalar in level.scalars]
    for index, scalar in enumerate(level.scalars):
        snapshot.functions[f"scalar_{index}"] = problem.spaces.scalar_function(scalar.values)
        if scalar.carried:
            carried = NodalValues(problem).from_cell_sides(_carried(level, index)[..., None])
            snapshot.functions[f"scalar_{index}_carried"] = carried


def check_scalars(snapshot: Snapshot, level: TimeLevel) -> None:
    """Raise `ValueError` if the snapshot has a scalar that the time level lacks."""
    names = [scalar.equation.name for scalar in level.scalars]
    if missing := [name for name in snapshot.values.get("scalars", []) if name not in names]:
        raise ValueError(
            f"the saved state has the scalar {missing[0]!r}, and the flow has not. Make that "
            "Scalar first, or to go on without it, pass the velocity alone to set_velocity"
        )


def saved_key(snapshot: Snapshot, name: str) -> str | None:
    """Return the key of the named scalar in ``snapshot.functions``, or None if it was not saved."""
    names = snapshot.values.get("scalars", [])
    return f"scalar_{names.index(name)}" if name in names else None


def restored_scalars(snapshot: Snapshot, present: TimeLevel) -> tuple[ScalarLevel, ...]:
    """Return the scalars of the level `present`, with their saved values and the present data.

    A scalar that was not saved keeps its value.
    """
    scalars = []
    functions = snapshot.functions
    for scalar in present.scalars:
        equation = scalar.equation
        values = scalar.values
        carried = []
        if key := saved_key(snapshot, equation.name):
            nodal = NodalValues(equation.problem)
            values = nodal.to_scalar(functions[key])
            if f"{key}_carried" in functions:
                carried = [(1.0, nodal.to_cell_sides(functions[f"{key}_carried"])[..., 0])]
        scalars.append(replace(equation.level(values), carried=carried))
    return tuple(scalars)


def save_past(snapshot: Snapshot, nodal: NodalValues, level: TimeLevel, age: int) -> None:
    """Add the scalars and their transport at one time level of a history to a snapshot.

    Parameters
    ----------
    snapshot
        The snapshot to add to.
    nodal
        The converter to nodal values.
    level
        The time level to save.
    age
        The number of steps by which the level precedes the flow's state, which has age 0.
    """
    for index, (scalar, transport) in enumerate(zip(level.scalars, level.transports)):
        problem = scalar.equation.problem
        key = f"scalar_{index}"
        rate = problem.scalar_operators.over_mass(transport.load)
        snapshot.functions |= {
            f"{key}_value_{age}": problem.spaces.scalar_function(scalar.values),
            f"{key}_transport_{age}": problem.spaces.scalar_function(rate),
            f"{key}_carried_{age}": nodal.from_cell_sides(transport.carried[..., None]),
        }


def restored_past(
    snapshot: Snapshot, nodal: NodalValues, present: TimeLevel, age: int
) -> tuple[tuple[ScalarLevel, ...], tuple[Transport, ...]]:
    """Return the scalars and their transport at one time level of a saved history.

    The scalars keep the present data. Their transport is saved, so the data of their own time are
    not needed.

    Parameters
    ----------
    snapshot
        The snapshot, which must hold every scalar of `present`.
    nodal
        The converter from nodal values.
    present
        The flow's time level, already restored from the snapshot.
    age
        The number of steps by which the wanted level precedes `present`.
    """
    scalars = []
    transports = []
    functions = snapshot.functions
    for scalar in present.scalars:
        equation = scalar.equation
        key = saved_key(snapshot, scalar.equation.name)
        values, rate = (
            nodal.to_scalar(functions[f"{key}_{n}_{age}"]) for n in ("value", "transport")
        )
        scalars.append(replace(scalar, values=values) if age else scalar)
        load = equation.problem.scalar_operators.times_mass(rate)
        carried = nodal.to_cell_sides(functions[f"{key}_carried_{age}"])[..., 0]
        transports.append(Transport(load, carried, np.abs(values).max(initial=0)))
    return tuple(scalars), tuple(transports)

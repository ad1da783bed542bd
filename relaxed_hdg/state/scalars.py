"""What is read from a level's scalars, and how a checkpoint holds them."""

from dataclasses import replace

import numpy as np

from .._support.arrays import combination
from ..method.problem import DiscreteProblem
from ..method.scalars.equation import ScalarLevel
from ..method.scalars.transport import Transport
from ..method.time_level import TimeLevel
from .snapshot import NodalValues, Snapshot


def _carried(level: TimeLevel, index: int) -> np.ndarray:
    """[cell, side]. Collective."""
    return combination(level.scalars[index].carried or [(1.0, level.transports[index].carried)])


def side_fluxes(level: TimeLevel, index: int) -> np.ndarray:
    """Outward, carried and diffused, through each boundary side. Collective."""
    scalar = level.scalars[index]
    return scalar.equation.boundary.of(_carried(level, index)) + scalar.diffused()


def save_scalars(snapshot: Snapshot, problem: DiscreteProblem, level: TimeLevel) -> None:
    snapshot.values["scalars"] = [scalar.equation.name for scalar in level.scalars]
    for index, scalar in enumerate(level.scalars):
        snapshot.functions[f"scalar_{index}"] = problem.spaces.scalar_function(scalar.values)
        if scalar.carried:
            carried = NodalValues(problem).from_cell_sides(_carried(level, index)[..., None])
            snapshot.functions[f"scalar_{index}_carried"] = carried


def check_scalars(snapshot: Snapshot, level: TimeLevel) -> None:
    names = [scalar.equation.name for scalar in level.scalars]
    if missing := [name for name in snapshot.values.get("scalars", []) if name not in names]:
        raise ValueError(
            f"the saved state has the scalar {missing[0]!r}, and the flow has not. Make that "
            "Scalar first, or to go on without it, pass the velocity alone to set_velocity"
        )


def saved_key(snapshot: Snapshot, name: str) -> str | None:
    names = snapshot.values.get("scalars", [])
    return f"scalar_{names.index(name)}" if name in names else None


def restored_scalars(snapshot: Snapshot, present: TimeLevel) -> tuple[ScalarLevel, ...]:
    """With the present data. One that was not saved keeps its value."""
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
    """With their transport known, they do not need the data of their time."""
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

"""A flow's state and a stepper's history as Functions and plain values, and back.

Cell coefficients depend on the order of a cell's vertices, and so on the number of ranks. Values at
the nodes of a DG space do not, and they determine a Piola-mapped field on curved cells too.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from .._firedrake import cell_values, fiat_element, set_cell_values
from .._parallel import largest
from ..diagnostics import velocity_at
from ..discretisation.operators import merge
from ..discretisation.problem import Level, Problem
from ..discretisation.reference import barycentric, node_points
from ..flow import Flow, State
from ..stress import StoredStress
from .error_control import ErrorController
from .error_estimate import Trail
from .time_stepper import History, TimeStepper


@dataclass
class Snapshot:
    values: dict[str, Any]  # fit for JSON
    functions: dict[str, fd.Function]


class _Nodal:
    def __init__(self, problem: Problem) -> None:
        self._problem, cell = problem, problem.reference
        self._space = fd.VectorFunctionSpace(problem.mesh, "DG", cell.degree)
        self._points = node_points(fiat_element(self._space))
        self._table = merge(cell.velocities(self._points), 0)
        self._piola = problem.geometry.piola(self._points)
        # The value at a vertex stands for the side opposite.
        self._corners = fd.VectorFunctionSpace(problem.mesh, "DG", 1, variant="equispaced")
        self._opposite = barycentric(node_points(fiat_element(self._corners))).argmax(1)

    def _function(self, space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
        function = fd.Function(space)
        set_cell_values(function, values)
        return function

    def from_velocity(self, velocity: np.ndarray) -> fd.Function:
        return self._function(self._space, velocity_at(self._problem, velocity, self._points))

    def to_velocity(self, function: fd.Function) -> np.ndarray:
        values = np.linalg.solve(self._piola, cell_values(function)[..., None])[..., 0]
        coefficients = np.linalg.solve(self._table, merge(values, 1).T).T
        return coefficients[:, : self._problem.reference.solenoidal].copy()

    def from_load(self, load: np.ndarray) -> fd.Function:
        """The load against each field that has one nodal value 1 and the others 0."""
        values = np.linalg.solve(self._table.T, load.T).T.reshape(*self._piola.shape[:3], 1)
        return self._function(
            self._space, np.linalg.solve(self._piola.swapaxes(2, 3), values)[..., 0]
        )

    def to_load(self, function: fd.Function) -> np.ndarray:
        return (
            merge(np.einsum("cqia,cqi->cqa", self._piola, cell_values(function)), 1) @ self._table
        )

    def from_forces(self, forces: np.ndarray) -> fd.Function:
        boundary, values = self._problem.boundary, np.zeros(self._problem.geometry.vertices.shape)
        values[boundary.cells, boundary.local] = forces
        return self._function(self._corners, values[:, self._opposite])

    def to_forces(self, function: fd.Function) -> np.ndarray:
        return self._problem.on_boundary(cell_values(function)[:, np.argsort(self._opposite)])


def flow_of(target: Flow | TimeStepper) -> Flow:
    if not isinstance(target, Flow | TimeStepper):
        raise TypeError(f"a checkpoint holds a Flow or a TimeStepper, not {type(target).__name__}")
    return target if isinstance(target, Flow) else target.flow


def _space_settings(flow: Flow) -> dict[str, Any]:
    return {"degree": flow.degree, "method": flow._problem.variant.method}


def _step_settings(stepper: TimeStepper) -> dict[str, Any]:
    settings = asdict(stepper.flow._problem.variant)
    del settings["method"]
    return {**settings, "scheme": stepper.scheme, "reconstruct_steps": stepper._reconstruct_steps}


def take(target: Flow | TimeStepper) -> Snapshot:
    flow = flow_of(target)
    problem, state, nodal = flow._problem, flow._state, _Nodal(flow._problem)
    values = {**_space_settings(flow), "time": flow._now(), "viscosity": flow.viscosity}
    functions = {
        "velocity": nodal.from_velocity(state.level.reconstructed),
        "raw_velocity": nodal.from_velocity(state.level.raw),
        "pressure": flow._snapshot("pressure"),
        "side_forces": nodal.from_forces(state.stress.side_forces),
    }
    if isinstance(target, TimeStepper) and (history := target._current_history()):
        # Both end with the present, so the longer holds the other.
        levels = max(history.levels, target._trail.levels, key=len)
        for age, level in enumerate(reversed(levels)):
            load = np.hstack([problem.convection(level), problem.expanding_convection(level)])
            functions[f"convection_{age}"] = nodal.from_load(load)
            if age:
                functions[f"raw_velocity_{age}"] = nodal.from_velocity(level.raw)
        values["history"] = {
            **_step_settings(target),
            "levels": len(history.levels),
            "dt": history.dt,
            "steps": target.steps,
            "steps_since_change": target._controller.steps_since_change
            if target._controller
            else 0,
            "spectral_radius": largest(problem.comm, state.level.spectral_radius),
        }
        if isinstance(target._controller, ErrorController) and target._trail.levels:
            values["history"]["controller"] = {
                name: value
                for name, value in asdict(target._controller).items()
                if name not in ("tolerance", "order", "max_dt")
            }
            values["history"]["trail"] = vars(target._trail) | {"levels": len(target._trail.levels)}
    return Snapshot(values, functions)


def _require(settings: dict[str, Any], saved: dict[str, Any], remedy: str) -> None:
    for key, value in settings.items():
        if saved[key] != value:
            raise ValueError(f"the checkpoint has {key}={saved[key]!r}, not {value!r}; {remedy}")


def restore(snapshot: Snapshot, target: Flow | TimeStepper) -> None:
    flow, values, functions = flow_of(target), snapshot.values, snapshot.functions
    if flow.mesh is not functions["velocity"].function_space().mesh():
        raise ValueError("the flow is on another mesh; build it on checkpoint.mesh")
    settings = _space_settings(flow)
    if {settings["method"], values["method"]} == {"auto", "relaxed"}:
        del settings["method"]  # the next step ties the modes that are newly conforming
    _require(settings, values, "use that, or pass checkpoint.velocity to set_velocity")
    history = values.get("history") if isinstance(target, TimeStepper) else None
    if history and isinstance(target, TimeStepper):
        _require(_step_settings(target), history, "use that, or restore the flow alone")

    problem, nodal, before = flow._problem, _Nodal(flow._problem), flow._now()
    flow._move_time(values["time"])
    try:
        data = problem.data.current()
    except ValueError:
        flow._move_time(before)
        raise
    raw, reconstructed = (nodal.to_velocity(functions[n]) for n in ("raw_velocity", "velocity"))
    latest = Level(raw, reconstructed, data)
    pressure = np.linalg.solve(
        problem.spaces.pressure_modes, cell_values(functions["pressure"]).T
    ).T
    state = State(latest, StoredStress(pressure, nodal.to_forces(functions["side_forces"])))
    flow._set_state(state)
    if not (history and isinstance(target, TimeStepper)):
        return

    # With its convection known, an earlier level needs neither its reconstruction nor its data.
    count = max(history["levels"], history.get("trail", history)["levels"])
    earlier = [nodal.to_velocity(functions[f"raw_velocity_{n}"]) for n in range(1, count)]
    levels = [latest, *(Level(raw, raw, data) for raw in earlier)]
    for age, level in enumerate(levels):
        parts = np.split(
            nodal.to_load(functions[f"convection_{age}"]), [latest.raw.shape[1]], axis=1
        )
        level.convection, level.expanding_convection = (part.copy() for part in parts)
    latest.spectral_radius = history["spectral_radius"]
    ordered = tuple(reversed(levels))
    own = ordered[-history["levels"] :]
    target._history = History(state, own, history["dt"], values["time"], 0)
    target.steps, target._trail = history["steps"], Trail(())
    if isinstance(target._controller, ErrorController) and "trail" in history:
        trail = history["trail"]
        lists = {name: tuple(trail[name]) for name in ("steps", "interfered")}
        target._trail = Trail(**trail | lists | {"levels": ordered[-trail["levels"] :]})
        target._controller = replace(target._controller, **history["controller"])
    elif target._controller:
        target._controller.dt = history["dt"]
        target._controller.steps_since_change = history["steps_since_change"]

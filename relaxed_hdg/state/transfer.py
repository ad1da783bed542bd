"""The projection of a saved state onto a flow of another degree or on another mesh."""

import firedrake as fd

from .._support.parallel import warn
from ..linalg.options import SolverOptions
from ..method.problem import DiscreteProblem
from ..method.time_level import TimeLevel
from .projection import project
from .scalars import check_scalars, saved_key
from .snapshot import Snapshot

_LEAST_COVERED = 0.9  # straight cells cut off a part of a curved domain


def _volume(mesh: fd.MeshGeometry) -> float:
    return float(fd.assemble(fd.Constant(1) * fd.dx(mesh)))


def _on_mesh(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Interpolate a DG `Function` onto `mesh` at its own degree, which is exact on a refinement."""
    space = function.function_space()
    if space.mesh() is mesh:
        return function
    if space.mesh().geometric_dimension != mesh.geometric_dimension:
        raise ValueError(
            f"the state is in {space.mesh().geometric_dimension}D, and the flow is in "
            f"{mesh.geometric_dimension}D"
        )
    if space.mesh().comm.size != mesh.comm.size:
        raise ValueError("the state's mesh and the flow's must be on the same ranks")
    result = fd.Function(fd.FunctionSpace(mesh, space.ufl_element()))
    try:
        result.interpolate(function)
    except fd.DofNotDefinedError:
        raise ValueError(
            "the flow's mesh reaches outside the one that the state is on. Both must cover the "
            "same domain, in the same units"
        ) from None
    share = _volume(mesh) / _volume(space.mesh())
    if share < _LEAST_COVERED:
        raise ValueError(
            f"the flow's mesh covers only {100 * share:.2g}% of the one that the state is on. Both "
            "must cover the same domain, in the same units"
        )
    return result


def projected_level(
    snapshot: Snapshot, problem: DiscreteProblem, present: TimeLevel, options: SolverOptions
) -> TimeLevel:
    """Return the snapshot's state as a time level of `problem`, with the present data. Collective.

    Parameters
    ----------
    snapshot
        The saved state, of any degree and on any mesh of the same domain.
    problem
        The discretised problem of the flow that takes over the state.
    present
        That flow's time level. A scalar that was not saved keeps its value from here.
    options
        The solver options for the projection of the velocity.
    """
    check_scalars(snapshot, present)
    velocity = _on_mesh(snapshot.functions["velocity"], problem.mesh)
    scalars = []
    for scalar in present.scalars:
        if key := saved_key(snapshot, scalar.equation.name):
            scalar = scalar.equation.projected(_on_mesh(snapshot.functions[key], problem.mesh))
        scalars.append(scalar)
    level = project(problem, velocity, present.with_scalars(tuple(scalars)), options)
    distal = problem.outlets.restored(snapshot.values.get("outlets", []), level.raw)
    if snapshot.values.get("averages", {}).get("duration"):
        warn(problem.comm, "set_state does not carry means over time; they stay with the source")
    return level.with_distal(distal)

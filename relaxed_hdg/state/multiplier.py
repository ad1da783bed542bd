"""Saving and restoring the top multiplier, which ties the normal moments of degree k."""

from dataclasses import replace

from ..method.problem import DiscreteProblem
from ..method.top_multiplier import TopMultiplier
from .snapshot import NodalValues, Snapshot


def save_multiplier(
    snapshot: Snapshot, nodal: NodalValues, multiplier: TopMultiplier | None
) -> None:
    """Add the top multiplier to the snapshot, unless the multiplier is None."""
    if multiplier is None:
        return
    snapshot.values["multiplier_dt"] = multiplier.dt
    snapshot.functions["multiplier"] = nodal.from_load(multiplier.load)
    snapshot.functions["multiplier_trend"] = nodal.from_load(multiplier.trend)
    if multiplier.inherited is not None:
        snapshot.values["removal_time"] = multiplier.removal_time
        snapshot.functions["inherited_jumps"] = nodal.from_velocity(multiplier.inherited)


def restored_multiplier(
    snapshot: Snapshot, nodal: NodalValues, problem: DiscreteProblem
) -> TopMultiplier | None:
    """Return the saved top multiplier, or None if none is saved or none is carried. Collective."""
    if "multiplier" not in snapshot.functions or not problem.carries_multiplier:
        return None
    parts = []
    for name in ("multiplier", "multiplier_trend"):
        moments = nodal.to_load(snapshot.functions[name])[:, : problem.reference.top]
        parts.append(problem.reconstruct.jumps(moments))  # exactly opposite across each facet
    multiplier = TopMultiplier(parts[0], parts[1], snapshot.values["multiplier_dt"])
    if "inherited_jumps" not in snapshot.functions:
        return multiplier
    jumps = nodal.to_velocity(snapshot.functions["inherited_jumps"])[:, : problem.reference.top]
    return replace(multiplier, inherited=jumps, removal_time=snapshot.values["removal_time"])

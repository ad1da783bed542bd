"""Static condensation, the trace KSP and its preconditioners.

Static condensation eliminates the unknowns inside each cell. What remains is the *trace system*, in
the unknowns on the facets. `saddle_point.py` solves it for the flow, and `scalar_trace.py` for a
scalar. docs/solvers.md describes the options of both.

The axes of arrays are written as [cell, mode]. A *side* is a facet as one cell sees it. One side of
each facet is its *owner*, and [owned facet] runs over the facets whose owner is on this rank.
[facet unknown] runs over the modes of the multiplier λ, or of the flux ū, and then over those of
the tangential velocity û.
"""

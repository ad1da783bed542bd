"""The parts of demos/benchmark_work_precision.py.

`cases` and `meshes` say what is solved, `processes` times it, `results` keeps the figures and
`report` shows them. Each code has a module (`ours`, `ngsolve`, `nektar`, `openfoam`) with:

NAME
    What the table and the plot call it.
LADDERS
    For each case and shape of cell, the settings of its runs, from the cheapest on.
install(cache)
    Makes the code ready, or raises `NotInstalled`.
run(job)
    One run, as a `Measurement`.

A module that ends in `_solver` is a program, which runs in the process that is timed.
"""

"""Stokes, steady and time-dependent solvers. Import them from `relaxed_hdg`."""

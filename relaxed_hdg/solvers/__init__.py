"""Stokes, steady and time-dependent solvers."""

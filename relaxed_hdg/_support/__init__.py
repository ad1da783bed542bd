"""Shared tools: Firedrake's internals, MPI, files, signals, and checks of arguments."""

"""Firedrake's internals, MPI, files, and checks of arguments."""

"""The solvers for Stokes flow, and for steady and time-dependent Navier-Stokes flow."""

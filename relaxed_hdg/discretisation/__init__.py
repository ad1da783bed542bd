"""Spaces, boundary conditions, UFL forms, reconstruction and convection. Internal."""

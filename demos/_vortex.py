"""The Taylor-Green vortex in an eighth of its box."""

from firedrake import BoxMesh, SpatialCoordinate, as_vector, cos, pi, sin

from relaxed_hdg import Flow, Slip


def vortex_flow(cells: int, degree: int, solver: str) -> Flow:
    """At its start, on that many cubes along a side, of six tetrahedra each."""
    if cells < 1:
        raise ValueError("the number of cells must be positive")
    mesh = BoxMesh(cells, cells, cells, pi, pi, pi)
    x, y, z = SpatialCoordinate(mesh)
    # The initial data need no more than this, and the default would take most of the set-up.
    settings = {"viscosity": 1 / 1600, "quadrature_degree": 2 * degree + 4}
    flow = Flow(mesh, degree=degree, boundaries={"on_boundary": Slip()}, **settings)
    start = as_vector((sin(x) * cos(y) * cos(z), -cos(x) * sin(y) * cos(z), 0))
    flow.set_velocity(start, solver_parameters=solver)
    return flow

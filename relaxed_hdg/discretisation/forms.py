"""Every term of the method, once, as an integrand on a cell or on its boundary.

u and v are cell velocities, w is the wind and p and q are pressures. A function on the facets has d
components: the multiplier, and then the tangential velocity in the basis of the facet's Jacobian.
"""

import ufl
from ufl import div, dot, grad, inner, outer
from ufl.classes import FacetJacobian, FacetJacobianDeterminant, JacobianDeterminant
from ufl.core.expr import Expr


def multiplier(trace: Expr) -> Expr:
    """λ"""
    return trace[0]


def facet_velocity(trace: Expr, mesh: ufl.Mesh) -> Expr:
    """û. Both cells of a facet have the same tangents, so there are no signs to keep."""
    components = [trace[i] for i in range(1, mesh.topological_dimension)]
    return dot(FacetJacobian(mesh), ufl.as_vector(components))


def facet_scale(mesh: ufl.Mesh) -> Expr:
    """The facet's measure over the reference facet's."""
    return abs(FacetJacobianDeterminant(mesh))


def inverse_height(mesh: ufl.Mesh) -> Expr:
    """1/h = |F| / (d |T|), point by point on a curved cell."""
    return facet_scale(mesh) / abs(JacobianDeterminant(mesh))


def mass(u: Expr, v: Expr) -> Expr:
    """(u, v), and the load (f, v)"""
    return inner(u, v)


def viscous(u: Expr, v: Expr) -> Expr:
    """(∇u, ∇v)"""
    return inner(grad(u), grad(v))


def divergence(u: Expr, q: Expr) -> Expr:
    """-(q, div u)"""
    return -q * div(u)


def normal_moments(u: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<μ, u·n>"""
    return multiplier(trace) * dot(u, ufl.FacetNormal(mesh))


def shear(u: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<∂ₙu, v̂>"""
    return dot(dot(grad(u), ufl.FacetNormal(mesh)), facet_velocity(trace, mesh))


def penalty_product(u: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<u/h, v̂>, the inner product of the penalty and of the projection Π"""
    return inverse_height(mesh) * dot(u, facet_velocity(trace, mesh))


def traction(h: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<h, v̂>, and the modes of h·n, which fix -λ"""
    modes = normal_moments(h, trace, mesh) / facet_scale(mesh)
    return modes + dot(h, facet_velocity(trace, mesh))


def transposed_stress(u: Expr, e: Expr, mesh: ufl.Mesh) -> Expr:
    """<∇uᵀn, e> where div u = 0, in a form that needs u on the facet alone"""
    n = ufl.FacetNormal(mesh)
    return dot(dot(n, grad(u)) - div(u) * n, e)


def transport(w: Expr, u: Expr, v: Expr) -> Expr:
    """-(u ⊗ w, ∇v)"""
    return -inner(outer(u, w), grad(v))


def leaving(flux: Expr) -> Expr:
    """max(w·n, 0)"""
    return (flux + abs(flux)) / 2


def upwind(flux: Expr, inside: Expr, outside: Expr, v: Expr) -> Expr:
    """<(w·n) u_upwind, v>"""
    return dot(leaving(flux) * inside - leaving(-flux) * outside, v)


def outflow_product(w: Expr, u: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<max(w·n, 0) u, v̂>. In hybridised upwinding it hands a cell's velocity to the facet."""
    return leaving(dot(w, ufl.FacetNormal(mesh))) * dot(u, facet_velocity(trace, mesh))


def convection_degrees(degree: int) -> tuple[int, int]:
    """Of the quadrature in cells and on facets: exact for three polynomials of degree k."""
    return 3 * degree - 1, 3 * degree


def convection(
    w: Expr, u: Expr, v: Expr, inflow: Expr, mirror: Expr, dx: ufl.Measure, facet_degree: int
) -> ufl.Form:
    """C(w; u, v). Outside the domain u is `inflow + mirror * u`.

    Each cell upwinds by its own w·n, which matters only if w has normal jumps.
    """
    mesh = dx.ufl_domain()
    flux = dot(w, ufl.FacetNormal(mesh))
    between = sum(upwind(flux(own), u(own), u(other), v(own)) for own, other in ("+-", "-+"))
    return (
        transport(w, u, v) * dx
        + between * ufl.dS(mesh, degree=facet_degree)
        + upwind(flux, u, inflow + mirror * u, v) * ufl.ds(mesh, degree=facet_degree)
    )

"""The method in UFL: each term once, and then the whole weak form.

The symbols are the paper's, but for λ and τ. In each cell T, with outward normal n,

    u, v    its u_T and v_T, the velocity, in broken BDM_k
    p, q    the pressure, of degree k - 1
    û, v̂    its u_F and v_F, the tangential velocity on the facets, of degree k - 1
    λ, μ    multipliers on the facets, of degree k - 1; the paper has a relaxed space instead
    [u]     its Π⟦uᵗ⟧ = Π uᵗ - û, where Π projects the tangential part uᵗ onto the space of û
    τ       its λ k², the penalty

(·,·) is the integral over T, and <·,·> that over its boundary. The method is

    (∂ₜu, v) + A(u, v) + B(v, p) + B(u, q) + N(v, λ) + N(u, μ) + C(Ru; Ru, Rv) = (f, Rv)

for all v, q, v̂ and μ. R is in reconstruction.py, and the variants of C in convection.py.
The default method's time steps add N(v, λ) for the modes of degree k: see top_multiplier.py.
"""

from typing import NamedTuple

import ufl
from ufl import div, dot, grad, inner, outer
from ufl.classes import FacetJacobian, FacetJacobianDeterminant, JacobianDeterminant
from ufl.core.expr import Expr

# The unknowns


class Fields(NamedTuple):
    """Trial or test functions, as one cell sees them."""

    velocity: Expr  # u
    pressure: Expr  # p
    multiplier: Expr  # λ
    jump: Expr  # [u]


class Integrands(NamedTuple):
    cell: Expr
    side: Expr  # on all sides of every cell


def multiplier(trace: Expr) -> Expr:
    """λ, the first of the d components of a function on the facets."""
    return trace[0]


def facet_velocity(trace: Expr, mesh: ufl.Mesh) -> Expr:
    """û, from the others. Both cells of a facet have the same tangents, so there are no signs."""
    components = [trace[i] for i in range(1, mesh.topological_dimension)]
    return dot(FacetJacobian(mesh), ufl.as_vector(components))


def facet_scale(mesh: ufl.Mesh) -> Expr:
    """The facet's measure over the reference facet's."""
    return abs(FacetJacobianDeterminant(mesh))


def inverse_height(mesh: ufl.Mesh) -> Expr:
    """1/h = |F| / (d |T|), point by point on a curved cell."""
    return facet_scale(mesh) / abs(JacobianDeterminant(mesh))


# Stokes


def mass(u: Expr, v: Expr) -> Expr:
    """(u, v), and the load (f, v)"""
    return inner(u, v)


def stress(u: Expr, symmetric: bool) -> Expr:
    """Du, the viscous stress over ν: the paper's ∇u, or ∇u + ∇uᵀ"""
    return grad(u) + grad(u).T if symmetric else grad(u)


def viscous(u: Expr, v: Expr, symmetric: bool = False) -> Expr:
    """(Du, ∇v)"""
    return inner(stress(u, symmetric), grad(v))


def flux_on_jump(sigma: Expr, jump: Expr, mesh: ufl.Mesh) -> Expr:
    """<σn, [v]>"""
    return inner(dot(sigma, ufl.FacetNormal(mesh)), jump)


def consistency(u: Expr, jump: Expr, mesh: ufl.Mesh, symmetric: bool = False) -> Expr:
    """<Du n, [v]>"""
    return flux_on_jump(stress(u, symmetric), jump, mesh)


def stabilisation(jump: Expr, test_jump: Expr, mesh: ufl.Mesh) -> Expr:
    """<[u]/h, [v]>. Π is orthogonal in this product: <(u - Π uᵗ)/h, v̂> = 0."""
    return inverse_height(mesh) * inner(jump, test_jump)


def divergence(u: Expr, q: Expr) -> Expr:
    """B(u, q) = -(q, div u)"""
    return -q * div(u)


def normal_moments(u: Expr, mu: Expr, mesh: ufl.Mesh) -> Expr:
    """N(u, μ) = <μ, u·n>, which ties the normal moments of two cells up to degree k - 1"""
    return mu * dot(u, ufl.FacetNormal(mesh))


def viscous_form(
    trial: Fields, test: Fields, nu: Expr, tau: Expr, mesh: ufl.Mesh, symmetric: bool = False
) -> Integrands:
    """The paper's A(u, v) = ν(Du, ∇v) - ν<Du n, [v]> - ν<Dv n, [u]> + ντ<[u]/h, [v]>"""
    u = trial.velocity
    v = test.velocity
    return Integrands(
        nu * viscous(u, v, symmetric),
        -nu * consistency(u, test.jump, mesh, symmetric)
        - nu * consistency(v, trial.jump, mesh, symmetric)
        + nu * tau * stabilisation(trial.jump, test.jump, mesh),
    )


def stokes(
    trial: Fields, test: Fields, nu: Expr, tau: Expr, mesh: ufl.Mesh, symmetric: bool = False
) -> Integrands:
    """A(u, v) + B(v, p) + B(u, q) + N(v, λ) + N(u, μ)

    `Operators` compiles these terms one by one, which takes seconds where the whole takes minutes.
    """
    u = trial.velocity
    v = test.velocity
    viscosity = viscous_form(trial, test, nu, tau, mesh, symmetric)
    return Integrands(
        viscosity.cell + divergence(v, trial.pressure) + divergence(u, test.pressure),
        viscosity.side
        + normal_moments(v, trial.multiplier, mesh)
        + normal_moments(u, test.multiplier, mesh),
    )


# A viscosity that varies


def shear_rate(u: Expr) -> Expr:
    """√(2ε:ε)"""
    twice = stress(u, symmetric=True)
    return ufl.sqrt(inner(twice, twice) / 2)


def excess_viscous_form(
    trial: Fields, test: Fields, stresses: tuple[Expr, Expr], weight: Expr, mesh: ufl.Mesh
) -> Integrands:
    """What ν adds to `viscous_form` with ν₀, its least value in the cell:

    (σu, ∇v) - <σu n, [v]> - <σv n, [u]> + weight <[u]/h, [v]>

    The `stresses` are σu = Π((ν - ν₀) Π Du) and σv, with Π onto the tensors of degree k - 1. So ν
    is needed only inside the cell, and τ times its range there is enough of a weight.
    """
    return Integrands(
        inner(stresses[0], grad(test.velocity)),
        -flux_on_jump(stresses[0], test.jump, mesh)
        - flux_on_jump(stresses[1], trial.jump, mesh)
        + weight * stabilisation(trial.jump, test.jump, mesh),
    )


# A scalar c in DG_k, with ĉ on the facets like û, and [c] = Π c - ĉ. Its diffusion is
# `viscous_form`, and its transport `convection` by Ru.


def buoyancy(c: Expr, b: Expr, v: Expr) -> Expr:
    """(c b, v)"""
    return mass(c * b, v)


def boundary_flux(q: Expr, test: Expr) -> Expr:
    """<q, ψ̂> for an outward diffusive flux q, which in a Transfer is h (ĉ - ambient)"""
    return q * test


def entering_value(flux: Expr, inside: Expr, mean: Expr, limit: Expr) -> Expr:
    """What flows in where no value is given: that inside up to a speed, and then the cell's mean.

    The first is exact, but unstable unless diffusion damps it.
    """
    beyond = ufl.conditional(-flux > limit, 1 + limit / flux, 0)
    return inside + beyond * (mean - inside)


# The boundary


def given_velocity(g: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<μ, g·n>, the right-hand side of N, and <g/h, v̂>, which fixes û = Π gᵗ"""
    along = stabilisation(g, facet_velocity(trace, mesh), mesh)
    return normal_moments(g, multiplier(trace), mesh) + along


def traction(h: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """<h, v̂>, and the modes of h·n, which fix -λ"""
    modes = normal_moments(h, multiplier(trace), mesh) / facet_scale(mesh)
    return modes + dot(h, facet_velocity(trace, mesh))


def transposed_stress(u: Expr, e: Expr, mesh: ufl.Mesh) -> Expr:
    """<∇uᵀn, e> where div u = 0, in a form that needs u on the facet alone"""
    n = ufl.FacetNormal(mesh)
    return dot(dot(n, grad(u)) - div(u) * n, e)


def duct_flow(phi: Expr, psi: Expr, mesh: ufl.Mesh) -> Expr:
    """<∇φ, ∇ψ> along the boundary. The developed profile of an inlet has this equal to <1, ψ>."""
    n = ufl.FacetNormal(mesh)
    along = ufl.Identity(mesh.geometric_dimension) - outer(n, n)
    return dot(dot(along, grad(phi)), dot(along, grad(psi)))


# Convection by the wind w


def transport(w: Expr, u: Expr, v: Expr) -> Expr:
    """-(u ⊗ w, ∇v)"""
    return -inner(outer(u, w) if u.ufl_shape else u * w, grad(v))


def leaving(flux: Expr) -> Expr:
    """max(w·n, 0)"""
    return (flux + abs(flux)) / 2


def upwind(flux: Expr, inside: Expr, outside: Expr, v: Expr) -> Expr:
    """<(w·n) u_upwind, v>"""
    return inner(leaving(flux) * inside - leaving(-flux) * outside, v)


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

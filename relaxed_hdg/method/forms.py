"""The method in UFL: each term once, and then the whole weak form.

The symbols are those of the paper that docs/method.md cites, except for λ and τ. In each cell T,
with outward normal n:

    u, v    the velocity, in broken BDM_k (the paper's u_T and v_T)
    p, q    the pressure, of degree k - 1
    û, v̂    the tangential velocity on the facets, of degree k - 1 (the paper's u_F and v_F)
    λ, μ    multipliers on the facets, of degree k - 1 (the paper has a relaxed space instead)
    [u]     the jump Π uᵗ - û, where Π projects the tangential part uᵗ onto the space of û
            (the paper's Π⟦uᵗ⟧)
    Du      the viscous stress divided by ν: ∇u, or ∇u + ∇uᵀ if `symmetric` is true
    τ       the penalty (the paper's λ k²); unlike the τ of docs/method.md, it has no factor 1/h

(·,·) is the integral over T, and <·,·> is the integral over the boundary of T. The method is

    (∂ₜu, v) + A(u, v) + B(v, p) + B(u, q) + N(v, λ) + N(u, μ) + C(Ru; Ru, Rv) = (f, Rv)

for all v, q, v̂ and μ. R is in reconstruction.py, and the variants of C are in convection.py.
The default method's time steps add N(v, λ) for the modes of degree k: see top_multiplier.py.

Only `convection` returns a form. The other terms return integrands, which the caller integrates as
the brackets in the formula show. An argument named `trace` is a function on the facets with d
components: first λ or μ, and then the d - 1 components of û or v̂.
"""

from typing import NamedTuple

import ufl
from ufl import div, dot, grad, inner, outer
from ufl.classes import FacetJacobian, FacetJacobianDeterminant, JacobianDeterminant
from ufl.core.expr import Expr

# The unknowns


class Fields(NamedTuple):
    """The trial or the test functions, as one cell sees them.

    Attributes
    ----------
    velocity, pressure, multiplier, jump
        u, p, λ and [u] for the trial functions, or v, q, μ and [v] for the test functions.
    """

    velocity: Expr
    pressure: Expr
    multiplier: Expr
    jump: Expr


class Integrands(NamedTuple):
    """The two integrands of a form.

    Attributes
    ----------
    cell
        The integrand over each cell.
    side
        The integrand over all sides of each cell, so over an interior facet twice.
    """

    cell: Expr
    side: Expr


def multiplier(trace: Expr) -> Expr:
    """Return λ, which is the first of the d components of a function on the facets."""
    return trace[0]


def facet_velocity(trace: Expr, mesh: ufl.Mesh) -> Expr:
    """Return û = Σ trace[i] tᵢ for i = 1 to d - 1, with tᵢ the columns of the facet's Jacobian.

    Both cells of a facet have the same tangents tᵢ, so no signs are needed.
    """
    components = [trace[i] for i in range(1, mesh.topological_dimension)]
    return dot(FacetJacobian(mesh), ufl.as_vector(components))


def facet_scale(mesh: ufl.Mesh) -> Expr:
    """Return the ratio of the facet's measure to that of the reference facet."""
    return abs(FacetJacobianDeterminant(mesh))


def inverse_height(mesh: ufl.Mesh) -> Expr:
    """Return 1/h = |F| / (d |T|) for the facet F, point by point on a curved cell."""
    return facet_scale(mesh) / abs(JacobianDeterminant(mesh))


# Stokes


def mass(u: Expr, v: Expr) -> Expr:
    """Return the integrand of the mass (u, v), which for u = f is the load (f, v)."""
    return inner(u, v)


def stress(u: Expr, symmetric: bool) -> Expr:
    """Return Du, the viscous stress over ν: the paper's ∇u, or ∇u + ∇uᵀ if `symmetric`."""
    return grad(u) + grad(u).T if symmetric else grad(u)


def viscous(u: Expr, v: Expr, symmetric: bool = False) -> Expr:
    """Return the integrand of (Du, ∇v)."""
    return inner(stress(u, symmetric), grad(v))


def flux_on_jump(sigma: Expr, jump: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <σn, [v]>, for the stress σ and the jump [v]."""
    return inner(dot(sigma, ufl.FacetNormal(mesh)), jump)


def consistency(u: Expr, jump: Expr, mesh: ufl.Mesh, symmetric: bool = False) -> Expr:
    """Return the integrand of the consistency term <Du n, [v]>, for the jump [v]."""
    return flux_on_jump(stress(u, symmetric), jump, mesh)


def stabilisation(jump: Expr, test_jump: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of the penalty term <[u]/h, [v]>, without its factor ντ.

    The projection Π is orthogonal in this product: <(u - Π uᵗ)/h, v̂> = 0 for all v̂.
    """
    return inverse_height(mesh) * inner(jump, test_jump)


def divergence(u: Expr, q: Expr) -> Expr:
    """Return the integrand of B(u, q) = -(q, div u)."""
    return -q * div(u)


def normal_moments(u: Expr, mu: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of N(u, μ) = <μ, u·n>.

    Summed over the two cells of a facet, N ties their normal moments up to degree k - 1.
    """
    return mu * dot(u, ufl.FacetNormal(mesh))


def viscous_form(
    trial: Fields, test: Fields, nu: Expr, tau: Expr, mesh: ufl.Mesh, symmetric: bool = False
) -> Integrands:
    """Return the integrands of the paper's viscous form A.

        A(u, v) = ν(Du, ∇v) - ν<Du n, [v]> - ν<Dv n, [u]> + ντ<[u]/h, [v]>

    Parameters
    ----------
    trial, test
        The trial and the test functions. Only their velocities and jumps are used.
    nu
        The viscosity ν, constant in each cell. See `excess_viscous_form` for one that varies.
    tau
        The penalty τ, which includes the factor k².
    mesh
        The mesh that gives n and h.
    symmetric
        Whether Du is ∇u + ∇uᵀ rather than ∇u.
    """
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
    """Return the integrands of the Stokes form, for the same arguments as `viscous_form`.

        A(u, v) + B(v, p) + B(u, q) + N(v, λ) + N(u, μ)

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
    """Return the shear rate √(2ε:ε), where ε = (∇u + ∇uᵀ)/2."""
    twice = stress(u, symmetric=True)
    return ufl.sqrt(inner(twice, twice) / 2)


def excess_viscous_form(
    trial: Fields, test: Fields, stresses: tuple[Expr, Expr], weight: Expr, mesh: ufl.Mesh
) -> Integrands:
    """Return the integrands that a varying viscosity ν adds to `viscous_form`.

    With ν₀ the least value of ν in the cell, the whole form is the `viscous_form` of ν₀ plus

        (σu, ∇v) - <σu n, [v]> - <σv n, [u]> + weight <[u]/h, [v]>

    Here σu = Π((ν - ν₀) Π Du), and this Π projects onto the tensors of degree k - 1 in the cell. So
    ν is needed only inside the cell, and not on its sides.

    Parameters
    ----------
    trial, test
        The trial and the test functions.
    stresses
        The projected stresses σu and σv.
    weight
        The further penalty. τ times the range of ν in the cell is enough.
    mesh
        The mesh that gives n and h.
    """
    return Integrands(
        inner(stresses[0], grad(test.velocity)),
        -flux_on_jump(stresses[0], test.jump, mesh)
        - flux_on_jump(stresses[1], trial.jump, mesh)
        + weight * stabilisation(trial.jump, test.jump, mesh),
    )


# A scalar c in DG_k has the facet unknown ĉ in place of û, the jump [c] = Π c - ĉ, and the test
# functions ψ and ψ̂. Its diffusion is `viscous_form`, and its transport is `convection` by Ru.


def buoyancy(c: Expr, b: Expr, v: Expr) -> Expr:
    """Return the integrand of (c b, v), where b is the force per unit of the scalar c."""
    return mass(c * b, v)


def boundary_flux(q: Expr, test: Expr) -> Expr:
    """Return the integrand of <q, ψ̂>, for the outward diffusive flux q of a scalar.

    A `Transfer` condition has q = h (ĉ - ambient), with its transfer coefficient h.
    """
    return q * test


def entering_value(flux: Expr, inside: Expr, mean: Expr, limit: Expr) -> Expr:
    """Return the value of a scalar that flows in where the boundary gives no value.

        inside + β (mean - inside),  with β = 1 - limit/|w·n| if -w·n > limit, and otherwise 0

    Carrying in the value inside is exact, but unstable unless diffusion damps it. So the part of
    the flux beyond the limit carries the cell's mean instead.

    Parameters
    ----------
    flux
        The outward normal velocity w·n, which is negative where the fluid enters.
    inside
        The scalar's value just inside the boundary.
    mean
        The scalar's mean over the cell.
    limit
        The speed of inflow up to which the result is `inside`.
    """
    beyond = ufl.conditional(-flux > limit, 1 + limit / flux, 0)
    return inside + beyond * (mean - inside)


# The boundary


def given_velocity(g: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <μ, g·n> + <g/h, v̂>, for the velocity g on the boundary.

    The first term is the right-hand side of N(u, μ). The second fixes û = Π gᵗ.
    """
    along = stabilisation(g, facet_velocity(trace, mesh), mesh)
    return normal_moments(g, multiplier(trace), mesh) + along


def traction(h: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <μ, h·n/s> + <h, v̂>, for the traction h on an open boundary.

    Here s is the `facet_scale`, so the first term integrates over the reference facet. It gives the
    modes of h·n, which fix λ = -h·n. The second term is the load on û.
    """
    modes = normal_moments(h, multiplier(trace), mesh) / facet_scale(mesh)
    return modes + dot(h, facet_velocity(trace, mesh))


def transposed_stress(u: Expr, e: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <∇uᵀn - (div u) n, e>, for a test vector e.

    This equals <∇uᵀn, e> where div u = 0. The normal derivatives cancel, so the integrand needs u
    on the facet alone.
    """
    n = ufl.FacetNormal(mesh)
    return dot(dot(n, grad(u)) - div(u) * n, e)


def duct_flow(phi: Expr, psi: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <P∇φ, P∇ψ>, where P = I - n ⊗ n projects onto the boundary.

    For the developed profile φ of an inlet, this form is a constant times <1, ψ>.
    """
    n = ufl.FacetNormal(mesh)
    along = ufl.Identity(mesh.geometric_dimension) - outer(n, n)
    return dot(dot(along, grad(phi)), dot(along, grad(psi)))


# Convection by the wind w, which is the convecting velocity


def transport(w: Expr, u: Expr, v: Expr) -> Expr:
    """Return the integrand of -(u ⊗ w, ∇v), or of -(u w, ∇v) for a scalar u."""
    return -inner(outer(u, w) if u.ufl_shape else u * w, grad(v))


def leaving(flux: Expr) -> Expr:
    """Return the outflow max(w·n, 0), for the normal velocity `flux` = w·n."""
    return (flux + abs(flux)) / 2


def upwind(flux: Expr, inside: Expr, outside: Expr, v: Expr) -> Expr:
    """Return the integrand of <(w·n) u_upwind, v>, for the normal velocity `flux` = w·n.

    The upwind value is `inside` where w·n > 0, and `outside` elsewhere.
    """
    return inner(leaving(flux) * inside - leaving(-flux) * outside, v)


def outflow_product(w: Expr, u: Expr, trace: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the integrand of <max(w·n, 0) u, v̂>.

    In hybridised upwinding, this term passes the velocity that leaves a cell on to the facet.
    """
    return leaving(dot(w, ufl.FacetNormal(mesh))) * dot(u, facet_velocity(trace, mesh))


def convection_degrees(degree: int) -> tuple[int, int]:
    """Return the quadrature degrees 3k - 1 for cells and 3k for facets, where k is `degree`.

    On straight cells, these integrate the convection of three polynomials of degree k exactly.
    """
    return 3 * degree - 1, 3 * degree


def convection(
    w: Expr, u: Expr, v: Expr, inflow: Expr, mirror: Expr, dx: ufl.Measure, facet_degree: int
) -> ufl.Form:
    """Return the upwind form of the convection, summed over all cells.

        C(w; u, v) = -(u ⊗ w, ∇v) + <(w·n) u_upwind, v>

    Each cell upwinds by its own w·n, which matters only if w has normal jumps.

    Parameters
    ----------
    w
        The wind.
    u, v
        The transported field, a vector or a scalar, and its test function.
    inflow, mirror
        Outside the domain, u is taken to be ``inflow + mirror * u``.
    dx
        The measure of the cells, with its quadrature rule. It also gives the mesh.
    facet_degree
        The degree of the quadrature on the facets.
    """
    mesh = dx.ufl_domain()
    flux = dot(w, ufl.FacetNormal(mesh))
    between = sum(upwind(flux(own), u(own), u(other), v(own)) for own, other in ("+-", "-+"))
    return (
        transport(w, u, v) * dx
        + between * ufl.dS(mesh, degree=facet_degree)
        + upwind(flux, u, inflow + mirror * u, v) * ufl.ds(mesh, degree=facet_degree)
    )

"""The implicit part of NGSolve's steps. Only NGSolve's environment can import this.

The velocity is H(div)-conforming, with the fast paths of demos/ngsolve_peer.py: divergence-free
bubbles only, hidden facet modes, static condensation, and one sparse Cholesky factorisation.

In the channel the viscous term is implicit, by HDG with projected jumps. The box has cells so large
that this term limits no step. There it is explicit, which spares the tangential unknowns, and only
the projection is left.
"""

import ngsolve as ng

from .cases import VISCOSITY

FIXED = "wall|inlet|cylinder"
REGULARISATION = 1e-7  # Cholesky needs a pivot for the pressure
CURVED_QUADRATURE = 2  # degrees added in the channel, alike in both of its mass matrices


def _constraint(u: ng.CF, p: ng.CF, v: ng.CF, q: ng.CF) -> ng.CF:
    return -(ng.div(u) * q + ng.div(v) * p + REGULARISATION * p * q)


def _projection_form(velocities: ng.FESpace, pressures: ng.FESpace) -> ng.BilinearForm:
    space = velocities * pressures
    (u, p), (v, q) = space.TnT()
    form = ng.BilinearForm(space, condense=True, symmetric=True)
    form += (u * v + _constraint(u, p, v, q)) * ng.dx
    return form


def _viscous_form(
    velocities: ng.FESpace, pressures: ng.FESpace, degree: int, weight: float
) -> ng.BilinearForm:
    """mass + weight · Stokes"""
    hidden = {"highest_order_dc": True, "hide_highest_order_dc": True}
    facets = ng.TangentialFacetFESpace(velocities.mesh, order=degree, dirichlet=FIXED, **hidden)
    space = velocities * ng.Compress(facets) * pressures
    (u, u_facet, p), (v, v_facet, q) = space.TnT()
    normal = ng.specialcf.normal(2)
    u_jump, v_jump = (w - (w * normal) * normal for w in (u - u_facet, v - v_facet))
    penalty = 4 * degree**2 / ng.specialcf.mesh_size
    consistency = (ng.Grad(u) * normal) * v_jump + (ng.Grad(v) * normal) * u_jump
    on_facets = VISCOSITY * (penalty * u_jump * v_jump - consistency)
    in_cells = VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + _constraint(u, p, v, q)
    form = ng.BilinearForm(space, condense=True)
    form += (u * v + weight * in_cells) * ng.dx(bonus_intorder=CURVED_QUADRATURE)
    form += weight * on_facets * ng.dx(element_boundary=True, bonus_intorder=CURVED_QUADRATURE)
    return form


class Stokes:
    """The implicit part of a step: its matrix, and the inverse.

    Parameters
    ----------
    broken : FESpace
        The discontinuous space in which convection is computed.
    degree : int
        Of the velocity.
    weight : float
        A multiple of the step.
    whole_pressure : bool
        Whether to keep the bubbles that have a divergence. Without them p is each cell's mean.
    """

    def __init__(
        self, broken: ng.FESpace, degree: int, weight: float, whole_pressure: bool = False
    ) -> None:
        mesh = broken.mesh
        is_channel = mesh.dim == 2
        walls = {"dirichlet": FIXED} if is_channel else {}
        velocities = ng.HDiv(mesh, order=degree, hodivfree=not whole_pressure, **walls)
        pressure_degree = broken.globalorder - 1 if whole_pressure else 0
        pressures = ng.L2(mesh, order=pressure_degree, lowest_order_wb=True)
        if is_channel:
            self.form = _viscous_form(velocities, pressures, degree, weight)
        else:
            velocities = ng.Periodic(velocities)
            self.form = _projection_form(velocities, pressures)
        self.space = self.form.space
        self.form.Assemble()
        self.factor = self.form.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        identity = ng.IdentityMatrix(self.space.ndof)
        self.eliminate = identity + self.form.harmonic_extension_trans
        self.extend = identity + self.form.harmonic_extension
        self.inverse = self.extend @ self.factor @ self.eliminate + self.form.inner_solve
        # The geometry-free operator is wrong on a periodic space.
        convert = ng.ConvertOperator(velocities, broken, geom_free=is_channel)
        if not is_channel:
            convert = convert.DeleteZeroElements(1e-12)
        self.to_broken = convert @ self.space.restrictions[0]

    def on_boundary(self, value: ng.CF, name: str) -> ng.BaseVector:
        """The solution that has no load, and is zero on the other walls.

        Parameters
        ----------
        value : CoefficientFunction
            The velocity on the boundary.
        name : str
            Of the boundary.
        """
        function = ng.GridFunction(self.space)
        for part in function.components[:2]:
            part.Set(value, definedon=self.space.mesh.Boundaries(name))
        function.vec.data -= self.factor * (self.form.mat * function.vec).Evaluate()
        return (self.extend * function.vec).Evaluate()

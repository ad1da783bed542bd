"""The method in ordinary Firedrake, to read and to adapt: Stokes flow through a channel, in 2D.

It prints its distance from the library's answer. Its PETSc options have the prefix plain_.
"""

import _cli
import firedrake as fd
from firedrake import div, dot, dS, ds, dx, grad, inner
from ufl.classes import FacetJacobian

import relaxed_hdg as hdg

INLET, OUTLET, WALLS = 1, 2, (3, 4)
OPTIONS = {
    "snes_type": "ksponly",
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake.SCPC",
    "pc_sc_eliminate_fields": "0, 1",  # u and p, cell by cell
    "condensed_field": {  # what is left is split into λ and û
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-13,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_block_size": 2,
        "pc_fieldsplit_0_fields": 0,
        "pc_fieldsplit_1_fields": 1,
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
        "fieldsplit_1": {"ksp_rtol": 1e-6, "ksp_gmres_restart": 200, "pc_type": "lu"},
    },
}


def added(source, target):
    """Adds each cell's coefficients to those of the target, which cells may share."""
    kernel = "{[i]: 0 <= i < a.dofs}", "b[i, 0] = b[i, 0] + a[i, 0]"
    fd.par_loop(kernel, dx, {"a": (source, fd.READ), "b": (target, fd.INC)})
    return target


def plain_stokes(mesh, k, nu, f, g):
    """Returns Ru and p, for the forcing f and the inflow g."""
    bdm = fd.FiniteElement("BDM", mesh.ufl_cell(), k, variant="integral")
    conforming, broken = fd.FunctionSpace(mesh, bdm), fd.FunctionSpace(mesh, fd.BrokenElement(bdm))
    traces = fd.VectorFunctionSpace(mesh, "HDiv Trace", k - 1)  # λ, and û along the tangent
    space = broken * fd.FunctionSpace(mesh, "DG", k - 1) * traces
    solution = fd.Function(space)
    (u, p, (lam, u_hat)), (v, q, (mu, v_hat)) = fd.split(solution), fd.TestFunctions(space)

    n, edge = fd.FacetNormal(mesh), FacetJacobian(mesh)[:, 0]  # both cells see the same edge
    t = edge / fd.sqrt(dot(edge, edge))
    tau = 3.75 * (k + 1) * k * fd.FacetArea(mesh) / (2 * fd.CellVolume(mesh))

    def on_sides(lam, u_hat, mu, v_hat):
        jump_u, jump_v = dot(u, t) - u_hat, dot(v, t) - v_hat
        shear_u, shear_v = dot(dot(grad(u), n), t), dot(dot(grad(v), n), t)
        viscous = nu * (tau * jump_u * jump_v - shear_u * jump_v - shear_v * jump_u)
        return viscous + lam * dot(v, n) + mu * dot(u, n)

    # Gauss's rule with k points does not see the degree k in a jump, and so is the projection Π.
    gauss, inside = {"degree": 2 * k - 1}, on_sides(lam, u_hat, mu, v_hat)
    form = (nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    form += (inside("+") + inside("-")) * dS(**gauss)
    # A given unknown takes its value in the terms, and its own equation says what that is.
    for tag, given in {INLET: g, **dict.fromkeys(WALLS, fd.zero(2))}.items():
        conditions = (u_hat - dot(given, t)) * v_hat - mu * dot(given, n)
        form += (on_sides(lam, dot(given, t), mu, 0) + conditions) * ds(tag, **gauss)
    form += (on_sides(0, u_hat, 0, v_hat) + lam * mu) * ds(OUTLET, **gauss)

    # (f, Rv). R takes the mean of the two copies of each normal moment, or the boundary's data.
    copies = added(fd.Function(broken).assign(1), fd.Function(conforming)).dat.data_ro
    closed = fd.DirichletBC(conforming, 0, (INLET, *WALLS))
    load = fd.assemble(dot(f, fd.TestFunction(conforming)) * dx, bcs=closed)
    load.dat.data[:] /= copies
    right = fd.Cofunction(space.dual())
    added(load, right.sub(0))
    settings = {"solver_parameters": OPTIONS, "options_prefix": "plain_"}
    fd.solve(form - right == 0, solution, J=fd.derivative(form, solution), **settings)

    velocity = added(solution.sub(0), fd.Function(conforming))
    velocity.dat.data[:] /= copies
    closed.apply(velocity)
    fd.DirichletBC(conforming, g, INLET).apply(velocity)
    return velocity, solution.sub(1)


def main(cells: int = 8, degree: int = 3, **_: object) -> list[float]:
    mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    f, g = fd.as_vector((x * y**2, -(x**2))), fd.as_vector((4 * y * (1 - y), y * (1 - y)))
    plain = plain_stokes(mesh, degree, fd.Constant(0.1), f, g)

    boundaries = {INLET: hdg.Velocity(g), OUTLET: hdg.Outflow(), WALLS: hdg.NoSlip()}
    flow = hdg.Flow(mesh, degree=degree, viscosity=0.1, boundaries=boundaries, forcing=f)
    hdg.StokesSolver(flow).solve()
    pairs = zip(plain, (flow.velocity, flow.pressure))
    distances = [fd.norm(one - other) / fd.norm(other) for one, other in pairs]
    _cli.say("distance from the library: {:.0e} in u, {:.0e} in p".format(*distances))
    return distances


if __name__ == "__main__":
    parser = _cli.parser(__doc__, solves=False)
    parser.add_argument("--cells", type=int, default=8, help="across the channel (8)")
    parser.add_argument("--degree", type=int, default=3, help="2 or more (3)")
    _cli.run(main, parser)

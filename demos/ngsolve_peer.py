"""The peer for speed: the Schaefer-Turek flow at Re = 100, or the Taylor-Green vortex, in NGSolve.

The discretisation is ours (relaxed H(div) HDG, projected jumps, reconstruction in every
argument of the upwind convection). It uses NGSolve's fast paths: divergence-free bubbles only,
hidden dofs, static condensation, its sparse Cholesky, matrix-free convection, threads.
The vortex goes without the reconstruction, which only makes it faster.
benchmark_speed.py runs it. It needs `pip install ngsolve numpy` in an environment of its own,
with that environment's bin on PATH. The last line printed is
JSON; its drag and lift are the extremes over the last 0.7 time units, meaningful from t = 8.
"""

import argparse
import json
import resource
import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured3DMesh

NU, HEIGHT, PENALTY = 1e-3, 0.41, 4.0
REGULARISATION = 1e-6  # Cholesky needs a pressure pivot; at 1e-10 round-off spoils the forces


def channel(maxh: float, refine: int, order: int) -> ng.Mesh:
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, HEIGHT), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), r=0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=0.02)
    triangles = geometry.GenerateMesh(maxh=maxh)
    for _ in range(refine):
        triangles.Refine()
    mesh = ng.Mesh(triangles)
    mesh.Curve(order)
    return mesh


class Flow:
    """The operators of one implicit stage, mass + weight * Stokes, and the convection."""

    def __init__(self, mesh: ng.Mesh, k: int, weight: float) -> None:
        is_channel = mesh.dim == 2
        fixed, nu = ("wall|inlet|cylinder", NU) if is_channel else (".*", 1 / 1600)
        sticks = {"dirichlet": fixed} if is_channel else {}
        self.V = ng.HDiv(mesh, order=k, dirichlet=fixed, highest_order_dc=True, hodivfree=True)
        facets = ng.TangentialFacetFESpace(
            mesh, order=k, highest_order_dc=True, hide_highest_order_dc=True, **sticks
        )
        X = self.V * ng.Compress(facets) * ng.L2(mesh, order=0, lowest_order_wb=True)
        (u, uhat, p), (v, vhat, q) = X.TnT()
        n, h = ng.specialcf.normal(mesh.dim), ng.specialcf.mesh_size
        ju, jv = (w - (w * n) * n for w in (u - uhat, v - vhat))
        penalty = PENALTY * (1 if is_channel else 2.5) * k * k / h
        on_facets = -(ng.Grad(u) * n) * jv - (ng.Grad(v) * n) * ju + penalty * ju * jv
        stokes = (
            nu * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx
            + nu * on_facets * ng.dx(element_boundary=True)
            - (ng.div(u) * q + ng.div(v) * p + REGULARISATION * p * q) * ng.dx
        )
        self.X = X
        self.mass = ng.BilinearForm(u * v * ng.dx, check_unused=False).Assemble().mat
        self.mass = self.mass.DeleteZeroElements(1e-14)
        if is_channel:
            self.stokes = ng.BilinearForm(stokes, eliminate_hidden=True).Assemble().mat
            self.steady = self._inverse(stokes)
        self.implicit = self._inverse(u * v * ng.dx + weight * stokes)
        self.inflow = ng.CF((6 * ng.y * (HEIGHT - ng.y) / HEIGHT**2, 0))

        broken = ng.VectorL2(mesh, order=k, piola=True)
        w, z = broken.TnT()
        outside = w.Other()
        if is_channel:
            outside = w.Other(bnd=mesh.BoundaryCF({"inlet": self.inflow}, default=ng.CF((0, 0))))
        form = ng.BilinearForm(broken, nonassemble=True)
        form += (-ng.InnerProduct(ng.Grad(z) * w, w)).Compile(True, wait=True) * ng.dx(
            bonus_intorder=k - 1
        )
        form += (w * n * ng.IfPos(w * n, w, outside) * z).Compile(True, wait=True) * ng.dx(
            element_boundary=True, bonus_intorder=k
        )
        to_broken = ng.ConvertOperator(self.V, broken, geom_free=True) @ X.restrictions[0]
        lifted = to_broken @ self._averaging(k) if is_channel else to_broken
        self.convection = lifted.T @ form.mat @ lifted

    def _inverse(self, integrals) -> ng.BaseMatrix:
        a = ng.BilinearForm(integrals, condense=True).Assemble()
        core = a.mat.Inverse(self.X.FreeDofs(True), inverse="sparsecholesky")
        identity = ng.IdentityMatrix(self.X.ndof)
        self.coupled_dofs = self.X.FreeDofs(True).NumSet()
        return (identity + a.harmonic_extension) @ core @ (
            identity + a.harmonic_extension_trans
        ) + a.inner_solve

    def _averaging(self, k: int) -> ng.BaseMatrix:
        """The reconstruction: the two copies of each highest normal mode get their mean."""
        size = self.X.ndof
        copies: dict[int, list[int]] = {}
        for cell in self.V.Elements():
            for i, edge in enumerate(cell.edges):
                copies.setdefault(edge.nr, []).append(cell.dofs[3 + i * k + k - 1])
        split = {dof for dofs in copies.values() for dof in dofs}
        entries = [(i, i, 1.0) for i in range(size) if i not in split]
        entries += [(i, j, 1 / len(dofs)) for dofs in copies.values() for i in dofs for j in dofs]
        rows, cols, values = map(list, zip(*entries))
        return ng.la.SparseMatrixd.CreateFromCOO(rows, cols, values, size, size)


def run_channel(args: argparse.Namespace) -> tuple[Flow, float, float, str]:
    """Returns the flow, the clock before and after the steps, and the result."""
    mesh, dt = channel(args.maxh, args.refine, args.degree), args.dt
    flow = Flow(mesh, args.degree, weight=2 * dt / 3)
    u = ng.GridFunction(flow.X)
    u.components[0].Set(flow.inflow, definedon=mesh.Boundaries("inlet"))
    u.vec.data -= flow.steady * (flow.stokes * u.vec).Evaluate()
    lift_of_data = u.vec.CreateVector()
    lift_of_data.data = u.vec
    constant = ((flow.mass * u.vec) + 2 * dt / 3 * (flow.stokes * u.vec)).Evaluate()
    old, history, rate, rhs, now, before, ahead = (u.vec.CreateVector() for _ in range(7))
    old.data = u.vec
    before.data = flow.convection * u.vec
    probes = []
    for direction in ((1, 0), (0, 1)):
        probe = ng.GridFunction(flow.X)
        for part in probe.components[:2]:
            part.Set(ng.CF(direction), definedon=mesh.Boundaries("cylinder"))
        probes.append([(op.T * probe.vec).Evaluate() for op in (flow.stokes, flow.mass)])
        probes[-1].append(probe.vec)
    forces = np.zeros((args.steps, 2))
    ready = time.perf_counter()
    for step in range(args.steps):  # SBDF2: one convection and one solve a step
        now.data = flow.convection * u.vec
        history.data = 4 / 3 * u.vec - 1 / 3 * old
        ahead.data = 2 * now - before
        rhs.data = flow.mass * history - 2 * dt / 3 * ahead - constant
        old.data = u.vec
        u.vec.data = lift_of_data + flow.implicit * rhs
        rate.data = 1.5 / dt * (u.vec - history)
        for i, (stokes, mass, plain) in enumerate(probes):
            reaction = stokes.InnerProduct(u.vec) + mass.InnerProduct(rate)
            forces[step, i] = -20 * (reaction + plain.InnerProduct(ahead))
        before.data = now
    done = time.perf_counter()
    drag, lift = forces[-round(0.7 / dt) :].T
    result = f"max drag {drag.max():.5f}, lift {lift.min():.5f} to {lift.max():.5f}"
    return flow, ready, done, result


def run_vortex(args: argparse.Namespace) -> tuple[Flow, float, float, str]:
    mesh = MakeStructured3DMesh(
        hexes=False, nx=args.vortex, mapping=lambda *x: tuple(np.pi * np.array(x))
    )
    flow, x, y, z = Flow(mesh, args.degree, weight=2 * args.dt / 3), ng.x, ng.y, ng.z
    u = ng.GridFunction(flow.X)
    u.components[0].Set(ng.cos(z) * ng.CF((ng.sin(x) * ng.cos(y), -ng.cos(x) * ng.sin(y), 0)))
    old, history, rhs, now, before = (u.vec.CreateVector() for _ in range(5))
    old.data = u.vec
    before.data = flow.convection * u.vec
    ready = time.perf_counter()
    for _ in range(args.steps):
        now.data = flow.convection * u.vec
        history.data = 4 / 3 * u.vec - 1 / 3 * old
        rhs.data = flow.mass * history - 2 * args.dt / 3 * (2 * now - before)
        old.data = u.vec
        u.vec.data = flow.implicit * rhs
        before.data = now
    done = time.perf_counter()
    return flow, ready, done, f"E {u.vec.InnerProduct((flow.mass * u.vec).Evaluate()) / 2:.9f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degree", type=int, default=4)
    parser.add_argument("--maxh", type=float, default=0.065)
    parser.add_argument("--refine", type=int, default=0)
    parser.add_argument("--vortex", type=int, help="run that instead, on so many cubes a side")
    parser.add_argument("--dt", type=float, default=5e-4)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(args.threads)
    with ng.TaskManager():
        flow, ready, done, result = (run_vortex if args.vortex else run_channel)(args)
    report = {
        "cells": flow.X.mesh.ne,
        "degree": args.degree,
        "threads": args.threads,
        "coupled_dofs": flow.coupled_dofs,
        "first_step_at": time.time() - (time.perf_counter() - ready),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "ms_per_step": round(1e3 * (done - ready) / args.steps, 3),
        "result": result,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()

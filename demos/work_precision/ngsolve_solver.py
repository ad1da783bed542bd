"""Both cases in NGSolve. `ngsolve.run` starts this program in NGSolve's own environment.

It takes SBDF3 steps with upwind convection, which is applied matrix-free and compiled.
`ngsolve_stokes` has the implicit part of a step.
"""

import json
import sys
import time
from collections.abc import Iterator
from typing import Any

import ngsolve as ng
import numpy as np

from . import cases, ngsolve_mesh
from .ngsolve_stokes import CURVED_QUADRATURE, Stokes
from .processes import children_seconds

PAST_WEIGHTS = (18 / 11, -9 / 11, 2 / 11)  # of SBDF3, the newest first
CONVECTION_WEIGHTS = (3, -3, 1)
IMPLICIT_SHARE = 6 / 11


class Stepper:
    """SBDF3 steps, whose velocities are kept in the broken space.

    Parameters
    ----------
    mesh : Mesh
        The channel or the box.
    request : dict
        The run's settings.
    """

    def __init__(self, mesh: ng.Mesh, request: dict[str, Any]) -> None:
        degree = request["degree"]
        self.steps = request["steps"]
        self.dt = cases.END_TIME[request["case"]] / self.steps
        self.weight = IMPLICIT_SHARE * self.dt
        # On quadrilaterals and hexahedra the H(div) space holds some monomials of one degree more.
        broken_degree = degree + 1 if request["shape"] == "tensor" else degree
        self.broken = ng.VectorL2(mesh, order=broken_degree, piola=True)
        self.degree = degree
        self.stokes = Stokes(self.broken, degree, self.weight)
        self.solve = self.stokes.to_broken @ self.stokes.inverse @ self.stokes.to_broken.T
        self.strength = ng.Parameter(0)
        self.inflow = ng.CF((cases.inflow_profile(ng.y), 0))
        self.mass = self._mass()
        self.convection = self._convection(request["extra_quadrature"])
        self.load = self.mass.CreateColVector()

    def _mass(self) -> ng.BaseMatrix:
        if self.broken.mesh.dim == 3:
            return self.broken.Mass(1)  # matrix-free, and exact on straight cells
        u, v = self.broken.TnT()
        form = ng.BilinearForm(u * v * ng.dx(bonus_intorder=CURVED_QUADRATURE))
        return form.Assemble().mat.DeleteZeroElements(1e-14)

    def _convection(self, extra_quadrature: int) -> ng.BilinearForm:
        """In the box it holds the viscous term too, by interior penalties."""
        mesh = self.broken.mesh
        normal = ng.specialcf.normal(mesh.dim)
        u, v = self.broken.TnT()
        outside = u.Other()
        if mesh.dim == 2:
            data = {"inlet": self.strength * self.inflow}
            outside = u.Other(bnd=mesh.BoundaryCF(data, default=ng.CF((0, 0))))
        stress = -ng.OuterProduct(u, u)
        on_facets = u * normal * ng.IfPos(u * normal, u, outside) * v
        if mesh.dim == 3:
            jump = u - outside
            mean_slope = 0.5 * (ng.Grad(u) + ng.Grad(outside)) * normal
            penalty = 2 * self.degree**2 / ng.specialcf.mesh_size
            viscous = (penalty * jump - mean_slope) * v - 0.5 * (ng.Grad(v) * normal) * jump
            stress += cases.VISCOSITY * ng.Grad(u)
            on_facets += cases.VISCOSITY * viscous
        in_cells = ng.InnerProduct(stress, ng.Grad(v))
        form = ng.BilinearForm(self.broken, nonassemble=True)
        for integrand, is_on_facets in ((in_cells, False), (on_facets, True)):
            measure = ng.dx(element_boundary=is_on_facets, bonus_intorder=extra_quadrature)
            form += integrand.Compile(realcompile=True, wait=True, maxderiv=0) * measure
        return form

    def convected(self, velocity: ng.BaseVector) -> ng.BaseVector:
        """The convection against each test function.

        Parameters
        ----------
        velocity : BaseVector
            In the broken space.
        """
        return (self.convection.mat * velocity).Evaluate()

    def first_steps(self, start: ng.BaseVector) -> list[ng.BaseVector]:
        """The history that SBDF3 needs, newest first, by Heun's method with the same factor.

        Parameters
        ----------
        start : BaseVector
            The divergence-free velocity at time 0.
        """

        def euler(velocity: ng.BaseVector) -> ng.BaseVector:
            self.load.data = self.mass * velocity - self.weight * self.convected(velocity)
            change = (self.solve * self.load - velocity).Evaluate()
            return (velocity + self.dt / self.weight * change).Evaluate()

        history = [start]
        for _ in PAST_WEIGHTS[1:]:
            history.insert(0, (0.5 * history[0] + 0.5 * euler(euler(history[0]))).Evaluate())
        return history

    def run(self, history: list[ng.BaseVector], done: int) -> Iterator[tuple[float, ng.BaseVector]]:
        """Yields the time and the velocity after each step. The caller adds the inflow's part.

        Parameters
        ----------
        history : list of BaseVector
            Three velocities, newest first.
        done : int
            The steps that led to the newest.
        """
        # The oldest vector of each list is used again for the newest value.
        convections = [self.convected(velocity) for velocity in history[1:]]
        convections.append(self.load.CreateVector())
        past = self.load.CreateVector()
        for step in range(done + 1, self.steps + 1):
            convections.insert(0, convections.pop())
            convections[0].data = self.convection.mat * history[0]
            past[:] = 0
            for weight, velocity in zip(PAST_WEIGHTS, history):
                past.data += weight * velocity
            self.load.data = self.mass * past
            for weight, convection in zip(CONVECTION_WEIGHTS, convections):
                self.load.data -= self.weight * weight * convection
            history.insert(0, history.pop())
            history[0].data = self.solve * self.load
            yield step * self.dt, history[0]


def _cylinder(stepper: Stepper) -> tuple[dict[str, float], float, float]:
    """Returns the errors, the time of the steps, and the time that does not count."""
    stokes = stepper.stokes
    driven = stokes.on_boundary(stepper.inflow, "inlet")
    driven_velocity = (stokes.to_broken * driven).Evaluate()
    # The force is the residual against a test function that is 1 on the cylinder. With one that
    # solves the implicit problem, only the load and the inflow are left in that residual.
    probes = []
    for direction in ((1, 0), (0, 1)):
        probe = stokes.on_boundary(ng.CF(direction), "cylinder")
        from_inflow = probe.InnerProduct((stokes.form.mat * driven).Evaluate())
        probes.append(((stokes.to_broken * probe).Evaluate(), from_inflow))

    rest = [ng.GridFunction(stepper.broken).vec for _ in PAST_WEIGHTS]
    forces = []
    before = time.process_time()
    for now, velocity in stepper.run(rest, done=0):
        strength = cases.inflow_strength(now)
        stepper.strength.Set(strength)
        velocity.data += strength * driven_velocity
        reactions = [probe.InnerProduct(stepper.load) - strength * part for probe, part in probes]
        forces.append((now, *(reaction / stepper.weight for reaction in reactions)))
    step_seconds = time.process_time() - before

    # The last step again, for the pressure within the cells. The inflow is zero by then.
    whole = Stokes(stepper.broken, stepper.degree, stepper.weight, whole_pressure=True)
    solution = ng.GridFunction(whole.space)
    solution.vec.data = whole.inverse @ whole.to_broken.T * stepper.load
    mesh = stepper.broken.mesh
    front, back = (solution.components[2](mesh(*point)) for point in (cases.FRONT, cases.BACK))
    return cases.cylinder_errors(np.array(forces), front - back), step_seconds, 0.0


def _beltrami(stepper: Stepper) -> tuple[dict[str, float], float, float]:
    """Returns the errors, the time of the steps, and the time that does not count."""
    position = (ng.x, ng.y, ng.z)
    start = ng.CF(cases.beltrami_velocity(position, 0.0, ng))
    tested = ng.LinearForm(start * stepper.broken.TestFunction() * ng.dx(bonus_intorder=4))
    tested.Assemble()
    projected = (stepper.solve * tested.vec).Evaluate()
    before = time.process_time()
    history = stepper.first_steps(projected)
    result = ng.GridFunction(stepper.broken)
    for _, velocity in stepper.run(history, done=len(history) - 1):
        result.vec.data = velocity
    after = time.process_time()
    error = result - ng.CF(cases.beltrami_velocity(position, cases.END_TIME["beltrami"], ng))
    squared = ng.Integrate(error * error, stepper.broken.mesh, order=2 * stepper.degree + 6)
    return {"velocity": cases.beltrami_error(squared)}, after - before, time.process_time() - after


def main(request: dict[str, Any]) -> None:
    """Runs one case, and prints what `processes.run_solver` reads.

    Parameters
    ----------
    request : dict
        The case, the shape of the cells, and the settings that `ngsolve` lists.
    """
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(1)
    ng.SetHeapSize(200_000_000)
    before = time.process_time()
    if request["case"] == "cylinder":
        mesh = ngsolve_mesh.channel(request["shape"], request["mesh"], request["degree"])
    else:
        mesh = ngsolve_mesh.box(request["shape"], request["mesh"])
    mesh_seconds = time.process_time() - before
    stepper = Stepper(mesh, request)
    simulate = _cylinder if request["case"] == "cylinder" else _beltrami
    errors, step_seconds, error_seconds = simulate(stepper)
    report = {
        "errors": errors,
        "step_seconds": step_seconds,
        "steps": stepper.steps,
        "cells": mesh.ne,
        # The only children are the compiler's. NGSolve has no cache, so this stands for a warm one.
        "excluded_seconds": mesh_seconds + error_seconds + children_seconds(),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))

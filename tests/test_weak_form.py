"""The element matrices against `forms.stokes`, compiled whole by Firedrake."""

import numpy as np
import plain_firedrake
import pytest
import ufl
from firedrake import Constant, MixedElement
from support import assert_same, flow_of

from relaxed_hdg._support.arrays import merge
from relaxed_hdg.mesh.geometry import ALL
from relaxed_hdg.mesh.quadrature import cell_measure
from relaxed_hdg.method import forms
from relaxed_hdg.method.element_tensors import ElementTensors


def tensors(form, mesh):
    return np.concatenate(list(ElementTensors(form, mesh).chunks()))


class WholeForm:
    """Its arguments are u, p, (λ, û), and Π uᵗ as a further function on the facets."""

    def __init__(self, problem):
        self.problem, self.mesh, cell = problem, problem.mesh, problem.reference
        self.degree = 2 * cell.degree + 2 * problem.geometry.has_curved
        spaces, trace = problem.spaces, problem.spaces.trace_element(cell.dim)
        self.elements = spaces.raw_velocity.ufl_element(), spaces.pressure.ufl_element(), trace
        self.measures = (
            cell_measure(self.mesh, self.degree, problem.geometry.has_curved),
            ufl.ds(self.mesh, degree=self.degree),
        )

    def fields(self, number):
        element = MixedElement([*self.elements, self.elements[2]])
        space = ufl.FunctionSpace(ufl.MeshSequence([self.mesh] * 4), element)
        u, p, trace, projected = ufl.split(ufl.Argument(space, number))
        jump = forms.facet_velocity(projected - trace, self.mesh)
        return forms.Fields(u, p, forms.multiplier(trace), jump)

    def trace_modes(self):
        """The columns [Firedrake's function, side, component, mode] of our order."""
        cell = self.problem.reference
        identity = np.eye(cell.sides * cell.facet_modes * cell.dim)
        return identity.reshape(-1, cell.sides, cell.facet_modes, cell.dim).swapaxes(2, 3)

    def projection(self, used):
        """[cell, Firedrake's function on the facets, cell velocity]"""
        mesh, spaces = self.mesh, self.problem.spaces
        test, trial = (forms.facet_velocity(spaces.trace_argument(n), mesh) for n in (0, 1))
        mass, moments = (
            tensors(forms.stabilisation(each, test, mesh) * self.measures[1], mesh)
            for each in (trial, spaces.velocity_argument(1))
        )
        tangential = self.trace_modes()[:, :, 1:].sum(2)
        kept = np.einsum("nsm,csm->cn", tangential, used)
        mass = kept[:, :, None] * mass * kept[:, None] + (1 - kept[:, None]) * np.eye(mass.shape[1])
        return np.linalg.solve(mass, kept[:, :, None] * moments) @ self.problem.reference.basis

    def matrices(self, viscosity, penalty):
        """[cell, test, trial], each as u, p and then [side, facet unknown]."""
        problem, cell = self.problem, self.problem.reference
        constants = Constant(viscosity), Constant(penalty * cell.degree**2)
        integrands = forms.stokes(
            self.fields(1), self.fields(0), *constants, self.mesh, problem.symmetric
        )
        whole = sum(
            tensors(f * measure, self.mesh) for f, measure in zip(integrands, self.measures)
        )

        modes, count = problem.modes.count, problem.geometry.cells
        used = np.pad(problem.modes.used, ((0, 0), (0, cell.facet_modes - modes)))
        used = used.reshape(count, cell.sides, -1)
        traces = (self.trace_modes() * used[:, None, :, None])[..., :modes]
        traces, own = merge(merge(traces, 2), 2), cell.size + len(problem.spaces.pressure_modes)
        ours = np.zeros((count, whole.shape[1], own + traces.shape[2]))
        ours[:, : cell.size, : cell.size] = cell.basis
        ours[:, cell.size : own, cell.size : own] = problem.spaces.pressure_modes
        ours[:, own : own + traces.shape[1], own:] = traces
        ours[:, own + traces.shape[1] :, : cell.size] = self.projection(used)
        return ours.swapaxes(1, 2) @ whole @ ours


@pytest.mark.parametrize(
    "kind, stress",
    [
        ("stretched curved square", "gradient"),
        ("stretched curved square", "symmetric"),
        ("slanted cube", "symmetric"),
        ("curved cube", "gradient"),
    ],
)
def test_the_element_matrices_equal_the_whole_form(kind, stress):
    problem = flow_of(kind, stress=stress).core.problem
    cell, operators = problem.reference, problem.operators
    whole, system = WholeForm(problem).matrices(0.7, 9.0), operators.stokes(0.7, 9.0, ALL)
    velocity, pressure = slice(cell.size), slice(cell.size, 2 * cell.size - cell.solenoidal)
    traces = slice(pressure.stop, None)
    used = problem.unknowns.used.reshape(len(whole), -1)
    facet = np.zeros(whole[:, traces, traces].shape)
    system.add_facet_terms(facet)
    for ours, theirs in [
        (system.velocity, whole[:, velocity, : operators.columns]),
        (operators.divergence(ALL), whole[:, pressure, velocity]),
        (system.coupling(ALL), whole[:, traces, velocity]),
        (facet * used[:, None], whole[:, traces, traces]),
    ]:
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other, 1e-10)
    assert not whole[:, pressure, cell.size :].any()
    divergence = np.abs(whole[:, pressure, velocity])
    assert divergence[..., : cell.solenoidal].max() < 1e-10 * divergence.max()


@pytest.mark.parametrize("kind", ["stretched curved square", "curved cube"])
def test_the_mass_matrices_equal_their_form(kind):
    problem = flow_of(kind).core.problem
    mesh, cell = problem.mesh, problem.reference
    v, u = map(problem.spaces.velocity_argument, (0, 1))
    measure = cell_measure(mesh, 2 * cell.degree + (8 if cell.dim == 2 else 4), True)
    whole = cell.basis.T @ tensors(forms.mass(u, v) * measure, mesh) @ cell.basis
    for ours, theirs in zip(problem.operators.mass(ALL), whole, strict=True):
        assert_same(ours, theirs[:, : problem.operators.columns], 1e-10)


@pytest.mark.parallel([1, 2])
def test_plain_firedrake_gives_the_same_flow():
    assert max(plain_firedrake.main(cells=4)) < 1e-9

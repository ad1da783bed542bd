"""The velocity profile of fully developed flow over a flat inlet."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .._support.internals import fiat_element, set_cell_values
from .._support.parallel import anywhere, largest, reduce, warn
from ..mesh.facets import SharedNodes
from ..mesh.geometry import Geometry
from ..mesh.simplex import barycentric, node_points
from . import forms
from .boundary import Boundary, Cover
from .conditions import Value
from .duct import Duct, SideMatrices
from .element_tensors import ElementTensors
from .expressions import Watch, own_rule, scalar_field

_MOST_TILT = 10.0  # degrees
_TINY = 1e-200  # added under the shear rate's square root, which has no derivative at 0


def _mean_normal(name: str, geometry: Geometry, sides: np.ndarray) -> np.ndarray:
    """Return the inlet's mean outward unit normal, and refuse an inlet that is not flat."""
    normals = geometry.side_normals()[sides]
    mean = reduce(geometry.comm, normals.sum(0), MPI.SUM)
    if not anywhere(geometry.comm, len(sides) > 0):
        raise ValueError(f"{name} has no facets to enter through")
    mean /= np.linalg.norm(mean) or 1
    cosines = normals @ mean / np.linalg.norm(normals, axis=1)
    tilt = largest(geometry.comm, np.degrees(np.arccos(np.clip(cosines.min(initial=1), -1, 1))))
    if tilt > _MOST_TILT:
        raise ValueError(
            f"{name} needs a flat inlet, but its facets tilt by up to {tilt:.0f}°. Give each flat "
            "part its own Inflow, or use Velocity(g)"
        )
    return mean


class InletProfile:
    """The developed velocity profile that carries a unit flow rate in through an inlet. Collective.

    The profile vanishes where the inlet meets a wall, and has zero slope where the inlet meets a
    plane of symmetry.

    Parameters
    ----------
    name
        The name of the condition, for messages.
    mesh, geometry, boundary
        The flow's mesh, cell geometry and boundary conditions.
    inlet
        A mask of the boundary sides that form the inlet.
    degree
        The degree k of the flow's velocity.

    Attributes
    ----------
    velocity
        The profile as UFL, which `update` keeps current.
    viscosity
        The viscosity at the inlet as UFL, or None if the profile is that of a uniform viscosity.

    Raises
    ------
    ValueError
        If the inlet has no facets, is not flat, or has no developed profile.
    """

    def __init__(
        self,
        name: str,
        mesh: fd.MeshGeometry,
        geometry: Geometry,
        boundary: Boundary,
        inlet: np.ndarray,
        degree: int,
    ) -> None:
        self._name = name
        self._mesh = mesh
        self._inlet = inlet
        self._cells = boundary.cells[inlet]
        self._local = boundary.local[inlet]
        degree = max(degree, geometry.dim)  # so that an inlet of one facet has an interior node
        self._quadrature_degree = 2 * degree + 2 * (geometry.element.degree() - 1)
        normal = fd.Constant(_mean_normal(name, geometry, boundary.sides[inlet]))
        self._space = space = fd.FunctionSpace(mesh, "CG", degree)
        self._speed = fd.Function(space)
        self.velocity = -self._speed * normal
        self.viscosity: Expr | None = None

        places = barycentric(node_points(fiat_element(space)))
        on_side = np.array([np.flatnonzero(np.abs(column) < 1e-12) for column in places.T])
        self._own = on_side[self._local]  # [side, node]: each node's index within the cell
        self._numbers, self._meets_wall = self._numbered(boundary, on_side)
        trial = fd.TrialFunction(space)
        test = fd.TestFunction(space)
        ds = ufl.ds(mesh, degree=self._quadrature_degree)
        kernel = ElementTensors(forms.normal_moments(normal, test, mesh) * ds, mesh)
        fluxes = np.take_along_axis(kernel(self._cells, self._local), self._own, 1)
        self._duct = Duct(mesh.comm, self._numbers[self._cells[:, None], self._own], fluxes)

        values: np.ndarray | None = self._duct.level()
        if self._meets_wall:
            kernel = ElementTensors(forms.duct_flow(trial, test, mesh) * ds, mesh)
            values = self._duct.linear(self._on_sides(kernel(self._cells, self._local)))
        if values is None or not len(values):
            raise ValueError(
                f"{name} has no developed profile; give each piece of it its own Inflow"
            )
        self._newtonian = values
        self._set(values)

    def _numbered(self, boundary: Boundary, on_side: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the unknown's index at each [cell, node] or -1, and whether a wall is met."""
        comm = self._mesh.comm
        nodes = SharedNodes(self._space)

        def touched(sides: np.ndarray) -> np.ndarray:
            marks = np.zeros(nodes.shape)
            marks[boundary.cells[sides, None], on_side[boundary.local[sides]]] = 1
            return nodes.sum(marks) > 0

        inside = touched(self._inlet)
        walls = touched(boundary.sticks & ~self._inlet)
        free = inside & ~walls
        count = int(free.sum())
        first = comm.scan(count) - count
        numbers = nodes.spread(np.where(free, first + np.cumsum(free) - 1, -1))
        return numbers.astype(np.int32), anywhere(comm, (inside & walls).any())

    def _on_sides(self, matrices: np.ndarray) -> np.ndarray:
        """Restrict the matrices of the sides' cells to the nodes that lie on each side."""
        own = self._own
        return matrices[np.arange(len(own))[:, None, None], own[:, :, None], own[:, None]]

    def _set(self, values: np.ndarray) -> None:
        self._values = values
        set_cell_values(self._speed, np.append(values, 0)[self._numbers])

    def follow(self, viscosity: Any, rate: Expr, scalars: Mapping[fd.Function, Cover]) -> None:
        """Use the profile for this viscosity, from the next `update` on. Collective.

        If a scalar in the viscosity has no single `Value` condition on the whole inlet, this warns
        and keeps the profile of a uniform viscosity.

        Parameters
        ----------
        viscosity
            UFL, a Python function of the shear rate, or None for a uniform viscosity.
        rate
            The volume that enters in unit time, which scales the shear rate.
        scalars
            The Function of each scalar in the viscosity, mapped to that scalar's conditions.
        """
        self.viscosity = None
        self._has_failed = False
        self._set(self._newtonian)
        if viscosity is None or not self._meets_wall:
            return
        mesh = self._mesh
        speed = ufl.Coefficient(self._space.ufl_function_space())
        if not isinstance(viscosity, Expr):
            shear = ufl.sqrt(rate**2 * forms.duct_flow(speed, speed, mesh) + _TINY)
            viscosity = viscosity(ufl.variable(shear))
        viscosity = self._at_inlet(scalar_field("the viscosity", viscosity, mesh), scalars)
        if viscosity is None:
            self._warn("its viscosity follows a scalar that has no one Value on the whole inlet")
            return
        trial = fd.TrialFunction(self._space)
        test = fd.TestFunction(self._space)
        ds = ufl.ds(mesh, degree=self._quadrature_degree + 4)
        secant = viscosity * forms.duct_flow(trial, test, mesh) * ds
        tangent = ufl.derivative(viscosity * forms.duct_flow(speed, test, mesh) * ds, speed, trial)
        self._secant = self._side_matrices(secant, speed)
        self._tangent = self._side_matrices(expand_derivatives(tangent), speed)
        self.viscosity, self._watch = viscosity, Watch(viscosity)

    def _at_inlet(self, viscosity: Expr, scalars: Mapping[fd.Function, Cover]) -> Expr | None:
        """Return the viscosity with each scalar replaced by its inlet value, or None if unknown."""
        entering = {}
        for function, cover in scalars.items():
            for _, mask, condition in cover.parts:
                covers_inlet = not anywhere(cover.comm, (self._inlet & ~mask).any())
                if covers_inlet and isinstance(condition, Value):
                    entering[function] = scalar_field("a Value", condition.data[0], self._mesh)
        if len(entering) < len(scalars):
            return None
        try:
            viscosity = ufl.replace(expand_derivatives(viscosity), entering)
            return None if own_rule("a Value", viscosity, on_boundary=True) else viscosity
        except ValueError:  # such as for the gradient of a scalar, which a Value does not give
            return None

    def _side_matrices(self, form: ufl.Form, speed: ufl.Coefficient) -> SideMatrices:
        kernel = ElementTensors(form, self._mesh)
        cells = self._cells
        nodal = np.zeros(self._numbers.shape)

        def matrices(values: np.ndarray) -> np.ndarray:
            nodal[cells] = np.append(values, 0)[self._numbers[cells]]
            return self._on_sides(kernel(cells, self._local, {speed: nodal}))

        return matrices

    def update(self) -> None:
        """Solve for the profile again, if any value in its viscosity has changed. Collective.

        If the solve fails, this warns and falls back to the profile of a uniform viscosity.
        """
        if self.viscosity is None or not anywhere(self._mesh.comm, self._watch.changed()):
            return
        values = self._duct.nonlinear(self._secant, self._tangent, self._values)
        if values is None and not self._has_failed:
            self._warn("no developed flow of this fluid was found")
        self._has_failed = values is None
        self._set(self._newtonian if values is None else values)
        self._watch.accept()

    def _warn(self, cause: str) -> None:
        warn(
            self._mesh.comm,
            f"{self._name} has the profile of a uniform viscosity, since {cause}. Let the flow "
            "develop in a straight piece of duct, or give the profile as Velocity(g)",
        )

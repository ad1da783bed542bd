"""Pictures of plane flows. Rank 0 draws them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from _cli import say
from firedrake import COMM_WORLD, Function, SpatialCoordinate, VectorFunctionSpace, as_vector

from relaxed_hdg import Flow

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555")


def sample(flow: Flow, *scalars: Function) -> np.ndarray | None:
    """x, y, u, v and any scalars on a lattice in each cell, as [cell, point, field], on rank 0."""
    degree, fields = max(flow.degree, 2), [*SpatialCoordinate(flow.mesh), *flow.velocity, *scalars]
    space = VectorFunctionSpace(flow.mesh, "DG", degree, dim=len(fields), variant="equispaced")
    values = Function(space).interpolate(as_vector(fields))
    parts = COMM_WORLD.gather(values.dat.data_ro[space.cell_node_map().values])
    return parts and np.concatenate(parts)


def lattice(samples: np.ndarray) -> np.ndarray:
    """The place of each of a cell's points, as two integers."""
    # The first three nodes are the corners; the straightest cell shows how the others lie.
    relative = samples[:, :, :2] - samples[:, :1, :2]
    degree = round((np.sqrt(8 * samples.shape[1] + 1) - 3) / 2)
    return np.round(degree * np.median(relative @ np.linalg.inv(relative[:, 1:3]), axis=0))


def triangulation(samples: np.ndarray) -> Any:
    from matplotlib.tri import Triangulation

    cells, count = samples.shape[:2]
    small = Triangulation(*(lattice(samples) @ [[1, 0], [0.5, 0.87]]).T).triangles
    triangles = small + count * np.arange(cells)[:, None, None]
    return Triangulation(*samples[..., :2].reshape(-1, 2).T, triangles.reshape(-1, 3))


def draw_speed(axes: Any, samples: np.ndarray) -> None:
    speed = np.hypot(samples[..., 2], samples[..., 3]).ravel()
    image = axes.tripcolor(triangulation(samples), speed, shading="gouraud", cmap="viridis")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.02, 1)), label="speed")
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.margins(0)


def draw_temperature(axes: Any, samples: np.ndarray, title: str) -> None:
    """The first scalar, from 0 to 1, with its contours."""
    cells, values, levels = triangulation(samples), samples[..., 4].ravel(), np.linspace(0, 1, 21)
    axes.tripcolor(cells, values, shading="gouraud", cmap="RdBu_r", vmin=0, vmax=1)
    axes.tricontour(cells, values, levels[1:-1], colors="k", linewidths=0.3)
    axes.set(aspect="equal", title=title, xticks=[], yticks=[])
    axes.margins(0)


def draw_cells(axes: Any, samples: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection

    i, j = lattice(samples).T
    rim = np.flatnonzero((i == 0) | (j == 0) | (i + j == i.max()))
    around = rim[np.argsort(np.arctan2(j[rim] - j.mean(), i[rim] - i.mean()))]
    style = {"facecolors": "none", "edgecolors": COLOURS[-1], "linewidths": 0.4}
    axes.add_collection(PolyCollection(samples[:, around, :2], **style))
    axes.set(aspect="equal", xlabel="x", ylabel="y")


def save(path: Path, layout: str, size: tuple[float, float], draw: Callable[..., None]) -> None:
    """Calls `draw` with one set of axes for each letter of the mosaic."""
    if COMM_WORLD.rank == 0:
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplot_mosaic(layout)
        draw(*(axes[letter] for letter in sorted(axes)))
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
    say(f"wrote {path}")

"""Pictures of the density, phase and vortices of saved states, and the animation of a run.

Each draw function writes its picture of one component to `target`, and returns that path.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.vortices import Vortices
from ..case.grid import AXES
from ..io.saved_diagnostics import vortices_in
from ..io.state_file import StateFile
from .canvas import MAX_FRAMES, animate, evenly_spaced, new_figure, save, show_image
from .views import View, views_of

MAX_VORTEX_TIMES = 7
MAX_MARKERS = 20_000  # per time
# Below this share of the peak density, the phase is noise and is not drawn.
PHASE_FLOOR = 1e-8


def _show_image(axes: Any, view: View, values: np.ndarray, title: str, **style: Any) -> Any:
    """Show values on a view's plane as an image with a colour bar, and return the image."""
    return show_image(axes, values, view.extent, view.names, title, **style)


def _phase(view: View, peak: float) -> np.ndarray:
    """Return the phase of a view's psi, with NaN where the density is a negligible part of `peak`."""
    return np.where(view.density > PHASE_FLOOR * peak, np.angle(view.psi), np.nan)


@contextlib.contextmanager
def _open_component(path: Path, component: int) -> Iterator[StateFile]:
    """Open a state file, and yield a reader of one of its components."""
    with StateFile(path) as state:
        yield state.component_readers()[component]


def _heading(state: StateFile, text: str) -> str:
    """Return a title that starts with the component's name, if it has one."""
    return f"{state.name}: {text}" if state.name else text


def _mark_vortices(axes: Any, vortices: Vortices) -> None:
    """Mark 2-D vortices on an image: circles for positive charge, and squares for negative."""
    for sign, relation, marker, colour in ((1, ">", "o", "cyan"), (-1, "<", "s", "lime")):
        positions = vortices.positions[np.sign(vortices.charges) == sign]
        if len(positions):
            style = {"marker": marker, "facecolors": "none", "edgecolors": colour, "linewidths": 0.8}
            axes.scatter(*positions.T, label=f"{len(positions)} of charge {relation} 0", **style)
    axes.legend(loc="upper right", fontsize="small")


def draw_state(path: Path, target: Path, component: int = 0) -> Path:
    """Draw the density and phase of a state file; in 3-D, on its three middle planes, with column densities."""
    with _open_component(path, component) as state:
        views = views_of(state)
        dim, header = state.grid.dim, state.header
        vortices = vortices_in(state) if dim == 2 else None
    peak = max(view.density.max() for view in views)
    if dim == 1:
        figure = new_figure(8, 5.5)
        above, below = figure.subplots(2, sharex=True)
        above.plot(views[0].coordinates[0], views[0].density)
        below.plot(views[0].coordinates[0], _phase(views[0], peak), ".", markersize=2)
        above.set(ylabel="density")
        below.set(xlabel="x", ylabel="phase", ylim=(-3.3, 3.3))
    else:
        figure = new_figure(11, 5) if dim == 2 else new_figure(13, 11.5)
        for view, row in zip(views, figure.subplots(len(views), dim, squeeze=False), strict=True):
            where = f" at {view.cut}" if view.cut else ""
            _show_image(row[0], view, view.density, f"density{where}", vmin=0, vmax=peak or 1)
            cyclic = {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, "interpolation": "nearest"}
            _show_image(row[1], view, _phase(view, peak), f"phase{where}", **cyclic)
            if view.column_density is not None:
                _show_image(row[2], view, view.column_density, f"column density along {view.cut[0]}")
        if vortices and 0 < len(vortices.charges) <= MAX_MARKERS:
            _mark_vortices(row[0], vortices)
    figure.suptitle(_heading(state, f"t = {header.time:.6g}, step {header.step}"))
    return save(figure, target)


def draw_vortices(paths: Sequence[Path], target: Path, component: int = 0) -> Path | None:
    """Draw the vortex positions in a series of state files, coloured by time. Return None if there are none."""
    with StateFile(paths[-1]) as state:
        grid = state.grid
    if grid.dim == 1:
        return None
    points, times = [], []
    for path in evenly_spaced(paths, MAX_VORTEX_TIMES if grid.dim == 3 else MAX_FRAMES):
        with _open_component(path, component) as state:
            positions = vortices_in(state).positions
            points.append(positions[:: len(positions) // MAX_MARKERS + 1])
            times += [state.header.time] * len(points[-1])
    if not times:
        return None
    figure = new_figure(7.5, 6)
    axes = figure.add_subplot(projection="3d" if grid.dim == 3 else None)
    style = {"depthshade": False, "s": 6} if grid.dim == 3 else {"s": 12}
    dots = axes.scatter(*np.concatenate(points).T, c=times, cmap="viridis", **style)
    for name, bounds in zip(AXES, grid.bounds, strict=False):
        axes.set(**{f"{name}label": name, f"{name}lim": bounds})
    axes.set_aspect("equal")
    axes.set_title(_heading(state, "vortex lines" if grid.dim == 3 else "vortices"))
    figure.colorbar(dots, label="t", shrink=0.7, pad=0.1)
    return save(figure, target)


def draw_animation(paths: Sequence[Path], target: Path, component: int = 0) -> Path:
    """Animate the density of a series of state files as a GIF; in 3-D, its middle plane and column density along y."""
    frames, times = [], []
    for path in evenly_spaced(paths, MAX_FRAMES):
        with _open_component(path, component) as state:
            views = views_of(state, pixels=400)
            view = views[len(views) // 2]
            frames.append(
                [values.astype(np.float32) for values in (view.density, view.column_density) if values is not None]
            )
            times.append(state.header.time)
    # Each panel keeps one colour scale through all frames.
    limits = [(min(map(np.min, panel)), max(map(np.max, panel)) or 1) for panel in zip(*frames, strict=True)]
    figure = new_figure(4.5 * len(limits) + 1.5, 4.5)
    panels = figure.subplots(1, len(limits), squeeze=False)[0]
    if view.psi.ndim == 1:
        (line,) = panels[0].plot(view.coordinates[0], frames[0][0])
        setters = [line.set_ydata]
        panels[0].set(xlabel="x", ylabel="density", ylim=(0, 1.05 * limits[0][1]))
    else:
        titles = [f"density at {view.cut}" if view.cut else "density", "column density along y"]
        setters = [
            _show_image(axes, view, values, title, vmin=low, vmax=high).set_data
            for axes, values, title, (low, high) in zip(panels, frames[0], titles, limits, strict=False)
        ]

    def show_frame(number: int) -> None:
        for show, values in zip(setters, frames[number], strict=True):
            show(values.T)

    return animate(figure, target, [_heading(state, f"t = {time:.4g}") for time in times], show_frame)

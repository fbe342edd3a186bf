"""Pictures in perspective of a 3-D state: its vortex lines, and a surface of equal density."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..case.grid import AXES
from ..errors import InputError
from ..io.saved_diagnostics import vortices_in
from ..io.state_file import StateFile
from .canvas import new_figure, save

MOST_POINTS = 160  # along an axis, for a surface
MOST_TRIANGLES = 400_000
MOST_SEGMENTS = 1_000_000
LEVEL = 0.3  # of the density where the atoms are
ELEVATION, AZIMUTH = 28, -47
INK, PAPER = "#aab4c4", "#0d1117"


def _towards(elevation: float, azimuth: float) -> np.ndarray:
    up, around = math.radians(elevation), math.radians(azimuth)
    return np.array([math.cos(up) * math.cos(around), math.cos(up) * math.sin(around), math.sin(up)])


def _scene(state: StateFile, bounds: Any, title: str) -> Any:
    figure = new_figure(7, 6.5, dpi=170)
    figure.set_facecolor(PAPER)
    axes = figure.add_subplot(projection="3d", facecolor=PAPER, elev=ELEVATION, azim=AZIMUTH, focal_length=0.5)
    for name, limits in zip(AXES, bounds, strict=True):
        axes.set(**{f"{name}lim": limits})
        axis = getattr(axes, f"{name}axis")
        axis.set_label_text(name, color=INK)
        axis.set_pane_color((1, 1, 1, 0.04))
        axis.line.set_color(INK)
    axes.grid(False)
    axes.locator_params(nbins=4)
    axes.tick_params(colors=INK, labelsize="small")
    axes.set_box_aspect(np.ptp(bounds, axis=1), zoom=0.95)
    axes.set_title(f"{state.name}{': ' * bool(state.name)}{title} at t = {state.header.time:.4g}", color=INK)
    return axes


def _coloured(heights: np.ndarray) -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["plasma"](0.25 + 0.75 * (heights - heights.min()) / (np.ptp(heights) or 1))[:, :3]


def draw_tangle(state: StateFile, target: Path) -> Path | None:
    """Coloured by height, and fading with distance. None if there is no line."""
    segments = vortices_in(state).segments
    if not len(segments := segments[:: len(segments) // MOST_SEGMENTS + 1]):
        return None
    axes = _scene(state, state.grid.bounds, "vortex lines")
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    nearness = segments.mean(axis=1) @ _towards(ELEVATION, AZIMUTH)
    segments, nearness = segments[np.argsort(nearness)], np.sort(nearness - nearness.min()) / (np.ptp(nearness) or 1)
    colours = _coloured(segments[:, 0, 2]) * (0.45 + 0.55 * nearness[:, None])
    widths = min(3, max(200 / math.sqrt(len(segments)), 0.3)) * (0.7 + 0.6 * nearness)
    axes.add_collection(Line3DCollection(segments, colors=colours, linewidths=widths, capstyle="round"), autolim=False)
    return save(axes.figure, target)


def _thinned_density(state: StateFile) -> tuple[np.ndarray, np.ndarray]:
    """And its spacing."""
    x, y, z = strides = [math.ceil(points / MOST_POINTS) for points in state.grid.shape]
    planes = [abs(state.read(range(n, n + 1))[0, ::y, ::z]) ** 2 for n in range(0, state.grid.shape[0], x)]
    return np.array(planes, float), np.multiply(strides, state.grid.spacing)


def draw_surface(state: StateFile, target: Path) -> Path | None:
    """It wraps a cloud, or the cores of the vortices in a gas. None if the density is too even."""
    density, spacing = _thinned_density(state)
    density /= (peak := density.max()) or 1
    level = LEVEL * (density**2).sum() / (density.sum() or 1)
    if not density.min() < level:
        return None
    try:
        from skimage.measure import marching_cubes
    except ImportError:
        raise InputError("a density surface needs scikit-image: install the `plot` extra") from None
    if 4 * density.size <= MOST_POINTS**3:  # few triangles would show as facets
        from scipy.ndimage import zoom

        finer = 2 * np.array(density.shape) - 1
        density, spacing = zoom(density, finer / density.shape), spacing / 2
    for coarseness in range(1, min(density.shape)):
        corners, faces, normals, _ = marching_cubes(density, level, step_size=coarseness)
        if len(faces) <= MOST_TRIANGLES:
            break
    corners = corners * spacing + np.array(state.grid.bounds)[:, 0]
    margin = 0.1 * np.ptp(corners, axis=0).max()
    bounds = np.clip([corners.min(axis=0) - margin, corners.max(axis=0) + margin], *np.transpose(state.grid.bounds)).T
    axes = _scene(state, bounds, f"density {level * peak:.3g}")
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    colours = _lit(_coloured(corners[faces, 2].mean(axis=1)), normals[faces].mean(axis=1) * spacing.min() / spacing)
    axes.add_collection(Poly3DCollection(corners[faces], facecolors=colours, edgecolors=colours, linewidths=0.2))
    axes.set(**{f"{name}lim": limits for name, limits in zip(AXES, bounds, strict=True)})
    return save(axes.figure, target)


def _lit(colours: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """From over the viewer's shoulder, on whichever side faces the viewer."""
    eye, lamp = _towards(ELEVATION, AZIMUTH), _towards(ELEVATION + 25, AZIMUTH - 30)
    normals = normals * np.sign(normals @ eye)[:, None] / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)[:, None]
    matte, gloss = (np.maximum(normals @ way, 0)[:, None] for way in (lamp, (eye + lamp) / np.linalg.norm(eye + lamp)))
    return np.minimum(colours * (0.25 + 0.75 * matte) + 0.35 * gloss**30, 1)

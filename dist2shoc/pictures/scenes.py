"""Pictures in perspective of a 3-D state: its vortex lines, and an isosurface of its density."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..case.grid import AXES
from ..errors import InputError
from ..io.saved_diagnostics import vortices_in
from ..io.state_file import StateFile
from .canvas import new_figure, save

MAX_POINTS = 160  # along an axis, for a surface
MAX_TRIANGLES = 400_000
MAX_SEGMENTS = 1_000_000
SURFACE_LEVEL = 0.3  # the isosurface's density, as a fraction of the mean density that the atoms see
ELEVATION, AZIMUTH = 28, -47  # of the camera, in degrees
FOREGROUND, BACKGROUND = "#aab4c4", "#0d1117"


def _unit_vector(elevation: float, azimuth: float) -> np.ndarray:
    """Return the unit vector at this elevation and azimuth, in degrees."""
    up, around = math.radians(elevation), math.radians(azimuth)
    return np.array([math.cos(up) * math.cos(around), math.cos(up) * math.sin(around), math.sin(up)])


def _new_scene(state: StateFile, bounds: Any, title: str) -> Any:
    """Return empty 3-D axes on a dark figure, which span `bounds`, of shape (3, 2)."""
    figure = new_figure(7, 6.5, dpi=170)
    figure.set_facecolor(BACKGROUND)
    axes = figure.add_subplot(projection="3d", facecolor=BACKGROUND, elev=ELEVATION, azim=AZIMUTH, focal_length=0.5)
    for name, limits in zip(AXES, bounds, strict=True):
        axes.set(**{f"{name}lim": limits})
        axis = getattr(axes, f"{name}axis")
        axis.set_label_text(name, color=FOREGROUND)
        axis.set_pane_color((1, 1, 1, 0.04))
        axis.line.set_color(FOREGROUND)
    axes.grid(False)
    axes.locator_params(nbins=4)
    axes.tick_params(colors=FOREGROUND, labelsize="small")
    axes.set_box_aspect(np.ptp(bounds, axis=1), zoom=0.95)
    prefix = f"{state.name}: " if state.name else ""
    axes.set_title(f"{prefix}{title} at t = {state.header.time:.4g}", color=FOREGROUND)
    return axes


def _height_colours(heights: np.ndarray) -> np.ndarray:
    """Return an RGB colour for each height, of shape (heights, 3)."""
    from matplotlib import colormaps

    return colormaps["plasma"](0.25 + 0.75 * (heights - heights.min()) / (np.ptp(heights) or 1))[:, :3]


def draw_vortex_lines(state: StateFile, target: Path) -> Path | None:
    """Draw vortex lines, coloured by height and fading with distance. Return `target`, or None if there are none."""
    segments = vortices_in(state).segments
    segments = segments[:: len(segments) // MAX_SEGMENTS + 1]
    if not len(segments):
        return None
    axes = _new_scene(state, state.grid.bounds, "vortex lines")
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    nearness = segments.mean(axis=1) @ _unit_vector(ELEVATION, AZIMUTH)
    segments = segments[np.argsort(nearness)]  # so that near segments are painted over far ones
    nearness = np.sort(nearness - nearness.min()) / (np.ptp(nearness) or 1)
    colours = _height_colours(segments[:, 0, 2]) * (0.45 + 0.55 * nearness[:, None])
    # The denser the tangle, the thinner its lines.
    widths = min(3, max(200 / math.sqrt(len(segments)), 0.3)) * (0.7 + 0.6 * nearness)
    axes.add_collection(Line3DCollection(segments, colors=colours, linewidths=widths, capstyle="round"), autolim=False)
    return save(axes.figure, target)


def _subsampled_density(state: StateFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the density on at most MAX_POINTS points along each axis, and the spacing of those points."""
    stride_x, stride_y, stride_z = strides = [math.ceil(points / MAX_POINTS) for points in state.grid.shape]
    indices = range(0, state.grid.shape[0], stride_x)
    planes = [abs(state.read(range(index, index + 1))[0, ::stride_y, ::stride_z]) ** 2 for index in indices]
    return np.array(planes, float), np.multiply(strides, state.grid.spacing)


def draw_isosurface(state: StateFile, target: Path) -> Path | None:
    """Draw a surface of equal density, which wraps a cloud, or the vortex cores in a uniform gas.

    Return `target`, or None if the density is too uniform to have such a surface.
    """
    density, spacing = _subsampled_density(state)
    peak = density.max()
    density /= peak or 1
    level = SURFACE_LEVEL * (density**2).sum() / (density.sum() or 1)
    if not density.min() < level:
        return None
    try:
        from skimage.measure import marching_cubes
    except ImportError:
        raise InputError("a density surface needs scikit-image: install the `plot` extra") from None
    if 4 * density.size <= MAX_POINTS**3:  # refine a coarse grid, whose triangles would show as facets
        from scipy.ndimage import zoom

        finer = 2 * np.array(density.shape) - 1
        density = zoom(density, finer / density.shape)
        spacing = spacing / 2
    for step_size in range(1, min(density.shape)):
        vertices, faces, normals, _ = marching_cubes(density, level, step_size=step_size)
        if len(faces) <= MAX_TRIANGLES:
            break
    vertices = vertices * spacing + np.array(state.grid.bounds)[:, 0]
    margin = 0.1 * np.ptp(vertices, axis=0).max()
    bounds = np.clip([vertices.min(axis=0) - margin, vertices.max(axis=0) + margin], *np.transpose(state.grid.bounds)).T
    axes = _new_scene(state, bounds, f"density {level * peak:.3g}")
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    face_normals = normals[faces].mean(axis=1) * spacing.min() / spacing
    colours = _shade(_height_colours(vertices[faces, 2].mean(axis=1)), face_normals)
    axes.add_collection(Poly3DCollection(vertices[faces], facecolors=colours, edgecolors=colours, linewidths=0.2))
    axes.set(**{f"{name}lim": limits for name, limits in zip(AXES, bounds, strict=True)})
    return save(axes.figure, target)


def _shade(colours: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the faces' RGB colours under Blinn-Phong lighting, from a lamp over the viewer's shoulder."""
    eye = _unit_vector(ELEVATION, AZIMUTH)
    lamp = _unit_vector(ELEVATION + 25, AZIMUTH - 30)
    halfway = (eye + lamp) / np.linalg.norm(eye + lamp)
    # Normalise, and turn each normal towards the viewer so that either side of a face is lit.
    normals = normals * np.sign(normals @ eye)[:, None] / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)[:, None]
    diffuse = np.maximum(normals @ lamp, 0)[:, None]
    specular = np.maximum(normals @ halfway, 0)[:, None] ** 30
    return np.minimum(colours * (0.25 + 0.75 * diffuse) + 0.35 * specular, 1)

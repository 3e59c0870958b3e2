"""Each output over the first two directions, with the designs and the feasible region."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

from pplsbo_ppl.analysis.structure.holdout import translate, winsorise
from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, INK, RED, Scene
from pplsbo_ppl.report.wording import number

_GRID = 45
_BANDS = 8
_FAIR = 0.5  # the held-out R² from which a surface is drawn
_HATCH, _PINK = "///", "#cf6a5f"
_MOST_POINTS = 150
_NOISES = np.array([0.003, 0.03, 0.3, 3])  # variances, as shares of the signal's


def scores(scene: Scene) -> Figure:
    if "z2" not in scene.tables["scores"]:
        return trend(scene)
    groups = scene.by_output("scores")
    figure, grid = style.panels(len(groups), 3.4, style.width_for(len(groups)))
    points = groups[0][1][["z1", "z2"]].to_numpy()
    mesh = np.meshgrid(*np.linspace(points.min(axis=0), points.max(axis=0), _GRID).T)
    outline = _outline(points)
    surfaces = {} if outline is None else _surfaces(scene, points, mesh)
    excess = _excess(scene, surfaces)
    entries: dict[str, Any] = {}
    for axes, (output, rows) in zip(grid, groups, strict=True):
        levels = _levels(rows["observed"])
        colours = colormaps["viridis"]
        look: dict[str, Any] = {"cmap": colours, "norm": BoundaryNorm(levels, colours.N, clip=True)}
        shaded: dict[str, Any] = {"clip_path": (outline, axes.transData)}
        if output in surfaces:
            surface = surfaces[output].clip(levels[0], levels[-1])
            axes.contourf(*mesh, surface, levels, alpha=0.35, **look).set(**shaded)
        if excess.max() > 0:
            region = axes.contourf(
                *mesh, excess, [0, excess.max() + 1], hatches=[_HATCH], antialiased=True
            )
            region.set(facecolor="none", edgecolor=_PINK, linewidth=0.8, **shaded)
            entries["Predicted infeasible"] = Patch(hatch=_HATCH, fill=False, color=RED)
        for feasible, part in rows.groupby("feasible"):
            shape: dict[str, Any] = {"marker": "o" if feasible else "X", "ec": "white", "lw": 0.4}
            values = part["observed"].clip(levels[0], levels[-1])
            dots = axes.scatter(part["z1"], part["z2"], 30, values, zorder=3, **shape, **look)
        bar = figure.colorbar(dots, aspect=28, pad=0.02)
        bar.set_ticks(list(levels), labels=_distinct_labels(levels))
        bar.ax.tick_params(which="both", length=0)
        bar.ax.spines[:].set_visible(False)
        _mark_best(axes, scene, rows, "z2", entries)
        style.title(axes, output)
        axes.set(xlabel="Direction 1", ylabel="Direction 2")
        axes.use_sticky_edges = False
    _add_legend(figure, scene, entries, INK)
    return figure


def trend(scene: Scene) -> Figure:
    """Draw each output against the first direction, which is all there is to see if one
    is enough."""
    groups = scene.by_output("scores")
    figure, grid = style.panels(len(groups), 3.1, style.width_for(len(groups)))
    entries: dict[str, Any] = {}
    for axes, (output, rows) in zip(grid, groups, strict=True):
        low, high = style.fit_scale(axes, "y", rows["observed"])
        tame = rows["observed"].between(low, high)
        rows = rows[tame]
        for feasible, part in rows.groupby("feasible"):
            marker = "o" if feasible else "X"
            axes.plot(part["z1"], part["observed"], marker, color=BLUE, ms=5, mew=0, alpha=0.7)
        for limit in scene.limits[output]:
            if low <= limit <= high:
                entries["Limit"] = axes.axhline(limit, color=RED, lw=1, ls="--")
        _mark_best(axes, scene, rows, "observed", entries)
        style.title(axes, output, style.off_scale(tame))
        axes.set_xlabel("Direction 1")
    _add_legend(figure, scene, entries, BLUE)
    return figure


def _outline(points: np.ndarray) -> Path | None:
    """Return the designs' convex hull, beyond which a surface would be a guess. None if it
    is flat."""
    try:
        corners = ConvexHull(points).vertices
    except QhullError:
        return None
    return Path(points[[*corners, corners[0]]], closed=True)


def _surfaces(scene: Scene, points: np.ndarray, mesh: Any) -> dict[str, np.ndarray]:
    """Return the outputs that two directions predict fairly."""
    skill = scene.tables["dimensions"]
    fair = (skill["latent_dim"] == 2) & skill["beyond_chance"] & (skill["r2"] >= _FAIR)
    table, surfaces = scene.tables["scores"], {}
    nodes = np.column_stack([coordinate.ravel() for coordinate in mesh])
    limited = [name for name, ends in scene.limits.items() if np.isfinite(ends).any()]
    wanted = skill["output"].isin([*scene.outputs, *limited])
    for output in skill["output"][fair & wanted]:
        observed = table.loc[table["output"] == output, ["observed"]].to_numpy()
        winsorised = winsorise(observed)
        surface = translate(_smoothed(points, winsorised, nodes), winsorised, observed)
        surfaces[output] = surface.reshape(mesh[0].shape)
    return surfaces


def _smoothed(points: np.ndarray, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Kernel ridge regression, with the length and the noise that best predict a point left out."""
    rows = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int)
    spread, fits = points.std(axis=0), []
    for length in (0.5, 1.0, 3.0):
        seen, new = points[rows] / (length * spread), nodes / (length * spread)
        spectrum, vectors = np.linalg.eigh(np.exp(-cdist(seen, seen, "sqeuclidean") / 2))
        inverse = 1 / (spectrum[:, None] + _NOISES)
        weights = vectors @ (inverse * (vectors.T @ values[rows]))
        errors = ((weights / (vectors**2 @ inverse)) ** 2).mean(axis=0)
        fits.append((errors.min(), seen, new, weights[:, [errors.argmin()]]))
    _, seen, new, weights = min(fits, key=lambda fit: fit[0])
    return np.exp(-cdist(new, seen, "sqeuclidean") / 2) @ weights


def _excess(scene: Scene, surfaces: dict[str, np.ndarray]) -> np.ndarray:
    """Positive where some surface breaks its limit."""
    excess = np.full((_GRID, _GRID), -1.0)
    for name, surface in surfaces.items():
        lower, upper = scene.limits[name]
        beyond = np.maximum(lower - surface, surface - upper)
        excess = np.maximum(excess, beyond / (np.ptp(surface) or 1))
    return excess


def _levels(values: pd.Series) -> np.ndarray:
    low, high = style.tame_range(values)
    if style.wants_log(low, high):
        return np.geomspace(low, high, _BANDS + 1)
    return np.asarray(MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _distinct_labels(values: np.ndarray) -> list[str]:
    for digits in range(3, 12):
        labels = [number(value, digits) for value in values]
        if len(set(labels)) == len(labels):
            break
    return labels


def _mark_best(axes: Axes, scene: Scene, rows: pd.DataFrame, y: str, entries: dict) -> None:
    if len(best := rows[rows["id"] == scene.best]):
        (entries["Best design"],) = axes.plot(best["z1"], best[y], **style.BEST)


def _add_legend(figure: Figure, scene: Scene, entries: dict, colour: str) -> None:
    if not scene.tables["scores"]["feasible"].all():
        kinds = {"Feasible": "o", "Infeasible": "X"}
        look: dict[str, Any] = {"ls": "", "color": colour, "mew": 0}
        entries = {kind: Line2D([], [], marker=m, **look) for kind, m in kinds.items()} | entries
    if entries:
        style.legend(figure, entries, across=4 if len(scene.outputs) > 1 else 2)

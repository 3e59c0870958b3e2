"""Figures of a Pareto front."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, FAINT, GREY, INK, ORANGE, PALE, Scene
from pplsbo_ppl.report.wording import number, plain

_MOST_PAIRED = 3  # objectives; more get parallel coordinates
_MOST_LIMITS = 10


def front(scene: Scene) -> Figure:
    table = scene.tables["front"]
    names = list(table["output"].unique())
    values = table.pivot(index="id", columns="output", values="value")[names]
    marked = [values.loc[table.loc[table[role], "id"].unique()] for role in ("extreme", "knee")]
    entries: dict[str, Any] = {}
    if len(names) > _MOST_PAIRED:
        figure, (axes,) = style.panels(1, 3.4)
        _parallel(axes, scene, values, marked, entries)
    else:
        pairs = list(combinations(names, 2))
        figure, grid = style.panels(len(pairs), 3.6, style.width_for(len(pairs)))
        for axes, pair in zip(grid, pairs, strict=True):
            _pair(axes, scene, list(pair), values, marked, entries)
    style.legend(figure, entries, across=3 if len(names) == 2 else 6)
    return figure


def _pair(
    axes: Axes,
    scene: Scene,
    pair: list[str],
    values: pd.DataFrame,
    marked: list[pd.DataFrame],
    entries: dict[str, Any],
) -> None:
    def points(table: pd.DataFrame) -> np.ndarray:
        return table[pair].to_numpy().T

    (entries["On the front"],) = axes.plot(*points(values), "o", color=BLUE, ms=4, zorder=3)
    look: dict[str, Any] = {"ms": 8, "mfc": "none", "mec": INK, "zorder": 4}
    (entries["Extreme"],) = axes.plot(*points(marked[0]), "s", **look)
    (entries["Knee"],) = axes.plot(*points(marked[1]), **style.BEST)
    axes.set(xlabel=scene.label(pair[0]), ylabel=scene.label(pair[1]), xmargin=0.12, ymargin=0.12)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # the front alone sets the scale
    if len(scene.feasible):
        others = scene.feasible[:, [values.columns.get_loc(name) for name in pair]].T
        (entries["Dominated"],) = axes.plot(*others, ".", color=GREY, ms=4, alpha=0.6)
    if (table := scene.tables.get("estimated_front")) is None:
        return
    value, best, worst = (
        points(table.pivot(index="point", columns="output", values=column))
        for column in ("value", "hoped", "feared")
    )
    if values.shape[1] == 2:
        band = np.hstack([best, worst[:, ::-1]])
        (entries["Estimate"],) = axes.plot(*value, color=ORANGE, lw=1.2)
        (entries["90% interval"],) = axes.fill(*band, color=ORANGE, alpha=0.2, lw=0)
    else:
        (entries["Estimate"],) = axes.plot(*value, "+", color=ORANGE, ms=7, zorder=4)
        lines = axes.plot(*np.stack([best, worst], axis=1), color=ORANGE, alpha=0.5, lw=1.2)
        entries["90% interval"] = lines[0]


def _parallel(
    axes: Axes,
    scene: Scene,
    values: pd.DataFrame,
    marked: list[pd.DataFrame],
    entries: dict[str, Any],
) -> None:
    low, high, places = values.min(), values.max(), range(values.shape[1])
    looks = {"On the front": (PALE, 0.7), "Extreme": (INK, 1), "Knee": (ORANGE, 2.5)}
    for (label, (colour, width)), rows in zip(looks.items(), [values, *marked], strict=True):
        shares = ((rows - low) / (high - low)).fillna(0.5).to_numpy()
        entries[label] = axes.plot(places, shares.T, color=colour, lw=width)[0]
    for place, name in enumerate(values):
        axes.axvline(place, 0.08, 0.92, color=GREY, lw=0.8)
        axes.text(place, -0.03, number(low[name], 4), ha="center", va="top")
        axes.text(place, 1.03, number(high[name], 4), ha="center", va="bottom")
    axes.set_xticks(places, [scene.label(name, 24) for name in values])
    axes.set(yticks=[], ylim=(-0.12, 1.12), xmargin=0.08)
    axes.spines[:].set_visible(False)


def hypervolume(scene: Scene) -> Figure:
    table = scene.tables["hypervolume"]
    figure, (axes,) = style.panels(1, 2.8, style.HALF)
    axes.step(table["id"], table["hypervolume"], where="post", color=INK, lw=1.5)
    axes.set(xlabel="Trial", ylabel="Hypervolume")
    axes.grid(True, axis="y", color=FAINT, lw=0.6)
    style.whole_numbers(axes.xaxis)
    style.percentages(axes.yaxis)
    return figure


def trade_offs(scene: Scene) -> Figure:
    front, groups = scene.tables["front"], scene.by_output("trade_offs")
    places = front[front["output"] == scene.objective].set_index("id")["value"]
    figure, grid = style.panels(max(len(groups), 1), 2.8, style.width_for(max(len(groups), 1)))
    for axes, (output, rows) in zip(grid, groups, strict=False):
        rows = rows[np.isfinite(rows["rate"]) & (rows["rate"] > 0)]
        low, high = style.fit_scale(axes, "y", rows["rate"])
        least, most = (rows[end].clip(low / 3, 2 * high) for end in ("low", "high"))
        axes.vlines(places[rows["id"]], least, most, color=PALE, lw=1.5)
        axes.plot(places[rows["id"]], rows["rate"], "o", color=BLUE, ms=4)
        style.title(axes, f"Per {scene.units.get(output, 'unit')} of {output}")
        axes.set(
            xlabel=scene.label(scene.objective),
            ylabel=f"Cost in {scene.label(scene.objective, 20)}",
        )
    return figure


def along_front(scene: Scene) -> Figure:
    table = scene.tables["along_front"]
    variables, limits = (table[table["kind"] == kind] for kind in ("variable", "limit"))
    figure, grid = style.panels(2 if len(limits) else 1, 3.1, sharex=True)
    positions, entries = variables.groupby("name", sort=False)["position"], {}
    spans = (positions.max() - positions.min()).dropna().nlargest(len(style.SERIES))
    for name, colour in zip(spans.index, style.SERIES, strict=False):
        own = variables[variables["name"] == name]
        look: dict[str, Any] = {"color": colour, "ms": 3, "lw": 0.8 * (scene.objectives == 2)}
        (entries[name],) = grid[0].plot(own["objective"], own["position"], "o-", **look)
    grid[0].set_yticks([0, 1], ["Lower bound", "Upper bound"])
    style.title(grid[0], "The variables that move most")
    if len(limits):
        names = list(limits["name"].unique()[:_MOST_LIMITS])
        active = limits[limits["active"] & limits["name"].isin(names)]
        grid[1].plot(active["objective"], active["name"].map(names.index), "s", color=ORANGE, ms=5)
        grid[1].set_yticks(range(len(names)), [plain(name, 24) for name in names])
        grid[1].set_ylim(len(names) - 0.5, -0.5)
        style.title(grid[1], "Where each limit is active")
    for axes in grid:
        axes.set_xlabel(scene.label(scene.objective))
    if entries:
        style.legend(figure, entries, across=6)
    return figure

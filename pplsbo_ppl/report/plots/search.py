"""Figures of the search and of its best design."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, GREY, INK, ORANGE, RED, Scene

_STATUS = {"violated": RED, "active": ORANGE, "slack": BLUE}


def convergence(scene: Scene) -> Figure:
    table = scene.tables["convergence"]
    figure, (axes,) = style.panels(1, 3.1)
    best = table[table["id"] == scene.best]
    keep = [*best["value"], *table["best"].dropna().iloc[-1:]]
    low, high = style.fit_scale(axes, "y", table["value"], keep)
    inside, complete = table["value"].between(low, high), table["value"].notna()
    kinds: dict[str, tuple[Any, dict[str, Any]]] = {
        "Feasible": (inside & table["feasible"], {"marker": "o", "color": BLUE, "alpha": 0.7}),
        "Infeasible": (inside & ~table["feasible"], {"marker": "o", "color": GREY, "mfc": "none"}),
        "Off the scale": (complete & ~inside, {"marker": "d", "color": GREY}),
    }
    entries = {}
    if table["best"].count():
        steps = table["id"], table["best"].clip(low, high)
        (entries["Best feasible so far"],) = axes.step(*steps, where="post", color=INK, lw=1.5)
    for label, (rows, look) in kinds.items():
        if rows.any():
            points = table["id"][rows], table["value"][rows].clip(low, high)
            (entries[label],) = axes.plot(*points, ls="", ms=4, **look)
    if len(failed := table["id"][table["state"] == "failed"]):
        edge = axes.get_xaxis_transform()
        top = np.full(len(failed), 0.98)
        (entries["Failed"],) = axes.plot(failed, top, "x", color=RED, ms=5, transform=edge)
    if len(best):
        (entries["Best design"],) = axes.plot(best["id"], best["value"], **style.BEST)
    if not complete.any():
        axes.set_yticks([])
    axes.set(xlabel="Trial", ylabel=scene.label(scene.objective), ymargin=0.08)
    axes.grid(True, axis="y", color=style.FAINT, lw=0.6)
    style.whole_numbers(axes.xaxis)
    style.legend(figure, entries, across=6)
    return figure


def margins(scene: Scene) -> Figure:
    table = scene.tables["margins"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    room, colours = table["relative"].clip(-1, 1), table["status"].map(_STATUS)
    style.bars(axes, table["constraint"], room, colours=colours)
    axes.scatter(room, range(len(table)), 22, colours, zorder=3)  # an active one has no bar to see
    axes.set(xlabel="Room to the limit", xlim=(min(room.min(), 0) - 0.05, 1.05))
    style.percentages(axes.xaxis)
    return figure


def placement(scene: Scene) -> Figure:
    table = scene.tables["placement"].dropna(subset="position")
    table = table.loc[(table["bound"] != "").nlargest(2 * style.MOST_BARS).index.sort_values()]
    figure, (axes,) = style.panels(1, style.bars_height(max(len(table), 1)), style.HALF)
    style.bars(axes, table["variable"], 1, colours=style.FAINT)
    colours = np.where(table["bound"] == "", BLUE, ORANGE)
    axes.scatter(table["position"], range(len(table)), 30, colours, zorder=3)
    axes.set_xticks([0, 1], ["Lower bound", "Upper bound"])
    axes.set_xlim(-0.03, 1.03)
    return figure

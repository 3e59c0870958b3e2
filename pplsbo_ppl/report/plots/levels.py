"""Figures of the levels of fidelity."""

import numpy as np
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, GREY, RED, Scene
from pplsbo_ppl.report.wording import plain


def levels(scene: Scene) -> Figure:
    groups = scene.by_output("levels")
    figure, grid = style.panels(len(groups), 3.2, style.width_for(len(groups)))
    entries, last = {}, plain(scene.tables["spending"]["level"].iloc[-1], 20)
    for axes, (output, rows) in zip(grid, groups, strict=True):
        ends = rows["last"].min(), rows["last"].max()
        axes.plot(ends, ends, color=GREY, lw=0.8)
        for index, (level, own) in enumerate(rows.groupby("level", sort=False)):
            colour = style.SERIES[index % len(style.SERIES)]
            for simulated, part in own.groupby("simulated"):
                label = f"{plain(level, 16)}, {'simulated' if simulated else 'predicted'}"
                points, fill = (part["last"], part["cheaper"]), colour if simulated else "none"
                (entries[label],) = axes.plot(*points, "o", color=colour, ms=4, mfc=fill)
        for limit in filter(np.isfinite, scene.limits.get(output, ())):
            entries["Limit"] = axes.axvline(limit, color=RED, lw=0.8, ls="--")
            axes.axhline(limit, color=RED, lw=0.8, ls="--")
        style.title(axes, output)
        axes.set(xlabel=f"At {last}", ylabel="At a cheaper level")
    style.legend(figure, entries, across=2 if len(groups) == 1 else 5)
    return figure


def agreement(scene: Scene) -> Figure:
    table = scene.tables["agreement"]
    table = table[table["output"].isin(scene.outputs)]
    labels = [f"{plain(row.output, 24)}, {plain(row.level, 12)}" for row in table.itertuples()]
    colours = [BLUE if followed else GREY for followed in table["followed"]]
    return _bars(labels, table["correlation"].fillna(0), colours, "Correlation with the last level")


def spending(scene: Scene) -> Figure:
    table = scene.tables["spending"]
    labels = [plain(level, 24) for level in table["level"]]
    return _bars(labels, table["spent"], [BLUE], "Spent, in simulations at the last level")


def _bars(labels: list[str], lengths: np.ndarray, colours: list[str], meaning: str) -> Figure:
    figure, (axes,) = style.panels(1, 0.9 + 0.3 * len(labels), style.HALF)
    axes.barh(range(len(labels)), lengths, color=colours)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel=meaning, ylim=(len(labels) - 0.5, -0.5))
    return figure

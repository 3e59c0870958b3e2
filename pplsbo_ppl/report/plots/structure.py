"""Figures of the directions and variables that matter, and of replicates and outliers."""

import numpy as np
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import GREY, INK, ORANGE, Scene

_SURE, _UNSURE = style.PALE, "#d3dae1"
_MOST_SHARES = 12


def importance(scene: Scene) -> Figure:
    groups = scene.by_output("importance")
    notable = max((rows["share"] >= 0.005).sum() for _, rows in groups)
    count = min(max(notable, 5), len(groups[0][1]), _MOST_SHARES)
    height = style.bars_height(count) + 0.2
    figure, grid = style.panels(len(groups), height)
    for axes, (output, rows) in zip(grid, groups, strict=True):
        if not rows["share"].any():
            style.title(axes, output, "No variable's effect\nstands out from chance.")
            axes.set_axis_off()
            continue
        rows = rows.nlargest(count, "share")
        colours = np.where(rows["low"] > 0, _SURE, _UNSURE)
        style.bars(axes, rows["variable"], rows["share"], rows, colours)
        style.title(axes, output)
        style.percentages(axes.xaxis)
        axes.set_xlabel("Share of the variation")
    return figure


def loadings(scene: Scene) -> Figure:
    table = scene.tables["loadings"]
    table = table[table["direction"] <= max(scene.latent_dim, 1)]
    largest = table.loc[table["loading"].abs().sort_values(ascending=False).index]
    largest = largest.drop_duplicates("variable")
    largest = largest.head(np.clip((largest["loading"].abs() >= 0.05).sum(), 6, style.MOST_BARS))
    names = list(largest.sort_values("direction", kind="stable")["variable"])
    count = table["direction"].max()
    height = style.bars_height(len(names)) + 0.2
    figure, grid = style.panels(count, height, style.width_for(count), sharey=True, sharex=True)
    for axes, (direction, rows) in zip(grid, table.groupby("direction"), strict=True):
        rows = rows.set_index("variable").loc[names]
        sure = (rows["low"] * rows["high"] > 0) & (scene.latent_dim > 0)
        style.bars(axes, names, rows["loading"], rows, np.where(sure, _SURE, _UNSURE))
        style.title(
            axes, f"Direction {direction}{'' if scene.latent_dim else ' (could be chance)'}"
        )
        axes.set_xlabel("Loading")
    return figure


def explained(scene: Scene) -> Figure:
    table = scene.tables["explained"].set_index("output").loc[list(scene.outputs)]
    figure, grid = style.panels(2, style.bars_height(len(table)) + 0.2, sharey=True)
    for axes, kind in zip(grid, ("directions", "variables"), strict=True):
        colours = np.where(table[f"by_{kind}"], _SURE, _UNSURE)
        style.bars(axes, table.index, table[f"r2_{kind}"].clip(lower=0), colours=colours)
        style.title(axes, f"By the {kind}")
        style.percentages(axes.xaxis)
        axes.set(xlabel="Variation explained, held out", xlim=(0, 1))
    return figure


def dimensions(scene: Scene) -> Figure:
    figure, (axes,) = style.panels(1, 3.1, style.HALF)
    entries = {}
    for index, (output, rows) in enumerate(scene.by_output("dimensions")):
        colour = style.SERIES[index % len(style.SERIES)]
        points = rows["latent_dim"], rows["r2"].clip(lower=0)
        (entries[output],) = axes.plot(*points, "o-", color=colour, ms=4, lw=1.4)
    if scene.latent_dim:
        axes.axvspan(scene.latent_dim - 0.12, scene.latent_dim + 0.12, color=style.FAINT, zorder=0)
    axes.set(xlabel="Number of directions", ylabel="Variation explained", ylim=(-0.04, 1.04))
    style.whole_numbers(axes.xaxis)
    style.percentages(axes.yaxis)
    style.legend(figure, entries, across=3 if max(map(len, entries)) < 14 else 2)
    return figure


def turning(scene: Scene) -> Figure:
    table = scene.tables["turning"]
    figure, (axes,) = style.panels(1, 3.1, style.HALF)
    (step,) = axes.plot(table["id"], table["step"], "o-", color=ORANGE, ms=3, lw=1.1)
    (to_last,) = axes.plot(table["id"], table["to_last"], "o-", color=INK, ms=3, lw=1.4)
    axes.set(xlabel="Fitted to the rows up to", ylim=(-3, 93), yticks=[0, 30, 60, 90])
    axes.yaxis.set_major_formatter("{x:g}°")
    axes.grid(True, axis="y", color=GREY, alpha=0.2, lw=0.6)
    style.whole_numbers(axes.xaxis)
    style.legend(figure, {"Angle to the final fit": to_last, "Angle to the fit before": step})
    return figure


def noise(scene: Scene) -> Figure:
    table = scene.tables["noise"].nlargest(style.MOST_BARS, "share")
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    style.bars(axes, table["output"], table["share"])
    style.percentages(axes.xaxis)
    axes.set(xlabel="Noise, as a share of the variation", xlim=(0, None))
    return figure


def outliers(scene: Scene) -> Figure:
    table = scene.tables["outliers"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    beyond = np.maximum(table["low"] - table["value"], table["value"] - table["high"])
    names = [f"Row {row.id}: {row.column}" for row in table.itertuples()]
    style.bars(axes, names, beyond / (table["high"] - table["low"]), colours=ORANGE)
    axes.set_xlabel("Distance from the other rows, over their range")
    return figure

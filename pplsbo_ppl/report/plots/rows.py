"""Figures of the replicates, and of the rows that stand apart."""

import numpy as np
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import ORANGE, Scene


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

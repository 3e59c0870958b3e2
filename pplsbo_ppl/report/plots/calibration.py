"""Figures of a calibration: the data against the fit, and the priors against the posterior."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pplsbo_ppl.errors import Needless
from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, FAINT, GREY, INK, ORANGE, PALE, Scene

MOST_CURVES, MOST_PARAMETERS, MOST_PAIRS = 9, 18, 6  # panels
_LEAST_POINTS = 4  # of a curve
_MOST_SINGLE = 12  # values that belong to no curve
_MOST_MARKS = 500  # in one panel
_LARGE = 2  # a residual, in standard deviations
_MARGIN = 0.002  # of the draws, left off each end of a scale
_BINS = 30
_LOWEST = 0.3  # of the higher density, to which the other is raised so that it shows


def fit(scene: Scene) -> Figure:
    curves, singles, figure, grid = _panels(scene, 2.7)
    entries: dict[str, Any] = {}
    for axes, rows in zip(grid, curves, strict=False):
        at, middle = rows["position"], rows["median"]
        band: dict[str, Any] = {"color": PALE, "lw": 0}
        outer = axes.fill_between(at, rows["data_low"], rows["data_high"], alpha=0.2, **band)
        inner = axes.fill_between(at, rows["low"], rows["high"], alpha=0.6, **band)
        (entries["Measured"],) = axes.plot(at, rows["observed"], "o", color=INK, ms=2.5, zorder=3)
        (entries["Fit"],) = axes.plot(at, middle, color=BLUE, lw=1.2)
        entries |= {"90% band of the model": inner, "The same with noise": outer}
        if unit := scene.units.get(rows["output"].iloc[0]):
            axes.set_ylabel(unit)
    if len(singles):  # their units differ, so each is drawn about its datum
        axes, places = grid[-1], np.arange(len(singles))
        ends = singles[["data_low", "low", "median", "high", "data_high"]]
        ends = ends.sub(singles["observed"], axis=0).div(singles["sd"], axis=0)
        style.bars(axes, singles["entry"], 0)
        wide = axes.hlines(places, ends["data_low"], ends["data_high"], PALE, lw=7, alpha=0.2)
        narrow = axes.hlines(places, ends["low"], ends["high"], PALE, lw=7, alpha=0.6)
        (entries["Measured"],) = axes.plot(0 * places, places, "o", color=INK, ms=2.5, zorder=3)
        entries.setdefault("Fit", *axes.plot(ends["median"], places, "|", color=BLUE, ms=9))
        entries |= {"90% band of the model": narrow, "The same with noise": wide}
        axes.set_xlabel("Fit less datum, over the noise")
    style.legend(figure, entries, across=4 if len(grid) > 1 else 2)
    return figure


def residuals(scene: Scene) -> Figure:
    curves, singles, figure, grid = _panels(scene, 2.0)
    for axes, rows in zip(grid, curves, strict=False):
        axes.axhspan(-_LARGE, _LARGE, color=FAINT, zorder=0)
        axes.axhline(0, color=GREY, lw=0.8)
        axes.scatter(rows["position"], rows["residual"], 9, _by_size(rows["residual"]))
        reach = 1.1 * max(rows["residual"].abs().max(), 3)
        axes.set(ylim=(-reach, reach), ylabel="Residual")
    if len(singles):
        axes, values = grid[-1], singles["residual"]
        axes.axvspan(-_LARGE, _LARGE, color=FAINT, zorder=0)
        style.bars(axes, singles["entry"], values, colours=_by_size(values))
        axes.set_xlabel("Residual")
    return figure


def parameters(scene: Scene) -> Figure:
    """Draw each prior and posterior. Of many parameters, the best determined are drawn."""
    table = scene.tables["parameters"].nsmallest(MOST_PARAMETERS, "width").sort_index()
    height = 1.7 if len(table) > 3 else 2.3
    figure, grid = style.panels(len(table), height, style.width_for(len(table)))
    entries = {}
    for axes, row in zip(grid, table.itertuples(), strict=True):
        prior, posterior = (scene.tables[name][row.parameter] for name in ("prior_draws", "draws"))
        ends = [*prior.quantile([0.02, 0.98]), *posterior.quantile([_MARGIN, 1 - _MARGIN])]
        is_log = _scale(axes, "x", row.log, min(ends), max(ends))
        both = [_histogram(draws, is_log) for draws in (prior, posterior)]
        lowest = _LOWEST * max(heights.max() for heights, _ in both)
        kinds = zip(("Prior", "Posterior"), (GREY, BLUE), both, strict=True)
        for label, colour, (heights, edges) in kinds:
            raised = heights * max(lowest / heights.max(), 1)
            entries[label] = axes.stairs(raised, edges, fill=True, fc=(colour, 0.35), ec=colour)
        axes.set(xlim=(min(ends), max(ends)), yticks=[])
        axes.spines["left"].set_visible(False)
        style.title(axes, scene.label(row.parameter))
    style.legend(figure, entries)
    return figure


def pairs(scene: Scene) -> Figure:
    table, draws = scene.tables["pairs"].head(MOST_PAIRS), scene.tables["draws"]
    if table.empty:
        raise Needless("No two parameters have a strong correlation.")
    logs = scene.tables["parameters"].set_index("parameter")["log"]
    draws = draws.iloc[:: 1 + len(draws) // _MOST_MARKS]
    figure, grid = style.panels(len(table), 2.7, style.width_for(len(table)))
    for axes, row in zip(grid, table.itertuples(), strict=True):
        axes.plot(draws[row.first], draws[row.second], "o", color=BLUE, ms=2, alpha=0.4, mew=0)
        for which, name in ("x", row.first), ("y", row.second):
            _scale(axes, which, logs[name], draws[name].min(), draws[name].max())
        axes.set(xlabel=scene.label(row.first), ylabel=scene.label(row.second))
        style.title(axes, f"Correlation {row.correlation:+.2f}")
    return figure


def _panels(
    scene: Scene, height: float
) -> tuple[list[pd.DataFrame], pd.DataFrame, Figure, list[Axes]]:
    """Give each curve a panel, and the other values the last. Of many, the worst fits stay."""
    table = scene.tables["fit"]
    if scene.chosen:
        table = table[table["output"].isin(scene.outputs)]
    points = table.groupby("series")["series"].transform("size")
    is_in_list = table["entry"].str.endswith("]").groupby(table["series"]).transform("all")
    is_curve = (is_in_list & (points >= _LEAST_POINTS)) | (points > _MOST_SINGLE)
    singles = table[~is_curve]
    singles = singles.loc[singles["residual"].abs().nlargest(_MOST_SINGLE).index].sort_index()
    sizes = (table["residual"][is_curve] ** 2).groupby(table["series"]).mean()
    shown = table[table["series"].isin(sizes.nlargest(MOST_CURVES - bool(len(singles))).index)]
    curves = [_thinned(rows) for _, rows in shown.groupby("series", sort=False)]
    count = len(curves) + bool(len(singles))
    height = max(height, style.bars_height(len(singles)) + 0.3 if len(singles) else 0)
    figure, grid = style.panels(count, height, style.width_for(count))
    for axes, rows in zip(grid, curves, strict=False):
        style.title(axes, rows["series"].iloc[0])
        style.whole_numbers(axes.xaxis)
        axes.set_xlabel("Entry")
    if len(singles):
        style.title(grid[-1], "Single values")
    return curves, singles, figure, grid


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep an even share of a long curve, and its worst point."""
    kept = np.r_[0 : len(rows) : 1 + len(rows) // _MOST_MARKS, rows["residual"].abs().argmax()]
    return rows.iloc[np.unique(kept)]


def _histogram(draws: pd.Series, is_log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return densities and edges. The bins are its own, since a posterior may be very narrow."""
    values = np.log(draws) if is_log else draws
    low, high = np.quantile(values, [_MARGIN, 1 - _MARGIN])
    heights, edges = np.histogram(values, _BINS, (low, high), density=True)
    return heights, np.exp(edges) if is_log else edges


def _by_size(residuals: pd.Series) -> list[str]:
    return [ORANGE if abs(value) > _LARGE else BLUE for value in residuals]


def _scale(axes: Axes, which: str, log: bool, low: float, high: float) -> bool:
    """Make an axis logarithmic if its parameter is, and its range is wide. Tell whether it is."""
    if is_log := bool(log and 0 < 4 * low < high):
        style.log_scale(axes, which, low, high)
    return is_log

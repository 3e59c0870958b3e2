"""Figures of the surrogate's held-out predictions, and of the levels of fidelity."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from pplsbo_ppl.analysis.validation import NOMINAL
from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, GREY, ORANGE, RED, Scene
from pplsbo_ppl.report.wording import plain


def leave_one_out(scene: Scene) -> Figure:
    groups = scene.by_output("leave_one_out")
    figure, grid = style.panels(len(groups), 3.2, style.width_for(len(groups)))
    entries = {}
    for axes, (output, rows) in zip(grid, groups, strict=True):
        low, high = style.fit_scale(axes, "xy", rows["observed"])
        tame = rows["observed"].between(low, high)
        rows = rows[tame]
        held = rows["observed"].between(rows["low"], rows["high"])
        room = 0.15 * (high - low)
        floor = low / 2 if axes.get_yscale() == "log" else low - room
        shown = rows[["observed", "predicted", "low", "high"]].clip(floor, high + room)
        axes.plot([low, high], [low, high], color=GREY, lw=0.8)
        for label, part, colour in (
            (f"Inside its {NOMINAL:.0%} interval", shown[held], BLUE),
            ("Outside it", shown[~held], ORANGE),
        ):
            axes.vlines(part["observed"], part["low"], part["high"], colour, lw=0.8, alpha=0.35)
            points = part["observed"], part["predicted"]
            (entries[label],) = axes.plot(*points, "o", color=colour, ms=3.2)
        style.title(axes, output, style.off_scale(tame))
        axes.set(xlabel="Simulated", ylabel="Predicted")
    style.legend(figure, entries)
    return figure


def calibration(scene: Scene) -> Figure:
    figure, (axes,) = style.panels(1, 3.3, style.HALF)
    claimed = np.linspace(0, 1, 41)
    reach = special.ndtri((1 + claimed) / 2)
    entries = {}
    for index, (output, rows) in enumerate(scene.by_output("leave_one_out")):
        held = (rows["score"].abs().to_numpy()[:, None] <= reach).mean(axis=0)
        colour = style.SERIES[index % len(style.SERIES)]
        (entries[output],) = axes.plot(claimed, held, color=colour, lw=1.5)
    luck = 2 * np.sqrt(claimed * (1 - claimed) / len(rows))
    axes.fill_between(claimed, claimed - luck, claimed + luck, color=style.FAINT, zorder=0)
    axes.text(0.97, 0.04, "Overconfident", ha="right")
    axes.text(0.03, 0.96, "Cautious", va="top")
    axes.set(xlabel="Interval", ylabel="Results inside it", xlim=(0, 1), ylim=(0, 1.01))
    style.percentages(axes.xaxis)
    style.percentages(axes.yaxis)
    style.legend(figure, entries, across=3 if max(map(len, entries)) < 14 else 2)
    return figure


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

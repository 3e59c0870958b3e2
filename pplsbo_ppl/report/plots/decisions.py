"""Figures of the search, of its best design, and of what to do next."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pplsbo_ppl.report.plots import style
from pplsbo_ppl.report.plots.style import BLUE, FAINT, GREY, INK, ORANGE, PALE, RED, Scene
from pplsbo_ppl.report.wording import number, plain

_STATUS = {"violated": RED, "active": ORANGE, "slack": BLUE}
_CURVED_OUTPUTS, _CURVED_VARIABLES = 3, 5
_BLAMED_OUTPUTS, _BLAMED_INPUTS = 4, 8


def convergence(scene: Scene) -> Figure:
    table = scene.tables["convergence"]
    figure, (axes,) = style.panels(1, 3.1)
    best = table[table["id"] == scene.best]
    keep = [*best["value"], *table["best"].dropna().iloc[-1:]]
    estimates = table.get("estimate", table["value"] * np.nan)  # of designs that lack a case
    low, high = style.fit_scale(axes, "y", table["value"].fillna(estimates), keep)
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
    shown, hopeful = estimates.between(low, high), table.get("hopeful", table["feasible"])
    for label, rows, colour in ("Seems feasible", hopeful, BLUE), ("Seems not", ~hopeful, GREY):
        if (rows := rows & shown).any():
            (entries[label],) = axes.plot(table["id"][rows], estimates[rows], "+", c=colour, ms=5)
    if len(failed := table["id"][table["state"] == "failed"]):
        edge = axes.get_xaxis_transform()
        top = np.full(len(failed), 0.98)
        (entries["Failed"],) = axes.plot(failed, top, "x", color=RED, ms=5, transform=edge)
    if len(best):
        (entries["Best design"],) = axes.plot(best["id"], best["value"], **style.BEST)
    if not (complete | shown).any():
        axes.set_yticks([])
    axes.set(xlabel="Trial", ylabel=scene.label(scene.objective), ymargin=0.08)
    axes.grid(True, axis="y", color=style.FAINT, lw=0.6)
    style.whole_numbers(axes.xaxis)
    style.legend(figure, entries, across=8)
    return figure


def margins(scene: Scene) -> Figure:
    table = scene.tables["margins"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    room, colours = table["relative"].clip(-1, 1), table["status"].map(_STATUS)
    is_entry = table["constraint"].duplicated(keep=False)
    style.bars(axes, table["constraint"].mask(is_entry, table["output"]), room, colours=colours)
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


def estimates(scene: Scene) -> Figure:
    """Draw each interval about its own value, since their units differ."""
    table = scene.tables["estimates"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    is_likely = (table["kind"] == "probability") & (table["value"] > 0.5)
    ends = table[["value", "low", "high"]]
    ends = ends.mask(is_likely, 1 - ends, axis=0)
    shares = ends.sub(ends["value"], axis=0).div(ends["value"].abs().clip(1e-300), axis=0)
    style.bars(axes, table["output"], 0, shares.clip(-1, 3))
    axes.set_xlabel("90% interval, about the estimate or the chance of failing")
    style.percentages(axes.xaxis)
    return figure


def blame(scene: Scene) -> Figure:
    groups = scene.by_output("blame")[: None if scene.chosen else _BLAMED_OUTPUTS]
    most = min(max(len(rows) for _, rows in groups), _BLAMED_INPUTS)
    figure, grid = style.matrix(len(groups), 1, style.bars_height(most) - 0.3, style.HALF)
    for axes, (output, rows) in zip(grid.flat, groups, strict=True):
        rows = rows.head(most)
        names = rows["input"].mask(rows["kind"] == "scatter", rows["input"] + " (scatter)")
        style.bars(axes, names, rows["share"])
        style.title(axes, output)
        style.percentages(axes.xaxis)
    grid[-1, 0].set(xlabel="Share of the blame", xlim=(0, 1))
    return figure


def nines(scene: Scene) -> Figure:
    table = scene.tables["nines"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    style.bars(axes, table["output"], table["cost"], table.assign(low=table["cost"]), PALE)
    axes.set_xlabel(f"Cost of another nine, in {scene.label(scene.objective)}")
    return figure


def cases(scene: Scene) -> Figure:
    table = scene.tables["cases"].nlargest(2 * style.MOST_BARS, "complete").sort_index()
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    colours = np.where(table["worst"] > 0, BLUE, GREY) if "worst" in table else BLUE
    style.bars(axes, table["case"], table["complete"], colours=colours)
    style.whole_numbers(axes.xaxis)
    axes.set_xlabel("Results; a grey case never mattered" if "worst" in table else "Results")
    return figure


def by_case(scene: Scene) -> Figure:
    groups = scene.by_output("by_case")
    height = style.bars_height(min(max(len(rows) for _, rows in groups), style.MOST_BARS))
    figure, grid = style.panels(len(groups), height + 0.2, style.width_for(len(groups)))
    deciding = scene.tables["deciding"]
    for axes, (output, rows) in zip(grid, groups, strict=True):
        own = deciding["case"][deciding["output"] == output]
        rows = rows.assign(decides=rows["case"].isin(own))
        rows = rows.nlargest(style.MOST_BARS, "decides").sort_index()
        style.bars(axes, rows["case"], rows["value"], colours=np.where(rows["decides"], BLUE, GREY))
        style.title(axes, scene.label(output))
    return figure


def prices(scene: Scene) -> Figure:
    """Draw each price on a scale of its own, since their units differ."""
    table = scene.tables["prices"].head(style.MOST_BARS)
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    shares = table[["price", "low", "high"]].div(table["high"].clip(lower=1e-300), axis=0)
    style.bars(axes, table["constraint"], shares["price"], shares, PALE)
    for place, price in enumerate(table["price"]):
        axes.text(1.04, place, number(price, 3), va="center")
    axes.set(xlabel=f"{scene.label(scene.objective)} gained per unit", xticks=[], xlim=(0, 1.3))
    return figure


def headroom(scene: Scene) -> Figure:
    table = scene.tables["headroom"]
    figure, (axes,) = style.panels(1, 1.1, style.HALF)
    is_open = np.isinf(table["high"]).any()
    style.bars(axes, ["Still to gain"], table["gain"], None if is_open else table, PALE)
    if is_open:
        style.title(axes, "Too early for an upper end")
    axes.set_xlabel(scene.label(scene.objective))
    return figure


def freedom(scene: Scene) -> Figure:
    table = scene.tables["freedom"].set_index("variable")
    figure, (axes,) = style.panels(1, style.bars_height(len(table)), style.HALF)
    widths = (table["high"] - table["low"]).clip(lower=1e-300)
    shares, places = table.sub(table["low"], axis=0).div(widths, axis=0), range(len(table))
    style.bars(axes, table.index, shares["high"], colours=FAINT)
    sure = shares["sure_high"] - shares["sure_low"]
    axes.barh(places, sure, 0.66, shares["sure_low"], color=PALE)
    axes.scatter(shares["value"], places, 22, INK, zorder=3)
    for place, row in enumerate(table.itertuples()):
        axes.text(1.05, place, f"{number(row.low, 3)} to {number(row.high, 3)}", va="center")
    axes.set(xlabel="Range among the nearly best designs", xticks=[], xlim=(-0.03, 1.7))
    return figure


def curves(scene: Scene) -> Figure:
    groups = scene.by_output("curves")[: None if scene.chosen else _CURVED_OUTPUTS]
    names = groups[0][1]["variable"].unique()[:_CURVED_VARIABLES]
    best = scene.tables["placement"].set_index("variable")["value"]
    width = style.WIDE if len(names) > 2 else style.HALF
    figure, grid = style.matrix(len(groups), len(names), 1.45, width)
    entries = {}
    for row, (output, table) in zip(grid, groups, strict=True):
        table = table[table["variable"].isin(names)]
        low, high = style.tame_range(table["predicted"])
        room = 0.15 * (high - low) or 0.01 * abs(high) or 1
        for axes, name in zip(row, names, strict=True):
            own = table[table["variable"] == name]
            places, here = own["value"].tolist(), best[name]
            if any(isinstance(value, str | bool) for value in places):
                axes.set_xticks(range(len(places)), [plain(value, 8) for value in places])
                places, here = [*range(len(places))], places.index(here)
            elif name in scene.logarithmic:
                style.log_scale(axes, "x", min(places), max(places))
            band = axes.fill_between(places, own["low"], own["high"], color=PALE, alpha=0.3, lw=0)
            (entries["Predicted"],) = axes.plot(places, own["predicted"], color=BLUE, lw=1.5)
            entries["90% interval"] = band
            star = here, np.interp(here, places, own["predicted"])
            (entries["Best design"],) = axes.plot(*star, **style.BEST | {"ms": 10}, clip_on=False)
            for limit in filter(lambda end: low - room < end < high + room, scene.limits[output]):
                entries["Limit"] = axes.axhline(limit, color=RED, lw=1, ls="--")
            axes.set_ylim(low - room, high + room)
        row[0].set_ylabel(scene.label(output, 20))
    for axes, name in zip(grid[-1], names, strict=True):
        axes.set_xlabel(scene.label(name, 24))
    style.legend(figure, entries, across=4 if len(names) > 2 else 2)
    return figure

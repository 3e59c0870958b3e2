"""The comparison's recorded runs, as Markdown tables and convergence plots."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks import records, runs
from benchmarks.contenders import CONTENDERS
from benchmarks.problems import PROBLEMS, SET_ASIDE, TUNING

IMAGES = Path(__file__).parents[1] / "docs" / "images"
RIVALS = ["plus", "botorch", "optuna", "egobox", "cobyqa", "cobyla", "random"]
COLOURS = ["#0b5cad", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999999"]
FLOOR = 1e-3  # per cent; the optima are not known more closely


def gaps(name: str, problem: str) -> np.ndarray:
    """(runs, evaluations)."""
    found = [record for record in records.load(f"compare/{name}") if record["problem"] == problem]
    return np.array([runs.gaps(record) for record in found]).reshape(len(found), 100)


def tables() -> list[str]:
    """The manual shows each, and a test holds it to them."""
    return [_table(problems, at) for problems in (SET_ASIDE, TUNING) for at in (100, 50)]


def plot() -> None:
    _figure(list(SET_ASIDE), columns=3).savefig(IMAGES / "set-aside.png", dpi=80)
    _figure(list(TUNING), columns=4).savefig(IMAGES / "tuning-set.png", dpi=70)


def simulations_to_match(problem: str) -> str:
    """Until the default's median gap is no wider than the best peer's after 100 simulations."""
    peers = [np.median(found[:, -1]) for name in RIVALS[1:] if len(found := gaps(name, problem))]
    own = np.median(gaps("plus", problem), axis=0)
    matched = np.flatnonzero(np.isfinite(own) & (own <= max(min(peers), FLOOR)))
    return str(matched[0] + 1) if len(matched) else "not by 100"


def _table(problems: Collection[str], at: int) -> str:
    """Median gaps after `at` simulations, with the number of runs in brackets."""
    names = [name for name in RIVALS if any(len(gaps(name, problem)) for problem in problems)]
    heads = ["Problem", *(CONTENDERS[name].label for name in names)]
    rows = [[p, *(_cell(gaps(name, p)[:, at - 1]) for name in names)] for p in problems]
    if at == 100:
        heads.append("To match")
        rows = [[*row, simulations_to_match(row[0])] for row in rows]
    return records.markdown(heads, rows)


def _cell(values: np.ndarray) -> str:
    if not len(values):
        return "–"
    median = np.median(values)
    text = "none" if np.isinf(median) else f"{float(f'{median:.2g}'):g}"
    return f"{f'<{FLOOR}' if median < FLOOR else text} ({len(values)})"


def _figure(problems: Sequence[str], columns: int) -> Figure:
    rows = -(-len(problems) // columns)
    figure = Figure((3.4 * columns, 2.7 * rows + 0.4), layout="constrained")
    handles: dict[object, Line2D] = {}
    for place, problem in enumerate(problems):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw(axes, problem)
        axes.set_ylabel("gap to the optimum, %" if place % columns == 0 else "")
        handles |= {line.get_label(): line for line in axes.lines}
    figure.legend(handles=handles.values(), loc="outside lower center", ncols=8, frameon=False)
    return figure


def _draw(axes: Axes, problem: str) -> None:
    """The median, within the band between the quartiles."""
    evaluations = np.arange(1, 101)
    for name, colour in zip(RIVALS, COLOURS, strict=True):
        if len(curves := gaps(name, problem).clip(FLOOR, 1e9)):
            bands = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
            low, median, high = np.where(bands < 1e5, bands, np.nan)  # not yet feasible
            style = {"linewidth": 2.4, "zorder": 3} if name == "plus" else {"linewidth": 1.1}
            axes.plot(evaluations, median, color=colour, label=CONTENDERS[name].label)[0].set(
                **style
            )
            axes.fill_between(evaluations, low, high, color=colour, alpha=0.15, linewidth=0)
    title = f"{problem}, {len(PROBLEMS[problem].bounds)} variables"
    axes.set(yscale="log", xlabel="simulations", xlim=(0, 100))
    axes.set_title(title, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)

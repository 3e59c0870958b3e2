"""The comparison's recorded runs, as Markdown tables and convergence plots."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks import records, runs
from benchmarks.contenders import CONTENDERS
from benchmarks.problems import PROBLEMS

IMAGES = Path(__file__).parents[1] / "docs" / "images"
RIVALS = ["plus", "botorch", "optuna", "egobox", "cobyqa", "ppls", "pls", "random"]
VARIANTS = ["plus_shuffled", "plus_four_workers"]
COLOURS = ["#0b5cad", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#999999"]
FLOOR = 1e-3  # per cent; the optima are not known more closely


def gaps(name: str, problem: str) -> np.ndarray:
    """(runs, evaluations)."""
    found = [record for record in records.load(f"compare/{name}") if record["problem"] == problem]
    return np.array([runs.gaps(record) for record in found]).reshape(len(found), 100)


def tables() -> list[str]:
    """The manual shows each, and a test holds it to them."""
    ablation = [(name, at) for at in (50, 100) for name in ("plus", "plus_without_subspace")]
    return [
        _table([(name, 100) for name in RIVALS]),
        _table(ablation),
        _table([(name, 100) for name in ("plus", *VARIANTS)]),
    ]


def plot() -> None:
    _figure(list(PROBLEMS), columns=4).savefig(IMAGES / "comparison.png", dpi=80)
    headline = ["truss72", "ridge50", "truss72_ungrouped"]
    _figure(headline, columns=3).savefig(IMAGES / "headline.png", dpi=90)


def _table(columns: Sequence[tuple[str, int]]) -> str:
    """Median gaps, with the number of runs in brackets."""
    several = len({at for _, at in columns}) > 1
    heads = [CONTENDERS[name].label + f" at {at}" * several for name, at in columns]
    rows = [["Problem", *heads], ["---"] * (len(heads) + 1)]
    for problem in PROBLEMS:
        rows.append([problem, *(_cell(gaps(name, problem)[:, at - 1]) for name, at in columns)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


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

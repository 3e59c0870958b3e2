"""The comparison's recorded runs, as Markdown tables and a plot of the score."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import records, runs
from benchmarks.contenders import CONTENDERS
from benchmarks.problems import GROUPS

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "score.png"
FLOOR = 1e-3  # per cent; the optima are not known more closely
_TITLES = {
    "set-aside": "Set aside",
    "cutest": "Tuned on: CUTEst",
    "own": "Tuned on: our own",
    "noisy": "Tuned on: noisy",
}
_COLOURS = {
    "plus": "#0b5cad",
    "four": "#56b4e9",
    "botorch": "#d55e00",
    "optuna": "#009e73",
    "egobox": "#cc79a7",
    "cobyqa": "#e69f00",
    "cobyla": "#7b3294",
    "slsqp": "#222222",
    "random": "#999999",
}


def recorded(problems: Collection[str]) -> dict[str, list[runs.Record]]:
    """Return the runs on these problems of each optimiser that has any."""
    found = {
        name: [run for run in records.load(f"compare/{name}") if run["problem"] in problems]
        for name in CONTENDERS
    }
    return {name: own for name, own in found.items() if own}


def score_table() -> str:
    """Tabulate each optimiser's score in each group, with the problems and runs behind it."""
    rows = []
    for group, problems in GROUPS.items():
        for name, own in recorded(problems).items():
            score = runs.score(own)
            repeats = [run["repeats"] for run in own if "repeats" in run]
            rows.append(
                [
                    _TITLES[group],
                    CONTENDERS[name].label,
                    f"{_covered(own)} of {len(problems)}",
                    str(len(own)),
                    f"{score[49]:.2f}",
                    f"{score[99]:.2f}",
                    f"{np.mean(repeats):.0%}" if repeats else "–",
                ]
            )
    heads = ["Group", "Optimiser", "Problems", "Runs", "Score at 50", "At 100", "Near repeats"]
    return records.markdown(heads, rows)


def gap_table(problems: Collection[str]) -> str:
    """Tabulate the median final gaps in per cent, with the number of runs in brackets."""
    found = recorded(problems)
    rows = [
        [problem, *(_median_gap(own, problem) for own in found.values())] for problem in problems
    ]
    return records.markdown(["Problem", *(CONTENDERS[name].label for name in found)], rows)


def figure() -> Figure:
    """Plot the score against simulations, in a panel for each group."""
    result = Figure((11, 7.5), layout="constrained")
    for axes, group in zip(result.subplots(2, 2).flat, GROUPS, strict=True):
        _draw(axes, group)
    return result


def _covered(own: list[runs.Record]) -> int:
    return len({run["problem"] for run in own})


def _median_gap(own: list[runs.Record], problem: str) -> str:
    gaps = [runs.gaps(run)[-1] for run in own if run["problem"] == problem]
    if not gaps:
        return "–"
    median = np.median(gaps)
    if np.isinf(median):
        return f"none ({len(gaps)})"
    if median < FLOOR:
        return f"<{FLOOR} ({len(gaps)})"
    return f"{float(f'{median:.2g}'):g} ({len(gaps)})"


def _draw(axes: Axes, group: str) -> None:
    """A dashed line covers only some of the problems, and so does not compare with the others."""
    problems = GROUPS[group]
    for name, own in recorded(problems).items():
        label, is_whole = CONTENDERS[name].label, _covered(own) == len(problems)
        axes.plot(
            np.arange(1, runs.BUDGET + 1),
            runs.score(own),
            color=_COLOURS[name],
            linestyle="-" if is_whole else "--",
            linewidth=2.4 if name == "plus" else 1.2,
            label=label if is_whole else f"{label}, on {_covered(own)} of them",
        )
    axes.set(xlabel="simulations", ylabel="score", xlim=(0, runs.BUDGET), ylim=(0, 1))
    axes.set_title(f"{_TITLES[group]}, {len(problems)} problems", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.lines:
        axes.legend(loc="upper left", frameon=False, fontsize=8)

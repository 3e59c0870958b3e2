"""The plots of docs/reproduction.md, from the finished runs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.examples import CANTILEVERS, LOADS
from benchmarks.paper.plan import ITERATIONS, METHODS, TARGETS
from benchmarks.paper.results import Group

IMAGES = Path(__file__).parents[2] / "docs" / "images"
COLOURS = dict(zip(METHODS, ["C0", "C3", "C1", "C4", "C7"], strict=True))


def _share_at_target(figure: Figure, groups: list[Group]) -> None:
    """A panel for each cantilever, with both acquisitions pooled."""
    figure.set_figheight(5)
    panels = figure.subplots(len(TARGETS), len(LOADS), sharex=True, sharey=True)
    steps = np.arange(ITERATIONS + 1)
    for (cost, load), example in CANTILEVERS.items():
        axes = panels[list(TARGETS).index(cost), LOADS.index(load)]
        axes.set(title=example, ylim=(-2, 102))
        for method, colour in COLOURS.items():
            chosen = (g for g in groups if (g.case.example, g.case.method) == (example, method))
            if needed := [count for group in chosen for count in group.iterations]:
                share = 100 * np.less_equal.outer(needed, steps).mean(axis=0)
                axes.step(steps, share, where="post", color=colour, label=method)
    figure.supxlabel("Iterations after the start", size="medium")
    figure.supylabel("Runs that have reached the target (%)", size="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")


def _convergence(figure: Figure, groups: list[Group]) -> None:
    """The mean over the seeds. A run that has reached its target counts as the target."""
    axes = figure.subplots()
    for group in groups:
        mean = np.maximum(group.curves, group.target).mean(axis=0)[group.start - 1 :]
        style = "-" if group.case.prior_rows is None else "--"
        colour = COLOURS[group.case.method]
        axes.step(range(len(mean)), mean, style, where="post", color=colour, label=group.label)
    axes.set(xlabel="Iterations after the start", ylabel="Mean best feasible objective")
    figure.legend(loc="outside right center")


FIGURES: dict[str, Callable[[Figure, list[Group]], None]] = {
    "table2": _share_at_target,
    "illustrative": _convergence,
    "welded": _convergence,
}


def draw(name: str, groups: list[Group], folder: Path = IMAGES) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    FIGURES[name](figure, groups)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"paper-{name}.png", dpi=90)

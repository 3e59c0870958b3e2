"""The plots of docs/reproduction.md, from the finished runs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.plan import METHODS, REDUCED, TARGETS, UNREDUCED
from benchmarks.paper.results import Group
from benchmarks.paper.tables import PUBLISHED

IMAGES = Path(__file__).parents[2] / "docs" / "images"
COLOURS = dict(zip(METHODS, ["C0", "C3", "C1", "C4", "C2", "C7"], strict=True))


def _iterations(figure: Figure, groups: list[Group]) -> None:
    """A dot for each run, and a cross above the budget for each that missed its target."""
    panels = dict(zip(PUBLISHED, figure.subplots(1, len(PUBLISHED), sharey=True), strict=True))
    for group in groups:
        case, budget = group.case, group.curves.shape[1]
        needed = group.evaluations_to(TARGETS[case.example])
        places = METHODS.index(case.method) + np.linspace(-0.3, 0.3, len(needed))
        missed = np.isinf(needed)
        axes, colour = panels[case.example, case.acquisition], COLOURS[case.method]
        axes.plot(places, needed, ".", color=colour)
        axes.plot(places[missed], np.full(missed.sum(), budget + 6), "x", color=colour, ms=4)
    for (cost, acquisition), axes in panels.items():
        means = [groups[0].start + mean for mean, _ in PUBLISHED[cost, acquisition]]
        axes.plot(means, "k_", ms=18, label="the paper's mean")
        axes.axhline(groups[0].curves.shape[1], color="0.8", lw=1)
        axes.set_xticks(range(len(METHODS)), METHODS, rotation=60)
        axes.set(
            title=f"{cost}, {acquisition.upper()}", xlim=(-0.6, len(METHODS) - 0.4), ylim=(0, None)
        )
    figure.axes[0].set_ylabel("Evaluations to the target (× never)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower right")


def _convergence(figure: Figure, groups: list[Group]) -> None:
    axes = figure.subplots()
    for group in groups:
        mean, colour = group.curves.mean(axis=0), COLOURS[group.case.method]
        axes.step(1 + np.arange(len(mean)), mean, where="post", color=colour, label=group.label)
    axes.axhline(-0.817, color="k", ls=":", label="optimum")
    axes.set(xlabel="Evaluations, the start included", ylabel="Mean best feasible objective")
    figure.legend(loc="outside right center")


def _against_latent_dim(figure: Figure, groups: list[Group]) -> None:
    examples = list(dict.fromkeys(group.case.example for group in groups))
    for example, axes in zip(
        examples, figure.subplots(1, len(examples), squeeze=False)[0], strict=True
    ):
        for method in METHODS:
            chosen = [g for g in groups if (g.case.example, g.case.method) == (example, method)]
            if chosen:
                _draw_method(axes, method, chosen)
        axes.set_xticks(sorted({g.case.latent_dim for g in groups if g.case.latent_dim}))
        axes.set(title=example, xlabel="d_z", ylabel="Best feasible cost")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")


def _draw_method(axes: Axes, method: str, groups: list[Group]) -> None:
    """The median as a line, and the runs as dots. A method with no d_z to set is a level."""
    best, colour = np.array([group.curves[:, -1] for group in groups]), COLOURS[method]
    if method in UNREDUCED:
        axes.axhline(np.median(best), color=colour, ls="--", label=method)
        return
    places = np.array([g.case.latent_dim for g in groups]) + 0.05 * (REDUCED.index(method) - 1)
    axes.plot(places, np.median(best, axis=1), "o-", color=colour, label=method)
    axes.plot(places, best, ".", color=colour, alpha=0.5)


FIGURES: dict[str, Callable[[Figure, list[Group]], None]] = {
    "table2": _iterations,
    "illustrative": _convergence,
    "cantilever": _against_latent_dim,
    "welded": _against_latent_dim,
}


def draw(name: str, groups: list[Group], folder: Path = IMAGES) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    FIGURES[name](figure, groups)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"paper-{name}.png", dpi=90)

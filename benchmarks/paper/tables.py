"""Each experiment's finished runs as a Markdown table, as docs/reproduction.md has them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.paper.examples import CANTILEVERS, LOADS
from benchmarks.paper.plan import METHODS, NEAR_OPTIMUM
from benchmarks.paper.results import Group

# The paper's Table 2: the mean iterations of PPLS-BO, PLS-BO, PCA-BO and BO.
PUBLISHED = {
    ("step", "ucb"): [11.4, 18.5, 26.2, 31.9],
    ("step", "ei"): [13.4, 20.4, 26.3, 30.2],
    ("periodic", "ucb"): [9.5, 13.4, 38.1, 58.7],
    ("periodic", "ei"): [10.1, 10.7, 37.9, 57.7],
}


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _spread(values: np.ndarray, digits: int = 2) -> str:
    middle, low, high = (f"{f(values):.{digits}f}" for f in (np.median, np.min, np.max))
    return f"{middle} ({low} to {high})"


def _iterations(group: Group | None) -> str:
    """The median, and in brackets the runs that missed the target. A miss ranks last."""
    if group is None:
        return ""
    median, missed = np.median(group.iterations), np.isinf(group.iterations).sum()
    return (f"{median:g}" if np.isfinite(median) else "–") + (f" ({missed})" if missed else "")


def _ahead(group: Group, other: Group) -> str:
    """The seeds on which it reached the target sooner or, if both missed it, ended lower."""
    ours, theirs = (zip(g.iterations, g.best, strict=True) for g in (group, other))
    ahead = [one < another for one, another in zip(ours, theirs, strict=False)]
    return f"{sum(ahead)} of {len(ahead)}"


def table2(groups: list[Group]) -> str:
    found = {(g.case.example, g.case.acquisition, g.case.method): g for g in groups}
    rows: list[Sequence[object]] = []
    for (cost, acquisition), published in PUBLISHED.items():
        rows.append([f"**{cost}, {acquisition.upper()}**", "the paper's", *published, ""])
        for load in LOADS:
            ours = (found.get((CANTILEVERS[cost, load], acquisition, name)) for name in METHODS)
            rows.append(["", f"{load} N", *map(_iterations, ours)])
    return markdown(["Cost", "Load", *METHODS], rows)


def scatter(groups: list[Group]) -> str:
    found = {(g.case.example, g.case.method, g.case.prior_rows): g for g in groups}
    rows = []
    for example in CANTILEVERS.values():
        ours, chance = found.get((example, "ppls", None)), found.get((example, "random", None))
        if ours and chance:
            counts = map(_iterations, (ours, found.get((example, "ppls", 0)), chance))
            costs = (f"{np.median(group.best):.2f}" for group in (ours, chance))
            rows.append([example, *counts, *costs, _ahead(ours, chance)])
    header = ["Cantilever", "ppls", "prior_rows = 0", "random", "Cost, ppls", "Cost, random"]
    return markdown([*header, "ppls ahead of random"], rows)


def illustrative(groups: list[Group]) -> str:
    rows = []
    for group in groups:
        reached = np.isfinite(group.iterations_to(NEAR_OPTIMUM))
        rows.append([group.label, f"{group.best.mean():.2f}", f"{reached.sum()} of {len(reached)}"])
    return markdown(["Method", "Mean best objective", f"Below {NEAR_OPTIMUM}"], rows)


def cantilever(groups: list[Group]) -> str:
    rows = defaultdict(list)
    for group in groups:
        rows[group.label].append(_spread(group.best))
    header = ["Method", *dict.fromkeys(group.case.example for group in groups)]
    return markdown(header, [[label, *cells] for label, cells in rows.items()])


def welded(groups: list[Group]) -> str:
    rows = []
    for group in groups:
        _, displacement, stress, weld = min(record["outputs"] for record in group.records)
        limited = f"{displacement:.2f}", f"{stress:.1f}", f"{weld:.0f}"
        rows.append([group.label, _spread(group.best), *limited])
    return markdown(["Method", "Cost", "Displacement", "Stress", "Weld length"], rows)


def engines(groups: list[Group]) -> str:
    rows = defaultdict(list)
    for group in groups:
        case = group.case
        options = f", {case.inference or 'em'}, {case.acquisition}".upper()
        label = case.method + (options if case.method == "ppls" else "")
        rows[label].append(", ".join(f"{best:.2f}" for best in group.best))
    header = ["Method", *dict.fromkeys(group.case.example for group in groups)]
    return markdown(header, [[label, *cells] for label, cells in rows.items()])


TABLES: dict[str, Callable[[list[Group]], str]] = {
    "table2": table2,
    "scatter": scatter,
    "illustrative": illustrative,
    "misspecified": illustrative,
    "cantilever": cantilever,
    "welded": welded,
    "engines": engines,
}

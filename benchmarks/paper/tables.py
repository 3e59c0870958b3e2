"""Each experiment's finished runs as a Markdown table, as docs/reproduction.md has them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.paper.plan import METHODS, TARGETS
from benchmarks.paper.results import Group

# The paper's Table 2: the mean and standard deviation of the iterations, for PPLS, PLS, PCA and BO.
PUBLISHED = {
    ("step", "ucb"): [(11.4, 6.8), (18.5, 8.3), (26.2, 12.1), (31.9, 14.2)],
    ("step", "ei"): [(13.4, 7.3), (20.4, 11.9), (26.3, 11.2), (30.2, 13.0)],
    ("periodic", "ucb"): [(9.5, 4.7), (13.4, 7.7), (38.1, 19.3), (58.7, 26.0)],
    ("periodic", "ei"): [(10.1, 2.7), (10.7, 6.5), (37.9, 16.2), (57.7, 21.5)],
}
NEAR_OPTIMUM = -0.8  # on the illustrative example, only the global basin goes below this


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _spread(values: np.ndarray, digits: int = 2) -> str:
    middle, low, high = (f"{f(values):.{digits}f}" for f in (np.median, np.min, np.max))
    return f"{middle} ({low} to {high})"


def _reached(group: Group, target: float) -> str:
    return f"{np.isfinite(group.evaluations_to(target)).sum()} of {len(group.curves)}"


def readings(groups: list[Group]) -> str:
    rows: dict[str, list[str]] = defaultdict(list)
    for group in groups:
        target = TARGETS[group.case.example]
        # Runs stop at the target, so how far below it they land is chance.
        best = np.maximum(group.curves[:, -1], target)
        name = group.case.reading or f'`"{group.case.method}"`'
        rows[name] += [_spread(best), _reached(group, target)]
    header = ["Reading", "Step cost", "Reached", "Periodic cost", "Reached"]
    return markdown(header, [[name, *cells] for name, cells in rows.items()])


def table2(groups: list[Group]) -> str:
    def cell(group: Group) -> str:
        needed = group.evaluations_to(TARGETS[group.case.example])
        iterations = needed.clip(group.start, group.curves.shape[1]) - group.start
        missed = f", {count} missed" if (count := np.isinf(needed).sum()) else ""
        partial = f", {len(needed)} runs" if len(needed) < 10 else ""
        return f"{iterations.mean():.1f} ({iterations.std():.1f}){missed}{partial}"

    cells = {(g.case.example, g.case.acquisition, g.case.method): cell(g) for g in groups}
    rows = []
    for (cost, acquisition), published in PUBLISHED.items():
        theirs = [f"{mean} ({deviation})" for mean, deviation in published]
        ours = [cells.get((cost, acquisition, method), "") for method in METHODS]
        rows += [[f"{cost}, {acquisition.upper()}", "paper", *theirs, "", ""], ["", "here", *ours]]
    return markdown(["Cost", "Source", *METHODS], rows)


def illustrative(groups: list[Group]) -> str:
    budget = groups[0].curves.shape[1]
    marks = [mark for mark in (50, 80) if mark < budget] + [budget]
    rows = [
        [
            group.label,
            group.start,
            *(f"{group.curves[:, mark - 1].mean():.3f}" for mark in marks),
            _reached(group, NEAR_OPTIMUM),
        ]
        for group in groups
    ]
    header = ["Method", "Start", *(f"Mean at {mark}" for mark in marks), f"Below {NEAR_OPTIMUM}"]
    return markdown(header, rows)


def cantilever(groups: list[Group]) -> str:
    rows = defaultdict(list)
    for group in groups:
        rows[group.label].append(_spread(group.curves[:, -1]))
    header = ["Method", "Step cost", "Periodic cost"]
    return markdown(header, [[label, *cells] for label, cells in rows.items()])


def welded(groups: list[Group]) -> str:
    rows = []
    for group in groups:
        _, displacement, stress, weld = min(record["outputs"] for record in group.records)
        limited = f"{displacement:.2f}", f"{stress:.1f}", f"{weld:.0f}"
        rows.append([group.label, group.start, _spread(group.curves[:, -1]), *limited])
    return markdown(["Method", "Start", "Cost", "Displacement", "Stress", "Weld length"], rows)


TABLES: dict[str, Callable[[list[Group]], str]] = {
    "readings": readings,
    "table2": table2,
    "illustrative": illustrative,
    "misspecified": illustrative,
    "cantilever": cantilever,
    "welded": welded,
}

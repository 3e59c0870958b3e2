"""A light page of a run's progress, which a browser reloads from the disk. It fits no model."""

import functools
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.run.ledger import Standing
from pplsbo_ppl.run.progress import clock, duration, shown_values, verdict
from pplsbo_ppl.run.redaction import without_paths
from pplsbo_ppl.run.watch.activity import WHEREABOUTS, Activity
from pplsbo_ppl.run.watch.presence import SILENCE
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial_index import TrialIndex

if TYPE_CHECKING:
    import jinja2

FILE_NAME = "progress.html"
_MOST_ROWS = 15
_MOST_STEPS = 300
_WIDTH, _HEIGHT = 600, 140  # of the curve


@functools.cache
def template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(clock=clock, duration=duration)
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8"))


def render(
    title: str,
    problem: Formulation,
    entries: Sequence[Entry],
    standing: Standing,
    activity: Activity,
    budget: int,
    ending: str | None,
) -> str:
    """Return the page. `ending` says why the run has ended, if it has."""
    done = [e for e in entries if e.record.finished is not None and e.record.origin != "added"]
    done.sort(key=lambda entry: entry.record.finished or 0)
    ids, values = _contenders(problem, entries)
    objectives = ", ".join(objective.name for objective in problem.objectives)
    return template().render(
        title=title,
        unit=problem.unit(standing.objective),
        standing=standing,
        budget=budget,
        tally=_tally(problem, done, standing, budget),
        activity=activity,
        ending=ending and without_paths(ending),
        whereabouts=WHEREABOUTS,
        most_rows=_MOST_ROWS,
        silence=SILENCE,
        latest=[_row(problem, entry) for entry in reversed(done[-_MOST_ROWS:])],
        values_heading="Outputs" if problem.has_contexts else objectives,
        is_uncertain=bool(problem.uncertainty),
        has_cases=bool(problem.cases),
        curve=None if standing.best is None else _curve(ids, values, len(entries), problem.sign),
        front=_front(problem, values) if standing.front > 1 else None,
    )


def _contenders(problem: Formulation, entries: Sequence[Entry]) -> tuple[list[int], np.ndarray]:
    """Return the ids of the feasible designs' trials, and their objectives, to be minimised."""
    if problem.cases:
        ids, values = TrialIndex(problem, entries).contenders
        return ids.tolist(), values
    count = len(problem.objectives)
    feasible = [entry for entry in entries if entry.trial.feasible and not entry.trial.excluded]
    objectives = np.reshape([entry.values[:count] for entry in feasible], (-1, count))
    return [entry.trial.id for entry in feasible], objectives


def _tally(problem: Formulation, done: Sequence[Entry], standing: Standing, budget: int) -> str:
    levels, failed = problem.levels, sum(entry.trial.state == "failed" for entry in done)
    failures = f", and {failed} of them failed." if failed else "."
    if not levels:
        return f"{standing.finished} of {budget} trials have finished{failures}"
    counts = Counter(levels.of(entry.trial.params) for entry in done)
    each = ", ".join(f"{counts[level]} at {value}" for level, value in enumerate(levels.values))
    return (
        f"{standing.spent:.4g} of the budget of {budget} is spent. {len(done)} trials have "
        f"finished ({each}){failures}"
    )


def _row(problem: Formulation, entry: Entry) -> dict[str, Any]:
    trial = entry.trial
    shown = shown_values(problem, trial) if trial._is_whole else {}
    value = ", ".join(
        f"{name} = {number:.6g}" if problem.has_contexts else f"{number:.6g}"
        for name, number in shown.items()
    )
    return {"trial": trial, "value": value, "verdict": without_paths(verdict(problem, trial))[:300]}


def _curve(ids: list[int], values: np.ndarray, count: int, sign: int) -> dict[str, Any] | None:
    """Return the best feasible value so far against the trial's id, as an SVG path."""
    steps: list[tuple[int, float]] = []
    for number, objective in zip(ids, values[:, 0].tolist(), strict=True):
        if not steps or objective < sign * steps[-1][1]:
            steps.append((number, sign * objective))
    if len(steps) < 2:
        return None
    stride = 1 + len(steps) // _MOST_STEPS
    steps = steps[::-stride][::-1]  # counted from the end, which keeps the best
    low, high = sorted((steps[0][1], steps[-1][1]))
    last = count - 1
    points = [(_WIDTH * id / last, _HEIGHT * (high - value) / (high - low)) for id, value in steps]
    path = "M{:.1f} {:.1f}".format(*points[0])
    path += "".join(f"H{x:.1f}V{y:.1f}" for x, y in points[1:]) + f"H{_WIDTH}"
    return {"path": path, "low": low, "high": high, "last": last, "size": (_WIDTH, _HEIGHT)}


def _front(problem: Formulation, objectives: np.ndarray) -> dict[str, Any] | None:
    """Return the front in the first two objectives, as points of an SVG."""
    if not len(objectives):
        return None
    rows = front_of(objectives)
    rows = rows[:: 1 + len(rows) // _MOST_STEPS]
    names = [objective.name for objective in problem.objectives[:2]]
    values = objectives[rows, :2] * [objective.sign for objective in problem.objectives[:2]]
    low, high = values.min(axis=0), values.max(axis=0)
    places = (values - low) / np.where(high > low, high - low, 1)
    return {
        "points": [(f"{_WIDTH * x:.1f}", f"{_HEIGHT * (1 - y):.1f}") for x, y in places],
        "labels": [f"{name} ({problem.unit(name)})".removesuffix(" ()") for name in names],
        "low": low,
        "high": high,
        "size": (_WIDTH, _HEIGHT),
    }

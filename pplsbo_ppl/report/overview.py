"""The state of a study and its best design, ready for a template. No model is fitted."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pplsbo_ppl.analysis.optima import distinct_optima
from pplsbo_ppl.analysis.progress import margins_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.verdicts.decisions import objection_to
from pplsbo_ppl.report.wording import against_best, amount, percent
from pplsbo_ppl.store.trial import Trial

MOST_VARIABLES = 16  # beside the best value; the page lists the rest further down
MOST_LIMITS = 5
Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Overview:
    problem: Problem
    units: Mapping[str, str]
    counts: dict[str, int]  # of trials, by kind; kinds that have none are left out
    trial: Trial | None  # the best or the front's knee, or else the nearest to feasible
    question: str  # what the user must settle before there is such a trial
    baseline: Trial | None  # if it is declared, and has a result
    gain: str  # over the baseline, in words
    notable: list[tuple[str, Trial]]  # a front's knee and extremes, with what to call them
    optima: list[tuple[Trial, str]]  # the distinct ones, each compared with the best in words
    variables: list[Row]  # the rows of `placement`
    leading: list[Row]  # those of them that matter most
    margins: list[Row]  # with the `baseline` value, and whether each is a vector's `entry`
    tightest: list[Row]  # a few of them, and only one for a vector

    def exact(self, params: Mapping[str, Any]) -> str:
        """A design as JSON, with every digit."""
        declared = self.problem.declared
        return json.dumps(declared.nested(declared.flat(params)), indent=1, ensure_ascii=False)


def overview_of(snapshot: Snapshot, diagnostics: Diagnostics) -> Overview:
    counts = Counter("excluded" if t.excluded else t.state for t in snapshot.trials)
    counts["feasible"] = sum(t.feasible and not t.excluded for t in snapshot.trials)
    counts["on the front"] = len(snapshot.front)
    kinds = ("complete", "feasible", "on the front", "failed", "pending", "excluded")
    baseline = snapshot.baseline
    baseline = baseline if baseline and baseline._is_whole else None
    variables, margins = _records(diagnostics, "placement"), _records(diagnostics, "margins")
    before = margins_of(snapshot, [baseline])[0] if baseline else []
    known = {(row["constraint"], row["output"]): row for row in before}
    entries, tightest = Counter(row["constraint"] for row in margins), dict[str, Row]()
    for row in margins:
        row["baseline"] = known.get((row["constraint"], row["output"]))
        row["entry"] = entries[row["constraint"]] > 1
        tightest.setdefault(row["constraint"], row)
    optima = distinct_optima(snapshot.problem, snapshot.trials, snapshot.best)
    unit = diagnostics._units.get(snapshot.problem.objective)
    return Overview(
        problem=snapshot.problem,
        units=diagnostics._units,
        counts={kind: counts[kind] for kind in kinds if counts[kind]},
        trial=diagnostics._trial,
        question=snapshot.question,
        baseline=baseline,
        gain=_gain(snapshot, baseline, diagnostics._units),
        notable=_notable(snapshot, diagnostics),
        optima=[(each.trial, against_best(each, unit)) for each in optima],
        variables=variables,
        leading=_leading(variables, diagnostics),
        margins=margins,
        tightest=[*tightest.values()][:MOST_LIMITS],
    )


def _records(diagnostics: Diagnostics, name: str) -> list[Row]:
    return diagnostics[name].to_dict("records") if name in diagnostics.tables else []


def _gain(snapshot: Snapshot, baseline: Trial | None, units: Mapping[str, str]) -> str:
    """Describe the gain over the baseline or, if none is declared, over the first result."""
    problem, best, reference, called = snapshot.problem, snapshot.best, baseline, "the baseline"
    if problem.baseline is None and len(snapshot.data.results):
        reference = snapshot.trials[snapshot.data.results.ids[0]]
        called = f"the first design (trial {reference.id})"
    if best is None or reference is None:
        return ""
    start, end = (trial.outputs[problem.objective] for trial in (reference, best))
    if best.id == reference.id:
        return "the baseline itself" if baseline else ""
    if start == end:
        return f"no better than {called}" if baseline else ""
    unit = units.get(problem.objective)
    by = amount(abs(end - start), unit, 3)
    by = percent(abs(end / start - 1), fine=True) if min(start, end) > 0 else by
    gain = f"{by} {'above' if end > start else 'below'} the {amount(start, unit, 4)} of {called}"
    if reference.feasible:
        return gain
    subject = "The baseline" if baseline else "The first design"
    return f"{gain}. {subject} is not feasible, since {objection_to(snapshot, reference)}"


def _notable(snapshot: Snapshot, diagnostics: Diagnostics) -> list[tuple[str, Trial]]:
    rows = _records(diagnostics, "front")
    roles = {"Knee": next(row["id"] for row in rows if row["knee"])} if rows else {}
    for objective in snapshot.problem.objectives:
        own = (row for row in rows if row["extreme"] and row["output"] == objective.name)
        roles |= {f"Best {objective.name}": row["id"] for row in own}
    return [(role, snapshot.trials[id]) for role, id in roles.items()]


def _leading(variables: list[Row], diagnostics: Diagnostics) -> list[Row]:
    importance = diagnostics.tables.get("importance")
    shares = {} if importance is None else importance.groupby("variable")["share"].max().to_dict()
    ranked = sorted(variables, key=lambda row: -shares.get(row["variable"], 0))
    names = {row["variable"] for row in ranked[:MOST_VARIABLES]}
    return [row for row in variables if row["variable"] in names]

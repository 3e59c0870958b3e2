"""The state of a study and its best design, ready for a template. No model is fitted."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pplsbo_ppl.analysis.estimated import is_chance
from pplsbo_ppl.analysis.optima import distinct_optima
from pplsbo_ppl.analysis.progress import margins_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.diagnostics import Diagnostics
from pplsbo_ppl.report.verdicts.decisions import objection_to
from pplsbo_ppl.report.wording import against_best, amount, percent
from pplsbo_ppl.store.trial import Trial

MOST_VARIABLES = 16  # beside the best value; the page lists the rest further down
MOST_LIMITS = 5
MOST_CASES, MOST_OUTPUTS = 8, 4
Row = dict[str, Any]


class CaseTable(NamedTuple):
    """The part of a design's table of outputs by case that matters most."""

    outputs: list[str]
    rows: dict[Any, list[float | None]]  # by case
    deciding: set[tuple[Any, str]]  # the case and output of each active limit and objective
    is_all: bool  # whether nothing was left out


@dataclass(frozen=True, eq=False)
class Overview:
    problem: Formulation
    units: Mapping[str, str]
    simulated: Formulation  # that of one simulation, which has the cases and the uncertain inputs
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
    by_case: CaseTable | None  # the trial's outputs

    def exact(self, params: Mapping[str, Any]) -> str:
        """Write a design as JSON, with every digit."""
        declared = self.problem.declared
        return json.dumps(declared.nested(declared.flat(params)), indent=1, ensure_ascii=False)


def overview_of(snapshot: Snapshot, diagnostics: Diagnostics) -> Overview:
    baseline = diagnostics._baseline
    variables, margins = _records(diagnostics, "placement"), _records(diagnostics, "margins")
    before = margins_of(snapshot, [baseline])[0] if baseline else []
    known = {(row["constraint"], row["output"]): row for row in before}
    entries = Counter(row["constraint"] for row in margins)
    tightest: dict[str, Row] = {}
    for row in margins:
        row["baseline"] = known.get((row["constraint"], row["output"]))
        row["entry"] = entries[row["constraint"]] > 1
        row["is_chance"] = is_chance(snapshot.problem, row["output"])
        tightest.setdefault(row["constraint"], row)
    optima = distinct_optima(snapshot.problem, snapshot.trials, snapshot.best)
    unit = diagnostics._units.get(snapshot.problem.objective)
    return Overview(
        problem=snapshot.problem,
        units=diagnostics._units,
        simulated=(snapshot.simulations or snapshot).problem,
        counts=counts_of(snapshot),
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
        by_case=_by_case(diagnostics),
    )


def counts_of(snapshot: Snapshot) -> dict[str, int]:
    trials = (snapshot.simulations or snapshot).trials
    states = Counter("excluded" if trial.excluded else trial.state for trial in trials)
    counts = {"complete": states["complete"]}
    if snapshot.simulations and not snapshot.problem.observed:
        confirmed = len(snapshot.data.results)
        counts[f"{'design' if confirmed == 1 else 'designs'} in every case"] = confirmed
    if not snapshot.problem.observed:
        counts["feasible"] = sum(t.feasible and not t.excluded for t in snapshot.trials)
    counts["on the front"] = len(snapshot.front)
    counts |= {kind: states[kind] for kind in ("failed", "pending", "excluded")}
    return {kind: count for kind, count in counts.items() if count}


def _by_case(diagnostics: Diagnostics) -> CaseTable | None:
    """Choose the cases and the outputs that decide something, and then the first others."""
    rows, deciding = _records(diagnostics, "by_case"), _records(diagnostics, "deciding")
    if not rows:
        return None
    deciding.sort(key=lambda row: row["status"] == "slack")
    values = {(row["case"], row["output"]): row["value"] for row in rows}

    def chosen(column: str, most: int) -> list[Any]:
        every = dict.fromkeys(row[column] for row in rows)
        leading = [row[column] for row in deciding if row[column] in every]
        kept = [*dict.fromkeys([*leading, *every])][:most]
        return [name for name in every if name in kept]

    cases, outputs = chosen("case", MOST_CASES), chosen("output", MOST_OUTPUTS)
    table = {case: [values.get((case, output)) for output in outputs] for case in cases}
    marked = {(row["case"], row["output"]) for row in deciding if row["status"] != "slack"}
    is_all = all(case in cases and output in outputs for case, output in values)
    return CaseTable(outputs, table, marked, is_all)


def _records(diagnostics: Diagnostics, name: str) -> list[Row]:
    return diagnostics[name].to_dict("records") if name in diagnostics.tables else []


def _gain(snapshot: Snapshot, baseline: Trial | None, units: Mapping[str, str]) -> str:
    """Describe the gain over the baseline or, if none is declared, over the first result."""
    problem, best = snapshot.problem, snapshot.best
    reference, called = baseline, "the baseline"
    if problem.baseline is None and len(snapshot.data.results):
        reference = snapshot.trials[snapshot.data.results.ids[0]]
        kind = "confirmed design" if snapshot.simulations else "design"
        called = f"the first {kind} (trial {reference.id})"
    if best is None or reference is None:
        return ""
    start, end = (trial.outputs[problem.objective] for trial in (reference, best))
    if best.params == reference.params and (snapshot.simulations or best.id == reference.id):
        return "the baseline itself" if baseline else ""
    if start == end:
        return f"no better than {called}" if baseline else ""
    unit = units.get(problem.objective)
    if min(start, end) > 0:
        by = percent(abs(end / start - 1), fine=True)
    else:
        by = amount(abs(end - start), unit, 3)
    gain = f"{by} {'above' if end > start else 'below'} the {amount(start, unit, 4)} of {called}"
    if reference.feasible:
        return gain
    subject = "That design" if snapshot.simulations else "The first design"
    if baseline:
        subject = "The baseline"
    return f"{gain}. {subject} is not feasible, since {objection_to(snapshot, reference)}"


def _notable(snapshot: Snapshot, diagnostics: Diagnostics) -> list[tuple[str, Trial]]:
    rows = _records(diagnostics, "front")
    roles = {"Knee": next(row["id"] for row in rows if row["knee"])} if rows else {}
    for objective in snapshot.problem.objectives:
        own = (row for row in rows if row["extreme"] and row["output"] == objective.name)
        roles |= {f"Best {objective.name}": row["id"] for row in own}
    front = {trial.id: trial for trial in snapshot.front}
    return [(role, front[id]) for role, id in roles.items()]


def _leading(variables: list[Row], diagnostics: Diagnostics) -> list[Row]:
    importance = diagnostics.tables.get("importance")
    shares = {} if importance is None else importance.groupby("variable")["share"].max().to_dict()
    ranked = sorted(variables, key=lambda row: -shares.get(row["variable"], 0))
    names = {row["variable"] for row in ranked[:MOST_VARIABLES]}
    return [row for row in variables if row["variable"] in names]

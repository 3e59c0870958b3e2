"""The state of a study and its best design, ready for a template. No model is fitted."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.report.wording import percent
from pplsbo_ppl.store.trial import Trial

MOST_VARIABLES = 20  # beside the best value; the page lists the rest further down


@dataclass(frozen=True, eq=False)
class Overview:
    problem: Problem
    counts: dict[str, int]  # of trials, by kind; kinds that have none are left out
    trial: Trial | None  # the best, or else the nearest to feasible
    gain: str  # over the first feasible design, in words
    variables: list[dict[str, Any]]  # the rows of `placement`
    leading: list[dict[str, Any]]  # those of them that matter most
    margins: list[dict[str, Any]]
    exact: str  # the design as JSON, with every digit


def overview_of(
    snapshot: Snapshot, trial: Trial | None, tables: Mapping[str, pd.DataFrame]
) -> Overview:
    counts = Counter("excluded" if t.excluded else t.state for t in snapshot.trials)
    counts["feasible"] = sum(t.feasible and not t.excluded for t in snapshot.trials)
    kinds = ("complete", "feasible", "failed", "pending", "excluded")
    variables = _records(tables, "placement")
    return Overview(
        problem=snapshot.problem,
        counts={kind: counts[kind] for kind in kinds if counts[kind]},
        trial=trial,
        gain=_gain(snapshot),
        variables=variables,
        leading=_leading(variables, tables.get("importance")),
        margins=_records(tables, "margins"),
        exact=json.dumps(trial.params, indent=1, ensure_ascii=False) if trial else "",
    )


def _records(tables: Mapping[str, pd.DataFrame], name: str) -> list[dict[str, Any]]:
    return tables[name].to_dict("records") if name in tables else []


def _gain(snapshot: Snapshot) -> str:
    first = next((t for t in snapshot.trials if t.feasible and not t.excluded), None)
    if snapshot.best is None or first is None:
        return ""
    start, end = (t.outputs[snapshot.problem.objective] for t in (first, snapshot.best))
    if snapshot.problem.sign * (start - end) <= 0:
        return ""
    side = "above" if snapshot.problem.maximize else "below"
    by = percent(abs(end / start - 1)) if min(start, end) > 0 else f"{abs(end - start):.3g}"
    return f"{by} {side} the first feasible design (trial {first.id})"


def _leading(variables: list[dict[str, Any]], importance: pd.DataFrame | None) -> list[dict]:
    shares = {} if importance is None else importance.groupby("variable")["share"].max().to_dict()
    ranked = sorted(variables, key=lambda row: -shares.get(row["variable"], 0))
    names = {row["variable"] for row in ranked[:MOST_VARIABLES]}
    return [row for row in variables if row["variable"] in names]

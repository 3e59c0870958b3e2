"""Margins and chances of a design whose outputs are estimates, as under uncertain inputs.

Such a design is a trial whose diagnostics hold "estimates": for each output its value, and the ends
of a 90% interval. A limit is judged at the cautious end, as `best` judges it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.progress import ACTIVE, margins, status_of, tightest_first
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import LEAST_CHANCE
from pplsbo_ppl.store.judgement import flattened
from pplsbo_ppl.store.trial import Trial

_USED_UP = 0.5  # of the failures that a limit allows, from which it counts as active
_SAMPLING = 0.1  # of what counts as near a limit: the error between two samplings of one design
_DECIDING = 0.05  # a case's share of the failures


def is_chance(problem: Formulation, name: str) -> bool:
    return name in problem.statistics and problem.statistics[name].kind == "probability"


class Assessment(NamedTuple):
    trial: Trial  # the design that was assessed, with a key for each entry of a vector
    baseline: Trial | None
    blame: pd.DataFrame  # output, input, kind, share; only for chances of failing that matter
    nines: pd.DataFrame  # output, limit, stricter, cost, high
    cases: dict[str, frozenset[int]]  # for each probability, those in which it mostly fails
    failing: float  # the chance that the simulator fails


def assess(snapshot: Snapshot, trial: Trial | None) -> Assessment:
    """Assess `trial`, or else the design that comes nearest to meeting the limits."""
    from pplsbo_ppl.analysis.reliability import find_reliability  # loads JAX

    problem, simulations = snapshot.problem, snapshot.simulations
    assert simulations is not None
    found = find_reliability(simulations, trial.params if trial else None)
    baseline = None
    if problem.baseline is not None:
        baseline = flattened(find_reliability(simulations, problem.baseline).trial, problem)
    values = found.estimates.set_index("name")["value"]
    rarer = found.blame["name"].map(np.minimum(values, 1 - values)).astype(float)
    blame = found.blame[rarer >= LEAST_CHANCE / 2].reset_index(drop=True)
    blame, nines = (table.rename(columns={"name": "output"}) for table in (blame, found.nines))
    leading = found.cases[found.cases["share"] >= _DECIDING].groupby("name")["case"]
    cases = {name: frozenset(own) for name, own in leading}
    if trial is None:  # only the study's own pick counts as feasible
        trial = replace(flattened(found.trial, problem), feasible=False)
    return Assessment(trial, baseline, blame, nines, cases, found.failing)


def estimated_margins(snapshot: Snapshot, trial: Trial) -> pd.DataFrame:
    """Return the table of `margins`, with the ends of each value's interval, or NaN."""
    rows = margins(snapshot, trial).to_dict("records")
    rows = [row | _cautiously(snapshot.problem, row, trial) for row in rows]
    return pd.DataFrame(tightest_first(rows))


def _cautiously(problem: Formulation, row: Mapping[str, Any], trial: Trial) -> dict[str, Any]:
    """Judge a row of `margins` again, at the cautious end of its interval. A chance's `relative`
    margin is the share that is left of the failures that it may have."""
    estimate = trial.diagnostics["estimates"].get(row["output"])
    if estimate is None:
        return {"low": np.nan, "high": np.nan}
    low, high, limit = estimate["low"], estimate["high"], row["limit"]
    is_upper = (row["value"] < limit) == (row["margin"] > 0)
    margin = limit - high if is_upper else low - limit
    if is_chance(problem, row["output"]):
        relative, near = margin / (limit if is_upper else 1 - limit), 1 - _USED_UP
    else:
        relative, near = margin / (abs(limit) or max(abs(low), abs(high)) or 1), ACTIVE
    least = -_SAMPLING * near if trial.feasible else 0
    status = status_of(holds=relative >= least, is_near=relative <= near)
    return {"low": low, "high": high, "margin": margin, "relative": relative, "status": status}


def estimates_of(snapshot: Snapshot, trial: Trial) -> pd.DataFrame:
    """Return a row for each statistic, and each output outside one."""
    statistics = snapshot.problem.statistics
    rows = [
        {"output": name, "kind": statistics[name].kind if name in statistics else "plain", **ends}
        for name, ends in trial.diagnostics["estimates"].items()
    ]
    return pd.DataFrame(rows)

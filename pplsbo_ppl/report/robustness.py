"""What `Study.robustness` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.decisions.robustness import ToleranceAnalysis
from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
from pplsbo_ppl.analysis.designs import read_design
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.problem.checks import finite_number
from pplsbo_ppl.report.markup import render
from pplsbo_ppl.report.wording import (
    BLAMED,
    Verdict,
    amount,
    between,
    listed,
    percent,
    plain,
    units_of,
)

USUAL, _SUREST = 0.95, 0.999  # probabilities of passing


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """How a design fares when each variable is off by an error. Print it for a summary."""

    params: dict[str, Any]  # the design as drawn
    predicted: dict[str, float]  # its objectives
    probability_feasible: float
    low: float  # the ends of a 90% interval
    high: float
    limits: pd.DataFrame  # constraint, output, probability_broken
    tolerances: pd.DataFrame  # variable, tolerance, and its share of the blame
    robust: Robustness | None = None  # the best design that passes as often as was asked
    _verdict: Verdict | None = None

    def __repr__(self) -> str:
        passes = f"Passes with probability {percent(self.probability_feasible)}: {self.params}"
        return str(self._verdict or passes)

    def _repr_html_(self) -> str | None:
        return render("robustness.html", robustness=self) if self._verdict else None


def find_robustness(
    questions: Questions, tolerances: Tolerances, design: Any = None, probability: float = USUAL
) -> Robustness:
    snapshot, problem = questions.snapshot, questions.snapshot.problem
    if not 0 < finite_number(probability, "probability") <= _SUREST:
        raise ValueError(f"probability must be above 0 and at most {_SUREST}, not {probability!r}.")
    if snapshot.has_uncertainty:
        raise Unavailable(
            "robustness cannot be used with uncertain inputs or scatter, whose chances the study "
            "estimates already. Give each tolerance to its variable, as in Real(1, 4, "
            "scatter=dist.Uniform(-0.05, 0.05)), and see best.diagnostics or predict."
        )
    if design is not None:
        params = read_design(problem, design)
    elif snapshot.best is not None:
        params = snapshot.best.params
    elif len(problem.objectives) > 1:
        raise Unavailable(
            "The study has several objectives, so no one design is best. Name the one to assess, "
            "as in robustness(tolerances, design=study.front[0])."
        )
    else:
        raise Unavailable("No design is feasible yet. To assess another, give it as design=.")
    around = questions.around(params)
    with one_thread(len(snapshot.data)):
        analysis = ToleranceAnalysis(around, tolerances, snapshot.seed, snapshot.whole)
        own, safer = analysis.assess(params), analysis.robust(params, probability)
        robust = None
        if safer:
            other = own if safer == params else analysis.assess(safer)
            robust = Robustness(problem.declared.nested(other.params), *other[1:])
    found = Robustness(problem.declared.nested(params), *own[1:], robust)
    return replace(found, _verdict=_on_robustness(found, probability, units_of(problem)))


def _on_robustness(found: Robustness, wanted: float, units: dict[str, str]) -> Verdict:
    passes, robust = found.probability_feasible, found.robust
    headline = f"Made within its tolerances, the design passes {percent(passes)} of the time"
    detail = f"The 90% interval is {between(percent(found.low), percent(found.high))}."
    if passes >= wanted:
        return Verdict("robustness", "good", headline, detail)
    blamed = found.tolerances[found.tolerances["share"] >= BLAMED]
    detail += f" It may break {listed(found.limits['constraint'].unique(), 3)}."
    if len(blamed):
        shares = (f"{row.variable} ({percent(row.share)})" for row in blamed.head(4).itertuples())
        detail += f" The tolerances most to blame are those of {listed(shares)}."
    if robust is None:
        advice = f"No design was found that passes {wanted * 100:g}% of the time. Tighten the "
        advice += "tolerances, relax the limits, or run more trials so that the surrogate is surer."
    else:
        values = (
            f"{plain(name, 60)} {amount(value, units.get(name), 4)} in place of "
            f"{amount(found.predicted[name], units.get(name), 4)}"
            for name, value in robust.predicted.items()
        )
        advice = f"A design with {listed(values)} should pass "
        advice += f"{percent(robust.probability_feasible)} of the time. Simulate it before use, "
        advice += "with `pplsbo enqueue STUDY --safer` and the same --tolerance flags, or with "
        advice += "study.enqueue(study.robustness(tolerances).robust), and then run again."
    return Verdict("robustness", "warning", headline, detail, advice)

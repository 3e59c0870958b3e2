"""Verdicts on the cases of a study, and on the designs that have not had them all."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.governing import cases_lacking
from pplsbo_ppl.analysis.progress import slight_gain
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import counted
from pplsbo_ppl.report.wording import GO_ON, Units, Verdict, amount, listed, plain


def on_confirmation(snapshot: Snapshot) -> Iterator[Verdict]:
    """Say what is missing, if there are results but no design has one in every case."""
    assert snapshot.simulations
    if len(snapshot.data.results) or not len(snapshot.simulations.data.results):
        return
    where = " at the last level" if snapshot.problem.levels else ""
    detail = f"Every design{where} has failed in some case, or lies outside today's bounds."
    advice = GO_ON
    if nearest := cases_lacking(snapshot):
        number, lacking = nearest
        detail = f"The nearest is that of trial {number}, which lacks {_named(lacking, 5)}."
        advice = (
            "A design can be best only once it has a result in every case. Run again, with a "
            f"budget that allows at least {counted(len(lacking), 'more simulation')}."
        )
        if not lacking:
            detail = f"An objective or a limit is undefined for the design of trial {number}."
            advice = "Check the formulas against that design's outputs."
    headline = f"No design has a result in every case{where} yet"
    yield Verdict("unconfirmed", "warning", headline, detail, advice)


def on_estimates(convergence: pd.DataFrame, snapshot: Snapshot, units: Units) -> Iterator[Verdict]:
    """Name a design that the surrogate rates clearly above the best one, if there is such."""
    problem, best = snapshot.problem, snapshot.best
    hopeful = convergence[convergence["hopeful"]]
    if hopeful.empty:
        return
    row = hopeful.iloc[np.argmin(problem.sign * hopeful["estimate"])]
    if best is not None:
        lead = problem.sign * (best.outputs[problem.objective] - row["estimate"])
        if lead <= slight_gain(snapshot):
            return
    value = amount(row["estimate"], units.get(problem.objective), 4)
    yield Verdict(
        "promising",
        "note",
        f"A {'better' if best else 'feasible'} design may only lack some cases",
        f"The surrogate expects the design of trial {row['id']} to keep every limit, with "
        f"{plain(problem.objective, 60)} = {value}. It has not been simulated in every case.",
        "Raise the budget and run again, so that the search can confirm it.",
    )


def on_deciding(deciding: pd.DataFrame, cases: pd.DataFrame) -> Iterator[Verdict]:
    binding = deciding[(deciding["status"] != "slack") & deciding["case"].notna()]
    binding = binding[~binding["jointly"]]
    names = binding["case"].unique()
    if len(names):
        verb = "decides" if len(names) == 1 else "decide"
        headline = f"{len(names)} of {counted(len(cases), 'case')} {verb} the design"
        sentences = [
            f"{plain(text, 80)} is decided by {_named(rows['case'], 3)}."
            for text, rows in list(binding.groupby("constraint", sort=False))[:3]
        ]
        yield Verdict("cases", "note", headline, " ".join(sentences))


def on_idle_cases(cases: pd.DataFrame) -> Iterator[Verdict]:
    idle = cases[(cases["worst"] == 0) & (cases["failed"] == 0) & (cases["complete"] > 0)]
    if not 0 < len(idle) < len(cases):
        return
    yield Verdict(
        "idle_cases",
        "note",
        f"{counted(len(idle), 'case')} never mattered",
        f"At no design tried did {_named(idle['case'], 8)} decide an objective, or a "
        f"limit that was broken or nearly so. {'It' if len(idle) == 1 else 'They'} took "
        f"{idle['complete'].sum()} of the {cases['complete'].sum()} results.",
        "This rests on the surrogate wherever a case was not simulated. With other limits or "
        "bounds, any case may matter.",
    )


def _named(cases: Collection[object], most: int) -> str:
    return f"the {'case' if len(cases) == 1 else 'cases'} {listed(map(str, cases), most)}"

"""Verdicts on the search and on its best design."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import Structure
from pplsbo_ppl.errors import counted
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.report.wording import Verdict, listed, number, percent, plain
from pplsbo_ppl.run.logs import commonest_causes

_MANY_FAILURES = 0.2
_LATE_GAIN = 0.01  # of either the value or all the gain so far
_LEAST_GAIN = 0.001  # of the value
_NEGLIGIBLE_SHARE = 0.005


def on_trials(snapshot: Snapshot) -> Iterator[Verdict]:
    trials = (snapshot.simulations or snapshot).trials
    states = Counter(trial.state for trial in trials if not trial.excluded)
    finished = states["complete"] + states["failed"]
    if not finished:
        usable = " that is not excluded" if any(t.excluded for t in trials) else ""
        yield Verdict(
            "empty",
            "note",
            "No results yet",
            f"The study has {counted(states['pending'], 'pending trial')} and no finished one"
            f"{usable}.",
            "Run it, tell it the results, or add designs that you already have.",
        )
    if stale := [trial for trial in trials if trial._is_unsettled]:
        yield Verdict(
            "stale",
            "warning",
            f"The results of {counted(len(stale), 'trial')} may no longer hold",
            f"For trial {stale[0].id}, {plain(stale[0].diagnostics['stale'], 300)}. Such trials "
            "are left out of this report's best design and models.",
            'Undo the change, or run with stale="keep" or stale="exclude".',
        )
    if states["failed"]:
        errors = (t.error or "" for t in trials if t.state == "failed" and not t.excluded)
        error, times = commonest_causes(errors)[0]
        many = states["failed"] >= _MANY_FAILURES * finished
        advice = (
            "Run one of those designs by hand. If they have something in common, rule it out with "
            "narrower bounds or a constraint on the variables."
        )
        yield Verdict(
            "failures",
            "warning" if many else "note",
            f"{states['failed']} of {counted(finished, 'trial')} failed",
            f"The commonest reason ({counted(times, 'trial')}): “{plain(error or 'none given')}”.",
            advice if many else "",
        )
    if snapshot.question:
        yield Verdict("penalties", "warning", "No design can be named best yet", snapshot.question)
        return
    if snapshot.penalties:
        yield Verdict(
            "penalties", "warning", "Some results look like penalties", snapshot.penalties
        )
    if snapshot.best is None and not snapshot.front and len(snapshot.data.results):
        yield _on_infeasibility(snapshot.data.results, snapshot.simulations is not None)


def _on_infeasibility(data: Observations, has_cases: bool) -> Verdict:
    met = (data.goals.lower <= data.values) & (data.values <= data.goals.upper)
    never = [name for name, ok in zip(data.quantity_names, met.T, strict=True) if not ok.any()]
    if never:
        detail = f"No design has met the limit on {listed(never)}."
    elif met.all(axis=1).any():
        detail = "The designs that meet every limit lie outside the bounds or known constraints."
    else:
        detail = "Each limit has been met by some design, but never all of them together."
    if has_cases:
        detail += f" This is from the {counted(len(data), 'design')} simulated in every case."
    return Verdict(
        "infeasible",
        "warning",
        "No feasible design yet",
        detail,
        "Check the limits and their units. Then run more trials, widen the bounds, or add a "
        "design that is known to work.",
    )


def on_convergence(table: pd.DataFrame, snapshot: Snapshot, advise: bool) -> Iterator[Verdict]:
    best, objective = table["best"], plain(snapshot.problem.objective)
    rows = "trials"
    if snapshot.simulations:  # the best design stands still between confirmations
        if "estimate" not in table:
            return
        best, rows = _best_expected(table, snapshot.problem.sign), "designs"
        objective = f"the best estimate of {objective}"
    elif snapshot.noisy:
        objective = f"the best measured {objective}"
    window = max(5, len(best) // 5)
    if best.count() == 0 or len(best) < 2 * window:
        return
    late = f"last {window} {rows}{' at the last level' if snapshot.problem.levels else ''}"
    first, before, last = best.dropna().iloc[0], best.iloc[-window - 1], best.iloc[-1]
    more = "More trials are likely to pay: raise the budget and run again." if advise else ""
    improving = "The search is still improving" if advise else "The search has lately improved"
    if pd.isna(before):
        detail = f"The first feasible design came in the {late}."
        yield Verdict("progress", "note", improving, detail, more)
    elif abs(last - before) > max(
        _LATE_GAIN * min(abs(last - first), abs(before)), _LEAST_GAIN * abs(last)
    ):
        detail = f"The {late} took {objective} from {number(before)} to {number(last)}."
        yield Verdict("progress", "note", improving, detail, more)
    else:
        outcome = "found nothing better"
        if last != before:
            outcome = f"improved {objective} by only {number(abs(last - before), 2)}"
        detail = f"The {late} {outcome}."
        check = "That does not prove the design optimal: a run from another seed is a good check."
        advice = check if advise else ""
        yield Verdict("progress", "note", "The search has levelled off", detail, advice)


def _best_expected(table: pd.DataFrame, sign: int) -> pd.Series:
    """Return the best value up to each design, among those that are or seem feasible."""
    values = table["value"].fillna(table["estimate"])
    kept = values.where(table["feasible"] | table["hopeful"])[values.notna()]
    return sign * (sign * kept).cummin().ffill()


def on_bounds(placement: pd.DataFrame, structure: Structure | None) -> Iterator[Verdict]:
    pressed = placement[placement["bound"] != ""].set_index("variable")["bound"]
    if pressed.empty:
        return
    weight = _weights(structure).reindex(pressed.index)
    idle = pressed.index[weight < _NEGLIGIBLE_SHARE]
    names = weight.drop(idle).sort_values(ascending=False, kind="stable").index
    if names.empty:
        yield Verdict(
            "bounds",
            "note",
            "Only variables with little effect are at a bound",
            f"The best design has {listed(idle)} at a bound.",
            "They barely change the outputs, so wider bounds are unlikely to help.",
        )
        return
    detail = f"At a bound: {listed(f'{name} ({pressed[name]})' for name in names)}."
    if len(idle):
        detail += f" Also at a bound, but with little effect: {listed(idle, 3)}."
    yield Verdict(
        "bounds",
        "warning",
        f"The best design is pressed against {counted(len(names), 'bound')}",
        detail,
        "A better design may lie beyond. Where a bound is not a physical limit, widen it and run "
        "again; the trials so far are kept.",
    )


def _weights(structure: Structure | None) -> pd.Series:
    """Return each variable's largest possible share in any output, with the unexplained part."""
    if structure is None:
        return pd.Series(dtype=float)
    table = structure.importance
    unexplained = 1 - table.groupby("output")["share"].transform("sum")
    could = table["high"].fillna(1) + (unexplained - 0.05).clip(lower=0)
    return could.groupby(table["variable"]).max()


def on_margins(margins: pd.DataFrame) -> Iterator[Verdict]:
    """Name the active constraints. One on a vector counts once."""
    active = margins.loc[margins["status"] == "active", "constraint"].unique()
    if len(active):
        yield Verdict(
            "constraints",
            "note",
            f"{counted(len(active), 'constraint')} {'is' if len(active) == 1 else 'are'} active",
            f"The best design has little or no room on {listed(active, 3)}.",
            "Relaxing an active limit may allow a better design. Leave room there for tolerances "
            "and for the simulator's own error.",
        )


def on_noise(snapshot: Snapshot) -> Iterator[Verdict]:
    chosen = snapshot.front if snapshot.best is None else [snapshot.best]
    if not (snapshot.noisy and chosen):
        return
    if snapshot.best is None:
        how = "The model chose the designs on the front, and left out those that were only lucky."
        keeps, design = "the least sure keeps", "the design that you choose"
    else:
        how = (
            "The best design is the one that the model rates highest, which need not be the "
            "luckiest trial."
        )
        keeps, design = "it truly keeps", "that design"
    detail = f"{how} The values shown are as they were measured."
    sure = min(trial.diagnostics.get("probability_feasible", 1) for trial in chosen)
    if sure < 1:
        detail += f" The chance that {keeps} its limits is {percent(sure)}."
    advice = f"Repeat {design} a few times before relying on its outputs."
    yield Verdict("noise", "note", "The outputs are noisy", detail, advice)

"""Verdicts on what to do next: go on, relax a limit, or choose from the front."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.progress import margins_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.wording import (
    GO_ON,
    SURE,
    Units,
    Verdict,
    amount,
    between,
    interval,
    listed,
    number,
    percent,
    plain,
)
from pplsbo_ppl.store.trial import Trial

_LATE_GROWTH = 0.01  # of the hypervolume
_MOVES = 0.1  # of a variable's range
_ONE_BASIN = (
    "This cannot see a better design in another basin: a run from another seed checks that."
)


def on_headroom(
    table: pd.DataFrame, snapshot: Snapshot, slight: float, units: Units
) -> Iterator[Verdict]:
    """Say whether more trials would pay. A gain that is less than `slight` is not worth
    more trials.

    This is on the first screen, so it gives only the figures that are sure enough to act on.
    """
    assert snapshot.best is not None
    (gain, low, high), name = table.iloc[0], snapshot.problem.objective
    size, unit = abs(snapshot.best.outputs[name]), units.get(name)
    name = plain(name, 60)

    def stated(value: float) -> str:
        share = f" ({percent(value / size, fine=True)})" if 0 < value < size else ""
        return amount(value, unit, 2) + share

    if high < slight:
        detail = f"They would probably improve {name} by at most {stated(high)}."
        yield Verdict("headroom", "good", "More trials would gain little", detail, _ONE_BASIN)
    elif high == np.inf and gain < slight:
        detail = "The search has had too few trials to show that little is left."
        yield Verdict("headroom", "note", "It is too early to tell what is left", detail, GO_ON)
    elif gain >= slight:
        detail = f"The surrogate expects a better {name}, but is unsure by how much."
        if _is_sure(table).item():
            ends = between(number(low, 2), amount(high, unit, 2))
            detail = f"They may improve {name} by about {stated(gain)}; the 90% interval is {ends}."
        elif low >= slight:
            detail = f"They would probably improve {name} by at least {stated(low)}."
        yield Verdict("headroom", "note", "More trials are likely to pay", detail, GO_ON)
    else:
        detail = (
            f"Little gain in {name} is in sight, but the trials so far do not rule out a larger "
            "one."
        )
        advice = "If the budget allows, raise it and run again."
        yield Verdict("headroom", "note", "More trials may still pay", detail, advice)


def on_prices(prices: pd.DataFrame, problem: Formulation, units: Units) -> Iterator[Verdict]:
    """Give the first price that is sure enough to act on, or else say that none is."""
    prices = prices[prices["high"] > 0]
    if prices.empty:
        return
    if not (is_sure := _is_sure(prices).to_numpy()).any():
        detail = f"Relaxing {listed(prices['constraint'], 3)} may pay, but by how much is unsure."
        advice = "To price one, relax it and run again. The trials so far are kept."
        yield Verdict("prices", "note", "No price is sure enough to act on", detail, advice)
        return
    row, dearer = prices.iloc[is_sure.argmax()], prices["constraint"].iloc[: is_sure.argmax()]
    objective, unit = problem.objective, units.get(problem.objective)
    held = " that leaves the other objectives as they are" if len(problem.objectives) > 1 else ""
    headline = f"The dearest {row.kind} is {plain(row.constraint, 80)}"
    detail = (
        f"Relaxing it would improve {plain(objective, 60)} by {amount(row.price, unit, 3)} per "
        f"{units.get(row.constraint, 'unit')} (90% interval: "
        f"{interval(row.low, row.high)}), for a small change{held}."
    )
    if len(dearer) or problem.statistics:  # a limit on a probability has no price to compare
        headline = f"The {row.kind} {plain(row.constraint, 80)} has a clear price"
    if len(dearer):
        detail += f" Perhaps dearer, but less sure: {listed(dearer, 3)}."
    advice = "If it can be moved, change it and run again. The trials so far are kept."
    yield Verdict("prices", "note", headline, detail, advice)


def _is_sure(table: pd.DataFrame) -> pd.Series:
    """Tell which rows have an interval that is narrow enough for the first screen."""
    return (table["low"] > 0) & (table["high"] <= SURE * table["low"])


def on_baseline(snapshot: Snapshot) -> Iterator[Verdict]:
    problem, trial = snapshot.problem, snapshot.baseline
    if problem.baseline is None:
        return
    if trial is not None and trial._is_whole:
        if not trial.feasible:
            detail = f"In trial {trial.id}, {objection_to(snapshot, trial)}."
            advice = "The comparison with it stands, but it is no design to fall back on."
            yield Verdict("baseline", "note", "The baseline is not feasible", detail, advice)
        return
    advice = "Add its result from a table, to compare with it."
    if snapshot.simulations:  # any of its cases may have failed
        own = (t for t in snapshot.trials if not t.excluded and problem.is_baseline(t.params))
        trial = next((t for t in own if t.state == "failed"), trial)
    if trial is not None and trial.state == "failed":
        detail = f"Its simulation failed: “{plain(trial.error or 'no reason given')}”."
    elif trial is not None and trial.error:
        detail = f"Trial {trial.id} cannot be compared, since {plain(trial.error)}."
    elif objection := problem.objection(problem.baseline):
        detail = f"It is not simulated, since {plain(objection)}."
    else:
        detail, advice = "Nothing can be compared with it yet.", "The next run simulates it first."
    yield Verdict("baseline", "note", "The baseline has no result", detail, advice)


def objection_to(snapshot: Snapshot, trial: Trial) -> str:
    """Say why a complete trial is not feasible, as a clause."""
    rows = margins_of(snapshot, [trial])[0]
    broken = dict.fromkeys(row["constraint"] for row in rows if row["status"] == "violated")
    objection = snapshot.problem.objection(trial.params) or "it breaks a known constraint"
    return f"it breaks {listed(broken, 3)}" if broken else plain(objection)


def on_hypervolume(table: pd.DataFrame, is_waiting: bool = False) -> Iterator[Verdict]:
    volumes, window = table["hypervolume"], max(5, len(table) // 5)
    if len(volumes) < 2 * window:
        return
    growth = 1 - volumes.iloc[-window - 1] / volumes.iloc[-1]
    detail = f"The last {window} results added {percent(growth, fine=True)} of its hypervolume."
    if growth > _LATE_GROWTH:
        advice = "More trials are likely to pay: raise the budget and run again."
        yield Verdict("progress", "note", "The front is still advancing", detail, advice)
    elif is_waiting:
        detail += " But a design that may extend it has not been simulated in every case."
        yield Verdict("progress", "note", "The front may still advance", detail, GO_ON)
    else:
        advice = "Choose a design from it. To polish it, keep one objective and limit the others."
        yield Verdict("progress", "note", "The front has levelled off", detail, advice)


def on_trade_offs(rates: pd.DataFrame, front: pd.DataFrame, units: Units) -> Iterator[Verdict]:
    knee, first = front.loc[front["knee"], "id"].iloc[0], front["output"].iloc[0]
    is_usable = (rates["id"] == knee) & np.isfinite(rates["low"]) & _is_sure(rates)
    costs = [
        f"{amount(row.rate, units.get(first), 3)} of {plain(first, 40)} per "
        f"{units.get(row.output, 'unit')} of {plain(row.output, 40)} (90% interval: "
        f"{interval(row.low, row.high)})"
        for row in rates[is_usable].itertuples()
    ]
    if costs:
        where = f"trial {knee}" if knee >= 0 else "the knee"  # an estimated design is no trial
        detail = f"Near {where}, an improvement costs {listed(costs)}."
        yield Verdict("trade_offs", "note", "The trade-off at the knee", detail)


def on_along_front(table: pd.DataFrame) -> Iterator[Verdict]:
    if table["id"].nunique() < 2:
        return
    variables = table[table["kind"] == "variable"].groupby("name", sort=False)
    spans = variables["position"].max() - variables["position"].min()
    spans = spans.fillna(1.0 * (variables["value"].nunique() > 1)).sort_values(ascending=False)
    moving = spans.index[spans >= _MOVES]
    detail = f"Along it, the design changes in {listed(moving)}." if len(moving) else ""
    active = table[table["kind"] == "limit"].groupby("name", sort=False)["active"].all()
    for names, where in (active.index[active], "all along it"), (active.index[~active], "in part"):
        if len(names):
            detail += f" Active {where}: {listed(names, 3)}."
    if detail:
        verb = "shapes" if len(moving) == 1 else "shape"
        headline = f"{counted(len(moving), 'variable')} of {len(spans)} {verb} the front"
        yield Verdict("front", "note", headline, detail.strip())

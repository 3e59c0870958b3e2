"""Verdicts on a design under uncertain inputs."""

from collections.abc import Iterator

import pandas as pd

from pplsbo_ppl.analysis.estimated import is_chance
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.report.wording import (
    BLAMED,
    GO_ON,
    SURE,
    Units,
    Verdict,
    amount,
    chance,
    listed,
    percent,
    plain,
)
from pplsbo_ppl.store.trial import Trial

_SHARP = 1.5  # the ratio of an interval's ends, in the chance of failing
_SHARP_VALUE = 0.02  # the width of another interval, as a share of its value
_OFTEN = 1e-3  # a chance that the simulator fails


def on_no_answer(margins: pd.DataFrame | None) -> Iterator[Verdict]:
    """Say why there is no best design. `margins` are those of the design that comes nearest."""
    broken = [] if margins is None else margins.query("status == 'violated'")["constraint"].unique()
    detail = "No design keeps every limit at the cautious end of its 90% interval."
    if len(broken):
        detail += f" The closest may break {listed(broken, 3)}."
    yield Verdict(
        "infeasible",
        "warning",
        "No design is reliable enough yet",
        detail,
        "More simulations narrow the intervals. If that does not help, relax the limits or widen "
        "the bounds.",
    )


def on_intervals(
    snapshot: Snapshot, trial: Trial, margins: pd.DataFrame | None
) -> Iterator[Verdict]:
    """Say whether the surrogate's error still matters, in the objectives and the active limits."""
    problem, estimates = snapshot.problem, trial.diagnostics["estimates"]
    active = [] if margins is None else margins.query("status != 'slack'")["output"].tolist()
    vague = [each.name for each in problem.objectives if _is_vague(each.expression, trial)]
    for name in filter(estimates.__contains__, dict.fromkeys(active)):
        value, low, high = (estimates[name][key] for key in ("value", "low", "high"))
        if is_chance(problem, name):
            least, most = (1 - high, 1 - low) if value > 0.5 else (low, high)
            is_vague = most > _SHARP * least
        else:
            is_vague = high - low > _SHARP_VALUE * abs(value)
        if is_vague:
            vague.append(name)
    if vague:
        names = listed(dict.fromkeys(vague), 3)
        detail = (
            f"The surrogate is still unsure of {names}. The design allows for that, so "
            "a surer surrogate may find a better one."
        )
        yield Verdict("estimates", "note", "More simulations are likely to pay", detail, GO_ON)
    else:
        yield Verdict(
            "estimates",
            "good",
            "The estimates are sharp",
            "The surrogate's error, as widened by its check, leaves little doubt about the "
            "objective and the active limits at this design.",
            "They hold only if the inputs' distributions do, far into their tails. A run from "
            "another seed checks for a better design elsewhere.",
        )


def _is_vague(objective: Expression, trial: Trial) -> bool:
    """Tell whether the interval of any estimate that it reads moves it noticeably."""
    estimates = trial.diagnostics["estimates"]
    values = trial.params | {name: ends["value"] for name, ends in estimates.items()}
    size = abs(objective.evaluate(values))
    for name in filter(estimates.__contains__, objective.names):
        one = objective.evaluate(values | {name: estimates[name]["low"]})
        other = objective.evaluate(values | {name: estimates[name]["high"]})
        if not abs(one - other) <= _SHARP_VALUE * size:
            return True
    return False


def on_blame(blame: pd.DataFrame) -> Iterator[Verdict]:
    if blame.empty:
        return
    sentences = []
    for output, rows in list(blame.groupby("output", sort=False))[:3]:
        leading = rows[rows["share"] >= min(BLAMED, rows["share"].max())].head(4)
        names = leading["input"]
        names = names.mask(leading["kind"] == "scatter", "scatter in " + names)
        shares = map("{} ({})".format, names, map(percent, leading["share"]))
        sentences.append(f"For {plain(output, 80)}: {listed(shares)}.")
    advice = "Knowing or controlling those better would allow a better design."
    yield Verdict("blame", "note", "The inputs that are to blame", " ".join(sentences), advice)


def on_nines(
    nines: pd.DataFrame, snapshot: Snapshot, trial: Trial, units: Units
) -> Iterator[Verdict]:
    """Give the dearest cost of another nine that is sure enough for the first screen."""
    known = nines[(nines["cost"] > 0) & (nines["high"] <= SURE * nines["cost"])]
    if known.empty or not trial.feasible:
        return
    row, name = known.loc[known["cost"].idxmax()], snapshot.problem.objective
    size, cost = abs(trial.outputs[name]), amount(row["cost"], units.get(name), 2)
    if row["cost"] < size:
        cost += f" ({percent(row['cost'] / size, fine=True)})"
    detail = (
        f"Taking the limit on {plain(row['output'], 80)} from {chance(row['limit'])} to "
        f"{chance(row['stricter'])} would worsen {plain(name, 60)} by about {cost}."
    )
    advice = "To get that design, change the limit and run again. The trials so far are kept."
    yield Verdict("nines", "note", "What another nine would cost", detail, advice)


def on_failing(failing: float) -> Iterator[Verdict]:
    if failing >= _OFTEN:
        yield Verdict(
            "failing",
            "warning",
            "The simulator may fail for this design",
            f"It is expected to fail for {percent(failing, fine=True)} of the uncertain inputs' "
            "values. Each probability counts those as failures of the design.",
            "If they are only the solver's, mend it and run again.",
        )

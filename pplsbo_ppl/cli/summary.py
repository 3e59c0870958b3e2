"""Where a study stands, as text and as JSON. No JAX."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.optima import Optimum, distinct_optima
from pplsbo_ppl.cli.findings import Findings
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.wording import against_best, number, percent, plain
from pplsbo_ppl.run.progress import broken_limits, duration
from pplsbo_ppl.run.watch.activity import WHEREABOUTS, Activity
from pplsbo_ppl.store.trial import Trial

_ESTIMATED = ("estimated", "simulations", "estimates")  # the diagnostics of an estimated design
_STATES = ("complete", "failed", "pending")
_LEAST_CHANCE = 1e-7  # below it, a probability is written as "under" that
_MOST_ENTRIES = 12
_MOST_OF_FRONT = 30
_MOST_OUTPUTS = 20  # beyond those that the problem needs


def block(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    """Return a heading, and under it two aligned columns."""
    pairs = [(plain(name), text) for name, text in rows]
    width = min(40, max((len(name) for name, _ in pairs), default=0))
    return "\n".join([heading, *(f"  {name:<{width}}  {text}".rstrip() for name, text in pairs)])


def value_text(value: Any) -> str:
    """Write an output, and cut it short if it is a long vector."""
    if isinstance(value, dict):
        entries = [f"{plain(name)} {_entry_text(entry)}" for name, entry in value.items()]
    elif isinstance(value, list):
        entries = [number(entry) for entry in value]
    else:
        return number(value)
    if len(entries) > _MOST_ENTRIES:
        entries = [*entries[: _MOST_ENTRIES - 1], "…", f"{entries[-1]} ({len(entries)} values)"]
    return ", ".join(entries)


def _entry_text(entry: Any) -> str:
    return f"[{value_text(entry)}]" if isinstance(entry, list | dict) else number(entry)


def design_block(params: Mapping[str, Any]) -> str:
    """Write a design with every digit, since a rounded one may break an active constraint."""
    return block("Variables", ((name, plain(value)) for name, value in params.items()))


def outputs_block(problem: Formulation, outputs: Mapping[str, Any]) -> str:
    others = [name for name in outputs if name not in problem.outputs]
    shown = [name for name in (*problem.outputs, *others[:_MOST_OUTPUTS]) if name in outputs]
    rows = [(name, value_text(outputs[name])) for name in shown]
    if len(others) > _MOST_OUTPUTS:
        rows.append(("…", f"and {len(others) - _MOST_OUTPUTS} more"))
    return block("Outputs", rows)


def limits_met(problem: Formulation, trials: Sequence[Trial]) -> list[tuple[str, int]]:
    """Return each constraint on the outputs, and how many of these complete trials keep it."""
    values = np.array([problem.measure(trial.params, trial.outputs) for trial in trials])
    kept = ((problem.lower <= values) & (values <= problem.upper))[:, len(problem.objectives) :]
    wholly: dict[str, Any] = {}  # the limits on a vector's entries share their text
    for constraint, column in zip(problem.modelled, kept.T, strict=True):
        wholly[constraint.text] = wholly.get(constraint.text, True) & column
    return [(text, int(column.sum())) for text, column in wholly.items()]


def tally(trials: Sequence[Trial]) -> str:
    text = ", ".join(f"{count} {state}" for state, count in _counts(trials).items())
    excluded = sum(trial.excluded for trial in trials)
    if excluded:
        text += f"; {excluded} of them excluded"
    if stale := sum(trial._is_unsettled for trial in trials):
        text += f"; {stale} of them stale"
    return text


def front_block(problem: Formulation, front: Sequence[Trial]) -> str:
    """Write a row of objectives for each trial on the front, or for an even choice of them."""
    names = [objective.name for objective in problem.objectives]
    places = np.unique(np.linspace(0, len(front) - 1, _MOST_OF_FRONT).round().astype(int))
    rows = [["trial", *map(plain, names)]]
    rows += [[str(front[p].id), *(number(front[p].outputs[n]) for n in names)] for p in places]
    if problem.uncertainty:  # these designs are no trials
        rows = [row[1:] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    some = f", of which {len(places)} are shown" if len(places) < len(front) else ""
    heading = f"Pareto front: {counted(len(front), 'feasible design')} that no other beats{some}"
    if "probability_feasible" in front[0].diagnostics:
        sure = min(trial.diagnostics["probability_feasible"] for trial in front)
        lines.append("The results are noisy, so a model chose these, and they are as measured.")
        if sure < 1:
            lines.append(f"The chance that the least sure keeps its limits is {percent(sure)}.")
    return "\n".join([heading, *lines, "`pplsbo export --front` gives their variables."])


def as_text(findings: Findings) -> str:
    problem, trials = findings.problem, findings.trials
    heading = f"Trials: {tally(trials)}{_by_level(problem, trials)}{_by_case(problem, trials)}"
    return f"{heading}\n{_answer(findings)}"


def _answer(findings: Findings) -> str:
    problem, trials, best = findings.problem, findings.trials, findings.best
    if findings.question:
        return f"No design can be named best yet. {plain(findings.question, 2000)}"
    if problem.uncertainty:
        return _estimated(findings)
    if findings.front:
        return front_block(problem, findings.front)
    if best is None and problem.cases:
        return _none_in_every_case(problem, trials)
    if best is None:
        return _none_feasible(problem, trials)
    if problem.observed:
        return _calibrated(findings, best)
    value = f"{plain(problem.objective)} = {number(best.outputs[problem.objective])}"
    if (sure := best.diagnostics.get("probability_feasible", 1)) < 1:
        chance = f"{min(sure, 0.99):.0%}"  # never rounded up to a certainty
        value += f", with a {chance} chance of keeping its limits once the noise is taken out"
    kind = "Best design that holds in every case" if problem.cases else "Best feasible design"
    if findings.is_lucky:
        kind = "The results are noisy, and `pplsbo report` has yet to pick the best. Best observed"
    parts = [
        f"{kind}: trial {best.id}, {value}",
        design_block(best.params),
        outputs_block(problem, best.outputs),
    ]
    if optima := _optima(findings):
        rows = [(f"trial {each.trial.id}", _optimum_text(problem, each)) for each in optima]
        parts.append(block("Distinct optima", rows))
    return "\n".join(parts)


def _estimated(findings: Findings) -> str:
    """Describe the best design or the front under uncertainty, as a model estimates them."""
    problem, best = findings.problem, findings.best
    designs = [best] if best else findings.front
    if findings.warning:
        return f"No design can be named best yet. {plain(findings.warning, 2000)}"
    if not designs and findings.is_fitted:
        return (
            "No design can yet be shown to meet every limit. The model may need more simulations; "
            "the report says how near it has come."
        )
    if not designs:
        return (
            "No estimate of a design that meets every limit is stored. One is made at the end of "
            "a run, and by `pplsbo report`."
        )
    simulations = counted(designs[0].diagnostics["simulations"], "simulation")
    caveat = f"These figures are a model's estimates, from {simulations}, and not results."
    if not best:
        return f"{front_block(problem, designs)}\n{caveat}"
    estimates = best.diagnostics["estimates"]
    rows = [(name, _estimate_text(problem, name, **each)) for name, each in estimates.items()]
    value = f"{plain(problem.objective)} = {number(best.outputs[problem.objective])}"
    parts = [f"Best design, as drawn: {value}", design_block(best.params)]
    return "\n".join([*parts, block("Estimates, with 90% intervals", rows), caveat])


def _estimate_text(problem: Formulation, name: str, value: float, low: float, high: float) -> str:
    statistic = problem.statistics.get(name)
    if statistic and statistic.kind == "probability":
        return f"{_chance(value)} ({_chance(low)} to {_chance(high)})"
    return _with_interval(value, low, high)


def _with_interval(value: float, low: float, high: float) -> str:
    """Write a number with its interval, in enough digits to keep two of the interval's width."""
    digits, size = 6, max(abs(low), abs(high))
    if 0 < high - low < math.inf:
        digits = min(max(math.ceil(math.log10(size / (high - low))) + 2, 3), 8)
    return f"{number(value, digits)} ({number(low, digits)} to {number(high, digits)})"


def _chance(probability: float) -> str:
    """Keep three digits of the distance from 0 and from 1, and never claim either."""
    margin = min(probability, 1 - probability)
    if margin < _LEAST_CHANCE:
        return f"under {_LEAST_CHANCE:.7f}" if probability < 0.5 else f"over {1 - _LEAST_CHANCE}"
    return f"{probability:.{2 - math.floor(math.log10(margin))}f}"


def _calibrated(findings: Findings, best: Trial) -> str:
    misfit = number(best.outputs[findings.problem.objective])
    parts = [f"Most probable trial: {best.id}, misfit = {misfit}", design_block(best.params)]
    rows = [
        (name, _with_interval(each.mean, each.low, each.high))
        for name, each in findings.posterior.items()
    ]
    if rows:
        parts.append(block("Posterior means, with 90% intervals", rows))
    elif not findings.is_fitted:
        parts.append("The posterior is sampled at the end of a run, and by `pplsbo report`.")
    if findings.warning:
        parts.append(f"Warning: {plain(findings.warning, 2000)}")
    return "\n".join(parts)


def _optima(findings: Findings) -> list[Optimum]:
    if findings.problem.has_contexts:  # they are compared as single trials
        return []
    return distinct_optima(findings.problem, findings.trials, findings.best)


def _optimum_text(problem: Formulation, optimum: Optimum) -> str:
    value = f"{plain(problem.objective)} = {number(optimum.value)}"
    return f"{value}, {against_best(optimum)}"


def _by_level(problem: Formulation, trials: Sequence[Trial]) -> str:
    rows = [
        (str(level), f"{tally(own)}; {problem.levels.spent(own):.4g} of the budget")
        for level, own in _at_each_level(problem, trials).items()
    ]
    return "\n" + block("Levels", rows) if rows else ""


def _by_case(problem: Formulation, trials: Sequence[Trial]) -> str:
    rows = [(str(case), tally(own)) for case, own in _in_each_case(problem, trials).items()]
    return "\n" + block("Cases", rows) if rows else ""


def _in_each_case(problem: Formulation, trials: Sequence[Trial]) -> dict[Any, list[Trial]]:
    cases = problem.cases
    found: dict[Any, list[Trial]] = {name: [] for name in cases.names} if cases else {}
    for trial in trials if cases else ():
        if (case := cases.of(trial.params)) >= 0:
            found[cases.names[case]].append(trial)
    return found


def _at_each_level(problem: Formulation, trials: Sequence[Trial]) -> dict[Any, list[Trial]]:
    levels = problem.levels
    return {
        value: [trial for trial in trials if levels.of(trial.params) == level]
        for level, value in enumerate(levels.values if levels else ())
    }


def activity_text(activity: Activity) -> str:
    parts = [f"{heading}: {plain(text, 2000)}" for heading, text in activity.facts()]
    rows = [
        (f"trial {trial.id}", f"out for {duration(trial.seconds)}: {WHEREABOUTS[trial.state]}")
        for trial in activity.pending
    ]
    return "\n".join([*parts, block("Pending", rows)] if rows else parts)


def as_json(findings: Findings, activity: Activity, queue: Sequence[Mapping[str, Any]]) -> str:
    problem, trials, best = findings.problem, findings.trials, findings.best
    data = {
        "objective": problem.objective,
        "maximize": problem.maximize,
        "trials": len(trials),
        "counts": _counts(trials),
        "feasible": sum(trial.feasible and not trial.excluded for trial in trials),
        "excluded": sum(trial.excluded for trial in trials),
        "best": best and _design_data(best),
        "running": activity.is_running,
        "pending": [asdict(trial) for trial in activity.pending],
        "last_result": _timestamp(activity.last_result),
        "estimated_end": _timestamp(activity.end),
    }
    if findings.question:
        data["question"] = findings.question
    if queue:
        data["queued"] = list(queue)
    if optima := _optima(findings):
        data["optima"] = [
            {
                "id": each.trial.id,
                "params": problem.declared.nested(problem.declared.flat(each.trial.params)),
                "outputs": each.trial.outputs,
                "behind": each.behind,
                "differs": list(each.differs),
            }
            for each in optima
        ]
    if stale := [trial.id for trial in trials if trial._is_unsettled]:
        data["stale"] = stale
    if problem.levels:
        data["levels"] = [
            {"level": level, "counts": _counts(own), "spent": problem.levels.spent(own)}
            for level, own in _at_each_level(problem, trials).items()
        ]
    if problem.cases:
        in_each = _in_each_case(problem, trials)
        data["cases"] = [{"case": case, "counts": _counts(own)} for case, own in in_each.items()]
    if problem.uncertainty:
        data["feasible"] = None  # no single trial can show that
    if findings.posterior:
        data["posterior"] = {name: each._asdict() for name, each in findings.posterior.items()}
    if findings.warning:
        data["doubts"] = findings.warning
    if len(problem.objectives) > 1:
        data["objectives"] = [{"name": o.name, "maximize": o.sign < 0} for o in problem.objectives]
        data["front"] = [_design_data(design) for design in findings.front]
        data["objective"] = data["maximize"] = None
    return json.dumps(_finite(data), indent=2, allow_nan=False)


def _design_data(design: Trial) -> dict[str, Any]:
    data = {"id": design.id, "params": design.params, "outputs": design.outputs}
    if "estimates" in design.diagnostics:  # then it is no trial
        return data | {"id": None} | {key: design.diagnostics[key] for key in _ESTIMATED}
    return data


def _timestamp(when: float | None) -> str | None:
    if when is None:
        return None
    return datetime.fromtimestamp(when).astimezone().isoformat(timespec="seconds")


def _counts(trials: Sequence[Trial]) -> dict[str, int]:
    return {state: sum(trial.state == state for trial in trials) for state in _STATES}


def _could_be_best(problem: Formulation, trials: Sequence[Trial]) -> list[Trial]:
    """Return the trials that only a limit on the outputs can keep from being the best."""
    usable = [trial for trial in trials if trial._is_whole and trial.eligible]
    return [t for t in usable if not t.excluded and problem.levels.is_last(t.params)]


def _none_feasible(problem: Formulation, trials: Sequence[Trial]) -> str:
    verdict = "No feasible design yet."
    usable = _could_be_best(problem, trials)
    if not usable:
        return verdict
    among = counted(len(usable), "complete trial")
    rows = ((text, f"met by {count} of {among}") for text, count in limits_met(problem, usable))
    return block(verdict, rows)


def _none_in_every_case(problem: Formulation, trials: Sequence[Trial]) -> str:
    usable = _could_be_best(problem, trials)
    broken = Counter(text for trial in usable for text in broken_limits(problem, trial))
    among = counted(len(usable), "complete trial")
    rows = ((text, f"broken by {count} of {among}") for text, count in broken.most_common())
    return block("No design is yet known to hold in every case.", rows)


def _finite(data: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data

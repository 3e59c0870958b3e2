"""What a study's models say of its designs, where some inputs are uncertain.

Every function takes the snapshot of the simulations, which is `snapshot.simulations`.

d: columns of the designer's cube
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pplsbo_ppl.analysis.cases import CASE_WITHOUT_RESULT
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.limits import LEAST_CHANCE
from pplsbo_ppl.problem.shapes import assembled, entry_names
from pplsbo_ppl.quantities.estimator import PRECISE, Estimator
from pplsbo_ppl.quantities.outputs import modelled
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.quantities.reliable import (
    CAUTIOUS,
    Solver,
    box_round,
    estimates,
    keeps_limits,
    reliable_designs,
    tail_of,
)
from pplsbo_ppl.quantities.statistics import Anchor, Chance, Statistics
from pplsbo_ppl.quantities.tails import normal_scores
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.coupling import Coupling

NOTE = "These are a model's estimates, for a design that has not been simulated as such."
_ENOUGH = 30  # results for an estimate, however many inputs there are
_FAIR = 1024  # samples for a prediction
_NINE_REACH = 0.5  # of the search for a design with another nine, in the cube


@dataclass(frozen=True, eq=False)
class Reliability:
    """How one design fares. `low` and `high` are the ends of a 90% interval."""

    trial: Trial  # the design as drawn, with its estimated outputs
    # A row for each statistic and plain output: name, kind, value, low, high, the `lower` and
    # `upper` limits on it by itself, and whether the whole interval `meets` them
    estimates: pd.DataFrame
    # A row for each probability and each uncertain or scattered input, the largest share first:
    # name, input, kind ("uncertain" or "scatter") and share
    blame: pd.DataFrame
    # A row for each probability that has a limit: name, its `limit`, the `stricter` one that allows
    # a tenth of the failures, and the `cost` of that in the first objective's units, with `high`
    # for the cautious cost. A cost is NaN where the surrogate knows no such design.
    nines: pd.DataFrame
    # With cases, a row for each probability and each case that decides some of its failures: name,
    # the number of the case, and its share, the largest first
    cases: pd.DataFrame
    failing: float  # the chance that the simulator fails for this design, in some case


def estimator_of(simulations: Snapshot, level: int | None = None) -> Estimator:
    """Fit the simulations up to a level of fidelity, by default the last."""
    data = simulations.data.up_to(level)
    data = data.take(data.status != Status.PENDING).thinned()
    complete = data.take(data.status == Status.COMPLETE)
    least = min(data.region.dim + 2, _ENOUGH)  # with fewer, some input's effect is only a guess
    if len(complete) < least or len(data.results) < 2:
        at_last = ", two of them at the last level" if data.target else ""
        raise Unavailable(
            f"Estimates under uncertain inputs need {least} complete simulations{at_last}, and "
            f"the study has {len(complete)}. Run or add more first."
        )
    if len(np.unique(complete.cases[complete.cases >= 0])) < len(data.problem.cases):
        raise Unavailable(CASE_WITHOUT_RESULT)
    return Estimator(simulations.fit(modelled(data)), data)


def estimated_trials(simulations: Snapshot) -> list[Trial]:
    """Return the best design or the front, as trials whose ids count down from -1."""
    try:
        estimator = estimator_of(simulations)
    except Unavailable:
        return []
    with one_thread(len(estimator.data)):
        anchors = reliable_designs(estimator)
        return [_as_trial(estimator, anchor, -1 - at) for at, anchor in enumerate(anchors)]


def find_reliability(simulations: Snapshot, params: Mapping[str, Any] | None = None) -> Reliability:
    """Assess the design with these params, as drawn; by default the one that comes nearest to
    meeting the limits, which is for a study that has no best design."""
    estimator = estimator_of(simulations)
    with one_thread(len(estimator.data)):
        design = _design(estimator, params)
        anchor = estimator.anchor(design, PRECISE)
        found, limits = estimates(estimator, anchor), estimator.goals.smooth.output_limits.T
        rows = [
            (output.name, output.kind, *found[output.name], *own)
            for output, own in zip(estimator.outputs, limits, strict=True)
        ]
        columns = ["name", "kind", "value", "low", "high", "lower", "upper"]
        table = pd.DataFrame(rows, columns=columns)
        table["meets"] = (table["lower"] <= table["low"]) & (table["high"] <= table["upper"])
        blame, nines = _blame(estimator, anchor), _nines(estimator, design)
        is_feasible = keeps_limits(estimator, anchor) and estimator.region.allows(design[None])[0]
        trial = replace(_as_trial(estimator, anchor, -1), feasible=bool(is_feasible))
        return Reliability(
            trial, table, blame, nines, _cases(estimator, anchor), _failing(estimator, design)
        )


def of_designs(
    simulations: Snapshot, level: int | None, every_output: bool, featured: Sequence[Trial] = ()
) -> tuple["_StatisticsForReaders", Observations]:
    """See `Snapshot.modelled`. For `every_output`, as predictions ask, each design is sampled by
    itself. Otherwise the posterior is smooth, and exact at the `featured` designs."""
    estimator = estimator_of(simulations, level)
    results, flat = estimator.data.results, estimator.problem.declared.flat
    designs = estimator.space.nearest_designs(results.designs)
    anchored = estimator.region.encode([flat(trial.params) for trial in featured])
    with one_thread(len(results)):
        anchors = [estimator.anchor(at, _FAIR) for at in (anchored if featured else designs[-1:])]
        rows = estimator.quantities(anchors, designs).data
    posterior = _StatisticsForReaders(anchors, estimator.warps)
    posterior.afresh = estimator.unlimited() if every_output else None
    return posterior, replace(rows, ids=results.ids)


class _StatisticsForReaders(Statistics):
    """Statistics, with the rest of `ForReaders`."""

    coupling = Coupling([])
    failures = None  # a probability already counts them
    afresh: Estimator | None = None  # if given, it samples at every design that is asked about

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        if self.afresh is None or not len(designs):
            return super().moments(designs, gradients)
        anchors = (self.afresh.anchor(design, _FAIR) for design in designs)
        return Moments.joined([each.moments(each.design[None], gradients) for each in anchors], 0)


def _design(estimator: Estimator, params: Mapping[str, Any] | None) -> np.ndarray:
    if params is not None:
        return estimator.region.encode([estimator.problem.declared.flat(params)])[0]
    latest = estimator.space.nearest_designs(estimator.data.results.designs[-1:])[0]
    solver = Solver(estimator, np.random.default_rng(0), held=latest)
    return solver.cautious(solver.starts(1)).design


def _as_trial(estimator: Estimator, anchor: Anchor, number: int) -> Trial:
    problem, found = estimator.problem, estimates(estimator, anchor)
    params = problem.levels.at(estimator.region.params(anchor.design), problem.levels.last)
    flat = {name: estimate.value for name, estimate in found.items()}
    outputs: dict[str, Any] = dict(flat)
    for name, shape in problem.needed.items():  # a vector is a list or a dict, as in any trial
        if all(entry in flat for entry in entry_names(name, shape)):
            outputs = {key: v for key, v in outputs.items() if key not in entry_names(name, shape)}
            outputs[name] = assembled(shape, [flat[entry] for entry in entry_names(name, shape)])
    diagnostics = {
        "estimated": NOTE,
        "simulations": len(estimator.data),
        "estimates": {name: estimate._asdict() for name, estimate in found.items()},
    }
    outputs |= problem.computed(params | flat)
    nested = problem.declared.nested(params)
    return Trial(number, "complete", nested, outputs, feasible=True, diagnostics=diagnostics)


def _blame(estimator: Estimator, anchor: Anchor) -> pd.DataFrame:
    uncertainty, rows = estimator.space.uncertainty, []
    for column, output in enumerate(estimator.outputs):
        if output.kind == "probability":
            shares = tail_of(estimator, anchor, column, _FAIR).blame()
            for place in np.argsort(-shares, kind="stable"):
                kind = "uncertain" if place < len(uncertainty.names) else "scatter"
                rows.append((output.name, uncertainty.labels[place], kind, shares[place]))
    return pd.DataFrame(rows, columns=["name", "input", "kind", "share"])


def _cases(estimator: Estimator, anchor: Anchor) -> pd.DataFrame:
    """Share each probability's failures among the cases, equally where a formula reads several."""
    problem, rows = estimator.space.problem, []
    for column, (output, part) in enumerate(zip(estimator.outputs, anchor.parts, strict=True)):
        if not (problem.cases and isinstance(part, Chance)):
            continue
        shares = np.zeros(len(problem.cases))
        for margin, scores, share in zip(*part.tail.points, part.tail.shares, strict=True):
            own = estimator.cases_of(column, margin, anchor.design, scores)
            shares[own] += share / max(len(own), 1)
        order = np.argsort(-shares, kind="stable").tolist()
        rows += [(output.name, case, shares[case]) for case in order if shares[case] > 1e-3]
    return pd.DataFrame(rows, columns=["name", "case", "share"])


def _nines(estimator: Estimator, design: np.ndarray) -> pd.DataFrame:
    """Solve the problem as it is and with each stricter limit. Any other objectives are held."""

    def objective(own: Estimator, back_off: BackOff) -> float:
        solver = Solver(own, np.random.default_rng(0), held=design)
        solved = solver.solve(design, box_round(design, _NINE_REACH), back_off, rounds=3)
        medians = solved.programme.pieces.quantities.medians(solved.design[None])
        return own.goals.signs[0] * medians[0, 0] if solved.solution.holds else np.nan

    rows, usual = [], None
    for column, output in enumerate(estimator.outputs):
        if output.kind != "probability" or output.target is None:
            continue
        usual = objective(estimator, BackOff()) if usual is None else usual
        limit, failures = estimator.goals.limits[column][0], ndtr(-output.target) / 10
        stricter = float(f"{1 - failures if output.sign > 0 else failures:.12g}")
        costs = [np.nan, np.nan]
        if failures >= 0.999 * LEAST_CHANCE:
            other = estimator.with_limit(column, stricter)
            cost = np.maximum(objective(other, BackOff()) - usual, 0)
            costs = [cost, np.maximum(objective(other, CAUTIOUS) - usual, cost)]
        rows.append((output.name, limit, stricter, *costs))
    return pd.DataFrame(rows, columns=["name", "limit", "stricter", "cost", "high"])


def _failing(estimator: Estimator, design: np.ndarray) -> float:
    if estimator.edge is None:
        return 0.0
    points = estimator.space.points_of(design, normal_scores(estimator.space.dim, PRECISE))
    return float((estimator.edge.moments(points).mean > 0).any(axis=1).mean())

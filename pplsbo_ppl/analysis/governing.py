"""Which case decides each objective and limit, and which cases never did. No JAX.

A limit or an objective is the worst of its smooth pieces, and a piece belongs to the cases whose
outputs it reads.

g: designs    k: cases    p: pieces
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.progress import ACTIVE
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.context_scope import in_case
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.pieces import pieces
from pplsbo_ppl.store.trial import Trial

Blamed = Mapping[str, frozenset[int]]  # for a probability, the cases in which it mostly fails
_TIE, _ESTIMATED_TIE = 1e-9, 1e-3  # relative; a model's estimates of equal values differ a little
_SPREAD_OF = 0.9  # the quantile of the designs' distances from a limit that gives it a scale


class _Piece(NamedTuple):
    expression: Expression
    sign: int  # times this, more is worse
    limit: float  # 0 for a piece of an objective
    outputs: list[str]  # by case, that it reads
    cases: frozenset[int]
    jointly: bool  # whether it combines several cases, as a mean does


@dataclass(frozen=True, eq=False)
class _Goal:
    """An objective or a written constraint, with all its entries."""

    text: str
    kind: str  # "objective" or "limit"
    pieces: list[_Piece]

    def excess(self, values: Mapping[str, Any], count: int) -> np.ndarray:
        """Return (g, p) how far each piece is beyond its limit. One that is undefined is
        the worst."""
        each = [p.sign * (p.expression.evaluate(values) - p.limit) for p in self.pieces]
        found = np.column_stack([np.broadcast_to(own, count) for own in each])
        return np.where(np.isnan(found), np.inf, found)

    def worst(self, excess: np.ndarray) -> list[_Piece]:
        """Return the worst piece by its (p,) excess, and then those that all but tie with it, as
        they do at an optimum."""
        first = excess.argmax()
        if np.isinf(excess[first]):
            return [self.pieces[first]]
        size = abs(self.pieces[first].limit if self.kind == "limit" else excess[first])
        near = ACTIVE * min(size or np.inf, np.ptp(excess))
        order = np.argsort(-excess, kind="stable")
        return [self.pieces[place] for place in order if excess[place] >= excess[first] - near]

    def deciding(self, excess: np.ndarray, count: int, tie: float = _TIE) -> frozenset[int]:
        """Return the cases of the worst pieces; none if each of `count` cases gives the same."""
        value = abs(excess.max()) + max(abs(piece.limit) for piece in self.pieces)
        ties = np.flatnonzero(np.isclose(excess, excess.max(), 0, np.nan_to_num(tie * value)))
        alone = {self.pieces[place].cases for place in ties if len(self.pieces[place].cases) == 1}
        if len(alone) == count > 1:
            return frozenset()
        return frozenset[int]().union(*(piece.cases for piece in self.worst(excess)))


def find_deciding(
    snapshot: Snapshot, trial: Trial | None, margins: pd.DataFrame | None, blamed: Blamed
) -> pd.DataFrame:
    """Return a row for each objective or limit, and each case that decides it at `trial`.

    The case is None where all give the same. `margins` is that table, if the problem has limits.
    """
    problem = _joint(snapshot)
    if trial is None:
        raise Unavailable("No design has been judged in every case yet.")
    values = {**trial.params, **trial.outputs}
    statuses = {}
    if margins is not None:
        statuses = margins.groupby("constraint")["status"].first().to_dict()
    rows = []
    for goal in _goals(problem, blamed):
        excess = goal.excess(values, 1)[0]
        tie = _ESTIMATED_TIE if problem.uncertainty and goal.kind == "objective" else _TIE
        worst, cases = goal.worst(excess), goal.deciding(excess, len(problem.cases), tie)
        status = statuses[goal.text] if goal.kind == "limit" else "objective"
        for case in sorted(cases) or [-1]:
            piece = next((piece for piece in worst if case in piece.cases), worst[0])
            name = problem.cases.names[case] if cases else None
            output = problem.by_case[piece.outputs[0]][0]
            rows.append((goal.text, status, name, output, piece.jointly))
    columns = ["constraint", "status", "case", "output", "jointly"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype({"jointly": bool})


def outputs_by_case(snapshot: Snapshot, trial: Trial | None) -> pd.DataFrame:
    """Return a row for each case and each output that the problem reads, as simulated
    at `trial`."""
    problem = _joint(snapshot)
    if problem.uncertainty:
        raise Needless("With uncertain inputs, no one simulation gives a design's outputs.")
    if trial is None:
        raise Unavailable("No design has been simulated in every case yet.")
    rows = [
        (case, output, value)
        for case in problem.cases.names
        for output in problem.outputs
        if is_number(value := trial.outputs.get(in_case(output, case)))
    ]
    table = pd.DataFrame(rows, columns=["case", "output", "value"], dtype=object)
    return table.astype({"value": float})


def count_by_case(snapshot: Snapshot) -> pd.DataFrame:
    """Return a row for each case, with its simulations at every level."""
    problem = _joint(snapshot)
    assert snapshot.simulations
    states = ("complete", "failed", "pending")
    counts = np.zeros((len(problem.cases), len(states)), int)
    for trial in snapshot.simulations.trials:
        if not trial.excluded and (case := problem.cases.of(trial.params)) >= 0:
            counts[case, states.index(trial.state)] += 1
    names = pd.Series(problem.cases.names, dtype=object)
    return pd.DataFrame({"case": names, **dict(zip(states, counts.T, strict=True))})


def times_worst(snapshot: Snapshot, designs: Observations) -> np.ndarray:
    """Count (k,) at how many of the `designs` each case decides an objective, or a limit that is
    broken or nearly so. Their outputs are estimates wherever they were not simulated."""
    problem, count = _joint(snapshot), len(designs)
    values = dict(zip(designs.goals.outputs, designs.outputs.T, strict=True))
    values |= designs.region.decode(designs.designs.clip(0, 1)) | designs.region.fixed
    is_worst = np.zeros((count, len(problem.cases)), bool)
    for goal in _goals(problem, {}):
        excess = goal.excess(values, count)
        distances = np.abs(np.nan_to_num(excess.max(axis=1)))
        near = ACTIVE * np.quantile(distances, _SPREAD_OF)
        for row, own in enumerate(excess):
            if goal.kind == "objective" or own.max() >= -near:
                is_worst[row, list(goal.deciding(own, len(problem.cases)))] = True
    return is_worst.sum(axis=0)


def with_estimates(convergence: pd.DataFrame, designs: Observations) -> pd.DataFrame:
    """Add the `estimate` of each design that lacks a case, at its last trial, and whether it is
    `hopeful`, which is to say expected to keep its limits."""
    ids = convergence["id"]
    estimates = ids.map(pd.Series(designs.unsigned_values[:, 0], designs.ids))
    estimates = estimates.where(convergence["value"].isna())
    hopeful = estimates.notna() & ids.isin(designs.ids[designs.feasible])
    return convergence.assign(estimate=estimates, hopeful=hopeful)


def cases_lacking(snapshot: Snapshot) -> tuple[int, list[Any]] | None:
    """Return a trial of the design that lacks a result in the fewest cases, and those cases.

    It is None if every design at the last level has failed in some case, or there is none.
    """
    assert snapshot.simulations
    data, names = snapshot.simulations.data, snapshot.simulations.problem.cases.names
    data = data.take((data.contexts == data.target) & (data.cases >= 0) & data.eligible)
    data = data.take(~np.isin(data.firsts, data.failed.firsts))
    if not len(data):
        return None
    firsts, designs = np.unique(data.firsts, return_inverse=True)
    has, is_complete = np.zeros((len(firsts), len(names)), bool), data.status == Status.COMPLETE
    has[designs[is_complete], data.cases[is_complete]] = True
    nearest = has.sum(axis=1).argmax()
    return int(firsts[nearest]), [names[case] for case in np.flatnonzero(~has[nearest]).tolist()]


def _joint(snapshot: Snapshot) -> Formulation:
    """Return the problem of one simulation, which must have cases."""
    if snapshot.simulations is None or not snapshot.simulations.problem.cases:
        raise Needless("The problem has no cases.")
    return snapshot.simulations.problem


def _goals(problem: Formulation, blamed: Blamed) -> list[_Goal]:
    designed = problem.designed
    goals: dict[tuple[str, str], list[_Piece]] = {}
    for objective in designed.objectives:
        own = _pieces(problem, objective.expression, objective.sign, 0.0, blamed)
        goals[objective.name, "objective"] = list(own)
    for limit in designed.modelled:
        for sign, end in (1, limit.upper), (-1, limit.lower):
            if np.isfinite(end):
                own = _pieces(problem, limit.expression, sign, end, blamed)
                goals.setdefault((limit.text, "limit"), []).extend(own)
    return [_Goal(text, kind, own) for (text, kind), own in goals.items() if own]


def _pieces(
    problem: Formulation, formula: Expression, sign: int, limit: float, blamed: Blamed
) -> Iterator[_Piece]:
    """Yield the pieces that read a simulator's output, by itself or within a statistic."""
    for piece in pieces(formula, sign, ()):
        outputs = [output for name in piece.names for output in _outputs_read(problem, name)]
        if outputs:
            cases = frozenset(problem.by_case[name][1] for name in outputs)
            own = blamed.get(piece.name or "")
            yield _Piece(piece, sign, limit, outputs, own or cases, not own and len(cases) > 1)


def _outputs_read(problem: Formulation, name: str) -> list[str]:
    """Return the outputs by case that a name stands for: itself, or those within its statistic."""
    names = problem.statistics[name].argument.names if name in problem.statistics else [name]
    return [name for name in names if name in problem.by_case]

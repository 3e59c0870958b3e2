"""The designer's outputs under uncertain inputs, as formulas of what the simulator returns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.pieces import pieces
from pplsbo_ppl.problem.shapes import SCALAR
from pplsbo_ppl.quantities.formulas import Formulas
from pplsbo_ppl.quantities.remainder import with_unexplained

_MOST_MARGINS = 64  # of one statistic that are followed one by one


class Output(NamedTuple):
    """One of the designer's outputs, as the largest of some formulas, times `sign`."""

    name: str
    kind: str  # of the statistic, or "plain"
    formulas: Sequence[Expression]
    sign: float = 1.0
    target: float | None = None  # the index at which to sample; None for wherever the design is
    remainder: Sequence[Expression] = ()  # of many formulas, those that came less near to failing


def outputs_of(data: Observations) -> list[Output]:
    """Return the outputs of the designer's problem, given the rows of the simulator's."""
    problem, goals = data.problem, Goals.of(data.problem.designed)
    found = []
    for column, name in enumerate(goals.outputs):
        if (statistic := problem.statistics.get(name)) is None:
            found.append(Output(name, "plain", settled([Expression.named(name)], "plain", data)))
            continue
        argument, sign, index = statistic.argument, 1, None
        if statistic.probability is not None:  # of a quantile
            sign = 1 if statistic.probability >= 0.5 else -1
            index = sign * float(ndtri(statistic.probability))
        elif statistic.kind == "probability":  # the margins fail where the user does not want to be
            sign, limits = goals.wanted[column] or 1, goals.limits[column]
            if len(limits) == 1 and not goals.in_objective[column]:
                index = sign * float(ndtri(limits[0]))
            if argument.shape != SCALAR:
                argument = Expression("reduce", "max", (argument,), text=argument.text)
        formulas = [argument]
        if statistic.kind in ("quantile", "probability"):
            formulas = pieces(argument, sign, Goals.of(problem).positive)
            if sign < 0:
                formulas = [Expression.applied("negate", formula) for formula in formulas]
        formulas, remainder = _split_by_threat(formulas, data)
        formulas = settled(formulas, statistic.kind, data)
        found.append(Output(name, statistic.kind, formulas, sign, index, remainder))
    return found


def modelled(data: Observations, for_search: bool = False) -> Observations:
    """Keep the simulator's entries that get a model, which may be few of a long vector. A search
    needs none for the outputs' remainders."""
    outputs = outputs_of(data)
    columns = _columns_read((each for output in outputs for each in output.formulas), data)
    others = _columns_read((each for output in outputs for each in output.remainder), data)
    columns = columns or [0]
    if others and not for_search:
        columns = with_unexplained(data, columns, others)
    return data if len(columns) == len(data.goals.outputs) else data.with_outputs(columns)


def settled(formulas: Sequence[Expression], kind: str, data: Observations) -> list[Expression]:
    """Replace each formula of entries that have only ever had one value by a number. One that has
    always just met its limit, such as a count of 0, gives no reason to expect otherwise."""
    by_case, seen = data.problem.by_case, data.results.outputs
    least, most = np.fmin.reduce(seen), np.fmax.reduce(seen)
    some_input = Expression.named(data.problem.uncertainty.labels[0])  # a formula must read a name
    zero = Expression.applied("*", Expression.number(0.0), some_input)
    found = []
    for formula in formulas:
        columns = {n: data.goals.columns[by_case[n][0]] for n in formula.names if n in by_case}
        is_constant = all(least[column] == most[column] for column in columns.values())
        if is_constant and len(columns) == len(formula.names):
            value = float(formula.evaluate({name: least[at] for name, at in columns.items()}))
            is_met = kind == "probability" and value <= 0
            formula = Expression.applied("+", zero, Expression.number(-1.0 if is_met else value))
        found.append(formula)
    return found


def _columns_read(formulas: Iterable[Expression], data: Observations) -> list[int]:
    by_case = data.problem.by_case
    read = {by_case[name][0] for formula in formulas for name in formula.names if name in by_case}
    return [column for column, entry in enumerate(data.goals.outputs) if entry in read]


def _split_by_threat(
    formulas: list[Expression], data: Observations
) -> tuple[list[Expression], list[Expression]]:
    """Return the formulas that came nearest to being the largest in some result, and the rest."""
    if len(formulas) <= _MOST_MARGINS:
        return formulas, []
    by_case, rows = data.problem.by_case, data.take(data.status == Status.COMPLETE)
    names = list({name: 0 for formula in formulas for name in formula.names if name in by_case})
    outputs = rows.outputs[:, [data.goals.columns[by_case[name][0]] for name in names]]
    outputs = np.where(rows.cases[:, None] == [by_case[name][1] for name in names], outputs, np.nan)
    values = Formulas(formulas, names, data.relaxation).at(rows.designs, outputs)
    is_seen = np.isfinite(values).any(axis=0)
    values = np.where(np.isfinite(values), values, -np.inf)
    ranks = np.where(np.isfinite(values), (-values).argsort(axis=1).argsort(axis=1), np.inf)
    best = np.where(is_seen, ranks.min(axis=0), 0)
    nearest, rest = np.split(np.argsort(best, kind="stable"), [_MOST_MARGINS])
    return [formulas[at] for at in np.sort(nearest)], [formulas[at] for at in np.sort(rest)]

"""Which outputs are vectors, and how long, as a study's results show."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import SCALAR, Shape, entry_names, find, is_list
from pplsbo_ppl.store.schema import Record

_RARITY = 3  # a shape is rare if another is this many times as common


def shapes_in(outputs: Mapping[str, Any], problem: Formulation) -> dict[str, Shape]:
    """Return the shapes of a result's outputs.

    A simulator that gives up may return any shape, so one needs a finite number to count.
    """
    shapes = {}
    for name in problem.sought:
        found = find(outputs, name) or {}
        if any(is_finite(v) and not problem.is_failure_value(v) for v in found.values()):
            shape, known = tuple(found), problem.shapes.get(name, ())
            shapes[name] = known if shape != known and set(shape) == set(known) else shape
    return shapes


def problem_of(record: Record, problem: Formulation) -> Formulation:
    """Return the problem of a record's case."""
    return problem.in_case(problem.cases.of(record.params))


def settled(problem: Formulation, records: Iterable[Record]) -> Formulation:
    """Return `problem` with the shape that the results give each output.

    Raises TypeError or ValueError if its formulas fit neither those nor any one result's.
    """
    problem = problem.shaped({})
    each = [shapes_in(r.outputs, problem_of(r, problem)) for r in records if has_a_say(r)]
    votes: dict[str, Counter[Shape]] = defaultdict(Counter)
    order: dict[tuple[str, frozenset[str]], Shape] = {}
    for name, shape in (pair for shapes in each for pair in shapes.items()):
        votes[name][order.setdefault((name, frozenset(shape)), shape)] += 1
    usual = {name: _usual(counts) for name, counts in votes.items()}
    try:
        problem = problem.shaped(usual)
    except (TypeError, ValueError):
        for shapes in dict.fromkeys(tuple(shapes.items()) for shapes in each if shapes):
            with suppress(TypeError, ValueError):
                return problem.shaped(usual | dict(shapes))
        raise
    longest = {
        name: max(filter(_is_series, votes[name]), key=len)
        for name in only_reduced(problem)
        if name in votes
    }
    with suppress(TypeError, ValueError):
        return problem.shaped(usual | longest)
    return problem


def _usual(counts: Counter[Shape]) -> Shape:
    """Return the longest shape that is not rare.

    A solver that breaks off leaves entries out, and a limit was never checked on those. So a few
    whole results outweigh more that are short.
    """
    most = max(counts.values())
    common = [shape for shape, count in counts.most_common() if _RARITY * count > most]
    return max(common, key=len)


def only_reduced(problem: Formulation) -> list[str]:
    """Return the needed lists that stand only within `max`, `sum` and the like.

    Their length may differ from one result to the next.
    """
    if problem.observed:  # the data say how long each is
        return []
    if problem.has_contexts:
        return _only_in_extremes(problem)
    nodes = (n for q in problem.quantities for n in q.nodes(lambda node: node.kind == "reduce"))
    bare = {name for node in nodes if node.kind == "name" for name in node.content}
    return [
        name
        for name, shape in problem.needed.items()
        if _is_series(shape) and bare.isdisjoint(entry_names(name, shape))
    ]


def _only_in_extremes(problem: Formulation) -> list[str]:
    """Return the needed lists that stand only whole, and within `max` or `min`.

    Results that are judged together need one length, and repeating a list's entries changes neither
    its maximum nor its minimum.
    """
    formulas = [*problem.designed.quantities, *(s.argument for s in problem.statistics.values())]
    nodes = [node for formula in formulas for node in formula.nodes()]
    sums = [n.operands[0] for n in nodes if n.kind == "reduce" and n.content not in ("max", "min")]
    outside = (n for f in (*formulas, *sums) for n in f.nodes(lambda node: node.kind == "reduce"))

    def entries(leaf: Expression) -> set[str]:
        return {problem.by_case[name][0] for name in leaf.content if name in problem.by_case}

    bare = set().union(*(entries(node) for node in outside if node.kind == "name"))
    read = [entries(node) for node in nodes if node.kind == "name"]
    lists = {n: set(entry_names(n, s)) for n, s in problem.needed.items() if _is_series(s)}
    return [
        name
        for name, own in lists.items()
        if own.isdisjoint(bare) and all(own <= each or own.isdisjoint(each) for each in read)
    ]


def fitted(problem: Formulation, outputs: Mapping[str, Any]) -> Formulation:
    """Return `problem` with this result's lengths for the lists that are only reduced."""
    if all(shape == SCALAR for shape in problem.shapes.values()):
        return problem
    own = shapes_in(outputs, problem)
    other = [name for name, shape in own.items() if shape != problem.shapes.get(name)]
    free = [name for name in other if _is_series(own[name]) and name in only_reduced(problem)]
    if not free:
        return problem
    with suppress(TypeError, ValueError):  # then it fails for its length
        shaped = problem.shaped({**problem.shapes, **{name: own[name] for name in free}})
        if len(shaped.designed.quantities) == len(problem.designed.quantities):
            return shaped
    return problem


def filled(values: Mapping[str, Any], own: Formulation, problem: Formulation) -> dict[str, Any]:
    """Return a result's flat `values` with as many entries as the models of `problem` take.

    Repeating entries keeps a list's maximum, zeros keep its sum, and its mean keeps that. The
    filling that best keeps the objectives and the limits is used.
    """
    fillings = [dict(values) for _ in range(3)]
    for name, shape in problem.needed.items():
        if shape != own.needed[name]:
            given = np.array([values[entry] for entry in entry_names(name, own.needed[name])])
            lack = (0, max(0, len(shape) - len(given)))
            repeated = given[np.linspace(0, len(given) - 1, len(shape)).round().astype(int)]
            longer = repeated, np.pad(given, lack), np.pad(given, lack, "mean")
            for filling, entries in zip(fillings, longer, strict=True):
                filling.update(zip(entry_names(name, shape), entries.tolist(), strict=False))
    if problem.has_contexts:
        return fillings[0]
    true = own.measured(values)

    def error(filling: dict[str, Any]) -> float:
        errors = np.abs(problem.measured(filling) - true) / np.maximum(np.abs(true), 1e-300)
        return float(np.nan_to_num(errors.sum(), nan=np.inf))

    with np.errstate(all="ignore"):
        return min(fillings, key=error)


def _is_series(shape: Shape) -> bool:
    """Tell whether it is a list. One of a single number has the shape of that number."""
    return shape == SCALAR or is_list(shape)


def has_a_say(record: Record) -> bool:
    """Tell whether a record's outputs count in settling the shapes."""
    return record.state == "complete" and not record.excluded


def may_unsettle(record: Record, problem: Formulation) -> bool:
    """Tell whether a new or changed record could make `settled` find other shapes."""
    if not has_a_say(record):
        return record.state != "pending" and bool(record.outputs)
    own = problem_of(record, problem)
    return not shapes_in(record.outputs, own).items() <= own.shapes.items()


def is_finite(value: Any) -> bool:
    with suppress(TypeError, ValueError, OverflowError):
        return math.isfinite(float(value))
    return False

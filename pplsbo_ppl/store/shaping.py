"""Which outputs are vectors, and how long: what most of a study's results say."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.shapes import Shape, find
from pplsbo_ppl.store.schema import Record


def shapes_in(outputs: Mapping[str, Any], problem: Problem) -> dict[str, Shape]:
    """A simulator that gives up may return any shape, so one needs a finite number to count."""
    shapes = {}
    for name in problem.sought:
        found = find(outputs, name) or {}
        if any(is_finite(v) and not problem.is_failure_value(v) for v in found.values()):
            shape, known = tuple(found), problem.shapes.get(name, ())
            shapes[name] = known if shape != known and set(shape) == set(known) else shape
    return shapes


def settled(problem: Problem, records: Iterable[Record]) -> Problem:
    """`problem` with each output's commonest shape, or the earliest of equally common ones.

    Raises TypeError or ValueError if its formulas fit neither those nor any one result's.
    """
    problem = problem.shaped({})
    each = [shapes_in(record.outputs, problem) for record in records if has_a_say(record)]
    votes: dict[str, Counter[frozenset[str]]] = defaultdict(Counter)
    order: dict[tuple[str, frozenset[str]], Shape] = {}
    for name, shape in (pair for shapes in each for pair in shapes.items()):
        votes[name][keys := frozenset(shape)] += 1
        order.setdefault((name, keys), shape)
    commonest = {name: order[name, count.most_common(1)[0][0]] for name, count in votes.items()}
    try:
        return problem.shaped(commonest)
    except (TypeError, ValueError):
        for shapes in dict.fromkeys(tuple(shapes.items()) for shapes in each if shapes):
            with suppress(TypeError, ValueError):
                return problem.shaped(commonest | dict(shapes))
        raise


def has_a_say(record: Record) -> bool:
    return record.state == "complete" and not record.excluded


def may_unsettle(record: Record, problem: Problem) -> bool:
    """Whether a new or changed record could make `settled` find other shapes."""
    if not has_a_say(record):
        return record.state != "pending" and bool(record.outputs)
    return not shapes_in(record.outputs, problem).items() <= problem.shapes.items()


def is_finite(value: Any) -> bool:
    with suppress(TypeError, ValueError, OverflowError):
        return math.isfinite(float(value))
    return False

"""From whatever a simulator returned to plain data that holds every needed output."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_missing, is_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.limits import MAX_NUMBERS, MAX_OUTPUTS, check_limit
from pplsbo_ppl.problem.shapes import SCALAR, assembled, entry_names, find
from pplsbo_ppl.store.shaping import shapes_in

_DEEPEST = 20  # levels of nesting, beyond which an output is kept as text


def plain(value: Any, depth: int = 0) -> Any:
    """Return the value in JSON's kinds. What has no such form is kept as its text."""
    if hasattr(value, "items") and depth < _DEEPEST:
        return {storable(str(key)): plain(item, depth + 1) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < _DEEPEST:
        return [plain(item, depth + 1) for item in value]
    if is_missing(value):
        return None
    if isinstance(value, bool):
        return value
    if is_number(value):
        try:
            number = float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
        return int(value) if isinstance(value, int) else number
    return storable(str(value))


def storable(text: str) -> str:
    """Escape what no file can hold, such as the surrogates of a log's undecodable bytes."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def read_outputs(given: Any, problem: Formulation) -> dict[str, Any]:
    """Return all the outputs, with the needed ones as floats.

    A lone number will do for the objective, or for the only output that an exact one leaves.
    """
    _check_size(given)
    outputs = plain(labelled(given) or given)
    if outputs is None and given is not None:  # pandas' NA, or a masked number
        outputs = math.nan
    is_unnamed = is_number(outputs) or isinstance(outputs, list)
    if is_unnamed and (name := _lone(outputs, problem)):
        outputs = {name: outputs}
    if not isinstance(outputs, dict):
        raise TypeError(
            f"The outputs must be a dict with the keys {list(problem.needed)!r:.200}, "
            f"not {given!r:.80}."
        )
    check_limit(len(outputs), MAX_OUTPUTS, "outputs")
    if ambiguity := problem.ambiguity(outputs):
        raise ValueError(ambiguity)
    shapes = shapes_in(outputs, problem)
    for name, shape in shapes.items():
        is_objective = any(objective.name == name for objective in problem.objectives)
        if shape != SCALAR and problem.shapes.get(name) == SCALAR and is_objective:
            raise TypeError(
                f"The output {name!r} must be one number, as before, not {_brief(outputs, name)}."
            )
    problem = problem.shaped(shapes | dict(problem.shapes))
    outputs = with_needed(outputs, problem)
    found = {name: find(outputs, name) for name in problem.needed}
    missing = [name for name, entries in found.items() if entries is None]
    # A simulator that gives up may return one NaN and nothing else.
    numbers = [number for entries in found.values() for number in (entries or {}).values()]
    numbers += [value for o in problem.objectives if is_number(value := outputs.get(o.name))]
    if missing and not any(_marks_failure(number, problem) for number in numbers):
        names = (*outputs, *problem.declared.given, *problem.formulas)
        hint = suggest(missing[0], [name for name in names if name not in found])
        for objective in problem.objectives:
            if objective.fault and objective.name == missing[0]:
                hint += f" As a formula: {objective.fault}"
        raise ValueError(
            f"The problem names {missing[0]!r}, which is neither a variable nor among the "
            f"outputs. {hint}"
        )
    return outputs


def _check_size(given: Any) -> None:
    """Refuse a result that is too large, before any of it is copied."""
    if isinstance(given, Mapping):
        check_limit(len(given), MAX_OUTPUTS, "outputs")
    count, waiting = 0, [(given, 0)]
    while waiting:
        value, depth = waiting.pop()
        if isinstance(value, Mapping | list | tuple) and depth < _DEEPEST:
            count += len(value)
            check_limit(count, MAX_NUMBERS, "numbers among the outputs")
            parts = value.values() if isinstance(value, Mapping) else value
            waiting += [(part, depth + 1) for part in parts if not isinstance(part, float | int)]
        elif isinstance(size := getattr(value, "size", None), int) and size > 1:  # an array
            count += size
            check_limit(count, MAX_NUMBERS, "numbers among the outputs")


def with_needed(
    outputs: Mapping[str, Any], problem: Formulation, strict: bool = True
) -> dict[str, Any]:
    """Return the outputs with each needed one under its own name, as a float or a vector of them.

    One that holds anything else raises a TypeError, or unless `strict` stays as it is.
    """
    outputs = dict(outputs)
    for name in problem.needed:
        if (found := find(outputs, name)) is None:
            continue
        shape = tuple(found)
        if name in outputs and shape != SCALAR and {*map(type, found.values())} <= {float, int}:
            continue
        names = entry_names(name, shape)
        try:
            outputs[name] = assembled(shape, list(map(_number, names, found.values())))
        except TypeError:
            if strict:
                raise
            continue
        for entry in names if shape != SCALAR else ():
            if entry not in problem.needed:
                outputs.pop(entry, None)
    return outputs


def _lone(value: Any, problem: Formulation) -> str | None:
    """Return the output that a number or a list stands for, when it comes without a name."""
    needed = list(problem.needed)
    objective = problem.objectives[0]
    limited = {name for c in problem.modelled for name in c.expression.names} - {*problem.variables}
    if is_number(value) and _marks_failure(value, problem):
        return needed[0] if needed else None
    alone = len(problem.objectives) == 1 and limited <= {objective.name}
    alone &= not problem.has_contexts
    if is_number(value) and alone and objective.name in problem.sought and not problem.shapes:
        return objective.name
    return needed[0] if len(needed) == 1 and (is_number(value) or len(value) > 1) else None


def _marks_failure(number: float | None, problem: Formulation) -> bool:
    return number is None or not math.isfinite(number) or problem.is_failure_value(number)


def _brief(outputs: Mapping[str, Any], name: str) -> str:
    return f"{outputs.get(name, find(outputs, name))!r:.80}"


def _number(name: str, value: Any) -> float:
    if value is None:
        return math.nan
    with suppress(TypeError, ValueError):
        return float(value)
    raise TypeError(f"The output {name!r} must be one number, not {value!r:.80}.")

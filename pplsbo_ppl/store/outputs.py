"""From whatever a simulator returned to plain data that holds every needed output."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_missing, is_number
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.limits import MAX_OUTPUTS, check_limit
from pplsbo_ppl.problem.problem import Problem

_DEEPEST = 20  # levels of nesting, beyond which an output is kept as text


def plain(value: Any, depth: int = 0) -> Any:
    """JSON's kinds of value. What has no such form is kept as its text."""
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
    """A log's undecodable bytes become lone surrogates, which no file can hold."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def read_outputs(given: Any, problem: Problem) -> dict[str, Any]:
    """All the outputs, with the needed ones as floats. A lone number will do for a lone output."""
    outputs = plain(labelled(given) or given)
    if outputs is None and given is not None:  # pandas' NA, or a masked number
        outputs = math.nan
    if is_number(outputs) and (len(problem.outputs) == 1 or not math.isfinite(outputs)):
        outputs = {problem.objective: outputs}
    if not isinstance(outputs, dict):
        raise TypeError(
            f"The outputs must be a dict with the keys {list(problem.outputs)!r:.200}, "
            f"not {given!r:.80}."
        )
    check_limit(len(outputs), MAX_OUTPUTS, "outputs")
    outputs |= needed_outputs(outputs, problem)
    missing = [name for name in problem.outputs if name not in outputs]
    # A simulator that gives up may return one NaN and nothing else.
    if missing and all(math.isfinite(outputs.get(name, 0)) for name in problem.outputs):
        spare = [name for name in (*outputs, *problem.variables) if name not in problem.outputs]
        raise ValueError(
            f"The problem names {missing[0]!r}, which is neither a variable nor among the "
            f"outputs. {suggest(missing[0], spare)}"
        )
    return outputs


def needed_outputs(outputs: Mapping[str, Any], problem: Problem) -> dict[str, float]:
    """Those that are present. `modes[0]` and `wing.mass` also reach into lists and dicts."""
    needed = {}
    for name in problem.outputs:
        try:
            value = outputs[name] if name in outputs else _reach(outputs, name)
        except (LookupError, TypeError):
            continue
        needed[name] = _number(name, value)
    return needed


def _reach(value: Any, path: str) -> Any:
    for index, key in re.findall(r"\[(\d+)\]|([^.\[]+)", path):
        value = value[int(index) if index else key]
    return value


def _number(name: str, value: Any) -> float:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if value is None:
        return math.nan
    with suppress(TypeError, ValueError):
        return float(value)
    raise TypeError(f"The output {name!r} must be one number, not {value!r:.80}.")

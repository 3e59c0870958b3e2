"""Where an output stands in a solver's file, as the user states it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pplsbo_ppl.errors import suggest

REDUCTIONS: dict[str, Callable[[Sequence[float]], float]] = {
    "max": max,
    "min": min,
    "absmax": lambda values: max(map(abs, values)),
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
}
_TABLE_KEYS = ("row", "rows", "column", "columns", "separator")
_KEYS = ("file", "after", "pattern", *_TABLE_KEYS, "occurrence", "reduce", "names")
_EXAMPLE = '{ pattern = "Total mass =" } or { after = "MODES", row = 1, column = 4 }'

Span = tuple[int, int]  # the first and the last, from 1; negative ones count from the end


@dataclass(frozen=True)
class Rule:
    file: str
    after: str | None  # the heading
    pattern: re.Pattern[str] | None  # or else it reads a table
    rows: Span
    columns: Span
    separator: str | None
    occurrence: int | None  # None for all
    reduce: str | None
    names: tuple[str, ...]
    is_vector: bool

    @classmethod
    def of(cls, given: object, default_file: str) -> "Rule":
        if not isinstance(given, Mapping):
            raise TypeError(f"It must be a table such as {_EXAMPLE}, not {given!r:.80}.")
        _check_keys(given)
        pattern = _pattern(_text(given, "pattern"))
        occurrence = given.get("occurrence", -1)
        if occurrence != "all" and not _is_place(occurrence):
            raise ValueError(
                f'occurrence must be "all", or count from 1 (-1 is the last), not {occurrence!r}.'
            )
        if (reduce := _text(given, "reduce")) not in (None, *REDUCTIONS):
            raise ValueError(f"reduce cannot be {reduce!r}. {suggest(reduce, REDUCTIONS)}")
        several = pattern.groups > 1 if pattern else "row" not in given or "columns" in given
        return cls(
            file=_text(given, "file") or default_file,
            after=_text(given, "after"),
            pattern=pattern,
            rows=_span(given, "row"),
            columns=_span(given, "column"),
            separator=_text(given, "separator"),
            occurrence=None if occurrence == "all" else occurrence,
            reduce=reduce,
            names=_names(given.get("names", ())),
            is_vector=(several or occurrence == "all")
            if reduce is None
            else (several and occurrence == "all"),
        )


def _check_keys(given: Mapping[str, Any]) -> None:
    for key in given:
        if key not in _KEYS:
            dotted = ' A name with a dot needs "quotes".' * isinstance(given[key], Mapping)
            raise ValueError(f"Unknown key {key!r:.200}. {suggest(key, _KEYS)}{dotted}")
    if "pattern" in given:
        for key in filter(given.__contains__, _TABLE_KEYS):
            raise ValueError(f"{key} is for a table, and cannot be given with pattern.")
    elif not {"column", "columns"} & given.keys():
        raise ValueError(f"It needs a pattern or a column, as in {_EXAMPLE}.")


def _text(given: Mapping[str, Any], key: str) -> str | None:
    text = given.get(key)
    if text is not None and (not isinstance(text, str) or not text.strip(" ")):
        raise TypeError(f"{key} must be some text, not {text!r:.80}.")
    return text


def _pattern(text: str | None) -> re.Pattern[str] | None:
    try:
        return None if text is None else re.compile(text, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(
            f"pattern is not a regular expression: {error}. Put a backslash before a bracket or "
            "a sign that stands for itself."
        ) from None


def _is_place(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value != 0


def _span(given: Mapping[str, Any], key: str) -> Span:
    if key in given:
        if f"{key}s" in given:
            raise ValueError(f"Give {key} or {key}s, not both.")
        if not _is_place(given[key]):
            raise ValueError(
                f"{key} counts from 1, or from -1 for the last, and cannot be {given[key]!r:.80}. "
                f"For several, write {key}s = [first, last]."
            )
        return given[key], given[key]
    span = given.get(f"{key}s", (1, -1))
    is_pair = isinstance(span, list | tuple) and len(span) == 2 and all(map(_is_place, span))
    if not is_pair or (span[0] > span[1] and span[0] * span[1] > 0):
        raise ValueError(
            f"{key}s must be [first, last], counting from 1 or from -1 for the last, not "
            f"{span!r:.80}."
        )
    return span[0], span[1]


def _names(names: object) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'names must be a list such as ["top", "web"], not {names!r:.80}.')
    if len(set(names)) < len(names):
        raise ValueError(f"names has {max(names, key=names.count)!r} twice.")
    return tuple(names)

"""Where an output stands in a solver's file, as the user states it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import regex

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.tables.decoding import check_encoding

REDUCTIONS: dict[str, Callable[[Sequence[float]], float]] = {
    "max": max,
    "min": min,
    "absmax": lambda values: max(map(abs, values)),
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
}
_TABLE_KEYS = ("row", "rows", "column", "columns", "separator", "widths", "until", "skip")
_RESULT_KEYS = ("occurrence", "reduce", "names", "default")
_KEYS = ("file", "encoding", "after", "pattern", *_TABLE_KEYS, *_RESULT_KEYS)
_EXAMPLE = '{ pattern = "Total mass =" } or { after = "MODES", row = 1, column = 4 }'

Span = tuple[int, int]  # the first and the last, from 1; negative ones count from the end


@dataclass(frozen=True)
class Rule:
    file: str
    after: str | None  # the heading
    pattern: regex.Pattern[str] | None  # or else it reads a table
    rows: Span
    columns: Span
    separator: str | None
    occurrence: int | None  # None for all
    reduce: str | None
    names: tuple[str, ...]
    is_vector: bool
    encoding: str | None = None
    widths: tuple[int, ...] | None = None
    until: str | None = None  # the text that ends the table
    skip: regex.Pattern[str] | None = None  # lines that are no rows
    default: tuple[float, ...] | None = None

    @classmethod
    def of(cls, given: object, default_file: str) -> "Rule":
        if not isinstance(given, Mapping):
            raise TypeError(f"It must be a table such as {_EXAMPLE}, not {given!r:.80}.")
        _check_keys(given)
        pattern = _pattern(given, "pattern")
        occurrence = given.get("occurrence", -1)
        if occurrence != "all" and not _is_place(occurrence):
            raise ValueError(
                f'occurrence must be "all", or count from 1 (-1 is the last), not {occurrence!r}.'
            )
        if (reduce := _text(given, "reduce")) not in (None, *REDUCTIONS):
            raise ValueError(f"reduce cannot be {reduce!r}. {suggest(reduce, REDUCTIONS)}")
        several = pattern.groups > 1 if pattern else "row" not in given or "columns" in given
        is_vector = several or occurrence == "all"
        if reduce:
            is_vector = several and occurrence == "all"
        names = _names(given.get("names", ()))
        return cls(
            file=_text(given, "file") or default_file,
            after=_text(given, "after"),
            pattern=pattern,
            rows=_span(given, "row"),
            columns=_span(given, "column"),
            separator=_text(given, "separator"),
            occurrence=None if occurrence == "all" else occurrence,
            reduce=reduce,
            names=names,
            is_vector=is_vector,
            encoding=check_encoding(_text(given, "encoding")),
            widths=_widths(given.get("widths")),
            until=_text(given, "until"),
            skip=_pattern(given, "skip"),
            default=_default(given.get("default"), is_vector, len(names)),
        )

    def skips(self, line: str) -> bool:
        """Tell whether the user has said that this line is no row."""
        return self.skip is not None and self.skip.search(line, timeout=2) is not None


def _check_keys(given: Mapping[str, Any]) -> None:
    for key in given:
        if key not in _KEYS:
            is_dotted = isinstance(given[key], Mapping)
            dotted = ' A name with a dot needs "quotes".' if is_dotted else ""
            raise ValueError(f"Unknown key {key!r:.200}. {suggest(key, _KEYS)}{dotted}")
    if "separator" in given and "widths" in given:
        raise ValueError("Give separator or widths, not both.")
    if "pattern" in given:
        for key in filter(given.__contains__, _TABLE_KEYS):
            raise ValueError(f"{key} is for a table, and cannot be given with pattern.")
    elif not {"column", "columns"} & given.keys():
        raise ValueError(f"It needs a pattern or a column, as in {_EXAMPLE}.")


def _text(given: Mapping[str, Any], key: str) -> str | None:
    text = given.get(key)
    blanks = " " if key == "separator" else None  # a tab may be the separator
    if text is not None and not (isinstance(text, str) and text.strip(blanks)):
        raise TypeError(f"{key} must be some text, not {text!r:.80}.")
    return text


def _pattern(given: Mapping[str, Any], key: str) -> regex.Pattern[str] | None:
    text = _text(given, key)
    try:
        return None if text is None else regex.compile(text, regex.MULTILINE)
    except (regex.error, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{key} is not a regular expression: {error}. Put a backslash before a bracket or "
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


def _widths(widths: Any) -> tuple[int, ...] | None:
    if widths is None:
        return None
    is_list = isinstance(widths, list | tuple) and len(widths) > 0
    if not is_list or not all(_is_place(width) and width > 0 for width in widths):
        raise ValueError(
            f"widths must give each field's characters, as in [5, 8, 8], not {widths!r:.80}."
        )
    return tuple(widths)


def _default(default: Any, is_vector: bool, names: int) -> tuple[float, ...] | None:
    if default is None:
        return None
    values = default if isinstance(default, list | tuple) else [default] * (names or 1)
    are_numbers = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    if not values or not are_numbers or (len(values) > 1 and not is_vector):
        kinds = "a number or a list of numbers" if is_vector else "a number"
        raise TypeError(f"default must be {kinds}, not {default!r:.80}.")
    if names and len(values) != names:
        raise ValueError(f"default must have a number for each of the {names} names.")
    return tuple(map(float, values))


def _names(names: object) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'names must be a list such as ["top", "web"], not {names!r:.80}.')
    if len(set(names)) < len(names):
        raise ValueError(f"names has {max(names, key=names.count)!r} twice.")
    return tuple(names)

"""Dakota's parameters and results files, so that drivers written for it work as they are."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.run.numbers import ADVICE, close_up, is_modifier, may_be_split, read_number
from pplsbo_ppl.run.outcome import Failure, Mismatch

if TYPE_CHECKING:
    from pplsbo_ppl.problem.variables import Variable

_INDENT = " " * 20  # Dakota's own reader for drivers insists on it
_MOST_ENTRIES = 10_000


def expanded(responses: Sequence[str]) -> tuple[str, ...]:
    """Return the responses with `stress[0]` and `stress[1]` in place of `stress[0:2]`."""
    names = []
    for name in responses:
        if not (span := re.fullmatch(r"(.+)\[(\d{0,9}):(\d{1,9})\]", name)):
            names.append(name)
            continue
        places = range(int(span[2] or 0), int(span[3]))
        if not 0 < len(places) <= _MOST_ENTRIES:
            raise ValueError(
                f"responses has {name!r}, which must span 1 to {_MOST_ENTRIES:,} entries."
            )
        names += [f"{span[1]}[{place}]" for place in places]
    return tuple(names)


def write_parameters(
    design: Mapping[str, Any],
    responses: Sequence[str],
    trial: int,
    aprepro: bool,
    variables: Mapping[str, Variable] | None = None,
) -> str:
    """Return a parameters file that asks for the value of every response, and no derivatives.

    Given the problem's `variables`, it lists them as Dakota would.
    """
    if variables is None:
        real = [name for name, value in design.items() if isinstance(value, float)]
    else:
        design, real = {name: design[name] for name in in_order(variables)}, _continuous(variables)
    rows: list[tuple[Any, str]] = [
        (len(design), "DAKOTA_VARS" if aprepro else "variables"),
        *((value, name) for name, value in design.items()),
        (len(responses), "DAKOTA_FNS" if aprepro else "functions"),
        *((1, f"ASV_{n}:{name}") for n, name in enumerate(responses, 1)),
        (len(real), "DAKOTA_DER_VARS" if aprepro else "derivative_variables"),
        *((list(design).index(name) + 1, f"DVV_{n}:{name}") for n, name in enumerate(real, 1)),
        (0, "DAKOTA_AN_COMPS" if aprepro else "analysis_components"),
        (trial, "DAKOTA_EVAL_ID" if aprepro else "eval_id"),
        (0, "DAKOTA_METADATA" if aprepro else "metadata"),
    ]
    if aprepro:  # its names hold no brackets
        rows = [(value, re.sub(r"\[(\d+)\]", r"_\1", tag)) for value, tag in rows]
    line, quote = ("{{ {1:<15} = {0:>23} }}\n", '"') if aprepro else ("{0:>23} {1}\n", "")
    return "".join(_INDENT + line.format(_field(value, quote), tag) for value, tag in rows)


def _field(value: Any, quote: str) -> str:
    if isinstance(value, str):
        return f"{quote}{value}{quote}"
    return f"{value:.16e}" if isinstance(value, float) else str(value)


def in_order(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names as Dakota would order them: by kind, and as declared within a kind."""
    return sorted(variables, key=lambda name: _kind(variables[name]))


def _continuous(variables: Mapping[str, Variable]) -> list[str]:
    return [name for name, variable in variables.items() if _kind(variable) == _Kind.CONTINUOUS]


class _Kind(IntEnum):
    CONTINUOUS, INTEGER_RANGE, INTEGER_SET, STRING_SET, REAL_SET = range(5)


def _kind(variable: Variable) -> _Kind:
    from pplsbo_ppl.problem.variables import Discrete, Integer, Real  # workers need no NumPy

    if isinstance(variable, Real | Integer):
        return _Kind.CONTINUOUS if isinstance(variable, Real) else _Kind.INTEGER_RANGE
    values = variable.values if isinstance(variable, Discrete) else variable.choices
    if any(isinstance(value, str | bool) for value in values):
        return _Kind.STRING_SET
    return _Kind.INTEGER_SET if all(isinstance(v, int) for v in values) else _Kind.REAL_SET


def read_results(text: str, responses: Sequence[str]) -> dict[str, Any]:
    """Read the values in the order of `responses`, unless their labels name every response."""
    if text.lstrip()[:4].lower() == "fail":
        raise Failure("reports a failure")
    text = close_up(re.split(r"(?<!\S)\[", text, maxsplit=1)[0])  # derivatives come in brackets
    values, labels = _scan(text, responses)
    if len(values) < len(responses):
        raise Failure(f"holds {len(values)} values for {len(responses)} responses")
    if len(values) > len(responses):
        _refuse_split_numbers(text)
    labelled = {label: values[place] for place, label in labels}
    named = {(place, label) for place, label in labels if label in responses}
    if all(name in labelled for name in responses):
        is_clear = len({place for place, _ in named}) == len(named)
        if not is_clear or any(str(labelled[name]) != str(values[n]) for n, name in named):
            raise Mismatch(
                "The driver put one label on two values, or two labels on one. Have it write "
                f"each of {list(responses)} once, after its value."
            )
        return labelled
    if len(values) > len(responses):
        raise Mismatch(
            f"The driver wrote {len(values)} values for the responses {list(responses)}. "
            "Name them all in `responses`, in the order in which it writes them.",
            labelled or {"values": values},
        )
    folded = {name.casefold() for name in responses}
    for place, label in labels:
        is_other = label in responses or label.casefold() != responses[place].casefold()
        if label != responses[place] and is_other and label.casefold() in folded:
            raise Mismatch(
                f"The driver's value {place + 1} has the label {label!r}, but `responses` has "
                f"{responses[place]!r} in that place. List them in the order in which it writes "
                "them, or have it label every one."
            )
    return dict(zip(responses, values, strict=True))


def _scan(text: str, responses: Sequence[str]) -> tuple[list[float], list[tuple[int, str]]]:
    """Return the values, and each other word with the place of the value that it labels."""
    values: list[float] = []
    labels: list[tuple[int, str]] = []
    first = next(iter(text.split(maxsplit=1)), "")
    labels_lead = first.rstrip(":=") in responses
    for line in text.splitlines():
        words = line.split()
        for n, word in enumerate(words):
            if (number := read_number(word)) is not None:
                rest = words[n + 1 : n + 4]
                is_label = len(rest) == 1 and rest[0].isidentifier()
                if rest and not is_label and rest[0] not in responses and _goes_on(rest):
                    raise _ambiguous(line)
                values.append(number)
            elif labels_lead:
                labels.append((len(values), word.rstrip(":=")))
            elif values:
                labels.append((len(values) - 1, word))
    return values, [(place, label) for place, label in labels if place < len(values) and label]


def _goes_on(words: Sequence[str]) -> bool:
    """Tell whether the words after a value are more of it, and not the next value or a label."""
    is_next = read_number(words[0]) is not None
    has_next = words[0].isalnum() and len(words[0]) > 1 and read_number(words[-1]) is not None
    return not is_next and not has_next and is_modifier(" ".join(words))


def _refuse_split_numbers(text: str) -> None:
    for line in text.splitlines():
        starts = (word.start() for word in re.finditer(r"\S+", line))
        if any(may_be_split(line[start : start + 80]) for start in starts):
            raise _ambiguous(line)


def _ambiguous(line: str) -> Mismatch:
    return Mismatch(f"The driver wrote {line.strip()!r:.200}, which is not one number. {ADVICE}")

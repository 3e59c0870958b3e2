"""Filling `{name}`, `{name:format}` and `{vector:format|separator}` into arguments and decks.

Decks have braces of their own, so anything that is not a known name is left as it is.
"""

import difflib
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from pplsbo_ppl.problem.shapes import leaves
from pplsbo_ppl.run.outcome import Mismatch
from pplsbo_ppl.tables.decoding import decode

if TYPE_CHECKING:
    from pplsbo_ppl.problem.formulation import Formulation

_PLACEHOLDER = re.compile(
    r"(?<!\$)(\\?)\{([^{}:\n]{1,200})(?::([^{}\n]{1,12}|[^{}|\n]{0,12}\|[^{}\n]{0,12}))?\}"
)
_BRACES = re.compile(r"""(?<![$\\])\{[^{};"\n]{1,200}\}""")  # not a block of C or JSON
_ENTRY = re.compile(r"(.+)\[(?:\d+|-1)\]")
_FORMAT = re.compile(r"(.?[<>^=])?[-+ ]?#?\d{0,3}(\.\d{1,2})?[deEfFgGs]?")
# The start of a Windows path, then what may lie between it and a backslash that is part of it.
_IN_PATH = re.compile(
    r"""(?: \{study\} | (?<!\w) [A-Za-z]: | (?<![^\s"'=]) (?: \.\.? | \\\\[\w.?$-]+ ) )
        (?: \\ [^"'<>|\n]* [^\s"'<>|=,;(\\] | \\ )? \Z""",
    re.VERBOSE,
)
_LONGEST_PATH = 260


@dataclass(frozen=True)
class Template:
    """A file's text. Bytes that its encoding lacks pass through unchanged."""

    text: str
    encoding: str

    @classmethod
    def of(cls, data: bytes) -> "Template":
        return cls(*decode(data, errors="surrogateescape"))

    def filled(self, values: Mapping[str, Any], where: str) -> bytes:
        return fill(self.text, values, where).encode(self.encoding, "surrogateescape")


class _Placeholder(NamedTuple):
    name: str
    spec: str
    separator: str | None = None  # between a vector's entries

    @classmethod
    def of(cls, match: re.Match[str], values: Mapping[str, Any]) -> "_Placeholder":
        head, bar, separator = match[0][len(match[1]) + 1 : -1].partition("|")
        name, _, spec = head.partition(":")
        if bar and isinstance(values.get(name.strip()), list):
            return cls(name.strip(), spec, separator.replace("\\n", "\n").replace("\\t", "\t"))
        return cls(match[2].strip(), match[3] or "")


def design_values(design: Mapping[str, Any], problem: "Formulation") -> dict[str, Any]:
    """Return the variables and the formulas by name: each vector as a list, and each entry.

    A formula that needs the simulator's outputs is None. One that compares the cases, such as `temp
    - temp.cold`, has its value in the design's own case.
    """
    flat = problem.declared.flat(design)
    values = dict.fromkeys(problem.formulas) | dict(design) | flat
    for name, value in problem.computed(design).items():
        if name in problem.formulas:
            own = problem.cases.own_part(value, flat)
            for whole in value, own:
                values.update((name + key, entry) for key, entry in leaves(whole).items())
            values[name] = list(own.values()) if isinstance(own, dict) else own
    return values


def central_values(problem: "Formulation") -> dict[str, Any]:
    """Return the `design_values` at the centre of the bounds, to try placeholders on."""
    return design_values(problem.declared.nested(problem.declared.centre), problem)


def fill(text: str, values: Mapping[str, Any], where: str) -> str:
    """Replace the placeholders in one pass. `${name}` stays, and `\\{name}` gives `{name}`.

    A backslash that separates the folders of a Windows path is no escape.
    """

    def replace(match: re.Match[str]) -> str:
        escaped, (name, spec, separator) = match[1], _Placeholder.of(match, values)
        meant = name if name in values else _nearest(name, values)
        if meant is None:
            return match[0]
        if escaped and not _is_separator(text, match.start()):
            return match[0][1:]
        if meant != name:
            counting = "Entries count from 0. " if meant.endswith("]") else ""
            raise Mismatch(
                f"{where} has {match[0]}, which is no variable. Did you mean {{{meant}}}? "
                f"{counting}Write \\{match[0]} to keep it as it is."
            )
        try:
            entries = values[name] if isinstance(values[name], list) else [values[name]]
            joint = " " if separator is None else separator
            return escaped + joint.join(_formatted(entry, spec) for entry in entries)
        except (ValueError, TypeError) as error:
            raise Mismatch(f"{where} has {match[0]}, which cannot be filled in: {error}.") from None

    return _PLACEHOLDER.sub(replace, text)


def fill_argument(word: str, values: Mapping[str, Any]) -> list[str]:
    """Fill in a word. A vector that stands alone, with no separator, gives several arguments."""
    filled = fill(word, values, "The command")
    if (match := _PLACEHOLDER.fullmatch(word)) and not match[1]:
        name, spec, separator = _Placeholder.of(match, values)
        if isinstance(values.get(name), list) and separator is None:
            return [_formatted(entry, spec) for entry in values[name]]
    return [filled]


def names_in(text: str, values: Mapping[str, Any]) -> set[str]:
    """Return the names in `values` that `text` has placeholders for."""
    names = (_Placeholder.of(match, values).name for match in _PLACEHOLDER.finditer(text))
    return {name for name in names if name in values}


def formats_in(text: str, values: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Yield each placeholder that has a format: as it is written, its name and that format."""
    for match in _PLACEHOLDER.finditer(text):
        name, spec, _ = _Placeholder.of(match, values)
        is_escaped = match[1] and not _is_separator(text, match.start())
        if name in values and spec and _FORMAT.fullmatch(spec) and not is_escaped:
            yield match[0], name, spec


def erased(text: str, values: Mapping[str, Any], names: Collection[str]) -> str:
    """Return `text` without its placeholders for `names`."""

    def replace(match: re.Match[str]) -> str:
        return "" if _Placeholder.of(match, values).name in names else match[0]

    return _PLACEHOLDER.sub(replace, text)


def unfilled(text: str, values: Mapping[str, Any], variables: Collection[str]) -> list[str]:
    """Return the braces that `fill` leaves although they mention a variable, as `{web/2}`."""
    left = []
    for match in _BRACES.finditer(text):
        filled = _PLACEHOLDER.fullmatch(match[0])
        if not (filled and _Placeholder.of(filled, values).name in values):
            words = re.findall(r"\w+", match[0]) + re.findall(r"[\w.]+", match[0])
            if any(word in variables for word in words):
                left.append(match[0])
    return list(dict.fromkeys(left))


def _formatted(value: Any, spec: str) -> str:
    if value is None:
        raise ValueError("that formula needs the simulator's outputs, which come only afterwards")
    if not _FORMAT.fullmatch(spec):
        raise ValueError("unknown format")
    is_whole = spec.endswith("d") and isinstance(value, float) and value.is_integer()
    return format(int(value) if is_whole else value, spec)


def _is_separator(text: str, at: int) -> bool:
    if sys.platform == "win32" and re.match(r"[\w}]", text[max(0, at - 1) : at]):
        return True  # as in a relative path
    return _IN_PATH.search(text, max(0, at - _LONGEST_PATH), at) is not None


def _nearest(word: str, values: Mapping[str, Any]) -> str | None:
    """Return the name that `word` seems to misspell, or past a vector's end its last entry."""
    if (entry := _ENTRY.fullmatch(word)) and isinstance(vector := values.get(entry[1]), list):
        return f"{entry[1]}[{len(vector) - 1}]"
    if not word.isidentifier():
        return None
    by_lower_case = {name.lower(): name for name in values if not name.endswith("]")}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.8)
    return by_lower_case[near[0]] if near else None

"""Filling `{name}` and `{name:format}` into arguments and input decks.

Decks have braces of their own, so anything that is not a known name is left as it is.
"""

import difflib
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pplsbo_ppl.run.outcome import Mismatch

_PLACEHOLDER = re.compile(r"(?<!\$)(\\?)\{([^{}:\n]{1,200})(?::([^{}\n]{1,12}))?\}")
_BRACES = re.compile(r"""(?<![$\\])\{[^{};"\n]{1,200}\}""")  # not a block of C or JSON
_FORMAT = re.compile(r"(.?[<>^=])?[-+ ]?#?\d{0,3}(\.\d{1,2})?[deEfFgGs]?")
# The start of a Windows path, then what may lie between it and a backslash that is part of it.
_IN_PATH = re.compile(
    r"""(?: \{study\} | (?<!\w) [A-Za-z]: | (?<![^\s"'=]) (?: \.\.? | \\\\[\w.?$-]+ ) )
        (?: \\ [^"'<>|\n]* [^\s"'<>|=,;(\\] | \\ )? \Z""",
    re.VERBOSE,
)
_LONGEST_PATH = 260
_UNICODE = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")


@dataclass(frozen=True)
class Template:
    """A file's text. Bytes that are not Unicode, as in a code page, pass through unchanged."""

    text: str
    encoding: str

    @classmethod
    def of(cls, data: bytes) -> "Template":
        import chardet

        found = chardet.detect(
            data, include_encodings=_UNICODE, no_match_encoding="utf-8", compat_names=False
        )
        encoding = found["encoding"] or "utf-8"
        return cls(data.decode(encoding, "surrogateescape"), encoding)

    def filled(self, values: Mapping[str, Any], where: str) -> bytes:
        return fill(self.text, values, where).encode(self.encoding, "surrogateescape")


def fill(text: str, values: Mapping[str, Any], where: str) -> str:
    """Replace the placeholders in one pass. `${name}` stays, and `\\{name}` gives `{name}`.

    A backslash that separates the folders of a Windows path is no escape.
    """

    def replace(match: re.Match[str]) -> str:
        escaped, name, spec = match[1], match[2].strip(), match[3] or ""
        meant = name if name in values else _nearest(name, values)
        if meant is None:
            return match[0]
        if escaped and not _is_separator(text, match.start()):
            return match[0][1:]
        if meant != name:
            raise Mismatch(
                f"{where} has {match[0]}, which is no variable. Did you mean {{{meant}}}? "
                f"Write \\{match[0]} to keep it as it is."
            )
        try:
            if not _FORMAT.fullmatch(spec):
                raise ValueError("unknown format")
            return escaped + format(values[name], spec)
        except (ValueError, TypeError) as error:
            raise Mismatch(f"{where} has {match[0]}, which cannot be filled in: {error}.") from None

    return _PLACEHOLDER.sub(replace, text)


def unfilled(text: str, values: Collection[str], variables: Collection[str]) -> list[str]:
    """The braces that `fill` leaves although they mention a variable, such as `{web/2}`."""
    left = []
    for match in _BRACES.finditer(text):
        filled = _PLACEHOLDER.fullmatch(match[0])
        if not (filled and filled[2].strip() in values):
            words = re.findall(r"\w+", match[0]) + re.findall(r"[\w.]+", match[0])
            left += [match[0]] * any(word in variables for word in words)
    return list(dict.fromkeys(left))


def _is_separator(text: str, at: int) -> bool:
    if sys.platform == "win32" and re.match(r"[\w}]", text[max(0, at - 1) : at]):
        return True  # as in a relative path
    return _IN_PATH.search(text, max(0, at - _LONGEST_PATH), at) is not None


def _nearest(word: str, names: Collection[str]) -> str | None:
    """The name that `word` looks like a misspelling of, if any."""
    if not word.isidentifier():
        return None
    by_lower_case = {name.lower(): name for name in names}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.8)
    return by_lower_case[near[0]] if near else None

"""The apostrophe that keeps text in a CSV file from becoming a spreadsheet's formula."""

import re

from pplsbo_ppl.tables.numbers import PLAIN

# A spreadsheet that expects another separator starts a cell after any of these, quoted or not.
_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"""(?=['" ]*[=+\-@＝＋－＠])"""
_SPACE = r"(?='*\s)"
_UNGUARDED = re.compile(f"^{_SPACE}|{_START}{_FORMULA}")
_GUARD = re.compile(f"^'{_SPACE}|{_START}'{_FORMULA}")


def guard(text: str) -> str:
    return text if PLAIN.fullmatch(text) else _UNGUARDED.sub("'", text)


def unguard(text: str) -> str:
    return _GUARD.sub("", text)

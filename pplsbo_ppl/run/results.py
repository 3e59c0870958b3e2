"""Reading what a solver wrote: a JSON object, or `name = value` lines."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pplsbo_ppl.problem.limits import MAX_NUMBERS, MAX_OUTPUTS
from pplsbo_ppl.run.limits import MAX_OUTPUT_BYTES
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.rows import read_entry
from pplsbo_ppl.tables.decoding import decode

_LINE = re.compile(r"^[^\S\n]*+([^\W\d][^=\n]{0,200}+)=(.*)", re.MULTILINE)
_JSON_START = re.compile(r"\s*(\{|\[\s*[-\d{\[\]\"].*\]\s*\Z)", re.DOTALL)
_COMMENT = re.compile(r"//|/\*|#")
_COMMENT_FIRST = re.compile(r"(?:\s*+(?:(?://|#)[^\n]*+|(?>/\*.*?\*/)))++\s*+\{", re.DOTALL)


def read_text(folder: Path, name: str, encoding: str | None = None) -> str:
    """Return the text of a file that a solver wrote, or raise a Failure."""
    try:
        if (folder / name).stat().st_size > MAX_OUTPUT_BYTES:
            raise Failure(f"{name} is over the limit of {MAX_OUTPUT_BYTES:,} bytes")
        return decode((folder / name).read_bytes(), encoding).text
    except FileNotFoundError:
        raise Failure(f"the command wrote no {name}") from None
    except OSError as error:
        raise Failure(f"{name} cannot be read ({error.strerror})") from None


def is_json(text: str) -> bool:
    """Tell whether `text` is meant as JSON, valid or not."""
    return _JSON_START.match(text) is not None


def parse_outputs(text: str, vectors: Collection[str] = ()) -> dict[str, Any]:
    """Return the outputs in `text`. Where a name is given twice, as in a log, the last counts."""
    if is_json(text):
        return _read_json(text)
    written: dict[str, str] = {}
    for match in _LINE.finditer(text.replace("\r", "\n") if "=" in text else ""):
        written[match[1].strip()] = match[2].strip()
        if len(written) > MAX_OUTPUTS:
            raise Failure(f"holds more than {MAX_OUTPUTS:,} outputs, which is the limit")
    outputs = {name: read_entry(value, name in vectors) for name, value in written.items() if value}
    if not outputs:
        if _COMMENT_FIRST.match(text):
            raise _has_comment("at its start")
        raise Failure("holds neither a JSON object nor `name = value` lines")
    return outputs


def _read_json(text: str) -> dict[str, Any]:
    if text.count(",") > MAX_NUMBERS:
        raise Failure(f"holds more than {MAX_NUMBERS:,} values, which is the limit")
    try:
        outputs = json.loads(text)
    except (ValueError, RecursionError) as error:
        if isinstance(error, json.JSONDecodeError) and _COMMENT.match(text, error.pos):
            raise _has_comment(f"on line {error.lineno}") from None
        raise Failure(f"is not valid JSON ({error})") from None
    if not isinstance(outputs, dict):
        raise Failure("holds a JSON list, not an object of named outputs")
    if not outputs:
        raise Failure("holds no outputs")
    return outputs


def _has_comment(where: str) -> Failure:
    return Failure(
        f"has a comment {where}, which JSON does not allow. Have the solver leave it out, or "
        "write `name = value` lines"
    )

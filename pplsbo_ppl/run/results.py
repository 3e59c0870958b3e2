"""Reading what a solver wrote: a JSON object, or `name = value` lines."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pplsbo_ppl.run.limits import MAX_OUTPUT_BYTES
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.rows import read_entry

_LINE = re.compile(r"\s*([^\W\d][^=]{0,200})=(.*)")
_JSON_START = re.compile(r"\s*(\{|\[\s*[-\d{\[\]\"].*\]\s*\Z)", re.DOTALL)
_COMMENT = re.compile(r"//|/\*|#")
_COMMENT_FIRST = re.compile(r"(?:\s*+(?:(?://|#)[^\n]*+|(?>/\*.*?\*/)))++\s*+\{", re.DOTALL)


def read_bytes(folder: Path, name: str) -> bytes:
    try:
        if (folder / name).stat().st_size > MAX_OUTPUT_BYTES:
            raise Failure(f"{name} is over the limit of {MAX_OUTPUT_BYTES:,} bytes")
        return (folder / name).read_bytes()
    except FileNotFoundError:
        raise Failure(f"the command wrote no {name}") from None
    except OSError as error:
        raise Failure(f"{name} cannot be read ({error.strerror})") from None


def is_json(text: str) -> bool:
    """Whether `text` is meant as JSON, valid or not."""
    return _JSON_START.match(text) is not None


def read_outputs(text: str, vectors: Collection[str] = ()) -> dict[str, Any]:
    """The outputs in `text`. Where a name is given twice, as in a log, the last value counts."""
    if is_json(text):
        return _read_json(text)
    outputs: dict[str, Any] = {}
    for line in text.splitlines():
        if match := _LINE.match(line):
            name, value = match[1].strip(), match[2].strip()
            if value:
                outputs[name] = read_entry(value, name in vectors)
            else:  # an earlier value is not the last word
                outputs.pop(name, None)
    if not outputs:
        if _COMMENT_FIRST.match(text):
            raise _has_comment("at its start")
        raise Failure("holds neither a JSON object nor `name = value` lines")
    return outputs


def _read_json(text: str) -> dict[str, Any]:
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

"""Reading what a solver wrote: a JSON object, or `name = value` lines."""

import json
import math
import re
from typing import Any

from pplsbo_ppl.run.outcome import Failure

_LINE = re.compile(r"\s*([^\W\d][^=]{0,200})=\s*(\S+)")
_FORTRAN = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d{3}))")
_JSON_START = re.compile(r"\s*(\{|\[\s*[-\d{\[\]\"].*\]\s*\Z)", re.DOTALL)


def read_number(word: str) -> float | None:
    """A number as C, Python or Fortran prints one; None if `word` is something else."""
    if fortran := _FORTRAN.fullmatch(word):
        return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
    if re.fullmatch(r"\*+|[+-]?(nan\(\w*\)|1\.#\w+)", word, re.IGNORECASE):
        return math.nan  # an overflowed Fortran field, or Microsoft's spellings
    try:
        return float(word)
    except ValueError:
        return None


def is_json(text: str) -> bool:
    """Whether `text` is meant as JSON, valid or not."""
    return _JSON_START.match(text) is not None


def read_outputs(text: str) -> dict[str, Any]:
    """The outputs in `text`. Where a name is given twice, as in a log, the last value counts."""
    if is_json(text):
        return _read_json(text)
    outputs: dict[str, Any] = {}
    for line in text.splitlines():
        if match := _LINE.match(line):
            word = match[2].rstrip(",;")
            number = read_number(word)
            outputs[match[1].strip()] = word if number is None else number
    if not outputs:
        raise Failure("holds neither a JSON object nor `name = value` lines")
    return outputs


def _read_json(text: str) -> dict[str, Any]:
    try:
        outputs = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Failure(f"is not valid JSON ({error})") from None
    if not isinstance(outputs, dict):
        raise Failure("holds a JSON list, not an object of named outputs")
    if not outputs:
        raise Failure("holds no outputs")
    return outputs

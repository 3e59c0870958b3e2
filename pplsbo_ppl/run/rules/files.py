"""Every rule, applied to the files in a trial's folder."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.limits import MAX_NUMBERS
from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.results import read_text
from pplsbo_ppl.run.rules.pages import tabulated
from pplsbo_ppl.run.rules.patterns import matched
from pplsbo_ppl.run.rules.rule import REDUCTIONS, Rule
from pplsbo_ppl.run.rules.text import Absent, NotFound, Text


@dataclass(frozen=True)
class Found:
    value: Any  # a number, a list of them, or a dict of them
    rows: int  # or matches
    quotes: Mapping[int, str]  # the first and the last line that it came from, by number
    absence: str = ""  # why the value is the rule's default, if it is


def apply_rules(rules: Mapping[str, Rule], folder: Path) -> dict[str, Found | str]:
    """Return what each output's rule found, or else why it found nothing."""
    findings: dict[str, Found | str] = {}
    for source in dict.fromkeys((rule.file, rule.encoding) for rule in rules.values()):
        own = {name: rule for name, rule in rules.items() if (rule.file, rule.encoding) == source}
        try:
            text = Text(read_text(folder, *source))
        except Failure as error:
            findings |= dict.fromkeys(own, str(error))
            continue
        for name, rule in own.items():
            try:
                findings[name] = search(rule, text)
            except NotFound as error:
                findings[name] = f"{rule.file} {error}"
    return {name: findings[name] for name in rules}


def search(rule: Rule, text: Text) -> Found:
    """Apply one rule to one text, or raise NotFound."""
    try:
        parts = tabulated(rule, text) if rule.pattern is None else matched(rule, rule.pattern, text)
    except TimeoutError:
        raise NotFound("could not be searched with the pattern in skip. Simplify it") from None
    except Absent as absence:
        words = rule.after or (rule.pattern.pattern if rule.pattern else "")
        if not (words.isascii() or rule.encoding or text.whole.isascii()):
            advice = 'If it is in another encoding, name that as in encoding = "cp1252"'
            absence = Absent(f"{absence}. {advice}")
        if rule.default is None:
            raise absence from None
        return Found(_shaped(rule, list(rule.default)), 0, {}, f"{rule.file} {absence}")
    if rule.reduce:
        values = [_reduced(rule.reduce, part.values) for part in parts]
        values = values if rule.is_vector else [_reduced(rule.reduce, values)]
    elif sum(len(part.values) for part in parts) > MAX_NUMBERS:
        raise NotFound(f"has more than {MAX_NUMBERS:,} numbers there. Add reduce, or choose rows")
    else:
        values = [value for part in parts for value in part.values]
    quotes = {text.line_number(at): text.quote(at) for at in (parts[0].first, parts[-1].last)}
    return Found(_shaped(rule, values), sum(part.rows for part in parts), quotes)


def _reduced(name: str, values: Sequence[float]) -> float:
    """Reduce the values, to NaN unless all are finite. `max` alone would pass over a NaN."""
    try:
        return REDUCTIONS[name](values) if all(map(math.isfinite, values)) else math.nan
    except OverflowError:
        return math.inf


def _shaped(rule: Rule, values: list[float]) -> Any:
    if not rule.names:
        return values if rule.is_vector else values[0]
    if len(values) != len(rule.names):
        raise NotFound(f"has {counted(len(values), 'value')} for {len(rule.names)} names")
    return dict(zip(rule.names, values, strict=True))

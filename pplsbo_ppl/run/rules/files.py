"""Every rule, applied to the files in a trial's folder."""

from collections.abc import Mapping
from pathlib import Path

from pplsbo_ppl.run.outcome import Failure
from pplsbo_ppl.run.results import read_bytes
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.search import Found, NotFound, Text, search
from pplsbo_ppl.tables.decoding import decode


def apply_rules(rules: Mapping[str, Rule], folder: Path) -> dict[str, Found | str]:
    """For each output, what its rule found, or else why it found nothing."""
    findings: dict[str, Found | str] = {}
    for file in dict.fromkeys(rule.file for rule in rules.values()):
        own = {name: rule for name, rule in rules.items() if rule.file == file}
        words = " ".join(
            f"{rule.after or ''} {rule.pattern.pattern if rule.pattern else ''}"
            for rule in own.values()
        )
        try:
            text = Text(decode(read_bytes(folder, file), file, None, words.split())[0])
        except (Failure, ValueError) as error:
            findings |= dict.fromkeys(own, str(error).partition(". Name its encoding")[0])
            continue
        for name, rule in own.items():
            try:
                findings[name] = search(rule, text)
            except NotFound as error:
                findings[name] = f"{file} {error}"
    return {name: findings[name] for name in rules}

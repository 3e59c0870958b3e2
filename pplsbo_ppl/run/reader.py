"""From the files that a solve left to its outputs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.problem.shapes import overlaps
from pplsbo_ppl.run.outcome import Failure, PartlyRead
from pplsbo_ppl.run.results import is_json, read_text
from pplsbo_ppl.run.rules.files import apply_rules
from pplsbo_ppl.run.rules.rule import Rule


@dataclass(frozen=True)
class Reader:
    """A results file, which is read whole, and rules that pick outputs from any file."""

    output: str
    parse: Callable[[str], dict[str, Any]]
    rules: Mapping[str, Rule]

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys([self.output, *(rule.file for rule in self.rules.values())]))

    def read(
        self, folder: Path, needed: Collection[str], may_be_cut: bool = False
    ) -> dict[str, Any]:
        """Return the outputs. A rule for one that is not `needed` may find nothing."""
        if not self.rules:
            return self._results(folder, may_be_cut)
        if may_be_cut:
            raise Failure("the solver's files may be incomplete")
        try:
            outputs = self._results(folder, may_be_cut)
        except Failure:
            is_ruled = any(rule.file == self.output for rule in self.rules.values())
            if (folder / self.output).exists() and not is_ruled:
                raise
            outputs = {}
        findings = apply_rules(self.rules, folder)
        outputs = {name: value for name, value in outputs.items() if name not in findings}
        outputs |= {name: f.value for name, f in findings.items() if not isinstance(f, str)}
        for name, finding in findings.items():
            if isinstance(finding, str) and any(overlaps(other, name) for other in needed):
                some = any(not isinstance(other, str) for other in findings.values())
                kind = PartlyRead if some else Failure
                raise kind(f"the rule for {name!r} found nothing: {finding}")
        return outputs

    def _results(self, folder: Path, may_be_cut: bool) -> dict[str, Any]:
        text = read_text(folder, self.output)
        if may_be_cut and not is_json(text):  # other formats still parse when they are cut short
            raise Failure(f"{self.output} may be incomplete")
        try:
            return self.parse(text)
        except Failure as failure:
            raise Failure(f"{self.output} {failure}") from None

"""The units that a solver prints must agree with the problem's, and from trial to trial."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import wholes
from pplsbo_ppl.run.numbers import Remarked
from pplsbo_ppl.run.outcome import Mismatch
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.provenance import UNITS
from pplsbo_ppl.tables.units import contradict, is_same_kind

_ALSO_WORDS = ("in", "min", "deg", "t", "h", "A")  # as in "12.5 in element 4"


class Units:
    """The unit that each output has had so far."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._earlier: dict[str, tuple[str, int]] = {}  # with the trial that had it
        for record in (entry.record for entry in entries if not entry.record.excluded):
            for name, unit in record.diagnostics.get(UNITS, {}).items():
                self._earlier.setdefault(name, (unit, record.id))

    def check(self, outputs: Any, problem: Formulation, trial: int = 0) -> dict[str, str]:
        """Return the units of a result's needed outputs, or raise a Mismatch."""
        units = _printed(outputs, problem) if isinstance(outputs, Mapping) else {}
        for name, unit in units.items():
            said = f"Trial {trial}: the solver printed {name!r} in {unit}"
            if differ(unit, declared := problem.unit(name)):
                raise Mismatch(
                    f"{said}, but `units` has it in {declared}, and nothing is converted. Correct "
                    f"`units` and any limit on it, or have the solver print it in {declared}."
                )
            earlier, source = self._earlier.get(name, ("", 0))
            if differ(unit, earlier):
                raise Mismatch(
                    f"{said}, but in {earlier} for trial {source}, and nothing is converted. Have "
                    "it print one unit for every design, and exclude the trials with another."
                )
        self._earlier = {name: (unit, trial) for name, unit in units.items()} | self._earlier
        return units


def _printed(outputs: Mapping[str, Any], problem: Formulation) -> dict[str, str]:
    units = {}
    for name, value in outputs.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, Remarked) and any(n in problem.needed for n in (name, *wholes(name))):
            units[name] = leading_unit(first.remark)
    return {name: unit for name, unit in units.items() if unit}


def leading_unit(remark: str) -> str:
    """Return the known unit that the text after a number starts with, or else ""."""
    words = re.split(r"[,;#!±)\]]|\s[(\[]", remark.strip().lstrip("(["))[0].split()
    for count in range(min(len(words), 3), 0, -1):
        unit, following = " ".join(words[:count]), words[count:]
        if following and following[0].startswith(("/", "per")):
            return ""
        is_word = following and words[count - 1] in _ALSO_WORDS
        if is_same_kind(unit, unit) and not is_word and not words[count - 1].isdigit():
            return unit
    return ""


def differ(unit: str, other: str) -> bool:
    """Tell whether two units contradict, even with "lb" as a force and "/°C" as "/K"."""
    reread = (re.sub(r"(?<=.)°C", "K", re.sub(r"lbs?\b", "lbf", each)) for each in (unit, other))
    return contradict(unit, other) and contradict(*reread)

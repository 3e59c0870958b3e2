"""How findings are put into words, with their numbers and units."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from pplsbo_ppl.analysis.optima import Optimum
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import LEAST_CHANCE
from pplsbo_ppl.run.redaction import without_paths

Units = Mapping[str, str]  # see `units_of`
Level = Literal["warning", "note", "good"]
GO_ON = "Raise the budget and run again."
SURE = 2  # the greatest ratio of an interval's ends, for a figure that can be acted on
BLAMED = 0.05  # the least share of the blame that is worth naming
_KEEP_A_UNIT = {"abs", "max", "min", "negate", "+", "-"}


@dataclass(frozen=True)
class Verdict:
    """One finding in plain words."""

    topic: str  # for scripts; the words may change
    level: Level
    headline: str
    detail: str
    advice: str = ""

    def __str__(self) -> str:
        body = paragraph(f"{self.detail} {self.advice}", indent="    ")
        return f"[{self.level}] {self.headline}\n{body}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 96, initial_indent=indent, subsequent_indent=indent)


def failure(error: Exception) -> str:
    return f"{type(error).__name__}: {plain(without_paths(str(error)))}"


def number(value: object, digits: int = 6) -> str:
    """Write briefly any value that a variable or an output may hold."""
    if is_number(value) and not isinstance(value, int):
        real = float(value) + 0.0  # type: ignore[arg-type]
        if 10**digits <= abs(real) < 1e7:  # 62,000 is easier to read than 6.2e+04
            return f"{real:.0f}"
        return f"{real:.{digits}g}".replace("inf", "∞") if not math.isnan(real) else "–"
    return "–" if value is None else plain(value)


def amount(value: object, unit: str | None, digits: int = 6) -> str:
    return f"{number(value, digits)} {unit}" if unit else number(value, digits)


def between(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def interval(low: float, high: float) -> str:
    """Write an interval with enough digits to tell its ends apart."""
    digits = next((n for n in (3, 4) if number(low, n) != number(high, n)), 5)
    return between(number(low, digits), number(high, digits))


def percent(share: float, fine: bool = False) -> str:
    """Round a share, but never up to 100% nor down to 0%. A `fine` one keeps two digits."""
    if fine and 0 < share < 0.095:
        return f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"
    if 0.995 <= share < 1:
        return "over 99%"
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"


def chance(probability: float) -> str:
    """Write a probability with three digits of the rarer outcome, so that no nine is lost."""
    rarer = min(probability, 1 - probability)
    if not rarer >= 0.5 * LEAST_CHANCE:
        least = 100 * LEAST_CHANCE
        extreme = f"over {100 - least:.4f}%" if probability > 0.5 else f"under {least:.4f}%"
        return "–" if math.isnan(rarer) else extreme
    decimals = min(2 - math.floor(math.log10(100 * rarer)), 5)
    return f"{100 * probability:.{decimals}f}".rstrip("0").rstrip(".") + "%"


def against_best(optimum: Optimum, unit: str | None = None) -> str:
    """Say how far an optimum is behind the best one, and where it differs most."""
    if not optimum.differs:
        return "the best"
    gap = "as good"
    if optimum.behind > 0:
        share = f" ({percent(optimum.share, fine=True)})" if optimum.share else ""
        gap = f"{amount(optimum.behind, unit, 3)}{share} behind"
    values = (
        f"{name} = {number(own, 4)} in place of {number(best, 4)}"
        for name, (own, best) in optimum.differs.items()
    )
    return f"{gap}, with {listed(values)}"


def listed(names: Iterable[str], most: int = 5) -> str:
    items = [plain(name) for name in names]
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def plain(text: object, most: int = 200) -> str:
    """Users' text on one line, with control characters spelt out, and cut in the middle if long."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    return line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"


def units_of(problem: Formulation) -> dict[str, str]:
    """Return the declared units, by a variable's or quantity's name or a constraint's text."""
    if not problem.units:
        return {}
    units = {name: _unit_of_name(problem, name) for name in (*problem.variables, *problem.outputs)}
    for constraint in problem.written_limits:
        name = constraint.expression.label
        units[name] = units[constraint.text] = _unit(problem, name, constraint.expression)
    units |= {o.name: _unit(problem, o.name, o.expression) for o in problem.objectives}
    return {name: plain(unit, 24) for name, unit in units.items() if unit}


def _unit(problem: Formulation, name: str, formula: Expression) -> str:
    """Return the declared unit or, for a formula such as `max(stress)`, that of its names."""
    shared = {_unit_of_name(problem, own) for own in formula.names}
    keeps = len(shared) == 1 and formula.operations <= _KEEP_A_UNIT
    return problem.unit(name) or (shared.pop() if keeps else "")


def _unit_of_name(problem: Formulation, name: str) -> str:
    """Return the unit of a name, of its output in any case, or of its statistic's argument."""
    if statistic := problem.statistics.get(name):
        return "" if statistic.kind == "probability" else _unit(problem, name, statistic.argument)
    return problem.unit(name) or problem.unit(problem.by_case.get(name, (name,))[0])

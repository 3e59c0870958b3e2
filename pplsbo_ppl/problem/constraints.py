"""Constraints that are written as text: limits on an expression, or on each of its entries."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplsbo_ppl.problem import decimals
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.shapes import SCALAR
from pplsbo_ppl.problem.variables import Variable


@dataclass(frozen=True)
class Constraint:
    """lower <= expression <= upper; a limit is infinite where there is none."""

    expression: Expression
    lower: float = -math.inf
    upper: float = math.inf
    text: str = ""  # as the user wrote it
    limits: frozenset[float] = frozenset()  # as written, whether or not the comparison is strict
    reals: frozenset[str] = frozenset()  # the names in it that are outputs, or real variables

    def value(self, values: Mapping[str, Any]) -> np.ndarray:
        """The expression's value, on that side of each limit where decimal arithmetic puts it."""
        return decimals.evaluate(self.expression, values, self.reals, self.limits)

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        value = self.value(values)
        below = [self.lower - value] if self.lower > -math.inf else []
        above = [value - self.upper] if self.upper < math.inf else []
        return np.stack(below + above, axis=-1).reshape(len(value), -1)

    def entries(self) -> list["Constraint"]:
        """The same limits on each entry of a vector."""
        rest = self.lower, self.upper, self.text, self.limits, self.reals
        return [Constraint(entry, *rest) for entry in self.expression.entries()]

    def __str__(self) -> str:
        return self.text


def read_constraint(text: str, scope: Scope) -> list[Constraint]:
    """The limits that `text` sets: one, unless it chains comparisons or lists limits."""
    try:
        chain = scope.chain(text)
        if len(chain.comparisons) > 1 and {"==", "!="} & set(chain.comparisons):
            raise ValueError("Only <=, <, >= and > can be chained.")
        if chain.tolerance and chain.comparisons != ["=="]:
            raise ValueError("Only an equality takes a tolerance.")
        links = zip(chain.sides, chain.comparisons, chain.sides[1:], strict=False)
        pairs = (pair for link in links for pair in _paired(*link))
        limits = [_limit(*pair, chain.tolerance, scope.variables, text) for pair in pairs]
        return merged(limits, scope)
    except ValueError as error:
        raise ValueError(f"Constraint {text!r:.200}: {error}") from None


def merged(constraints: Iterable[Constraint], scope: Scope) -> list[Constraint]:
    """One constraint for each expression, with the tightest of its limits."""
    tightest: dict[Expression, Constraint] = {}
    for new in constraints:
        if (old := tightest.setdefault(new.expression, new)) is new:
            continue
        lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
        if lower > upper:
            if scope.has_guessed and not all(
                map(scope.variables.__contains__, new.expression.names)
            ):
                continue
            raise ValueError(
                f"Nothing can satisfy the limits on {new.expression.text!r:.200}: it must be at "
                f"least {lower:.15g} and at most {upper:.15g}."
            )
        text = old.text if old.text == new.text else f"{old.text}, {new.text}"
        limits = old.limits | new.limits
        tightest[new.expression] = replace(old, lower=lower, upper=upper, text=text, limits=limits)
    return list(tightest.values())


def _paired(
    left: Expression, comparison: str, right: Expression
) -> Iterator[tuple[Expression, str, Expression]]:
    """With any constant on the right, and a list of constants taken apart."""
    if not left.names:
        left, right = right, left
        comparison = comparison.translate(str.maketrans("<>", "><"))
    if not left.names:
        raise ValueError("It names no variable and no output.")
    if right.names or right.shape == SCALAR:
        yield left, comparison, right
        return
    places = range(len(left.minus(right).shape))
    for entry, limit in zip(left.entries(places), right.entries(places), strict=True):
        yield entry, comparison, limit


def _limit(
    left: Expression,
    comparison: str,
    right: Expression,
    tolerance: Expression | None,
    variables: Mapping[str, Variable],
    text: str,
) -> Constraint:
    expression, limit = (left.minus(right), 0.0) if right.names else (left, _constant(right))
    reals = frozenset(
        n for n in expression.names if n not in variables or variables[n].count == math.inf
    )
    unlimited = Constraint(expression, text=text, limits=frozenset([limit]), reals=reals)
    if comparison in ("<=", "<"):
        upper = limit if comparison == "<=" else math.nextafter(limit, -math.inf)
        return replace(unlimited, upper=upper)
    if comparison in (">=", ">"):
        lower = limit if comparison == ">=" else math.nextafter(limit, math.inf)
        return replace(unlimited, lower=lower)

    if comparison == "!=":
        if reals:
            raise ValueError("!= can compare only discrete variables.")
        unequal = Expression.applied("!=", left, right).with_text(text)
        return Constraint(unequal, lower=1, text=text)
    width = _constant(tolerance) if tolerance else 0.0
    if width < 0 or (reals and not width):
        example = f"{left.text:.60} == {right.text:.60} +- 0.01"
        raise ValueError(f"An equality needs a positive tolerance, as in {example!r}.")
    ends = [limit]
    if width:
        operands = Expression.number(limit), Expression.number(width)
        ends = [_constant(Expression.applied(sign, *operands).with_text(text)) for sign in "-+"]
    return replace(unlimited, lower=ends[0], upper=ends[-1], limits=frozenset(ends))


def _constant(expression: Expression) -> float:
    one = not expression.names and expression.shape == SCALAR
    if not one or not math.isfinite(value := decimals.constant(expression)):
        raise ValueError(f"{expression.text!r:.80} is not a finite number.")
    return value

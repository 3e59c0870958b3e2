"""Constraints that are written as text: limits on an expression, or on each of its entries."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplsbo_ppl.problem import decimals
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.limits import MAX_CONSTRAINTS, check_limit
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.shapes import SCALAR


@dataclass(frozen=True)
class Constraint:
    """lower <= expression <= upper; a limit is infinite where there is none."""

    expression: Expression
    lower: float = -math.inf
    upper: float = math.inf
    text: str = ""  # as the user wrote it
    limits: frozenset[float] = frozenset()  # as written, whether or not the comparison is strict
    discrete: frozenset[str] = frozenset()  # the problem's variables that are not real

    def value(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the value, on that side of each limit where decimal arithmetic puts it."""
        return decimals.evaluate(self.expression, values, self.discrete, self.limits)

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return (n, any) how far n designs lie beyond each limit; NaN where it is undefined."""
        value = self.value(values)
        value = np.where(np.isfinite(value), value, np.nan)
        below = [self.lower - value] if self.lower > -math.inf else []
        above = [value - self.upper] if self.upper < math.inf else []
        return np.stack(below + above, axis=-1).reshape(len(value), -1)

    def entries(self) -> list["Constraint"]:
        """Return the same limits on each entry of a vector."""
        rest = self.lower, self.upper, self.text, self.limits, self.discrete
        return [Constraint(entry, *rest) for entry in self.expression.entries()]

    def __str__(self) -> str:
        return self.text


def listed_constraints(constraints: Any) -> tuple[Any, ...]:
    """Return the texts and the functions that the user gave as `constraints`."""
    if isinstance(constraints, str) or callable(constraints):
        return (constraints,)
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        raise TypeError(f"constraints must be a list, not {constraints!r:.80}.")
    listed = tuple(constraints)
    check_limit(len(listed), MAX_CONSTRAINTS, "constraints")
    for constraint in listed:
        if not (isinstance(constraint, str) or callable(constraint)):
            raise TypeError(
                "A constraint must be text such as 'stress <= 250', or a function of the "
                f"variables, not {constraint!r:.80}."
            )
    return listed


def read_constraint(text: str, scope: Scope) -> list[Constraint]:
    """Return the limits that `text` sets: one, unless it chains comparisons or lists limits."""
    try:
        chain = scope.chain(text)
        if len(chain.comparisons) > 1 and {"==", "!="} & set(chain.comparisons):
            raise ValueError("Only <=, <, >= and > can be chained.")
        if chain.tolerance and chain.comparisons != ["=="]:
            raise ValueError("Only an equality takes a tolerance.")
        links = zip(chain.sides, chain.comparisons, chain.sides[1:], strict=False)
        pairs = (pair for link in links for pair in _paired(*link))
        limits = [_limit(*pair, chain.tolerance, scope.discrete, text) for pair in pairs]
        return merged(limits, scope)
    except ValueError as error:
        raise ValueError(f"Constraint {text!r:.200}: {error}") from None


def merged(constraints: Iterable[Constraint], scope: Scope) -> list[Constraint]:
    """Return one constraint for each expression, with the tightest of its limits."""
    tightest: dict[Expression, Constraint] = {}
    for new in constraints:
        if (old := tightest.setdefault(new.expression, new)) is new:
            continue
        lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
        if lower > upper:
            reads_outputs = any(name not in scope.variables for name in new.expression.names)
            if scope.has_guessed and reads_outputs:  # they may prove to be different entries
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
    """Yield the comparison with any constant on the right, or one for each of a list of them."""
    if not left.names:
        left, right = right, left
        comparison = comparison.translate(str.maketrans("<>", "><"))
    if not left.names:
        hint = " For an output called pi, write `pi`." if "pi" in left.text + right.text else ""
        raise ValueError(f"It names no variable and no output.{hint}")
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
    discrete: frozenset[str],
    text: str,
) -> Constraint:
    expression, limit = (left.minus(right), 0.0) if right.names else (left, _constant(right))
    is_real = not discrete.issuperset(expression.names)
    unlimited = Constraint(expression, text=text, limits=frozenset([limit]), discrete=discrete)
    if comparison in ("<=", "<"):
        upper = limit if comparison == "<=" else math.nextafter(limit, -math.inf)
        return replace(unlimited, upper=upper)
    if comparison in (">=", ">"):
        lower = limit if comparison == ">=" else math.nextafter(limit, math.inf)
        return replace(unlimited, lower=lower)

    if comparison == "!=":
        if is_real:
            raise ValueError("!= can compare only discrete variables.")
        unequal = Expression.applied("!=", left, right).with_text(text)
        return Constraint(unequal, lower=1, text=text, discrete=discrete)
    width = _constant(tolerance) if tolerance else 0.0
    if width < 0 or (is_real and not width):
        example = f"{left.text:.60} == {right.text:.60} +- 0.01"
        raise ValueError(f"An equality needs a positive tolerance, as in {example!r}.")
    ends = [limit]
    if width:
        operands = Expression.number(limit), Expression.number(width)
        ends = [_constant(Expression.applied(sign, *operands).with_text(text)) for sign in "-+"]
    return replace(unlimited, lower=ends[0], upper=ends[-1], limits=frozenset(ends))


def _constant(expression: Expression) -> float:
    one = not expression.names and expression.shape == SCALAR
    if not one or not math.isfinite(value := decimals.shortest(expression, {}, ())):
        raise ValueError(f"{expression.text!r:.80} is not a finite number.")
    return value

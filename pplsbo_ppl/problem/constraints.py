"""Constraints: limits on an expression, and known constraints that are Python functions."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem import decimals
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.parser import parse
from pplsbo_ppl.problem.variables import Value, Variable


@dataclass(frozen=True)
class Constraint:
    """lower <= expression <= upper; a limit is infinite where there is none."""

    expression: Expression
    lower: float = -math.inf
    upper: float = math.inf
    text: str = ""  # as the user wrote it
    limits: frozenset[float] = frozenset()  # as written, whether or not the comparison is strict
    reals: tuple[str, ...] = ()  # the names in it that are outputs, or real variables

    def value(self, values: Mapping[str, Any]) -> np.ndarray:
        """The expression's value, on that side of each limit where decimal arithmetic puts it."""
        return decimals.evaluate(self.expression, values, self.reals, self.limits)

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        value = self.value(values)
        below = [self.lower - value] if self.lower > -math.inf else []
        above = [value - self.upper] if self.upper < math.inf else []
        return np.stack(below + above, axis=-1)

    def __str__(self) -> str:
        return self.text


class FunctionConstraint:
    """A known constraint that holds where a function returns True, or numbers of at most zero.

    The function takes a design's params as a dict, or takes variables by name.
    """

    def __init__(self, function: Callable[..., Any], example: Mapping[str, Value]) -> None:
        self.function = function
        self.text = f"function {getattr(function, '__name__', type(function).__name__)}"
        self._arguments = self._named_arguments(example)
        try:
            self._width = len(self._excess(example))
        except KeyError as error:
            missing = error.args[0] if error.args else None
            raise ValueError(
                f"The {self} reads {missing!r}, which is not a variable. "
                f"{suggest(missing, example)} A function sees no outputs; to limit one, use text."
            ) from error

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        designs = zip(*(column.tolist() for column in values.values()), strict=True)
        rows = [self._excess(dict(zip(values, design, strict=True))) for design in designs]
        width = max(self._width, *map(len, rows))
        return np.array([row if len(row) == width else np.resize(row, width) for row in rows])

    def _excess(self, params: Mapping[str, Value]) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                if self._arguments is None:
                    verdict = self.function(dict(params))
                else:
                    verdict = self.function(**{name: params[name] for name in self._arguments})
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            verdict = math.nan  # undefined here, like an expression that divides by zero
        parts = verdict if isinstance(verdict, list | tuple) and verdict else [verdict]
        return np.concatenate([self._numbers(part) for part in parts])

    def _numbers(self, verdict: Any) -> np.ndarray:
        numbers = np.ravel(verdict)
        if numbers.dtype.kind not in "biufc" or not numbers.size:
            raise TypeError(
                f"The {self} returned {verdict!r:.80}. A constraint must return True or False, "
                "or numbers that are at most 0 where it holds."
            )
        if numbers.dtype.kind == "b":
            return 1.0 - numbers
        return np.where(numbers.imag == 0, numbers.real, np.nan)  # (-1) ** 0.5 is complex

    def _named_arguments(self, example: Mapping[str, Value]) -> list[str] | None:
        """The variables that the function takes by name, or None if it takes a dict."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except ValueError:  # some built-in functions have no signature
            return None
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        required = [p.name for p in named if p.default is p.empty]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        if len(required) == 1 and not (required[0] in example and self._refuses_dict(example)):
            return None
        for name in required:
            if name not in example:
                hint = suggest(name, example)
                raise ValueError(f"The {self} takes {name!r}, which is not a variable. {hint}")
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters):
            return None
        return list(example) if takes_any else [p.name for p in named if p.name in example]

    def _refuses_dict(self, example: Mapping[str, Value]) -> bool:
        """Tells `lambda x: x < 1` from `lambda x: x["x"] < 1` where a variable is called x."""
        try:
            self.function(dict(example))
        except TypeError:
            return True
        except (ArithmeticError, LookupError, ValueError):
            return False
        return False

    def __str__(self) -> str:
        return self.text


def read_constraint(text: str, variables: Mapping[str, Variable]) -> list[Constraint]:
    """The limits that `text` sets: one, unless it chains several comparisons."""
    try:
        chain = parse(text, variables)
        if len(chain.comparisons) > 1 and {"==", "!="} & set(chain.comparisons):
            raise ValueError("Only <=, <, >= and > can be chained.")
        if chain.tolerance and chain.comparisons != ["=="]:
            raise ValueError("Only an equality takes a tolerance.")
        links = zip(chain.sides, chain.comparisons, chain.sides[1:], strict=False)
        return merged(_limit(*link, chain.tolerance, variables, text) for link in links)
    except ValueError as error:
        raise ValueError(f"Constraint {text!r:.200}: {error}") from None


def merged(constraints: Iterable[Constraint]) -> list[Constraint]:
    """One constraint for each expression, with the tightest of its limits."""
    tightest: dict[Expression, Constraint] = {}
    for new in constraints:
        old = tightest.get(new.expression, new)
        lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
        if lower > upper:
            raise ValueError(
                f"Nothing can satisfy the limits on {new.expression.text!r:.200}: it must be at "
                f"least {lower:.15g} and at most {upper:.15g}."
            )
        text = old.text if old.text == new.text else f"{old.text}, {new.text}"
        limits = old.limits | new.limits
        tightest[new.expression] = replace(old, lower=lower, upper=upper, text=text, limits=limits)
    return list(tightest.values())


def _limit(
    left: Expression,
    comparison: str,
    right: Expression,
    tolerance: Expression | None,
    variables: Mapping[str, Variable],
    text: str,
) -> Constraint:
    if not left.names:
        left, right = right, left
        comparison = comparison.translate(str.maketrans("<>", "><"))
    if not left.names:
        raise ValueError("It names no variable and no output.")
    expression, limit = (left.minus(right), 0.0) if right.names else (left, _constant(right))
    reals = tuple(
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
        steps = (*left.steps, *right.steps, ("apply", "!="))
        return Constraint(Expression(steps, text), lower=1, text=text)
    width = _constant(tolerance) if tolerance else 0.0
    if width < 0 or (reals and not width):
        example = f"{left.text:.60} == {right.text:.60} +- 0.01"
        raise ValueError(f"An equality needs a positive tolerance, as in {example!r}.")
    centre, spread = (Expression((("number", x),), repr(x)) for x in (limit, width))
    ends = (_constant(centre.minus(spread)), _constant(centre.plus(spread))) if width else (limit,)
    return replace(unlimited, lower=ends[0], upper=ends[-1], limits=frozenset(ends))


def _constant(expression: Expression) -> float:
    if expression.names or not math.isfinite(value := decimals.constant(expression)):
        raise ValueError(f"{expression.text!r:.80} is not a finite number.")
    return value


def _is_domain_error(error: ValueError) -> bool:
    """Whether the math module raised it; its wording changed in Python 3.14."""
    return str(error).startswith(("math domain error", "expected a "))

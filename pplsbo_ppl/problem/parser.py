"""From the text of a constraint or a formula to its tree. No text is ever run as Python.

constraint := sum (comparison sum)+ ["+-" sum]
sum        := product (("+" | "-") product)*
product    := signed (("*" | "/" | "%") signed)*
signed     := ("+" | "-") signed | atom index* [("**" | "^") signed]
atom       := number | name | name "(" sum ("," sum)* ")" | "(" sum [comparison sum] ")"
              | "[" number ("," number)* "]" | statistic
statistic  := ("expected" | "sd") "(" sum ")" | "quantile(" sum "," sum ")"
              | "probability(" sum (comparison sum)+ ")"
index      := "[" whole "]" | "[" [whole] ":" [whole] [":" [whole]] "]"

Names and indices are left as they were written, for a `Scope` to resolve.
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.expression import (
    COMPARISONS,
    FUNCTIONS,
    NAME,
    REDUCTIONS,
    STATISTICS,
    Expression,
)
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.limits import (
    LEAST_CHANCE,
    MAX_EXPRESSION_DEPTH,
    MAX_EXPRESSION_LENGTH,
    check_limit,
    is_resolvable,
)
from pplsbo_ppl.problem.shapes import list_shape
from pplsbo_ppl.problem.variables import Categorical, Variable

_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>{NAME}|`[^`]+`) | (?P<text>'[^']*'|"[^"]*")
    | (?P<symbol>\*\*|[<>=!]=|\+/-|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "=": "==", "−": "-", "+/-": "±"}


@dataclass(frozen=True)
class Chain:
    """sides[0] comparisons[0] sides[1] ..., and the tolerance of an equality."""

    sides: list[Expression]
    comparisons: list[str]
    tolerance: Expression | None


@dataclass(frozen=True)
class _Token:
    kind: str
    value: str
    start: int
    end: int


def parse(text: str, variables: Mapping[str, Variable], statistics: bool = False) -> Chain:
    check_limit(len(text), MAX_EXPRESSION_LENGTH, "characters")
    return _Parser(text, variables, statistics).chain()


def parse_formula(
    text: str, variables: Mapping[str, Variable], statistics: bool = False
) -> Expression:
    check_limit(len(text), MAX_EXPRESSION_LENGTH, "characters")
    parser = _Parser(text, variables, statistics)
    formula = parser.side()
    if parser.peek().value in COMPARISONS:
        raise ValueError("A comparison is a constraint. For its 1 or 0, put it in parentheses.")
    if parser.peek().kind != "end":
        parser.refuse("an operator")
    return formula


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, variables: Mapping[str, Variable], statistics: bool) -> None:
        self.text, self.variables, self.has_statistics = text, variables, statistics
        self.tokens = [
            _Token(match.lastgroup or "", _SPELLINGS.get(match[0], match[0]), *match.span())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens += [_Token("end", "", len(text), len(text))] * 3
        self.position = self.depth = 0
        self.equality = False  # after "==", "+-" opens the tolerance and is not a sum

    def chain(self) -> Chain:
        sides, comparisons, tolerance = [self.side()], [], None
        while comparison := self.take(*COMPARISONS):
            self.equality = comparison == "=="
            comparisons.append(comparison)
            sides.append(self.side())
        if self.take("±") or (self.at_tolerance() and self.take("+") and self.take("-")):
            tolerance = self.side()
        if self.peek().kind != "end":
            self.refuse("an operator")
        if comparisons:
            return Chain(sides, comparisons, tolerance)
        if self.position == 3 and self.tokens[2].kind == "text":  # a lone test of a choice
            return Chain([sides[0], Expression.number(1.0)], [">="], None)
        raise ValueError("It compares nothing; write it like 'stress <= 250'.")

    def side(self) -> Expression:
        start = self.peek().start
        return self.sum().with_text(self.text[start : self.peek(-1).end])

    def test(self, left: Expression) -> Expression:
        """Read the comparison that may follow `left` within parentheses."""
        if comparison := self.take(*COMPARISONS):
            return _applied(comparison, left, self.sum())
        return left

    def sum(self) -> Expression:
        tree = self.product()
        while not self.at_tolerance() and (operator := self.take("+", "-")):
            tree = _applied(operator, tree, self.product())
        return tree

    def product(self) -> Expression:
        tree = self.signed()
        while operator := self.take("*", "/", "%"):
            tree = _applied(operator, tree, self.signed())
        return tree

    def signed(self) -> Expression:
        self.depth += 1
        check_limit(self.depth, MAX_EXPRESSION_DEPTH, "levels of nesting")
        if self.take("+"):
            tree = self.signed()
        elif self.take("-"):
            tree = _applied("negate", self.signed())
        else:
            tree = self.atom()
            while self.take("["):
                tree = Expression("index", self.index(), (tree,))
            if self.take("**"):
                tree = _applied("**", tree, self.signed())
        self.depth -= 1
        return tree

    def atom(self) -> Expression:
        token = self.peek()
        if self.take("("):
            return self.closed(self.test(self.sum()))
        if self.take("["):
            numbers = self.numbers()
            return Expression("number", numbers, shape=list_shape(len(numbers)))
        if token.kind not in ("number", "name"):
            self.refuse("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            return Expression("number", (float(token.value),))
        if self.take("("):
            return self.statistic(token) if token.value in STATISTICS else self.call(token.value)
        name = token.value.strip("`")
        if isinstance(self.variables.get(name), Fidelity):
            raise ValueError(
                f"{name!r} is a Fidelity, which no formula or constraint can read: they are the "
                "same at every level."
            )
        if self.peek().value in ("==", "!=") and self.peek(1).kind == "text":
            return self.choice_test(name)
        variable = self.variables.get(name)
        if isinstance(variable, Categorical) and any(isinstance(c, str) for c in variable.choices):
            example = f"{token.value} == {str(variable.choices[0])!r}"
            raise ValueError(f"{name!r} is not a number; test it like {example}.")
        if token.value == "pi" and variable is None:
            return Expression("pi", None)
        return Expression("name", (name,))

    def index(self) -> int | tuple[int | None, ...]:
        ends = [self.whole()]
        while len(ends) < 3 and self.take(":"):
            ends.append(self.whole())
        if ends == [None] or ends[2:] == [0] or not self.take("]"):
            self.refuse("an index such as [2], [-1] or [1:4]")
        return ends[0] if len(ends) == 1 and ends[0] is not None else tuple(ends)

    def whole(self) -> int | None:
        negative = self.peek().value == "-"
        if not re.fullmatch("[0-9]{1,9}", digits := self.peek(negative).value):
            return None
        self.position += 1 + negative
        return -int(digits) if negative else int(digits)

    def numbers(self) -> tuple[float, ...]:
        numbers: list[float] = []
        while not numbers or self.take(","):
            sign = -1 if self.take("+", "-") == "-" else 1
            if self.peek().kind != "number":
                self.refuse("a number, since a list may hold nothing else,")
            numbers.append(sign * float(self.peek().value))
            self.position += 1
        if not self.take("]"):
            self.refuse("',' or ']'")
        return tuple(numbers)

    def call(self, name: str) -> Expression:
        if name not in FUNCTIONS and name not in REDUCTIONS:
            statistics = STATISTICS if self.has_statistics else ()
            hint = suggest(name, [*FUNCTIONS, *REDUCTIONS, *statistics])
            raise ValueError(f"There is no function {name!r}. {hint}")
        tree = self.sum()
        if name in REDUCTIONS and (name not in FUNCTIONS or self.peek().value != ","):
            return self.closed(Expression("reduce", name, (self.test(tree),)))
        if FUNCTIONS[name].nin == 1:
            return self.closed(_applied(name, tree))
        if self.peek().value != ",":
            self.refuse(f"a second argument of {name}")
        while self.take(","):
            tree = _applied(name, tree, self.sum())
        return self.closed(tree)

    def statistic(self, name: _Token) -> Expression:
        if not self.has_statistics:
            raise ValueError(
                f"{name.value}(...) is taken over uncertain inputs, and there are none to design "
                "for. Add an Uncertain variable or scatter=. Over a vector or cases, use mean(...)."
            )
        argument, probability = self.side(), None
        if name.value == "probability":
            argument = self.margin(argument)
        elif name.value == "quantile":
            if not self.take(","):
                self.refuse("a second argument, as in quantile(stress, 0.95),")
            level = self.side()
            is_number = all(node.kind in ("number", "apply") for node in level.nodes())
            probability = level.evaluate({}).item(0) if is_number else 0.0
            if not is_resolvable(probability):
                raise ValueError(
                    f"A quantile's probability must be a number between {LEAST_CHANCE:f} and "
                    f"{1 - LEAST_CHANCE:f}, such as 0.95, not {level.text:.80}."
                )
        self.closed(argument)
        text = self.text[name.start : self.peek(-1).end]
        return Expression("statistic", (name.value, probability), (argument,), text=text)

    def margin(self, left: Expression) -> Expression:
        """Read the comparisons that follow `left`, as a formula that is at most 0 if they hold."""
        margins = []
        while comparison := self.take("<=", "<", ">=", ">"):
            right = self.side()
            smaller, larger = (left, right) if "<" in comparison else (right, left)
            margins.append(_applied("-", smaller, larger))
            left = right
        if not margins:
            self.refuse("a limit, as in probability(stress <= 110),")
        return functools.reduce(functools.partial(_applied, "max"), margins)

    def choice_test(self, name: str) -> Expression:
        """Read `alloy == '6061'`, which is one where it holds and zero elsewhere."""
        variable, text = self.variables.get(name), self.peek(1).value[1:-1]
        if not isinstance(variable, Categorical):
            raise ValueError(f"{name!r} is compared with text, but is not a categorical variable.")
        if not variable.contains(choice := variable.coerce(text)):
            hint = suggest(text, map(str, variable.choices))
            raise ValueError(f"{text!r} is not a choice of {name!r}. {hint}")
        test = Expression("choice", ((name, choice),))
        negated = self.take("==", "!=") == "!="
        self.position += 1
        return _applied("-", Expression.number(1.0), test) if negated else test

    def closed(self, tree: Expression) -> Expression:
        if not self.take(")"):
            self.refuse("')'")
        return tree

    def at_tolerance(self) -> bool:
        start = self.peek().start
        return self.equality and not self.depth and self.text.startswith("+-", start)

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[self.position + ahead]

    def take(self, *symbols: str) -> str | None:
        token = self.peek()
        if token.kind != "symbol" or token.value not in symbols:
            return None
        self.position += 1
        return token.value

    def refuse(self, expected: str) -> NoReturn:
        token = self.peek()
        found = "the end" if token.kind == "end" else f"{token.value!r:.40}"
        message = f"Expected {expected} at character {token.start + 1}, not {found}."
        if token.kind == "name" and expected.startswith(("an operator", "')'")):
            message += " A name with spaces or signs in it goes in `backticks`."
        raise ValueError(message)


def _applied(operation: str, *operands: Expression) -> Expression:
    """Leave the shapes unchecked, since those of the names are not known yet."""
    return Expression("apply", operation, operands)

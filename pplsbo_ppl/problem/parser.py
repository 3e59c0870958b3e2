"""Reads the text of a constraint or a formula. Nothing here is ever handed to Python to run.

constraint := sum (comparison sum)+ ["+-" sum]
sum        := product (("+" | "-") product)*
product    := signed (("*" | "/" | "%") signed)*
signed     := ("+" | "-") signed | atom index* [("**" | "^") signed]
atom       := number | name | name "(" sum ("," sum)* ")" | "(" sum [comparison sum] ")"
              | "[" number ("," number)* "]"
index      := "[" whole "]" | "[" [whole] ":" [whole] [":" [whole]] "]"

Names are left as they were written, and an index as a step ("index", …), for a `Scope` to resolve.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.expression import COMPARISONS, FUNCTIONS, NAME, REDUCTIONS, Expression, Step
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, check_limit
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


def parse(text: str, variables: Mapping[str, Variable]) -> Chain:
    check_limit(len(text), MAX_EXPRESSION_LENGTH, "characters")
    return _Parser(text, variables).chain()


def parse_formula(text: str, variables: Mapping[str, Variable]) -> Expression:
    check_limit(len(text), MAX_EXPRESSION_LENGTH, "characters")
    parser = _Parser(text, variables)
    formula = parser.side()
    if parser.peek().value in COMPARISONS:
        raise ValueError("A comparison is a constraint. For its 1 or 0, put it in parentheses.")
    if parser.peek().kind != "end":
        parser.refuse("an operator")
    return formula


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, Variable]) -> None:
        self.text, self.variables = text, variables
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
            return Chain([sides[0], Expression((("number", 1.0),), "1")], [">="], None)
        raise ValueError("It compares nothing; write it like 'stress <= 250'.")

    def side(self) -> Expression:
        start, steps = self.peek().start, self.sum()
        return Expression(tuple(steps), self.text[start : self.peek(-1).end])

    def sum(self) -> list[Step]:
        steps = self.product()
        while not self.at_tolerance() and (operator := self.take("+", "-")):
            steps += [*self.product(), ("apply", operator)]
        return steps

    def product(self) -> list[Step]:
        steps = self.signed()
        while operator := self.take("*", "/", "%"):
            steps += [*self.signed(), ("apply", operator)]
        return steps

    def signed(self) -> list[Step]:
        self.depth += 1
        check_limit(self.depth, MAX_EXPRESSION_DEPTH, "levels of nesting")
        if sign := self.take("+", "-"):
            steps = self.signed() + [("apply", "negate")] * (sign == "-")
        else:
            steps = self.atom()
            while self.take("["):
                steps.append(("index", self.index()))
            if self.take("**"):
                steps += [*self.signed(), ("apply", "**")]
        self.depth -= 1
        return steps

    def atom(self) -> list[Step]:
        token = self.peek()
        if self.take("("):
            steps = self.sum()
            if comparison := self.take(*COMPARISONS):
                steps += [*self.sum(), ("apply", comparison)]
            return self.closed(steps)
        if self.take("["):
            return [("numbers", self.numbers())]
        if token.kind not in ("number", "name"):
            self.refuse("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            return [("number", float(token.value))]
        if self.take("("):
            return self.call(token.value)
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
        return [("number", math.pi) if token.value == "pi" and not variable else ("name", name)]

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

    def call(self, name: str) -> list[Step]:
        if name not in FUNCTIONS and name not in REDUCTIONS:
            hint = suggest(name, [*FUNCTIONS, *REDUCTIONS])
            raise ValueError(f"There is no function {name!r}. {hint}")
        steps = self.sum()
        if name in REDUCTIONS and (name not in FUNCTIONS or self.peek().value != ","):
            if comparison := self.take(*COMPARISONS):
                steps += [*self.sum(), ("apply", comparison)]
            return self.closed([*steps, ("reduce", name)])
        if FUNCTIONS[name].nin == 1:
            steps.append(("apply", name))
        elif self.peek().value != ",":
            self.refuse(f"a second argument of {name}")
        while FUNCTIONS[name].nin == 2 and self.take(","):
            steps += [*self.sum(), ("apply", name)]
        return self.closed(steps)

    def choice_test(self, name: str) -> list[Step]:
        """`alloy == '6061'`, which is one where it holds and zero elsewhere."""
        variable, text = self.variables.get(name), self.peek(1).value[1:-1]
        if not isinstance(variable, Categorical):
            raise ValueError(f"{name!r} is compared with text, but is not a categorical variable.")
        if not variable.contains(choice := variable.coerce(text)):
            hint = suggest(text, map(str, variable.choices))
            raise ValueError(f"{text!r} is not a choice of {name!r}. {hint}")
        test: list[Step] = [("is", (name, choice))]
        negated = self.take("==", "!=") == "!="
        self.position += 1
        return [("number", 1.0), *test, ("apply", "-")] if negated else test

    def closed(self, steps: list[Step]) -> list[Step]:
        if not self.take(")"):
            self.refuse("')'")
        return steps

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
        odd = token.kind == "name" and expected.startswith(("an operator", "')'"))
        hint = " A name with spaces or signs in it goes in `backticks`." * odd
        raise ValueError(f"Expected {expected} at character {token.start + 1}, not {found}.{hint}")

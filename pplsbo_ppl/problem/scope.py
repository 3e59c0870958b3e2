"""What the names in a parsed expression mean: variables, formulas or outputs, some of them vectors.

A formula is written out where it is used. An output whose shape is not known yet, as before the
first result, stands for one number meanwhile.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.problem.checks import finite_number, is_number, valid_name
from pplsbo_ppl.problem.declaration import RESERVED, Declaration
from pplsbo_ppl.problem.expression import OPERATIONS, Expression
from pplsbo_ppl.problem.functions import FunctionFormula
from pplsbo_ppl.problem.limits import (
    MAX_CONSTRAINTS,
    MAX_EXPRESSION_DEPTH,
    MAX_OUTPUTS,
    MAX_STEPS,
    check_limit,
)
from pplsbo_ppl.problem.parser import Chain, parse, parse_formula
from pplsbo_ppl.problem.shapes import (
    SCALAR,
    Shape,
    described,
    is_list,
    list_shape,
    wholes,
)

Formula = str | float | list[float] | FunctionFormula


class _Term(NamedTuple):
    expression: Expression
    provisional: bool = False  # it may turn out to be a vector


def read_formulas(formulas: Any, declared: Declaration) -> dict[str, Formula]:
    if not isinstance(formulas, Mapping | None):
        raise TypeError(
            f"formulas must be a dict, such as {{'area': 'b * h'}}, not {formulas!r:.80}."
        )
    check_limit(len(formulas or {}), MAX_CONSTRAINTS, "formulas")
    read: dict[str, Formula] = {}
    for name, given in (formulas or {}).items():
        name = valid_name(name, "a formula")
        if name in declared.given or name in declared.entries or name in (*RESERVED, "pi"):
            what = "a variable" if name not in (*RESERVED, "pi") else "reserved"
            raise ValueError(f"The name of the formula {name!r} is {what}; use another.")
        if isinstance(given, str) or callable(given):
            read[name] = given if isinstance(given, str) else FunctionFormula(name, given, declared)
        elif is_number(given):
            read[name] = finite_number(given, f"The formula {name!r}")
        elif np.ndim(given) == 1 and len(given):
            check_limit(len(given), MAX_OUTPUTS, f"numbers in {name!r}")
            read[name] = [finite_number(entry, f"An entry of {name!r}") for entry in given]
        else:
            raise TypeError(
                f"The formula {name!r} must be text, a function, a number or a list of numbers, "
                f"not {given!r:.80}."
            )
    return read


class Scope:
    def __init__(
        self, declared: Declaration, formulas: Mapping[str, Formula], shapes: Mapping[str, Shape]
    ) -> None:
        self.declared, self.variables = declared, declared.entries
        self._formulas, self._shapes = formulas, shapes
        firsts = {name: self.variables[entries[0]] for name, entries in declared.vectors.items()}
        self._kinds = self.variables | firsts
        self._terms: dict[str, _Term] = {}
        self._open: list[str] = []  # the formulas that are being written out
        self.read: dict[str, Shape] = {}  # the outputs that were met, as they were written
        self.has_guessed = False  # so that different entries of an output may look the same

    def chain(self, text: str) -> Chain:
        chain = parse(text, self._kinds)
        tolerance = chain.tolerance and self.resolved(chain.tolerance)
        terms = [self._term(side) for side in chain.sides]
        sides = [term.expression for term in terms]
        if any(term.provisional for term in terms):
            self.has_guessed |= any(side.shape != SCALAR for side in sides)
        return Chain(sides, chain.comparisons, tolerance)

    def parsed(self, text: str) -> Expression:
        return parse_formula(text, self._kinds)

    def resolved(self, parsed: Expression) -> Expression:
        return self._term(parsed).expression

    def defines(self, name: str) -> bool:
        return name in self._kinds or name in self._formulas

    def output(self, name: str) -> Expression:
        self.read[name] = shape = self._shapes.get(name, SCALAR)
        return Expression.of_output(name, shape)

    def is_new(self, name: str) -> bool:
        """Whether it is a formula or a vector variable, or an entry of one."""
        return any(n in self._formulas or n in self.declared.vectors for n in (name, *wholes(name)))

    def _term(self, parsed: Expression) -> _Term:
        stack: list[_Term] = []
        for kind, argument in parsed.steps:
            if kind == "apply":
                count = OPERATIONS[argument].nin
                parts = [term.expression for term in stack[-count:]]
                provisional = any(term.provisional for term in stack[-count:])
                stack[-count:] = [_Term(Expression.applied(argument, *parts), provisional)]
                check_limit(len(stack[-1].expression.steps), MAX_STEPS, "operations in a formula")
            elif kind == "reduce":
                vector = stack[-1].expression
                if argument in ("max", "min") and vector.name in self.declared.given:
                    raise ValueError(f"{argument} needs a vector, or a second argument.")
                stack[-1] = _Term(Expression((*vector.steps, (kind, argument)), ""))
            elif kind == "index":
                self.has_guessed |= stack[-1].provisional
                stack[-1] = _indexed(stack[-1], argument)
            elif kind == "name":
                stack.append(self._named(argument))
            elif kind == "is" and (names := self.declared.vectors.get(argument[0])):
                stack.append(_vector(("are", (names, argument[1])), list_shape(len(names)), ""))
            else:
                shape = list_shape(len(argument)) if kind == "numbers" else SCALAR
                stack.append(_vector((kind, argument), shape, ""))
        return stack[0]._replace(expression=replace(stack[0].expression, text=parsed.text))

    def _named(self, name: str) -> _Term:
        if name in self.variables:
            return _Term(Expression.named(name))
        if names := self.declared.vectors.get(name):
            return _vector(("names", names), list_shape(len(names)), name)
        if name in self._formulas:
            return self._formula(name)
        for whole in wholes(name):
            if whole in self._formulas or whole in self.declared.vectors:
                self.has_guessed |= (term := self._named(whole)).provisional
                return _entry(term, name[len(whole) :])
        return _Term(self.output(name), name not in self._shapes)

    def _formula(self, name: str) -> _Term:
        if name in self._open:
            circle = " → ".join([*self._open[self._open.index(name) :], name])
            raise ValueError(
                f"It is defined by itself ({circle:.300}). To use an output of that name, give "
                "the formula another."
            )
        if name not in self._terms:
            check_limit(len(self._open) + 1, MAX_EXPRESSION_DEPTH, "formulas within each other")
            self._open.append(name)
            try:
                term = self._defined(self._formulas[name])
            except ValueError as error:
                inner = str(error).startswith("Formula ")
                raise ValueError(f"{'' if inner else f'Formula {name!r}: '}{error}") from None
            finally:
                self._open.pop()
            self._terms[name] = term._replace(expression=replace(term.expression, text=name))
        return self._terms[name]

    def _defined(self, given: Formula) -> _Term:
        if isinstance(given, str):
            return self._term(self.parsed(given))
        if isinstance(given, FunctionFormula):
            return _vector(("call", (given, tuple(range(len(given.shape))))), given.shape, "")
        if isinstance(given, list):
            return _vector(("numbers", tuple(given)), list_shape(len(given)), "")
        return _vector(("number", given), SCALAR, "")


def _vector(step: tuple[str, Any], shape: Shape, text: str) -> _Term:
    return _Term(Expression((step,), text, shape))


def _entry(term: _Term, key: str) -> _Term:
    vector = term.expression
    if term.provisional or (vector.shape == SCALAR and key == "[0]"):
        return _Term(vector.entry(0))
    if key not in vector.shape:
        raise _no_entry(vector, key)
    return _Term(vector.entry(vector.shape.index(key)))


def _indexed(term: _Term, index: int | tuple[int | None, ...]) -> _Term:
    vector, is_slice = term.expression, isinstance(index, tuple)
    if term.provisional:
        return _Term(vector.entry(0), is_slice)
    if vector.shape != SCALAR and not is_list(vector.shape):
        raise ValueError(f"Only a flat list has positions, not one with {described(vector.shape)}.")
    places = range(len(vector.shape))
    if isinstance(index, int):
        if not -len(places) <= index < len(places):
            raise _no_entry(vector, f"[{index}]")
        return _Term(vector.entry(places[index]))
    if not (places := places[slice(*index)]):
        raise _no_entry(vector, f"[{':'.join('' if end is None else str(end) for end in index)}]")
    return _Term(vector.take(places, list_shape(len(places))))


def _no_entry(vector: Expression, key: str) -> ValueError:
    what = f"{vector.text!r:.80}" if vector.text else "A vector in it"
    counting = ", counted from 0" * is_list(vector.shape)
    return ValueError(f"{what} has no entry {key}: it has {described(vector.shape)}{counting}.")

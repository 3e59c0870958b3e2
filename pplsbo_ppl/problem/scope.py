"""What the names in a parsed formula mean: variables, other formulas or outputs.

A formula's tree takes the place of its name. An output whose shape is not known yet, as before the
first result, stands for one number meanwhile.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.problem.checks import finite_number, is_number, valid_name
from pplsbo_ppl.problem.declaration import RESERVED, Declaration
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.functions import FunctionFormula
from pplsbo_ppl.problem.limits import (
    MAX_CONSTRAINTS,
    MAX_EXPRESSION_DEPTH,
    MAX_NODES,
    MAX_OUTPUTS,
    check_limit,
)
from pplsbo_ppl.problem.parser import Chain, parse, parse_formula
from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, is_list, list_shape, wholes

Formula = str | float | list[float] | FunctionFormula


class Term(NamedTuple):
    expression: Expression
    provisional: bool = False  # it reads an output of unknown shape, so it may be a vector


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
        if isinstance(given, str):
            read[name] = given
        elif callable(given):
            read[name] = FunctionFormula(name, given, declared.designed)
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
    """Resolves names, given the outputs' `shapes`, and notes which outputs it meets."""

    def __init__(
        self, declared: Declaration, formulas: Mapping[str, Formula], shapes: Mapping[str, Shape]
    ) -> None:
        self.declared, self.variables = declared, declared.entries
        self._formulas, self._shapes = formulas, shapes
        firsts = {name: self.variables[entries[0]] for name, entries in declared.vectors.items()}
        self._kinds = self.variables | firsts
        self.discrete = frozenset(n for n, v in self.variables.items() if v.count < math.inf)
        self._terms: dict[str, Term] = {}
        self._open: list[str] = []  # the formulas that are being resolved, outermost first
        self.read: dict[str, Shape] = {}  # the outputs that were met, as they were written
        self.has_guessed = False  # whether it assumed a shape, so different entries may look equal
        self.has_statistics = False  # whether a formula may use `expected` and the like
        self.uses_pi = False  # whether it met the constant, whose name an output might have too

    def chain(self, text: str) -> Chain:
        chain = parse(text, self._kinds, self.has_statistics)
        tolerance = chain.tolerance and self.resolved(chain.tolerance)
        terms = [self._term(side) for side in chain.sides]
        # Neighbours are aligned from left to right and back, so that a shape reaches every side.
        for first in [*range(len(terms) - 1), *reversed(range(len(terms) - 2))]:
            terms[first : first + 2] = self.aligned(terms[first : first + 2])
        sides = [term.expression for term in terms]
        if any(term.provisional for term in terms):
            self.has_guessed |= any(side.shape != SCALAR for side in sides)
        return Chain(sides, chain.comparisons, tolerance)

    def parsed(self, text: str) -> Expression:
        return parse_formula(text, self._kinds, self.has_statistics)

    def resolved(self, parsed: Expression) -> Expression:
        return self._term(parsed).expression

    def defines(self, name: str) -> bool:
        return name in self._kinds or name in self._formulas

    def define(self, name: str, expression: Expression) -> None:
        """Add a formula that has been resolved already."""
        self._formulas = {**self._formulas, name: name}
        self._terms[name] = Term(expression.with_text(name))

    def has_shape(self, name: str) -> bool:
        """Tell whether a result has shown this output's shape."""
        return name in self._shapes

    def is_one_for_each_case(self, expression: Expression) -> bool:
        """Tell whether it has a number for each case, and only outputs could make those differ."""
        return False

    def aligned(self, terms: list[Term]) -> list[Term]:
        """Return the operands of one operation, ready to be combined entry by entry."""
        return terms

    def output(self, name: str) -> Expression:
        self.read[name] = shape = self._shapes.get(name, SCALAR)
        return Expression.of_output(name, shape)

    def is_formula_or_vector(self, name: str) -> bool:
        """Tell whether it is a formula or a vector variable, or an entry of one."""
        return any(n in self._formulas or n in self.declared.vectors for n in (name, *wholes(name)))

    def _term(self, parsed: Expression) -> Term:
        expression, provisional = parsed.fold(self._resolve)
        return Term(expression.with_text(parsed.text), provisional)

    def _resolve(self, node: Expression, terms: list[Term]) -> Term:
        operands = [term.expression for term in terms]
        if node.kind == "name":
            return self._named(node.content[0])
        if node.kind == "pi":
            self.uses_pi = True
            return Term(Expression.number(math.pi))
        if node.kind == "apply":
            operands = [term.expression for term in self.aligned(terms)]
            applied = Expression.applied(node.content, *operands)
            check_limit(applied.size, MAX_NODES, "operations in a formula")
            return Term(applied, any(term.provisional for term in terms))
        if node.kind == "reduce":
            if node.content in ("max", "min") and operands[0].name in self.declared.given:
                raise ValueError(f"{node.content} needs a vector, or a second argument.")
            return Term(node.with_operands(operands))
        if node.kind == "index":
            self.has_guessed |= terms[0].provisional
            return indexed(terms[0], node.content)
        if node.kind == "choice":
            name, choice = node.content[0]
            if entries := self.declared.vectors.get(name):
                tests = tuple((entry, choice) for entry in entries)
                return Term(Expression("choice", tests, shape=list_shape(len(tests))))
        return Term(node)

    def _named(self, name: str) -> Term:
        if name in self.variables:
            return Term(Expression.named(name))
        if entries := self.declared.vectors.get(name):
            return Term(Expression("name", entries, (), list_shape(len(entries)), name))
        if name in self._formulas:
            return self._formula(name)
        for whole in wholes(name):
            if whole in self._formulas or whole in self.declared.vectors:
                term = self._named(whole)
                self.has_guessed |= term.provisional
                return self._part(term, name[len(whole) :])
        return Term(self.output(name), not self.has_shape(name))

    def _part(self, term: Term, key: str) -> Term:
        return entry_of(term, key)

    def _formula(self, name: str) -> Term:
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
                if str(error).startswith("Formula "):  # an inner one, which is the cause
                    raise
                raise ValueError(f"Formula {name!r}: {error}") from None
            finally:
                self._open.pop()
            self._terms[name] = Term(term.expression.with_text(name), term.provisional)
        return self._terms[name]

    def _defined(self, given: Formula) -> Term:
        if isinstance(given, str):
            return self._term(self.parsed(given))
        if isinstance(given, FunctionFormula):
            entries = tuple((given, place) for place in range(len(given.shape)))
            return Term(Expression("function", entries, shape=given.shape))
        if isinstance(given, list):
            return Term(Expression("number", tuple(given), shape=list_shape(len(given))))
        return Term(Expression.number(given))


def entry_of(term: Term, key: str) -> Term:
    vector = term.expression
    if term.provisional or (vector.shape == SCALAR and key == "[0]"):
        return Term(vector.entry(0))
    if key not in vector.shape:
        raise _no_entry(vector, key)
    return Term(vector.entry(vector.shape.index(key)))


def indexed(term: Term, index: int | tuple[int | None, ...]) -> Term:
    vector, is_slice = term.expression, isinstance(index, tuple)
    if term.provisional:
        return Term(vector.entry(0), is_slice)
    if vector.shape != SCALAR and not is_list(vector.shape):
        raise ValueError(f"Only a flat list has positions, not one with {described(vector.shape)}.")
    places = range(len(vector.shape))
    if isinstance(index, int):
        if not -len(places) <= index < len(places):
            raise _no_entry(vector, f"[{index}]")
        return Term(vector.entry(places[index]))
    if not (places := places[slice(*index)]):
        raise _no_entry(vector, f"[{':'.join('' if end is None else str(end) for end in index)}]")
    return Term(vector.take(places, list_shape(len(places))))


def _no_entry(vector: Expression, key: str) -> ValueError:
    what = f"{vector.text!r:.80}" if vector.text else "A vector in it"
    counting = ", counted from 0" if is_list(vector.shape) else ""
    return ValueError(f"{what} has no entry {key}: it has {described(vector.shape)}{counting}.")

"""What the names in a formula mean where a problem has cases or uncertain inputs.

An output becomes a dict over the cases, with entries such as `gain.hot` and `stress.hot[3]`. A
statistic, such as `expected(drag)`, becomes an output of its own, which a model has to estimate.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.scope import Formula, Scope, Term, entry_of, indexed
from pplsbo_ppl.problem.shapes import SCALAR, Shape, entry_names, is_within, list_shape, wholes


class Statistic(NamedTuple):
    """A statistic of a formula, its `argument`, over the uncertain inputs and the scatter."""

    kind: str  # "expected", "sd", "quantile" or "probability"
    argument: Expression  # for a probability, a margin: at most 0 in every entry where it holds
    probability: float | None = None  # of a quantile


def in_case(name: str, case: object) -> str:
    """Return what an output or its entry is called in one case: `stress.hot[3]` for `stress[3]`."""
    whole = re.split(r"(?<=.)[\[.]", name, maxsplit=1)[0]
    return f"{whole}.{case}{name[len(whole) :]}"


class ContextScope(Scope):
    """A scope in which outputs differ by case, and formulas may hold statistics.

    `shapes` may give an output's shape in one case, under the name that it has there. The `shared`
    outputs are the same in every case.
    """

    def __init__(
        self,
        declared: Declaration,
        formulas: Mapping[str, Formula],
        shapes: Mapping[str, Shape],
        shared: Collection[str] = (),
    ) -> None:
        super().__init__(declared, formulas, shapes)
        self.variables = declared.designed.entries
        self.discrete = frozenset(n for n, v in self.variables.items() if v.count < math.inf)
        self.has_statistics = declared.is_uncertain
        self._cases: CaseList = declared.cases
        self._keys = [f".{name}" for name in self._cases.names] if self._cases else [""]
        self._shared = shared
        self.by_case: dict[str, tuple[str, int]] = {}  # the simulator's entry, and the case
        self.statistics: dict[str, Statistic] = {}
        # For each case, the outputs that were met, under the simulator's own names.
        self.simulated: list[dict[str, Shape]] = [{} for _ in self._keys]
        self._named_statistics: dict[Statistic, str] = {}

    def output(self, name: str) -> Expression:
        written, cases = self._split(name)
        is_in_every_case = written == name and name not in self._shared
        names: list[str] = []
        keys: list[str] = []
        for case in cases:
            label = self._in_case(written, case)
            shape = self._shapes.get(label, self._shapes.get(written, SCALAR))
            self.read[label] = self.simulated[case][written] = shape
            for key, entry in zip(shape, entry_names(written, shape), strict=True):
                names.append(self._in_case(entry, case))
                keys.append(self._keys[case] + key if is_in_every_case else key)
                self.by_case[names[-1]] = entry, case
        if tuple(keys) == SCALAR:
            return Expression.named(names[0])
        return Expression("name", tuple(names), (), tuple(keys), name)

    def has_shape(self, name: str) -> bool:
        return self._split(name)[0] in self._shapes

    def is_one_for_each_case(self, expression: Expression) -> bool:
        if not self._cases or len(self._keys) < 2 or list(expression.shape) != self._keys:
            return False
        return len(set(map(self._numbers_in, expression.entries()))) == 1

    def aligned(self, terms: list[Term]) -> list[Term]:
        """Repeat entries, so that what differs by case can be combined with any vector."""
        if len(terms) != 2 or any(term.expression.shape == SCALAR for term in terms):
            return terms
        vectors = [term.expression for term in terms]
        parts = [self._places_by_case(vector) for vector in vectors]
        if vectors[0].shape == vectors[1].shape or not any(parts):
            return terms
        for vector, own, other, term in zip(vectors, parts, parts[::-1], terms[::-1], strict=True):
            is_one_each = other and all(tuple(places) == SCALAR for places in other)
            is_by_position = not (own or vector.names) and is_one_each
            if is_by_position and (len(vector.shape) == len(self._keys) or not term.provisional):
                return terms  # a list of numbers, with one for each case
            if not own and set(vector.shape) == set(self._keys):
                return terms  # a dict with the cases for keys
        return self._paired_in_each_case(terms, parts)

    def _paired_in_each_case(
        self, terms: list[Term], parts: list[list[dict[str, int]]]
    ) -> list[Term]:
        """Return two vectors with one shape. One that has no `parts` by case goes with each."""
        vectors = [term.expression for term in terms]
        shape: list[str] = []
        taken: list[list[int]] = [[], []]
        for case, prefix in enumerate(self._keys):
            inner = [
                own[case] if own else {key: place for place, key in enumerate(vector.shape)}
                for vector, own in zip(vectors, parts, strict=True)
            ]
            keys, places = _paired(*inner)
            shape += [prefix + key for key in keys]
            for own_taken, own_places in zip(taken, places, strict=True):
                own_taken += own_places
        return [
            term._replace(expression=term.expression.take(places, tuple(shape)))
            for term, places in zip(terms, taken, strict=True)
        ]

    def _resolve(self, node: Expression, terms: list[Term]) -> Term:
        if node.kind == "statistic":
            return self._statistic(node, terms)
        if node.kind == "index" and self._places_by_case(terms[0].expression):
            return self._in_each_case(terms[0], lambda term: indexed(term, node.content))
        if node.kind == "choice":
            name, choice = node.content[0]
            if name in self._cases.keys:
                return self._by_case([[own[name] == choice] for own in self._cases.params], SCALAR)
        return super()._resolve(node, terms)

    def _named(self, name: str) -> Term:
        """Resolve a name. A case's value is a dict over the cases, as an output is."""
        entries = self.declared.vectors.get(name, (name,))
        if entries[0] in self._cases.keys:
            shape = list_shape(len(entries)) if name in self.declared.vectors else SCALAR
            values = [[own[entry] for entry in entries] for own in self._cases.params]
            return self._by_case(values, shape, name)
        if name in self.declared.entries:
            return Term(Expression.named(name))
        if name not in self._formulas:
            for whole in wholes(name):
                if whole in self._cases.variable.values[0]:
                    return self._part(self._named(whole), name[len(whole) :])
        return super()._named(name)

    def _part(self, term: Term, key: str) -> Term:
        if not (parts := self._places_by_case(term.expression)):
            return entry_of(term, key)
        for prefix, places in zip(self._keys, parts, strict=True):
            if is_within(key, prefix):
                own = term._replace(expression=_taken(term.expression, places))
                return entry_of(own, key[len(prefix) :]) if key != prefix else own
        return self._in_each_case(term, lambda own: entry_of(own, key))

    def _in_each_case(self, term: Term, select: Callable[[Term], Term]) -> Term:
        """Select the same entries in every case."""
        if term.provisional:
            return term
        vector, shape, taken = term.expression, [], []
        for prefix, places in zip(self._keys, self._places_by_case(vector), strict=True):
            numbers = Expression("number", tuple(places.values()), (), tuple(places), vector.text)
            chosen = select(Term(numbers)).expression
            shape += [prefix + key for key in chosen.shape]
            taken += chosen.content
        return Term(vector.take(taken, tuple(shape)))

    def _statistic(self, node: Expression, terms: list[Term]) -> Term:
        (kind, probability), argument = node.content, terms[0].expression
        if not self.statistics.keys().isdisjoint(argument.names):
            raise ValueError(f"{node.text:.80} has one statistic within another.")
        if kind == "probability":
            return Term(Expression.named(self._name(node.text, Statistic(kind, argument))))
        names = [
            self._name(node.text + key, Statistic(kind, entry, probability))
            for key, entry in zip(argument.shape, argument.entries(), strict=True)
        ]
        estimated = Expression("name", tuple(names), (), argument.shape, node.text)
        return Term(estimated, terms[0].provisional)

    def _numbers_in(self, formula: Expression) -> tuple[tuple[float, ...], ...]:
        """Return a formula's constants, with those within its statistics."""
        within = (self.statistics[n].argument for n in formula.names if n in self.statistics)
        nodes = (node for each in (formula, *within) for node in each.nodes())
        return tuple(node.content for node in nodes if node.kind == "number")

    def _name(self, text: str, statistic: Statistic) -> str:
        """Return the name of a statistic: its text where it first stood."""
        name = self._named_statistics.setdefault(statistic, text)
        self.statistics[name], self.read[name] = statistic, SCALAR
        return name

    def _by_case(self, values: Sequence[Sequence[object]], shape: Shape, text: str = "") -> Term:
        numbers = tuple(float(value) for own in values for value in own)  # type: ignore[arg-type]
        keys = tuple(prefix + key for prefix in self._keys for key in shape)
        return Term(Expression("number", numbers, (), keys, text))

    def _in_case(self, name: str, case: int) -> str:
        return in_case(name, self._cases.names[case]) if self._cases else name

    def _split(self, name: str) -> tuple[str, Sequence[int]]:
        """Return the output that a name reads, and in which cases."""
        if name in self._shared or not self._cases:
            return name, [0]
        for whole in reversed(wholes(name)):
            for case, key in sorted(enumerate(self._keys), key=lambda pair: -len(pair[1])):
                if is_within(name[len(whole) :], key):
                    return whole + name[len(whole) + len(key) :], [case]
        return name, range(len(self._keys))

    def _places_by_case(self, vector: Expression) -> list[dict[str, int]]:
        """Return each case's entries, from key to place; nothing unless it differs by case."""
        if not self._cases:
            return []
        parts: list[dict[str, int]] = [{} for _ in self._keys]
        case = 0
        for place, key in enumerate(vector.shape):
            is_next = case + 1 < len(parts) and is_within(key, self._keys[case + 1])
            if is_next and parts[case]:
                case += 1
            if not is_within(key, self._keys[case]):
                return []
            parts[case][key[len(self._keys[case]) :]] = place
        return parts if all(parts) else []


def _taken(vector: Expression, places: Mapping[str, int]) -> Expression:
    if tuple(places) == SCALAR:
        return vector.entry(places[""])
    return vector.take(list(places.values()), tuple(places))


def _paired(left: Mapping[str, int], right: Mapping[str, int]) -> tuple[Shape, list[list[int]]]:
    """Return the keys of two vectors' combination, and the places in each that make it up."""
    numbers = (Expression("number", tuple(own.values()), (), tuple(own)) for own in (left, right))
    combined = Expression.applied("+", *numbers)
    size = len(combined.shape)
    places = [[*part.content] * (size // len(part.content)) for part in combined.operands]
    return combined.shape, places

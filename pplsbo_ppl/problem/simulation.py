"""What a problem with cases or uncertain inputs asks of one simulation.

Its objectives and limits are on a design as a whole, which no single result settles. One simulation
only has to return the outputs that they read in its case.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from pplsbo_ppl.problem.cases import CaseList
from pplsbo_ppl.problem.constraints import Constraint
from pplsbo_ppl.problem.context_scope import ContextScope
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.limits import LEAST_CHANCE, MAX_OUTPUTS, check_limit, is_resolvable
from pplsbo_ppl.problem.pieces import isolated, pieces
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.shapes import Shape
from pplsbo_ppl.problem.statement import ALL_KNOWN, Statement

_FREE = (-math.inf, math.inf)
_ADVICE = (
    "Say how often it must hold, as in 'probability(stress <= 110) >= 0.99', or limit "
    "expected(...) or quantile(..., 0.99)."
)


class Simulation(Statement):
    """Its quantities are the simulator's outputs, with the limits that each has in every case.

    The first counts as the objective, so that a model knows which of its ends is the good one.
    """

    def __init__(self, designed: Statement, scope: ContextScope, alone: Scope) -> None:
        """`alone` reads formulas as in a problem without cases or uncertain inputs."""
        _check_uncertainty(designed, scope)
        self.objectives, self.known, self.uses_pi = designed.objectives, [], designed.uses_pi
        read = [scope.by_case[name] for name in _read_by(designed.outputs, scope)]
        if not read:
            raise ValueError(ALL_KNOWN)
        self._read = [  # the entries that are read in each case
            [entry for entry, own in read if own == case] for case in range(len(scope.simulated))
        ]
        self._mentioned = scope.simulated
        self._limits = _limits(designed, scope)
        self._signs = _objective_signs(designed, scope)
        self.derived = {
            name: formula
            for name, formula in designed.derived.items()
            if all(map(scope.variables.__contains__, formula.names))
        }
        for name, formula in _of_params(designed.derived, alone).items():
            _check_unambiguous(name, formula, designed.derived[name], scope.declared.cases)
            self.derived[name] = formula
        self._discrete = scope.discrete
        self._restrict_to(range(len(self._read)))

    def in_case(self, case: int) -> "Simulation":
        """Return the same for a simulation in one case."""
        own = copy.copy(self)
        own._restrict_to([case])
        return own

    def narrowed(
        self, kept: Mapping[Expression, Expression], outputs: tuple[str, ...]
    ) -> "Simulation":
        own = copy.copy(self)
        own._read = [[entry for entry in outputs if entry in read] for read in self._read]
        own._restrict_to(range(len(self._read)))
        return own

    def measure(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([values[quantity.content[0]] for quantity in self.quantities], float)

    def _restrict_to(self, cases: Sequence[int]) -> None:
        """Set the outputs and the quantities to those that any of these cases needs."""
        entries = dict.fromkeys(entry for case in cases for entry in self._read[case])
        check_limit(len(entries), MAX_OUTPUTS, "numbers among the needed outputs")
        self.outputs = tuple(sorted(entries, key=lambda entry: entry not in self._signs))
        mentioned: dict[str, Shape] = {}
        for case in cases:
            for name, shape in self._mentioned[case].items():
                mentioned[name] = max(mentioned.get(name, ()), shape, key=len)
        self.mentioned = mentioned
        self.needed = mentioned
        self.keep_needed()
        self.modelled = tuple(
            Constraint(Expression.named(name), *self._limits.get(name, _FREE))
            for name in self.outputs
        )
        first = self.modelled[:1]
        self.signs = tuple(self._sign(each) for each in first)
        self.quantities = tuple(each.expression for each in (*first, *self.modelled))
        self.lower = np.array([-math.inf] * len(first) + [each.lower for each in self.modelled])
        self.upper = np.array([math.inf] * len(first) + [each.upper for each in self.modelled])

    def _sign(self, output: Constraint) -> int:
        by_its_limit = -1 if output.upper == math.inf and output.lower > -math.inf else 1
        return self._signs.get(output.expression.content[0], by_its_limit)


def _of_params(names: Iterable[str], scope: Scope) -> dict[str, Expression]:
    """Return the formulas that one simulation's params settle, such as `temp + 273.15`."""
    found = {}
    for name in filter(scope.defines, names):
        with suppress(ValueError):  # it has a statistic, or compares the cases
            formula = scope.resolved(Expression.named(name))
            reduced = (node for node in formula.nodes() if node.kind == "reduce")
            is_over_cases = any(scope.declared.cases.is_named(node.names) for node in reduced)
            if all(map(scope.variables.__contains__, formula.names)) and not is_over_cases:
                found[name] = formula
    return found


def _check_unambiguous(name: str, alone: Expression, by_case: Expression, cases: CaseList) -> None:
    """Refuse a formula in which a list could have a number for each case, or be a vector."""
    if cases.is_named(alone.names) and len(alone.shape) == len(by_case.shape) == len(cases) > 1:
        raise ValueError(
            f"Formula {name!r} has a list as long as the cases, which could give a number to each "
            "case or be a vector in every one. Put those numbers among the cases' values."
        )


def _read_by(names: tuple[str, ...], scope: ContextScope) -> list[str]:
    """Return the outputs by case among these names, and within the statistics among them."""
    inner = (
        scope.statistics[name].argument.names if name in scope.statistics else [name]
        for name in names
    )
    every = dict.fromkeys(name for own in inner for name in own)
    return [name for name in every if name in scope.by_case]


def _objective_signs(designed: Statement, scope: ContextScope) -> dict[str, int]:
    """Return the entries of which an objective is the worst, the mean or the like."""
    signs = {}
    for objective in designed.objectives:
        names = objective.expression.names
        statistics = [scope.statistics[name] for name in names if name in scope.statistics]
        formulas = [objective.expression, *(each.argument for each in statistics)]
        entries = {scope.by_case[name][0] for name in _read_by(names, scope)}
        is_plain = all(each.kind in ("expected", "quantile") for each in statistics)
        if len(entries) == 1 and is_plain and not any(each.operations for each in formulas):
            signs[entries.pop()] = objective.sign
    return signs


def _limits(designed: Statement, scope: ContextScope) -> dict[str, tuple[float, float]]:
    """Return the loosest limits that each of the simulator's entries has in any case."""
    tightest: dict[str, tuple[float, float]] = {}
    for name, lower, upper in _limits_by_case(designed, scope):
        known = tightest.get(name, _FREE)
        tightest[name] = max(known[0], lower), min(known[1], upper)
    loosest: dict[str, tuple[float, float]] = {}
    for name in _read_by(designed.outputs, scope):
        own = tightest.get(name, _FREE)
        entry, _ = scope.by_case[name]
        known = loosest.get(entry, own)
        loosest[entry] = min(known[0], own[0]), max(known[1], own[1])
    return {entry: ends for entry, ends in loosest.items() if ends[0] < ends[1]}


def _limits_by_case(designed: Statement, scope: ContextScope) -> Iterator[tuple[str, float, float]]:
    """Yield each output by case that a constraint limits by itself, with those limits."""
    for limit in designed.modelled:
        limited = [(limit.expression, limit.lower, limit.upper)]
        if statistic := scope.statistics.get(limit.expression.name or ""):
            if statistic.kind == "quantile":
                limited = [(statistic.argument, limit.lower, limit.upper)]
            elif statistic.kind == "probability" and limit.upper == math.inf:
                limited = [(margin, -math.inf, 0.0) for margin in statistic.argument.entries()]
        for formula, lower, upper in limited:
            for sign, ends in (1, (-math.inf, upper)), (-1, (lower, math.inf)):
                if ends == _FREE:
                    continue
                for piece in pieces(formula, sign, ()):
                    output, low, high = isolated(piece, *ends)
                    if output.name and output.name in scope.by_case:
                        yield output.name, low, high


def _check_uncertainty(designed: Statement, scope: ContextScope) -> None:
    """Refuse what is uncertain, but is not within a statistic.

    A plain limit on any other output claims that it is certain, which the search puts to the test.
    """
    if not scope.has_statistics:
        return
    inputs = scope.declared.entries.keys() - scope.variables.keys() - scope.declared.cases.keys
    statistics = tuple(name for name in designed.outputs if name in scope.statistics)
    uncertain = inputs | {*_read_by(statistics, scope)}
    limited = {name for limit in designed.modelled for name in limit.expression.names}
    has_chance = any(scope.statistics[name].kind == "probability" for name in statistics)
    if limited.isdisjoint(statistics) and not has_chance:
        # No limit allows for the uncertainty, so the user has more likely overlooked it.
        uncertain |= scope.by_case.keys()
    for limit in designed.modelled:
        for name in filter(uncertain.__contains__, limit.expression.names):
            raise ValueError(
                f"Constraint {limit.text!r:.200}: {name!r} is uncertain, since the problem has "
                f"uncertain inputs or scatter. {_ADVICE}"
            )
        statistic = scope.statistics.get(limit.expression.name or "")
        if statistic and statistic.kind == "probability":
            _check_chance(limit)
    for objective in designed.objectives:
        for name in filter(inputs.__contains__, objective.expression.names):
            raise ValueError(
                f"The objective {objective.name!r:.200} reads the uncertain input {name!r}. Put "
                "it within expected(...), sd(...) or quantile(..., 0.95)."
            )


def _check_chance(limit: Constraint) -> None:
    for end in limit.lower, limit.upper:
        if math.isfinite(end) and not is_resolvable(end):
            raise ValueError(
                f"Constraint {limit.text!r:.200}: a probability's limit must lie between "
                f"{LEAST_CHANCE:f} and {1 - LEAST_CHANCE:f}, such as 0.99 for 99%."
            )

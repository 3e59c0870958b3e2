"""A problem's objectives and written constraints, given the shapes of its outputs."""

import copy
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.problem import decimals
from pplsbo_ppl.problem.checks import valid_name
from pplsbo_ppl.problem.constraints import Constraint, merged, read_constraint
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.limits import (
    MAX_CONSTRAINTS,
    MAX_NAME_LENGTH,
    MAX_OBJECTIVES,
    MAX_OUTPUTS,
    check_limit,
)
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, entry_names

ALL_KNOWN = (
    "The objective and the constraints are all formulas of the variables, so there is nothing to "
    "simulate or to learn. Name an output of the simulator in one of them, or else use an ordinary "
    "optimiser, such as scipy.optimize.minimize."
)


class Objective(NamedTuple):
    name: str  # as it was written
    expression: Expression
    sign: int  # times this, it is minimised
    fault: str = ""  # why it was not read as a formula, if it looks like one
    is_shared: bool = False  # whether it has a value in each case, and those must be equal


def read_objectives(minimize: Any, maximize: Any) -> dict[str, int]:
    """Return each objective's sign, by its text. Those to minimise come first."""
    signs: dict[str, int] = {}
    for word, sign, given in (("minimize", 1, minimize), ("maximize", -1, maximize)):
        if isinstance(given, Set | Mapping):
            raise TypeError(f"{word} must be text, or a list of texts, not {given!r:.80}.")
        if given is None:
            continue
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
        for text in given if several else [given]:
            if not isinstance(text, str) or len(text) <= MAX_NAME_LENGTH:
                text = valid_name(text, "the objective")
            if text in signs:
                raise ValueError(f"{text!r:.200} is named twice as an objective. Keep one.")
            signs[text] = sign
    if not signs:
        raise ValueError("Name one objective or several, with minimize= or maximize=.")
    if len(signs) > MAX_OBJECTIVES:
        raise ValueError(
            f"Too many objectives: {len(signs)}, and the limit is {MAX_OBJECTIVES}. Turn some into "
            "constraints, or join them in a formula."
        )
    return signs


class Statement:
    """The quantities that a problem's texts stand for, and the outputs that those need."""

    def __init__(
        self,
        scope: Scope,
        signs: Mapping[str, int],
        texts: Sequence[str],
        formulas: Sequence[str],
        shapes: Mapping[str, Shape],
    ) -> None:
        written = [limit for text in texts for limit in read_constraint(text, scope)]
        # A formula that is a list of limits gives a constraint for each entry.
        most = MAX_CONSTRAINTS + MAX_OUTPUTS if formulas else MAX_CONSTRAINTS
        check_limit(len(written), most, "constraints")
        self.known: list[Constraint] = []
        vectors: list[Constraint] = []
        for constraint in merged(written, scope):
            exact = all(map(scope.variables.__contains__, constraint.expression.names))
            (self.known if exact else vectors).append(constraint)
        check_limit(sum(len(c.expression.shape) for c in vectors), 10 * MAX_OUTPUTS, "limits")
        entries = [constraint.entries() for constraint in vectors]
        self.modelled = tuple(merged((entry for own in entries for entry in own), scope))
        limited, scope.read = scope.read, dict(scope.read)

        self.objectives = tuple(
            _objective(scope, text, sign, text in shapes, bool(limited) or len(signs) > 1)
            for text, sign in signs.items()
        )
        for one, other in itertools.combinations(self.objectives, 2):
            if one.expression == other.expression and not scope.has_guessed:
                raise ValueError(
                    f"The objectives {one.name!r:.80} and {other.name!r:.80} are the same."
                )
        self.signs = tuple(objective.sign for objective in self.objectives)
        unlimited = [np.inf] * len(self.objectives)
        self.lower = np.r_[np.negative(unlimited), [c.lower for c in self.modelled]]
        self.upper = np.r_[unlimited, [c.upper for c in self.modelled]]
        self.quantities = (
            *(objective.expression for objective in self.objectives),
            *(constraint.expression for constraint in self.modelled),
        )
        names = dict.fromkeys(name for quantity in self.quantities for name in quantity.names)
        self.outputs = tuple(name for name in names if name not in scope.variables)
        check_limit(len(self.outputs), MAX_OUTPUTS, "numbers among the needed outputs")
        if not self.outputs:
            raise ValueError(ALL_KNOWN)
        first = {name: shape for name, shape in scope.read.items() if name not in limited}
        self.needed = first | limited

        self.derived = {name: scope.resolved(Expression.named(name)) for name in formulas}
        self.derived |= {o.name: o.expression for o in self.objectives if o.name not in self.needed}
        self.mentioned = self.needed | scope.read  # with those that only a spare formula reads
        self.uses_pi, self._discrete = scope.uses_pi, scope.discrete

        # A vector's entries are evaluated together, and then put in their places.
        place = {c.expression: at for at, c in enumerate(self.modelled)}
        self._batches = []
        for constraint, own in zip(vectors, entries, strict=True):
            places = [place[entry.expression] for entry in own]
            limits = frozenset().union(*{self.modelled[at].limits for at in places})
            self._batches.append((replace(constraint, limits=limits), np.array(places)))

    def keep_needed(self) -> None:
        """Drop from `needed` what has no entry among the `outputs`, as within a statistic."""
        outputs = set(self.outputs)
        self.needed = {
            name: shape
            for name, shape in self.needed.items()
            if not outputs.isdisjoint(entry_names(name, shape))
        }

    def narrowed(
        self, kept: Mapping[Expression, Expression], outputs: tuple[str, ...]
    ) -> "Statement":
        """Return a copy with only the `kept` quantities, each replaced by its stand-in."""
        new = copy.copy(self)
        new.objectives = tuple(o._replace(expression=kept[o.expression]) for o in self.objectives)
        limited = (c for c in self.modelled if c.expression in kept)
        new.modelled = tuple(replace(c, expression=kept[c.expression]) for c in limited)
        places = [at for at, quantity in enumerate(self.quantities) if quantity in kept]
        new.quantities = tuple(kept[self.quantities[at]] for at in places)
        new.lower, new.upper, new.outputs = self.lower[places], self.upper[places], outputs
        new._batches = [(c, np.array([at])) for at, c in enumerate(new.modelled)]
        return new

    def measure(self, values: Mapping[str, Any]) -> np.ndarray:
        limited = np.empty(len(self.modelled))
        for constraint, places in self._batches:
            limited[places] = constraint.value(values)
        objectives = [self.derive(o.name, o.expression, values) for o in self.objectives]
        return np.concat([*objectives, limited])

    def derive(self, name: str, formula: Expression, values: Mapping[str, Any]) -> list[float]:
        """Return a formula's entries. Objectives that are equal in decimals come out equal."""
        if formula.shape == SCALAR and any(name == each.name for each in self.objectives):
            return [decimals.shortest(formula, values, self._discrete)]
        return np.ravel(formula.evaluate(values)).tolist()


def _objective(scope: Scope, text: str, sign: int, is_output: bool, has_others: bool) -> Objective:
    """Read an objective as a formula, or else as the name of an output.

    `is_output` says that a result has had this very name, and `has_others` that another objective
    or a constraint may need the simulator.
    """
    if text in scope.variables and not has_others:
        raise ValueError(f"The objective {text!r} is a variable. {ALL_KNOWN}")
    try:
        parsed, fault = (None, "") if is_output else _as_formula(scope, text, has_others)
        expression = scope.resolved(parsed) if parsed else scope.output(text)
    except ValueError as error:
        raise ValueError(f"The objective {text!r:.200}: {error}") from None
    if not expression.names:
        raise ValueError(f"The objective {text!r:.200} is a constant.")
    is_shared = scope.is_one_for_each_case(expression)
    if is_shared:  # the user's claim that the cases agree on it, which the results must bear out
        worst = "max" if sign > 0 else "min"
        expression = Expression("reduce", worst, (expression,), text=expression.text)
    if len(expression.shape) > 1:
        raise TypeError(
            f"The objective {text!r:.200} must be one number, but has "
            f"{described(expression.shape)}. Take their sum, mean, max, min or norm, or one entry."
        )
    if expression.shape != SCALAR:
        expression = expression.entry(0).with_text(expression.text)
    return Objective(text, expression, sign, fault, is_shared)


def _as_formula(scope: Scope, text: str, has_others: bool) -> tuple[Expression | None, str]:
    """Parse an objective. Return None, and any reason, if it can only be the name of an output."""
    if scope.defines(text):
        return Expression.named(text), ""
    try:
        parsed = scope.parsed(text)
    except ValueError as error:
        words = re.findall(r"\w+", text)
        if len(text) > MAX_NAME_LENGTH or any(map(scope.is_formula_or_vector, words)):
            raise
        return None, str(error) if re.search(r"[-+*/(]", text) else ""
    if not parsed.names:
        return None, ""
    is_exact = not has_others and all(map(scope.variables.__contains__, parsed.names))
    return (None, ALL_KNOWN) if is_exact and not re.search(r"[\s(\[]", text) else (parsed, "")

"""A formula with kinks as the largest, or the least, of smooth pieces.

`max(abs(stress)) <= 110` holds where -110 <= stress[i] <= 110 does for every i. A search that sees
those limits apart can go straight to the corner in which several of them meet.
"""

import math
from collections.abc import Collection, Sequence

from pplsbo_ppl.problem.expression import OPERATIONS, Expression, Step, names_in
from pplsbo_ppl.problem.shapes import list_shape

Steps = tuple[Step, ...]
_MOST_PAIRS = 256  # of pieces, where two kinked terms are added
_DEEPEST = 100  # operations, below which a formula is left whole
_KINKS = {"abs", "max", "min"}
_NEGATE: Steps = (("apply", "negate"),)


def pieces(formula: Expression, sign: int, positive: Collection[str]) -> list[Expression]:
    """The formula is their largest if `sign` is 1, and their least if it is -1.

    `positive` are the names that are known to be above zero.
    """
    found = dict.fromkeys(_pieces(formula.steps, sign, positive, _DEEPEST))
    return [Expression(steps, formula.text) for steps in found]


def isolated(formula: Expression, lower: float, upper: float) -> tuple[Expression, float, float]:
    """The same limits with constants moved across: on `stress`, for `stress / 110 - 1`."""
    steps = formula.steps
    while steps[-1][0] == "apply":
        operation = steps[-1][1]
        if operation == "negate":
            steps, lower, upper = steps[:-1], -upper, -lower
            continue
        if operation not in ("+", "-", "*", "/"):
            break
        left, right = _operands(steps)
        if (number := _number(right)) is not None:
            rest = left
        elif operation != "/" and (number := _number(left)) is not None:
            rest = right
            if operation == "-":
                lower, upper = -upper, -lower
        else:
            break
        if operation in "+-":
            shift = number if operation == "-" else -number
            lower, upper = lower + shift, upper + shift
        elif number:
            factor = number if operation == "/" else 1 / number
            lower, upper = sorted((lower * factor, upper * factor))
        else:
            break
        steps = rest
    return Expression(steps, formula.text), lower, upper


def _pieces(steps: Steps, sign: int, positive: Collection[str], depth: int) -> list[Steps]:
    def within(part: Steps, sign: int) -> list[Steps]:
        return _pieces(part, sign, positive, depth - 1)

    kind, operation = steps[-1]
    if not depth or not any(k in ("apply", "reduce") and a in _KINKS for k, a in steps):
        return [steps]
    if operation == ("max" if sign > 0 else "min"):
        parts = _entries(steps[:-1]) if kind == "reduce" else _operands(steps)
        return [piece for part in parts for piece in within(part, sign)]
    if operation == "negate" or (operation == "abs" and sign > 0):
        negated = [piece + _NEGATE for piece in within(steps[:-1], -sign)]
        return negated if operation == "negate" else within(steps[:-1], sign) + negated
    if operation not in ("+", "-", "*", "/"):
        return [steps]
    left, right = _operands(steps)
    lefts, rights = [left], [right]
    if operation in "+-":
        lefts, rights = within(left, sign), within(right, sign if operation == "+" else -sign)
    elif factor := _sign_of(right, positive):
        lefts = within(left, sign * factor)
    elif factor := _sign_of(left, positive):
        rights = within(right, sign * factor) if operation == "*" else rights
    if len(lefts) * len(rights) > max(_MOST_PAIRS, len(lefts), len(rights)):
        return [steps]
    return [one + other + steps[-1:] for one in lefts for other in rights]


def start_of(steps: Sequence[Step], end: int) -> int:
    """Where the operand begins that ends just before `end`."""
    wanted, start = 1, end
    while wanted:
        start -= 1
        kind, argument = steps[start]
        wanted += (OPERATIONS[argument].nin if kind == "apply" else kind == "reduce") - 1
    return start


def _operands(steps: Steps) -> tuple[Steps, Steps]:
    """Of the last step, which takes two."""
    start = start_of(steps, len(steps) - 1)
    return steps[:start], steps[start:-1]


def _entries(steps: Steps) -> list[Steps]:
    vector = Expression(steps, "")
    vector = Expression(steps, "", list_shape(vector.width))
    return [vector.entry(place).steps for place in range(vector.width)]


def _number(steps: Steps) -> float | None:
    constant = Expression(steps, "")
    if constant.names:
        return None
    return value if math.isfinite(value := float(constant.evaluate({}))) else None


def _sign_of(steps: Steps, positive: Collection[str]) -> int:
    """1 or -1 where that is plain to see, and otherwise 0."""
    if (number := _number(steps)) is not None:
        return (number > 0) - (number < 0)
    keeping = {"+", "*", "/", "**", "sqrt", "abs", "exp", "max", "min", "sum", "mean", "norm"}
    return all(
        argument in keeping
        if kind in ("apply", "reduce")
        else argument > 0
        if kind == "number"
        else kind in ("name", "names") and all(n in positive for n in names_in((kind, argument)))
        for kind, argument in steps
    )

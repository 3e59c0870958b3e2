"""A formula with kinks as the largest, or the least, of smooth pieces.

`max(abs(stress)) <= 110` holds where -110 <= stress[i] <= 110 does for every i. A search that sees
those limits apart can go straight to the corner in which several of them meet.
"""

import math
from collections.abc import Collection

from pplsbo_ppl.problem.expression import Expression

_MOST_PAIRS = 256  # of pieces, where two kinked terms are added
_DEEPEST = 100  # levels of the tree, below which a formula is left whole
_KINKS = {"abs", "max", "min"}
_ARITHMETIC = {"+", "-", "*", "/"}
_KEEP_POSITIVE = {"+", "*", "/", "**", "sqrt", "abs", "exp", "max", "min", "sum", "mean", "norm"}


def pieces(formula: Expression, sign: int, positive: Collection[str]) -> list[Expression]:
    """Return pieces of which the formula is the largest if `sign` is 1, or the least if it is -1.

    `positive` are the names that are known to be above zero.
    """
    found = dict.fromkeys(_pieces(formula, sign, positive, _DEEPEST))
    return [piece.with_text(formula.text) for piece in found]


def isolated(formula: Expression, lower: float, upper: float) -> tuple[Expression, float, float]:
    """Move constants across the limits, so that those on `stress / 110 - 1` are on `stress`."""
    node = formula
    while node.kind == "apply":
        operation = node.content
        if operation == "negate":
            node, lower, upper = node.operands[0], -upper, -lower
            continue
        if operation not in _ARITHMETIC:
            break
        left, right = node.operands
        if (number := _constant(right)) is not None:
            rest = left
        elif operation != "/" and (number := _constant(left)) is not None:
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
        node = rest
    return node.with_text(formula.text), lower, upper


def _pieces(node: Expression, sign: int, positive: Collection[str], depth: int) -> list[Expression]:
    """Split a node into pieces.

    This goes from the root down, since a node decides which sign its operands are split for.
    """

    def split(operand: Expression, sign: int) -> list[Expression]:
        return _pieces(operand, sign, positive, depth - 1)

    if not depth or not any(part.operands and part.content in _KINKS for part in node.nodes()):
        return [node]
    operation, left, right = node.content, node.operands[0], node.operands[-1]
    if operation == ("max" if sign > 0 else "min"):
        parts = left.entries() if node.kind == "reduce" else node.operands
        return [piece for part in parts for piece in split(part, sign)]
    if operation == "negate" or (operation == "abs" and sign > 0):
        negated = [Expression.applied("negate", piece) for piece in split(left, -sign)]
        return negated if operation == "negate" else split(left, sign) + negated
    if operation not in _ARITHMETIC:
        return [node]
    lefts, rights = [left], [right]
    if operation in "+-":
        lefts, rights = split(left, sign), split(right, sign if operation == "+" else -sign)
    elif factor := _sign_of(right, positive):
        lefts = split(left, sign * factor)
    elif operation == "*" and (factor := _sign_of(left, positive)):
        rights = split(right, sign * factor)
    if len(lefts) * len(rights) > max(_MOST_PAIRS, len(lefts), len(rights)):
        return [node]
    return [node.with_operands((one, other)) for one in lefts for other in rights]


def _constant(node: Expression) -> float | None:
    if node.names:
        return None
    value = node.evaluate({}).item()
    return value if math.isfinite(value) else None


def _sign_of(formula: Expression, positive: Collection[str]) -> int:
    """Return 1 or -1 where the sign is plain to see, and otherwise 0."""

    def is_positive(node: Expression, operands: list[bool]) -> bool:
        if operands:
            return node.content in _KEEP_POSITIVE and all(operands)
        if node.kind == "number":
            return min(node.content) > 0
        return node.kind == "name" and all(name in positive for name in node.content)

    if (number := _constant(formula)) is not None:
        return (number > 0) - (number < 0)
    return int(formula.fold(is_positive))

"""Formulas evaluated so that what is equal in decimal arithmetic comes out equal.

Each value carries a bound on its rounding error, and two values within that bound are equal. The
bound is NaN, so that floats decide, for a real variable or an output with all its digits in use:
the search may end a last digit beyond a limit, where the user's own arithmetic would object.

`discrete` are the names of the variables whose values come from a list, and so were typed.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.problem.expression import COMPARISONS, REDUCTIONS, Expression, apply
from pplsbo_ppl.problem.shapes import SCALAR

DIGITS = 12  # a number with no more than these was typed or measured
_EPSILON = np.finfo(float).eps
_WIDEST = 0.25  # of a tie, so that large whole numbers stay apart
_AT_WHOLE_NUMBERS = {"floor", "ceil", "asin", "acos"}  # they jump there, or their domain ends
_ABRUPT = {*COMPARISONS, *_AT_WHOLE_NUMBERS, "%", "sqrt"}  # a last digit can change much


class _Rounded(NamedTuple):
    value: np.ndarray
    error: np.ndarray

    def tied_to(self, other: Any) -> np.ndarray:
        """Return `other` where only rounding sets the two apart, and the value elsewhere."""
        return np.where(abs(self.value - other) <= self.error.clip(max=_WIDEST), other, self.value)


def evaluate(
    formula: Expression,
    values: Mapping[str, Any],
    discrete: Collection[str],
    limits: Collection[float],
) -> np.ndarray:
    """Return the value, which is exactly one of `limits` where it is that in decimals."""
    with np.errstate(all="ignore"):
        value, error = _evaluate(formula, values, discrete)
        if np.isnan(error).all():
            return value
        for limit in limits:
            value = _Rounded(value, error + _given(limit).error).tied_to(limit)
    return value


def shortest(formula: Expression, values: Mapping[str, Any], discrete: Collection[str]) -> float:
    """Return one number, with the fewest digits that its rounding allows: 0.8 for 0.7 + 0.1."""
    if not any(node.operands and node.content != "negate" for node in formula.nodes()):
        return float(formula.evaluate(values))  # nothing was rounded
    with np.errstate(all="ignore"):
        value, error = map(float, _evaluate(formula, values, discrete))
    for digits in range(1, DIGITS + 1):
        short = float(f"{value:.{digits}g}")
        if abs(short - value) <= min(error, _WIDEST):
            return short
    return value


def tied(numbers: np.ndarray) -> np.ndarray:
    """Return (n,) `numbers` with those made equal that differ only in the last bits of a float."""
    distinct, places = np.unique(numbers, return_inverse=True)
    widths = np.minimum(8 * _EPSILON * abs(distinct), _WIDEST)
    is_tie = np.diff(distinct, prepend=np.nan) <= widths  # with the number before
    firsts = np.maximum.accumulate(np.where(is_tie, 0, np.arange(len(distinct))))
    return distinct[firsts][places]


def _evaluate(
    formula: Expression, values: Mapping[str, Any], discrete: Collection[str]
) -> _Rounded:
    def rounded(node: Expression, operands: list[_Rounded]) -> _Rounded:
        if node.kind == "apply":
            return _apply(node.content, *operands)
        if node.kind == "reduce":
            return _reduce(node.content, *operands)
        value, error = _given(node.read(values))
        if node.kind == "name":
            listed = [name in discrete for name in node.content]
            error = np.where(listed | _is_short(value), error, np.nan)
        return _Rounded(value, error * np.nan if node.kind == "function" else error)

    if _floats_decide(formula, values, discrete):
        return _Rounded(formula.evaluate(values), np.array(np.nan))
    found = formula.fold(rounded)
    if formula.shape != SCALAR:
        return found
    return _Rounded(found.value[..., 0], found.error[..., 0])


def _floats_decide(
    formula: Expression, values: Mapping[str, Any], discrete: Collection[str]
) -> bool:
    """Tell whether the bounds can be spared, as they can for most of the search's candidates."""
    if formula.kind == "name" and formula.content[0] not in discrete:
        return True
    if formula.shape != SCALAR or not formula.operations.isdisjoint(_ABRUPT):
        return False
    reals = tuple(name for name in formula.names if name not in discrete)
    for names in (reals[:1], reals):  # the first nearly always settles it
        if names and not _is_short(Expression("name", names).read(values)).all(axis=-1).any():
            return True
    return False


def _is_short(value: np.ndarray) -> Any:
    """Tell where a value has no more than DIGITS significant digits."""
    places = (DIGITS - 1 - np.floor(np.log10(abs(value)))).clip(-22, 22)
    scale = 10.0 ** abs(places)  # exact up to 22
    rounded = np.where(places > 0, np.rint(value * scale) / scale, np.rint(value / scale) * scale)
    return rounded == value


def _given(number: Any) -> _Rounded:
    """Bound a typed number, allowing for a catalogue that was computed, as 0.1 * np.arange(11)."""
    value = np.asarray(number, dtype=float)
    return _Rounded(value, 2 * _EPSILON * abs(value) * (value != np.rint(value)))


def _reduce(name: str, vector: _Rounded) -> _Rounded:
    def over_entries(operation: Any, entries: np.ndarray) -> np.ndarray:
        return operation(entries, axis=-1, keepdims=True)

    value = over_entries(REDUCTIONS[name], vector.value)
    if name in ("max", "min"):
        return _Rounded(value, over_entries(np.max, vector.error))
    rounding = _EPSILON * np.log2(2 * vector.value.shape[-1]) * abs(vector.value)
    error = over_entries(REDUCTIONS[name], vector.error + rounding)
    return _Rounded(_Rounded(value, error).tied_to(0), error)


def _apply(name: str, *arguments: _Rounded) -> _Rounded:
    first, last = arguments[0], arguments[-1]
    if name in COMPARISONS:
        tied = _Rounded(first.value, first.error + last.error).tied_to(last.value)
        return _given(apply(name, tied, last.value))
    if name in _AT_WHOLE_NUMBERS:
        arguments = (_Rounded(first.tied_to(np.rint(first.value)), first.error),)
    plain = [argument.value for argument in arguments]
    value = apply(name, *plain)
    if name in ("floor", "ceil"):
        return _given(value)
    if name == "%":
        times = _apply("/", first, last)
        whole = times.tied_to(np.rint(times.value)) % 1 == 0
        error = first.error + abs(times.value) * last.error
        return _Rounded(np.where(whole & (error > 0), 0, value), error)
    error = _EPSILON * abs(value)
    if name in ("+", "-"):
        total = _Rounded(value, error + first.error + last.error)
        return _Rounded(total.tied_to(0), total.error)
    for place, argument in enumerate(arguments):
        # Towards zero, which keeps to every domain. At zero itself there is no rounding left.
        moved = argument.value - np.sign(argument.value) * argument.error
        error = error + abs(apply(name, *plain[:place], moved, *plain[place + 1 :]) - value)
    return _Rounded(value, error)

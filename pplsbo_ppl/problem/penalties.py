"""Values that may stand in for a failed simulation, such as -9999, 1e10 or a row of zeros.

No threshold tells a stand-in from a true value, so only `Problem.failure_values` settles it. This
finds the values to ask about: round or repeated, and apart from the rest by size or by sign.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pplsbo_ppl.problem.goals import Goals

_LEAST_OTHERS = 3  # different values, from which a gap can be judged
_NEIGHBOURS = 5  # the values next to a gap, whose spread it must exceed
_MOST_VALUES = 4  # different stand-ins in one output
# How many times the other values' size sets a value apart, if it is:
_NINES_GAP = 1.5  # such as 9999
_TYPED_GAP = 30.0  # another number that programmers choose, such as 1e6
_MARKED_GAP = 100.0  # round or repeated
_COARSE_GAP = 1e4  # such as 1e6, among values that are round or repeated too
_DIVERGED_GAP = 1e6  # none of these
_ZERO = 1e-6  # values this small may be zeros with rounding errors, beside which any result is huge
_PRECISION = 1e-7  # a solver may work in single precision


@dataclass(frozen=True)
class Penalties:
    """The trials whose results the search does not trust, though none was declared a failure."""

    suspects: Mapping[int, tuple[str, float]] = field(default_factory=dict)  # by id: output, value
    avoided: frozenset[int] = frozenset()  # these count as failed: suspects, or far worse than most
    hidden: frozenset[tuple[int, int]] = frozenset()  # (id, column) of other suspect values

    @classmethod
    def among(
        cls, ids: np.ndarray, outputs: np.ndarray, goals: Goals, cases: np.ndarray | None = None
    ) -> Self:
        """Find them among (n,) trials with (n, m) outputs, which are NaN where there is none.

        A value that may only be helping a design to keep a limit is hidden, and the design is not
        avoided. If it is true, the optimum may lie there, and the search must be able to find that.
        """
        suspects: dict[int, tuple[str, float]] = {}
        avoided, hidden = set[int](), set[tuple[int, int]]()
        for column in _worth_a_look(outputs).tolist():
            values, wanted = outputs[:, column], goals.wanted[column]
            marked = np.isin(values, find_stand_ins(values, goals.limits[column]))
            for number, value in zip(ids[marked].tolist(), values[marked].tolist(), strict=True):
                suspects.setdefault(number, (goals.outputs[column], value))
                if goals.in_objective[column] or not goals.may_keep_limits(column, value):
                    avoided.add(number)
                else:
                    hidden.add((number, column))
            avoided.update(ids[_has_diverged(np.where(marked, np.nan, values), wanted)].tolist())
        for row in _all_zeros(outputs, np.zeros(len(ids)) if cases is None else cases):
            suspects[int(ids[row])] = goals.outputs[np.argmax(outputs[row] == 0)], 0.0
            avoided.add(int(ids[row]))
        return cls(suspects, frozenset(avoided), frozenset(hidden))

    def __or__(self, other: "Penalties") -> "Penalties":
        suspects = {**self.suspects, **other.suspects}
        return Penalties(suspects, self.avoided | other.avoided, self.hidden | other.hidden)

    @property
    def ids(self) -> np.ndarray:
        """Those of `avoided`, in order."""
        return np.array(sorted(self.avoided), dtype=int)

    def hide(self, outputs: np.ndarray) -> np.ndarray:
        """Return `outputs`, whose rows are the trials by id, with NaN for the `hidden` values."""
        if self.hidden:
            outputs = outputs.copy()
            outputs[tuple(np.transpose(list(self.hidden)))] = np.nan
        return outputs

    @property
    def note(self) -> str:
        """A warning for the user, or "" if there is nothing to warn of."""
        if self.suspects:
            return self._asked(min(self.suspects), "The search does not trust it.")
        if self.avoided:
            return (
                f"Trial {min(self.avoided)} has a result a million times the size of the others, "
                "so the search avoids such trials as if they had diverged. If every value is a "
                "true one, say so with failure_values=[]."
            )
        return ""

    def question(self, answer: Sequence[int]) -> str:
        """Return what the user must settle before these trials can be the best; "" if nothing."""
        for number in filter(self.suspects.__contains__, answer):
            return self._asked(number, "Which design is best depends on that.")
        return ""

    def _asked(self, number: int, consequence: str) -> str:
        name, value = self.suspects[number]
        others = sorted({other for _, other in self.suspects.values()} - {value})[:_MOST_VALUES]
        listed = ", ".join(map(written, [value, *others]))
        remedy = f"give the problem failure_values=[{listed}]"
        if value == 0:
            consequence = f"The trial's other outputs are 0 too. {consequence}"
            remedy += ", or exclude the trial if 0 is a true value elsewhere"
        return (
            f"{name} = {written(value)} in trial {number} looks like a penalty that stands in for "
            f"a failed simulation, but may be a true value. {consequence} If it marks a failure, "
            f"{remedy}. If every value is a true one, give the problem failure_values=[]. Either "
            "applies to the stored trials too."
        )


def written(value: float) -> str:
    """Return the number as a user would type it, with every digit."""
    short = f"{value:g}".replace("e+0", "e").replace("e+", "e")
    return short if float(short) == value else repr(value).removesuffix(".0")


def find_stand_ins(values: np.ndarray, limits: Sequence[float] = ()) -> np.ndarray:
    """Return the different numbers among one output's `values` that look like stand-ins.

    `limits` are those that the problem sets on the output, which show what values it expects.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    # Zero is a plateau of many honest outputs, and has neither a size nor a sign.
    distinct, counts = distinct[distinct != 0], counts[distinct != 0]
    found = _is_notorious(distinct)
    others = np.abs(distinct[~found])
    if len(others) >= _LEAST_OTHERS or np.count_nonzero(found) > 2:
        found = _apart_by_size(distinct, counts)
        found[~found] = _nines_apart(distinct[~found])
        found[~found] = _apart_by_sign(distinct[~found], counts[~found], limits)
    elif len(others):
        found &= _nines_apart(distinct) | (np.abs(distinct) / _COARSE_GAP > others.max())
    return distinct[found & ~np.isin(distinct, limits)]


def _apart_by_size(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find the few values that are far larger than the rest.

    Honest outputs may span many decades, but then they also fill the decades below the top.
    """
    sizes, marked = np.abs(values), _is_marked(values, counts)
    ordered = np.sort(sizes)
    for place in range(max(_LEAST_OTHERS, len(ordered) - _MOST_VALUES), len(ordered)):
        beyond, top = sizes >= ordered[place], ordered[place - 1]
        if not marked[beyond].all():
            continue
        gap = np.log10(ordered[place]) - np.log10(top)
        spread = np.log10(top) - np.log10(ordered[max(0, place - _NEIGHBOURS)])
        typed = _is_typed(values[beyond]).all() and ordered[place] >= 99
        if top < _ZERO or _is_coarse(values[~beyond], counts[~beyond]):
            is_apart = typed and ordered[place] >= 1e6 and gap > np.log10(_COARSE_GAP)
        else:
            is_apart = gap > np.log10(_TYPED_GAP if typed else _MARKED_GAP)
        is_apart = is_apart and gap > (1 if _is_notorious(values[beyond]).all() else 2) * spread
        if is_apart:
            return np.asarray(beyond)
    return np.zeros(len(values), bool)


def _nines_apart(values: np.ndarray) -> np.ndarray:
    """Find the runs of nines that stand apart from the other values.

    A value such as -9999 is seldom true, so it need only lie well outside those of its sign.
    """
    nines = _is_nines(values)
    found = np.zeros(len(values), bool)
    for place in np.flatnonzero(nines) if not nines.all() else ():
        size, others = abs(values[place]), np.abs(values[~nines])
        alike = others[np.sign(values[~nines]) == np.sign(values[place])]
        gap = _NINES_GAP if _is_notorious(values[place]) else 2 * _NINES_GAP  # 999 may be a price
        found[place] = (size / gap > alike).all() or (size < others / _TYPED_GAP).all()
    return found


@np.errstate(over="ignore")  # the largest float is a common stand-in
def _apart_by_sign(values: np.ndarray, counts: np.ndarray, limits: Sequence[float]) -> np.ndarray:
    """Find such values as -1 among masses, unless a limit shows that their sign is expected."""
    for sign in (-1, 1):
        lone = np.sign(values) == sign
        own, others = np.abs(values[lone]), np.sort(np.abs(values[~lone]))
        if not 0 < len(own) <= _MOST_VALUES or len(others) < _LEAST_OTHERS or own.min() < _ZERO:
            continue
        is_symmetric = others[-1] in own  # as a cosine is, or anything clipped either way
        if is_symmetric or any(sign * limit >= 0 for limit in limits):
            continue
        if not _is_marked(own, counts[lone]).all():
            continue
        # An output that merely crosses zero has values near it, and leaves no gap there.
        gap, spread = own.min() + others[0], others[:_NEIGHBOURS][-1] - others[0]
        has_enough = len(others) >= _NEIGHBOURS
        if _is_typed(own).any():
            is_clear = has_enough and others[0] > 5 * own.min() and gap > spread / 2
            is_apart = is_clear or _has_digits(others, 2).mean() < 0.5
        elif not has_enough or others[-1] < _ZERO or _is_coarse(values[~lone], counts[~lone]):
            is_apart = False
        elif counts[lone].sum() > 1:
            is_apart = gap > spread or (counts[lone].sum() > 2 and gap > spread / 10)
        else:
            is_apart = gap > max(2 * spread, others[-1] - others[0])
        if is_apart:
            return np.asarray(lone)
    return np.zeros(len(values), bool)


def _all_zeros(outputs: np.ndarray, cases: np.ndarray) -> list[int]:
    """Return the rows in which every output is 0, unless the other rows lead towards that.

    One zero may be a plateau, and so may several that fall together. But where one output grows as
    another falls, as stress does with less mass, no design has neither.
    """
    given = np.isfinite(outputs)
    has_value = (given & (outputs != 0)).any(axis=1)
    blank = given.any(axis=1) & ~has_value
    blank &= np.isin(cases, cases[has_value])  # a case may have no load at all
    if not blank.any() or has_value.sum() < _NEIGHBOURS:
        return []
    rest = outputs[has_value][:, given[blank].any(axis=0)]
    rest = rest[:, np.isfinite(rest).any(axis=0) & ~(rest == 0).any(axis=0)]
    signed = ~((rest < 0).any(axis=0) & (rest > 0).any(axis=0))
    if signed.sum() < (1 if blank.sum() > 1 else 2):  # else it may be one design at the origin
        return []
    logs = np.log(np.abs(rest))
    logs = np.nan_to_num(logs - np.nanmean(logs, axis=0))
    is_traded = (logs[:, signed.argmax()] @ logs < -_ZERO).any()
    nearest = np.exp(np.unique(logs.max(axis=1))[:_NEIGHBOURS])
    is_apart = len(nearest) == _NEIGHBOURS and nearest[0] > nearest[-1] - nearest[0]
    return list(np.flatnonzero(blank).tolist()) if is_traded and is_apart else []


def _has_diverged(values: np.ndarray, wanted: int) -> np.ndarray:
    """Find the values beyond a huge gap, unless they are good: of the sign of `wanted`."""
    sizes = np.unique(np.abs(values[np.isfinite(values)]))
    for last in np.flatnonzero(sizes[1:] / _DIVERGED_GAP > sizes[:-1]):
        if last + 1 < _LEAST_OTHERS or sizes[last] < _ZERO:
            continue
        beyond = np.abs(values) > sizes[last]
        is_apart = sizes[last] / sizes[last + 1] < np.median(sizes[: last + 1]) / sizes[last]
        if is_apart and not (wanted * values[beyond] > 0).any():
            return np.asarray(beyond)
    return np.zeros(len(values), bool)


def _worth_a_look(outputs: np.ndarray) -> np.ndarray:
    """Return the columns that could hold a stand-in, quickly, since there may be thousands."""
    if not len(outputs):
        return np.zeros(0, dtype=int)
    given = np.where(np.isfinite(outputs) & (outputs != 0), outputs, np.nan)
    sizes = np.sort(np.abs(given), axis=0)
    has_gap = (sizes[1:] / _TYPED_GAP > sizes[:-1])[_LEAST_OTHERS - 1 :].any(axis=0)
    ends = np.array([np.fmin.reduce(given), np.fmax.reduce(given), sizes[0]])
    has_typed = (_is_nines(ends) | _is_notorious(ends)).any(axis=0)
    ordered = np.sort(given, axis=0)
    ordered[1:][ordered[1:] == ordered[:-1]] = np.nan
    rarer_sign = np.minimum((ordered < 0).sum(axis=0), (ordered > 0).sum(axis=0))
    return np.flatnonzero(has_gap | has_typed | ((rarer_sign > 0) & (rarer_sign <= _MOST_VALUES)))


def _is_coarse(values: np.ndarray, counts: np.ndarray) -> bool:
    """Tell whether at least half of the values are round or repeated.

    Among counts, or the prices of a catalogue, one more round or repeated value says little.
    """
    return bool((_has_digits(values, 2) | (counts > 1)).mean() >= 0.5)


def _is_marked(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.asarray(_has_digits(values, 1) | _is_typed(values) | (counts > 1))


def _is_typed(values: np.ndarray) -> np.ndarray:
    """Tell the numbers that programmers choose: 1, 99, 1e6, 9999, or the largest float."""
    sizes = np.abs(values)
    tens = (sizes > 999) & _is_power_of_ten(values)
    return np.asarray(tens | np.isin(sizes, [1, 99]) | _is_nines(values) | _is_notorious(values))


def _is_notorious(values: np.ndarray) -> np.ndarray:
    """Tell those that are suspect even before there are other results to compare them with."""
    sizes = np.abs(values)
    largest = np.isclose(sizes / 1e38, 3.4028, rtol=1e-3) | (sizes > 1e308)
    largest |= np.isin(sizes, [2.0**31 - 1, 2.0**31, 2.0**63])
    nines = _is_nines(values) & ((values < 0) | (sizes > 9000))
    tens = (sizes >= 1e10) & _is_power_of_ten(values)
    return np.asarray(largest | nines | tens)


def _is_nines(values: np.ndarray) -> np.ndarray:
    """Tell 999, 9999, 999.9, 9.99e9 and the like."""
    sizes = np.abs(values)
    shortfall = 1 - sizes / 10 ** np.minimum(np.ceil(np.log10(sizes)), 308)
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = -np.log10(shortfall)
        whole = np.abs(digits - digits.round()) < 1e-3
    return np.asarray(whole & (digits > 2.5) & (digits < 12.5) & (sizes > 900))


def _is_power_of_ten(values: np.ndarray) -> np.ndarray:
    logs = np.log10(np.abs(values))
    return np.asarray(np.abs(logs - logs.round()) < _PRECISION)


def _has_digits(values: np.ndarray, count: int) -> np.ndarray:
    """Tell the values with at most `count` significant digits."""
    logs = np.log10(np.abs(values))
    leading = 10 ** (logs - np.floor(logs) + count - 1)
    return np.asarray(np.abs(leading - leading.round()) < _PRECISION * leading)

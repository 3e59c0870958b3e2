"""Telling a solver's penalty value, such as 1e10 for "it did not converge", from a result.

Honest outputs may span many decades, but then they fill the decades in between. A penalty lies
beyond a gap that dwarfs all the other values, and is most often a round number or always the same.
"""

from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.problem.goals import Goals

_LEAST_OTHERS = 3  # different values, from which a gap can be judged
# How many times the other values' size a penalty must be. One that makes its design look good needs
# more proof, since a mistake would then cost the user the best designs.
_MARKED, _FLATTERING, _UNMARKED = 30.0, 1e3, 1e6
# Values this small may be zeros with rounding errors, beside which any result would look huge.
_ZERO, _LEAST_TYPED = 1e-6, 99.0


class Penalties(NamedTuple):
    ids: np.ndarray  # of the trials
    note: str  # for the user; empty if there are none

    @classmethod
    def among(
        cls, ids: np.ndarray, outputs: np.ndarray, feasible: np.ndarray, goals: Goals
    ) -> Self:
        """Of (n,) trials with (n, m) outputs. Values that every feasible trial has are results."""
        found, note = np.zeros(len(ids), bool), ""
        for column in _with_gaps(outputs):
            name, values, wanted = goals.outputs[column], outputs[:, column], goals.wanted[column]
            rows = find_penalties(values, wanted)
            if rows.any() and not (
                wanted * values[rows][0] > 0 and feasible.any() and rows[feasible].all()
            ):
                first, found = rows.argmax(), found | rows
                note = note or (
                    f"{name} = {values[first]:g} in trial {ids[first]} looks like a penalty, not a "
                    "result, so such trials are searched round as failures and are not picked as "
                    "the best. Let the simulator return NaN or raise an error when it fails. If "
                    "the value is real, return its logarithm or clip it."
                )
        return cls(ids[found], note)


def _with_gaps(outputs: np.ndarray) -> np.ndarray:
    """The columns that are worth a closer look, since there may be thousands."""
    sizes = np.sort(np.abs(outputs), axis=0)[_LEAST_OTHERS - 1 :]
    return np.flatnonzero((sizes[1:] / _MARKED > sizes[:-1]).any(axis=0))


def find_penalties(values: np.ndarray, wanted: int) -> np.ndarray:
    """Which of one output's `values` are penalties. NaN is none.

    `wanted` is 1 if only large values are good, -1 if only small ones are, and otherwise 0.
    """
    sizes = np.unique(np.abs(values[np.isfinite(values)]))
    steps = np.flatnonzero(sizes[1:] / _MARKED > sizes[:-1])
    for last in steps[steps >= _LEAST_OTHERS - 1]:
        gap, beyond = sizes[last + 1] / sizes[last], np.abs(values) > sizes[last]
        suspects, others = values[beyond & np.isfinite(values)], sizes[: last + 1]
        flatters = bool((wanted * suspects > 0).any())
        # Among round values, as in a catalogue of prices, one more says nothing.
        marked = _are_marked(suspects).all() and _are_round(others).mean() < 0.5
        if sizes[last] < _ZERO and not (marked and sizes[last + 1] >= _LEAST_TYPED):
            continue
        if gap > (_FLATTERING if flatters else _MARKED) and marked:
            return beyond & np.isfinite(values)
        if gap > _UNMARKED and not flatters and sizes[last] / gap < np.median(others):
            return beyond & np.isfinite(values)
    return np.zeros(len(values), bool)


def _are_marked(values: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return _are_round(values) | (counts[places] > 2) | (np.abs(values) > 1e29)


def _are_round(values: np.ndarray) -> np.ndarray:
    """Of two significant digits at most, or one short of that, as 9999 is."""
    return np.array(
        [any(float(f"{v:.1e}") == v for v in (size, size + 1)) for size in np.abs(values).tolist()]
    )

"""The test of a claim that the user makes by leaving an output outside every statistic.

A plain limit's output must depend on no uncertain input and no scatter. A plain objective's may
depend on scatter, since it is that of the design as drawn. Only twins can refute such a claim: two
simulations that differ in nothing else. The initial design has a pair, and the search adds one if
that pair cannot tell, or if the surrogate comes to contradict the claim.

d: columns of the designer's cube    k: scores
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.cube import SAME
from pplsbo_ppl.quantities.estimator import Estimator
from pplsbo_ppl.quantities.scores import ScoreSpace
from pplsbo_ppl.quantities.tails import directions

_ROUNDING = 1e-4  # a difference between twins that is ignored, as a share of the output's range
_NOISES = 5.0  # likewise under noise, in its standard deviations
_SUSPECT = 0.05  # a predicted effect of the uncertain inputs, as a share of the output's spread
_ROWS_PER_TWIN = 20  # that a study must have for each twin that the surrogate calls for
_MOST_TWINS = 3
_LEAST_FOR_NOISE = 20  # results, and two more for each column, before a fitted noise is believed
_MOST_PENDING = 8  # rows, beyond which no twin is asked for


class _Last(NamedTuple):
    """The last proposal, which a twin repeats."""

    design: np.ndarray  # (d,)
    scores: np.ndarray  # (k,)
    case: int = -1  # -1 if it cannot be repeated
    twins: int = 0  # that the search has asked for


class Claims:
    """The claims of one problem, and the work of one proposal on them."""

    def __init__(self, data: Observations, saved: State) -> None:
        self._data, self._space, problem = data, ScoreSpace(data.problem), data.problem
        blank = _Last(np.zeros(self._space.region.dim), np.zeros(self._space.dim))
        self._last: _Last = restore(blank, "claims", saved)
        designed, space = problem.designed, self._space
        # For each plain output: what reads it, and the columns on which it must not depend
        self._claims: dict[str, tuple[str, np.ndarray]] = {}
        for objective in designed.objectives:
            for name in filter(problem.by_case.__contains__, objective.expression.names):
                self._claims[name] = f"The objective {objective.name!r:.200}", space.is_uncertain
        for limit in designed.modelled:
            for name in filter(problem.by_case.__contains__, limit.expression.names):
                random = space.is_uncertain | space.is_scattered
                self._claims[name] = f"The constraint {limit.text!r:.200}", random

    def check(self, noises: dict[str, float] | None = None) -> None:
        """Stop if twins disagree. With a simulator that is said to be noisy, that needs the
        standard deviation of each entry's noise."""
        if self._data.noisy is True and noises is None:
            return
        for name, (reader, random) in self._claims.items():
            entry = self._data.problem.by_case[name][0]
            rows, pairs = self._twins(name, random)
            values = rows.outputs[:, rows.goals.columns[entry]]
            allowed = _ROUNDING * np.ptp(values) if len(pairs) else 0.0
            allowed += _NOISES * 2**0.5 * (noises or {}).get(entry, 0.0)
            for pair in pairs:
                one, other = values[pair]
                if abs(one - other) > allowed + 1e-9 * abs(one):
                    raise ValueError(self._advice(reader, entry, rows.ids[pair], one, other))

    def twin(
        self, estimator: Estimator, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """Return the last proposal with other uncertain inputs, if a claim needs the test."""
        last, count = self._last, len(self._space.uncertainty.names)
        if self._data.noisy is True:
            self.check(self._noises(estimator))
        if (
            last.case < 0
            or not count
            or last.twins >= _MOST_TWINS
            or len(self._data.pending) > _MOST_PENDING
        ):
            return None
        if not any(self._needs_test(name, estimator) for name in self._claims):
            return None
        self._last = last._replace(twins=last.twins + 1)
        scores, signs = last.scores.copy(), np.where(last.scores[:count] > 0, -1, 1)
        scores[:count] = signs * rng.uniform(1.5, 3, count)
        return last.design, scores, last.case

    def after(self, design: np.ndarray, scores: np.ndarray, case: int, level: int) -> State:
        """Return the state that remembers this proposal, so that the next can be its twin."""
        case = case if level == self._data.target else -1
        return flatten(_Last(design, scores, case, self._last.twins), "claims")

    def _needs_test(self, name: str, estimator: Estimator) -> bool:
        last, random = self._last, self._claims[name][1]
        if self._data.problem.by_case[name][1] != last.case:
            return False
        if not last.twins and not len(self._twins(name, random)[1]):
            return True
        if len(self._data) < _ROWS_PER_TWIN * (1 + last.twins):
            return False
        scores = 3 * directions(self._space.dim)
        scores[:, len(self._space.uncertainty.names) :] = 0
        mean = estimator.margins(estimator.goals.columns[name], last.design)(scores, False).mean
        return bool(np.ptp(mean) > _SUSPECT)

    def _twins(self, name: str, random: np.ndarray) -> tuple[Observations, np.ndarray]:
        """Return the results that have this output, and (any, 2) pairs of them that differ in the
        `random` columns alone."""
        (entry, case), data = self._data.problem.by_case[name], self._data
        is_known = np.isfinite(data.outputs[:, data.goals.columns[entry]])
        rows = data.take(is_known & (data.cases == case) & (data.status == Status.COMPLETE))
        if not random.any() or len(rows) < 2:
            return rows, np.empty((0, 2), int)
        firm = np.c_[rows.designs[:, ~random], rows.contexts]
        firsts = np.array([min(near) for near in KDTree(firm).query_ball_point(firm, SAME)])
        pairs = np.c_[firsts, np.arange(len(rows))]
        return rows, pairs[np.ptp(rows.designs[pairs], axis=1).max(axis=1) > SAME]

    def _noises(self, estimator: Estimator) -> dict[str, float]:
        """Return each entry's noise in the user's units, or infinity while it is a guess."""
        fitted, data = estimator.fitted, estimator.data
        noises = dict.fromkeys(self._data.goals.outputs, np.inf)
        if len(data.results) >= _LEAST_FOR_NOISE + 2 * data.region.dim:
            entries, centres = data.goals.outputs, np.linspace(-2, 2, 5)
            for entry, warp, noise in zip(entries, fitted.warps, fitted.noise, strict=True):
                noises[entry] = float((warp.undo(centres + noise**0.5) - warp.undo(centres)).max())
        return noises

    def _advice(self, reader: str, entry: str, ids: np.ndarray, one: float, other: float) -> str:
        space, is_objective = self._space, reader.startswith("The objective")
        causes = ["uncertain inputs"] if space.is_uncertain.any() else []
        if space.is_scattered.any() and not is_objective:
            causes.append("variables that have scatter")
        if is_objective:
            remedy = f"Write expected({entry}) or quantile({entry}, 0.95) in its place."
        else:
            remedy = (
                f"Say how often it must hold, as in 'probability({entry} <= ...) >= 0.99', or "
                f"limit expected({entry})."
            )
        noise = "" if self._data.noisy else " If the simulator is only noisy, give noisy=True."
        return (
            f"{reader} takes {entry!r} for certain, but it is {one:.6g} in trial {ids[0]} and "
            f"{other:.6g} in trial {ids[1]}, which differ only in the {' and the '.join(causes)}. "
            f"{remedy} The study keeps its results when you do.{noise}"
        )

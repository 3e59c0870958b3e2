"""The logarithm of the expected hypervolume improvement, for independent normal objectives.

Within one box the improvement is a product over the objectives, and each factor's expectation is
the difference of two expected improvements.

q: designs    k: objectives    b: boxes
"""

import numpy as np

from pplsbo_ppl.search.acquisition import Score, log_ei
from pplsbo_ppl.search.pareto.gaps import Gaps

_BLOCK = 2**20  # factors at a time


class HypervolumeImprovement:
    def __init__(self, gaps: Gaps, floored: np.ndarray | bool = False) -> None:
        """Nothing is gained below the least value of an objective that is (k,) `floored`."""
        lower = np.maximum(gaps.lower, floored)
        wide = (gaps.values(gaps.upper) > gaps.values(lower)).all(axis=1)
        count = gaps.levels.shape[1]
        self._levels = gaps.levels[1:]
        self._upper, self._lower = (
            (ranks[wide] - 1).clip(0) * count + np.arange(count) for ranks in (gaps.upper, lower)
        )
        self._open = lower[wide] == 0

    def __call__(self, mean: np.ndarray, sd: np.ndarray) -> Score:
        """(q,), and its derivatives (q, k)."""
        rows = max(1, _BLOCK // self._upper.size)
        if len(mean) > rows:
            blocks = [self(mean[i : i + rows], sd[i : i + rows]) for i in range(0, len(mean), rows)]
            return Score(*map(np.concat, zip(*blocks, strict=True)))
        table = np.reshape(log_ei(mean[:, None], sd[:, None], self._levels), (3, len(mean), -1))
        high, low = table[..., self._upper], table[..., self._lower]
        share = np.where(self._open, 1.0, -np.expm1(np.minimum(low[0] - high[0], -1e-12)))
        boxes = (high[0] + np.log(share)).sum(axis=2)
        largest = boxes.max(axis=1)
        weights = np.exp(boxes - largest[:, None])
        total = weights.sum(axis=1)
        slopes = (high[1:] - (1 - share) * low[1:]) / share
        return Score(largest + np.log(total), *np.vecmat(weights / total[:, None], slopes))

"""A mixture of Gaussians, and Rosenblatt's transform between it and independent scores.

k: components    d: dimensions    n: points
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_TOLERANCE = 1e-9  # of a score
_CHUNK = 8192  # points that are transformed at once
_MOST_STEPS = 100


@dataclass(frozen=True, repr=False)
class Mixture:
    """Make one with `read`. It holds tuples, so that two with the same numbers are equal."""

    weights: tuple[float, ...]  # (k,)
    means: tuple[tuple[float, ...], ...]  # (k, d)
    covariances: tuple[tuple[tuple[float, ...], ...], ...]  # (k, d, d)

    @staticmethod
    def read(weights: Any, means: Any, covariances: Any) -> "Mixture":
        weights, means, covariances = (np.array(a, float) for a in (weights, means, covariances))
        count, dim = means.shape if means.ndim == 2 else (0, 0)
        if not count or weights.shape != (count,) or covariances.shape != (count, dim, dim):
            raise ValueError("A mixture needs a weight, a mean and a covariance for each part.")
        if not all(np.isfinite(a).all() for a in (weights, means, covariances)):
            raise ValueError("A mixture's numbers must be finite.")
        if weights.min() < 0 or not weights.any() or np.linalg.eigvalsh(covariances).min() <= 0:
            raise ValueError("A mixture needs positive weights and positive definite covariances.")
        kept = weights > 0
        return Mixture(
            tuple(weights[kept].tolist()),
            tuple(map(tuple, means[kept].tolist())),
            tuple(tuple(map(tuple, matrix)) for matrix in covariances[kept].tolist()),
        )

    def to_data(self) -> dict[str, Any]:
        """Return the arguments of `read`, as lists."""
        keys = ("weights", "means", "covariances")
        return {key: array.tolist() for key, array in zip(keys, self._arrays, strict=True)}

    @property
    def dim(self) -> int:
        return len(self.means[0])

    def marginal(self, columns: Sequence[int]) -> "Mixture":
        """Return the mixture of these dimensions alone, in this order."""
        weights, means, covariances = self._arrays
        kept = list(columns)
        return Mixture.read(weights, means[:, kept], covariances[:, kept][:, :, kept])

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the points (…, d) at independent standard normal scores (…, d)."""
        return self._transform(scores, are_scores=True)

    def scores(self, points: np.ndarray) -> np.ndarray:
        """Return the scores of these points: the inverse of `at`."""
        return self._transform(points, are_scores=False)

    def _transform(self, given: np.ndarray, are_scores: bool) -> np.ndarray:
        """Turn scores into points or points into scores: each dimension given the earlier ones."""
        weights, means, covariances = self._arrays
        factors = np.linalg.cholesky(covariances)
        rows = np.asarray(given, dtype=float).reshape(-1, self.dim)
        result = np.empty(rows.shape)
        for start in range(0, len(rows), _CHUNK):
            chunk = rows[start : start + _CHUNK]
            logs = np.log(weights)[:, None] + np.zeros(len(chunk))  # (k, n)
            whitened = np.zeros((len(weights), self.dim, len(chunk)))
            for j in range(self.dim):
                centres = means[:, j, None] + (factors[:, None, j, :j] @ whitened[:, :j])[:, 0]
                spreads = factors[:, j, j, None]
                shares = np.exp(logs - logs.max(axis=0))
                shares /= shares.sum(axis=0)
                if are_scores:
                    point = found = _quantile(chunk[:, j], shares, centres, spreads)
                else:
                    point, found = chunk[:, j], _score(chunk[:, j], shares, centres, spreads)
                result[start : start + _CHUNK, j] = found
                whitened[:, j] = (point - centres) / spreads
                logs -= 0.5 * whitened[:, j] ** 2 + np.log(spreads)
        return result.reshape(np.shape(given))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.array(self.weights), np.array(self.means), np.array(self.covariances)


def _score(
    points: np.ndarray, shares: np.ndarray, centres: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """Return the scores (n,) of points (n,) in mixtures (k, n) of one dimension."""
    from scipy.special import log_ndtr, logsumexp, ndtri_exp

    whitened = (points - centres) / spreads
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
    below, above = (logsumexp(logs + log_ndtr(side * whitened), axis=0) for side in (1, -1))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def _quantile(
    scores: np.ndarray, shares: np.ndarray, centres: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """Invert `_score` by Newton's method, and bisect wherever that fails to close in."""
    from scipy.special import ndtr, ndtri

    side = np.where(scores > 0, -1.0, 1.0)  # mirrored into the lower tail, which keeps its digits
    wanted, centres = side * scores, side * centres
    own = centres + spreads * wanted  # the answer lies between the components' own
    low, high, points = own.min(axis=0), own.max(axis=0), (shares * own).sum(axis=0)
    left = np.flatnonzero(high > low)  # the points that have yet to settle
    last = np.full(len(scores), np.inf)  # each one's error before its latest Newton step
    for _ in range(_MOST_STEPS):
        if not len(left):
            break
        point, share = points[left], shares[:, left]
        whitened = (point - centres[:, left]) / spreads
        with np.errstate(all="ignore"):
            score = ndtri((share * ndtr(whitened)).sum(axis=0).clip(0, 1))
            slope = (share / spreads * np.exp(0.5 * (score**2 - whitened**2))).sum(axis=0)
            error = score - wanted[left]
            newton = point - error / slope
        low[left] = np.where(error < 0, point, low[left])
        high[left] = np.where(error > 0, point, high[left])
        sound = (low[left] <= newton) & (newton <= high[left]) & (abs(error) < last[left] / 2)
        done = abs(error) < _TOLERANCE
        moved = np.where(sound, newton, (low[left] + high[left]) / 2)
        points[left] = np.where(done, point, moved)
        last[left] = np.where(sound, abs(error), np.inf)
        left = left[~done]
    return side * points

"""The chance that any of some margins is above 0, as a function of independent normal scores.

Each margin's slope is followed to its worst points on a sphere, as in the inverse first-order
reliability method. Importance sampling round those points then accounts for curvature, and for
margins that fail together. An index is the reliability index: -1 times the probit of that chance.

n: samples    k: scores    j: margins    w: worst points
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import qmc

from pplsbo_ppl.problem.distributions import REACH
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import NINETY

# From (n, k) scores to the (n, j) margins, with their gradients by the scores if asked for
Margins = Callable[[np.ndarray, bool], Moments]

FURTHEST = REACH  # an index, beyond which a chance is not resolved
_DIRECTIONS = 64  # on the sphere, among which climbs start
_MOST_CLIMBED = 32  # margins whose worst points are sought
_MOST_RESTARTED = 6  # of those, the ones that are also climbed from other starts
_RESTARTS = 4  # for each
_CLIMBS = 10  # steps from one start
_APART = 0.5  # the greatest cosine between two starts
_SAME = 0.95  # the cosine from which two worst points are one
_STRAYS = 6  # points that stand for the part of the edge that no worst point explains
_REPLICATES = 8  # independent parts of a sample, from which its error is estimated
_LEAST_REPLICATED = 2048  # samples that are enough to be split so
_ON_EDGE = 48  # samples, among which the surrogate's errors are compared
_LEAST_COHERENCE = 0.5  # since a model that is wrong errs more widely than it thinks
_SOFTNESS = 0.03  # of the largest margin, so that SQP meets no kink


class Points(NamedTuple):
    margins: np.ndarray  # (w,) the one that each is a worst point of
    scores: np.ndarray  # (w, k)


class Tail:
    """Samples of the margins, placed to resolve the chance at about the given `index`.

    Each margin is divided by its `scales`, so that it rises by about 1 for each unit of the scores.
    Those that are `alike` share their units, and so one scale. A `back_off` is a number of the
    surrogate's standard deviations, which is added to every margin at once. `climbs` is the number
    of steps towards each worst point; one is enough for margins that are all but linear.
    """

    scores: np.ndarray  # (n, k)
    weights: np.ndarray  # (n,) they sum to 1
    mean: np.ndarray  # (n, j) of the scaled margins
    sd: np.ndarray  # (n, j)

    def __init__(
        self,
        margins: Margins,
        dim: int,
        index: float,
        count: int,
        alike: bool = False,
        climbs: int = _CLIMBS,
    ) -> None:
        self.index, radius = index, max(abs(index), 1.0)
        worst, values, self.scales = worst_points(margins, dim, radius, climbs)
        if alike:
            self.scales[:] = self.scales[worst.margins[values.argmax()]]
        values = values / self.scales[worst.margins]
        behind = (values.max() - values).clip(max=FURTHEST)
        centres = worst.scores / radius * (index + behind.clip(max=1.5))[:, None]
        odds = np.sqrt(ndtr(-radius - behind))
        is_all_round = np.bincount(worst.margins[behind < 1]).max() >= _RESTARTS
        wide = 0.6 if is_all_round else 0.125  # the share that is drawn far round the origin
        self._worst = worst
        self._unshifted: dict[float, float] = {}  # the softened level, by back-off
        self.coherence = 1.0  # the factor that `allow_for` has put on the standard deviations
        if count >= _LEAST_REPLICATED:  # a pilot shows where else the failures lie
            self._sample(margins, centres, odds, count // 4, max(wide, 0.4))
            share, rows = self._strays(self._at_index, 4 * _STRAYS)
            if share > 0.05:
                centres = np.r_[centres, self.scores[rows]]
                odds = np.r_[odds / odds.sum(), np.full(len(rows), 3 * share / len(rows))]
        self._sample(margins, centres, odds, count, wide)

    @cached_property
    def points(self) -> Points:
        """The worst points at the `index`, and any others that the samples call for."""
        worst = self._at_index
        share, rows = self._strays(worst, _STRAYS)
        if share < 0.2:
            return worst
        deciding = self.mean[rows].argmax(axis=1)
        return Points(np.r_[worst.margins, deciding], np.r_[worst.scores, self.scores[rows]])

    def allow_for(self, correlations: Callable[[np.ndarray], np.ndarray]) -> None:
        """Shrink the standard deviations as far as the errors cancel along the edge of failure.

        `correlations` gives those of the surrogate's errors between (any, k) scores.
        What cancels acts as more scatter.
        """
        backed_off = self._largest(NINETY)
        on_edge = self._kernel(self._ranked(backed_off, 0.0), None).cumsum()
        rows = np.searchsorted(on_edge, (np.arange(_ON_EDGE) + 0.5) / _ON_EDGE)
        sd = (backed_off - self._largest(0.0))[rows] / NINETY + 1e-12
        shared = (sd @ correlations(self.scores[rows]) @ sd / sd.sum() ** 2).clip(0, 1)
        widened = max(self.index, 0.0) * (np.sqrt(1 + (1 - shared) * np.mean(sd**2)) - 1)
        coherence = np.sqrt(shared) + widened / (NINETY * sd.mean())
        self.coherence = float(np.clip(coherence, _LEAST_COHERENCE, 1))
        self.sd = self.sd * self.coherence

    def level(self, back_off: float = 0.0, index: float | None = None) -> float:
        """Return the quantile of the largest margin. It is at most 0 if the index is reached."""
        largest = self._largest(back_off)
        return float(self._kernel(self._ranked(largest, back_off), index) @ largest)

    def reached(self, back_off: float = 0.0) -> float:
        """Return the index that the margins have."""
        largest = self._largest(back_off)
        ranked = self._ranked(largest, back_off)

        def level(index: float) -> float:
            return self._kernel(ranked, index) @ largest

        if level(FURTHEST) <= 0:
            return FURTHEST
        if level(-FURTHEST) > 0:
            return -FURTHEST
        return optimize.brentq(level, -FURTHEST, FURTHEST)

    def shifted(self, shifts: np.ndarray, back_off: float) -> tuple[float, np.ndarray]:
        """Return how far `level` rises when the samples move as the (w,) nearest `points` do, with
        its (w,) slopes by those shifts."""
        if len(shifts) == 1:
            return shifts[0], np.ones(1)
        level, slopes = self._softened(shifts, back_off)
        if back_off not in self._unshifted:
            self._unshifted[back_off] = self._softened(0 * shifts, back_off)[0]
        return level - self._unshifted[back_off], slopes

    @property
    def shares(self) -> np.ndarray:
        """(w,) how much of the chance lies at each of the `points`."""
        return self.shifted(np.zeros(len(self.points.margins)), 0.0)[1]

    def blame(self, chances: np.ndarray | None = None) -> np.ndarray:
        """Return (k,) each score's share in the failures: its squared direction cosine at each
        worst point, weighted by how much of the chance lies there, or by the margins' (j,)
        `chances`."""
        if chances is None:
            return self.shares @ _unit(self.points.scores + 1e-12 * self._worst.scores[0]) ** 2
        shares = chances[self._worst.margins] * (self.variances[self._worst.margins] > 1e-24)
        return shares @ _unit(self._worst.scores) ** 2 / max(shares.sum(), 1e-300)

    @cached_property
    def variances(self) -> np.ndarray:
        """(j,) of the margins over the scores, in their own units."""
        return self.weights @ (self.mean - self.weights @ self.mean) ** 2 * self.scales**2

    def undecided(self, level: float) -> np.ndarray:
        """Return (n,) each sample's part in the error of the chance that `level` is exceeded."""
        mean, sd = self._largest(0.0), (self._largest(2.0) - self._largest(0.0)) / 2
        blur = np.hypot(sd, 2 * self._width)
        return self.weights * sd / blur * np.exp(-0.5 * ((mean - level) / blur).clip(-30, 30) ** 2)

    @cached_property
    def error(self) -> float:
        """The relative standard error of sampling, from independent replicates."""
        if not self._replicates.any():
            return 0.0
        largest = self._largest(0.0)
        chances = np.bincount(self._replicates, self.weights * (largest > self.level()))
        if not chances.any():
            return 0.0
        return float(chances.std(ddof=1) / np.sqrt(len(chances)) / chances.mean())

    def _sample(
        self, margins: Margins, centres: np.ndarray, odds: np.ndarray, count: int, wide: float
    ) -> None:
        plain = min(0.125 + 4 * ndtr(-abs(self.index)), 0.8 - wide)  # it suffices for large chances
        sample = _importance_sample(centres, odds, count, plain, wide)
        self.scores, self.weights, self._replicates = sample
        mean, variance, _ = margins(self.scores, False)
        self.mean, self.sd = mean / self.scales, np.sqrt(variance) / self.scales
        self._width = 2.5 / np.sqrt(count)  # of the kernel that smooths a quantile, as an index

    @property
    def _at_index(self) -> Points:
        scores = self._worst.scores * self.index / max(abs(self.index), 1.0)
        return self._worst._replace(scores=scores)

    def _largest(self, back_off: float) -> np.ndarray:
        return (self.mean + back_off * self.sd).max(axis=1)

    def _ranked(self, values: np.ndarray, back_off: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples from the largest value down, and the index after each. A back-off
        applies to the error of sampling too."""
        order = np.argsort(-values)
        chances = self.weights[order].cumsum()
        if back_off:
            chances = chances + back_off * self.error * chances * (1 - chances)
        return order, -ndtri(chances.clip(0, 1))

    def _kernel(self, ranked: tuple[np.ndarray, np.ndarray], index: float | None) -> np.ndarray:
        """Return (n,) the weights with which the samples make up a smoothed quantile."""
        order, indices = ranked
        passed = ndtr(((self.index if index is None else index) - indices[:-1]) / self._width)
        weights = np.empty(len(order))
        weights[order] = np.diff(passed, prepend=0, append=1)
        return weights

    def _softened(self, shifts: np.ndarray, back_off: float) -> tuple[float, np.ndarray]:
        """Return the level with a smooth maximum of the shifted margins, and its slopes."""
        values = self.mean + back_off * self.sd + shifts[self._nearest]
        largest = values.max(axis=1)
        parts = np.exp(((values - largest[:, None]) / _SOFTNESS).clip(-50))
        total = parts.sum(axis=1)
        largest = largest + _SOFTNESS * np.log(total)
        kernel = self._kernel(self._ranked(largest, back_off), None)
        parts *= (kernel / total)[:, None]
        return kernel @ largest, np.bincount(self._nearest.ravel(), parts.ravel(), len(shifts))

    @cached_property
    def _nearest(self) -> np.ndarray:
        """(n, j) each sample's nearest point of each margin, or of any if that margin has none."""
        distances = cdist(self.scores, self.points.scores)
        nearest = np.repeat(distances.argmin(axis=1)[:, None], len(self.scales), axis=1)
        for margin in np.unique(self.points.margins):
            own = np.flatnonzero(self.points.margins == margin)
            nearest[:, margin] = own[distances[:, own].argmin(axis=1)]
        return nearest

    def _strays(self, worst: Points, most: int) -> tuple[float, np.ndarray]:
        """Return the share of the edge of failure that lies well inside the sphere or beside the
        worst points, as that of a resonance does, and some samples that stand for it."""
        on_edge = self._kernel(self._ranked(self._largest(0.0), 0.0), None)
        deciding = self.mean.argmax(axis=1)
        along = self.scores @ worst.scores.T / max(abs(self.index), 1e-9)
        is_explained = (along > abs(self.index) - 0.7) & (deciding[:, None] == worst.margins)
        stray = (on_edge * ~is_explained.any(axis=1)).cumsum()
        rows = np.searchsorted(stray, stray[-1] * (np.arange(most) + 0.5) / most)
        return stray[-1], np.unique(rows)


def worst_points(
    margins: Margins, dim: int, radius: float, climbs: int = _CLIMBS
) -> tuple[Points, np.ndarray, np.ndarray]:
    """Find the local maxima of the margins on a sphere, as predicted and with a back-off.

    Also return the (w,) backed-off values there, and the (j,) typical slopes of the margins.
    """
    centre, variance, slopes = margins(np.zeros((1, dim)), True)
    assert slopes is not None
    around = directions(dim)
    mean, spread, _ = margins(radius * around, False)
    rises = np.maximum(mean.max(axis=0) - centre[0], radius * np.linalg.norm(slopes[0, 0], axis=1))
    backed_off = mean + NINETY * np.sqrt(spread)
    threats = np.maximum(backed_off.max(axis=0), centre[0] + rises) / (rises + 1e-12)

    starts = []  # of a margin, a back-off and a direction
    for rank, margin in enumerate(np.argsort(-threats, kind="stable")[:_MOST_CLIMBED]):
        uphill = slopes[0, 0, margin] + 1e-12 * around[0]
        starts.append((margin, 0.0, uphill / np.linalg.norm(uphill)))
        left = np.argsort(-backed_off[:, margin], kind="stable")
        for _ in range(_RESTARTS if rank < _MOST_RESTARTED and climbs > 1 else 0):
            if len(left) and backed_off[left[0], margin] > centre[0, margin]:
                starts.append((margin, NINETY, around[left[0]]))
                left = left[around[left] @ around[left[0]] < _APART]
    owners, back_offs, ends = map(np.array, zip(*starts, strict=True))
    ends, predicted, sd = _climbed(margins, owners, back_offs, radius * ends, climbs)

    is_repeat = np.tril((ends @ ends.T > _SAME) & (owners[:, None] == owners), -1).any(axis=1)
    highest = mean.max(axis=0)
    np.maximum.at(highest, owners, predicted)
    ranges = np.ptp([highest, centre[0], mean.min(axis=0)], axis=0)
    scales = np.maximum(highest - centre[0], ranges / 2) / radius
    scales = np.maximum(scales, 0.1 * np.sqrt(variance[0])).clip(1e-5)
    worst = Points(owners[~is_repeat], radius * ends[~is_repeat])
    return worst, (predicted + NINETY * sd)[~is_repeat], scales


def _climbed(
    margins: Margins, owners: np.ndarray, back_offs: np.ndarray, starts: np.ndarray, climbs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn each direction towards its margin's gradient, by less after a step that did not gain.
    Return the directions, with the margins' means and standard deviations there."""
    rows, radius = np.arange(len(owners)), np.linalg.norm(starts[0])
    best, tried, uphill = starts / radius, starts / radius, np.zeros(starts.shape)
    found = np.zeros((2, len(rows)))  # the means and standard deviations at the `best`
    highest, steps = np.full(len(rows), -np.inf), np.ones(len(rows))
    for _ in range(climbs):
        mean, variance, slopes = margins(radius * tried, True)
        assert slopes is not None
        mean, sd = mean[rows, owners], np.sqrt(variance[rows, owners] + 1e-300)
        by_mean, by_variance = slopes[:, rows, owners]
        gains = mean + back_offs * sd > highest
        best[gains], highest[gains] = tried[gains], (mean + back_offs * sd)[gains]
        found[:, gains] = mean[gains], sd[gains]
        uphill[gains] = _unit(by_mean + (back_offs / (2 * sd))[:, None] * by_variance)[gains]
        steps[~gains] /= 3
        tried = _unit(best + steps[:, None] * (uphill - best) + 1e-9 * best)
        if np.abs(tried - best).max() < 0.02:
            break
    return best, found[0], found[1]


def _importance_sample(
    centres: np.ndarray, odds: np.ndarray, count: int, plain: float, wide: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw about `count` scores from unit normals round the centres, and return them with their
    weights and replicates. The share `plain` is drawn round the origin, and `wide` far round
    it, in case there is a way to fail that no centre is near."""
    replicates, dim = _REPLICATES if count >= _LEAST_REPLICATED else 1, centres.shape[1]
    shares = np.r_[plain, wide, (1 - plain - wide) * odds / odds.sum()]
    sizes = 4 * np.rint(shares * count / replicates / 4).astype(int)
    spreads = np.r_[1, np.sqrt(1 + (centres**2).sum(axis=1).min() / dim), np.ones(len(centres))]
    centres = np.r_[np.zeros((2, dim)), centres]
    centres, spreads, sizes = centres[sizes > 0], spreads[sizes > 0], sizes[sizes > 0]

    length = 1 << int(sizes.sum() - 1).bit_length()
    normals = np.array([normal_scores(dim, length, seed) for seed in range(replicates)])
    parts, start = [], 0
    for place in np.argsort(-sizes, kind="stable"):  # the sequence is most even from its start
        centre, spread = centres[place], spreads[place]
        # A reflection turns the first coordinate, which is spread most evenly, towards the centre.
        mirror = _unit(_unit(centre) - np.eye(dim)[0]) * centre.any()
        own = normals[:, start : start + sizes[place]]
        start += sizes[place]
        parts.append(centre + spread * (own - 2 * (own @ mirror)[..., None] * mirror))
    scores = np.concat(parts, axis=1).reshape(-1, dim)

    squares = cdist(scores, centres, "sqeuclidean") / spreads**2
    mixture = logsumexp(np.log(replicates * sizes) - dim * np.log(spreads) - squares / 2, axis=1)
    weights = np.exp(-(scores**2).sum(axis=1) / 2 - mixture)
    # They must sum to 1. The heavy ones make that up, since the light ones are the tail.
    weights += (1 - weights.sum()) * weights**2 / (weights**2).sum()
    return scores, weights.clip(0), np.repeat(np.arange(replicates), sizes.sum())


@lru_cache(maxsize=32)
def normal_scores(dim: int, count: int, seed: int = 0) -> np.ndarray:
    """Return (count, dim) quasi-random standard normal scores, where `count` is a power of 2."""
    return ndtri(qmc.Sobol(dim, rng=seed).random(count).clip(1e-12, 1 - 1e-12))


def directions(dim: int) -> np.ndarray:
    """Return (any, dim) unit vectors, spread over the sphere."""
    if dim == 1:
        return np.array([[1.0], [-1.0]])
    half = _unit(normal_scores(dim, _DIRECTIONS // 2))
    return np.r_[half, -half]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)

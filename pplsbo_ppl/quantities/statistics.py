"""The designer's outputs, such as a mean or a probability, as a posterior over designs as drawn.

Sampling is too slow for every design that SQP tries. So each statistic is sampled at one design,
the anchor, and follows a few fixed sets of scores from there: a quantile or a probability its worst
points, and a mean or a spread some nodes. At the anchor it has exactly the sampled value.

q: designs    d: columns of the designer's cube    k: scores    w: a statistic's own sets of scores
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from pplsbo_ppl.numerics.arrays import batches
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.scores import ScoreSpace
from pplsbo_ppl.quantities.tails import FURTHEST, Margins, Tail, normal_scores
from pplsbo_ppl.surrogate.base import Moments, Warp
from pplsbo_ppl.surrogate.prediction import NINETY

_INDEX_UNIT = 3.0  # of the reliability index, in one unit of a probability's scale
_TINY = 1e-30
_BLOCK = 4096  # points at a time


class Probit:
    """A probability's warp, which makes it a reliability index. Beyond the index that sampling
    resolves it flattens, so that no probability rounds to 0 or 1."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        index = ndtri(np.clip(values, 0, 1))
        beyond = (np.abs(index) - FURTHEST).clip(0, 1 - 1e-6)
        stretched = index.clip(-FURTHEST, FURTHEST) + np.sign(index) * beyond / (1 - beyond)
        return stretched / _INDEX_UNIT

    def undo(self, values: np.ndarray) -> np.ndarray:
        index = _INDEX_UNIT * values
        beyond = (np.abs(index) - FURTHEST).clip(0)
        return ndtr(index.clip(-FURTHEST, FURTHEST) + np.sign(index) * beyond / (1 + beyond))


class Linearisation(NamedTuple):
    """A statistic's value and standard deviation, each with its (w,) slopes by the means and by the
    standard deviations of its formulas."""

    value: float
    sd: float
    by_mean: np.ndarray  # (2, w)
    by_sd: np.ndarray  # (2, w)


class Local(Protocol):
    """One statistic near the anchor, as a function of (w,) formulas, each at its own scores."""

    formulas: np.ndarray  # (w,) places among those of the anchor
    scores: np.ndarray  # (w, k)

    def calibrate(self, mean: np.ndarray, sd: np.ndarray) -> None:
        """Take note of the formulas' (w,) moments at the anchor."""

    def at(self, mean: np.ndarray, sd: np.ndarray) -> Linearisation: ...


class Plain:
    """An output outside any statistic, for the design as drawn."""

    def __init__(self, formula: int, dim: int) -> None:
        self.formulas, self.scores = np.array([formula]), np.zeros((1, dim))

    def calibrate(self, mean: np.ndarray, sd: np.ndarray) -> None:
        pass

    def at(self, mean: np.ndarray, sd: np.ndarray) -> Linearisation:
        return Linearisation(mean[0], sd[0], np.c_[[1.0, 0.0]], np.c_[[0.0, 1.0]])


class Moment:
    """A mean or, as a `spread`, a standard deviation. The surrogate's errors are taken to move
    together in the way that harms it most."""

    def __init__(self, formula: int, sampled: np.ndarray, dim: int, spread: bool) -> None:
        self.scores, self._is_spread = _nodes(dim), spread
        self.formulas = np.full(len(self.scores), formula)
        self._sampled = sampled.std() if spread else sampled.mean()
        self._correction = 0.0  # from the nodes to the sample: a factor for a spread, else a term

    def calibrate(self, mean: np.ndarray, sd: np.ndarray) -> None:
        if self._is_spread:
            self._correction = (self._sampled + 1e-9) / (mean.std() + 1e-9)
        else:
            self._correction = self._sampled - mean.mean()

    def at(self, mean: np.ndarray, sd: np.ndarray) -> Linearisation:
        even, none = np.full(len(mean), 1 / len(mean)), np.zeros(len(mean))
        value, slopes, error, by_sd = mean.mean() + self._correction, even, sd.mean(), even
        if self._is_spread:
            spread, error = np.sqrt(mean.var() + _TINY), np.sqrt(np.mean(sd**2) + _TINY)
            value, by_sd = self._correction * spread, even * sd / error
            slopes = self._correction * even * (mean - mean.mean()) / spread
        return Linearisation(value, error, np.array([slopes, none]), np.array([none, by_sd]))


class Quantile:
    """A quantile of the largest of some formulas, times `sign`.

    Its standard deviation is such that a back-off of `NINETY` gives the cautious quantile.
    """

    def __init__(self, formulas: np.ndarray, tail: Tail, sign: float) -> None:
        self.tail, self.scores = tail, tail.points.scores
        self.formulas = formulas[tail.points.margins]
        self._scales = tail.scales[tail.points.margins]
        self._back_off = NINETY * tail.coherence
        self._levels = tail.level(), tail.level(NINETY)
        self._origin, self._gain = 0.0, sign * tail.scales[0]
        self._anchored = np.zeros((2, len(self.scores)))

    def calibrate(self, mean: np.ndarray, sd: np.ndarray) -> None:
        self._anchored = np.array([mean, mean + self._back_off * sd])

    def at(self, mean: np.ndarray, sd: np.ndarray) -> Linearisation:
        shifts = (np.array([mean, mean + self._back_off * sd]) - self._anchored) / self._scales
        rise, shares = self.tail.shifted(shifts[0], 0.0)
        cautious_rise, cautious_shares = self.tail.shifted(shifts[1], NINETY)
        level, cautious = self._levels[0] + rise, self._levels[1] + cautious_rise
        size = abs(self._gain) * (cautious > level) / NINETY
        by_mean = np.array([self._gain * shares, size * (cautious_shares - shares)])
        by_sd = np.array([0 * shares, size * self._back_off * cautious_shares])
        value = self._origin + self._gain * level
        return Linearisation(
            value, size * (cautious - level), by_mean / self._scales, by_sd / self._scales
        )


class Chance(Quantile):
    """The probability that no margin is above 0 or, with a `sign` of -1, that some margin is.

    Its index is that of the `tail`, less the quantile there. That is exact where the two indices
    are equal, as they are on a limit, and goes on falling however far a design is from safety.
    """

    def __init__(self, formulas: np.ndarray, tail: Tail, sign: float, is_objective: bool) -> None:
        super().__init__(formulas, tail, sign)
        self.sign, self._is_objective = sign, is_objective
        rate = (tail.level(0.0, tail.index + 0.25) - tail.level(0.0, tail.index - 0.25)) / 0.5
        self._origin = sign * tail.index / _INDEX_UNIT
        self._gain = -sign / np.clip(rate, 0.3, 3.0) / _INDEX_UNIT

    def at(self, mean: np.ndarray, sd: np.ndarray) -> Linearisation:
        """Flatten an objective beyond what sampling resolves, since no gain there is real."""
        found = super().at(mean, sd)
        beyond = self.sign * found.value * _INDEX_UNIT - FURTHEST
        if not self._is_objective or beyond <= 0:
            return found
        value, rate = FURTHEST + beyond / (1 + beyond), 1 / (1 + beyond) ** 2
        value *= self.sign / _INDEX_UNIT
        return Linearisation(value, rate * found.sd, rate * found.by_mean, rate * found.by_sd)


class Anchor:
    """Every output of the designer's problem, near one design."""

    def __init__(
        self, design: np.ndarray, space: ScoreSpace, formulas: Margins, parts: Sequence[Local]
    ) -> None:
        """`formulas` gives the moments of all that the parts read, at the simulator's points."""
        self.design, self.parts, self._space, self._formulas = design, parts, space, formulas
        own = [
            space.as_drawn[None] if isinstance(part, Plain) else space.offsets(part.scores)
            for part in parts
        ]
        self._offsets, rows = np.unique(np.concat(own), axis=0, return_inverse=True)
        self._rows = np.split(rows.ravel(), np.cumsum([len(each) for each in own])[:-1])
        mean, sd, _ = self._formulas_at(design[None], False)
        for part, rows in zip(parts, self._rows, strict=True):
            part.calibrate(mean[0, rows, part.formulas], sd[0, rows, part.formulas])

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        if len(designs) > (size := max(1, _BLOCK // len(self._offsets))):
            parts = [self.moments(batch, gradients) for batch in batches(designs, size)]
            return Moments.joined(parts, axis=0)
        mean, sd, slopes = self._formulas_at(designs, gradients)
        values = np.empty((2, len(designs), len(self.parts)))
        by_design = np.empty((*values.shape, designs.shape[1]))
        for column, (part, rows) in enumerate(zip(self.parts, self._rows, strict=True)):
            for row in range(len(designs)):
                own = row, rows, part.formulas
                found = part.at(mean[own], sd[own])
                values[:, row, column] = found.value, found.sd**2 + _TINY
                if slopes is not None:
                    total = found.by_mean @ slopes[0][own] + found.by_sd @ slopes[1][own]
                    by_design[:, row, column] = total[0], 2 * found.sd * total[1]
        return Moments(values[0], values[1], by_design if gradients else None)

    def _formulas_at(
        self, designs: np.ndarray, gradients: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return every formula's means and standard deviations, by design and by offset, and the
        gradients of both."""
        space, shape = self._space, (len(designs), len(self._offsets), -1)
        points = space.points(designs, self._offsets).reshape(-1, space.cube.dim)
        mean, variance, slopes = self._formulas(points, gradients)
        sd = np.sqrt(variance + _TINY)
        if slopes is not None:
            slopes[1] /= 2 * sd[..., None]
            slopes = slopes.reshape(2, *shape, space.cube.dim)
            slopes = space.by_design(designs, self._offsets, slopes)
        return mean.reshape(shape), sd.reshape(shape), slopes


class Statistics:
    """A `Posterior` of the designer's outputs. Each design takes the nearest of the `anchors`."""

    sources: tuple[int, ...] = (0,)

    def __init__(self, anchors: Sequence[Anchor], warps: Sequence[Warp]) -> None:
        self.anchors, self.warps = anchors, warps
        self.noise = np.zeros(len(warps))

    @cached_property
    def relevance(self) -> np.ndarray:
        slopes = self.moments(self.anchors[0].design[None], True).gradients
        assert slopes is not None
        return np.abs(slopes[0, 0]) + 1e-3

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        nearest = cdist(designs, [anchor.design for anchor in self.anchors]).argmin(axis=1)
        if len(used := np.unique(nearest)) <= 1:
            return self.anchors[nearest.max(initial=0)].moments(designs, gradients)
        parts = [self.anchors[at].moments(designs[nearest == at], gradients) for at in used]
        mean, variance, slopes = Moments.joined(parts, axis=0)
        back = np.argsort(np.argsort(nearest, kind="stable"))
        return Moments(mean[back], variance[back], None if slopes is None else slopes[:, back])

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw one error of each output for all the designs, in its own standard deviations."""
        mean, variance, _ = self.moments(designs)
        return mean + np.sqrt(variance) * rng.normal(size=(draws, 1, len(self.warps)))

    def condition(self, pending: Observations) -> "Statistics":
        """Change nothing, since no simulation returns a statistic."""
        return self

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        return np.zeros((len(designs), len(self.warps)))

    def leave_one_out(self) -> Moments:
        return Moments(np.empty((0, len(self.warps))), np.empty((0, len(self.warps))))


def resolved(margins: Margins, dim: int, count: int) -> Tail:
    """Return a tail that is sampled at about the index that the margins have."""
    index = 2.0
    for _ in range(3):
        tail = Tail(margins, dim, index, min(count, 512))
        index, before = tail.reached(), index
        if abs(index - before) < 0.3:
            break
    return tail if count <= 512 and abs(index - before) < 0.1 else Tail(margins, dim, index, count)


@lru_cache(maxsize=8)
def _nodes(dim: int) -> np.ndarray:
    """Return (any, dim) scores with the mean, covariance and odd moments of a standard normal."""
    half = normal_scores(dim, 1 << max(3, dim.bit_length() + (dim < 8)))
    values, axes = np.linalg.eigh(half.T @ half / len(half))
    half = half @ axes / np.sqrt(values) @ axes.T
    return np.r_[half, -half]

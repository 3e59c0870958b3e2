"""The statistics of held-out rows: robust scales, groups, a test against chance, intervals."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

LEAST_ROWS = 10
FALSE_ALARM = 1e-3  # the chance, over all outputs and sizes of model, of mistaking noise
_FORGIVEN = 20  # one error in so many counts only as much as the next largest
LEAST_SKILL = 0.25  # a held-out R² below this explains too little to act on


@dataclass(frozen=True)
class Winsorising:
    """A scale for each output on which no few rows dominate, with mean 0 and variance 1.

    Wild values such as penalties are pulled in, and a long upper tail is shortened by a logarithm.
    The designs play no part, so this cannot invent a relation to them. All fields are (m,).
    """

    size: np.ndarray
    fences: np.ndarray  # (2, m) as shares of `size`, like the next three
    least: np.ndarray
    width: np.ndarray  # infinite for a constant output, which goes to 0
    shift: np.ndarray  # of the logarithm; 0 where none is taken
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0

    @classmethod
    def of(cls, outputs: np.ndarray) -> Self:
        size = np.abs(outputs).max(axis=0).clip(1e-300)
        limits = fences(outputs / size, 2)
        values = (outputs / size).clip(*limits)
        least, width = values.min(axis=0), np.ptp(values, axis=0)
        width[width <= 2e-12 * np.abs(values).max(axis=0)] = np.inf
        mean = ((values - least) / width).mean(axis=0)
        scale = cls(size, limits, least, width, np.where(mean < 0.2, mean, 0))
        raw = scale.apply(outputs)
        return replace(scale, centre=raw.mean(axis=0), spread=raw.std(axis=0).clip(1e-300))

    def apply(self, outputs: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            fenced = (outputs / self.size).clip(*self.fences)
            unit = ((fenced - self.least) / self.width).clip(-9, 9)
        logged = np.log((unit + self.shift).clip(self.shift / 2 + 1e-300))
        return (np.where(self.shift > 0, logged, unit) - self.centre) / self.spread


def winsorise(outputs: np.ndarray) -> np.ndarray:
    return Winsorising.of(outputs).apply(outputs)


def fences(outputs: np.ndarray, reach: float) -> np.ndarray:
    """Return (2, m) the middle 80% of each output, widened each way by `reach` times its
    own width."""
    low, high = np.quantile(outputs, [0.1, 0.9], axis=0, method="nearest")
    width = np.where(high - low > 2e-12 * np.maximum(abs(low), abs(high)), high - low, 1e290)
    return np.array([low - reach * width, high + reach * width])


def translate(values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Carry `values` from one scale to another, given the same (n, m) outputs on both."""
    translated = np.empty(values.shape)
    for column, pairs in enumerate(zip(source.T, target.T, strict=True)):
        translated[:, column] = np.interp(values[:, column], *np.sort(pairs))
    return translated


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values / 2) <= 1e-12 * np.abs(values).max())


def spanned(designs: np.ndarray) -> np.ndarray:
    """Scale each column from 0 to 1 over the range that it covers."""
    designs = designs / np.abs(designs).max(axis=0).clip(1e-300)
    return (designs - designs.min(axis=0)) / np.ptp(designs, axis=0).clip(1e-12)


def group_replicates(designs: np.ndarray) -> np.ndarray:
    """Number the groups of near-identical designs from 0, in order of first appearance.

    An optimiser piles designs around its best one. Held out singly, each would be given away by
    its replicates, and any function at all would seem predictable.
    """
    rows, dim = designs.shape
    radius = min(0.15, 0.5 * rows ** (-1 / dim))
    for divisor in (1, 2, 4):  # a search that settles early leaves few designs far apart
        groups = group_within(designs, radius / divisor)
        if groups.max() + 1 >= 2 * LEAST_ROWS:
            break
    return groups


def group_within(designs: np.ndarray, radius: float) -> np.ndarray:
    groups = np.full(len(designs), -1)
    for row in range(len(designs)):
        if groups[row] < 0:
            free = np.flatnonzero(groups < 0)
            near = np.abs(designs[free] - designs[row]).max(axis=1) <= radius
            groups[free[near]] = groups.max() + 1
    return groups


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    counts = np.bincount(groups)
    means = np.zeros((len(counts), values.shape[1]))
    np.add.at(means, groups, values / counts[groups, None])
    return means


@dataclass(frozen=True)
class Skill:
    """How well each output was predicted on rows that the fit did not see."""

    r2: np.ndarray  # (m,)
    real: np.ndarray  # (m,) whether that is both beyond chance and enough to act on

    @property
    def earned(self) -> np.ndarray:
        return np.where(self.real, self.r2, 0)


def measure_skill(
    outputs: np.ndarray, predicted: np.ndarray, attempts: int = 1, proven: np.ndarray | bool = False
) -> Skill:
    """Compare held-out predictions with the outputs. `attempts` counts the models tried.

    An output that is `proven` not to be noise need not beat chance again.
    """
    rows, count = outputs.shape
    squares = np.sort([(outputs - predicted) ** 2, (outputs - outputs.mean(axis=0)) ** 2], axis=1)
    # One far-off design that is badly missed should not undo all the others.
    errors, spread = np.minimum(squares, squares[:, [-1 - rows // _FORGIVEN]]).sum(axis=1)
    r2 = 1 - errors / spread.clip(1e-300)
    correlation = (_ranks(outputs) * _ranks(predicted)).sum(axis=0).clip(-0.999999, 0.999999)
    # Each pair of rows counts twice, once in each one's prediction, which doubles the variance.
    z = np.arctanh(correlation) * np.sqrt(max(rows - 3, 0) / 2)
    chance = FALSE_ALARM / (count * attempts)
    # Ranks say little where many rows are all but tied, as a search's are along a limit. There the
    # errors' likelihood ratio decides, and the ranks only show that a few rows did not.
    by_errors = (r2 > 1 - chance ** (2 / rows)) & (z > 2)
    return Skill(r2, ((z > -special.ndtri(chance)) | by_errors | proven) & (r2 >= LEAST_SKILL))


def jackknife(refits: np.ndarray) -> np.ndarray:
    """Half the width of a 90% interval, from the estimates (folds, …) that each left a fold out."""
    freedom = len(refits) - 1
    return special.stdtrit(freedom, 0.95) * np.sqrt(freedom) * refits.std(axis=0)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each column's ranks, with ties averaged, centred and of unit length."""
    ranks = np.empty(values.shape)
    for column, (given, ordered) in enumerate(zip(values.T, np.sort(values.T), strict=True)):
        ranks[:, column] = ordered.searchsorted(given) + ordered.searchsorted(given, "right")
    ranks -= ranks.mean(axis=0)
    return ranks / np.linalg.norm(ranks, axis=0).clip(1e-12)

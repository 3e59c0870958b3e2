"""What keeps a check honest: distinct rows, folds, a test against chance, and intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

FOLDS = 10
FALSE_ALARM = 1e-3  # the chance, over all outputs and sizes of model, of mistaking noise
LEAST_SKILL = 0.25  # a held-out R² below this explains too little to act on
_T_90 = 1.833  # Student's t for a 90% interval with FOLDS - 1 degrees of freedom


def winsorise(outputs: np.ndarray) -> np.ndarray:
    """Outputs on a scale where no few rows dominate, with mean 0 and variance 1 (0 if constant).

    Wild values such as penalties are pulled in, and a long upper tail is shortened by a logarithm.
    The designs play no part, so this cannot invent a relation to them.
    """
    winsorised = np.zeros(outputs.shape)
    for column, values in enumerate(outputs.T):
        if is_constant(values):
            continue
        values = values / np.abs(values).max()
        low, high = np.quantile(values, [0.1, 0.9], method="nearest")
        if not is_constant(np.array([low, high])):
            values = values.clip(low - 2 * (high - low), high + 2 * (high - low))
        values = (values - values.min()) / np.ptp(values)
        if values.mean() < 0.2:
            values = np.log(values + values.mean())
        winsorised[:, column] = (values - values.mean()) / values.std()
    return winsorised


def translate(values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Carry `values` from one scale to another, given the same (n, m) outputs on both."""
    translated = np.empty(values.shape)
    for column, pairs in enumerate(zip(source.T, target.T, strict=True)):
        translated[:, column] = np.interp(values[:, column], *np.sort(pairs))
    return translated


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values / 2) <= 1e-12 * np.abs(values).max())


def group_replicates(designs: np.ndarray) -> np.ndarray:
    """Number the groups of near-identical designs from 0, in order of first appearance.

    An optimiser piles designs around its best one. Held out singly, each would be given away by
    its replicates, and any function at all would seem predictable.
    """
    rows, dim = designs.shape
    radius = min(0.15, 0.5 * rows ** (-1 / dim))
    for divisor in (1, 2, 4):  # a search that settles early leaves few designs far apart
        groups = _group(designs, radius / divisor)
        if groups.max() + 1 >= 2 * FOLDS:
            break
    return groups


def _group(designs: np.ndarray, radius: float) -> np.ndarray:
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
    r2 = 1 - ((outputs - predicted) ** 2).mean(axis=0) / outputs.var(axis=0)
    correlation = (_ranks(outputs) * _ranks(predicted)).sum(axis=0).clip(-0.999999, 0.999999)
    # Each pair of rows counts twice, once in each one's prediction, which doubles the variance.
    z = np.arctanh(correlation) * np.sqrt(max(rows - 3, 0) / 2)
    needed = -special.ndtri(FALSE_ALARM / (count * attempts))
    return Skill(r2, ((z > needed) | proven) & (r2 >= LEAST_SKILL))


def jackknife(refits: np.ndarray) -> np.ndarray:
    """Half the width of a 90% interval, from the estimates (FOLDS, …) that each left a fold out."""
    return _T_90 * np.sqrt(FOLDS - 1) * refits.std(axis=0)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks, with ties averaged, centred and of unit length."""
    ranks = np.empty(values.shape)
    for column, (given, ordered) in enumerate(zip(values.T, np.sort(values.T), strict=True)):
        ranks[:, column] = ordered.searchsorted(given) + ordered.searchsorted(given, "right")
    ranks -= ranks.mean(axis=0)
    return ranks / np.linalg.norm(ranks, axis=0).clip(1e-12)

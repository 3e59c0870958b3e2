"""The limits of a long vector that a search leaves out, though every answer must count them.

Together they make one more margin, which is the largest of them. An entry that they read borrows
the models of other entries where a regression on those explains it, and otherwise gets its own.

n: rows    q: points    c: columns of the simulator's cube    m: entries    k: those with a model
"""

from collections.abc import Sequence

import numpy as np

from pplsbo_ppl.numerics.arrays import batches, without_gaps
from pplsbo_ppl.observations import MOST_MODELS, Observations, Status
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.quantities.approximation import representatives
from pplsbo_ppl.quantities.interpolated import on_neighbours
from pplsbo_ppl.quantities.scores import Response
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.prediction import NINETY, Standardisation, unwarped, warped

_EXPLAINED = 1e-3  # a regression's error, as a share of the entry's spread
_RIDGE = 1e-4  # for standardised entries, and for each row
# A regression's error differs from entry to entry, and the worst of many decides. Times this, the
# cautious end of an interval allows each entry about five standard errors.
_ERROR_FACTOR = 3.0
_STEP = 1e-6  # of the finite differences in warped outputs
_BLOCK = 2**20  # numbers at a time


class Remainder:
    """The largest of a response's formulas, as a function of the simulator's cube."""

    def __init__(self, response: Response) -> None:
        self._response = response

    def moments(self, points: np.ndarray, gradients: bool = False) -> Moments:
        """Return (q, 1) moments, such that a back-off of `NINETY` gives the largest formula with
        that back-off."""
        width = len(self._response.formulas) * (points.shape[1] if gradients else 1)
        blocks = batches(points, max(1, _BLOCK // width))
        parts = [_largest(self._response.moments(block, gradients)) for block in blocks]
        return Moments.joined(parts, axis=0)

    def deciding(self, point: np.ndarray) -> Expression:
        """Return the formula that is largest at a (c,) point."""
        return self._response.formulas[int(self._response.moments(point[None]).mean.argmax())]


class Regression:
    """Each of the simulator's entries as a linear function of those in the `chosen` columns."""

    def __init__(self, data: Observations, chosen: Sequence[int]) -> None:
        outputs = without_gaps(data.outputs[data.status == Status.COMPLETE])
        self.chosen = np.array(chosen)
        self.scales = [Standardisation.of(column) for column in outputs.T]
        self.rows = warped(self.scales, outputs)  # (n, m)

        # Neighbours suit a smooth field, and all entries together suit a sum of a few patterns.
        near_weights, _, near_variances = on_neighbours(self.rows, self.chosen)
        weights, variances = _on_all(self.rows, self.chosen)
        is_near_better = near_variances <= variances
        self.weights = np.where(is_near_better, near_weights.toarray(), weights)  # (k, m)
        self.variances = np.where(is_near_better, near_variances, variances)  # (m,) of the errors


class Borrowed:
    """The moments of the entries in some `columns`, from the posterior of the `chosen` ones."""

    def __init__(self, posterior: Posterior, regression: Regression, columns: list[int]) -> None:
        self._posterior = posterior
        self._scales = [regression.scales[column] for column in regression.chosen]
        self._weights = regression.weights[:, columns]
        self._variances = _ERROR_FACTOR**2 * regression.variances[columns]
        self.warps = [regression.scales[column] for column in columns]

    def moments(self, points: np.ndarray, gradients: bool = False) -> Moments:
        """Take the models to err together, in the way that moves each entry most."""
        mean, variance, slopes = self._posterior.moments(points, gradients)
        in_units = unwarped(self._posterior.warps, np.array([mean, mean + _STEP]))
        medians, stepped = warped(self._scales, in_units)
        rates, sd = (stepped - medians) / _STEP, np.sqrt(variance + 1e-300)
        sizes = np.abs(self._weights)
        inherited = (rates * sd) @ sizes
        if slopes is not None:
            of_mean = self._weights.T @ (rates[..., None] * slopes[0])
            of_sd = sizes.T @ ((rates / (2 * sd))[..., None] * slopes[1])
            slopes = np.array([of_mean, 2 * inherited[..., None] * of_sd])
        return Moments(medians @ self._weights, inherited**2 + self._variances, slopes)


def with_unexplained(data: Observations, chosen: list[int], others: list[int]) -> list[int]:
    """Add to the `chosen` columns those `others` that cannot borrow, as far as there is room."""
    regression, room = Regression(data, chosen), MOST_MODELS - len(chosen)
    unexplained = np.array(others)[regression.variances[others] > _EXPLAINED**2]
    if room <= 0:
        return chosen
    if len(unexplained) > room:
        unexplained = unexplained[representatives(regression.rows[:, unexplained], room)]
    return np.union1d(chosen, unexplained).tolist()


def _on_all(rows: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (k, m) weights of a ridge regression on all the `chosen` columns, and the (m,)
    mean squares of its errors on a row that is left out."""
    regressors, count = rows[:, chosen], len(rows)
    intercept = 100.0 * len(chosen)  # or centred rows would give the one left out away
    inverse = np.linalg.inv(regressors @ regressors.T + intercept + _RIDGE * count * np.eye(count))
    solved = inverse @ rows
    return regressors.T @ solved, np.mean((solved / inverse.diagonal()[:, None]) ** 2, axis=0)


def _largest(moments: Moments) -> Moments:
    mean, variance, slopes = moments
    rows, sd = np.arange(len(mean)), np.sqrt(variance + 1e-300)
    cautious = mean + NINETY * sd
    top, cautious_top = (rows, mean.argmax(axis=1)), (rows, cautious.argmax(axis=1))
    own_sd = (cautious[cautious_top] - mean[top])[:, None] / NINETY
    if slopes is not None:
        of_mean, of_variance = slopes
        of_sd = (of_mean[cautious_top] - of_mean[top]) / NINETY
        of_sd += of_variance[cautious_top] / (2 * sd[cautious_top][:, None])
        slopes = np.array([of_mean[top], 2 * own_sd * of_sd])[:, :, None]
    return Moments(mean[top][:, None], own_sd**2, slopes)

"""A formula of outputs and variables, applied to a surrogate's predictions.

Its centre is its value at the outputs' medians. Its variance is the mean square change when every
output moves by one standard deviation, in patterns of signs that are orthogonal to each other. So
both are exact for a linear formula of normal outputs.

q: designs    d: columns of the cube    k: outputs that the formula reads    s: patterns
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import hadamard

from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.surrogate.base import Moments, Warp
from pplsbo_ppl.surrogate.prediction import Standardisation

_STEP = 1e-6  # of the finite differences, in warped outputs and in the cube
_LEAST_VARIANCE = 1e-12
_UNDEFINED = 1e3  # in standard deviations of the observed values


class Formula:
    """On the scale `warp`, on which its observed values are standardised."""

    def __init__(
        self,
        expression: Expression,
        outputs: Sequence[str],
        warps: Sequence[Warp],
        relaxation: Relaxation,
        observed: np.ndarray,
        bad: float,
    ) -> None:
        """`bad` is the sign of the values that are not wanted, as an undefined one is not."""
        self.expression, self.warp = expression, Standardisation.of(observed)
        self._names = [name for name in expression.names if name in outputs]
        self._columns = [outputs.index(name) for name in self._names]
        self._warps = [warps[column] for column in self._columns]
        self._relaxation, self._undefined = relaxation, bad * _UNDEFINED
        cube = relaxation.cube
        self._moving = [cube.columns[n].start for n in expression.names if n in cube.columns]

    def moments(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """(q, 1) from the moments of all the outputs, with gradients if they have them."""
        mean, variance, gradients = outputs.take(self._columns)
        count, sd = mean.shape[1], np.sqrt(variance)
        patterns = _patterns(count)[:, None]
        # The first axis counts the finite differences, and the second the patterns.
        nudges = 1 if gradients is None else 1 + count + len(self._moving)
        steps = _STEP * np.eye(nudges, count + len(self._moving), -1)[:, None, None]
        moved = np.tile(designs, (nudges, 1, 1, 1))
        moved[..., self._moving] += steps[..., count:]
        values = self._at(moved, mean + sd * patterns + steps[..., :count])
        centre, changes = values[0, 0], _finite(values[0, 1:] - values[0, 0])
        defined = np.where(np.isfinite(centre), centre, self._undefined)
        found = Moments(defined[:, None], (changes**2).mean(axis=0)[:, None] + _LEAST_VARIANCE)
        if gradients is None:
            return found

        slopes = _finite((values[1:] - values[0]) / _STEP).transpose(1, 2, 0)
        by_output, by_sd = slopes[..., :count], gradients[1] / (2 * sd[..., None] + 1e-300)
        total = np.einsum("sqk,qkd->sqd", by_output, gradients[0])
        total += np.einsum("sqk,qkd->sqd", by_output * patterns, by_sd)
        total[..., self._moving] += slopes[..., count:]
        of_variance = 2 * (changes[..., None] * (total[1:] - total[0])).mean(axis=0)
        return found._replace(gradients=np.stack([total[0], of_variance])[:, :, None])

    def _at(self, designs: np.ndarray, warped: np.ndarray) -> np.ndarray:
        values = self._relaxation.named(designs, self.expression.names)
        for place, (name, warp) in enumerate(zip(self._names, self._warps, strict=True)):
            values[name] = warp.undo(warped[..., place])
        found = self.warp.apply(self.expression.evaluate(values))
        return np.where(np.abs(found) < 1e100, found, np.nan)


@functools.cache
def _patterns(count: int) -> np.ndarray:
    """(1 + s, count), beginning with a row of zeros."""
    signs = hadamard(1 << max(count - 1, 0).bit_length())[:, :count]
    return np.concat([np.zeros((1, count)), signs, -signs])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)

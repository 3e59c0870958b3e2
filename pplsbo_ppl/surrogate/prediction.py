"""A posterior's predictions in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pplsbo_ppl.surrogate.base import Joined, Moments, Posterior, Warp
from pplsbo_ppl.surrogate.quantiles import NODES, WEIGHTS, HasLikelihood, Quantiles
from pplsbo_ppl.surrogate.warped.warps import Span

NOMINAL = 0.9  # what an interval should hold
NINETY = float(special.ndtri((1 + NOMINAL) / 2))  # its half-width, in standard deviations


class Standardisation(NamedTuple):
    """The linear warp of one output."""

    centre: float
    spread: float  # for a constant output, a hundredth of its size

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        span = Span.of(values)
        unit = span.apply(values)
        return cls(span.undo(unit.mean()), span.width * (unit.std() if np.ptp(unit) > 0.5 else 1.0))

    def apply(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a limit may lie absurdly far off
            return (values - self.centre) / self.spread

    def undo(self, values: np.ndarray) -> np.ndarray:
        return self.centre + values * self.spread


def warped(warps: Sequence[Warp], values: np.ndarray) -> np.ndarray:
    """Take (…, m) values from the user's units to the posterior's scales."""
    columns = [warp.apply(values[..., j]) for j, warp in enumerate(warps)]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)  # a warp may vary by design


def unwarped(warps: Sequence[Warp], values: np.ndarray) -> np.ndarray:
    return np.stack([warp.undo(values[..., j]) for j, warp in enumerate(warps)], axis=-1)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Normal once warped. Every result is (designs, outputs)."""

    moments: Moments
    warps: Sequence[Warp]

    @classmethod
    def of(cls, posterior: Posterior, designs: np.ndarray) -> Self:
        """Predict what a simulation would return: the function and its noise."""
        mean, variance, _ = posterior.moments(designs)
        mean, variance, warps = mean.copy(), variance + posterior.noise, list(posterior.warps)
        joined = posterior if isinstance(posterior, Joined) else Joined([posterior], [[0]])
        for part, (column, *_) in zip(joined.parts, joined.columns, strict=True):
            if isinstance(part, HasLikelihood):  # a user's model, whose noise varies by design
                mean[:, column], variance[:, column], warps[column] = 0, 1, part.quantiles(designs)
        return cls(Moments(mean, variance), warps)

    def of_design(self, row: int) -> "Prediction":
        warps = [Quantiles(w.table[row]) if isinstance(w, Quantiles) else w for w in self.warps]
        return Prediction(Moments(self.moments.mean[row], self.moments.variance[row]), warps)

    @property
    def mean(self) -> np.ndarray:
        offsets, weights = self._quadrature()
        return self.quantile(0.5) + np.tensordot(weights, offsets, 1)

    @property
    def sd(self) -> np.ndarray:
        offsets, weights = self._quadrature()
        size = np.abs(offsets).max(axis=0).clip(1e-300)  # so that squares do not overflow
        offsets = (offsets - np.tensordot(weights, offsets, 1)) / size
        return size * np.sqrt(np.tensordot(weights, offsets**2, 1))

    def quantile(self, probability: float) -> np.ndarray:
        return self.at(special.ndtri(probability))

    def at(self, scores: np.ndarray | float) -> np.ndarray:
        """Invert `score`."""
        return unwarped(self.warps, self.moments.mean + scores * self._spread)

    def score(self, values: np.ndarray) -> np.ndarray:
        """Errors that are standard normal if the prediction is calibrated."""
        with np.errstate(over="ignore"):  # a limit may lie absurdly far off
            return (warped(self.warps, values) - self.moments.mean) / self._spread

    def probability(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the probability of each output's lying between its limits, which may
        be infinite."""
        return special.ndtr(self.score(upper)) - special.ndtr(self.score(lower))

    @property
    def _spread(self) -> np.ndarray:
        return np.sqrt(self.moments.variance).clip(1e-14)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from the median, and their weights."""
        return self.at(NODES[:, None, None]) - self.at(0.0), WEIGHTS

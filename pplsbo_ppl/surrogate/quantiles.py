"""Predictions that follow a model's own likelihood, whose shape and width vary with the design.

q: designs    k: tabulated quantiles
"""

from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from scipy import special

_SCORES = np.linspace(-3.25, 3.25, 53)  # (k,) beyond these, the quantiles go on in a straight line
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(48)  # to take moments back through a warp
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Quantiles(NamedTuple):
    """A warp for each design, which makes one output's result there standard normal."""

    table: np.ndarray  # (q, k), or (k,) for one design

    @classmethod
    def of(cls, draws: np.ndarray) -> Self:
        """Tabulate (draws, q) results. The table keeps their mean, unless outliers rule that."""
        table = np.nanquantile(draws, special.ndtr(_SCORES), axis=0).T
        slack = 0.005 * np.ptp(table[:, 10:-10], axis=1)
        shift = np.nanmean(draws, axis=0) - WEIGHTS @ cls(table).undo(NODES[:, None])
        return cls(table + np.clip(shift, -slack, slack)[:, None])

    def apply(self, values: np.ndarray) -> np.ndarray:
        return _along(values, self.table, _SCORES)

    def undo(self, values: np.ndarray) -> np.ndarray:
        return _along(values, _SCORES, self.table)


@runtime_checkable
class HasLikelihood(Protocol):
    """A posterior of one output, whose results need not be normal with one variance."""

    def quantiles(self, designs: np.ndarray) -> Quantiles:
        """Predict a result at each design, noise included, in the user's units."""


def _along(values: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Interpolate (…, q) `values` between (q, k) rising `knots`, and go on past their ends."""
    shape = np.broadcast_shapes(np.shape(values), knots.shape[:-1], images.shape[:-1])
    below = (np.asarray(values)[..., None] >= knots[..., 1:-1]).sum(axis=-1)
    ends = np.broadcast_to(below, shape)[..., None] + [0, 1]
    (x0, x1), (y0, y1) = (
        np.moveaxis(np.take_along_axis(np.broadcast_to(a, (*shape, len(_SCORES))), ends, -1), -1, 0)
        for a in (knots, images)
    )
    with np.errstate(over="ignore"):  # a limit may lie absurdly far off
        return y0 + (values - x0) * ((y1 - y0) / np.maximum(x1 - x0, 1e-300))

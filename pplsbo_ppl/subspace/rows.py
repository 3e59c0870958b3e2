"""The data as the fits see them: centred, scaled, padded and weighted."""

from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.numerics.arrays import Array, pad


class WeightedRows(NamedTuple):
    """Designs and outputs with a weight for each row, so that padding can be given none."""

    S: Array  # (n, d) centred designs
    Y: Array  # (n, m) centred outputs
    weights: Array  # (n,) 0 for padding and for rows held out, which must still be finite

    @classmethod
    def padded(cls, S: np.ndarray, Y: np.ndarray) -> Self:
        """Pad to one of a few sizes, with rows of weight 0, so that fits share compilations."""
        return cls(pad(S), pad(Y), pad(np.ones(len(S))))

    def mean_product(self, left: Array, right: Array) -> Array:
        """Return the weighted mean of the rows' outer products."""
        return left.T @ (right * self.weights[:, None]) / self.weights.sum()

    def variance(self, columns: Array) -> Array:
        """Return the weighted variance of each of the centred `columns`."""
        return self.weights @ columns**2 / self.weights.sum()

    def units(self) -> tuple[Array, Array]:
        """Return the variances of the columns of S and of Y, with 1 for a constant column.

        Noise floors and priors are relative to these.
        """
        xp = self.S.__array_namespace__()
        of_s, of_y = self.variance(self.S), self.variance(self.Y)
        return xp.where(of_s > 0, of_s, 1), xp.where(of_y > 0, of_y, 1)


class Scaling(NamedTuple):
    """The map from the user's units to the model's: (value − centre) / spread."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, standardize: bool = True) -> Self:
        """Centre, and if asked scale to unit variance. A constant column becomes exactly 0."""
        size = np.abs(columns).max(axis=0)
        size = np.where(size > 0, size, 1.0)
        shrunk = columns / size  # so that squares neither overflow nor vanish
        deviation = shrunk.std(axis=0)
        varies = np.ptp(shrunk, axis=0) > 1e-14
        return cls(
            centre=np.where(varies, shrunk.mean(axis=0) * size, columns[0]),
            spread=np.where(varies & standardize, deviation * size, 1.0),
        )

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Map to the model's units. A value within rounding error of the centre becomes 0."""
        offset = values - self.centre
        rounding = np.abs(offset) <= 1e-14 * np.abs(self.centre)
        return np.where(rounding, 0.0, offset / self.spread)

    def undo(self, values: np.ndarray) -> np.ndarray:
        return values * self.spread + self.centre

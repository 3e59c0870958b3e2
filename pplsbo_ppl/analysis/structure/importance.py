"""Each variable's share in each quantity: its total effect on the surrogate's predictions.

A search moves many variables together, so its rows would credit one with another's effect. The
surrogate is asked at shuffled designs, which take each variable from another row.

q: shuffled designs    d: columns of the cube    v: variables    r: quantities
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import qmc

from pplsbo_ppl.analysis.structure.holdout import Winsorising
from pplsbo_ppl.quantities.quantities import Quantities

_SHUFFLED = 128
_MOST_SWAPPED = 24  # variables; a swap costs as much as the slopes of them all
_FEW_LEVELS = 5
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Shuffle:
    """Designs in which no two variables move together, though each is spread as in the rows."""

    first: np.ndarray  # (q, d)
    second: np.ndarray  # (q, d) another such draw
    between: np.ndarray  # (q, d) `first`, but part of the way to `second` in columns of few levels
    owners: np.ndarray  # (d, v) 1 where a column belongs to a variable
    variances: np.ndarray  # (d,) of the rows
    scale: Winsorising  # of the predictions at these designs

    @classmethod
    def of(cls, quantities: Quantities, designs: np.ndarray, owners: np.ndarray, seed: int) -> Self:
        """`owners` (d,) numbers the variable that each column belongs to."""
        count, rng = owners.max() + 1, np.random.default_rng(seed)
        leading = np.unique(owners, return_index=True)[1]
        ranks = (qmc.Sobol(2 * count, rng=rng).random(_SHUFFLED) * len(designs)).astype(int)
        order = np.argsort(designs[:, leading], axis=0, kind="stable")
        first, second = (
            np.take_along_axis(designs, np.take_along_axis(order, part, 0)[:, owners], 0)
            for part in (ranks[:, ::2], ranks[:, 1::2])
        )
        few = (np.diff(np.sort(designs, axis=0), axis=0) > 0).sum(axis=0) < _FEW_LEVELS
        between = first + few * rng.random((_SHUFFLED, count))[:, owners] * (second - first)
        scale = Winsorising.of(quantities.medians(np.vstack([first, second])))
        return cls(first, second, between, np.eye(count)[owners], designs.var(axis=0), scale)

    def slopes(self, quantities: Quantities) -> np.ndarray:
        """(q, r, d) of the winsorised quantities."""
        mean, _, gradients = quantities.moments(self.between.clip(0), gradients=True)
        assert gradients is not None
        below, above = (
            self.scale.apply(quantities.in_units(mean + step)) for step in (-_STEP, _STEP)
        )
        return gradients[0] * ((above - below) / (2 * _STEP))[..., None]

    def effects_by_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """(r, v) variances. They are exact for a linear function, and too large for a wavy one."""
        return ((slopes**2).mean(axis=0) * self.variances) @ self.owners

    def total_effects(self, quantities: Quantities, slopes: np.ndarray) -> np.ndarray:
        """(r, v) variances. Those of the leading variables come from swapping each in turn, which
        is Jansen's estimator of Sobol's total effect."""
        effects = self.effects_by_slopes(slopes)
        before = self.scale.apply(quantities.medians(self.first))
        for variable in np.argsort(-shares_of(effects).max(axis=0))[:_MOST_SWAPPED]:
            columns = self.owners[:, variable] > 0
            swapped = np.where(columns, self.second, self.first)
            change = ((self.scale.apply(quantities.medians(swapped)) - before) ** 2).sum(axis=0)
            # As a ratio to the swaps' own size, it has no sampling error for a linear function.
            if moved := ((swapped - self.first) ** 2).sum():
                effects[:, variable] = change / moved * self.variances[columns].sum()
        return effects


def shares_of(effects: np.ndarray) -> np.ndarray:
    return effects / effects.sum(axis=-1, keepdims=True).clip(1e-300)

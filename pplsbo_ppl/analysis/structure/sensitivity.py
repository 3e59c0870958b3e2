"""Which variables and which directions change the surrogate's predictions.

A search moves many variables together, so its rows would credit one with another's effect. The
surrogate is therefore asked at shuffled designs, which take each variable from a different row.

A variable's importance is its total effect there. The directions are the active subspace: the
principal axes of the slopes there, with each column scaled to the range that the rows cover, and
every quantity given the same weight.

n: rows    q: shuffled designs    d: columns of the cube
v: variables    r: quantities    k: directions
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import subspace_angles
from scipy.stats import qmc

from pplsbo_ppl.analysis.structure.holdout import Skill, Winsorising
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.subspace.crossfit import CrossFit

_SHUFFLED = 128
_MOST_SWAPPED = 24  # variables; a swap costs as much as the slopes of them all
_FEW_LEVELS = 5
_STEP = 1e-4
MOST_DIRECTIONS = 6
_WORTH_A_DIRECTION = 0.02  # in mean held-out R²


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
        """Return the (q, r, d) gradients of the winsorised quantities."""
        mean, _, gradients = quantities.moments(self.between.clip(0), gradients=True)
        assert gradients is not None
        below, above = (
            self.scale.apply(quantities.in_units(mean + step)) for step in (-_STEP, _STEP)
        )
        return gradients[0] * ((above - below) / (2 * _STEP))[..., None]

    def effects_by_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Return (r, v) variances. They are exact for a linear function, and too large for a
        wavy one."""
        return ((slopes**2).mean(axis=0) * self.variances) @ self.owners

    def total_effects(self, quantities: Quantities, slopes: np.ndarray) -> np.ndarray:
        """Return (r, v) variances. Those of the leading variables come from swapping each in turn,
        which is Jansen's estimator of Sobol's total effect."""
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


@dataclass(frozen=True)
class Frame:
    """The columns that moved, each from 0 to 1 over the rows, about their mean."""

    centre: np.ndarray  # (d,)
    ranges: np.ndarray  # (d,)
    moved: np.ndarray  # the numbers of those columns

    def coordinates(self, designs: np.ndarray) -> np.ndarray:
        return (designs - self.centre)[:, self.moved] / self.ranges[self.moved]

    def directions(self, slopes: np.ndarray) -> np.ndarray:
        """Find (moved, k) orthonormal directions, strongest first, from (any, r, d) slopes."""
        slopes = (slopes * self.ranges)[..., self.moved]
        slopes /= np.sqrt((slopes**2).sum(axis=(0, 2), keepdims=True)).clip(1e-300)
        axes = np.linalg.svd(np.concat(slopes), full_matrices=False).Vh[:MOST_DIRECTIONS].T
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])

    def projected(self, designs: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Project the designs onto the span of `basis`, through the rows' mean."""
        projected = np.tile(self.centre, (len(designs), 1))
        along = self.coordinates(designs) @ basis @ basis.T
        projected[:, self.moved] += along * self.ranges[self.moved]
        return projected


def predict_along(
    frame: Frame,
    refits: Mapping[int, Quantities],
    bases: Mapping[int, np.ndarray],
    designs: np.ndarray,
    folds: np.ndarray,
) -> np.ndarray:
    """Predict (k, n, r) each row from its first 1, 2, … scores, by the refit that left it out."""
    predicted = []
    for fold, refit in refits.items():
        own, basis = designs[folds == fold], bases[fold]
        points = [frame.projected(own, basis[:, : k + 1]) for k in range(basis.shape[1])]
        predicted.append(np.split(refit.medians(np.concat(points)), len(points)))
    return np.concat(predicted, axis=1)[:, np.argsort(np.argsort(folds, kind="stable"))]


def choose_dimension(skills: list[Skill], rows: int) -> int:
    """Return the fewest directions that predict about as well as any number; 0 if none does."""
    mean_r2 = np.array([skill.earned.mean() for skill in skills])
    if not mean_r2.any():
        return 0
    return int(np.argmax(mean_r2 >= mean_r2.max() * (1 - _WORTH_A_DIRECTION - 1 / rows))) + 1


def cross_fit(
    basis: np.ndarray, bases: Mapping[int, np.ndarray], folds: np.ndarray, latent_dim: int
) -> CrossFit:
    """Align the refits' bases with the whole fit's. Two directions are always kept, so that there
    is a plane to draw, and a spare one is aligned apart from those that are needed."""
    needed, kept = max(latent_dim, 1), min(basis.shape[1], max(latent_dim, 2))
    held_out = np.array([*bases.values()])[..., :kept]
    places = np.searchsorted([*bases], folds)
    return CrossFit.aligned(basis[:, :kept], held_out, places, [slice(needed), slice(needed, kept)])


def angle(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest angle between two subspaces, in degrees."""
    return float(np.degrees(subspace_angles(first, second).max()))

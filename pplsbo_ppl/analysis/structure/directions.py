"""The directions along which the surrogate's predictions change: its active subspace.

They are the principal axes of its slopes at shuffled designs, with each column scaled to the range
that the rows cover, and every quantity given the same weight.

n: rows    d: columns of the cube    r: quantities    k: directions
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import subspace_angles

from pplsbo_ppl.analysis.structure.holdout import Skill
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.subspace.crossfit import CrossFit

MOST_DIRECTIONS = 6
_WORTH_A_DIRECTION = 0.02  # in mean held-out R²


@dataclass(frozen=True)
class Frame:
    """The columns that moved, each from 0 to 1 over the rows, about their mean."""

    centre: np.ndarray  # (d,)
    ranges: np.ndarray  # (d,)
    moved: np.ndarray  # the numbers of those columns

    def coordinates(self, designs: np.ndarray) -> np.ndarray:
        return (designs - self.centre)[:, self.moved] / self.ranges[self.moved]

    def directions(self, slopes: np.ndarray) -> np.ndarray:
        """(moved, k) orthonormal and strongest first, from (any, r, d) slopes."""
        slopes = (slopes * self.ranges)[..., self.moved]
        slopes /= np.sqrt((slopes**2).sum(axis=(0, 2), keepdims=True)).clip(1e-300)
        axes = np.linalg.svd(np.concat(slopes), full_matrices=False).Vh[:MOST_DIRECTIONS].T
        return axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])

    def projected(self, designs: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The designs with all that lies off `basis` taken back to the rows' mean."""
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
    """(k, n, r) each row from its first 1, 2, … scores alone, by the refit that left it out."""
    predicted = []
    for fold, refit in refits.items():
        own, basis = designs[folds == fold], bases[fold]
        points = [frame.projected(own, basis[:, : k + 1]) for k in range(basis.shape[1])]
        predicted.append(np.split(refit.medians(np.concat(points)), len(points)))
    return np.concat(predicted, axis=1)[:, np.argsort(np.argsort(folds, kind="stable"))]


def choose_dimension(skills: list[Skill], rows: int) -> int:
    """The fewest directions that predict about as well as any number does; 0 if none predicts."""
    merit = np.array([skill.earned.mean() for skill in skills])
    if not merit.any():
        return 0
    return int(np.argmax(merit >= merit.max() * (1 - _WORTH_A_DIRECTION - 1 / rows))) + 1


def cross_fit(
    basis: np.ndarray, bases: Mapping[int, np.ndarray], folds: np.ndarray, latent_dim: int
) -> CrossFit:
    """With at least two directions, so that there is a plane to draw. A spare one is aligned apart
    from those that are needed."""
    needed, kept = max(latent_dim, 1), min(basis.shape[1], max(latent_dim, 2))
    held_out = np.array([*bases.values()])[..., :kept]
    places = np.searchsorted([*bases], folds)
    return CrossFit.aligned(basis[:, :kept], held_out, places, [slice(needed), slice(needed, kept)])


def angle(first: np.ndarray, second: np.ndarray) -> float:
    """The largest between two subspaces, in degrees."""
    return float(np.degrees(subspace_angles(first, second).max()))

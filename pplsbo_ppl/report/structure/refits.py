"""The directions, cross-fitted: every row is scored by a fit that did not see its outputs.

`subspace.crossfit` does this for plain PPLS, whose latents follow an optimiser's path and miss
outputs that curve. The report's own fit, in `directions`, has to be refitted as a whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes, subspace_angles

from pplsbo_ppl.report.structure.directions import fit_directions, predict_along
from pplsbo_ppl.report.structure.holdout import (
    FOLDS,
    Skill,
    group_means,
    jackknife,
    measure_skill,
)

_WORTH_A_DIRECTION = 0.02  # in mean held-out R²
_CHECKPOINTS = 16


@dataclass(frozen=True)
class Refits:
    """k is `latent_dim`, or 2 where that is more, so that there is a plane to draw."""

    latent_dim: int  # 0 when no output is predicted better than by chance
    skills: tuple[Skill, ...]  # with 1, 2, … directions
    directions: np.ndarray  # (d, k) fitted to all rows
    refits: np.ndarray  # (FOLDS, d, k) each without one fold, and turned to match `directions`

    @property
    def skill(self) -> Skill:
        return self.skills[max(self.latent_dim, 1) - 1]

    @property
    def errors(self) -> np.ndarray:
        return jackknife(self.refits)

    def scores(self, designs: np.ndarray, folds: np.ndarray) -> np.ndarray:
        return np.einsum("nd,ndk->nk", designs - designs.mean(axis=0), self.refits[folds])


def refit_directions(designs: np.ndarray, outputs: np.ndarray, folds: np.ndarray) -> Refits:
    directions = fit_directions(designs, outputs)
    count = directions.shape[1]
    refits = np.zeros((FOLDS, *directions.shape))
    predicted = np.zeros((count, *outputs.shape))
    for fold in range(FOLDS):
        seen = folds != fold
        refits[fold] = fit_directions(designs[seen], outputs[seen])
        for size in range(1, count + 1):
            scores = designs @ refits[fold, :, :size]
            predicted[size - 1, ~seen] = predict_along(scores[seen], outputs[seen], scores[~seen])

    skills = tuple(measure_skill(outputs, guess, attempts=count) for guess in predicted)
    latent_dim = _choose(skills, len(designs))
    kept = min(count, max(latent_dim, 2))
    directions = directions[:, :kept]
    directions = directions * np.sign(directions[np.abs(directions).argmax(axis=0), range(kept)])
    aligned = [_align(refit[:, :kept], directions, max(latent_dim, 1)) for refit in refits]
    return Refits(latent_dim, skills, directions, np.array(aligned))


def trace_turning(
    designs: np.ndarray, outputs: np.ndarray, groups: np.ndarray, latent_dim: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refit on ever longer starts of the history, a step for each new group or several.

    Returns the number of rows in each, and the largest angle in degrees from its subspace to the
    one before and to the last.
    """
    arrivals = np.unique(groups, return_index=True)[1]
    ends = np.append(arrivals, len(groups))[FOLDS // 2 :]
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, _CHECKPOINTS).round().astype(int))]
    bases = [
        fit_directions(*(group_means(part[:end], groups[:end]) for part in (designs, outputs)))
        for end in ends
    ]
    bases = [basis[:, :latent_dim] for basis in bases]
    steps = [np.nan, *map(_angle, bases, bases[1:])]
    return ends, np.array(steps), np.array([_angle(basis, bases[-1]) for basis in bases])


def _choose(skills: tuple[Skill, ...], rows: int) -> int:
    """The fewest directions that predict about as well as any number does."""
    merit = np.array([np.where(skill.real, skill.r2, 0).mean() for skill in skills])
    if not merit.any():
        return 0
    return int(np.argmax(merit >= merit.max() * (1 - _WORTH_A_DIRECTION - 1 / rows))) + 1


def _align(refit: np.ndarray, directions: np.ndarray, needed: int) -> np.ndarray:
    """Turn the needed directions among themselves, and any spare one apart from them."""
    aligned = refit.copy()
    for block in (slice(needed), slice(needed, None)):
        if refit[:, block].size:
            aligned[:, block] @= orthogonal_procrustes(refit[:, block], directions[:, block])[0]
    return aligned


def _angle(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.degrees(subspace_angles(first, second).max()))

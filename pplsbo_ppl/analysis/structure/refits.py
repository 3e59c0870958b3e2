"""How many of the directions predict the outputs, judged on rows that their fit did not see."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import subspace_angles

from pplsbo_ppl.analysis.structure.directions import fit_directions
from pplsbo_ppl.analysis.structure.distillation import Distillation, TrainingSet
from pplsbo_ppl.analysis.structure.holdout import FOLDS, Skill, jackknife, measure_skill
from pplsbo_ppl.analysis.structure.response import predict_along
from pplsbo_ppl.subspace.crossfit import CrossFit

_WORTH_A_DIRECTION = 0.02  # in mean held-out R²
_CHECKPOINTS = 10


@dataclass(frozen=True)
class Refits:
    """k is `latent_dim`, or 2 where that is more, so that there is a plane to draw."""

    latent_dim: int  # 0 when no output is predicted better than by chance
    skills: tuple[Skill, ...]  # with 1, 2, … directions
    subspace: CrossFit

    @property
    def skill(self) -> Skill:
        return self.skills[max(self.latent_dim, 1) - 1]

    @property
    def errors(self) -> np.ndarray:
        return jackknife(self.subspace.held_out)


def refit_directions(
    distillation: Distillation, training_sets: list[TrainingSet], proven: np.ndarray
) -> Refits:
    """`proven` (m,) marks the outputs that another fit has already predicted beyond chance."""
    designs, outputs, _ = distillation.merged
    *refits, directions = (
        fit_directions(training.designs, training.outputs) for training in training_sets
    )
    count = directions.shape[1]
    predicted = np.zeros((count, *outputs.shape))
    for fold, (refit, training) in enumerate(zip(refits, training_sets, strict=False)):
        unseen = distillation.folds == fold
        for size in range(1, count + 1):
            seen, new = training.designs @ refit[:, :size], designs[unseen] @ refit[:, :size]
            predicted[size - 1, unseen] = predict_along(seen, training.outputs, new)

    skills = tuple(measure_skill(outputs, guess, count, proven) for guess in predicted)
    latent_dim = _choose(skills, len(designs))
    kept = min(count, max(latent_dim, 2))
    directions = directions[:, :kept]
    directions = directions * np.sign(directions[np.abs(directions).argmax(axis=0), range(kept)])
    # A spare direction is aligned apart from those that are needed.
    blocks = [slice(max(latent_dim, 1)), slice(max(latent_dim, 1), kept)]
    folds = distillation.folds[distillation.groups]
    subspace = CrossFit.aligned(directions, np.array(refits)[:, :, :kept], folds, blocks)
    return Refits(latent_dim, skills, subspace)


def trace_turning(
    distillation: Distillation, latent_dim: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refit on ever longer starts of the history.

    Returns the number of rows in each, and the largest angle in degrees from its subspace to the
    one before and to the last.
    """
    rows = np.arange(len(distillation.groups))
    first = np.unique(distillation.groups, return_index=True)[1][FOLDS // 2]
    ends = np.unique(
        np.linspace(max(first, len(rows) / _CHECKPOINTS), len(rows), _CHECKPOINTS).astype(int)
    )
    training_sets = (distillation.distil(rows < end) for end in ends)
    bases = [
        fit_directions(training.designs, training.outputs)[:, :latent_dim]
        for training in training_sets
    ]
    steps = [np.nan, *map(_angle, bases, bases[1:])]
    return ends, np.array(steps), np.array([_angle(basis, bases[-1]) for basis in bases])


def _choose(skills: tuple[Skill, ...], rows: int) -> int:
    """The fewest directions that predict about as well as any number does."""
    merit = np.array([skill.earned.mean() for skill in skills])
    if not merit.any():
        return 0
    return int(np.argmax(merit >= merit.max() * (1 - _WORTH_A_DIRECTION - 1 / rows))) + 1


def _angle(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.degrees(subspace_angles(first, second).max()))

"""Each variable's share in each output, from a sum of one curve a variable, or a surface."""

from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.analysis.structure.distillation import Distillation, TrainingSet
from pplsbo_ppl.analysis.structure.holdout import Skill, jackknife, measure_skill
from pplsbo_ppl.analysis.structure.regression import curve_features, regress
from pplsbo_ppl.analysis.structure.surfaces import POORLY, Surface, find_surface


@dataclass(frozen=True)
class Importance:
    """Arrays are (variables, outputs). An output's shares add up to its held-out R²."""

    share: np.ndarray  # zero throughout for an output that is predicted no better than by chance
    low: np.ndarray  # a 90% interval
    high: np.ndarray
    skill: Skill


def measure_importance(
    distillation: Distillation, training_sets: list[TrainingSet], skill: Skill | None = None
) -> Importance:
    """`skill` is the surrogate's, if it made the training sets; else the curves' is measured."""
    designs, outputs, _ = distillation.merged
    predicted = np.zeros(outputs.shape)
    sizes = np.zeros((len(training_sets), distillation.owners.max() + 1, outputs.shape[1]))
    for fold, training in enumerate(training_sets):
        unseen = distillation.folds == fold
        for column, known in enumerate(training.outputs.T):
            guess, spread = _fit(training.designs, known, designs[unseen], distillation.owners)
            predicted[unseen, column] = guess.clip(known.min(), known.max())
            sizes[fold, :, column] = spread / max(np.linalg.norm(spread), 1e-12)

    skill = skill or measure_skill(outputs, predicted)
    size, error = sizes[-1], jackknife(sizes[:-1])
    return Importance(
        share=skill.earned * size**2,
        low=skill.earned * (size - error).clip(0) ** 2,
        high=np.where(skill.real, skill.earned * (size + error).clip(0, 1) ** 2, np.nan),
        skill=skill,
    )


def _fit(
    designs: np.ndarray, values: np.ndarray, new: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions for the `new` designs, and the standard deviation of each variable's effect."""
    rows, dim = designs.shape
    features = curve_features(np.vstack([designs, new]))
    features -= features[:rows].mean(axis=0)
    fit = regress(features[:rows], (values - values.mean())[:, None], dim)
    effects = (features * fit.coefficients.T) @ np.eye(owners.max() + 1)[np.tile(owners, 2)]
    guess = values.mean() + effects.sum(axis=1)
    unexplained = (values - guess[:rows]).var() / max(values.var(), 1e-12)
    surface = find_surface(designs, values) if unexplained > POORLY else None
    if surface is not None and surface.unexplained < unexplained:
        return surface.predict(new), np.sqrt(np.bincount(owners, _total_effects(surface, designs)))
    return guess[rows:], effects.std(axis=0)


def _total_effects(surface: Surface, designs: np.ndarray) -> np.ndarray:
    """(d,) the mean square change in the surface when one column is taken from another row."""
    effects, before = np.zeros(designs.shape[1]), surface.predict(designs)
    for column in surface.columns:
        mixed = designs.copy()
        mixed[:, column] = np.roll(designs[:, column], len(designs) // 2)
        effects[column] = ((surface.predict(mixed) - before) ** 2).mean()
    return effects

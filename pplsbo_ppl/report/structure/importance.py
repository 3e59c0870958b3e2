"""Each variable's share in each output, from a sum of one curve a variable, or a surface."""

from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.report.structure.holdout import FOLDS, Skill, jackknife, measure_skill
from pplsbo_ppl.report.structure.regression import curve_features, regress
from pplsbo_ppl.report.structure.surfaces import POORLY, Surface, find_surface


@dataclass(frozen=True)
class Importance:
    """Arrays are (variables, outputs). An output's shares add up to its held-out R²."""

    share: np.ndarray  # zero throughout for an output that is predicted no better than by chance
    low: np.ndarray  # a 90% interval
    high: np.ndarray
    skill: Skill


def measure_importance(
    designs: np.ndarray, outputs: np.ndarray, owners: np.ndarray, folds: np.ndarray
) -> Importance:
    """`owners` (d,) numbers the variable that each column belongs to."""
    features = curve_features(designs)
    membership = np.eye(owners.max() + 1)[np.tile(owners, 2)]
    predicted = np.zeros(outputs.shape)
    sizes = np.zeros((FOLDS + 1, membership.shape[1], outputs.shape[1]))
    for fold in range(FOLDS + 1):  # the last leaves nothing out
        seen = folds != fold
        centred = features - features[seen].mean(axis=0)
        for column, values in enumerate(outputs.T):
            known = values[seen]
            fit = regress(centred[seen], (known - known.mean())[:, None], designs.shape[1])
            effects = (centred * fit.coefficients.T) @ membership
            guess, spread = known.mean() + effects.sum(axis=1), effects.std(axis=0)
            unexplained = (known - guess[seen]).var() / max(known.var(), 1e-12)
            surface = find_surface(designs[seen], known) if unexplained > POORLY / 2 else None
            if surface is not None and surface.unexplained < unexplained:
                guess = surface.predict(designs)
                spread = np.sqrt(np.bincount(owners, _total_effects(surface, designs)))
            predicted[~seen, column] = guess[~seen].clip(known.min(), known.max())
            sizes[fold, :, column] = spread / max(np.linalg.norm(spread), 1e-12)

    skill = measure_skill(outputs, predicted)
    size, error = sizes[-1], jackknife(sizes[:-1])
    explained = np.where(skill.real, skill.r2, 0)
    return Importance(
        share=explained * size**2,
        low=explained * (size - error).clip(0) ** 2,
        high=np.where(skill.real, explained * (size + error).clip(0, 1) ** 2, np.nan),
        skill=skill,
    )


def _total_effects(surface: Surface, designs: np.ndarray) -> np.ndarray:
    """(d,) the mean square change in the surface when one column is taken from another row."""
    effects, before = np.zeros(designs.shape[1]), surface.predict(designs)
    for column in surface.columns:
        mixed = designs.copy()
        mixed[:, column] = np.roll(designs[:, column], len(designs) // 2)
        effects[column] = ((surface.predict(mixed) - before) ** 2).mean()
    return effects

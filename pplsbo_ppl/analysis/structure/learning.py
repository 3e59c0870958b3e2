"""Learns the directions and the importances from whichever training_sets predict better."""

import numpy as np

from pplsbo_ppl.analysis.structure.distillation import Distillation
from pplsbo_ppl.analysis.structure.holdout import measure_skill
from pplsbo_ppl.analysis.structure.importance import Importance, measure_importance
from pplsbo_ppl.analysis.structure.refits import Refits, refit_directions

_AS_GOOD = 0.02  # in mean held-out R²


def learn(
    distillation: Distillation, try_surrogate: bool
) -> tuple[Distillation, Importance, Refits]:
    """Returns the distillation that was chosen, too."""
    training_sets = distillation.training_sets()
    importance = measure_importance(distillation, training_sets)
    if try_surrogate and distillation.can_model and importance.skill.earned.min() < 1 - _AS_GOOD:
        filled = distillation.modelling(
            np.ones(distillation.outputs.shape[1], dtype=bool)
        ).training_sets()
        skill = measure_skill(distillation.merged.outputs, distillation.guesses(filled), attempts=2)
        if skill.real.any() and skill.earned.mean() > importance.skill.earned.mean() - _AS_GOOD:
            # Of an output that it cannot predict, the surrogate would distil its own inventions.
            distillation = distillation.modelling(skill.real)
            training_sets = [
                training._replace(outputs=training.outputs * skill.real) for training in filled
            ]
            importance = measure_importance(distillation, training_sets, skill)
    return (
        distillation,
        importance,
        refit_directions(distillation, training_sets, importance.skill.real),
    )

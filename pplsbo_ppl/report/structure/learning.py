"""Learns the directions and the importances from whichever lessons predict better."""

import numpy as np

from pplsbo_ppl.report.structure.holdout import measure_skill
from pplsbo_ppl.report.structure.importance import Importance, measure_importance
from pplsbo_ppl.report.structure.lessons import Teacher
from pplsbo_ppl.report.structure.refits import Refits, refit_directions

_AS_GOOD = 0.02  # in mean held-out R²


def learn(teacher: Teacher, try_surrogate: bool) -> tuple[Teacher, Importance, Refits]:
    """Returns the teacher that was chosen, too."""
    lessons = teacher.lessons()
    importance = measure_importance(teacher, lessons)
    if try_surrogate and teacher.can_model and importance.skill.earned.min() < 1 - _AS_GOOD:
        filled = teacher.modelling(np.ones(teacher.outputs.shape[1], dtype=bool)).lessons()
        skill = measure_skill(teacher.merged.outputs, teacher.guesses(filled), attempts=2)
        if skill.real.any() and skill.earned.mean() > importance.skill.earned.mean() - _AS_GOOD:
            # Of an output that it cannot predict, the surrogate would teach its own inventions.
            teacher = teacher.modelling(skill.real)
            lessons = [lesson._replace(outputs=lesson.outputs * skill.real) for lesson in filled]
            importance = measure_importance(teacher, lessons, skill)
    return teacher, importance, refit_directions(teacher, lessons, importance.skill.real)

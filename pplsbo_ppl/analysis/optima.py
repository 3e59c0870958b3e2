"""The distinct optima that a search has found. No JAX.

When a descent converges, the next trial's diagnostics name its best trial under "optimum".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.trial import Trial

_NEAR = 0.1  # of each range, within which two designs are one optimum
_NEAR_IF_EQUAL = 0.3  # the same for equal objectives, as along a flat valley
_EQUAL = 1e-4  # relative
_NAMED = 3  # variables that differ


class Optimum(NamedTuple):
    trial: Trial
    value: float  # of the objective
    behind: float  # the best, in the objective's units; below zero only under noise
    share: float | None  # `behind` over the size of the best value, unless that is zero
    differs: dict[str, tuple[object, object]]  # its value and the best's, by largest difference


def distinct_optima(
    problem: Formulation, trials: Sequence[Trial], best: Trial | None
) -> list[Optimum]:
    """Return the best trial and the other optima that are feasible today; none if it is alone."""
    if best is None:
        return []
    ends = {trial.diagnostics.get("optimum") for trial in trials}
    designs = [trial.params for trial in trials if trial.id in ends]  # with cases, trials share one
    others = [trial for trial in trials if trial.feasible and trial.params in designs]
    others = [trial for trial in others if not trial.excluded]
    others.sort(key=lambda trial: problem.sign * trial.outputs[problem.objective])
    kept = [best]
    for trial in others:
        if not any(_is_same(problem, trial, better) for better in kept):
            kept.append(trial)
    return [_compared(problem, trial, best) for trial in kept] if len(kept) > 1 else []


def _is_same(problem: Formulation, trial: Trial, other: Trial) -> bool:
    distances = _distances(problem, trial, other)
    if any(distances[name] for name in problem.region.discrete):
        return False
    values = (each.outputs[problem.objective] for each in (trial, other))
    near = _NEAR_IF_EQUAL if math.isclose(*values, rel_tol=_EQUAL) else _NEAR
    return max(distances.values(), default=0) <= near


def _distances(problem: Formulation, trial: Trial, other: Trial) -> dict[str, float]:
    """Return how far apart two trials are in each variable, as a share of its range."""
    region = problem.region
    one, another = region.encode([problem.declared.flat(each.params) for each in (trial, other)])
    apart = np.abs(one - another)
    return {name: float(apart[columns].max()) for name, columns in region.columns.items()}


def _compared(problem: Formulation, trial: Trial, best: Trial) -> Optimum:
    value, least = (each.outputs[problem.objective] for each in (trial, best))
    behind = problem.sign * (value - least) + 0.0
    distances = _distances(problem, trial, best)
    notable = [
        name
        for name in sorted(distances, key=lambda name: -distances[name])
        if distances[name] > (0 if name in problem.region.discrete else _NEAR)
    ]
    own, theirs = (problem.declared.flat(each.params) for each in (trial, best))
    differs = {name: (own[name], theirs[name]) for name in notable[:_NAMED]}
    return Optimum(trial, value, behind, behind / abs(least) if least else None, differs)

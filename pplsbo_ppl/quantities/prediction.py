"""What a simulation of some designs is expected to give, in the user's units.

q: designs    m: outputs
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.surrogate.base import Posterior
from pplsbo_ppl.surrogate.prediction import Prediction

_FORMULA_DRAWS = 1024


def predicted(
    posterior: Posterior,
    results: Observations,
    params: Sequence[Any],
    named: Mapping[str, Expression],
    seed: int,
) -> dict[str, np.ndarray]:
    """Return (q,) columns for the outputs, the goals' quantities and the `named` formulas."""
    goals = results.goals
    prediction = Prediction.of(posterior, results.region.encode(params))
    mean, constant = where_varied(results, prediction.mean), _are_constant(results)
    found = {}
    for name, means, spreads in zip(
        goals.outputs, mean.T, (prediction.sd * ~constant).T, strict=True
    ):
        found[f"{name}_mean"], found[f"{name}_sd"] = means, spreads

    # Formulas, and the limits on the outputs that they read, are judged on the same draws.
    formulas = {q.label: q for q in goals.quantities if q.name not in goals.columns} | dict(named)
    read = {name for formula in formulas.values() for name in formula.names}
    lower, upper = np.full((2, len(goals.outputs)), [[-np.inf], [np.inf]])
    for quantity, limits in zip(goals.quantities, goals.unsigned_limits.T, strict=True):
        if quantity.name in goals.columns and quantity.name not in read:
            lower[goals.columns[quantity.name]], upper[goals.columns[quantity.name]] = limits
    certain = (lower <= mean) & (mean <= upper)
    probability = np.where(constant, certain, prediction.probability(lower, upper)).prod(axis=1)
    if formulas:
        normal = qmc.MultivariateNormalQMC(np.zeros(len(goals.outputs)), rng=seed)
        scores, rows = normal.random(_FORMULA_DRAWS), []
        for row, design in enumerate(params):
            drawn = where_varied(results, prediction.of_design(row).at(scores))
            values = design | dict(zip(goals.outputs, drawn.T, strict=True))
            rows.append(_by_draws(goals, values, formulas, read))
        table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        found, probability = table | found, probability * table["probability_feasible"]
    return found | {"probability_feasible": probability}


def where_varied(results: Observations, values: np.ndarray) -> np.ndarray:
    """Replace the (…, m) `values` of each output that has only ever had one value by that."""
    return np.where(_are_constant(results), results.outputs[0], values)


def _by_draws(
    goals: Goals, values: Mapping[str, Any], formulas: Mapping[str, Expression], read: set[str]
) -> dict[str, float]:
    """A formula's mean and spread are those of the draws in which it is defined."""
    found: dict[str, float] = {}
    for name, formula in formulas.items():
        drawn = np.ravel(formula.evaluate(values))
        defined = drawn[np.isfinite(drawn)]
        found[f"{name}_mean"] = defined.mean() if len(defined) else np.nan
        found[f"{name}_sd"] = defined.std() if len(defined) else np.nan
    kept = np.ones(_FORMULA_DRAWS, bool)
    for quantity, (lower, upper) in zip(goals.quantities, goals.unsigned_limits.T, strict=True):
        if not read.isdisjoint(quantity.names):
            drawn = quantity.evaluate(values)
            kept &= (lower <= drawn) & (drawn <= upper)
    return found | {"probability_feasible": kept.mean()}


def _are_constant(results: Observations) -> np.ndarray:
    return results.outputs.min(axis=0) == results.outputs.max(axis=0)

"""What a simulation of some designs is expected to give, in the user's units.

q: designs    m: outputs
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import qmc

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.surrogate.prediction import NINETY, NOMINAL, Prediction

if TYPE_CHECKING:
    from pplsbo_ppl.surrogate.widening import ForReaders

PARTS = ("mean", "sd", "low", "high")  # the last two are the ends of a 90% interval
_DRAWS = 1024
_MOST_SOBOL = 1000  # outputs; more are drawn at random


def predicted(
    posterior: "ForReaders",
    results: Observations,
    params: Sequence[Any],
    named: Mapping[str, Expression],
    seed: int,
) -> dict[str, np.ndarray]:
    """Return (q,) columns for the outputs, the goals' quantities and the `named` formulas."""
    goals, designs = results.goals, results.region.encode(params)
    prediction, constant = Prediction.of(posterior, designs), _are_constant(results)
    mean, low, high = (
        where_varied(results, values)
        for values in (prediction.mean, prediction.at(-NINETY), prediction.at(NINETY))
    )
    found = {
        f"{name}_{part}": values[:, column]
        for part, values in zip(PARTS, (mean, prediction.sd * ~constant, low, high), strict=True)
        for column, name in enumerate(goals.outputs)
    }

    limits = np.full((2, len(goals.outputs)), [[-np.inf], [np.inf]])
    on_formulas = []
    for quantity, own in zip(goals.quantities, goals.unsigned_limits.T, strict=True):
        if quantity.name in goals.columns:
            column = goals.columns[quantity.name]
            limits[:, column] = max(own[0], limits[0, column]), min(own[1], limits[1, column])
        else:
            on_formulas.append((quantity, *own))
    formulas = {quantity.label: quantity for quantity, _, _ in on_formulas} | dict(named)

    # Outputs that move with others, or that a formula reads, are judged on the same draws.
    is_drawn = np.isin(goals.outputs, [name for each in formulas.values() for name in each.names])
    is_drawn[posterior.coupling.columns] = True
    is_drawn &= ~constant
    certain = (limits[0] <= mean) & (mean <= limits[1])
    each = np.where(constant, certain, prediction.probability(*limits))
    probability = each[:, ~is_drawn].prod(axis=1)
    if formulas or is_drawn.any():
        scores, rows = posterior.coupling.mix(_scores(len(goals.outputs), seed)), []
        lower, upper = (np.where(is_drawn, prediction.score(side), np.nan) for side in limits)
        for row, design in enumerate(params):
            kept = ~((scores < lower[row]) | (scores > upper[row])).any(axis=1)
            if formulas:
                drawn = where_varied(results, prediction.of_design(row).at(scores))
                values = design | dict(zip(goals.outputs, drawn.T, strict=True))
                rows.append([_summary(formula.evaluate(values)) for formula in formulas.values()])
                for quantity, least, most in on_formulas:
                    value = quantity.evaluate(values)
                    kept &= (least <= value) & (value <= most)
            probability[row] *= kept.mean()
        columns = [f"{name}_{part}" for name in formulas for part in PARTS]
        table = np.reshape(rows, (len(params), len(columns)))
        found = dict(zip(columns, table.T, strict=True)) | found
    if posterior.failures:
        probability *= 1 - posterior.failures.chance_of_failing(designs)
    return found | {"probability_feasible": probability}


def where_varied(results: Observations, values: np.ndarray) -> np.ndarray:
    """Replace the (…, m) `values` of each output that has only ever had one value by that."""
    return np.where(_are_constant(results), results.outputs[0], values)


def _scores(count: int, seed: int) -> np.ndarray:
    """Draw (draws, count) independent standard normal scores."""
    if count > _MOST_SOBOL:
        return np.random.default_rng(seed).normal(size=(_DRAWS, count))
    return qmc.MultivariateNormalQMC(np.zeros(count), rng=seed).random(_DRAWS)


def _summary(drawn: Any) -> Sequence[float]:
    """Return the `PARTS` of a formula, from the draws in which it is defined."""
    drawn = np.ravel(drawn).astype(float)
    if not len(defined := drawn[np.isfinite(drawn)]):
        return [np.nan] * len(PARTS)
    ends = np.quantile(defined, [(1 - NOMINAL) / 2, (1 + NOMINAL) / 2])
    return [defined.mean(), defined.std(), *ends]


def _are_constant(results: Observations) -> np.ndarray:
    return results.outputs.min(axis=0) == results.outputs.max(axis=0)

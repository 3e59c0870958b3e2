"""The surrogate's predictions and draws for designs, in the user's units.

q: designs    m: outputs
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pplsbo_ppl.analysis.designs import read_designs
from pplsbo_ppl.analysis.fitted import fit_study
from pplsbo_ppl.analysis.interpolated import Interpolated
from pplsbo_ppl.analysis.sample import name_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.shapes import SCALAR, is_list
from pplsbo_ppl.search.interface import MOST_MODELS
from pplsbo_ppl.surrogate.base import Fit
from pplsbo_ppl.surrogate.prediction import Prediction, unwarped

if TYPE_CHECKING:
    import xarray as xr

MOST_JOINT = 2000  # designs in one sample, whose covariance is factorised
MOST_DRAWN = 100_000_000  # numbers in one sample
_FORMULA_DRAWS = 1024


def predict(snapshot: Snapshot, designs: Any) -> pd.DataFrame:
    """A row a design: NAME_mean and NAME_sd for each output and formula, then probability_feasible.

    The probability is 0 for a design that breaks a bound or a known constraint.
    """
    problem, goals = snapshot.problem, snapshot.history.goals
    params = read_designs(problem, designs)
    formulas = _formulas(problem)
    names = dict.fromkeys([*map(name_of, goals.quantities), *goals.outputs, *formulas])
    columns = [f"{name}_{part}" for name in names for part in ("mean", "sd")]
    index = designs.index if isinstance(designs, pd.DataFrame) else range(len(params))
    table = pd.DataFrame(np.nan, index, [*columns, "probability_feasible"])
    levels = np.array([*map(problem.levels.of, params)], dtype=int)
    for level in set(levels.tolist()) or [problem.levels.last]:
        own, rows = _at_level(snapshot, level), np.flatnonzero(levels == level)
        fit = _fit(own)
        if len(rows):
            found = _predicted(fit, own, [params[row] for row in rows], formulas)
            table.iloc[rows] = pd.DataFrame(found, columns=table.columns, dtype=float).to_numpy()
    table["probability_feasible"] *= np.array([problem.objection(p) is None for p in params])
    return table


def sample(snapshot: Snapshot, designs: Any, draws: int, seed: int | None) -> xr.Dataset:
    import xarray as xr

    problem, params = snapshot.problem, read_designs(snapshot.problem, designs)
    draws = whole_number(draws, "draws", least=1)
    check_limit(len(params), MOST_JOINT, "designs in one sample")
    check_limit(draws * len(params) * len(problem.outputs), MOST_DRAWN, "numbers in one sample")
    rng = np.random.default_rng(snapshot.seed if seed is None else whole_number(seed, "seed", 0))
    level, *others = set(map(problem.levels.of, params)) or [problem.levels.last]
    if others:
        raise ValueError(f"One sample takes one level of {problem.levels.name!r}. Draw each apart.")
    snapshot = _at_level(snapshot, level)
    fit, values = _fit(snapshot), np.empty((draws, 0, len(problem.outputs)))
    if params:
        drawn = unwarped(fit.warps, fit.sample(problem.region.encode(params), draws, rng))
        values = _where_varied(snapshot, drawn)
    labels = designs.index if isinstance(designs, pd.DataFrame) else range(len(params))
    coords: dict[str, Any] = {"draw": range(draws), "design": np.asarray(labels)}
    entries = dict(zip(problem.outputs, np.moveaxis(values, -1, 0), strict=True))
    entries |= {n: np.array([design[n] for design in params], object) for n in problem.variables}
    outputs = {name: Expression.of_output(name, shape) for name, shape in problem.needed.items()}
    arrays, sizes = {}, (draws, len(params))
    for name, formula in (outputs | dict(problem.derived)).items():
        if not entries.keys() >= set(formula.names):  # it reads an output that has no model
            continue
        dims, shape = ["draw", "design"], formula.shape
        if shape != SCALAR:
            dims.append(f"{name}_entry")
            coords[dims[-1]] = (
                range(len(shape)) if is_list(shape) else [k.lstrip(".") for k in shape]
            )
        drawn = np.broadcast_to(formula.evaluate(entries), (*sizes, len(shape))[: len(dims)])
        # xarray keeps one set of names for the variables and the dimensions
        arrays[name + "_" * (name in coords)] = dims, drawn.copy()
    return xr.Dataset(arrays, coords)


def _formulas(problem: Problem) -> dict[str, Expression]:
    """Each entry of the problem's formulas that reads only variables and modelled outputs."""
    known = {*problem.variables, *problem.outputs}
    entries = {
        name + key: formula.entry(place)
        for name, formula in problem.derived.items()
        for place, key in enumerate(formula.shape)
    }
    return {name: entry for name, entry in entries.items() if known.issuperset(entry.names)}


def _at_level(snapshot: Snapshot, level: int) -> Snapshot:
    return replace(snapshot, history=snapshot.history.at(level))


def _fit(snapshot: Snapshot) -> Fit:
    rows, levels = len(snapshot.history.ids), snapshot.problem.levels
    where = f" at {levels.name} = {levels.values[len(snapshot.history.cheaper)]!r}" * bool(levels)
    if rows < 2 or not snapshot.problem.region.dim:
        raise ValueError(
            "Predictions need two complete trials and a variable that is not fixed; the study has "
            f"{counted(rows, 'complete trial')}{where}. Run or add more first."
        )
    if len(snapshot.problem.outputs) > MOST_MODELS:
        return cast(Fit, Interpolated(snapshot))
    return fit_study(snapshot.history, snapshot.settings, snapshot.state, snapshot.seed)[0]


def _predicted(
    fit: Fit, snapshot: Snapshot, params: list[Any], named: Mapping[str, Expression]
) -> dict[str, np.ndarray]:
    goals = snapshot.history.goals
    prediction = Prediction.of(fit, snapshot.problem.region.encode(params))
    mean, still = _where_varied(snapshot, prediction.mean), _are_still(snapshot)
    found = {f"{name}_mean": mean[:, j] for j, name in enumerate(goals.outputs)}
    found |= {
        f"{n}_sd": sd for n, sd in zip(goals.outputs, (prediction.sd * ~still).T, strict=True)
    }

    # Formulas, and the limits on the outputs that they read, are judged on the same draws.
    columns = {name: column for column, name in enumerate(goals.outputs)}
    formulas = {name_of(q): q for q in goals.quantities if q.name not in columns} | dict(named)
    read = {name for formula in formulas.values() for name in formula.names}
    lower, upper = np.full((2, len(goals.outputs)), [[-np.inf], [np.inf]])
    for quantity, limits in zip(goals.quantities, goals.unsigned_limits.T, strict=True):
        if quantity.name in columns and quantity.name not in read:
            lower[columns[quantity.name]], upper[columns[quantity.name]] = limits
    certain = (lower <= mean) & (mean <= upper)
    probability = np.where(still, certain, prediction.probability(lower, upper)).prod(axis=1)
    if formulas:
        normal = qmc.MultivariateNormalQMC(np.zeros(len(goals.outputs)), rng=snapshot.seed)
        scores, rows = normal.random(_FORMULA_DRAWS), []
        for row, design in enumerate(params):
            drawn = _where_varied(snapshot, prediction.of_design(row).at(scores))
            values = design | dict(zip(goals.outputs, drawn.T, strict=True))
            rows.append(_by_draws(goals, values, formulas, read))
        table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        found, probability = table | found, probability * table["probability_feasible"]
    return found | {"probability_feasible": probability}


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


def _are_still(snapshot: Snapshot) -> np.ndarray:
    """(m,) whether an output has only ever had one value."""
    outputs = snapshot.history.outputs
    return outputs.min(axis=0) == outputs.max(axis=0)


def _where_varied(snapshot: Snapshot, values: np.ndarray) -> np.ndarray:
    return np.where(_are_still(snapshot), snapshot.history.outputs[0], values)

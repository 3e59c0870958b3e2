"""The surrogate's predictions and draws for designs, in the user's units.

q: designs    m: outputs
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.designs import problem_for, read_designs
from pplsbo_ppl.analysis.netcdf import storable
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import counted
from pplsbo_ppl.observations import MOST_MODELS, Observations
from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.problem.shapes import SCALAR, is_list
from pplsbo_ppl.quantities.interpolated import Interpolated
from pplsbo_ppl.quantities.prediction import PARTS, predicted, where_varied
from pplsbo_ppl.surrogate.prediction import unwarped

if TYPE_CHECKING:
    import xarray as xr

    from pplsbo_ppl.surrogate.widening import ForReaders, Widened

MOST_JOINT = 2000  # designs in one sample, whose covariance is factorised
MOST_DRAWN = 100_000_000  # numbers in one sample


def predict(snapshot: Snapshot, designs: Any) -> pd.DataFrame:
    """Return NAME_mean, _sd, _low and _high for each output and formula, then probability_feasible.

    The probability is 0 for a design that breaks a bound or a known constraint.
    """
    snapshot = _for_designs(snapshot, designs)
    problem, goals = snapshot.problem, snapshot.data.goals
    params = read_designs(problem, designs)
    formulas = _formulas(problem)
    names = dict.fromkeys([*(each.label for each in goals.quantities), *goals.outputs, *formulas])
    columns = [f"{name}_{part}" for name in names for part in PARTS]
    index = designs.index if isinstance(designs, pd.DataFrame) else range(len(params))
    table = pd.DataFrame(np.nan, index, [*columns, "probability_feasible"])
    levels = np.array([*map(problem.levels.of, params)], dtype=int)
    for level in set(levels.tolist()) or [problem.levels.last]:
        posterior, results = _fit(snapshot, level)
        rows = np.flatnonzero(levels == level)
        if len(rows):
            asked = [params[row] for row in rows]
            found = predicted(posterior, results, asked, formulas, snapshot.seed)
            table.iloc[rows] = pd.DataFrame(found, columns=table.columns, dtype=float).to_numpy()
    table["probability_feasible"] *= np.array([problem.objection(p) is None for p in params])
    return table


def sample(snapshot: Snapshot, designs: Any, draws: int, seed: int | None) -> xr.Dataset:
    import xarray as xr

    snapshot = _for_designs(snapshot, designs)
    problem, params = snapshot.problem, read_designs(snapshot.problem, designs)
    draws = whole_number(draws, "draws", least=1)
    cases = len(snapshot.simulations.problem.cases) if snapshot.simulations else 1
    check_limit(len(params), MOST_JOINT // cases, "designs in one sample")
    check_limit(draws * len(params) * len(problem.outputs), MOST_DRAWN, "numbers in one sample")
    rng = np.random.default_rng(snapshot.seed if seed is None else whole_number(seed, "seed", 0))
    level, *others = set(map(problem.levels.of, params)) or [problem.levels.last]
    if others:
        raise ValueError(f"One sample takes one level of {problem.levels.name!r}. Draw each apart.")
    posterior, results = _fit(snapshot, level)
    values = np.empty((draws, 0, len(problem.outputs)))
    if params:
        drawn = posterior.sample(problem.region.encode(params), draws, rng)
        values = where_varied(results, unwarped(posterior.warps, drawn))
    labels = designs.index if isinstance(designs, pd.DataFrame) else range(len(params))
    coords: dict[str, Any] = {"draw": range(draws), "design": np.asarray(labels)}
    entries = dict(zip(problem.outputs, np.moveaxis(values, -1, 0), strict=True))
    entries |= {n: np.array([design[n] for design in params], object) for n in problem.variables}
    outputs = {name: Expression.of_output(name, shape) for name, shape in problem.needed.items()}
    arrays, sizes = {}, (draws, len(params))
    formulas = outputs | dict(problem.derived)
    vectors = [f"{name}_entry" for name, formula in formulas.items() if formula.shape != SCALAR]
    for given, name in storable(formulas, [*coords, *vectors]).items():
        formula = formulas[given]
        if not entries.keys() >= set(formula.names):  # it reads an output that has no model
            continue
        dims, shape = ["draw", "design"], formula.shape
        if shape != SCALAR:
            dims.append(f"{name}_entry")
            coords[dims[-1]] = (
                range(len(shape)) if is_list(shape) else [k.lstrip(".") for k in shape]
            )
        drawn = np.broadcast_to(formula.evaluate(entries), (*sizes, len(shape))[: len(dims)])
        arrays[name] = dims, drawn.copy()
    return xr.Dataset(arrays, coords)


def _for_designs(snapshot: Snapshot, designs: Any) -> Snapshot:
    """Designs that give no case and no uncertain input are predicted as a whole."""
    is_one_simulation = problem_for(snapshot.problem, designs) is snapshot.problem
    return snapshot if is_one_simulation else snapshot.by_design()


def _formulas(problem: Formulation) -> dict[str, Expression]:
    """Return each entry of a formula that reads only variables and modelled outputs."""
    known = {*problem.variables, *problem.outputs}
    entries = {
        name + key: formula.entry(place)
        for name, formula in problem.derived.items()
        for place, key in enumerate(formula.shape)
    }
    return {name: entry for name, entry in entries.items() if known.issuperset(entry.names)}


def fit_simulations(snapshot: Snapshot, level: int) -> tuple[Widened | Interpolated, Observations]:
    """Return the posterior of every output of a simulation at one level, and its results."""
    data = _rows_to_fit(snapshot, level)
    if len(snapshot.problem.outputs) > MOST_MODELS:
        return Interpolated(data, replace(snapshot, state={}).fit), data.results
    return snapshot.fit(data), data.results


def _fit(snapshot: Snapshot, level: int) -> tuple[ForReaders, Observations]:
    """Do as `fit_simulations`, for a snapshot of simulations or of designs."""
    if snapshot.simulations is None:
        return cast("tuple[ForReaders, Observations]", fit_simulations(snapshot, level))
    _rows_to_fit(snapshot.simulations, level)  # to refuse too few in the same words
    posterior, data = snapshot.modelled(level, every_output=True)
    return posterior, data.results


def _rows_to_fit(snapshot: Snapshot, level: int) -> Observations:
    data, levels = snapshot.data.thinned().up_to(level), snapshot.problem.levels
    if len(data.results) < 2 or not data.region.dim:
        where = f" at {levels.name} = {levels.values[level]!r}" if levels else ""
        raise ValueError(
            "Predictions need two complete trials and a variable that is not fixed; the study has "
            f"{counted(len(data.results), 'complete trial')}{where}. Run or add more first."
        )
    return data

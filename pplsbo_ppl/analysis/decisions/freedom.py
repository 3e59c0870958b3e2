"""How far each variable can move at little cost, and what each output does as one variable moves.

d: columns of the cube    r: quantities
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.decisions.questions import Neighbourhood, Questions, require_certain
from pplsbo_ppl.errors import Needless
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.variables import Categorical, Real
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.surrogate.prediction import NINETY

MOST_FREED = 30  # variables that are given a range, and that move to make room for each other
MOST_CURVES = 12  # variables
_STEPS = 15
_NEARLY = 2e-3  # in the cube: how far a solve that was cut short may be from its limits
_RETREATS = (np.arange(12)[:, None] / 12) ** 2  # shares of the way back, if it is further
_POINTS = 25  # of a curve


def find_freedom(questions: Questions, ranked: Sequence[str], allowance: float) -> pd.DataFrame:
    """Find each leading variable's range among feasible designs within `allowance` of the best.

    One range is what the surrogate expects, and a narrower one is what it is sure of.
    """
    require_certain(questions.snapshot)
    around, snapshot = questions.around_best, questions.snapshot
    region, results, best = around.region, snapshot.data.results, snapshot.best
    assert best is not None
    ordered = (name for name in ranked if not isinstance(region.variables[name], Categorical))
    chosen = set([*ordered][:MOST_FREED])
    if not chosen:
        raise Needless("No variable has a range.")
    names = [name for name in region.columns if name in chosen]
    columns = np.array([region.columns[name].start for name in names])

    level = snapshot.problem.sign * best.outputs[snapshot.problem.objective] + allowance
    tried = results.designs[results.feasible & (results.objective <= level)]
    sure = [around.centre, *([] if snapshot.noisy else tried)]
    sure += _extremes(around, sure, columns, BackOff(NINETY, NINETY), allowance)
    expected = sure + _extremes(around, sure, columns, BackOff(), allowance)
    (low, high), (sure_low, sure_high) = _ends(region, expected), _ends(region, sure)
    parts = {"value": best.params, "low": low, "high": high}
    parts |= {"sure_low": sure_low, "sure_high": sure_high}
    table = {key: [float(params[name]) for name in names] for key, params in parts.items()}
    return pd.DataFrame({"variable": names} | table)


def _extremes(
    around: Neighbourhood,
    known: list[np.ndarray],
    columns: np.ndarray,
    back_off: BackOff,
    allowance: float,
) -> list[np.ndarray]:
    """Push each column both ways, from the furthest design that is known to qualify. Many
    reach a bound with no help from the others, and need no solve."""
    level, programme = allowance / around.unit, replace(around.programme, steps=_STEPS)

    def qualifying(designs: np.ndarray) -> list[np.ndarray]:
        judged, slack = around.programme.judged(designs, back_off), min(_NEARLY, level / 4)
        return [each.design for each in judged if max(each.excess, each.level - level) <= slack]

    real = columns[around.region.continuous[columns]]
    alone = np.tile(around.centre, (2, len(real), 1))
    alone[:, range(len(real)), real] = [[0], [1]]
    found = known + (qualifying(np.concat(alone)) if len(real) else [])
    for column in columns:
        for way in (-1, 1):
            start = max(found, key=lambda design: way * design[column])
            if abs(start[column] - (way > 0)) < 1e-6:
                continue
            direction = -way * (np.arange(len(start)) == column)
            box = around.box(start, np.r_[real, column])
            end = programme.solve(start, box, back_off, (direction, level))
            if path := qualifying(end.design + _RETREATS * (start - end.design)):
                found.append(_stepped_back(around.region, path[0], column, way))
    return found[len(known) :]


def _stepped_back(region: Region, design: np.ndarray, column: int, way: int) -> np.ndarray:
    """Round a discrete or stepped variable back to the last level that it has passed."""
    snapped = region.snap(design)
    if way * (snapped[column] - design[column]) <= 1e-6:
        return snapped
    name = next(name for name, place in region.columns.items() if place.start == column)
    return min(region.steps(snapped, name), key=lambda step: way * step[column])


def _ends(region: Region, designs: list[np.ndarray]) -> list[dict]:
    return [region.params(end(designs, axis=0)) for end in (np.min, np.max)]


def find_curves(questions: Questions, ranked: Sequence[str]) -> pd.DataFrame:
    """Predict each quantity as one variable crosses its range and the others stay at the best."""
    require_certain(questions.snapshot)
    centre, quantities = questions.around_best.centre, questions.quantities
    region = questions.around_best.region
    names, values, designs = [], [], []
    for name in ranked[:MOST_CURVES]:
        variable, place = region.variables[name], region.columns[name]
        if isinstance(variable, Real):
            columns = np.union1d(np.linspace(0, 1, _POINTS), centre[place])[:, None]
        else:
            levels = np.linspace(0, variable.count - 1, _POINTS).round().astype(int)
            levels = np.union1d(levels, variable.levels(centre[None, place]))
            columns = variable.encode(variable.at(levels))
        moved = np.tile(centre, (len(columns), 1))
        moved[:, place] = columns
        if region.stepped[place.start]:
            moved = np.unique(region.snap(moved), axis=0)
        names += [name] * len(moved)
        values += region.decode(moved)[name].tolist()
        designs.append(moved)
    mean, variance, _ = quantities.moments(np.concat(designs))
    ends = [quantities.in_units(mean + score * np.sqrt(variance)) for score in (-NINETY, 0, NINETY)]
    low, predicted, high = np.sort(ends, axis=0).transpose(0, 2, 1).reshape(3, -1)
    outputs = quantities.data.quantity_names
    return pd.DataFrame(
        {
            "output": np.repeat(outputs, len(names)),
            "variable": names * len(outputs),
            "value": values * len(outputs),
            "predicted": predicted,
            "low": low,
            "high": high,
        }
    )

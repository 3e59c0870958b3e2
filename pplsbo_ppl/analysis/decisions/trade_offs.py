"""Where the surrogate puts the Pareto front, and what one objective costs in another along it.

From a design on the front, or from the middle of a gap, all the objectives are lowered together,
each in proportion to the front's extent. The multipliers at the end are the front's normal.

n: designs on the front    k: objectives
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pplsbo_ppl.analysis.decisions.prices import Linearised
from pplsbo_ppl.analysis.decisions.questions import Neighbourhood, Questions
from pplsbo_ppl.analysis.progress import knee_of, signed_front
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.surrogate.prediction import NINETY

_DESIGNS, _GAPS = 9, 5  # from which the front is looked for
_WIDE = 0.1  # a gap, as a share of the front's extent
_REACH = 0.3
_NOUGHT = 1e-6  # of the multipliers, whose sum is 1


@dataclass(frozen=True, eq=False)
class TradeOffs:
    estimated_front: pd.DataFrame
    trade_offs: pd.DataFrame


def find_trade_offs(questions: Questions) -> TradeOffs:
    snapshot = questions.snapshot
    values, pieces = signed_front(snapshot), questions.pieces
    names = [objective.name for objective in snapshot.problem.objectives]
    extents = questions.extents
    origins = [(row, values[row]) for row in _spread(values / extents)]
    if len(names) == 2:
        gaps = np.abs(np.diff(values / extents, axis=0)).max(axis=1)
        widest = (row for row in np.argsort(-gaps)[:_GAPS] if gaps[row] > _WIDE)
        origins += [(row, values[row : row + 2].mean(axis=0)) for row in widest]

    points: list[tuple] = []
    rates = []
    for point, (row, origin) in enumerate(sorted(origins, key=lambda each: each[1][0])):
        trial = snapshot.front[row]
        design, simulated = pieces.region.encode([trial.params])[0], (origin == values[row]).all()
        around = questions.along_front(design, origin)
        found = around.optimum.design
        ends = [around.objectives(found), *(_end(around, way * NINETY) for way in (-1, 1))]
        points += zip([point] * len(names), names, *ends, strict=True)
        if simulated and pieces.region.continuous.any():
            own = _rates(Linearised(around, found, len(names)), extents, snapshot.seed)
            rates += [(trial.id, name, *rate) for name, rate in zip(names[1:], own, strict=True)]
    return TradeOffs(
        pd.DataFrame(points, columns=["point", "output", "value", "hoped", "feared"]),
        pd.DataFrame(rates, columns=["id", "output", "rate", "low", "high"]),
    )


def _spread(scaled: np.ndarray) -> list[int]:
    """Pick the knee and the extremes, and then each time the row furthest from those picked."""
    rows = [*dict.fromkeys([knee_of(scaled), *scaled.argmin(axis=0).tolist()])]
    while len(rows) < _DESIGNS and (apart := cdist(scaled, scaled[rows]).min(axis=1)).any():
        rows.append(int(apart.argmax()))
    return rows


def _end(around: Neighbourhood, deviations: float) -> np.ndarray:
    """Return (k,) the objectives, if every prediction is so many standard deviations worse."""
    found = around.best(around.optimum.design, BackOff(deviations, deviations), _REACH)
    return around.objectives(found.design if found.holds else around.centre, deviations)


def _rates(linear: Linearised, extents: np.ndarray, seed: int) -> np.ndarray:
    """Return (k - 1, 3) what a unit of each other objective costs the first, with its interval."""
    owners = linear.around.pieces.sources[linear.near]
    moves = 1.0 * (owners == np.arange(len(extents))[:, None])
    weights = moves @ linear.multipliers
    errors = NINETY * linear.spreads(moves, np.zeros((len(moves), *linear.ends.shape)), seed)
    ends = weights[:, None] + errors[:, None] * [0, -1, 1]
    ends = np.where(ends > _NOUGHT, ends, 0) / extents[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return ends[1:] / ends[0, [0, 2, 1]]

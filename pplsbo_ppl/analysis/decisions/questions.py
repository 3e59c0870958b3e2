"""What the decisions about one study share: its surrogate, and its problem around a design.

Nothing is fitted, nor JAX loaded, until it is needed.

d: columns of the cube    p: pieces    k: objectives
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.designs import read_design
from pplsbo_ppl.analysis.progress import knee_trial, require_one_objective, signed_front
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import require_results, require_rows
from pplsbo_ppl.errors import Needless, Unavailable
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.quantities.programme import BackOff, Programme, Solution
from pplsbo_ppl.quantities.quantities import Quantities

_MOST_MOVED = 128  # columns of each kind in one solve, whose cost grows with their cube
_MOST_CARRIED = 200  # pieces, the nearest to their limits
_FLAT = 0.03  # the least slope by which a piece is scaled
_STEPS, _ROUNDS = 50, 4  # of SQP, and of moves in the discrete variables


class Neighbourhood:
    """The problem as the surrogate sees it around one design.

    The objective's `level` is 0 at that design. Each piece is scaled to about unit slope there, so
    that its value reads as a distance in the cube.
    """

    def __init__(self, pieces: Pieces, centre: np.ndarray, ray: np.ndarray | None = None) -> None:
        """Several objectives fall together along a `ray`: their (2, k) signed values at level 0,
        and their rises to level 1."""
        self.pieces, self.region, self.centre = pieces, pieces.region, centre.clip(0, 1)
        self.is_objective, sizes = pieces.is_objective, pieces.sizes
        mean, _, slopes = pieces.moments(self.centre[None], gradients=True)
        assert slopes is not None
        scales, offsets = np.linalg.norm(slopes[0, 0], axis=1).clip(_FLAT), np.zeros(len(pieces))
        for objective in range(pieces.quantities.count):
            own = np.flatnonzero(pieces.sources == objective)
            largest = own[mean[0, own].argmax()]
            if ray is None:
                offsets[own], scales[own] = mean[0, largest], scales[largest]
            else:
                offsets[own], scales[own] = ray[:, objective] / sizes[largest]
        self.units = sizes * scales  # (p,) in the user's
        values = (mean[0] - offsets) / scales
        carried = np.argsort(np.argsort(-values, kind="stable")) < _MOST_CARRIED
        self.programme = Programme(pieces, offsets, scales, _STEPS, carried)
        pulls = np.abs(slopes[0, 0]).T / scales @ np.exp(-10 * np.abs(values))
        self._leading = np.argsort(-pulls, kind="stable")  # columns, by their effect on what binds

    @property
    def unit(self) -> float:
        """Of the level, in the first objective's units."""
        return float(self.units[0])

    def objectives(self, design: np.ndarray, deviations: float = 0.0) -> np.ndarray:
        """Predict the (k,) objectives as the user states them, worsened by so many deviations."""
        pieces = self.pieces
        mean, variance, _ = pieces.moments(design[None])
        values = (mean + deviations * np.sqrt(variance))[0] * pieces.sizes
        signs = enumerate(pieces.quantities.goals.signs[: pieces.quantities.count])
        return np.array([sign * values[pieces.sources == place].max() for place, sign in signs])

    @cached_property
    def optimum(self) -> Solution:
        """The surrogate's optimum if there is one nearby, and else the centre."""
        found = self.best(self.centre, BackOff(), reach=0.3, on_grid=False)
        return found if found.holds else self.programme.judged(self.centre[None], BackOff())[0]

    def best(
        self, start: np.ndarray, back_off: BackOff, reach: float = 1.0, on_grid: bool = True
    ) -> Solution:
        """Solve from `start`, going no further than `reach` from the centre."""
        is_real = self.region.continuous[self._leading]
        moved = np.r_[self._leading[is_real][:_MOST_MOVED], self._leading[~is_real][:_MOST_MOVED]]
        box, rng = self.box(start, moved, reach), np.random.default_rng(0)
        solve = self.programme.optimum if on_grid else self.programme.without_grid
        return solve(start, box, back_off, rng, rounds=_ROUNDS)

    def box(self, start: np.ndarray, moved: np.ndarray, reach: float = 1.0) -> np.ndarray:
        """Return (2, d) bounds that hold all but the `moved` columns where `start` has them."""
        around = np.add.outer([-reach, reach], self.centre).clip(0, 1)
        return np.where(np.isin(np.arange(len(start)), moved), around, start)


def require_certain(snapshot: Snapshot) -> None:
    """Refuse a question that reaches far from the best design, where statistics are only rough."""
    if snapshot.has_uncertainty:
        raise Needless(
            "With uncertain inputs the surrogate is sharp only near the best design, so this is "
            'not estimated. See the diagnostics "estimates" and "nines".'
        )


class Questions:
    """Each part raises `Unavailable`, with the reason, if the study does not allow it yet."""

    def __init__(self, snapshot: Snapshot, design: Any = None) -> None:
        """Limits are priced at `design`: by default the best, or the knee of a front."""
        self.snapshot = snapshot
        self.named = None if design is None else read_design(snapshot.problem, design)

    @cached_property
    def quantities(self) -> Quantities:
        self._require_results()
        if not self.snapshot.data.region.dim:
            raise Unavailable("Every variable is fixed.")
        return Quantities(*self.snapshot.modelled())

    @cached_property
    def results(self) -> Observations:
        """The designs that have a result. With cases, the model fills in what was not
        simulated, and a design is feasible if it keeps its limits by those estimates."""
        if self.snapshot.simulations is None:
            return self.snapshot.data.results
        rows = self.quantities.results
        expected = rows.goals.within(rows.values) & rows.eligible
        is_judged = np.isin(rows.ids, self.snapshot.data.results.ids)
        return replace(rows, feasible=np.where(is_judged, rows.feasible, expected))

    def _require_results(self) -> None:
        data, simulations = self.snapshot.data, self.snapshot.simulations
        require_results(simulations.data if simulations else data)
        if simulations:
            tried = len(np.unique(simulations.data.results.firsts))
            require_rows(tried, "last-level design" if data.problem.levels else "design")

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces.as_written(self.quantities)

    @cached_property
    def around_best(self) -> Neighbourhood:
        require_one_objective(self.snapshot)
        if self.snapshot.best is None:
            self._require_results()
            raise Unavailable("No design is feasible yet.")
        return self.around(self.snapshot.best.params)

    @property
    def around_priced(self) -> Neighbourhood:
        if len(self.snapshot.problem.objectives) == 1:
            return self.around(self.named) if self.named else self.around_best
        params = self.named or knee_trial(self.snapshot).params
        design = self.pieces.region.encode([params])[0]
        signs = self.quantities.goals.signs[: self.quantities.count]
        return self.along_front(design, signs * self.around(params).objectives(design))

    def around(self, params: Mapping[str, Any]) -> Neighbourhood:
        return Neighbourhood(self.pieces, self.pieces.region.encode([params])[0])

    def along_front(self, design: np.ndarray, origin: np.ndarray) -> Neighbourhood:
        """Lower the objectives together from their signed values at `origin`, each in proportion
        to the front's extent."""
        return Neighbourhood(self.pieces, design, np.array([origin, self.extents]))

    @cached_property
    def extents(self) -> np.ndarray:
        """The front's extent in each objective, or the results' spread where it has none."""
        extents, pieces = np.ptp(signed_front(self.snapshot), axis=0), self.pieces
        spreads = [pieces.sizes[pieces.sources == place][0] for place in range(len(extents))]
        return np.where(extents > 0, extents, spreads)

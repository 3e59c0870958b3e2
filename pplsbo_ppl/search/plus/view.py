"""What a step sees: the problem on the surrogate, and the rows that it may set out from.

n: rows    q: designs    d: columns of the cube    p: pieces
"""

import zlib
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.observations import Status
from pplsbo_ppl.quantities.pieces import FAILURE, Pieces
from pplsbo_ppl.quantities.programme import BackOff, Ball, Programme, Solution
from pplsbo_ppl.quantities.quantities import ASSURED, Quantities
from pplsbo_ppl.search.tuning import Tuning

MILD_PENALTY = 3.0  # for rows that no descent has multipliers for
_NEAR = 1e-4  # a design this close to another, as a share of every range, all but repeats it
_FIRST_ROWS = 12  # which a search has not yet crowded round its best
_NARROW = 0.1  # a band between two limits, in standard deviations of its quantity


class View:
    """The rows are the results, and those complete rows of cheaper contexts that are `steering`.

    Each has a value for every piece: as observed or, if it is noisy or from another context, as
    the model estimates it. The model holds within the (2, d) `limits`, by default the cube.
    """

    def __init__(
        self,
        quantities: Quantities,
        tuning: Tuning,
        steering: np.ndarray | bool = False,
        limits: np.ndarray | None = None,
    ) -> None:
        self.quantities, self.data, self.tuning = quantities, quantities.data, tuning
        self.pieces = pieces = Pieces.of_goals(quantities)
        cube = np.outer([0.0, 1.0], np.ones(self.data.region.dim))
        self.limits = cube if limits is None else limits.clip(0, 1)
        self.is_limit = ~pieces.is_objective  # (p,)
        self.is_noisy = quantities.noisy[pieces.sources] & (pieces.sources >= 0)  # (p,)
        self._is_unsure = self.is_limit & (self.is_noisy | (pieces.owners == FAILURE))

        in_target = self.data.contexts == self.data.target
        self.rows = self.data.take((self.data.status == Status.COMPLETE) & (in_target | steering))
        self.is_real = self.rows.contexts == self.data.target  # (n,)
        values = np.nan_to_num(pieces.given(self.rows.designs, self.rows.outputs), nan=1e3)
        if (is_estimated := ~self.is_real[:, None] | self.is_noisy).any():
            values = np.where(is_estimated, pieces.moments(self.rows.designs).mean, values)
        values[np.ix_(self.is_real, pieces.owners == FAILURE)] = -1
        self.values = values.clip(-1e8, 1e8)  # (n, p)
        self.feasible = self.is_real & self.rows.feasible  # (n,) whether a row is known to be
        assurance = quantities.assurance
        self.feasible[self.is_real] &= assurance >= min(ASSURED, assurance.max())

    @cached_property
    def keys(self) -> np.ndarray:
        """(p,) a number for each piece that stays the same while screening changes the others."""
        names = [f"{p.expression.names[:3]}{p.sign}{p.limit}" for p in self.pieces.written]
        names += map(str, range(len(self.pieces) - len(names)))
        return np.array([zlib.crc32(name.encode()) for name in names])

    @cached_property
    def levels(self) -> np.ndarray:
        """(n,) the objective, on its scale."""
        return self.merit(self.values, 0.0)

    @cached_property
    def objectives(self) -> np.ndarray:
        """(n,) the same in the user's units, to be minimised."""
        return self.in_units(self.levels)

    @cached_property
    def best(self) -> int:
        """The best feasible row, or else the best by a mild penalty."""
        merits = np.where(self.feasible, self.levels, self.merit(self.values, MILD_PENALTY))
        return int(np.lexsort([merits, ~self.rows.eligible, ~self.feasible])[0])

    @cached_property
    def shares(self) -> np.ndarray:
        """(d,) how much each column matters to some output. They sum to 1."""
        relevance = self.quantities.posterior.relevance.max(axis=0)
        return relevance / relevance.sum()

    def in_units(self, levels: np.ndarray | float) -> np.ndarray:
        return self.quantities.unscaled(np.asarray(levels)[..., None])[..., 0]

    def level_of(self, objective: float) -> float:
        return float(self.quantities.scaled(np.array([objective]))[0])

    def merit(self, values: np.ndarray, penalties: np.ndarray | float) -> np.ndarray:
        """Return the exact penalty function of (…, p) values."""
        excess = (penalties * values.clip(0))[..., self.is_limit].sum(axis=-1)
        return values[..., self.pieces.is_objective].max(axis=-1) + excess

    def row(self, trial: int) -> int | None:
        """Return the row of the trial with this id, if it has one."""
        place = int(np.searchsorted(self.rows.ids, trial))
        return place if trial in self.rows.ids[place : place + 1] else None

    def scale(self, row: int) -> float:
        """Return the unit of gains: the objective's size or, if that is less, its gain so far."""
        value = self.objectives[row]
        gained = np.median(np.abs(self.objectives[:_FIRST_ROWS] - value))
        sizes = [size for size in (abs(value), gained) if size > 0]
        return float(min(sizes, default=1.0))

    def box(self, centre: np.ndarray, radius: float) -> np.ndarray:
        return np.clip([centre - radius, centre + radius], *self.limits)

    def pending_within(self, box: np.ndarray) -> np.ndarray:
        designs, real = self.data.pending.designs, self.data.region.continuous
        is_inside = (box[0] - 1e-9 <= designs) & (designs <= box[1] + 1e-9)
        return designs[is_inside[:, real].all(axis=1)]

    def failed_by_chance(self, trial: int) -> bool:
        failed, failures = self.data.failed.ids, self.quantities.failures
        return bool(failures and trial in failed[failures.by_chance[-len(failed) :]])

    def distances(self, designs: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return (q, any) the largest difference in one column, weighted by how much
        that matters."""
        weights = (self.shares / np.sort(self.shares)[-2:][0]).clip(max=1)
        return cdist(designs * weights, others * weights, "chebyshev")

    def is_new(self, design: np.ndarray) -> bool:
        return bool(self.data.region.is_new(design[None], self.data.taken)[0])

    def repeats(self, designs: np.ndarray) -> np.ndarray:
        """Tell (q,) whether a design all but equals one that is taken."""
        region = self.data.region
        # Discrete columns are stretched so far that no two of their values are near.
        stretch = np.where(region.continuous, 1, _NEAR / region.resolution)
        distances = cdist(designs * stretch, self.data.taken * stretch, "chebyshev")
        return distances.min(axis=1, initial=np.inf) < _NEAR

    def ranked(self, designs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Order designs by their values, the largest first, with the useless ones last."""
        is_barred = ~self.data.region.allows(designs)
        return designs[np.lexsort([-values, self.repeats(designs), is_barred])]

    def solve(
        self,
        start: np.ndarray,
        box: np.ndarray,
        beta: float,
        margin: float,
        rng: np.random.Generator,
        ball: Ball | None = None,
        programme: Programme | None = None,
    ) -> Solution:
        """Take `beta` standard deviations off the objective, and keep `margin` from the limits.

        With no margin, it aims at the inner half of a narrow band, such as an equality's.
        """
        if programme is None:
            sources = self.pieces.sources
            widths = (self.quantities.upper - self.quantities.lower)[sources]
            is_inset = self.is_limit & (sources >= 0) & (widths < _NARROW) & (margin <= 0)
            programme = Programme(self.pieces, np.where(is_inset, -widths / 4, 0))
        margins = np.where(self._is_unsure, max(margin, self.tuning.wide_margin), margin)
        back_off = BackOff(-beta, margins)
        return replace(programme, ball=ball).optimum(start, box, back_off, rng, self.data.taken)

    def likeliest(
        self, start: np.ndarray, box: np.ndarray, target: np.ndarray | float, least: float = -0.5
    ) -> np.ndarray:
        """See `Programme.likeliest`. No luck is counted on against failures or noise."""
        box = np.where(self.data.region.ordered, box, start)
        design = Programme(self.pieces).likeliest(start, box, target, least, ~self._is_unsure)
        return self.data.region.snap(design)

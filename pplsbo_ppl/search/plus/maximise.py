"""The best new designs that the region allows, by the acquisition.

The ascent knows only a box and linear walls. Here its peaks are rounded and repaired, compared
with their discrete neighbours, and polished in the continuous variables.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus.ascent import CANDIDATES, LANES, Lanes, Target, climb

_STEPS = 36
_POLISHES = 2
_APART = 1e-3  # from a pending design, whose result would tell as much
_BATCH = LANES * CANDIDATES


class Maximiser:
    def __init__(self, target: Target, region: Region, history: History, box: np.ndarray) -> None:
        self.target, self.region = target, region
        self.taken, self.pending = history.taken, history.pending
        self.box = np.where(region.continuous, box, [[0.0], [1.0]])
        self.walls = 0  # rows of linearised constraints, padded so that few shapes are compiled

    def search(
        self, candidates: np.ndarray, leader: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Designs, best first, and their log acquisitions. There may be none."""
        region = self.region
        snapped = region.snap(candidates.reshape(_BATCH, -1))
        peaks, values = self._climb(snapped.reshape(candidates.shape), self._ordered, leader[None])
        if region.continuous.all() and not region.constrained:
            pool = self._ranked(peaks, values)
            return pool if len(pool[0]) else self._scored(snapped)

        around = rng.permutation(region.neighbours(leader))[:_BATCH]
        pool = self._scored(region.repair(peaks), around, snapped[region.allows(snapped)])
        for _ in range(_POLISHES if len(pool[0]) else 0):
            around = rng.permutation(region.neighbours(pool[0][0]))[: _BATCH - LANES]
            polished = np.empty((0, region.dim))
            if region.continuous.any():  # a neighbour may shine only once the rest has adapted
                starts = np.resize(np.concat([pool[0][:2], around[:2], pool[0][2:]]), peaks.shape)
                lanes = np.repeat(starts[:, None], CANDIDATES, axis=1)
                polished = region.repair(self._climb(lanes, region.continuous, starts)[0])
            more = self._scored(polished, around)
            pool = self._ranked(*map(np.concat, zip(pool, more, strict=True)))
        return pool

    @property
    def _ordered(self) -> np.ndarray:
        """The columns along which a slope means something: all but the categorical ones."""
        ordered = np.ones(self.region.dim, bool)
        for columns in self.region.columns.values():
            ordered[columns] = columns.stop - columns.start == 1
        return ordered

    def _climb(
        self, candidates: np.ndarray, movable: np.ndarray, anchors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The known constraints are linearised at `anchors`: one for all lanes, or one each."""
        linearised = [self.region.linearise(anchor) for anchor in anchors]
        self.walls = max(self.walls, *(8 * -(-len(offsets) // 8) for _, offsets in linearised))
        lanes = self._lanes(candidates, movable)
        for lane in range(LANES):
            normals, offsets = linearised[lane % len(anchors)]
            lanes.normals[lane, : len(offsets)] = normals
            lanes.offsets[lane, : len(offsets)] = offsets
        return climb(self.target, lanes, _STEPS)[:2]

    def _scored(self, *groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        designs = np.concat(groups)
        values = np.empty(len(designs))
        for first in range(0, len(designs), _BATCH):
            batch = designs[first : first + _BATCH]
            filled = np.resize(batch, (LANES, CANDIDATES, self.region.dim))
            scores = climb(self.target, self._lanes(filled, self.region.continuous), 0).screened
            values[first : first + _BATCH] = scores.ravel()[: len(batch)]
        return self._ranked(designs, values)

    def _lanes(self, candidates: np.ndarray, movable: np.ndarray) -> Lanes:
        normals = np.zeros((LANES, self.walls, self.region.dim))
        lower, upper = self.box
        return Lanes(candidates, lower, upper, movable, normals, np.zeros((LANES, self.walls)))

    def _ranked(self, designs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(-values, kind="stable")
        order = order[self.region.is_new(designs[order], self.taken) & np.isfinite(values[order])]
        crowded = cdist(designs[order], self.pending).min(axis=1, initial=np.inf) < _APART
        return designs[order[~crowded]], values[order[~crowded]]

"""The best new designs that a region allows, by any function with gradients.

Gradient ascent knows only a box and linear walls. Here its optima are rounded and repaired,
compared with their discrete neighbours, and polished in the continuous variables.

l: restarts    c: candidates for each    d: columns of the cube
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.optimize.ascent import ascend

_POLISHES = 2
_NEIGHBOURS = 96  # that are scored at a time
_WALL = 1e6  # the stiffness of a known constraint; what is left of a breach is repaired
_APART = 1e-3  # from a pending design, whose result would tell as much

Pool = tuple[np.ndarray, np.ndarray]  # designs, best first, and their values


class Function(Protocol):
    """Of (q, d) designs. More is better."""

    def __call__(self, designs: np.ndarray) -> np.ndarray: ...

    def with_gradients(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Maximiser:
    function: Function
    region: Region
    box: np.ndarray  # (2, d); it holds the continuous columns only
    taken: np.ndarray  # (any, d)
    pending: np.ndarray  # (any, d)
    steps: int  # of each ascent

    def search(
        self,
        candidates: np.ndarray,
        starts: np.ndarray,
        centre: np.ndarray,
        rng: np.random.Generator,
    ) -> Pool:
        """From the best of each restart's (l, c, d) candidates, and from `starts`. The pool may be
        empty."""
        region = self.region
        snapped = region.snap(candidates.reshape(-1, region.dim))
        screened, walls = self.function(snapped), _Walls(region, centre[None])
        merits = (screened - walls.price(snapped)[0]).reshape(candidates.shape[:2])
        chosen = np.nan_to_num(merits, nan=-np.inf).argmax(axis=1)
        best, given = snapped.reshape(candidates.shape)[range(len(chosen)), chosen], starts
        optima, values = self._ascend(np.concat([best, given]), self._ordered, walls)
        if region.continuous.all() and not region.constrained:
            pool = self._ranked(optima, values)
            return pool if len(pool[0]) else self._ranked(snapped, screened)

        around = rng.permutation(region.neighbours(centre))[:_NEIGHBOURS]
        pool = self.scored(
            region.repair(np.concat([optima, given])), around, snapped[region.allows(snapped)]
        )
        for _ in range(_POLISHES if len(pool[0]) else 0):
            around = rng.permutation(region.neighbours(pool[0][0]))[:_NEIGHBOURS]
            polished = np.empty((0, region.dim))
            if region.continuous.any():  # a neighbour may shine only once the rest has adapted
                starts = np.concat([pool[0][:2], around[:2], pool[0][2:]])[: len(optima)]
                polished = self._ascend(starts, region.continuous, _Walls(region, starts))[0]
            more = self.scored(region.repair(polished), around)
            pool = self._ranked(*map(np.concat, zip(pool, more, strict=True)))
        return pool

    @property
    def _ordered(self) -> np.ndarray:
        """The columns along which a slope means something: all but the categorical ones."""
        ordered = np.ones(self.region.dim, bool)
        for columns in self.region.columns.values():
            ordered[columns] = columns.stop - columns.start == 1
        return ordered

    def _ascend(self, starts: np.ndarray, movable: np.ndarray, walls: "_Walls") -> Pool:
        def walled(designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self.function.with_gradients(designs)
            price, slopes = walls.price(designs)
            return values - price, gradients - slopes

        function = walled if self.region.constrained else self.function.with_gradients
        box = np.where(self.region.continuous, self.box, [[0.0], [1.0]])
        return ascend(function, starts, box, movable, self.steps)

    def scored(self, *groups: np.ndarray) -> Pool:
        """Those of the designs that are new, and not crowded by a pending one."""
        designs = np.concat(groups)
        return self._ranked(designs, self.function(designs) if len(designs) else np.empty(0))

    def _ranked(self, designs: np.ndarray, values: np.ndarray) -> Pool:
        order = np.argsort(-values, kind="stable")
        order = order[self.region.is_new(designs[order], self.taken) & np.isfinite(values[order])]
        crowded = cdist(designs[order], self.pending).min(axis=1, initial=np.inf) < _APART
        return designs[order[~crowded]], values[order[~crowded]]


class _Walls:
    """The known constraints, linearised at `anchors`: one for all the designs, or one for each."""

    def __init__(self, region: Region, anchors: np.ndarray) -> None:
        linearised = [region.linearise(anchor) for anchor in anchors]
        self.offsets = np.zeros((len(anchors), max(len(offsets) for _, offsets in linearised)))
        self.normals = np.zeros((*self.offsets.shape, region.dim))
        for anchor, (normals, offsets) in enumerate(linearised):
            self.normals[anchor, : len(offsets)] = normals
            self.offsets[anchor, : len(offsets)] = offsets

    def price(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its gradients."""
        breach = np.maximum(np.matvec(self.normals, designs) - self.offsets, 0)
        return _WALL * (breach**2).sum(axis=1), 2 * _WALL * np.vecmat(breach, self.normals)

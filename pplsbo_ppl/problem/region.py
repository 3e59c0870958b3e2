"""The part of the unit cube that the known constraints allow. Arrays are (n, dim).

Every result depends on the arguments alone, so that a resumed run repeats an unbroken one.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pplsbo_ppl.problem import projection
from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.initial import latin_hypercube
from pplsbo_ppl.problem.variables import Real, Value, Variable

MAX_GRID = 2_000_000  # a discrete space is listed in full if that takes no more numbers than this
SEEDS = 32  # how many designs are repaired to start a walk through a small region
ANCHORS = 4  # allowed designs to look for, whose differences show a thin region's shape


class Exhausted(RuntimeError):
    """Every allowed design has been proposed."""


class Known(Protocol):
    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return (n, any) from each variable's n values: at most 0 where the constraint holds."""


class Region(Cube):
    def __init__(
        self,
        variables: Mapping[str, Variable],
        known: Sequence[Known] = (),
        hints: Sequence[Mapping[str, Value]] = (),
    ) -> None:
        """`hints` are the params of designs that may lie in a region which is hard to find."""
        super().__init__(variables)
        self.known = tuple(known)
        self.constrained = bool(known)
        self._hints = hints

    @classmethod
    def cube(cls, dim: int) -> "Region":
        """Return the whole of the unit cube."""
        return cls({f"x{index}": Real(0, 1) for index in range(dim)})

    def allows(self, designs: np.ndarray) -> np.ndarray:
        """Tell which designs keep the known constraints, by the params that they decode to."""
        if not self.constrained or not len(designs):
            return np.ones(len(designs), dtype=bool)
        return np.all(self._excess(designs) <= 0, axis=1)

    def repair(self, designs: np.ndarray) -> np.ndarray:
        """Return an allowed design near each one, in order, or none if the region seems empty."""
        designs = self.snap(designs)
        broken = ~self.allows(designs)
        for row in np.flatnonzero(broken):
            designs[row] = self._repaired(designs[row])
        broken[broken] = ~self.allows(designs[broken])
        return designs[~broken]

    def neighbours(self, design: np.ndarray) -> np.ndarray:
        """Return the allowed designs one step or choice away in one discrete variable."""
        return self._allowed(self.adjacent(self.snap(design)))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` allowed designs, spread out. In a small discrete space some are equal."""
        drawn = self.snap(latin_hypercube(count, self.dim, rng))
        found = self._allowed(drawn)
        if len(found) < count:
            more = self._allowed(self.snap(rng.random((max(4 * count, 256), self.dim))))
            found = np.concatenate([found, more])
        if len(found) >= count:
            return found[:count]
        self.check()
        repaired = self.repair(drawn[: max(SEEDS - len(found), 0)])
        seeds = np.concatenate([found, repaired, self._anchors])
        walkers = seeds[np.arange(max(count, len(seeds))) % len(seeds)]
        return np.concatenate([found, self._walk(walkers, rng)[len(found) : count]])

    def first_new(
        self, candidates: np.ndarray, taken: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the first candidate that is new once repaired, a new design nearby, or any."""
        for designs in self._offers(np.asarray(candidates, dtype=float), rng):
            new = designs[self.is_new(designs, taken)]
            if len(new):
                return new[0]
        raise Exhausted(
            "The design space is exhausted: every design that the variables and the known "
            "constraints allow has been proposed. Widen them to go on."
        )

    def check(self) -> None:
        """Refuse known constraints that nothing seems to satisfy."""
        if self.constrained and not len(self._anchors):
            listed = "; ".join(str(constraint) for constraint in self.known)
            raise ValueError(
                f"Found no design within the bounds that satisfies the known constraints "
                f"({listed:.500}). Check that they agree with each other and with the bounds. A "
                "function is easier to satisfy if it returns a number (at most 0 where it holds) "
                "than if it returns True or False. If you know such a design, give it as init=."
            )

    def _offers(self, candidates: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for candidate in candidates:
            yield self.repair(candidate[None])
        for wanted in self.repair(candidates[:1]):
            yield rng.permutation(self._allowed(self.nudged(wanted)))
            yield rng.permutation(self.neighbours(wanted))
            for reach in (1e-3, 1e-2, 0.1, 0.3):
                yield self._allowed(self.snap(wanted + reach * rng.normal(size=(16, self.dim))))
        yield self.sample(16, rng)
        if self._listable:
            yield rng.permutation(self._allowed(self.grid()))
        else:
            yield from (self.sample(256, rng) for _ in range(8))

    @property
    def _listable(self) -> bool:
        return self.count * self.dim <= MAX_GRID

    def _excess(self, designs: np.ndarray) -> np.ndarray:
        values = self.decode(designs)
        return np.hstack([constraint.excess(values) for constraint in self.known])

    def _allowed(self, designs: np.ndarray) -> np.ndarray:
        return designs[self.allows(designs)]

    def _repaired(self, design: np.ndarray) -> np.ndarray:
        moved = projection.project(self, self._excess, design)
        if not self.allows(moved[None])[0] and (self.discrete or self.stepped.any()):
            moved = self._searched(moved)
        if self.allows(moved[None])[0] or not len(self._anchors):
            return moved
        nearest = self._anchors[np.linalg.norm(self._anchors - design, axis=1).argmin()]
        return projection.bisect(self, self._excess, design, nearest)

    def _searched(self, design: np.ndarray) -> np.ndarray:
        moved = projection.evolve(self, self._excess, design, np.random.default_rng(0))
        if self.allows(moved[None])[0]:
            return moved
        return projection.project(self, self._excess, moved)

    @cached_property
    def _anchors(self) -> np.ndarray:
        """A few allowed designs, found by ever more costly means; none if all of them fail."""
        rng, found = np.random.default_rng(0), np.empty((0, self.dim))
        for designs in self._guesses(rng):
            found = np.concatenate([found, self._allowed(designs)])
            if len(found) >= (1 if self._listable else ANCHORS):
                break
        for _ in range(0 if self._listable else 8):
            if not len(found):
                found = self._allowed(self._searched(self.snap(rng.random(self.dim)))[None])
        return found[:SEEDS]

    def _guesses(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        starts = self.snap(rng.random((256, self.dim)))
        yield np.concatenate([self.snap(self.encode(self._hints)), starts])
        if not self.dim:
            return
        for start in starts[: 2 * ANCHORS]:
            yield projection.project(self, self._excess, start)[None]
        if self._listable:
            yield rng.permutation(self.grid())
            return
        # A constraint that only says yes or no gives no direction. Small regions tend to lie
        # along the diagonal, in a corner, or where the variables are in order.
        for _ in range(8):
            spread = rng.random((256, self.dim))
            diagonal = rng.uniform(-0.2, 1.2, (256, 1)).clip(0, 1)
            for centre in (diagonal, rng.integers(0, 2, spread.shape)):
                yield self.snap(centre + 10 ** rng.uniform(-4, 0, (256, 1)) * (spread - centre))
            yield self.snap(np.vstack([np.sort(spread), -np.sort(-spread), spread]))
        for _ in range(32):
            yield self.snap(rng.random((min(2048, 16384 // self.dim), self.dim)))

    def _walk(self, walkers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Spread allowed designs through the region, by a random walk.

        Steps along the differences between walkers suit its shape however thin it is. The steps
        in random directions let them leave the span of those differences.
        """
        count = len(walkers)
        for iteration in range(64):
            other, another = rng.permutation(walkers), rng.permutation(walkers)
            size = rng.random((count, 1))
            if iteration == 0:  # off the boundary, where repaired designs lie
                step = size / 2 * (walkers.mean(axis=0) - walkers)
            elif iteration % 2:
                step = size**2 * (other - another)
            else:
                step = 1e-4**size * rng.normal(size=walkers.shape)
            moved = self.snap(walkers + step)
            walkers = np.where(self.allows(moved)[:, None], moved, walkers)
        return walkers

"""What passes between a study and a method. Importing this does not load JAX.

n: complete trials    d: columns of the unit cube    m: outputs    r: quantities of the `Goals`
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.region import Region

MOST_ROWS = 1000  # that a model is conditioned on
_MOST_CHEAPER = 400  # at all the cheaper levels of fidelity together
MOST_MODELS = 200  # of outputs; where there are more, only some get one
_MOST_COVARIANCES = 30_000_000  # outputs times rows²
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, modulo 1

State = Mapping[str, np.ndarray]  # a cache: a method must also work from an empty one


class Lacking(NamedTuple):
    """Trials that succeeded before the problem needed all of today's outputs."""

    designs: np.ndarray  # (any, d)
    outputs: np.ndarray  # (any, m) NaN where they have none


@dataclass(frozen=True, eq=False)
class History:
    """The trials so far, oldest first. Designs are in the unit cube, though old ones may not be."""

    problem: Problem
    ids: np.ndarray  # (n,)
    designs: np.ndarray  # (n, d)
    outputs: np.ndarray  # (n, m) finite, as the simulator returned them
    values: np.ndarray  # (n, r) finite, with the goals' signs
    eligible: np.ndarray  # (n,) whether the design is within today's bounds and known constraints
    feasible: np.ndarray  # (n,) whether it is within every limit as well
    failed: np.ndarray  # (any, d) designs that made the simulator fail
    pending: np.ndarray  # (any, d) designs whose results are awaited
    partial: np.ndarray  # (failed, m) the outputs that they still returned, and else NaN
    noisy: bool | None = None  # the user's word
    aims: Goals | None = None  # what `outputs` and `values` hold; by default, the problem's own
    # Where the problem has levels of fidelity, the fields above hold the last one's trials alone.
    cheaper: tuple["History", ...] = ()  # the other levels', in order
    costs: tuple[float, ...] = (1.0,)  # of each level, over the last one's; inf if it is never run
    left: float = np.inf  # of the budget
    lacking: Lacking | None = None

    @classmethod
    def of(cls, designs: np.ndarray, outputs: np.ndarray) -> Self:
        """Rows of [f, g1, g2, …] in the unit cube, where f is minimised and no g may exceed 0."""
        limits = [f"g{column} <= 0" for column in range(1, outputs.shape[1])]
        problem = Problem(Region.cube(designs.shape[1]).variables, "f", limits)
        ids, feasible, none = (
            np.arange(len(designs)),
            outputs[:, 1:].max(1, initial=0) <= 0,
            designs[:0],
        )
        return cls(
            problem, ids, designs, outputs, outputs, ids >= 0, feasible, none, none, outputs[:0]
        )

    def take(self, rows: np.ndarray) -> Self:
        """With only some of the complete trials."""
        names = ("ids", "designs", "outputs", "values", "eligible", "feasible")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def at(self, level: int) -> "History":
        """As if the levels of fidelity ended at this one."""
        own = (*self.cheaper, self)[level]
        return replace(own, cheaper=self.cheaper[:level], costs=self.costs[: level + 1])

    def narrowed(self, aims: Goals, kept: np.ndarray) -> Self:
        """With only the outputs of `aims`, whose quantities stand for the `kept` ones."""
        columns = [self.goals.columns[name] for name in aims.outputs]
        outputs, partial = self.outputs[:, columns], self.partial[:, columns]
        lacking = self.lacking and self.lacking._replace(outputs=self.lacking.outputs[:, columns])
        return replace(
            self,
            outputs=outputs,
            partial=partial,
            lacking=lacking,
            values=self.values[:, kept],
            aims=aims,
        )

    def thinned(self, most: int = MOST_ROWS) -> Self:
        """No more rows than an exact Gaussian process can afford: those nearest the best, the
        latest, and a choice of the rest that changes little from one proposal to the next."""
        most = min(most, int((_MOST_COVARIANCES / min(self.outputs.shape[1], MOST_MODELS)) ** 0.5))
        latest = slice(-(most // 3), None)
        cheaper = tuple(level.thinned(_MOST_CHEAPER // len(self.cheaper)) for level in self.cheaper)
        history = replace(
            self, failed=self.failed[latest], partial=self.partial[latest], cheaper=cheaper
        )
        if self.lacking:
            room = max(most - len(self.ids), most // 3)
            history = replace(history, lacking=Lacking(*(part[-room:] for part in self.lacking)))
        if len(self.ids) <= most:
            return history
        goals, best = self.goals, self.leading
        distances = np.linalg.norm(self.designs - self.designs[best], axis=1)
        order = self.ids * _GOLDEN % 1
        order[np.argpartition(distances, most // 3)[: most // 3]] = order[-(most // 10) :] = -1
        if goals.count > 1:  # its front takes the place of the best one's neighbours
            order, front = self.ids * _GOLDEN % 1, self.front
            order[front[:: 1 + len(front) // (most // 2)]] = order[-(most // 10) :] = -1
        return history.take(np.sort(np.argpartition(order, most)[:most]))

    @cached_property
    def goals(self) -> Goals:
        return self.aims or Goals.of(self.problem)

    @property
    def objective(self) -> np.ndarray:
        """(n,) the first, to be minimised."""
        return self.values[:, 0]

    @property
    def leading(self) -> int:
        """The row that is best in the first objective, or else the least violating."""
        beyond = self.goals.excess(self.values).clip(0)
        violation = (beyond / (np.ptp(self.values, axis=0) + 1e-300)).sum(axis=1)
        return int(np.lexsort([self.objective, violation, ~self.eligible, ~self.feasible])[0])

    @cached_property
    def front(self) -> np.ndarray:
        """The feasible rows that none dominates, as observed, in order of the first objective."""
        rows = np.flatnonzero(self.feasible)
        return rows[front_of(self.values[rows, : self.goals.count])]

    @property
    def taken(self) -> np.ndarray:
        """Every design that must not be proposed again. One that lacks an output may be."""
        return np.concatenate([self.designs, self.failed, self.pending])


@dataclass(frozen=True)
class Proposal:
    design: np.ndarray  # (d,) allowed by the region, and not taken
    state: State = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # JSON data, kept with the trial
    level: int = -1  # of fidelity


class Method(Protocol):
    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        """The next design, as a pure function of the arguments. Needs two complete trials."""


def flatten(tree: Any, name: str) -> dict[str, np.ndarray]:
    """Nested named tuples of numbers and arrays as a `State`, under dotted names."""
    if not isinstance(tree, tuple):
        return {name: np.asarray(tree)}
    parts = (flatten(part, f"{name}.{key}") for key, part in tree._asdict().items())  # type: ignore[attr-defined]
    return {key: leaf for part in parts for key, leaf in part.items()}


def restore(blank: Any, name: str, state: State) -> Any:
    """What `flatten` saved, or else `blank`. An array that is empty there may have any length."""

    def fits(key: str, like: np.ndarray) -> bool:
        if key not in state or (saved := np.asarray(state[key])).ndim != like.ndim:
            return False
        free = int(like.shape[:1] == (0,))
        return saved.shape[free:] == like.shape[free:] and bool(np.isfinite(saved).all())

    def filled(like: Any, key: str) -> Any:
        if isinstance(like, tuple):
            return like._make(filled(part, f"{key}.{k}") for k, part in like._asdict().items())  # type: ignore[attr-defined]
        return np.asarray(state[key], like.dtype) if np.ndim(like) else type(like)(state[key])

    return (
        filled(blank, name) if all(fits(*pair) for pair in flatten(blank, name).items()) else blank
    )

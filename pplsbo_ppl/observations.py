"""The simulations so far, as the arrays that models and methods learn from. No JAX.

n: rows    d: columns of the unit cube    m: outputs    r: quantities of the `Goals`
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.front import front_of
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.region import Region

MOST_MODELS = 200  # of outputs; where there are more, only some get one
REPLICATE_DISTANCE = 1e-5  # in the unit cube, from a design to the one that repeats it
_MOST_ROWS = 1000  # that a model is conditioned on
_MOST_CHEAPER_ROWS = 400  # at all the cheaper levels of fidelity together
MOST_COVARIANCES = 30_000_000  # outputs times rows²
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, modulo 1
_STEEPEST = 30.0  # standard deviations per unit distance; a smooth output stays far below
_NONE: Any = None  # the default of a column that only some problems have
_relaxation_of = lru_cache(maxsize=4)(Relaxation)
_BY_ROW = (
    *("ids", "designs", "contexts", "cases", "firsts"),
    *("status", "outputs", "values", "eligible", "feasible"),
)


class Status(IntEnum):
    COMPLETE = 0
    PARTIAL = 1  # it succeeded before the problem needed all of today's outputs
    FAILED = 2  # it may still have returned some outputs
    PENDING = 3


class Header(NamedTuple):
    """What the columns of the designs are called."""

    labels: tuple[str, ...]  # (d,) such as "web" or "alloy=6061"
    owners: tuple[str, ...]  # (d,) the variable that each belongs to


@dataclass(frozen=True, eq=False)
class Observations:
    """A row for each simulation, oldest first.

    A row's context is what the simulator was given besides the design: its level of fidelity.
    Only the results in the `target` context can be best. A case and uncertain inputs are contexts
    that the models take for more columns, after those of the design.
    """

    problem: Formulation
    goals: Goals  # what the columns of `outputs` and `values` hold
    ids: np.ndarray  # (n,) of the trials
    designs: np.ndarray  # (n, d) in the unit cube, unless the bounds have since been narrowed
    contexts: np.ndarray  # (n,)
    status: np.ndarray  # (n,)
    outputs: np.ndarray  # (n, m) as the simulator returned them; NaN where it gave none
    values: np.ndarray  # (n, r) with the goals' signs; finite in complete rows
    eligible: np.ndarray  # (n,) whether the design is within today's bounds and known constraints
    feasible: np.ndarray  # (n,) whether it is within every limit as well
    target: int = 0
    noisy: bool | np.ndarray | None = None  # the user's word, or (m,) flags that are known
    table_header: Header | None = None  # for rows from a table, which has no problem to name them
    most_covariances: int = MOST_COVARIANCES  # that `thinned` leaves
    cases: np.ndarray = _NONE  # (n,) with cases; -1 for one that has changed since
    firsts: np.ndarray = _NONE  # (n,) with cases: the id of the first trial of the same design

    @classmethod
    def of(cls, designs: np.ndarray, outputs: np.ndarray) -> Self:
        """Make complete rows of [f, g1, g2, …], where f is minimised and no g may exceed 0."""
        count, width = outputs.shape
        return cls(
            problem=Formulation(Region.cube(designs.shape[1]).variables, "y0"),
            goals=Goals.standard([f"y{column}" for column in range(width)]),
            ids=np.arange(count),
            designs=designs,
            contexts=np.zeros(count, int),
            status=np.full(count, Status.COMPLETE),
            outputs=outputs,
            values=outputs,
            eligible=np.ones(count, bool),
            feasible=outputs[:, 1:].max(axis=1, initial=0) <= 0,
        )

    @classmethod
    def of_table(
        cls,
        ids: np.ndarray,
        designs: np.ndarray,
        outputs: np.ndarray,
        header: Header,
        output_names: Sequence[str],
    ) -> Self:
        """Make complete rows in a table's own units, with no bounds and no limits.

        Their `problem` is a placeholder. To fit a model, scale the designs and pass them to `of`.
        """
        rows = cls.of(np.zeros((len(ids), 1)), outputs[:, :1])
        goals = replace(Goals.standard(output_names), upper=np.full(len(output_names), np.inf))
        return replace(
            rows,
            goals=goals,
            ids=ids,
            designs=designs,
            outputs=outputs,
            values=outputs,
            table_header=header,
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def region(self) -> Region:
        return self.problem.region

    @property
    def relaxation(self) -> Relaxation:
        return _relaxation_of(self.region)

    @property
    def objective(self) -> np.ndarray:
        """(n,) the first, to be minimised."""
        return self.values[:, 0]

    @cached_property
    def unsigned_values(self) -> np.ndarray:
        """(n, r) the quantities in the user's signs."""
        return self.values * self.goals.signs

    @property
    def quantity_names(self) -> tuple[str, ...]:
        """(r,) what the user calls each quantity."""
        return self.goals.outputs if self.table_header else self.problem.quantity_names

    @cached_property
    def header(self) -> Header:
        if self.table_header:
            return self.table_header
        columns = self.region.columns
        owners = (name for name, place in columns.items() for _ in range(place.start, place.stop))
        return Header(tuple(self.region.labels), tuple(owners))

    def take(self, rows: np.ndarray) -> Self:
        """Keep some rows, given as numbers or as a mask."""
        arrays = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def at(self, context: int) -> Self:
        """Keep the rows of one context, and make it the target."""
        return replace(self.take(self.contexts == context), target=context)

    def up_to(self, level: int | None) -> Self:
        """Keep the rows of a level and the cheaper ones, and make it the target. None keeps all."""
        return self if level is None else replace(self.take(self.contexts <= level), target=level)

    def with_goals(self, goals: Goals, values: np.ndarray) -> Self:
        """Keep the outputs that other `goals` read, with the (n, r) `values` of those."""
        columns = [self.goals.columns[name] for name in goals.outputs]
        noisy = self.noisy[columns] if isinstance(self.noisy, np.ndarray) else self.noisy
        outputs = self.outputs[:, columns]
        return replace(self, goals=goals, outputs=outputs, values=values, noisy=noisy)

    def with_outputs(self, columns: Sequence[int]) -> Self:
        """Keep some outputs for a model, which reads no quantity."""
        names = tuple(self.goals.outputs[column] for column in columns)
        return self.with_goals(replace(self.goals, outputs=names), self.values)

    @cached_property
    def results(self) -> Self:
        """The complete rows in the target context."""
        return self.take(self._in_target(Status.COMPLETE))

    @cached_property
    def failed(self) -> Self:
        """The failed rows in the target context."""
        return self.take(self._in_target(Status.FAILED))

    @cached_property
    def pending(self) -> Self:
        """The rows whose results are awaited, in every context."""
        return self.take(self.status == Status.PENDING)

    @cached_property
    def informative(self) -> Self:
        """The rows in the target context that have some output. The complete ones come first."""
        rows = np.flatnonzero((self.contexts == self.target) & np.isfinite(self.outputs).any(1))
        return self.take(rows[np.argsort(self.status[rows] != Status.COMPLETE, kind="stable")])

    @property
    def taken(self) -> np.ndarray:
        """The designs that must not be proposed again in the target context."""
        return self.designs[self.contexts == self.target]

    def ranking(
        self, objective: np.ndarray | None = None, risk: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Order complete rows, best first: the feasible by their `risk` and then by their
        `objective`, and the others by their violations, each as a share of its quantity's range."""
        ranges = np.ptp(self.values, axis=0) + 1e-300
        with np.errstate(over="ignore"):  # a limit may lie absurdly far off
            violation = (self.goals.excess(self.values).clip(0) / ranges).sum(axis=1)
        shortfall = np.where(self.feasible, risk, violation)
        objective = self.objective if objective is None else objective
        return np.lexsort([objective, shortfall, ~self.eligible, ~self.feasible])

    @cached_property
    def front(self) -> np.ndarray:
        """The feasible rows that none dominates, as observed, in order of the first objective."""
        rows = np.flatnonzero(self.feasible)
        return rows[front_of(self.values[rows, : self.goals.count])]

    @property
    def leaders(self) -> np.ndarray:
        """The front among complete rows, or else the one row that is best or least violating."""
        if not len(self) or (self.goals.count > 1 and self.feasible.any()):
            return self.front
        return self.ranking()[:1]

    @property
    def least_violating(self) -> int | None:
        """The id of the result within the bounds that breaks the limits least, if there is one."""
        results = self.results
        return int(results.ids[results.ranking()[0]]) if results.eligible.any() else None

    @cached_property
    def noisy_outputs(self) -> np.ndarray:
        """(m,) whether each output is noisy in the target context.

        A model also calls a jump noise, which is no ground for overruling a result. So noise counts
        as shown only once most pairs of replicates disagree. The user's word holds for the
        objectives, and for the other outputs until there are replicates.
        """
        if isinstance(self.noisy, np.ndarray):
            return self.noisy
        first, second = replicates(self.results.designs).T
        if not len(first):
            return np.full(len(self.goals.outputs), bool(self.noisy))
        outputs = self.results.outputs / np.abs(self.results.outputs).max(axis=0).clip(1e-300)
        explained = _STEEPEST * REPLICATE_DISTANCE * outputs.std(axis=0) + 1e-13
        unequal = np.abs(outputs[first] - outputs[second]) > explained
        return (2 * unequal.sum(axis=0) > len(first)) | (bool(self.noisy) & self.goals.in_objective)

    def thinned(self) -> Self:
        """Keep no more rows than an exact Gaussian process can afford."""
        kept = np.ones(len(self), bool)
        for context in np.unique(self.contexts):
            most = most_rows(self.outputs.shape[1], self.most_covariances)
            if context != self.target:
                most = min(most, _MOST_CHEAPER_ROWS // max(self.target, 1))
            own = self.contexts == context
            complete = np.flatnonzero(own & (self.status == Status.COMPLETE))
            partial = np.flatnonzero(own & (self.status == Status.PARTIAL))
            failed = np.flatnonzero(own & (self.status == Status.FAILED))
            kept[failed[: -(most // 3)]] = False
            kept[partial[: -max(most - len(complete), most // 3)]] = False
            if len(complete) > most:
                kept[complete[self.take(complete)._by_priority(most)[most:]]] = False
        return self if kept.all() else self.take(kept)

    def _by_priority(self, most: int) -> np.ndarray:
        """Order complete rows, of which `most` are to be kept. The best one's neighbours or else
        the front come first, with the latest. The order of the rest changes little as rows come."""
        order = self.ids * _GOLDEN % 1
        if self.goals.count > 1:
            order[self.front[:: 1 + len(self.front) // (most // 2)]] -= 1
        else:
            distances = np.linalg.norm(self.designs - self.designs[self.ranking()[0]], axis=1)
            nearest = np.argsort(distances, kind="stable")[: most // 3]
            order[nearest] = np.linspace(-1, 0, len(nearest), endpoint=False)
        order[-(most // 10) :] -= 1
        return np.argsort(order, kind="stable")

    def _in_target(self, status: Status) -> np.ndarray:
        return (self.contexts == self.target) & (self.status == status)


def most_rows(outputs: int, covariances: int = MOST_COVARIANCES) -> int:
    """Return how many rows the models of so many outputs can afford."""
    return min(_MOST_ROWS, int((covariances / min(outputs, MOST_MODELS)) ** 0.5))


def replicates(designs: np.ndarray) -> np.ndarray:
    """Return (any, 2) the pairs of rows whose designs are all but equal."""
    from scipy.spatial import KDTree  # slow to import, and quick commands do without it

    return KDTree(designs).query_pairs(2 * REPLICATE_DISTANCE, output_type="ndarray")

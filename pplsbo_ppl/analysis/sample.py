"""The complete rows of a study or a table, as named arrays. No JAX.

n: rows    d: columns of the designs    m: outputs
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.constraints import Constraint
from pplsbo_ppl.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Sample:
    ids: np.ndarray  # (n,) of the trials, oldest first, or the numbers of a table's rows
    designs: np.ndarray  # (n, d); a study's are in its unit cube, though old ones may not be
    outputs: np.ndarray  # (n, m) finite, in the user's units and signs; objectives first
    columns: tuple[str, ...]  # (d,) such as "web" or "alloy=6061"
    owners: tuple[str, ...]  # (d,) the variable that each column belongs to
    output_names: tuple[str, ...]  # (m,)
    lower: np.ndarray  # (m,) limits on the outputs; infinite where there is none
    upper: np.ndarray  # (m,)
    feasible: np.ndarray  # (n,)
    objectives: int = 1
    row: str = "complete row"  # what messages call one

    def take(self, rows: np.ndarray) -> Self:
        fields = ("ids", "designs", "outputs", "feasible")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    def thinned(self, most: int, seed: int) -> Self:
        """At most `most` rows, picked at random and kept in order."""
        return self.take(np.sort(np.random.default_rng(seed).permutation(len(self.ids))[:most]))


def quantity_names(problem: Problem) -> tuple[str, ...]:
    """Of the objectives, as they were written, and then of each other limited quantity."""
    limited = [*dict.fromkeys(problem.quantities)][len(problem.objectives) :]
    return *(objective.name for objective in problem.objectives), *(each.label for each in limited)


def written_limits(problem: Problem) -> list[Constraint]:
    """One for each entry of a vector, with the modelled ones first."""
    return [*problem.modelled, *problem.known_limits]


def row_name(problem: Problem) -> str:
    return "last-level result" if problem.levels else Sample.row


def sample_of(snapshot: Snapshot) -> Sample:
    """The trials that a model may learn from, with their quantities as the store judged them."""
    results, region = snapshot.data.results, snapshot.problem.region
    goals = results.goals
    lower, upper = goals.unsigned_limits
    return Sample(
        ids=results.ids,
        designs=results.designs,
        outputs=results.values * goals.signs,
        columns=tuple(region.labels),
        owners=tuple(name for name, at in region.columns.items() for _ in range(at.start, at.stop)),
        output_names=quantity_names(results.problem),
        lower=lower,
        upper=upper,
        feasible=results.feasible,
        objectives=goals.count,
        row=row_name(snapshot.problem),
    )

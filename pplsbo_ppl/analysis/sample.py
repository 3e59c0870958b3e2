"""The complete rows of a study or a table, as named arrays. No JAX.

n: rows    d: columns of the designs    m: outputs
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.problem.expression import Expression


@dataclass(frozen=True, eq=False)
class Sample:
    ids: np.ndarray  # (n,) of the trials, oldest first, or the numbers of a table's rows
    designs: np.ndarray  # (n, d); a study's are in its unit cube, though old ones may not be
    outputs: np.ndarray  # (n, m) finite, in the user's units and signs; the objective is first
    columns: tuple[str, ...]  # (d,) such as "web" or "alloy=6061"
    owners: tuple[str, ...]  # (d,) the variable that each column belongs to
    output_names: tuple[str, ...]  # (m,)
    lower: np.ndarray  # (m,) limits on the outputs; infinite where there is none
    upper: np.ndarray  # (m,)
    feasible: np.ndarray  # (n,)

    def take(self, rows: np.ndarray) -> Self:
        fields = ("ids", "designs", "outputs", "feasible")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    def thinned(self, most: int, seed: int) -> Self:
        """At most `most` rows, picked at random and kept in order."""
        return self.take(np.sort(np.random.default_rng(seed).permutation(len(self.ids))[:most]))


def name_of(quantity: Expression) -> str:
    return quantity.name or quantity.text


def sample_of(snapshot: Snapshot, every_output: bool = False) -> Sample:
    """The trials that a model may learn from, with the objective and each limited quantity once.

    `every_output` adds the outputs that appear only inside a constraint's formula.
    """
    problem, region = snapshot.problem, snapshot.problem.region
    limits = dict(
        zip(problem.quantities, zip(problem.lower, problem.upper, strict=True), strict=True)
    )
    for name in problem.outputs if every_output else ():
        limits.setdefault(Expression.named(name), (-np.inf, np.inf))

    trials, designs = [snapshot.trials[i] for i in snapshot.history.ids], snapshot.history.designs
    outputs = np.array(
        [[quantity.evaluate(t.params | t.outputs) for quantity in limits] for t in trials]
    ).reshape(len(trials), len(limits))
    lower, upper = np.array(list(limits.values())).T
    return Sample(
        ids=np.array([trial.id for trial in trials], dtype=int),
        designs=designs,
        outputs=outputs,
        columns=tuple(region.labels),
        owners=tuple(name for name, at in region.columns.items() for _ in range(at.start, at.stop)),
        output_names=tuple(map(name_of, limits)),
        lower=lower,
        upper=upper,
        feasible=np.array([trial.feasible for trial in trials], dtype=bool),
    )

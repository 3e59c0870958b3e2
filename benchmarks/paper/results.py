"""The record of finished runs, which all the experiments share."""

import sys
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from benchmarks import records
from benchmarks.paper.cases import Case, Record, Run, perform
from benchmarks.paper.plan import EXPERIMENTS

NAME = "paper_runs"


@dataclass(frozen=True)
class Group:
    """The finished runs of an experiment that differ only in their seeds."""

    case: Case  # whose seed means nothing
    curves: np.ndarray  # (seed, evaluation) the best feasible objective so far
    records: list[Record]

    @property
    def start(self) -> int:
        return self.records[0]["start"]

    @property
    def label(self) -> str:
        latent_dim = self.case.latent_dim
        return self.case.method + (f", d_z = {latent_dim}" if latent_dim else "")

    def evaluations_to(self, target: float) -> np.ndarray:
        """For each seed, when the target was first beaten; infinite if it never was."""
        beaten = self.curves < target
        return np.where(beaten.any(axis=1), beaten.argmax(axis=1) + 1, np.inf)


def _finished() -> dict[Case, Record]:
    return {Case(**record["case"]): record for record in records.load(NAME)}


def complete(runs: Iterable[Run]) -> None:
    """Perform those that are not on record, each as far as any experiment needs its case."""
    finished = _finished()
    for run in runs:
        if run.case not in finished or not run.is_answered_by(finished[run.case]):
            others = [other for other in chain(*EXPERIMENTS.values()) if other.case == run.case]
            record = finished[run.case] = perform(run, *others)
            records.append(NAME, record)
            print(*record["case"].values(), f"{run.curve(record)[-1]:.4g}", file=sys.stderr)


def groups(runs: Iterable[Run]) -> list[Group]:
    finished, alike = _finished(), defaultdict(list)
    for run in runs:
        if run.case in finished and run.is_answered_by(finished[run.case]):
            alike[replace(run.case, seed=0)].append((run, finished[run.case]))
    return [
        Group(case, np.array([run.curve(r) for run, r in pairs]), [r for _, r in pairs])
        for case, pairs in alike.items()
    ]

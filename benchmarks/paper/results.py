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
    target: float

    @property
    def start(self) -> int:
        return self.records[0]["start"]

    @property
    def label(self) -> str:
        latent_dim, prior_rows = self.case.latent_dim, self.case.prior_rows
        label = self.case.method + (f", d_z = {latent_dim}" if latent_dim else "")
        return label + ("" if prior_rows is None else f", prior_rows = {prior_rows}")

    @property
    def best(self) -> np.ndarray:
        """For each seed. A run stops at its target, so how far below it lands is left out."""
        return np.maximum(self.curves[:, -1], self.target)

    def iterations_to(self, target: float) -> np.ndarray:
        """For each seed, the designs after the start until one beat `target`; else infinite."""
        beaten = self.curves[:, self.start - 1 :] < target
        return np.where(beaten.any(axis=1), beaten.argmax(axis=1), np.inf)

    @property
    def iterations(self) -> np.ndarray:
        return self.iterations_to(self.target)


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
        Group(
            case,
            np.array([run.curve(r) for run, r in pairs]),
            [r for _, r in pairs],
            pairs[0][0].target,
        )
        for case, pairs in alike.items()
    ]

"""A study as one run of the evaluation loop sees it; see run/ledger.py for the protocol."""

import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pplsbo_ppl.api.best import pick_best
from pplsbo_ppl.api.proposer import Proposer
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.ledger import Standing
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.holder import RELEASED, Holder, is_held
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.outputs import plain, read_outputs, storable
from pplsbo_ppl.store.provenance import ASSUMED
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.store.trial_index import TrialIndex

_SEARCHED = ("fill", "search")  # the origins of the trials that can try a run's patience


class StudyLedger:
    def __init__(self, proposer: Proposer, find_headroom: Callable[[float], Any]) -> None:
        self._find_headroom = find_headroom
        self._proposer, self._store = proposer, proposer.store
        self._holder = Holder(self.folder)

    @property
    def folder(self) -> Path | None:
        return self._store.folder

    def following(self) -> AbstractContextManager[None]:
        return self._store.following()

    @property
    def problem(self) -> Formulation:
        return self._store.problem

    @property
    def mark(self) -> dict[str, Any]:
        return self._holder.mark

    def entries(self) -> list[Entry]:
        return self._store.current()

    def adopt(self) -> Trial | None:
        self._proposer.check_functions()
        with self._store.writing() as connection:
            entries = self._store.entries
            pending = (entries[number] for number in entries.ids("pending"))
            entry = next((entry for entry in pending if _is_orphan(entry, self.folder)), None)
            if entry is None:
                return None
            self._store.update(connection, entry, holder=self._holder.mark)
            self._holder.held.add(entry.trial.id)
        return entry.snapshot()

    def claim(self, budget: int) -> Trial | None:
        before = set(self._holder.held)
        try:
            return self._proposer.propose(budget, self._holder)
        except BaseException:
            self._holder.held &= before
            raise

    def tell(
        self, trial: Trial, outputs: Mapping[str, Any], notes: Mapping[str, Any] = {}
    ) -> Trial:
        read = read_outputs(outputs, self._store.problem_of(trial))
        return self._finish(trial, read, None, notes)

    def fail(self, trial: Trial, reason: str, notes: Mapping[str, Any] = {}) -> Trial:
        return self._finish(trial, {}, storable(reason), notes)

    def release(self, trial: Trial, outputs: Mapping[str, Any] | None = None) -> None:
        try:
            with self._store.writing() as connection:
                entry = self._store.find(trial)
                if entry.trial.state == "pending":
                    kept = plain(outputs) if outputs else entry.record.outputs
                    self._store.update(connection, entry, holder=RELEASED, outputs=kept)
        finally:
            self._holder.held.discard(trial.id)

    def estimate(self) -> float | None:
        best = pick_best(self._proposer, noisy=None, fit=True)
        return best.outputs[self.problem.objective] if best else None

    def headroom(self, margin: float) -> float | None:
        return None if (found := self._find_headroom(margin)) is None else found.high

    def standing(self) -> Standing:
        with self._store.reading() as connection:
            entries, problem = self._store.entries, self._store.problem
            queued = len(schema.read_queue(connection))
            best, progress = entries.best, entries.last_progress
            front, question = len(entries.front), entries.question
            ended, last = ("complete", "failed"), problem.levels.last
            spent = sum(map(entries.spent, ended))
            complete = entries.count("whole", "counts", level=last)
            searched = entries.count_designs("whole", "informative", "search", level=last)
            results = entries.count("whole", "informative", level=last)
            unimproved = 0 if progress is None else _designs_since(entries, progress, last)
        return Standing(
            objective=problem.objective,
            maximize=problem.maximize,
            finished=math.ceil(spent - SLACK),
            complete=complete,
            best=best.trial.outputs[problem.objective] if best else None,
            unimproved=unimproved,
            spent=spent,
            searched=searched,
            front=front,
            question=question,
            results=results,
            queued=queued,
        )

    def _finish(
        self, trial: Trial, outputs: Mapping[str, Any], error: str | None, notes: Mapping[str, Any]
    ) -> Trial:
        folder = self.folder
        try:
            return self._commit(trial, outputs, error, notes)
        except (OSError, ValueError):
            if self.folder == folder:
                raise
        return self._commit(trial, outputs, error, notes)  # it was renamed during the transaction

    def _commit(
        self, trial: Trial, outputs: Mapping[str, Any], error: str | None, notes: Mapping[str, Any]
    ) -> Trial:
        with self._store.writing() as connection:
            entry = self._store.find(trial)
            if entry.trial.state == "pending":  # or else the user has told it meanwhile
                simulated = {**notes, ASSUMED: None}  # its solver had every variable of today
                self._store.finish(connection, entry, outputs, error, simulated)
        self._holder.held.discard(trial.id)
        return self._store.trial(trial.id)


def _designs_since(entries: TrialIndex, number: int, level: int) -> int:
    """Count the finished designs that have tried a run's patience since a trial.

    With cases, none has while the search holds a better design that it has yet to confirm.
    """
    if any(entries[n].trial.diagnostics.get("unconfirmed") for n in entries.ids("search")[-1:]):
        return 0
    ended = itertools.product(("complete", "failed"), _SEARCHED)
    return sum(entries.count_designs(*each, "counts", level=level, after=number) for each in ended)


def _is_orphan(entry: Entry, folder: Path | None) -> bool:
    mark = entry.record.holder
    return mark is not None and not entry.dropped and not is_held(mark, entry.trial.id, folder)

"""A study as one run of the evaluation loop sees it; see run/ledger.py for the protocol."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.api.best import observed_best
from pplsbo_ppl.api.proposer import Proposer
from pplsbo_ppl.run.ledger import Standing
from pplsbo_ppl.store.holder import RELEASED, Holder, is_held
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.outputs import plain, read_outputs, storable
from pplsbo_ppl.store.trial import Trial


class StudyLedger:
    def __init__(self, proposer: Proposer) -> None:
        self._proposer, self._store = proposer, proposer.store
        self._holder = Holder()

    @property
    def folder(self) -> Path | None:
        return self._store.folder

    def adopt(self) -> Trial | None:
        self._proposer.check_functions()
        with self._store.writing() as connection:
            entry = next(filter(_is_orphan, self._store.entries), None)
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

    def tell(self, trial: Trial, outputs: Mapping[str, Any]) -> Trial:
        return self._finish(trial, read_outputs(outputs, self._store.problem), None)

    def fail(self, trial: Trial, reason: str) -> Trial:
        return self._finish(trial, {}, storable(reason))

    def release(self, trial: Trial, outputs: Mapping[str, Any] | None = None) -> None:
        try:
            with self._store.writing() as connection:
                entry = self._store.find(trial)
                if entry.trial.state == "pending":
                    kept = plain(outputs) if outputs else entry.record.outputs
                    self._store.update(connection, entry, holder=RELEASED, outputs=kept)
        finally:
            self._holder.held.discard(trial.id)

    def standing(self) -> Standing:
        entries, problem = self._store.current(), self._store.problem
        finished = [e.trial for e in entries if e.counts and e.trial.state != "pending"]
        best = observed_best(entries)
        since = best.trial.id if best else len(entries)
        return Standing(
            objective=problem.objective,
            maximize=problem.maximize,
            finished=len(finished),
            complete=sum(trial.state == "complete" for trial in finished),
            best=best.trial.outputs[problem.objective] if best else None,
            stale=sum(trial.id > since and trial.origin != "initial" for trial in finished),
        )

    def _finish(self, trial: Trial, outputs: Mapping[str, Any], error: str | None) -> Trial:
        with self._store.writing() as connection:
            entry = self._store.find(trial)
            if entry.trial.state == "pending":  # or else the user has told it meanwhile
                self._store.finish(connection, entry, outputs, error)
        self._holder.held.discard(trial.id)
        return self._store.trial(trial.id)


def _is_orphan(entry: Entry) -> bool:
    mark = entry.record.holder
    return mark is not None and not entry.dropped and not is_held(mark, entry.trial.id)

"""The next design: from the initial design, from space filling, or from the method.

A method computes while the database is free, and its design is stored only after a second look
at the study. The design and the method's next state go into one transaction, and every random
choice follows from the seed and the number of proposals, so a resumed run repeats an unbroken one.
"""

import sqlite3
import threading
import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.api.contexts import another_context, as_proposed, next_owed, spread_out
from pplsbo_ppl.api.planned import (
    filling_level,
    level_plan,
    next_planned,
    next_repeat,
    take_enqueued,
)
from pplsbo_ppl.api.start import Params, moved_inside, region_of
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.problem.initial import Start
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.search import methods
from pplsbo_ppl.search.methods import Method, Proposal
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.store import schema
from pplsbo_ppl.store.holder import Holder
from pplsbo_ppl.store.outputs import plain
from pplsbo_ppl.store.store import Store
from pplsbo_ppl.store.trial import Origin, Trial
from pplsbo_ppl.store.trial_index import TrialIndex
from pplsbo_ppl.surrogate.settings import absence

MODELS = threading.RLock()  # NumPyro's stack of handlers is shared between threads
_ATTEMPTS = 3  # at a proposal that no other process overtakes; the last one stands
_NEIGHBOURS = 500  # how many of the latest designs a filling one keeps away from
_PLAN, _FILL, _METHOD, _CONTEXT = range(4)  # independent streams of random numbers


class Proposer:
    def __init__(
        self, store: Store, settings: Settings, start: Start | list[Params] | None, seed: int
    ) -> None:
        self.store, self.settings, self.start, self.seed = store, settings, start, seed
        self.region = region_of(store.problem.designed, start)
        self.levels = store.problem.levels
        self._lock = threading.RLock()
        self._has_warned = False
        self._own = 0  # how many of the user's initial designs the study is known to hold

    @property
    def tag(self) -> str:
        """The problem and the settings, for which alone a cache that bears it is good."""
        return f"{self.store.fingerprint}-{self._settings_tag}"

    def propose(self, budget: int | None = None, holder: Holder | None = None) -> Trial | None:
        """Store a new pending trial and return it; None if `budget` is spent."""
        self.check_functions()
        with self._lock:
            number = self._store_next(budget, holder)
        self.warn_of_penalties()
        return None if number is None else self.store.trial(number)

    def warn_of_penalties(self) -> None:
        """Warn, once, of results that look like stand-ins for a failure."""
        if not self._has_warned:
            with self.store.reading():
                note = self.store.entries.penalties.note
            if note:
                self._has_warned = True
                warnings.warn(note, stacklevel=4)

    def check_functions(self) -> None:
        """Refuse to send out designs without the Python code that the study was made with."""
        if self.store.study["problem"]["functions"] and not self.store.problem.functions:
            raise ValueError(
                "This study has constraints that are Python functions, which a file cannot hold. "
                "To propose designs, resume it with Study(problem, path=...)."
            )
        if lost := self.store.problem.absent:
            raise ValueError(
                f"This study's formula {lost[0]!r} is a Python function, which a file cannot hold. "
                "To propose designs, resume it with Study(problem, path=...)."
            )
        if absent := absence(self.settings.surrogate):
            raise ValueError(
                f"{absent} To propose designs, resume it with Study(problem, path=..., "
                "surrogate=...), or from its study file."
            )

    def snapshot(self, connection: sqlite3.Connection) -> Snapshot:
        """Return what the models learn from and what the last proposal left, without the trials."""
        return Snapshot(
            problem=self.store.problem,
            trials=(),
            best=None,
            data=self.store.entries.observations(self.store.study.get("noisy")),
            state=schema.unpack(schema.read_cache(connection, "method", self.tag) or {}),
            model=self.settings.model,
            options=self.settings.described(),
            seed=self.seed,
        )

    def _store_next(self, budget: int | None, holder: Holder | None) -> int | None:
        proposal, seen, attempts = None, 0, 0
        while True:
            with self.store.writing() as connection:
                entries = self.store.entries
                left = np.inf if budget is None else budget - entries.spent()
                if left < 1 - SLACK:
                    return None
                if params := take_enqueued(connection, self.store.problem):
                    return self._append(connection, params, "queued", holder)
                repeat = next_repeat(self.store.problem, entries)
                if params := repeat or self._initial(entries, left):
                    return self._append(connection, params, "initial", holder)
                complete = entries.count("informative", "whole", level=self.levels.last)
                if complete < 2 or not self.region.dim:
                    level = filling_level(self.levels, entries, self.settings.tuning, left)
                    return self._append(connection, self._filling(entries, level), "fill", holder)
                if attempts and (len(entries) == seen or attempts == _ATTEMPTS):
                    return self._accept(connection, proposal, entries, holder)
                past, seen = self.snapshot(connection), len(entries)
                key = int(self._rng(_METHOD, entries.proposed).integers(2**31))
            proposal, attempts = self._search(past, key, left), attempts + 1

    def _initial(self, entries: TrialIndex, left: float) -> Params | None:
        if params := self._wanted(entries):
            return params
        if isinstance(self.start, list) and not self.levels:
            return None
        design = self._next_in_plan(entries, left)
        return design and self._spread_out(design, entries)

    def _wanted(self, entries: TrialIndex) -> Params | None:
        """Return the baseline or one of the user's initial designs, if that is still to be sent."""
        problem = self.store.problem
        own = self.start if isinstance(self.start, list) else []
        baseline = problem.baseline
        if baseline and problem.designed.objection(baseline):
            baseline = None
        if problem.has_contexts:
            wanted = [baseline, *own] if baseline else own
            return next_owed(problem, entries, wanted, self._context_rng(entries))
        if baseline and not entries.count("baseline"):
            return baseline
        while self._own < len(own) and entries.holds(own[self._own]):
            self._own += 1
        return own[self._own] if self._own < len(own) else None

    def _next_in_plan(self, entries: TrialIndex, left: float) -> Params | None:
        if self.levels:
            due = next_planned(self.levels, entries, len(self._plan), self.settings.tuning, left)
            return self._planned(*due, entries) if due and self.region.dim else None
        began_with_baseline = np.isin(entries.ids("initial")[:1], entries.ids("baseline")).any()
        count = entries.proposed - entries.count("queued") - int(began_with_baseline)
        if self.store.problem.has_contexts:
            proposed = sum(map(entries.count_designs, ("initial", "fill", "search")))
            count = proposed - int(began_with_baseline)
        added = entries.count_designs("informative", "whole", "added") if self.start is None else 0
        return self._planned(count, 0, entries) if count + added < len(self._plan) else None

    def _planned(self, row: int, level: int, entries: TrialIndex) -> Params | None:
        """Return a row of the plan, or else a new design; None if a cheap level has none left."""
        candidates = self.region.snap(self._plan[row][None])
        if self.region.constrained:
            candidates = moved_inside(self._plan[row], self._inside[row], self.region)
        if len(new := candidates[self.region.is_new(candidates, entries.taken(level))]):
            return self.levels.at(self.region.params(new[0]), level)
        if level == self.levels.last:
            return self._farthest(entries, level)
        with suppress(Exhausted):
            return self._farthest(entries, level)
        return None

    def _filling(self, entries: TrialIndex, level: int) -> Params:
        """Return a design that fills space at `level`, or at the last if `level` has had all."""
        if level < self.levels.last:
            with suppress(Exhausted):
                return self._spread_out(self._farthest(entries, level), entries)
        try:
            return self._spread_out(self._farthest(entries, self.levels.last), entries)
        except Exhausted:
            if params := another_context(self.store.problem, entries, self._context_rng(entries)):
                return params
            raise

    def _spread_out(self, design: Params, entries: TrialIndex) -> Params:
        return spread_out(self.store.problem, entries, design, self._context_rng(entries))

    def _context_rng(self, entries: TrialIndex) -> np.random.Generator:
        return self._rng(_CONTEXT, entries.proposed)

    def _farthest(self, entries: TrialIndex, level: int) -> Params:
        """Return the one of a few allowed designs that is farthest from those taken."""
        candidates = self.region.sample(16, self._rng(_METHOD, entries.proposed))
        others = entries.taken(level)[-_NEIGHBOURS:]
        room = [((others - design) ** 2).sum(axis=1).min(initial=np.inf) for design in candidates]
        return self._first_new(candidates[np.argsort(room, kind="stable")[::-1]], entries, level)

    def _search(self, past: Snapshot, key: int, left: float) -> Proposal | None:
        """Return the method's proposal, or None. One bad fit should not end a long run."""
        if len(past.data.results) < 2:  # the rest returned penalties
            return None
        try:
            with MODELS:
                # A design is judged by all of its trials, so such a method thins them by itself.
                data = past.data if past.problem.has_contexts else past.data.thinned()
                proposal = self._method.propose(data, self.region, past.state, key, left)
            if not np.isfinite(proposal.design).all():
                raise FloatingPointError("its design is not finite")
        except Exhausted:  # it also counts old designs that differ only in a variable now fixed
            return None
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            message = f"The method failed ({error}), so this design only fills space."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
            return None
        return proposal

    def _accept(
        self,
        connection: sqlite3.Connection,
        proposal: Proposal | None,
        entries: TrialIndex,
        holder: Holder | None,
    ) -> int:
        state = schema.pack(proposal.state) if proposal else {}
        schema.write_cache(connection, "method", self.tag, state)
        params = proposal and self._params_of(proposal, entries)
        if not (proposal and params):
            filling = self._filling(entries, self.levels.last)
            return self._append(connection, filling, "fill", holder)
        return self._append(connection, params, "search", holder, plain(proposal.diagnostics))

    def _params_of(self, proposal: Proposal, entries: TrialIndex) -> Params | None:
        """Return a proposal's params; None if they have meanwhile been sent in every case."""
        level, problem = proposal.context % len(self.levels.values), self.store.problem
        if not problem.has_contexts:
            return self._first_new(np.asarray(proposal.design)[None], entries, level)
        if not len(allowed := self.region.repair(np.asarray(proposal.design)[None])):
            return None
        return as_proposed(problem, entries, allowed[0], level, proposal.case, proposal.scores)

    def _append(
        self,
        connection: sqlite3.Connection,
        params: Params,
        origin: Origin,
        holder: Holder | None,
        diagnostics: dict[str, Any] | None = None,
    ) -> int:
        number, mark = len(self.store.entries), holder.mark if holder else None
        record = schema.Record(
            number, "pending", origin, params, holder=mark, diagnostics=diagnostics or {}
        )
        self.store.append(connection, [record])
        if holder:
            holder.held.add(number)
        return number

    def _first_new(self, candidates: np.ndarray, entries: TrialIndex, level: int) -> Params:
        rng = self._rng(_FILL, entries.proposed)
        design = self.region.first_new(candidates, entries.taken(level), rng)
        return self.levels.at(self.region.params(design), level)

    def _rng(self, stream: int, count: int) -> np.random.Generator:
        return np.random.default_rng([stream, count, self.seed])

    @cached_property
    def _settings_tag(self) -> str:
        return schema.fingerprint(self.settings.described())

    @cached_property
    def _plan(self) -> np.ndarray:
        if not self.region.dim:
            return np.empty((1, 0))
        if (observed := self.store.problem.observed) and self.start is None:
            return observed.plan(self.region, self._rng(_PLAN, 0))
        if self.levels and (self.start is None or isinstance(self.start, list)):
            tuning, rng = self.settings.tuning, self._rng(_PLAN, 0)
            return level_plan(self.levels, self.region.dim, tuning, rng)
        assert not isinstance(self.start, list)
        start = self.start or methods.default_start(self.settings, self.region.dim)
        return start.generate(self.region.dim, self._rng(_PLAN, 0))

    @cached_property
    def _inside(self) -> np.ndarray:
        return self.region.sample(len(self._plan), self._rng(_PLAN, 1))

    @cached_property
    def _method(self) -> Method:
        return methods.build(self.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Proposer, (self.store, self.settings, self.start, self.seed)

"""A study's entries, with arrays beside them so that no step of a run loops over the trials."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.numerics.arrays import without_gaps
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.front import front_of, last_progress
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.penalties import Penalties
from pplsbo_ppl.store.database import Damaged
from pplsbo_ppl.store.designs import Designs
from pplsbo_ppl.store.judgement import Entry

_NAMES = [
    *("pending", "complete", "failed"),  # the state
    *("initial", "fill", "search", "added", "queued"),  # the origin
    "whole",  # complete, with every output that is needed today
    "eligible",
    "counts",  # it counts towards the budget
    "informative",  # a model can learn from it, in or out of today's bounds
    "contender",  # it is feasible and not excluded, so it may be the best
    "baseline",  # it has the baseline's design
    "within",  # it keeps the bounds and every limit, at whichever level
    "partial",  # complete, but without an output that is needed today
    "current",  # there is no call to simulate its design again
]
_FLAGS = {name: 1 << place for place, name in enumerate(_NAMES)}


class TrialIndex:
    """Entries by id. Use it only inside a transaction, where no other thread changes it."""

    def __init__(self, problem: Formulation, entries: Iterable[Entry] = ()) -> None:
        self._problem, self._goals = problem, Goals.of(problem)
        self._count = len(problem.objectives)
        self._entries: list[Entry] = []
        self._flags = np.zeros(0, dtype=np.uint32)
        self._cases = np.zeros(0, int)
        self._firsts = np.zeros(0, int)  # the id of the first trial of each one's design
        self.designs = Designs(problem)  # empty without cases or uncertain inputs
        self.has_a_design_in_every_case = False
        self._levels, self._costs = np.zeros(0, dtype=np.int8), np.zeros(0)
        self._designs = np.zeros((0, problem.region.dim))
        self._values = np.zeros((0, len(problem.quantities)))
        self._outputs = np.zeros((0, len(problem.outputs)))
        self._params: set[tuple[Any, ...]] = set()
        for entry in entries:
            self.put(entry)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def __getitem__(self, number: int) -> Entry:
        return self._entries[number]

    def put(self, entry: Entry) -> None:
        """Add the next entry, or replace an earlier one."""
        trial, number = entry.trial, entry.trial.id
        if not 0 <= number <= len(self):
            raise Damaged(f"trial {len(self)} is missing")
        if number == len(self._flags):
            self._grow(2 * number + 16)
        problem = self._problem
        kept = (problem.lower <= entry.values) & (entry.values <= problem.upper)
        placed = trial.eligible or np.isfinite(entry.design).all()
        flags = {
            trial.state: True,
            trial.origin: True,
            "whole": trial._is_whole,
            "eligible": trial.eligible,
            "partial": bool(entry.lacks),
            "current": not (entry.lacks or entry.stale),
            "counts": trial.origin != "added" and not entry.dropped,
            "informative": placed and not (trial.excluded or entry.dropped or entry.stale),
            "baseline": self._problem.is_baseline(trial.params) and not entry.stale,
            "within": trial._is_whole and trial.eligible and kept.all(),
            "contender": trial.feasible and not trial.excluded,
        }
        self._flags[number] = sum(_FLAGS[name] for name, is_set in flags.items() if is_set)
        self._designs[number], self._values[number] = entry.design, entry.values
        self._outputs[number] = entry.outputs
        self._levels[number] = problem.levels.of(trial.params)
        self._costs[number] = problem.levels.cost(trial.params)
        if trial.state != "pending":
            self.__dict__.pop("penalties", None)
        self._params.add(tuple(trial.params.values()))
        self._entries[number : number + 1] = [entry]
        self._firsts[number] = number
        if problem.has_contexts:
            self._put_in_design(entry)

    def _grow(self, rows: int) -> None:
        def longer(array: np.ndarray) -> Any:
            return np.resize(array, (rows, *array.shape[1:]))

        self._flags, self._designs = longer(self._flags), longer(self._designs)
        self._values, self._outputs = longer(self._values), longer(self._outputs)
        self._levels, self._costs = longer(self._levels), longer(self._costs)
        self._cases, self._firsts = longer(self._cases), longer(self._firsts)

    def _put_in_design(self, entry: Entry) -> None:
        """Judge its design again. A trial is feasible once its design is, in every case."""
        number, design = entry.trial.id, self.designs.put(entry)
        self._cases[number] = self._problem.cases.of(entry.trial.params)
        self._firsts[number] = design.first
        is_whole = len(design.results) == len(self._problem.cases)
        self.has_a_design_in_every_case |= is_whole
        counted = {result.trial.id for result in design.results.values()}
        for other, own in design.trials.items():
            feasible = design.feasible and other in counted
            if self._entries[other].trial.feasible != feasible:
                self._entries[other] = replace(own, trial=replace(own.trial, feasible=feasible))

    def cases_sent(self, params: Mapping[str, Any]) -> set[int]:
        """Return the cases in which there is no call to simulate this design again."""
        design = self.designs.find(params)
        return self.designs.cases_sent(design) if design else set()

    def count_designs(self, *flags: str, level: int | None = None, after: int = -1) -> int:
        """Count the designs that came `after` a trial, each once however many cases it had."""
        firsts = self._firsts[self.ids(*flags, level=level)]
        firsts = firsts[firsts > after]
        return len(np.unique(firsts) if self._problem.has_contexts else firsts)

    def ids(self, *flags: str, level: int | None = None) -> np.ndarray:
        """Return the ids of the entries that have all of `flags`, at one `level` or at any."""
        return self._have(*flags, level=level).nonzero()[0]

    def count(self, *flags: str, level: int | None = None) -> int:
        return int(np.count_nonzero(self._have(*flags, level=level)))

    def spent(self, *flags: str) -> float:
        """Return what they take from the budget, which counts in simulations at the last level."""
        return float(self._costs[self.ids("counts", *flags)].sum())

    def holds(self, params: Mapping[str, Any]) -> bool:
        return tuple(params.values()) in self._params

    @property
    def proposed(self) -> int:
        return len(self) - self.count("added")

    def taken(self, level: int) -> np.ndarray:
        """Return the designs that could be proposed at `level`, had they not been already."""
        eligible = self.ids("eligible", "current", level=level)
        rows = slice(len(self)) if len(eligible) == len(self) else eligible
        return self._designs[rows, : self._problem.designed.region.dim]

    @property
    def contenders(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the feasible trials, and their (any, k) objectives, to be minimised.

        There are none while a `question` is open.
        """
        ids, values = self._feasible(self.penalties.suspects)
        kept = ~np.isin(ids, list(self.penalties.suspects)) & (not self.question)
        return ids[kept], values[kept]

    @property
    def best(self) -> Entry | None:
        """The best as observed, and the earliest of equals. With several objectives, none is."""
        ids, values = self.contenders
        return self.judged(ids[values.argmin()]) if len(ids) and self._count == 1 else None

    @property
    def front(self) -> list[Entry]:
        """The front as observed, from the best in the first objective to the worst."""
        ids, values = self.contenders
        if self._count == 1:
            return [self.best] if self.best else []
        return [self.judged(number) for number in ids[front_of(values)]]

    def judged(self, number: int) -> Entry:
        """Return an entry or, with cases, its whole design as one."""
        return self.designs.entry(self.designs[number]) if self._problem.cases else self[number]

    @property
    def last_progress(self) -> int | None:
        """The id of the best trial, or of that since which the front has hardly improved."""
        ids, values = self.contenders
        if not len(ids):
            return None
        return int(ids[values.argmin() if self._count == 1 else last_progress(values)])

    @cached_property
    def penalties(self) -> Penalties:
        """The finished trials that seem to have returned a penalty in place of a result."""
        if self._problem.failure_values is not None:
            return Penalties()
        found = Penalties()
        for level in range(len(self._problem.levels.values)):  # their units may differ
            ids = np.flatnonzero(self._have("informative", level=level) & ~self._have("pending"))
            found |= Penalties.among(ids, self._outputs[ids], self._goals, self._cases[ids])
        if diverged := found.avoided - found.suspects.keys():
            trusted = diverged.intersection(self._unbeaten(diverged))  # the best is never avoided
            return replace(found, avoided=found.avoided - trusted)
        return found

    @property
    def question(self) -> str:
        """What the user must settle before there is a best trial or a front; "" if nothing."""
        for disagreement in self.designs.disagreements.values():
            return disagreement
        if not self.penalties.suspects:
            return ""
        unbeaten = self._unbeaten(self.penalties.suspects)
        if self._count == 1 and set(unbeaten) - self.penalties.suspects.keys():
            return ""  # an honest trial is as good
        return self.penalties.question(unbeaten)

    def _feasible(self, marked: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return `contenders`, as if every value were a true one. With cases, a design goes by
        the id of a trial that is `marked`, or else by that of its last."""
        if not self._problem.has_contexts:
            ids = self.ids("contender")
            return ids, self._values[ids, : self._count]
        designs = sorted(self.designs.feasible.values(), key=lambda design: design.last)
        named = [next(filter(marked.__contains__, each.trials), each.last) for each in designs]
        values = [each.values[: self._count] for each in designs if each.values is not None]
        return np.array(named, int), np.reshape(values, (-1, self._count))

    def _unbeaten(self, marked: Collection[int]) -> list[int]:
        """Return the ids of the feasible trials that none beats, if every value is a true one."""
        ids, values = self._feasible(marked)
        if self._count == 1:
            return list(ids[values[:, 0] == values.min(initial=np.inf)].tolist())
        return list(ids[front_of(values)].tolist())

    def observations(self, noisy: bool | None = None) -> Observations:
        """Return the trials that a model can learn from. They share no memory with the index.

        A trial that returned a penalty has failed, and none of its outputs is trusted.
        """
        ids = np.flatnonzero(self._have("informative") & (self._levels[: len(self)] >= 0))
        penalised = np.isin(ids, self.penalties.ids)
        whole = self._have("whole")[ids] & ~np.isin(ids, list(self.penalties.suspects))
        status = np.select(
            [self._have("pending")[ids], self._have("failed")[ids] | penalised, whole],
            [Status.PENDING, Status.FAILED, Status.COMPLETE],
            Status.PARTIAL,
        )
        outputs = self.penalties.hide(self._outputs)[ids]
        outputs[np.isinf(outputs) | (penalised | (status == Status.PENDING))[:, None]] = np.nan
        data = Observations(
            problem=self._problem,
            goals=self._goals,
            ids=ids,
            designs=self._designs[ids],
            contexts=self._levels[ids],
            status=status,
            outputs=outputs,
            values=self._values[ids][:, self._goals.places],
            eligible=self._have("eligible")[ids],
            feasible=self._have("within")[ids] & (status == Status.COMPLETE),
            target=self._problem.levels.last,
            noisy=noisy,
        )
        return self._with_contexts(data) if self._problem.has_contexts else data

    def _with_contexts(self, data: Observations) -> Observations:
        """Add the rows' cases, and fill the gaps of outputs that a row's case need not return."""
        feasible = data.feasible
        if not self._problem.uncertainty:
            feasible = np.array([self[number].trial.feasible for number in data.ids], bool)
        return replace(
            data,
            values=without_gaps(data.values),
            feasible=feasible & (data.status == Status.COMPLETE),
            cases=self._cases[data.ids],
            firsts=self._firsts[data.ids],
        )

    def _have(self, *flags: str, level: int | None = None) -> np.ndarray:
        wanted = sum(_FLAGS[name] for name in flags)
        found = self._flags[: len(self._entries)] & wanted == wanted
        return found if level is None else found & (self._levels[: len(found)] == level)

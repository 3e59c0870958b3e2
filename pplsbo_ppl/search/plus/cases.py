"""The search with cases: which design to simulate next, and in which case.

A design is simulated in the cases that are in question there, and a model of all the simulations
fills in the rest. The usual search chooses new designs from that table. Now and then the best of
them is confirmed in every case, the riskiest first, so that a design that fails costs little.

g: designs    k: cases    m: outputs by case    p: pieces
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.problem.region import Exhausted, Region
from pplsbo_ppl.quantities.cases import ByCase, DesignTable
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.quantities.screening import screened, smoothed
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.plus.search import Search
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.base import Joined, Moments
from pplsbo_ppl.surrogate.model import Model
from pplsbo_ppl.surrogate.prediction import warped

_JOINT = "joint."  # before the names in the state of the model of the simulations
_MOST_OPEN = 8  # of the designs that a table adds at once
_PRECISION = 0.2  # of a design's objective, as a share of its distance from the best one's
_SLIGHT = 1e-5  # a gain, as a share of the objective's size, that is not worth confirming
_SETTLING = 5e-3  # likewise, the gain that a step predicts once its descent is near the end
_ROUGH_ROWS = 60  # simulations, beyond which their model is fitted roughly
_LEAD = 5  # times a step's predicted gain, by which a design must lead to be confirmed early


class _Progress(NamedTuple):
    """Designs are named by the ids of their first trials."""

    open: np.ndarray = np.empty(0, int)  # the designs that may still get more cases
    latest: int = -1  # the last design at the last proposal
    confirming: int = -1
    hoped: float = 1.0  # the gain that a descent's last step predicted, as a share of its size


class _Worth(NamedTuple):
    """What simulating one design in each of its missing cases is worth."""

    order: np.ndarray  # the cases that are still to be simulated, the most telling first
    is_in_question: bool  # whether the first can change the next step


class CaseSearch:
    """The work of one proposal."""

    def __init__(
        self, settings: Settings, data: Observations, saved: State, key: int, budget: float
    ) -> None:
        self.settings, self.tuning, self.key, self.budget = settings, settings.tuning, key, budget
        self.table, self.saved = DesignTable(data), dict(saved)
        self.progress: _Progress = restore(_Progress(), "cases", saved)
        self.case_count = len(data.problem.cases)
        self._pieces_by_level: dict[int, tuple[Pieces, ByCase]] = {}

    def proposal(self, region: Region) -> Proposal:
        table = self.table
        if not (table.roughly.status == Status.COMPLETE).any():  # some case has no result yet
            return self._any_missing()
        if (row := self._confirming()) is not None:
            self.progress = self.progress._replace(confirming=int(table.ids[row]))
            return self._again(row, "confirm")
        self.progress = self.progress._replace(confirming=-1)
        if (row := self._in_question()) is not None:
            return self._again(row, "case")
        try:
            return self._new_design(region)
        except Exhausted:
            return self._any_missing()

    def _confirming(self) -> int | None:
        """Return the design that is to be simulated in all its cases now, if there is one."""
        table, rows, leads = self.table, self.rows, self._leads
        missing = table.missing.sum(axis=1)
        leads = np.where(missing <= self.budget + SLACK, leads, -np.inf)
        if leads.max() <= 0:
            return None
        begun = np.flatnonzero(table.ids == self.progress.confirming)
        if len(begun) and leads[begun[0]] > 0:
            return int(begun[0])
        row = int(np.lexsort([missing, -leads])[0])
        if self.budget <= missing[row] + self.tuning.spare_share * self.case_count + SLACK:
            return row
        confirmed = table.last_ids[table.is_whole & (rows.contexts == rows.target)]
        since = np.sum(table.simulations.ids > confirmed.max(initial=-1))
        if rows.goals.count > 1:  # only confirmed designs are on the front
            return row if since >= missing[row] / 2 else None
        is_overdue = since >= self.tuning.unconfirmed_share * missing[row]
        hoped = self.progress.hoped
        is_settling = hoped < _SETTLING and leads[row] > _LEAD * hoped and since >= missing[row]
        return row if leads[row] > _SLIGHT and (is_overdue or is_settling) else None

    @cached_property
    def _leads(self) -> np.ndarray:
        """(g,) by how much each design would beat the confirmed ones, as a share of the
        objectives' sizes. It is -inf for those that cannot be confirmed, or need not be."""
        table, rows = self.table, self.rows
        is_feasible = rows.feasible & (rows.contexts == rows.target)
        confirmed = is_feasible & ~table.missing.any(axis=1)
        values = rows.values[:, : rows.goals.count]
        if not (is_feasible & ~confirmed).any():
            return np.full(len(rows), -np.inf)
        sizes = self._sizes(values[is_feasible])
        rivals = values[confirmed]
        if not len(rivals):
            rivals = values[is_feasible].max(axis=0, keepdims=True) + sizes
        leads = ((rivals - values[:, None]) / sizes).max(axis=2).min(axis=1)
        return np.where(is_feasible & ~confirmed, leads, -np.inf)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """Return what gains are measured against, given the objectives of the feasible designs."""
        spreads = np.ptp(self.rows.results.values[:, : values.shape[1]], axis=0)
        if values.shape[1] > 1:
            return np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), spreads) + 1e-300
        return np.clip(abs(values.min()), 1e-3 * spreads, spreads) + 1e-300

    def _in_question(self) -> int | None:
        """Return a design that needs another case before the next step, and close the others."""
        table, progress, rows = self.table, self.progress, self.rows
        is_open = np.isin(table.ids, progress.open)
        if progress.latest >= 0:  # the initial designs only fill space
            is_open |= (table.ids > progress.latest) & (table.ids >= table.ids[-_MOST_OPEN:][0])
        is_open &= table.observed.status != Status.FAILED
        leaders = np.isin(table.ids, rows.results.ids[rows.results.leaders[:1]])
        found = None
        for row in np.flatnonzero((is_open | leaders) & rows.eligible)[::-1].tolist():
            if found is None and self._worth_at(row).is_in_question:
                found = row
            elif found is None and not (table.status[row] == Status.PENDING).any():
                is_open[row] = False
        self.progress = progress._replace(open=table.ids[is_open], latest=int(table.ids[-1]))
        return found

    def _new_design(self, region: Region) -> Proposal:
        table, rows = self.table, self.rows
        is_awaited = np.isin(table.ids, self.progress.open) & (rows.status != Status.FAILED)
        waiting = replace(rows, status=np.where(is_awaited, Status.PENDING, rows.status))
        rows = waiting if len(waiting.results) >= 2 else rows
        if len(rows.results) < 2:
            raise Exhausted("Too few designs have results.")
        each = len(table.simulations) / len(table.ids)  # simulations of a design
        budget = max(self.budget - self.case_count, 0) / each
        rows, given = screened(rows.thinned()), None
        if self.settings.surrogate:  # the table's own models would be the default ones
            given = self._by_case(rows.target, rows.goals.outputs)
        search = Search(self.settings, rows, self.saved, self.key, budget, given)
        found = search.proposal(region)
        self.saved, size = dict(found.state), self._sizes(rows.results.values[:, :1])[0]
        hoped = search.descent.hoped / size if found.diagnostics["step"] != "global" else 0.0
        self.progress = self.progress._replace(hoped=hoped)
        unknown = np.full(len(self.rows.goals.outputs), np.nan)
        worth = self._worth(found.design, found.context, unknown, np.ones(self.case_count, bool))
        notes = {**found.diagnostics, "unconfirmed": bool(self._leads.max() > _SLIGHT)}
        return replace(found, state=self._state(), diagnostics=notes, case=int(worth.order[0]))

    def _again(self, row: int, kind: str) -> Proposal:
        table, case = self.table, int(self._worth_at(row).order[0])
        notes = {"step": kind, "noisy": bool(self.rows.noisy_outputs.any())}
        notes["unconfirmed"] = bool(self._leads.max() > _SLIGHT)
        return Proposal(table.designs[row], self._state(), notes, int(table.contexts[row]), case)

    def _any_missing(self) -> Proposal:
        """Go on with the design that is nearest to having a result in every case."""
        table = self.table
        is_left = table.missing.any(axis=1) & table.observed.eligible
        is_left &= table.observed.status != Status.FAILED
        if not is_left.any():
            raise Exhausted("Every design has been simulated in every case.")
        order = np.lexsort([table.missing.sum(axis=1), -table.contexts, ~is_left])
        row, notes = order[0], {"step": "case"}
        case, level = int(table.missing[row].argmax()), int(table.contexts[row])
        return Proposal(table.designs[row], self._state(), notes, level, case)

    def _state(self) -> State:
        return {**self.saved, **flatten(self.progress, "cases")}

    def _worth_at(self, row: int) -> _Worth:
        table = self.table
        known = table.known_in(self.rows)[row]
        return self._worth(table.designs[row], table.contexts[row], known, table.missing[row])

    def _worth(
        self, design: np.ndarray, level: int, known: np.ndarray, missing: np.ndarray
    ) -> _Worth:
        """Rank a design's `missing` cases, given the (m,) outputs that are `known` of it.

        A limit is in question while the model cannot tell on which side of it the design lies,
        unless it is surely worse in another case. Likewise the worst piece of an objective.
        """
        cases = np.flatnonzero(missing)
        if not len(cases) or level not in self._joint or not len(self.rows.at(level).results):
            return _Worth(cases, False)
        pieces, posterior = self._pieces(level)
        mean, variance, _ = posterior.moments(design[None])
        is_known = np.isfinite(known)
        mean = np.where(is_known, warped(posterior.warps, np.where(is_known, known, 0)), mean)
        is_own = ~is_known & (posterior.cases == cases[:, None])  # (k, m)
        outputs = Moments(mean.repeat(len(cases), axis=0), variance * is_own)
        values, shares, _ = pieces.of_outputs(np.tile(design, (len(cases), 1)), outputs)
        shares = np.where(shares > 1e-11, shares, 0)  # (k, p) of each piece's variance
        sd, room = np.sqrt(shares.sum(axis=0)), self._room(pieces, values[0])

        is_in_question = self.tuning.in_question * sd > room
        chances = log_ndtr(-room / (sd + 1e-150)).clip(-700)
        telling = shares / (sd**2 + 1e-300) * np.exp(chances)
        order = np.lexsort([-telling.sum(axis=1), ~(telling * is_in_question).any(axis=1)])
        return _Worth(cases[order], bool(is_in_question.any()))

    def _room(self, pieces: Pieces, values: np.ndarray) -> np.ndarray:
        """Return (p,) how far each of the written pieces would have to move, to change the
        next step."""
        problem, quantities = self.table.simulations.problem, pieces.quantities
        groups: dict[int | tuple, list[int]] = {}
        for place, piece in enumerate(pieces.written):
            names = piece.expression.names
            entries = tuple(problem.by_case.get(name, [name])[0] for name in names)
            key = piece.source if piece.limit is None else (entries, piece.sign)
            groups.setdefault(key, []).append(place)
        room, results = np.abs(values), quantities.results
        for key, places in groups.items():
            behind = values[places].max() - values[places]
            if isinstance(key, int):
                best = quantities.scaled(results.values[results.leaders])[:, key]
                room[places] = behind + _PRECISION * np.abs(values[places].max() - best).min()
            else:
                room[places] = np.maximum(room[places], behind)
        return room

    def _pieces(self, level: int) -> tuple[Pieces, ByCase]:
        if level not in self._pieces_by_level:
            posterior = self._by_case(level, self.rows.goals.outputs)
            pieces = Pieces.of_goals(Quantities(posterior, self.rows.at(level)))
            self._pieces_by_level[level] = pieces, posterior
        return self._pieces_by_level[level]

    def _by_case(self, level: int, names: tuple[str, ...]) -> ByCase:
        """Return the posterior at a level, as if the pending simulations came out as predicted."""
        data = self._simulations
        joint = self._joint[level].condition(data.pending)
        return ByCase(joint, data, names)

    @cached_property
    def rows(self) -> Observations:
        """The designs, with the model's estimates for the cases that they have not had."""
        rough, data = self._rough, self._simulations
        names = rough.goals.outputs
        posteriors = {level: ByCase(joint, data, names) for level, joint in self._joint.items()}
        return self.table.estimated(rough, posteriors)

    @cached_property
    def _rough(self) -> Observations:
        rows = self.table.roughly
        return screened(rows) if self.table.is_long else smoothed(rows)

    @cached_property
    def _simulations(self) -> Observations:
        return self.table.simulations_for(self._rough)

    @cached_property
    def _joint(self) -> dict[int, Joined]:
        """The posterior of the simulations, by level."""
        own = {n.removeprefix(_JOINT): a for n, a in self.saved.items() if n.startswith(_JOINT)}
        model = Model(
            self.settings.model, incremental=True, rough=len(self._simulations) > _ROUGH_ROWS
        )
        fitted, state = model.fit(self._simulations, own, self.key)
        self.saved |= {_JOINT + name: array for name, array in state.items()}
        return dict(fitted.levels)

"""From simulations in one case each to designs with outputs by case. No JAX.

One model spans the designs and the cases, so each case is learnt from the others.

n: simulations    g: designs    k: cases    d: columns of the designs    m: outputs by case
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.numerics.arrays import without_gaps
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.quantities.formulas import signed_quantities
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.coupling import Mixer
from pplsbo_ppl.surrogate.prediction import unwarped

_MOST_TRIES = 2  # in one case, where results keep lacking an output
_MOST_ENTRIES = 50  # of the simulator's outputs, that a search models without screening
_MOST_FILLED = 2000  # likewise, of the outputs by case
# By status, the rank of a row among those of one design and case. The highest is used.
_PREFERRED = np.argsort([Status.PARTIAL, Status.FAILED, Status.PENDING, Status.COMPLETE])


class ByCase:
    """The `Posterior` of some outputs by case, such as `gain.hot`, from that of the simulations.

    Its designs have every column of a simulation but those of the case.
    """

    def __init__(self, joint: Posterior, data: Observations, names: Sequence[str]) -> None:
        """`data` are the simulations that `joint` was fitted to."""
        self.joint, self._data, self._names = joint, data, names
        pairs = [data.problem.by_case[name] for name in names]
        self.columns = np.array([data.goals.columns[entry] for entry, _ in pairs], int)  # (m,)
        self.cases = np.array([case for _, case in pairs], int)  # (m,)
        used, self._places = np.unique(self.cases, return_inverse=True)
        self._points = case_points(data.problem)[used]
        self._width = data.region.dim - self._points.shape[1]
        self.warps = [joint.warps[column] for column in self.columns]

    @property
    def noise(self) -> np.ndarray:
        return self.joint.noise[self.columns]

    @property
    def relevance(self) -> np.ndarray:
        return self.joint.relevance[self.columns, : self._width]

    @property
    def sources(self) -> tuple[int, ...]:
        return self.joint.sources

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        mean, variance, slopes = self.joint.moments(self._in_each_case(designs), gradients)
        if slopes is not None:
            slopes = np.moveaxis(self._picked(np.moveaxis(slopes, -1, 0)[: self._width]), 0, -1)
        return Moments(self._picked(mean), self._picked(variance), slopes)

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        return self._picked(self.joint.sample(self._in_each_case(designs), draws, rng))

    def condition(self, pending: Observations) -> "ByCase":
        """Condition on `pending` rows, which are simulations and not designs."""
        return ByCase(self.joint.condition(pending), self._data, self._names)

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        return self._picked(self.joint.variance_reduction(self._in_each_case(designs), context))

    def leave_one_out(self) -> Moments:
        raise NotImplementedError("Only simulations can be left out; ask the joint posterior.")

    def _in_each_case(self, designs: np.ndarray) -> np.ndarray:
        points = np.tile(self._points, (len(designs), 1))
        return np.hstack([designs.repeat(len(self._points), axis=0), points])

    def _picked(self, values: np.ndarray) -> np.ndarray:
        """Turn (…, designs times cases, the simulator's outputs) into (…, designs, m)."""
        *leading, rows, outputs = values.shape
        cases = len(self._points)
        by_case = values.reshape(*leading, rows // cases, cases, outputs)
        return by_case[..., self._places, self.columns]


class CouplingByCase:
    """A `Coupling` of the simulator's outputs, applied within each case."""

    def __init__(self, coupling: Mixer, posterior: ByCase) -> None:
        self._coupling, self._posterior = coupling, posterior
        self.columns = np.flatnonzero(np.isin(posterior.columns, coupling.columns)).tolist()

    def mix(self, scores: np.ndarray) -> np.ndarray:
        mixed, posterior = scores.copy(), self._posterior
        width, rng = len(posterior.joint.warps), np.random.default_rng(0)
        for case in np.unique(posterior.cases[self.columns]):
            own = posterior.cases == case
            whole = rng.normal(size=(*scores.shape[:-1], width))  # for entries that it lacks
            whole[..., posterior.columns[own]] = scores[..., own]
            mixed[..., own] = self._coupling.mix(whole)[..., posterior.columns[own]]
        return mixed


def case_points(problem: Formulation) -> np.ndarray:
    """Return (k, any) each case's values in the last columns of the cube."""
    region, cases = problem.region, problem.cases
    places = [region.columns[name].start for name in cases.params[0] if name in region.columns]
    any_design = problem.declared.centre
    points = region.encode([cases.at(any_design, case) for case in range(len(cases))])
    return points[:, min(places, default=region.dim) :]


class DesignTable:
    """The simulations, laid out by design and case. Designs are in order of their first trials."""

    def __init__(self, data: Observations) -> None:
        self.simulations, self.problem = data, data.problem.designed
        data = self._data = data.take(data.cases >= 0)
        self.ids, self._heads, designs = np.unique(
            data.firsts, return_index=True, return_inverse=True
        )
        self.designs = data.designs[self._heads, : self.problem.region.dim]  # (g, d)
        self.contexts = data.contexts[self._heads]

        shape = len(self.ids), len(data.problem.cases)
        self._rows, tries = np.full(shape, -1), np.zeros(shape, int)
        order = np.argsort(_PREFERRED[data.status], kind="stable")
        self._rows[designs[order], data.cases[order]] = order
        np.add.at(tries, (designs, data.cases), 1)
        self.status = np.where(self._rows < 0, -1, data.status[self._rows])  # (g, k); -1 for none
        is_lacking = (self.status == Status.PARTIAL) & (tries < _MOST_TRIES)
        self.status[(self.status == Status.PARTIAL) & ~is_lacking] = Status.FAILED
        self.missing = (self._rows < 0) | is_lacking  # (g, k) whether it is still to be simulated
        self.is_whole = (self.status == Status.COMPLETE).all(axis=1)  # (g,)
        self.last_ids = data.ids[self._rows.max(axis=1)]  # (g,)

    @cached_property
    def observed(self) -> Observations:
        """The designs, with NaN for every output that has not been simulated."""
        data, goals = self._data, _goals_of(self.problem)
        outputs = np.full((len(self.ids), len(goals.outputs)), np.nan)
        simulated = () if data.problem.uncertainty else goals.outputs
        for column, name in enumerate(simulated):
            entry, case = data.problem.by_case[name]
            rows = self._rows[:, case]
            outputs[rows >= 0, column] = data.outputs[rows[rows >= 0], data.goals.columns[entry]]
        values = signed_quantities(goals, self.problem.region, self.designs, outputs)
        is_undefined = self.is_whole & ~np.isfinite(values).all(axis=1)
        has_failed = (self.status == Status.FAILED).any(axis=1)
        is_awaited = (self.status == Status.PENDING).any(axis=1)
        if data.problem.uncertainty:  # one simulation says little about its design
            status = np.full(len(self.ids), Status.PARTIAL)
        else:
            status = np.select(
                [has_failed | is_undefined, self.is_whole, is_awaited],
                [Status.FAILED, Status.COMPLETE, Status.PENDING],
                Status.PARTIAL,
            )
        eligible = data.eligible[self._heads]
        is_at_target = self.contexts == data.target
        feasible = np.where(is_at_target, data.feasible[self._rows[:, 0]], goals.within(values))
        return Observations(
            problem=self.problem,
            goals=goals,
            ids=self.ids,
            designs=self.designs,
            contexts=self.contexts,
            status=status,
            outputs=outputs,
            values=values,
            eligible=eligible,
            feasible=feasible & eligible & (status == Status.COMPLETE),
            target=data.target,
            noisy=data.noisy,
        )

    @cached_property
    def known(self) -> np.ndarray:
        """(g, m) the outputs that were simulated, and those that do not differ by case."""
        outputs = self.observed.outputs.copy()
        for columns in self._entries:
            own = outputs[:, columns]
            low, high = np.fmin.reduce(own, axis=1), np.fmax.reduce(own, axis=1)
            if np.isfinite(own).all(axis=1).any() and not (low < high).any():
                outputs[:, columns] = low[:, None]
        return outputs

    @cached_property
    def roughly(self) -> Observations:
        """The designs, filled in without a model: the cases differ as they did in the latest
        design that had them all."""
        outputs = self.known.copy()
        for columns in self._entries:
            own = outputs[:, columns]
            is_known = np.isfinite(own)
            if not is_known.any(axis=0).all():
                continue
            pattern = without_gaps(own)[is_known.sum(axis=1).argsort(kind="stable")[-1]]
            shifts = np.where(is_known, own - pattern, 0).sum(axis=1) / is_known.sum(axis=1).clip(1)
            outputs[:, columns] = np.where(is_known, own, pattern + shifts[:, None])
        return self._completed(self.observed, outputs)

    @property
    def is_long(self) -> bool:
        """Whether the outputs are too many for a model to fill in every one."""
        return len(self._entries) > _MOST_ENTRIES or self.known.shape[1] > _MOST_FILLED

    @cached_property
    def _entries(self) -> list[list[int]]:
        """For each of the simulator's entries, the columns that it has in the cases."""
        columns: dict[str, list[int]] = {}
        for column, name in enumerate(self.observed.goals.outputs):
            columns.setdefault(self._data.problem.by_case[name][0], []).append(column)
        return list(columns.values())

    def estimated(self, rough: Observations, posteriors: dict[int, ByCase]) -> Observations:
        """Return the `rough` designs with the outputs that the model of their level predicts."""
        known = self.known_in(rough)
        outputs = rough.outputs.copy()
        for level, posterior in posteriors.items():
            rows = np.flatnonzero((self.contexts == level) & np.isnan(known).any(axis=1))
            if len(rows):
                mean = unwarped(posterior.warps, posterior.moments(self.designs[rows]).mean)
                outputs[rows] = np.where(np.isnan(known[rows]), mean, known[rows])
        return self._completed(rough, outputs)

    def known_in(self, rows: Observations) -> np.ndarray:
        """Return `known` for the outputs that `rows` have kept."""
        return self.known[:, [self.observed.goals.columns[name] for name in rows.goals.outputs]]

    def simulations_for(self, rows: Observations) -> Observations:
        """Return the simulations that a model of the outputs of `rows` is fitted to."""
        data = self.simulations
        entries = {data.problem.by_case[name][0] for name in rows.goals.outputs}
        columns = sorted(data.goals.columns[entry] for entry in entries)
        return data.thinned().with_outputs(columns)

    def _completed(self, rows: Observations, outputs: np.ndarray) -> Observations:
        """Put the `outputs` into the rows of the designs that have a result and no failed case."""
        observed, goals = self.observed, rows.goals
        values = signed_quantities(goals, rows.region, rows.designs, outputs)
        values = np.where(self.is_whole[:, None], rows.values, values)
        has_result = (self.status == Status.COMPLETE).any(axis=1)
        has_result |= np.isfinite(observed.outputs).any(axis=1)
        is_complete = has_result & np.isfinite(values).all(axis=1)
        is_complete &= observed.status != Status.FAILED
        feasible = goals.within(values) & observed.eligible & is_complete
        return replace(
            rows,
            status=np.where(is_complete, Status.COMPLETE, observed.status),
            outputs=np.where(is_complete[:, None], outputs, self.known_in(rows)),
            values=values,
            feasible=np.where(self.is_whole, observed.feasible, feasible),
        )


_latest_goals: list[Any] = [None, None]


def _goals_of(problem: Formulation) -> Goals:
    """Return the goals. Those of the last problem are kept, since they cache their pieces."""
    if _latest_goals[0] is not problem:
        _latest_goals[:] = problem, Goals.of(problem)
    return _latest_goals[1]

"""The designs of a study with cases, each judged by all of its trials together."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pplsbo_ppl.problem.context_scope import in_case
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import leaves
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial import State, Trial

_AGREEMENT = 1e-6  # of an output in two cases, as a share of its size
_DIGITS = 11  # in which two designs must agree, since a table may have lost the last ones


@dataclass(eq=False)
class Design:
    """One design at one level of fidelity."""

    params: dict[str, Any]  # flat
    trials: dict[int, Entry] = field(default_factory=dict)  # by id
    results: dict[int, Entry] = field(default_factory=dict)  # the latest whole one, by case
    values: np.ndarray | None = None  # of the quantities, once there is a result in every case
    feasible: bool = False

    @property
    def first(self) -> int:
        return next(iter(self.trials))

    @property
    def last(self) -> int:
        """The id of the latest trial that it is judged by."""
        return max((entry.trial.id for entry in self.results.values()), default=self.first)


class Designs:
    """The designs of a study, found by a trial or by params."""

    def __init__(self, problem: Formulation) -> None:
        self._problem = problem
        self._by_key: dict[tuple[Any, ...], Design] = {}
        self._by_id: dict[int, Design] = {}
        self._columns = {name: column for column, name in enumerate(problem.outputs)}
        self.feasible: dict[int, Design] = {}  # by their first trials
        self.disagreements: dict[int, str] = {}  # likewise
        self._shared = _shared_columns(problem)

    def __getitem__(self, number: int) -> Design:
        """Return the design of a trial."""
        return self._by_id[number]

    def find(self, params: Mapping[str, Any]) -> Design | None:
        """Return the design that has these flat params, whatever their case."""
        return self._by_key.get(self.key(params))

    def put(self, entry: Entry) -> Design:
        """Add a trial or replace it, and judge its design again."""
        params = self._problem.design_of(entry.trial.params)
        design = self._by_key.setdefault(self.key(params), Design(params))
        design.trials[entry.trial.id], self._by_id[entry.trial.id] = entry, design
        if not self._problem.uncertainty:  # or else no results suffice to judge it
            self._judge(design)
        self.disagreements.pop(design.first, None)
        if disagreement := self._disagreement(design):
            self.disagreements[design.first] = disagreement
        self.feasible.pop(design.first, None)
        if design.feasible:
            self.feasible[design.first] = design
        return design

    def cases_sent(self, design: Design) -> set[int]:
        """Return the cases in which there is no call to simulate it again."""
        current = (e for e in design.trials.values() if not (e.lacks or e.stale or e.dropped))
        return {self._problem.cases.of(entry.trial.params) for entry in current} - {-1}

    def entry(self, design: Design) -> Entry:
        """Return a design as if it were one trial, whose outputs are dicts over the cases."""
        outputs: dict[str, Any] = {}
        for case, result in sorted(design.results.items()):
            for name, value in result.trial.outputs.items():
                outputs.setdefault(name, {})[str(self._problem.cases.names[case])] = value
        last = design.trials[design.last]
        trial = self._trial(design, last.trial, outputs | self._computed(design))
        return replace(last, problem=self._problem.designed, trial=trial)

    def flat_trial(self, number: int) -> Trial:
        """Return a trial's design as one trial, with a key for each entry in each case.

        It is feasible only if `number` is the design's last trial.
        """
        design, outputs = self[number], dict[str, Any]()
        for case, result in sorted(design.results.items()):
            for name, value in result.trial.outputs.items():
                if name not in self._problem.derived:
                    label = in_case(name, self._problem.cases.names[case])
                    outputs |= {label + key: leaf for key, leaf in leaves(value).items()}
        for name, value in self._computed(design).items():
            outputs |= {name + key: leaf for key, leaf in leaves(value).items()}
        trial = self._trial(design, design.trials[number].trial, outputs)
        return replace(trial, feasible=trial.feasible and number == design.last)

    def _trial(self, design: Design, own: Trial, outputs: dict[str, Any]) -> Trial:
        state: State = "complete" if design.values is not None else own.state
        error = own.error
        if design.values is not None:
            error = None
        elif own._is_whole:
            error = "its design has not been simulated in every case"
        judged = replace(own, state=state, error=error, feasible=design.feasible)
        return replace(judged, params=design.params, outputs=outputs)

    def _judge(self, design: Design) -> None:
        problem, designed = self._problem, self._problem.designed
        counted = (e for e in design.trials.values() if e.trial._is_whole and not e.trial.excluded)
        design.results = {problem.cases.of(entry.trial.params): entry for entry in counted}
        design.results.pop(-1, None)
        design.values, design.feasible = None, False
        if len(design.results) < len(problem.cases):
            return
        values = designed.measured(design.params | self._numbers(design))
        if np.isfinite(values).all():
            within = ((designed.lower <= values) & (values <= designed.upper)).all()
            is_eligible = design.trials[design.last].trial.eligible
            design.feasible = bool(within and is_eligible and problem.levels.is_last(design.params))
            values[: len(designed.signs)] *= designed.signs
            design.values = values

    def _disagreement(self, design: Design) -> str | None:
        """Say which objective differs by case, although it was stated as one number."""
        problem = self._problem
        alike: dict[tuple[Any, ...], Entry] = {}
        for entry in design.trials.values() if self._shared else ():
            if not entry.trial._is_whole or entry.trial.excluded:
                continue
            inputs = tuple(entry.trial.params[name] for name in problem.uncertainty.names)
            first = alike.setdefault(inputs, entry)
            if problem.cases.of(first.trial.params) == problem.cases.of(entry.trial.params):
                continue
            for column, objective in self._shared.items():
                one, other = first.outputs[column], entry.outputs[column]
                if not math.isclose(one, other, rel_tol=_AGREEMENT):
                    return (
                        f"The objective {objective!r} must be one number, but "
                        f"{problem.outputs[column]} differs by case: it is {one:.7g} in trial "
                        f"{first.trial.id} and {other:.7g} in trial {entry.trial.id}. Write "
                        f"max({objective}), min({objective}) or mean({objective}), or name one "
                        "case. The trials are kept."
                    )
        return None

    def _numbers(self, design: Design) -> dict[str, float]:
        """Return the outputs by case that the objectives and the limits read."""
        by_case, results = self._problem.by_case, design.results
        read = ((name, *by_case[name]) for name in self._problem.designed.outputs)
        return {
            name: float(results[case].outputs[self._columns[entry]])
            for name, entry, case in read
            if case in results
        }

    def _computed(self, design: Design) -> dict[str, Any]:
        """Return the formulas and the objectives that its results suffice for."""
        problem, numbers = self._problem, {}
        if problem.uncertainty:
            return {}
        found = {
            case: problem.in_case(case).numbers(result.trial.outputs)
            for case, result in design.results.items()
        }
        for name, (entry, case) in problem.by_case.items():
            if entry in found.get(case, ()):
                numbers[name] = found[case][entry]
        numbers |= self._numbers(design)
        named = (*problem.absent, *(objective.name for objective in problem.objectives))
        own = {name: numbers[name] for name in named if name in numbers}
        return own | problem.designed.computed(design.params | numbers)

    def key(self, params: Mapping[str, Any]) -> tuple[Any, ...]:
        """Return what the flat params of one design's trials have in common."""
        values = self._problem.design_of(params).values()
        return tuple(f"{v + 0.0:.{_DIGITS}e}" if isinstance(v, float) else v for v in values)


def _shared_columns(problem: Formulation) -> dict[int, str]:
    """Return the outputs that must be equal in every case, each with the objective that says so."""
    columns = {}
    for objective in problem.objectives:
        read = objective.expression.names if objective.is_shared else ()
        within = (problem.statistics[n].argument.names for n in read if n in problem.statistics)
        names = [name for name in itertools.chain(read, *within) if name in problem.by_case]
        cases = Counter(entry for entry, _ in {problem.by_case[name] for name in names})
        for entry, count in cases.items():
            if count > 1:
                columns[problem.outputs.index(entry)] = objective.name
    return columns

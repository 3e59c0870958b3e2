"""An Optuna sampler. It mirrors Optuna's trials in a study of its own, which proposes."""

from __future__ import annotations

import math
import secrets
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pplsbo_ppl.api.options import check_objectives, refuse_unknown
from pplsbo_ppl.api.proposer import Proposer
from pplsbo_ppl.api.start import read_generator
from pplsbo_ppl.errors import import_extra
from pplsbo_ppl.integrations.statement import goals
from pplsbo_ppl.problem.checks import in_either_precision, read_failure_values, whole_number
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.initial import Start
from pplsbo_ppl.problem.limits import MAX_INTEGER
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.problem.variables import Categorical, Integer, Real, Variable
from pplsbo_ppl.search.settings import EI, PPLS, UCB, Settings
from pplsbo_ppl.store.schema import Record, write_records
from pplsbo_ppl.store.store import Store

if TYPE_CHECKING:
    import optuna

    from pplsbo_ppl.subspace.settings import EM, SVI

    Space = dict[str, optuna.distributions.BaseDistribution]
else:
    optuna = import_extra("optuna", "optuna")

__all__ = ["PPLSSampler"]

_NOTE = "pplsbo:proposal"  # kept with a trial, whose own params appear only as they are suggested
_FAILED = "pplsbo:failure_value"  # a constraint, since a sampler cannot make a trial fail
_NO_NOTE: dict[str, Any] = {"origin": "added", "design": {}}
_LOCK = threading.Lock()  # not an attribute, so that a sampler can be pickled
_ATTEMPTS = 3  # at a proposal that no other process overtakes; then any that is new will do
_STATES = {"RUNNING": "pending", "COMPLETE": "complete", "FAIL": "failed", "PRUNED": "failed"}


class PPLSSampler(optuna.samplers.BaseSampler):
    """Searches the parameters that every complete trial shares, for one to five objectives.

    It heeds constraints (`trial.set_constraint`) and running trials, and avoids the designs of
    failed and pruned ones.

    Args:
        seed: one seed gives one sequential run.
        independent_sampler: for the first trial and for conditional parameters; random if None.
        method, latent_dim, acquisition, inference: as for Study.
        init: "auto", "pbd", "lhs", "sobol", or the object that stands for one.
        failure_values: as for Problem. A trial with one of them is infeasible to Optuna.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        independent_sampler: optuna.samplers.BaseSampler | None = None,
        method: str | PPLS = "ppls+",
        latent_dim: int | str = "auto",
        acquisition: str | EI | UCB = "ei",
        inference: str | EM | SVI = "em",
        init: Any = "auto",
        failure_values: list[float] | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, PPLSSampler)
        self._seed = secrets.randbits(31) if seed is None else whole_number(seed, "seed", least=0)
        self._settings = Settings(method, latent_dim, acquisition, inference)
        self._start = read_generator(init)
        self._failure_values = read_failure_values(failure_values)
        self._independent = independent_sampler or _RandomByTrial(self._seed)
        self._mirror: _Mirror | None = None

    def infer_relative_search_space(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial
    ) -> Space:
        shared = optuna.search_space.intersection_search_space(study.get_trials(deepcopy=False))
        return {name: kind for name, kind in shared.items() if not kind.single()}

    def sample_relative(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial, search_space: Space
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with _LOCK:
            design = self._propose(study, trial, search_space)
        return {name: _to_value(kind, design[name]) for name, kind in search_space.items()}

    def _propose(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial, space: Space
    ) -> dict[str, Any]:
        """Return a design that no other trial has taken.

        Optuna has no lock between processes, so a design is announced and then checked.
        """
        others, attempts = _others(study, trial), 0
        while True:
            keys = {key for t in others if t.state.is_finished() for key in t.constraints}
            limits = sorted(keys - {_FAILED})
            subject = (
                study.study_name,
                study.directions,
                dict(space),
                limits,
                self._failure_values,
            )
            if not (self._mirror and self._mirror.follows(subject, trial)):
                self._mirror = _Mirror(subject, self._settings, self._start, self._seed)
            note = self._mirror.propose(others, trial)
            study._storage.set_trial_system_attr(trial._trial_id, _NOTE, note)
            others, attempts = _others(study, trial), attempts + 1
            if not self._mirror.gives_way(others, trial, note["design"], attempts < _ATTEMPTS):
                return note["design"]

    def sample_independent(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        param_name: str,
        param_distribution: optuna.distributions.BaseDistribution,
    ) -> Any:
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: optuna.Study, trial: optuna.trial.FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        state: optuna.trial.TrialState,
        values: Sequence[float] | None,
    ) -> None:
        """Keep a trial that returned one of the `failure_values` from being Optuna's best."""
        if self._failure_values and values:
            returned = [*values, *trial.constraints.values()]
            if not in_either_precision(self._failure_values).isdisjoint(returned):
                study._storage.set_trial_system_attr(trial._trial_id, f"constraints:{_FAILED}", 1.0)
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Keep the seed. Proposals differ anyway, since each one sees those that are running."""
        self._independent.reseed_rng()


class _RandomByTrial(optuna.samplers.RandomSampler):
    """Draws follow from the trial's number, so workers and resumed runs with one seed differ."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed

    def sample_independent(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        param_name: str,
        param_distribution: optuna.distributions.BaseDistribution,
    ) -> Any:
        key = [self._seed, trial.number, *map(ord, param_name)]
        sampler = optuna.samplers.RandomSampler(int(np.random.default_rng(key).integers(2**32)))
        return sampler.sample_independent(study, trial, param_name, param_distribution)


def _others(study: optuna.Study, trial: optuna.trial.FrozenTrial) -> list[optuna.trial.FrozenTrial]:
    trials = study.get_trials(deepcopy=False)
    return [t for t in trials if t.number != trial.number and t.state.name in _STATES]


class _Mirror:
    """Optuna's trials in a study in memory. Its names are x0, x1, …, since Optuna's may be any."""

    _spoilt = False  # it holds a design that was withdrawn

    def __init__(
        self, subject: tuple[Any, ...], settings: Settings, start: Start | None, seed: int
    ) -> None:
        self._subject = subject
        _, directions, self._space, self._limits, failure_values = subject
        variables = {f"x{n}": _to_variable(kind) for n, kind in enumerate(self._space.values())}
        constraints = [f"g{n} <= 0" for n in range(len(self._limits))]
        objectives = goals({f"f{n}": way.name == "MAXIMIZE" for n, way in enumerate(directions)})
        problem = Formulation(
            variables, constraints=constraints, failure_values=failure_values, **objectives
        )
        settings.check(problem.region.dim)
        check_objectives(problem, settings)
        self._store = Store(None, create=True)
        self._store.define(problem, {})
        self._proposer = Proposer(self._store, settings, start, seed)
        self._ids: dict[int, int] = {}  # from Optuna's numbers
        self._settled: set[int] = set()

    def follows(self, subject: tuple[Any, ...], trial: optuna.trial.FrozenTrial) -> bool:
        """Tell whether it can go on to serve this trial.

        A number that comes again is that of another study with the same name.
        """
        return subject == self._subject and trial.number not in self._ids and not self._spoilt

    def propose(
        self, others: list[optuna.trial.FrozenTrial], trial: optuna.trial.FrozenTrial
    ) -> dict[str, Any]:
        """Propose a design, and return the note to keep with `trial`."""
        for other in others:
            if other.number not in self._settled:
                self._copy(other)
        try:
            proposed = self._proposer.propose()
        except Exhausted:  # Optuna wants a design all the same
            region = self._proposer.region
            rng = np.random.default_rng([trial.number, self._proposer.seed])
            origin, params = "fill", region.params(region.sample(1, rng)[0])
        else:
            assert proposed is not None
            origin, params, self._ids[trial.number] = proposed.origin, proposed.params, proposed.id
        return {"origin": origin, "design": dict(zip(self._space, params.values(), strict=True))}

    def gives_way(
        self,
        others: list[optuna.trial.FrozenTrial],
        trial: optuna.trial.FrozenTrial,
        design: dict[str, Any],
        to_any: bool,
    ) -> bool:
        """Withdraw `design` if another trial took it meanwhile or, with `to_any`, took any."""
        if trial.number not in self._ids:  # there was no new design to be had
            return False
        recent = {t.number: self._design(t) for t in others if t.number not in self._settled}
        unseen = [number for number, other in recent.items() if other and number not in self._ids]
        if not (design in recent.values() or (to_any and unseen)):
            return False
        place = self._ids.pop(trial.number)
        if unseen:
            self._ids[unseen[0]] = place
        self._spoilt = not unseen
        return True

    def _design(self, trial: optuna.trial.FrozenTrial) -> dict[str, Any] | None:
        design = trial.system_attrs.get(_NOTE, _NO_NOTE)["design"] | {
            name: _to_number(kind, trial.params[name])
            for name, kind in self._space.items()
            if trial.distributions.get(name) == kind
        }
        whole = design.keys() >= self._space.keys()
        return {name: design[name] for name in self._space} if whole else None

    def _copy(self, trial: optuna.trial.FrozenTrial) -> None:
        if (design := self._design(trial)) is None:
            return
        note = trial.system_attrs.get(_NOTE, _NO_NOTE)
        state: Any = _STATES[trial.state.name]
        params = {f"x{n}": design[name] for n, name in enumerate(self._space)}
        outputs: dict[str, Any] = {}
        if state == "complete":  # Optuna takes a constraint that was not set to hold
            limits = trial.constraints
            outputs = {f"g{n}": limits.get(key, 0.0) for n, key in enumerate(self._limits)}
            outputs |= {f"f{n}": value for n, value in enumerate(trial.values)}
        with self._store.writing() as connection:
            number = self._ids.get(trial.number, len(self._store.entries))
            write_records(connection, [Record(number, state, note["origin"], params, outputs)])
        self._ids[trial.number] = number
        if trial.state.is_finished():
            self._settled.add(trial.number)


def _to_variable(kind: Any) -> Variable:
    """Translate a distribution. Choices and values on a step go by their position."""
    if hasattr(kind, "choices"):
        return Categorical(range(len(kind.choices)))
    if kind.step is None:
        return Real(kind.low, kind.high, kind.log)
    low, high = _to_number(kind, kind.low), _to_number(kind, kind.high)
    if high > MAX_INTEGER:  # Optuna checks the range in floats, and the nearest may be too high
        return Real(low, math.nextafter(high, 0), kind.log)
    return Integer(int(low), int(high), kind.log)


def _to_number(kind: Any, value: Any) -> float:
    """Return the value of `_to_variable(kind)` that stands for Optuna's `value`."""
    if hasattr(kind, "choices"):
        return int(kind.to_internal_repr(value))
    if kind.step is None or kind.log:
        return float(value)
    return round((value - kind.low) / kind.step)


def _to_value(kind: Any, number: float) -> Any:
    """Invert `_to_number`. The value stays in range, or Optuna would silently replace it."""
    if hasattr(kind, "choices"):
        return kind.choices[int(number)]
    if kind.step is None:
        return number
    value = round(number) if kind.log else kind.low + round(number) * kind.step
    return min(max(value, kind.low), kind.high)

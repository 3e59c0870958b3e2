"""An Optuna sampler. It mirrors Optuna's trials in a study of its own, which proposes."""

from __future__ import annotations

import secrets
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from pplsbo_ppl.api.options import refuse_unknown
from pplsbo_ppl.api.proposer import Proposer
from pplsbo_ppl.api.start import read_generator
from pplsbo_ppl.errors import import_extra
from pplsbo_ppl.integrations.distributions import to_number, to_value, to_variable
from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.problem.initial import Start
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.region import Exhausted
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
_TURN = threading.Lock()  # not an attribute, so that a sampler can be pickled
_STATES = {"RUNNING": "pending", "COMPLETE": "complete", "FAIL": "failed", "PRUNED": "failed"}


class PPLSSampler(optuna.samplers.BaseSampler):
    """Searches the parameters that every complete trial shares, for one objective.

    It heeds constraints (`trial.set_constraint`) and running trials, and avoids the designs of
    failed and pruned ones.

    Args:
        seed: one seed gives one sequential run.
        independent_sampler: for the first trial and for conditional parameters; random if None.
        method, latent_dim, acquisition, inference: as for Study.
        init: "auto", "pbd", "lhs", "sobol", or the object that stands for one.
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
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, PPLSSampler)
        self._seed = secrets.randbits(31) if seed is None else whole_number(seed, "seed", least=0)
        self._settings = Settings(method, latent_dim, acquisition, inference)
        self._start = read_generator(init)
        self._independent = independent_sampler or optuna.samplers.RandomSampler(self._seed % 2**32)
        self._mirror: _Mirror | None = None

    def infer_relative_search_space(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial
    ) -> Space:
        self._raise_error_if_multi_objective(study)
        shared = optuna.search_space.intersection_search_space(study.get_trials(deepcopy=False))
        return {name: kind for name, kind in shared.items() if not kind.single()}

    def sample_relative(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial, search_space: Space
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        if not search_space:
            return {}
        with _TURN:
            others = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
            limits = sorted({key for t in others if t.state.is_finished() for key in t.constraints})
            subject = (study.study_name, study.direction, dict(search_space), limits)
            if not (self._mirror and self._mirror.follows(subject, trial)):
                self._mirror = _Mirror(subject, self._settings, self._start, self._seed)
            note = self._mirror.propose(others, trial)
            study._storage.set_trial_system_attr(trial._trial_id, _NOTE, note)
        return {name: to_value(kind, note["design"][name]) for name, kind in search_space.items()}

    def sample_independent(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        param_name: str,
        param_distribution: optuna.distributions.BaseDistribution,
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: optuna.Study, trial: optuna.trial.FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(self, *arguments: Any, **named: Any) -> None:
        self._independent.after_trial(*arguments, **named)

    def reseed_rng(self) -> None:
        """Proposals need no new seed: each one sees those that are running."""
        self._independent.reseed_rng()


class _Mirror:
    """Optuna's trials in a study in memory. Its names are x0, x1, …, since Optuna's may be any."""

    def __init__(
        self, subject: tuple[Any, ...], settings: Settings, start: Start | None, seed: int
    ) -> None:
        self._subject = subject
        _, direction, self._space, self._limits = subject
        variables = {f"x{n}": to_variable(kind) for n, kind in enumerate(self._space.values())}
        constraints = [f"g{n} <= 0" for n in range(len(self._limits))]
        problem = Problem(variables, constraints=constraints, **{direction.name.lower(): "f"})
        settings.check(problem.region.dim)
        self._store = Store(None, create=True)
        self._store.define(problem, {})
        self._proposer = Proposer(self._store, settings, start, seed)
        self._ids: dict[int, int] = {}  # from Optuna's numbers
        self._settled: set[int] = set()

    def follows(self, subject: tuple[Any, ...], trial: optuna.trial.FrozenTrial) -> bool:
        """A number that comes again is that of another study with the same name."""
        return subject == self._subject and trial.number not in self._ids

    def propose(
        self, others: list[optuna.trial.FrozenTrial], trial: optuna.trial.FrozenTrial
    ) -> dict[str, Any]:
        """The note to keep with `trial`."""
        for other in others:
            if other.number not in self._settled and other.state.name in _STATES:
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

    def _copy(self, trial: optuna.trial.FrozenTrial) -> None:
        note = trial.system_attrs.get(_NOTE, {"origin": "added", "design": {}})
        design = note["design"] | {
            name: to_number(kind, trial.params[name])
            for name, kind in self._space.items()
            if trial.distributions.get(name) == kind
        }
        if not design.keys() >= self._space.keys():
            return
        state: Any = _STATES[trial.state.name]
        params = {f"x{n}": design[name] for n, name in enumerate(self._space)}
        outputs: dict[str, Any] = {}
        if state == "complete":  # Optuna takes a constraint that was not set to hold
            limits = trial.constraints
            outputs = {f"g{n}": limits.get(key, 0.0) for n, key in enumerate(self._limits)}
            outputs["f"] = trial.value
        with self._store.writing() as connection:
            number = self._ids.get(trial.number, len(self._store.entries))
            write_records(connection, [Record(number, state, note["origin"], params, outputs)])
        self._ids[trial.number] = number
        if trial.state.is_finished():
            self._settled.add(trial.number)

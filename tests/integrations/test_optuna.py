import math
import pickle
from contextlib import nullcontext

import numpy as np
import pytest

from tests.api.support import use_climber

optuna = pytest.importorskip("optuna")
cases = pytest.importorskip("optuna.testing.pytest_samplers")
PPLSSampler = pytest.importorskip("pplsbo_ppl.integrations.optuna").PPLSSampler


@pytest.fixture
def climber(monkeypatch):
    return use_climber(monkeypatch)


class TestOptunasOwnCases(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self, climber):
        return lambda: PPLSSampler(seed=0)


@pytest.mark.slow
class TestOptunasOwnCasesWithTheDefaultMethod(cases.BasicSamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return lambda: PPLSSampler(seed=0)


def plane(trial):
    return trial.suggest_float("x", 0, 1) + trial.suggest_float("y", 0, 1)


def run(objective, trials, seed=0, **options):
    study = optuna.create_study(sampler=PPLSSampler(seed=seed), **options)
    study.optimize(objective, trials, catch=ZeroDivisionError)
    return study


def points(trials):
    return np.array([[trial.params["x"], trial.params["y"]] for trial in trials]).reshape(-1, 2)


def test_every_distribution_is_proposed_and_none_is_replaced(climber):
    def objective(trial):
        trial.suggest_float("id", -1e-12, 1e-12)
        trial.suggest_float("log scale", 1e-7, 10, log=True)
        trial.suggest_float("stepped", -10.2, 10.2, step=0.1)
        trial.suggest_int("f", -3, 3)
        trial.suggest_int("even", -10, 10, step=2)
        trial.suggest_int("cells", 1, 10**6, log=True)
        trial.suggest_int("huge", 0, 2**63 - 1)
        trial.suggest_int("single", 4, 4)
        trial.suggest_categorical("choice", [None, "a", 1.5, math.nan])
        return trial.params["stepped"]

    class Watched(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, *arguments):
            assert trial.number == 0
            return super().sample_independent(study, trial, *arguments)

    sampler = PPLSSampler(seed=0, independent_sampler=Watched(0), init="pbd")
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, 20)
    assert {10.2, -10.2} <= {trial.params["stepped"] for trial in study.trials}
    assert climber.seen[-1].results.designs.shape == (19, 11)
    assert climber.seen[-1].results.eligible.all()


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_method_sees_values_and_constraints(direction, sign, climber):
    def objective(trial):
        value = plane(trial)
        trial.set_constraint("width", trial.params["x"] - 0.5)
        if trial.number > 8:
            trial.set_constraint("late", 2.0)
        return value

    trials = run(objective, 12, direction=direction).trials[:-1]
    expected = [[sign * t.value, 2 * (t.number > 8), t.params["x"] - 0.5] for t in trials]
    np.testing.assert_array_equal(climber.seen[-1].results.values, expected)
    np.testing.assert_array_equal(climber.seen[-1].results.designs, points(trials))
    assert climber.seen[-1].goals.upper.tolist() == [math.inf, 0, 0]


def test_failed_pruned_and_infinite_trials_are_failures(climber):
    def objective(trial):
        value = plane(trial)
        if trial.number == 2:
            raise optuna.TrialPruned
        return {3: math.nan, 4: math.inf}.get(trial.number, value / (trial.number != 5))

    trials = run(objective, 12).trials
    np.testing.assert_array_equal(climber.seen[-1].failed.designs, points(trials[2:6]))


def test_another_worker_sees_running_trials_before_they_have_all_their_params(climber, tmp_path):
    place = {"storage": f"sqlite:///{tmp_path}/optuna.db", "study_name": "shared"}
    running = run(plane, 9, **place).ask()
    running.suggest_float("x", 0, 1)
    other = optuna.load_study(sampler=PPLSSampler(seed=0), **place).ask()
    plane(other)
    plane(running)
    np.testing.assert_array_equal(climber.seen[-1].pending.designs, points([running]))
    assert other.params != running.params


def test_workers_with_one_seed_start_apart():
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="shared")
    place = {"storage": storage, "study_name": "shared"}
    trials = [optuna.load_study(sampler=PPLSSampler(seed=0), **place).ask() for _ in range(4)]
    for trial in trials:
        plane(trial)
    assert len(np.unique(points(trials))) == 8


@pytest.mark.parametrize("finished", [1, 10])
@pytest.mark.parametrize("rivals", [1, 5])
def test_a_worker_that_others_overtake_proposes_again(finished, rivals, climber, monkeypatch):
    storage = optuna.storages.InMemoryStorage()
    place = {"storage": storage, "study_name": "shared"}
    study, announce = run(plane, finished, **place), storage.set_trial_system_attr
    slow = study.ask()

    def overtaken(trial_id, *note):
        if trial_id == slow._trial_id and len(study.trials) <= finished + rivals:
            plane(optuna.load_study(sampler=PPLSSampler(seed=0), **place).ask())
        announce(trial_id, *note)

    monkeypatch.setattr("pplsbo_ppl.integrations.optuna._LOCK", nullcontext())  # as in processes
    monkeypatch.setattr(storage, "set_trial_system_attr", overtaken)
    plane(slow)
    trials = study.trials
    assert len(np.unique(points(trials), axis=0)) == len(trials) > finished + 1
    study.optimize(plane, 8)
    assert sorted(climber.seen[-1].pending.designs.tolist()) == sorted(
        points(trials[finished:]).tolist()
    )


def test_the_params_that_were_used_count_and_not_those_proposed(climber):
    study = run(plane, 9)
    study.enqueue_trial({"x": 0.125})
    study.optimize(plane, 2)
    np.testing.assert_array_equal(climber.seen[-1].results.designs, points(study.trials[:-1]))


def test_one_seed_gives_one_run_also_through_a_pickle(climber):
    study = run(plane, 10)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(plane, 4)
    np.testing.assert_array_equal(points(study.trials), points(run(plane, 14).trials))
    assert (points(study.trials) != points(run(plane, 14, seed=1).trials)).any()


def test_one_sampler_keeps_two_studies_of_one_name_apart(climber):
    sampler = PPLSSampler(seed=0)
    for value in (1.0, 2.0):
        study = optuna.create_study(sampler=sampler, study_name="same")
        study.optimize(lambda trial, value=value: 0 * plane(trial) + value, 10)
        assert (climber.seen[-1].results.outputs == value).all()


def test_threads_get_different_designs(climber):
    study = run(plane, 1)
    study.optimize(plane, 24, n_jobs=4)
    assert len(np.unique(points(study.trials), axis=0)) == 25


def test_a_small_space_is_covered_before_anything_is_repeated(climber):
    study = run(lambda trial: trial.suggest_int("x", 0, 2) + trial.suggest_int("y", 0, 3), 14)
    assert len(np.unique(points(study.trials[:12]), axis=0)) == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sead": 0}, "'seed'"), ({"method": "ppl"}, "Did you mean"), ({"init": [[0]]}, "init must")],
)
def test_a_bad_option_is_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PPLSSampler(**options)


@pytest.mark.slow
def test_the_default_method_finds_a_constrained_maximum():
    def objective(trial):
        value = plane(trial)
        trial.set_constraint("disc", trial.params["x"] ** 2 + trial.params["y"] ** 2 - 0.5)
        return value

    assert run(objective, 24, direction="maximize").best_value == pytest.approx(1, abs=0.01)


def test_the_method_sees_several_objectives_each_minimised(climber):
    study = run(lambda t: (plane(t), t.params["x"]), 14, directions=["maximize", "minimize"])
    told = [sorted([-t.values[0], t.values[1]]) for t in study.trials[:-1]]
    np.testing.assert_allclose(np.sort(climber.seen[-1].results.values), told)


def test_too_many_objectives_are_refused(climber):
    with pytest.raises(ValueError, match="limit is 5"):
        run(lambda trial: [plane(trial)] * 6, 2, directions=["minimize"] * 6)


def test_a_declared_stand_in_is_a_failure_to_the_search_when_maximising():
    sampler = PPLSSampler(seed=0, init="lhs", failure_values=[9999])
    study = optuna.create_study(sampler=sampler, direction="maximize")
    for value in (9999, 1, 2):
        trial = study.ask()
        trial.suggest_float("x", 0, 1)
        study.tell(trial, value)
    states = [entry.trial.state for entry in sampler._mirror._store.current()]
    assert states == ["failed", "complete", "pending"]


@pytest.mark.parametrize("objectives", [1, 2])
def test_a_declared_stand_in_is_never_optunas_best(objectives, climber):
    def objective(trial):
        plane(trial)
        trial.set_constraint("stress", -9999 if trial.number == 1 else -1)
        return [[3, 1, -9999, 2, 4][trial.number]] * objectives

    sampler = PPLSSampler(seed=0, failure_values=[-9999])
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * objectives)
    study.optimize(objective, 5)
    assert [trial.number for trial in study.best_trials] == [3]
    assert objectives == 2 or study.best_value == 2
    assert len(sampler._mirror._store.problem.modelled) == 1

"""Searches on what solvers really return: penalties, failures, gaps and noise."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest

import pplsbo_ppl as pb
from tests.search.seeds import on_most_seeds

SQUARE = [(0, 1)] * 4


def bowl(x):
    return 1 + ((x - 0.3) ** 2).sum()


@pytest.mark.parametrize(("penalty", "declared"), [(1e10, None), (99999, None), (-1e10, [-1e10])])
@pytest.mark.parametrize("column", [0, 1])
@on_most_seeds
def test_a_penalty_is_searched_round(seed, penalty, declared, column):
    def simulate(x):
        outputs = [bowl(x), x[1] - 0.9]
        outputs[column] = penalty if x[0] > 0.6 else outputs[column]
        return outputs

    start = np.random.default_rng(0).random((8, 4))
    with nullcontext() if declared else pytest.warns(UserWarning, match="looks like a penalty"):
        result = pb.minimize(simulate, SQUARE, 35, init=start, seed=seed, failure_values=declared)
    assert result.fun == pytest.approx(1, abs=2e-3)


@on_most_seeds
def test_an_output_over_eight_decades_is_still_minimised(seed):
    result = pb.minimize(lambda x: 10 ** (4 * (bowl(x) - 1)), SQUARE, 40, seed=seed)
    assert result.fun < 1.05


@on_most_seeds
def test_failures_by_chance_cost_only_their_own_simulations(seed):
    rng = np.random.default_rng(0)
    result = pb.minimize(lambda x: bowl(x) if rng.random() < 0.5 else np.nan, SQUARE, 60, seed=seed)
    assert result.fun < 1 + 1e-4


@on_most_seeds
def test_an_optimum_on_the_edge_of_a_failing_region_is_approached_mostly_from_inside(seed):
    def simulate(x):
        return np.nan if x[0] > 0.7 else -x[0] + ((x[1:] - 0.5) ** 2).sum()

    result = pb.minimize(simulate, [(0, 1)] * 6, 60, seed=seed)
    assert result.fun < -0.68
    assert np.mean([trial.state == "failed" for trial in result.study.trials]) < 0.35


def test_a_short_search_goes_on_past_failures():
    result = pb.minimize(lambda x: bowl(x) if x[0] < 0.6 else np.nan, SQUARE, 25, seed=0)
    assert any(trial.state == "failed" for trial in result.study.trials)
    assert result.fun < 1.1


def test_the_outputs_that_a_failed_trial_did_return_inform_their_models():
    study = pb.Study(pb.Problem({"x": (0, 1)}, "mass", ["stress <= 1"]), seed=0)
    for x in np.linspace(0, 1, 15):
        study.add({"x": x, "mass": np.sin(7 * x), "stress": x if x < 0.3 else np.nan})
    assert study.predict({"x": 0.75})["mass_mean"].iloc[0] == pytest.approx(np.sin(5.25), abs=0.05)


@on_most_seeds
def test_a_categorical_of_ten_choices_never_stops_the_method(seed):
    choices = list("abcdefghij")
    problem = pb.Problem({"kind": pb.Categorical(choices), "x": (0, 1), "y": (0, 1)}, "cost")
    study = pb.Study(problem, seed=seed)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
        study.optimize(lambda p: abs(choices.index(p["kind"]) - 6) + p["x"] ** 2 + p["y"], 35)
    assert study.best.params["kind"] == "g"


@on_most_seeds
def test_the_pick_under_a_noisy_limit_truly_keeps_it_and_says_how_surely(seed):
    rng = np.random.default_rng(seed)
    problem = pb.Problem({"a": (0, 1), "b": (0, 1)}, "cost", ["strength >= 1"])
    study = pb.Study(problem, seed=seed, noisy=True)

    def simulate(p):
        return {
            "cost": p["a"] ** 2 + p["b"] ** 2,
            "strength": p["a"] + p["b"] + rng.normal(0, 0.05),
        }

    study.optimize(simulate, 40)
    assert 1 <= sum(study.best.params.values()) < 1.15
    assert 0.95 <= study.best.diagnostics["probability_feasible"] <= 1

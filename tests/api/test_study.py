import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import Standardisation
from tests.api.support import beam, designs, simulate

pytestmark = pytest.mark.usefixtures("climber")


def test_ask_and_tell():
    study = pb.Study(beam(), seed=0)
    trial = study.ask()
    assert (trial.id, trial.state, trial.params) == (0, "pending", {"width": 3, "height": 5.5})
    assert study.best is None
    told = study.tell(trial, simulate(trial.params))
    assert (told.state, told.feasible, told.outputs["note"]) == ("complete", True, "meshed")
    assert study.best == told == study.trials[0]


@pytest.mark.parametrize(("goal", "best"), [({}, 1), ({"maximize": "mass"}, 2)])
def test_the_best_is_feasible_and_follows_the_direction(goal, best, climber):
    study = pb.Study(beam(["1 <= stress <= 2"], **goal), seed=0, init=pb.Sobol(4))
    for mass, stress in [(1, 0.5), (2, 1), (3, 2), (4, 2.5)]:
        study.tell(study.ask(), {"mass": mass, "stress": stress})
    assert study.best.id == best
    study.ask()
    assert climber.seen[0].results.objective.tolist() == [
        m * (-1 if goal else 1) for m in (1, 2, 3, 4)
    ]


def test_under_noise_a_model_picks_the_best_and_readers_get_its_pick(tmp_path, monkeypatch):
    estimates, same = np.array([[2.5, 1], [2.2, 1], [1, 3], [0, 1]]), Standardisation(0, 1)
    fits = [SimpleNamespace(noise=np.ones(2), warps=[same, same])]  # only one
    fits[0].moments = lambda *_: Moments(estimates, np.full((4, 2), 0.01))
    monkeypatch.setattr("pplsbo_ppl.analysis.snapshot.Snapshot.fit", lambda *_: fits.pop())
    study = pb.Study(beam(), tmp_path, seed=0, noisy=True)
    for mass, stress in [(1, 1), (3, 1), (2, 1.9), (0, 2.1)]:
        study.tell(study.ask(), {"mass": mass, "stress": stress})
    assert study.best.id == 1  # the third is likely to break the limit, and the fourth did
    assert pb.Study.open(tmp_path).best == study.best
    assert pb.Study(beam(), tmp_path, noisy=False).best.id == 0


def test_every_summary_says_when_nothing_is_feasible():
    study = pb.Study(beam(["stress <= 0"]), seed=0)
    study.optimize(simulate, 10)
    assert study.best is None
    assert "no feasible design" in repr(study)
    assert not study.to_dataframe()["feasible"].any()


def test_the_method_sees_pending_and_failed_designs_but_not_excluded_ones(climber):
    study = pb.Study(beam(), seed=0, init=pb.Sobol(6))
    trials = study.ask_batch(6)
    for trial in trials[:3]:
        study.tell(trial, simulate(trial.params))
    study.fail(trials[3], "mesh failed")
    study.exclude(0)
    study.exclude(trials[5])
    study.ask()
    encoded = study._formulation.region.encode(designs(study))
    (seen,) = climber.seen
    np.testing.assert_array_equal(seen.results.designs, encoded[1:3])
    np.testing.assert_array_equal(seen.failed.designs, encoded[3:4])
    np.testing.assert_array_equal(seen.pending.designs, encoded[4:5])


def test_an_excluded_trial_is_never_best_until_taken_back():
    study = pb.Study(beam(), seed=0)
    study.optimize(simulate, 10)
    best = study.best
    study.exclude(best)
    assert study.best.outputs["mass"] > best.outputs["mass"]
    assert study.to_dataframe().query("excluded")["id"].tolist() == [best.id]
    assert study.exclude(best, False) == study.best == best


@pytest.mark.parametrize(
    ("outputs", "error"),
    [
        ({"mass": math.nan, "stress": 1}, "'mass' is NaN"),
        ({"mass": 1, "stress": math.inf}, "'stress' is infinite"),
        ({"mass": None, "stress": 1}, "'mass' is NaN"),
        ({"mass": 10**400, "stress": 1}, "'mass' is infinite"),
        (math.nan, "'mass' is NaN"),
    ],
)
def test_an_output_that_is_not_finite_fails_the_trial(outputs, error):
    study = pb.Study(beam(), seed=0)
    told = study.tell(study.ask(), outputs)
    assert (told.state, told.feasible) == ("failed", False)
    assert error in told.error


def test_outputs_of_any_kind_are_kept(tmp_path):
    study = pb.Study(beam(["modes[1] >= 3", "wing.tip <= 2"]), tmp_path, seed=0)
    plain = {"wing": {"tip": 1}, "spare": -math.inf, "odd": {"$float": "text"}, "ok": True}
    given = {"mass": Decimal("1.5"), "modes": np.array([2, 4.0]), "log": "\udcff\0", 7: np.int8(1)}
    study.tell(study.ask(), plain | given)
    stored = {"mass": 1.5, "modes": [2, 4], "log": "\\udcff\\x00", "7": 1}
    assert pb.Study.open(tmp_path).best.outputs == plain | stored | {"modes[1]": 4, "wing.tip": 1}


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda s: s.tell(1, {"mass": 1, "stres": 1}), "Did you mean 'stres'"),
        (lambda s: s.tell(1, {"mass": [1, 2], "stress": 1}), "'mass' must be one number"),
        (lambda s: s.tell(1, [1, 2]), "must be a dict"),
        (lambda s: s.tell(1, 1.0), "must be a dict"),
        (lambda s: s.tell(0, {"mass": 1, "stress": 1}), "already complete"),
        (lambda s: s.fail(0), "already complete"),
        (lambda s: s.fail(2), "no trial 2"),
        (lambda s: s.fail(-1), "no trial -1"),
        (lambda s: s.fail("1"), "a trial or its id"),
        (lambda s: s.fail(pb.Study(beam()).ask_batch(2)[1]), "another study"),
        (lambda s: s.ask_batch(-1), "at least 0"),
        (lambda s: s.ask_batch(10**9), "Too many"),
        (lambda s: s.optimize(simulate, 5, worker=2), "Did you mean 'workers'"),
        (lambda s: s.optimize(simulate, 2.5), "whole number"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(act, message):
    study = pb.Study(beam(), seed=0)
    study.tell(study.ask_batch(2)[0], {"mass": 2, "stress": 1})
    before = study.trials
    with pytest.raises((TypeError, ValueError), match=message):
        act(study)
    assert study.trials == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent_dims": 2}, "Did you mean 'latent_dim'"),
        ({"latent_dim": 3}, "at most 2"),
        ({"latent_dim": 0}, "at least 1"),
        ({"method": "pplss"}, "Did you mean"),
        ({"acquisition": "eii"}, "Did you mean 'ei'"),
        ({"init": "sobel"}, "Did you mean 'sobol'"),
        ({"init": 5}, "init must be"),
        ({"init": pb.Sobol}, "init must be"),
        ({"init": []}, "no design"),
        ({"init": [[1, 2, 3]]}, "each of 2 variables"),
        ({"init": [[2, 2], [0.5, 0.5]]}, "design 1: width = 0.5.*own units"),
        ({"init": [[2, math.nan]]}, "'height'.*finite"),
        ({"init": [[5, 2]]}, "known constraint width <= height"),
        ({"init": [{"width": 2, "hieght": 2}]}, "Did you mean 'height'"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"noisy": "yes"}, "true or false"),
    ],
)
def test_a_bad_option_is_refused_before_a_folder_is_made(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.Study(beam(["width <= height"]), tmp_path / "study", **options)
    assert not list(tmp_path.iterdir())


def test_a_misspelt_name_costs_one_simulation_which_is_then_used(tmp_path):
    calls = []

    def counted(params):
        calls.append(params)
        return simulate(params)

    with pytest.raises(ValueError, match="Did you mean 'stress'"):
        pb.Study(beam(["stres <= 2"]), tmp_path, seed=0).optimize(counted, 50)
    assert len(calls) == 1
    study = pb.Study(beam(), tmp_path, seed=0)
    study.optimize(counted, 5)
    assert calls == designs(study)


OWN = [{"width": 1.1, "height": 7.3}, {"width": 4.0, "height": 2.0}]


@pytest.mark.parametrize(
    "init", [OWN, np.array([[1.1, 7.3], [4, 2]]), pd.DataFrame(OWN).assign(mass=0), OWN + OWN]
)
def test_own_designs_come_first_exactly_and_once(init):
    study = pb.Study(beam(), seed=0, init=init)
    study.optimize(simulate, 3)
    assert designs(study)[:2] == OWN
    assert [trial.origin for trial in study.trials] == ["initial", "initial", "search"]


def test_added_rows_shorten_the_start_and_are_not_simulated_again():
    study = pb.Study(beam(), seed=0)
    rows = [{"width": 3.0, "height": 5.5}, *OWN]
    study.add(pd.DataFrame([row | simulate(row) for row in rows]))
    study.optimize(simulate, 6)
    assert [t.origin for t in study.trials] == ["added"] * 3 + ["initial"] * 5 + ["search"]
    assert math.dist(designs(study)[3].values(), rows[0].values()) > 1


def test_a_large_batch_before_any_result_fills_the_space():
    points = pb.Study(beam(), seed=0).ask_batch(200)
    counts = np.histogram2d(*np.array([[*t.params.values()] for t in points]).T, bins=5)[0]
    assert counts.min() >= 4


def test_a_small_space_runs_out():
    study = pb.Study(beam(width=pb.Integer(1, 4), height=pb.Discrete([2, 4, 9])), seed=0)
    assert study.optimize(simulate, 50).reason == "exhausted"
    assert len({tuple(params.values()) for params in designs(study)}) == len(study.trials) == 12
    assert study.best.params == {"width": 2, "height": 4}


def test_a_problem_with_nothing_free_has_one_design():
    study = pb.Study(beam(width=2, height=(4, 4)))
    assert study.optimize(simulate, 5).reason == "exhausted"
    assert study.best.params == {"width": 2, "height": 4}
    with pytest.raises(Exhausted):
        study.ask()


def test_a_failed_fit_does_not_end_the_run(climber):
    def propose(*arguments):
        raise np.linalg.LinAlgError("not positive definite")

    climber.propose = propose
    study = pb.Study(beam(), seed=0)
    with pytest.warns(RuntimeWarning, match="not positive definite"):
        study.optimize(simulate, 10)
    assert [trial.origin for trial in study.trials[8:]] == ["fill", "fill"]


def test_patience_counts_trials_past_the_start_and_the_best():
    study = pb.Study(beam(), seed=0)
    stop = study.optimize(lambda params: {"mass": 1, "stress": 1}, 50, patience=3)
    assert (stop.reason, len(study.trials)) == ("patience", 11)


def test_the_table_of_trials():
    study = pb.Study(beam(), seed=0)
    columns = ["id", "state", "feasible", "width", "height", "mass", "stress"]
    assert list(study.to_dataframe()) == [*columns, "error"]
    first, second, _ = study.ask_batch(3)
    study.tell(first, {"mass": 1, "stress": 1, "width": 3.1})
    study.fail(second, RuntimeError("mesh failed"))
    table = study.to_dataframe()
    assert list(table) == [*columns, "output.width", "error"]
    assert table["state"].tolist() == ["complete", "failed", "pending"]
    assert table.loc[0, ["width", "output.width"]].tolist() == [3, 3.1]
    assert table.loc[1, "error"] == "mesh failed"


def test_changing_a_trial_changes_nothing_stored():
    study = pb.Study(beam(), seed=0)
    trial = study.ask()
    trial.params["width"] = 99
    study.tell(trial, {"mass": 1, "stress": 1, "modes": [1]}).outputs["modes"].append(2)
    assert (study.best.params["width"], study.best.outputs["modes"]) == (3, [1])


def test_threads_share_a_study():
    study = pb.Study(beam(), seed=0)

    def work(_):
        trial = study.ask()
        return study.tell(trial, simulate(trial.params)).id

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(work, range(40))) == list(range(40))
    assert all(trial.outputs == simulate(trial.params) for trial in study.trials)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda study: pickle.loads(pickle.dumps(study))])
def test_a_copy_goes_on_as_the_original_does(clone):
    study = pb.Study(beam(), seed=0)
    study.optimize(simulate, 10)
    twin = clone(study)
    for each in (study, twin):
        each.optimize(simulate, 14)
    assert twin.trials == study.trials

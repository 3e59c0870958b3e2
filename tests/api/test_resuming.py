"""One seed gives one run, however often it is put down, and a changed problem keeps its results."""

import sqlite3
from contextlib import closing

import pandas as pd
import pytest

import pplsbo_ppl as pb
from tests.api.support import beam, designs, digest, simulate

pytestmark = pytest.mark.usefixtures("climber")

MIXED = {"ribs": pb.Integer(1, 6), "alloy": pb.Categorical(["6061", 7075])}


def run(problem, budget, path=None, **options):
    study = pb.Study(problem, path, **{"seed": 3} | options)
    study.optimize(simulate, budget)
    return study


def test_one_seed_gives_one_run():
    assert run(beam(), 14).trials == run(beam(), 14).trials != run(beam(), 14, seed=4).trials


def test_without_a_seed_one_is_drawn_and_kept(tmp_path):
    seed = run(beam(), 4, tmp_path, seed=None).seed
    assert run(beam(), 12, tmp_path, seed=None).trials == run(beam(), 12, seed=seed).trials


@pytest.mark.parametrize("init", ["auto", "pbd", pb.LatinHypercube(5, True), [[1, 4, 2, "6061"]]])
def test_reloading_between_every_ask_and_tell_changes_nothing(init, tmp_path):
    problem = beam(["stress <= 2", "width + ribs <= height"], **MIXED)
    for _ in range(13):
        trial = pb.Study(problem, tmp_path, seed=3, init=init).ask()
        pb.Study.open(tmp_path).tell(trial.id, simulate(trial.params))
    reloaded = pb.Study.open(tmp_path)
    reloaded.optimize(simulate, 16)
    assert reloaded.trials == run(problem, 16, init=init).trials


def test_an_interrupted_simulation_is_run_again_and_costs_no_budget(tmp_path):
    def interrupted(params):
        raise KeyboardInterrupt

    study = run(beam(), 10, tmp_path)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(interrupted, 14)
    assert run(beam(), 14, tmp_path).trials == run(beam(), 14).trials


def test_a_spent_budget_runs_nothing(tmp_path):
    trials = run(beam(), 10, tmp_path).trials
    before = digest(tmp_path)
    assert run(beam(), 6, tmp_path).trials == trials
    assert digest(tmp_path) == before


@pytest.mark.parametrize("damage", ["DELETE FROM cache", "UPDATE cache SET value = 'garbage'"])
def test_a_study_goes_on_without_its_cache(damage, tmp_path):
    trials = run(beam(), 10, tmp_path).trials
    with closing(sqlite3.connect(tmp_path / "study.sqlite", isolation_level=None)) as connection:
        connection.execute(damage)
    assert run(beam(), 12, tmp_path).trials[:-2] == trials


def test_old_rows_outside_new_bounds_inform_but_are_never_best(tmp_path, climber):
    old = run(beam(), 12, tmp_path)
    low = old.best.params["width"] + 0.5
    new = run(beam(width=(low, 8)), 16, tmp_path)
    assert designs(new)[:12] == designs(old)[:12]
    assert new.best.params["width"] >= low
    assert all(params["width"] >= low for params in designs(new)[12:])
    assert len(climber.seen[-1].designs) == 15
    assert (climber.seen[-1].designs[:, 0] < 0).any()
    assert pb.Study.open(tmp_path).best == new.best


def test_the_best_follows_new_limits_and_a_new_objective(tmp_path):
    results = [trial.outputs for trial in run(beam(), 12, tmp_path).trials]
    tighter = pb.Study(beam(["stress <= 0.7"]), tmp_path).best
    assert tighter.outputs["mass"] == min(r["mass"] for r in results if r["stress"] <= 0.7)
    other = pb.Study(beam([], maximize="stress"), tmp_path).best
    assert other.outputs["stress"] == max(r["stress"] for r in results)


@pytest.mark.parametrize(
    "changes",
    [
        {"alloy": pb.Categorical(["6061", "steel"])},
        {"alloy": pb.Categorical([7075])},
        {"ribs": pb.Discrete([2, 4, 8])},
        {"ribs": 3},
        {"ribs": (0.5, 6.5)},
        {"height": pb.Real(5, 50, log=True)},
        {"width": pb.Integer(1, 5)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*left out of the models")
def test_a_variable_can_change_its_values_and_kind(changes, tmp_path):
    old = run(beam(**MIXED), 10, tmp_path).trials
    problem = beam(**MIXED | changes)
    new = run(problem, 14, tmp_path)
    assert [(t.params, t.outputs) for t in new.trials[:10]] == [(t.params, t.outputs) for t in old]
    assert all(new._formulation.objection(t.params) is None for t in [*new.trials[10:], new.best])


def test_variables_can_be_put_in_another_order(tmp_path):
    old = run(beam(), 10, tmp_path).trials
    problem = pb.Problem({"height": (1, 10), "width": (1, 5)}, "mass", ["stress <= 2"])
    assert run(problem, 12, tmp_path).trials[:10] == old


def test_a_design_left_pending_is_not_sent_out_once_it_is_forbidden(tmp_path):
    with pytest.raises(ValueError, match="stres"):
        run(beam(["stres <= 2"]), 5, tmp_path)
    study = run(beam(["width <= 2"]), 5, tmp_path)
    assert [trial.state for trial in study.trials] == ["pending"] + ["complete"] * 5


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (beam(depth=(0, 1)), "no value for the variable 'depth'"),
        (pb.Problem({"width": (1, 5), "heigth": (1, 10)}, "mass"), "Did you mean 'height'"),
        (pb.Problem({"width": (1, 5)}, "mass"), "'height', which is gone"),
        (beam(width=pb.Categorical(["thin", "thick"])), "'width' is now"),
        (beam(minimize="note"), "no number for the output 'note'"),
    ],
)
def test_a_change_that_cannot_be_followed_is_refused_untouched(problem, message, tmp_path):
    run(beam(), 3, tmp_path)
    before = digest(tmp_path)
    with pytest.raises(ValueError, match=message):
        pb.Study(problem, tmp_path)
    assert digest(tmp_path) == before


def test_a_reader_honours_a_constraint_function_that_it_cannot_hold(tmp_path):
    run(beam([]), 8, tmp_path)
    study = pb.Study(beam([lambda p: p["width"] >= 3]), tmp_path)
    with pytest.warns(UserWarning, match="never best"):
        study.add(pd.DataFrame([{"width": 1, "height": 1, "mass": 1}]))
    reader = pb.Study.open(tmp_path)
    assert reader.trials == study.trials
    assert reader.best.params["width"] >= 3
    with pytest.raises(ValueError, match="Python functions"):
        reader.ask()


def test_a_study_that_was_declared_noisy_stays_so_until_told_otherwise(tmp_path):
    problem = pb.Problem({"x": (0, 1)}, "f")
    pb.Study(problem, tmp_path, noisy=True).add([{"x": 0.2, "f": 1.3}, {"x": 0.7, "f": 2.6}])
    assert "best observed f = 1.3" in repr(pb.Study(problem, tmp_path))
    assert "best observed f = 1.3" in repr(pb.Study.open(tmp_path))
    assert "best f = 1.3" in repr(pb.Study(problem, tmp_path, noisy=False))

"""Stopping a run once little may remain to be gained."""

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.ledger import Standing
from pplsbo_ppl.run.stopping import LEAST_SEARCHED, Rules
from tests.cli.support import edit, pplsbo, status, write_study
from tests.run.support import make_study


def standing(best=-200.0, complete=20, searched=LEAST_SEARCHED):
    counts = {"finished": complete, "complete": complete, "spent": complete, "unimproved": 0}
    return Standing(objective="f", maximize=False, best=best, searched=searched, **counts)


@pytest.mark.parametrize(
    ("headroom", "most", "stops"),
    [(2, 1.9, True), (2, 2.1, False), ("1%", 1.9, True), (" 1 % ", 2.1, False), (2, None, False)],
)
def test_the_margin_is_in_units_or_a_share_of_the_best(headroom, most, stops):
    stop = Rules(50, headroom=headroom).headroom_stop(standing(), lambda _: most)
    assert (stop is not None) == stops


def test_a_model_is_fitted_only_when_its_answer_could_end_the_run():
    fits, rules = [], Rules(50, headroom=1)
    early = standing(searched=LEAST_SEARCHED - 1)
    for now in (standing(best=None), early, standing(complete=50), standing(), standing()):
        rules.headroom_stop(now, lambda _: fits.append(now))  # noqa: B023
    Rules(50).headroom_stop(standing(), lambda _: fits.append(None))
    assert fits == [standing()]


def test_several_objectives_are_refused():
    study = make_study(minimize=["f", "g"])
    with pytest.raises(ValueError, match="headroom is for one objective"):
        study.optimize(lambda _: {"f": 1, "g": 1}, 5, headroom="1%")
    assert not study.trials


def test_a_bad_margin_is_named_in_a_flag_and_in_a_file(tmp_path):
    path = write_study(tmp_path, search='headroom = "small"')
    assert "search.headroom must be a gain" in pplsbo("run", path, code=1).err
    assert "such as 0.05 or 1%" in pplsbo("run", path, "--headroom", "0%", code=2).err


@pytest.mark.slow
def test_a_run_stops_near_the_optimum_and_proposes_what_it_would_have(tmp_path):
    def simulate(params):  # the greatest gain is 10 - 1/8, at (0.25, 0.25)
        x, y = params["x"], params["y"]
        return {"gain": 10 - x**2 - y**2, "g": 0.5 - x - y}

    problem = pb.Problem({"x": (-2, 2), "y": (-2, 2)}, maximize="gain", constraints=["g <= 0"])
    study, plain = pb.Study(problem, seed=0), pb.Study(problem, seed=0)
    assert study.optimize(simulate, 60, headroom="0.1%").reason == "headroom"
    assert study.best.outputs["gain"] == pytest.approx(9.875, rel=1e-3)
    count = len(study.trials)
    assert study.optimize(simulate, 60, headroom="0.1%").reason == "headroom"
    assert len(study.trials) == count < 40
    study.optimize(simulate, count + 1)
    plain.optimize(simulate, count + 1)
    assert [trial.params for trial in study.trials] == [trial.params for trial in plain.trials]


@pytest.mark.slow
def test_the_file_stops_a_run_and_a_flag_overrides_it(tmp_path):
    path = write_study(tmp_path, search="headroom = 0.05", budget=40)
    assert "within the headroom of 0.05" in pplsbo("run", path, "--no-report").err
    assert status(path)["trials"] < 40
    edit(path, "headroom = 0.05", "headroom = 1e-300")
    assert "headroom of 0.1" in pplsbo("run", path, "--no-report", "--headroom", 0.1).err

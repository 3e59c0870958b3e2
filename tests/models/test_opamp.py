"""The amplifier, run with ngspice in one corner at a time."""

import shutil
from pathlib import Path

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import read_study_file

FILE = Path(__file__).parents[2] / "models" / "opamp" / "study.toml"
pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def test_each_corner_reaches_the_deck(tmp_path):
    file = read_study_file(FILE)
    study = pb.Study(file.problem, tmp_path)
    study.optimize(file.simulator(), budget=5, workers=2)
    assert [trial.params["corner"] for trial in study.trials] == ["tt", "ss", "ff", "sf", "fs"]
    for trial in study.trials:
        params, outputs = trial.params, trial.outputs
        # The supply feeds the bias, the tail and the output stage, whose currents set the slews.
        currents = params["ibias"] + outputs["slew"] * 2 + outputs["slew_out"] * 7
        assert outputs["power"] == pytest.approx(params["supply"] * currents, rel=0.01)
    assert len({trial.outputs["ugf"] for trial in study.trials}) == 5


@pytest.mark.slow
def test_a_search_finds_a_design_that_holds_in_every_corner(tmp_path):
    file = read_study_file(FILE)
    study = pb.Study(file.problem, tmp_path, seed=0)
    for budget in (40, 70, 100):  # the baseline breaks a limit, and rounding changes the path
        study.optimize(file.simulator(), budget)
        if study.best:
            break
    outputs = study.best.outputs
    assert outputs["max(power)"] < max(trial.outputs["power"] for trial in study.trials[:5])
    assert len(outputs["pm"]) == 5
    assert min(outputs["pm"].values()) >= 60
    assert min(outputs["ugf"].values()) >= 30e6

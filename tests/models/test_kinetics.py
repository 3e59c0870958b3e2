"""The calibration of a Cantera mechanism, against sampling on the simulator itself."""

from pathlib import Path

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import read_study_file

pytest.importorskip("cantera")

from benchmarks import calibration, studies
from benchmarks.calibration_problems import kinetics
from models.kinetics.model import evaluate

HOME = Path(__file__).parents[2] / "models" / "kinetics"


def test_the_study_file_has_the_benchmarks_misfit_which_is_small_at_the_true_values():
    truth, problem = np.array([1.2, -0.8, 0.6, -1, 0.9, -0.5, 1.3, 0.7]), kinetics()
    params = {name: float(value) for name, value in problem.params(truth).items()}
    study = pb.Study(read_study_file(HOME / "study.toml").problem)
    study.add([params | evaluate(params)])
    misfit = study.best.outputs["misfit"]
    assert misfit == pytest.approx(np.sum(problem.residuals(truth) ** 2), rel=1e-4)
    assert misfit < 70  # 56 squares of standard normal scores


@pytest.mark.slow
def test_forty_simulations_give_the_reference_posterior():
    study = pb.Study(read_study_file(HOME / "study.toml").problem, seed=0)
    studies.advance(study, evaluate, 40)
    scores = calibration.sampled(study, kinetics())[0]
    assert calibration.is_right(calibration.errors("kinetics", scores.mean(0), scores.std(0)))

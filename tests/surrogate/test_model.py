"""What one fit of a study's model hands to the next."""

from dataclasses import replace

import numpy as np
import pytest

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.surrogate.model import Model
from pplsbo_ppl.surrogate.settings import ModelSettings
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning

DESIGNS = np.random.default_rng(0).random((20, 3))
WAVE, POWER = np.sin(6 * DESIGNS[:, 0]), (1 + 4 * DESIGNS[:, 1]) ** -3
OUTPUTS = np.c_[WAVE, POWER, 5 * POWER + 0.01 * WAVE, WAVE + 0.1 * POWER]
ROWS = Observations.of(DESIGNS, OUTPUTS)
DATA = replace(
    ROWS, problem=Formulation(ROWS.region.variables, "y0", [f"y{j} <= 0" for j in "123"])
)
# It takes no step from an earlier fit, so its hyperparameters show where each output set out.
STILL = WarpedTuning(latent_dim=0, warm_steps=0, afresh_every=10**9)


def logs_after(*screenings):
    model, state, found = Model(ModelSettings(tuning=STILL), incremental=True), {}, []
    for outputs in screenings:
        fit, state = model.fit(DATA.with_outputs(outputs), state, key=0)
        found.append(fit.parts[0].levels[0].logs)
    return found


@pytest.mark.parametrize(
    ("outputs", "donors"), [([2, 0, 3, 1], [1, 0, 0, 1]), ([1, 0], [1, 0]), ([1, 2], [1, 1])]
)
def test_an_output_keeps_its_own_start_and_a_new_one_takes_that_of_its_likest(outputs, donors):
    before, after = logs_after([0, 1], outputs)
    assert np.abs(before[0] - before[1]).max() > 1
    np.testing.assert_array_equal(after, before[donors])


def test_outputs_that_are_all_new_start_afresh():
    np.testing.assert_array_equal(logs_after([0, 1], [2, 3])[1], logs_after([2, 3])[0])

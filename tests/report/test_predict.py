import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.predict import predict
from pplsbo_ppl.problem.formulation import Formulation
from tests.report.studies import BEAM, VARIABLES, beam, beam_snapshot, snapshot_of, spread

DESIGN = {"width": 30.0, "depth": 60.0, "damping": 0.01, "ribs": 4, "alloy": "6061"}


def test_predictions_are_in_the_users_units():
    designs = spread(BEAM, 40, seed=1)
    truth, table = pd.DataFrame(map(beam, designs)), predict(beam_snapshot(), designs)
    columns = [f"{name}_{part}" for name in truth for part in ("mean", "sd", "low", "high")]
    assert list(table) == [*columns, "probability_feasible"]
    for name in truth:
        errors = (table[f"{name}_mean"] - truth[name]).abs()
        assert (errors / truth[name]).median() < 0.03
        assert (errors < 3 * table[f"{name}_sd"]).mean() > 0.85
        assert table[f"{name}_sd"].median() < 0.1 * truth[name].std()
    allowed = np.array([BEAM.objection(design) is None for design in designs])
    feasible = (truth["deflection"] <= 2) & allowed
    assert (table["probability_feasible"] - feasible).abs().mean() < 0.05


def test_maximised_outputs_and_lower_limits_keep_their_signs():
    problem = Formulation(VARIABLES, maximize="mass", constraints=["deflection >= 2"])
    snapshot = snapshot_of(problem, spread(BEAM, 60), beam)
    table = predict(snapshot, [DESIGN, DESIGN | {"depth": 25}])
    np.testing.assert_allclose(table["mass_mean"], [7400, 4250], rtol=0.03)
    np.testing.assert_allclose(table["probability_feasible"], [0, 1], atol=0.01)


def test_designs_that_are_not_allowed_are_never_feasible():
    table = predict(beam_snapshot(), [DESIGN, DESIGN | {"depth": 81}])
    assert table["probability_feasible"][0] > 0.95  # a few trials have failed by chance
    assert table["probability_feasible"][1] == 0


def test_every_form_of_design_gives_the_same():
    snapshot, values = beam_snapshot(), [*DESIGN.values(), 500]
    expected = predict(snapshot, [DESIGN]).to_numpy()
    table = pd.DataFrame([DESIGN | {"note": "spare"}], index=["mine"])
    trial = pb.Trial(0, "pending", DESIGN)
    for form in (DESIGN, trial, table, table.iloc[0], values, [values], DESIGN | {"ribs": [4]}):
        np.testing.assert_array_equal(predict(snapshot, form), expected)
    assert list(predict(snapshot, table).index) == ["mine"]
    assert predict(snapshot, []).shape == (0, 9)


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        (DESIGN | {"widht": 1}, "Did you mean 'width'"),
        ({"width": 30}, "no value for the variable 'depth'"),
        ([DESIGN, DESIGN | {"alloy": "steel"}], "Design 1: alloy = 'steel'"),
        (DESIGN | {"damping": -1}, "no place on its scale"),
        (DESIGN | {"depth": np.nan}, "depth"),
        ([1, 2], "needs one for each of the 6 variables"),
        (7, "Give designs as"),
    ],
)
def test_bad_designs_are_named(designs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        predict(beam_snapshot(), designs)


def test_predictions_need_results():
    with pytest.raises(ValueError, match="1 complete trial"):
        predict(snapshot_of(BEAM, spread(BEAM, 1), beam), DESIGN)

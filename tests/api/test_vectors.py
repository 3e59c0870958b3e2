"""Formulas and vectors through a study: results, storage, tables, the search and predictions."""

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from benchmarks import stated

FORMULAS = {"mass": "0.5 * sum(t)", "taper": lambda t: t[0] / t[2]}


def plates(constraints=("stress <= 50", "parts <= 1")):
    return pb.Problem({"t": pb.Real(1, 8, size=3)}, "mass", constraints, formulas=FORMULAS)


def simulate(params):
    t = np.array(params["t"])
    return {"stress": [100, 150, 200] / t, "parts": {"web": 2 / t[0], "flange": 1 / t[1]}}


def test_feasibility_is_judged_on_every_entry_and_survives_the_file(tmp_path, climber):
    study = pb.Study(plates(), tmp_path, seed=0)
    study.optimize(simulate, 14)
    trials = study.trials
    assert [t.feasible for t in trials] == [
        bool(np.all(np.array(t.params["t"]) >= [2, 3, 4])) for t in trials
    ]
    assert 0 < sum(t.feasible for t in trials) < 14
    assert study.best.outputs["mass"] == pytest.approx(0.5 * sum(study.best.params["t"]))
    assert pb.Study.open(tmp_path).trials == trials


def test_a_table_has_a_column_for_each_entry_and_reads_back():
    study, other = pb.Study(plates(), seed=0), pb.Study(plates())
    study.optimize(simulate, 5)
    frame = study.to_dataframe()
    assert {"t[2]", "stress[0]", "parts.web", "mass", "taper"} < set(frame)
    other.add(frame)
    assert other.to_dataframe()[[*frame]].equals(frame)
    assert other.trials[3].outputs["stress"] == study.trials[3].outputs["stress"]


@pytest.mark.parametrize("kind", [list, pd.DataFrame])
def test_a_table_in_memory_may_hold_whole_vectors(kind):
    rows = [params | simulate(params) for params in ({"t": [2, 3, 4]}, {"t": (5.0, 5, 5)})]
    rows.append({"t": np.ones(3), "stress": "FAILED"})
    first, second, failed = pb.Study(plates()).add(kind(rows))
    assert (first.params, first.outputs["stress"]) == ({"t": [2, 3, 4]}, [50, 50, 50])
    assert second.outputs["parts"] == {"web": 0.4, "flange": 0.2}
    assert failed.state == "failed"


def test_a_result_of_the_wrong_length_fails_with_the_reason():
    study = pb.Study(plates(["stress <= 50"]), seed=0)
    for stress in [1, 2], [1, 2, 3], [4, 5, 6], [1, np.nan, 3]:
        study.tell(study.ask(), {"stress": stress})
    short, *good, undefined = study.trials
    assert "has 2 numbers, but needs 3" in short.error
    assert [trial.state for trial in good] == ["complete"] * 2
    assert "'stress[1]' is NaN" in undefined.error


def test_an_output_with_the_name_of_a_formula_wins():
    study = pb.Study(pb.Problem({"x": (0, 1)}, maximize="L/D"), seed=0)
    assert study.tell(study.ask(), {"L/D": 7, "L": 1, "D": 2}).outputs["L/D"] == 7
    study = pb.Study(pb.Problem({"x": (0, 1)}, maximize="L/D"), seed=0)
    assert study.tell(study.ask(), {"L": 1, "D": 2}).outputs["L/D"] == 0.5


@pytest.mark.slow
def test_a_curve_is_fitted_far_better_from_its_residuals_than_from_their_sum():
    assert 100 * stated.run("curve", 0)["score"] < stated.run("curve_total", 0)["score"]


@pytest.mark.slow
def test_a_long_vector_is_searched_predicted_and_reported(tmp_path):
    problem, field, _, optimum = stated.mesh(1000, limited=False)
    study = pb.Study(problem, tmp_path, seed=0)
    study.optimize(field, 30)
    assert study.best.outputs[problem.objective] < 1.02 * optimum

    design = {"t": np.multiply(study.best.params["t"], 1.05).tolist()}
    predicted, drawn = study.predict(design), study.sample(design, 20)["stress"].mean("draw")
    for found in predicted[[f"stress[{i}]_mean" for i in range(1000)]], drawn:
        assert np.ravel(found) == pytest.approx(field(design)["stress"], 0.05)
    assert "stress" in study.report().read_text()


POLARS = [([0.5], [0.01]), ([0.4, 0.6, 0.8], [0.01, 0.01, 0.02]), ([0.5, 0.9], [0.01, 0.01])]


def polars():
    study = pb.Study(pb.Problem({"camber": (0, 1)}, maximize="max(cl / cd)"), seed=0)
    for cl, cd in POLARS:
        study.tell(study.ask(), {"cl": cl, "cd": cd})
    return study


def test_a_list_that_is_only_reduced_may_vary_in_length():
    study = polars()
    assert [t.outputs["max(cl / cd)"] for t in study.trials] == pytest.approx([50, 60, 90])
    assert study.best.outputs["cl"] == [0.5, 0.9]
    assert study.tell(study.ask(), {"cl": [1, 2], "cd": [1, 2, 3]}).state == "failed"
    assert study.tell(study.ask(), {"cl": [1, np.nan], "cd": [1, 2]}).state == "failed"


@pytest.mark.parametrize(("name", "reduce"), [("max", max), ("sum", sum), ("mean", np.mean)])
def test_the_models_see_a_short_list_with_its_true_reduction(name, reduce):
    study = pb.Study(pb.Problem({"x": (0, 1)}, f"{name}(y)"), seed=0)
    lists = [[1.0, 7.0], [2.0, 3.0, 4.0, 5.0, 9.0], [6.0, 1.0, 3.0]]
    for y in lists:
        study.tell(study.ask(), {"y": y})
    rows = [entry.outputs for entry in study._store.current()]
    assert [reduce(row) for row in rows] == pytest.approx([reduce(y) for y in lists])


def test_lists_of_several_lengths_survive_an_export():
    study = polars()
    other = pb.Study(pb.Problem({"camber": (0, 1)}, maximize="max(cl / cd)"))
    added = other.add(study.to_dataframe())
    assert [t.outputs["max(cl / cd)"] for t in added] == pytest.approx([50, 60, 90])
    assert study.add(study.to_dataframe()) == []
    (longer,) = study.add([{"camber": 0.5, "cl": [1, 2, 3, 4], "cd": [1, 1, 1, 1]}])
    assert longer.outputs["max(cl / cd)"] == 4


@pytest.mark.parametrize("broken", [[1.0], [1.0, 2.0]])
def test_broken_first_results_do_not_fix_the_length(broken):
    study = pb.Study(plates(["stress <= 50"]), seed=0)
    for stress in broken, broken, [1, 2, 30]:
        study.tell(study.ask(), {"stress": stress})
    assert [trial.state for trial in study.trials] == ["failed", "failed", "complete"]


def test_one_long_result_does_not_unseat_many():
    study = pb.Study(plates(["stress <= 50"]), seed=0)
    for stress in [1, 2], [2, 3], [3, 4], [1, 2, 3]:
        study.tell(study.ask(), {"stress": stress})
    assert [trial.state for trial in study.trials] == ["complete"] * 3 + ["failed"]


def test_ten_million_numbers_are_refused_before_they_are_copied():
    study = pb.Study(plates(["stress <= 50"]), seed=0)
    with pytest.raises(ValueError, match="Too many numbers among the outputs: 10,000,001"):
        study.tell(study.ask(), {"stress": np.broadcast_to(1.0, 10**7)})

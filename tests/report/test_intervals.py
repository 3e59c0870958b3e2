import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.surrogate.classifier import classify
from pplsbo_ppl.surrogate.prediction import NINETY, Prediction

SHAPE = 1 - 1e-4 * np.linspace(0, 1, 8)


def stress(t):
    return (400 / t[0] + 300 / t[1] + 20 * np.sin(3 * t[2])) * SHAPE


@pytest.mark.slow
def test_errors_far_from_the_best_widen_the_intervals_and_show_in_the_check():
    def crowded(x):  # a plane near the best, and rough further off
        return x.sum(-1) + np.sin(40 * x.prod(-1)) * (x.sum(-1) > 1.2)

    rng, study = np.random.default_rng(0), pb.Study(pb.Problem({"a": (0, 1), "b": (0, 1)}, "f"))
    designs = np.r_[rng.random((12, 2)), 0.1 * rng.random((30, 2))]
    study.add([{"a": x[0], "b": x[1], "f": crowded(x)} for x in designs])
    snapshot, fresh = study._for_models(), rng.random((200, 2))
    fit, table = snapshot.fit(snapshot.data), study.predict(fresh)
    assert fit.widening[0] > 1.5
    held = (table["f_low"] <= crowded(fresh)) & (crowded(fresh) <= table["f_high"])
    scores = Prediction.of(fit.unwidened, fresh).score(crowded(fresh)[:, None])
    assert held.mean() > (abs(scores) <= NINETY).mean() + 0.1
    assert study.diagnostics()["calibration"]["widening"][0] == pytest.approx(fit.widening[0])
    drawn = fit.sample(fresh[:5], 2000, rng).var(axis=0)
    assert drawn == pytest.approx(fit.moments(fresh[:5]).variance, rel=0.15)


@pytest.mark.parametrize("most_models", [200, 4])
def test_entries_that_are_alike_pass_and_fail_together(most_models, monkeypatch):
    for module in ("analysis.predict", "quantities.interpolated"):
        monkeypatch.setattr(f"pplsbo_ppl.{module}.MOST_MODELS", most_models)
    variables, rng = {"t": pb.Real(1, 8, size=3)}, np.random.default_rng(0)
    rows = [{"t": list(t), "s": list(stress(t))} for t in rng.uniform(1, 8, (14, 3))]

    def limited(limit):
        problem = pb.Problem(variables, "sum(t)", [f"s <= {limit}"], formulas={"all": "sum(s)"})
        study = pb.Study(problem, seed=0)
        study.add(rows)
        return study

    design = {"t": [4.0, 4.0, 4.0]}
    study = limited(limited(200).predict(design)["s[0]_mean"][0])
    found = study.predict(design).iloc[0]
    assert found["probability_feasible"] == pytest.approx(0.5, abs=0.1)  # and not 0.5 ** 8
    for part in ("sd", "low", "high"):
        assert abs(found[f"all_{part}"] / 8 - found[f"s[0]_{part}"]) < 0.1 * found["s[0]_sd"]
    drawn = study.sample(design)["s"].values[:, 0]
    assert np.corrcoef(drawn.T).min() > 0.95
    chance = study.robustness({"t": 1e-3}, design, probability=0.01)
    assert chance.probability_feasible == pytest.approx(0.5, abs=0.1)


def test_the_chance_of_failing_is_that_of_a_region_or_of_bad_luck():
    rng = np.random.default_rng(0)
    designs, fresh = rng.random((100, 2)), np.array([[0.1, 0.1], [0.9, 0.9]])
    failed = designs.sum(axis=1) < 0.7
    region = classify(designs, failed)
    assert region.chance_of_failing(designs) == pytest.approx(1.0 * failed, abs=0.01)
    assert region.chance_of_failing(fresh) == pytest.approx([1, 0], abs=0.05)
    luck = classify(designs, np.arange(100) % 5 == 0)
    assert luck.chance_of_failing(fresh) == pytest.approx([0.2, 0.2], abs=0.1)


@pytest.mark.slow
def test_a_report_on_a_long_vector_models_only_the_entries_that_threaten():
    rng, sizes = np.random.default_rng(0), np.linspace(1, 2, 100)
    study = pb.Study(pb.Problem({"t": pb.Real(1, 8, size=3)}, "sum(t)", ["s <= 3"]), seed=0)
    loads = rng.uniform(0.9, 1, (3, 100)) * sizes
    study.add([{"t": list(t), "s": list(1 / t @ loads)} for t in rng.uniform(1, 8, (20, 3))])
    found = study.diagnostics()
    assert not [verdict for verdict in found.verdicts if verdict.topic == "fault"]
    assert len(found["calibration"]) <= 32
    assert len(found["explained"]) <= 13
    assert found["explained"]["r2_variables"].min() > 0.7
    worst = np.argmax(1 / np.array(study.best.params["t"]) @ loads)
    assert f"s[{worst}]" in found["calibration"]["output"].tolist()

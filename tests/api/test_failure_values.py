"""Values that stand in for a failed simulation: declared, undeclared, and honest look-alikes."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.cli.main import main
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.penalties import Penalties, find_stand_ins

pytestmark = pytest.mark.filterwarnings("ignore:.*(looks like a penalty|is exactly)")
X = np.linspace(0.013, 0.987, 12)
MASSES = 40 + 300 * np.sqrt(X)


def study_of(columns, *goals, path=None, **options):
    study = pb.Study(pb.Problem({"x": (0, 1)}, *goals, **options), path, seed=0)
    study.add(pd.DataFrame({"x": X, **columns}))
    return study


def with_value(values, value, *rows):
    return np.where(np.isin(np.arange(len(values)), rows), value, values)


def never(params):
    raise AssertionError("nothing should be simulated")


@pytest.mark.parametrize("value", [-9999, -999.9, -99, -1, -1e30, -12345.6])
def test_a_stand_in_is_never_the_best_until_it_is_settled(value, tmp_path):
    study = study_of({"mass": with_value(MASSES, value, 5, 7)}, "mass", path=tmp_path)
    for answer in ("best", "front"):
        with pytest.raises(ValueError, match=r"trial 5 .*values=\[-.*values=\[\]") as raised:
            getattr(study, answer)
    stop = study.optimize(never, 5, target=0)
    assert (stop.reason, stop.message, len(study.trials)) == ("ambiguous", str(raised.value), 12)

    remedy = json.loads(stop.message.split("failure_values=")[1].split(". ")[0])
    pb.Study(pb.Problem({"x": (0, 1)}, "mass", failure_values=remedy), tmp_path)
    stored = pb.Study.open(tmp_path)
    assert stored.best.id == 0
    assert [t.outputs["mass"] for t in stored.trials if t.state == "failed"] == [value, value]

    pb.Study(pb.Problem({"x": (0, 1)}, "mass", failure_values=[]), tmp_path)
    assert pb.Study.open(tmp_path).best.outputs["mass"] == value


@pytest.mark.parametrize(("declared", "best"), [([], 0), ([-9999], 0), ([1e10], 2)])
def test_a_huge_safety_factor_is_not_thrown_out_unasked(declared, best):
    columns = {"mass": MASSES, "sf": with_value(2 + X, 1e10, 0, 1)}
    with pytest.raises(ValueError, match="sf = 1e10 in trial 0"):
        _ = study_of(columns, "mass", ["sf >= 1.5"]).best
    assert study_of(columns, "mass", ["sf >= 1.5"], failure_values=declared).best.id == best


def test_the_search_may_go_where_a_suspect_value_only_keeps_a_limit():
    def simulate(p):
        return {"cost": (p["x"] - 0.8) ** 2, "sf": 2 + p["x"] if p["x"] < 0.7 else 1e10}

    start = [{"x": x} for x in (0.113, 0.317, 0.523, 0.687, 0.99)]
    study = pb.Study(pb.Problem({"x": (0, 1)}, "cost", ["sf >= 1.5"]), init=start, seed=0)
    assert study.optimize(simulate, 15).reason == "ambiguous"


@pytest.mark.parametrize(
    "columns",
    [
        {"mass": with_value(MASSES, 1e10, 0), "stress": X},
        {"mass": MASSES, "stress": with_value(X, 1e10, 0)},
        {"mass": with_value(MASSES, -9999, 0), "stress": with_value(X, 9999, 0)},
        {"mass": MASSES, "stress": with_value(with_value(X, -9999, 4), 2.5, 0)},
    ],
)
def test_a_value_that_decides_nothing_stops_nothing(columns):
    assert study_of(columns, "mass", ["stress <= 2"]).best.id == 1


def test_a_front_that_holds_a_stand_in_is_withheld():
    columns = {"mass": MASSES, "cost": with_value(9 - X, 1e10, 0)}
    with pytest.raises(ValueError, match="cost = 1e10 in trial 0"):
        _ = study_of(columns, ["mass", "cost"]).front
    front = study_of(columns, ["mass", "cost"], failure_values=[1e10]).front
    assert [trial.id for trial in front] == list(range(1, 12))


def test_a_first_result_of_minus_9999_does_not_reach_the_target():
    answers = iter([-9999, 81.3, 42.7])
    study = pb.Study(pb.Problem({"x": (0, 1), "y": (0, 1)}, "mass"), seed=0)
    assert study.optimize(lambda p: next(answers), 3, target=50).reason == "ambiguous"


@pytest.mark.parametrize(
    "outputs",
    [
        1e30,
        {"mass": 1e30},
        {"mass": 0.1, "stress": 1e30},
        {"mass": 0.1, "stress": [1, np.float32(1e30)]},
    ],
)
def test_a_declared_value_fails_a_trial_in_any_form(outputs):
    problem = pb.Problem({"x": (0, 1)}, "mass", ["stress <= 5"], failure_values=[1e30])
    study = pb.Study(problem, seed=0)
    assert "failure_values" in study.tell(study.ask(), outputs).error
    assert study.tell(study.ask(), {"mass": 2, "stress": [1, 2]}) == study.best


def test_minimize_takes_failure_values_and_loses_nothing_without_them(tmp_path):
    def fun(x):
        return [-9999, -9999] if x[0] > 0.8 else [1 + x[0], x[0] - 0.7]

    options = {"bounds": [(0, 1)], "budget": 12, "init": X[:, None], "path": tmp_path}
    with pytest.raises(ValueError, match="f = -9999"):
        pb.minimize(fun, **options)
    assert pb.minimize(fun, failure_values=[-9999], **options).fun == pytest.approx(1 + X[0])


def test_a_function_may_give_up_with_one_declared_number():
    def fun(x):
        return 1e10 if x[0] < 0.05 else [x[0], -1]

    result = pb.minimize(fun, [(0, 1)], 4, init=X[:4, None], failure_values=[1e10])
    assert result.fun == pytest.approx(X[1])


def test_the_commands_say_why_there_is_no_best(tmp_path, capsys):
    file, table = tmp_path / "study.toml", tmp_path / "runs.csv"
    text = 'minimize = "mass"\n[variables]\nx = [0, 1]\n'
    file.write_text(text)
    pd.DataFrame({"x": X, "mass": with_value(MASSES, -9999, 5)}).to_csv(table, index=False)
    for words in (["add", file, table], ["status", file], ["status", file, "--json"]):
        assert main(list(map(str, words))) == 0
        assert "failure_values=[-9999]" in "".join(capsys.readouterr())
    assert main(["export", str(file), "--front"]) == 1
    capsys.readouterr()
    file.write_text(f"failure_values = [-9999]\n{text}")
    assert main(["status", str(file), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["best"]["id"] == 0


def test_the_report_names_no_design(tmp_path):
    study = study_of({"mass": with_value(MASSES, -9999, 5)}, "mass")
    for page in (study.report(tmp_path / "r.html").read_text("utf-8"), study._repr_html_()):
        assert "failure_values=[-9999]" in page
        assert "has a result yet" not in page
        assert "Closest design" not in page
        assert "No feasible design" not in page


def test_a_table_draws_no_note_once_the_values_are_declared():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        study = study_of({"mass": with_value(MASSES, -1, 5, 7)}, "mass", failure_values=[])
    assert study.best.id == 5


@pytest.mark.parametrize("given", ["-9999", ["FAILED"], [True], {"mass": -1}, [[1]]])
def test_failure_values_must_be_numbers(given):
    with pytest.raises(TypeError, match="list of numbers"):
        pb.Problem({"x": (0, 1)}, "mass", failure_values=given)


@pytest.mark.parametrize(
    "values",
    [
        np.maximum(0, MASSES - 200),
        np.minimum(MASSES, 200),
        np.minimum(999, 5 * MASSES),
        np.clip(5 * X - 1.1, -1, 1),
        np.minimum(1e10, 10 ** (12 * X)),
        [-1, 0, 1, 2, 2, 3, 5, 8],
        [5, 10, 20, 20, 50, 5000, 5000],
        [0, 6e-17, -3e-17, 2e-12, 0.5, 0.5],
        [1e10, 2e10, 1e11, 1e12],
    ],
)
def test_honest_plateaus_are_not_suspected(values):
    assert not len(find_stand_ins(np.array(values, float)))


@pytest.mark.parametrize(
    ("values", "stand_ins"),
    [
        (MASSES, [-1, -2, -2]),
        (MASSES, [-5, -5, -5]),
        (MASSES, [-123.456] * 3),
        (MASSES, [np.finfo(float).max, -1]),
        ([12, 15, 18, 22, 27, 31, 40], [-1]),
        ([7.85, 39.25, 78.5] * 2, [-1, -1]),
    ],
)
def test_error_codes_are_suspected(values, stand_ins):
    assert set(find_stand_ins(np.r_[values, stand_ins].astype(float))) == set(stand_ins)


@given(st.integers(0, 999), st.integers(-12, 12), st.integers(1, 30), st.booleans())
def test_honest_values_over_many_decades_are_not_suspected(seed, least, decades, signed):
    rng = np.random.default_rng(seed)
    values = 10 ** rng.uniform(least, least + decades, 20) * rng.choice(
        [1, -1 if signed else 1], 20
    )
    assert not len(find_stand_ins(values))


@given(st.integers(0, 999), st.integers(-12, 2), st.sets(st.sampled_from([-1, -9999, 9999, 1e30])))
def test_stand_ins_are_found_in_any_units(seed, decade, stand_ins):
    values = 10.0**decade * np.random.default_rng(seed).uniform(1, 9, 12)
    assert set(find_stand_ins(np.r_[values, list(stand_ins)])) == stand_ins


@pytest.mark.parametrize("rows", [(5,), (5, 7)])
def test_a_result_of_nothing_but_zeros_is_never_the_best_until_it_is_settled(rows):
    columns = {"mass": with_value(MASSES, 0, *rows), "stress": with_value(9e3 / MASSES, 0, *rows)}
    goals = "mass", ["stress <= 110"]
    with pytest.raises(ValueError, match=r"mass = 0 in trial 5 .*values=\[0\].*values=\[\]"):
        _ = study_of(columns, *goals).best
    assert study_of(columns, *goals, failure_values=[0]).best.id == 1
    assert study_of(columns, *goals, failure_values=[]).best.id == 5


@pytest.mark.parametrize(
    ("cost", "excess"),
    [
        (np.maximum(0, X - 0.3), np.maximum(0, X - 0.3) ** 2),  # plateaus with one cause
        (with_value(MASSES, 0, 0, 1), np.maximum(0, X - 0.5)),  # with two
        (with_value(MASSES, 0, 0, 1), X),
        (with_value(MASSES, 0, 0), with_value(X - 0.5, 0, 0)),  # a narrow well, at the origin
    ],
)
def test_honest_zeros_stop_nothing(cost, excess):
    assert study_of({"cost": cost, "excess": excess}, "cost", ["excess <= 2"]).best.id == 0


def test_a_case_without_load_may_give_nothing_but_zeros():
    goals = Goals.of(Formulation({"x": (0, 1)}, "sag", ["stress <= 110"]))
    ids, idle = np.arange(12), np.arange(12) % 2
    outputs = np.c_[1 + X, 100 - X] * (1 - idle)[:, None]
    assert not Penalties.among(ids, outputs, goals, idle).suspects
    assert set(Penalties.among(ids, outputs, goals, ids // 6).suspects) == set(ids[1::2])

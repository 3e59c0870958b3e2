"""The commands on a study file with uncertain inputs."""

import numpy as np
import pytest
from scipy import stats

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import read_study_file
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.ledger import Standing
from pplsbo_ppl.run.stopping import Rules
from tests.cli.support import edit, finish, pplsbo, spawn, status

STUDY = """
minimize = "area"
constraints = ["probability(stress <= 50) >= 0.99"]
[variables]
area = { range = [1, 5], scatter = { Normal = [0, 0.05] } }
load = { uncertain = { Normal = { loc = 100, scale = 10 } } }
[simulator]
function = "model.py:evaluate"
[search]
budget = 16
seed = 0
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "model.py").write_text("def evaluate(p): return {'stress': p['load'] / p['area']}")
    (tmp_path / "bar.toml").write_text(STUDY)
    return tmp_path / "bar.toml"


def test_a_file_states_the_same_problem_as_python(study):
    edit(study, "scale = 10 } }", "scale = 10 } }, size = 3")
    variables = {
        "area": pb.Real(1, 5, scatter={"Normal": [0, 0.05]}),
        "load": pb.Uncertain({"Normal": [100, 10]}, size=3),
    }
    expected = Formulation(variables, "area", ["probability(stress <= 50) >= 0.99"])
    assert read_study_file(study).problem == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{ uncertain = { Normal = { loc = 100, scale = 10 } } }", "{ Normal = [1, 2] }", "write"),
        ("{ Normal = [0, 0.05] }", "0.05", "variables.area: A distribution must be"),
        ("range = [1, 5]", "integer = [1, 5]", "scatter goes only with range"),
        ("scale = 10", "sd = 10", "variables.load: Normal has no argument 'sd'"),
        ("seed = 0", 'headroom = "1%"', "headroom cannot stop"),
        ("seed = 0", 'method = "pls"', "cannot take uncertain inputs"),
    ],
)
def test_mistakes_name_their_key(study, old, new, message):
    edit(study, old, new)
    assert message in pplsbo("status", study, code=1).err


def test_a_queued_design_has_the_median_of_any_input_that_it_leaves_out(study):
    pplsbo("enqueue", study, "area=2")
    pplsbo("enqueue", study, "area=2", "load=130")
    assert status(study)["queued"] == [{"area": 2, "load": 100}, {"area": 2, "load": 130}]
    assert "No estimate" in pplsbo("status", study).out


@pytest.mark.slow
def test_a_run_that_is_too_short_for_an_estimate_says_so(study):
    assert "the study has 2" in pplsbo("run", study, "--no-report", "--budget", 2, code=3).out


@pytest.mark.slow
def test_a_run_ends_with_estimates_that_status_repeats_without_jax(study):
    outcome = pplsbo("run", study, "--no-report")
    assert "a model's estimates, from 16 simulations" in outcome.out
    assert "feasible" not in outcome.err
    best = status(study)["best"]
    chance = best["estimates"]["probability(stress <= 50)"]
    exact = stats.norm.cdf((50 * best["params"]["area"] - 100) / np.hypot(10, 50 * 0.05))
    assert chance["low"] >= 0.99 and chance["value"] == pytest.approx(exact, abs=2e-3)
    [row] = pplsbo("export", study, "--front").rows
    assert float(row["probability(stress <= 50)_low"]) == chance["low"]
    quick = finish(spawn("status", study, python=("-X", "importtime", "-m", "pplsbo_ppl")))
    assert outcome.out in quick.out and " jax\n" not in quick.err


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{"target": 2.6}, {"patience": 3}])
def test_a_rule_stops_a_run_by_the_estimate(study, rule):
    search = pb.Study(read_study_file(study).problem, seed=0)
    stop = search.optimize(lambda p: {"stress": p["load"] / p["area"]}, 60, **rule)
    assert [stop.reason] == list(rule) and len(search.trials) < 40
    exact = (100 + stats.norm.ppf(0.99) * np.hypot(10, 50 * 0.05)) / 50
    assert search.best.params["area"] == pytest.approx(exact, rel=0.01)


def test_patience_overlooks_an_estimate_that_only_wavers():
    rules, stale = Rules(100, patience=3), []
    for count, value in enumerate([None, 5.0, 4.0, 3.999, 4.1, 3.998, 3.9], start=20):
        standing = Standing("f", False, count, count, None, 0, count, searched=count)
        stale.append(rules.with_estimate(standing, lambda value=value: value).unimproved)
    assert stale == [0, 0, 0, 1, 2, 3, 0]


@pytest.mark.parametrize(
    ("variable", "name"),
    [
        (pb.Uncertain({"Normal": [0, 1]}), "Uncertain"),
        (pb.Cases(["a", "b"]), "Cases"),
        (pb.Real(1, 2, scatter={"Normal": [0, 0.1]}), "scatter"),
    ],
)
def test_minimize_refuses_them_by_name(variable, name):
    with pytest.raises(ValueError, match=f"takes no {name}"):
        pb.minimize(sum, [(0, 1), variable], budget=5)

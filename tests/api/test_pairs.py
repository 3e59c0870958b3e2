"""Any two features work together, or are refused by name.

Six studies hold every pair that works. Each imports a table of a problem with a known answer:
two ties of areas `t` carry loads of 4 and 2, so the lightest has `t = LOADS / LIMIT`.
"""

import re
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import qmc

import pplsbo_ppl as pb
from tests.surrogate.models import power_law

LOADS, LIMIT = np.array([4.0, 2.0]), 1.6
LIGHTEST = LOADS / LIMIT
SAFE = {"t": [3.0, 2.0]}

EVERYWHERE = {"formulas", "vectors", "changes"}
STUDIES = [
    frozenset(EVERYWHERE | own)
    for own in (
        {"levels"},
        {"surrogate"},
        {"paper"},
        {"levels", "surrogate"},
        {"objectives", "levels"},
        {"objectives", "surrogate"},
    )
]
REFUSALS = {
    ("levels", "paper"): "'ppls'.*levels",
    ("objectives", "paper"): "'ppls'.*objective",
    ("objectives", "headroom"): "one objective",
    ("paper", "surrogate"): "surrogate",
}


def simulate(params):
    t, bias = np.array(params["t"]), 0.9 if params.get("mesh") == "coarse" else 1
    return {"stress": bias * LOADS / t, "sag": bias / np.sqrt(t.prod())}


def build(features, folder):
    """A study that began with a looser limit, another name, one objective and no levels."""
    near = LIGHTEST * np.array([[1.02, 1.02], [1.1, 0.97], [0.97, 1.1]])
    designs = [*(1 + 3 * qmc.Halton(2, seed=0).random(15)), *near]
    variables = {"area": pb.Real(1, 4, size=2)}
    first = pb.Study(pb.Problem(variables, "sum(area)", ["stress <= 2", "sag <= 9"]), folder)
    first.add([{"area": t} | simulate({"t": t}) for t in designs])

    variables = {"t": pb.Real(1, 4, size=2, formerly="area")}
    if "levels" in features:
        variables["mesh"] = pb.Fidelity({"coarse": 1, "fine": 2}, existing="fine")
    objectives = ["mass", "sag"] if "objectives" in features else "mass"
    formulas = {"mass": "sum(t)", "usage": f"stress / {LIMIT}"}
    problem = pb.Problem(variables, objectives, ["usage <= 1"], formulas=formulas)
    own = {"stress": pb.Surrogate(power_law, standardize=False)}
    study = pb.Study(
        problem,
        folder,
        seed=0,
        method="ppls" if "paper" in features else "ppls+",
        surrogate=own if "surrogate" in features else None,
    )
    if "levels" in features:
        rows = [{"t": t} | simulate({"t": t, "mesh": "coarse"}) for t in designs[3:]]
        study.add(rows, level="coarse")
    study.optimize(simulate, budget=1)
    return study


def search(study):
    assert study.trials[-1].origin == "search"
    assert study.front
    for trial in study.front:
        assert trial.params.get("mesh", "fine") == "fine"
        assert trial.outputs["mass"] == pytest.approx(sum(trial.params["t"]))
        assert max(trial.outputs["usage"]) <= 1
    assert study.front[0].outputs["mass"] <= 1.021 * LIGHTEST.sum()
    assert [t.id for t in pb.Study.open(study.path).front] == [t.id for t in study.front]


def prices(study):
    if len(study._formulation.objectives) > 1:
        # With the sag held, so is the product of the areas. Only the first tie is at its limit.
        first, second = LIGHTEST[0], 1.8
        found, true = study.diagnostics({"t": [first, second]}), first - second
    else:
        found, true = diagnostics(study), LIGHTEST.sum()
    table = found["prices"].set_index("constraint")
    assert table.loc["usage <= 1", "price"] == pytest.approx(true, rel=0.15)


def headroom(study):
    row = diagnostics(study)["headroom"].iloc[0]
    gap = study.best.outputs["mass"] - LIGHTEST.sum()
    assert row["gain"] == pytest.approx(gap, abs=0.02 * LIGHTEST.sum())


def robustness(study):
    """On the first limit and far from the second, half of the parts pass."""
    found = study.robustness({"t": 0.2}, {"t": [LIGHTEST[0], 2.0]})
    assert found.probability_feasible == pytest.approx(0.5, abs=0.1)


def predict(study):
    row = study.predict(SAFE).iloc[0]
    assert row["mass_mean"] == pytest.approx(5)
    assert row["usage[0]_mean"] == pytest.approx(4 / 3 / LIMIT, rel=0.02)
    assert row["probability_feasible"] > 0.95


def sample(study):
    usage = study.sample(SAFE, draws=50)["usage"].mean("draw").squeeze("design")
    np.testing.assert_allclose(usage, LIGHTEST / SAFE["t"], rtol=0.02)


def to_arviz(study):
    assert study.to_arviz(inference="em", latent_dim=1).posterior["W"].shape[2:] == (2, 1)
    data = study.to_arviz("surrogate", outputs=["stress"])
    assert list(data.log_likelihood["output"].values) == ["stress[0]", "stress[1]"]


def report(study):
    page = study.report().read_text("utf-8")
    assert "usage &lt;= 1" in page
    assert not re.search(r"could not be|\bnan\b", re.sub(r"data:[^\"]*", "", page))
    assert "fault" not in [verdict.topic for verdict in diagnostics(study).verdicts]


diagnostics = cache(pb.Study.diagnostics)
USES = {f.__name__: f for f in (prices, headroom, robustness, predict, sample, to_arviz, report)}
FEATURES = sorted(frozenset.union(*STUDIES))
PAIRS = [*combinations(FEATURES, 2), *((feature, use) for feature in FEATURES for use in USES)]


@pytest.fixture(scope="module")
def study_with(tmp_path_factory):
    return cache(lambda features: build(features, tmp_path_factory.mktemp("study")))


@cache
def check(use, study):
    USES.get(use, search)(study)


def case(pair):
    """A pair that is refused as the study is made needs no fit. One other is run every day."""
    is_quick = (pair in REFUSALS and pair[1] not in USES) or pair == ("levels", "surrogate")
    return pytest.param(pair, id="-".join(pair), marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("pair", [case(pair) for pair in PAIRS])
def test_two_features_work_together_or_are_refused(pair, study_with):
    wanted, use = set(pair) - set(USES), pair[1] if pair[1] in USES else None
    holders = [features for features in STUDIES if wanted <= features]
    if pair in REFUSALS:
        with pytest.raises((ValueError, KeyError), match=REFUSALS[pair]):
            check(use, study_with(holders[0] if holders else frozenset(wanted)))
    else:
        refused = {feature for feature, other in REFUSALS if other == use}
        check(use, study_with(next(own for own in holders if not own & refused)))

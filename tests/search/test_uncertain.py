"""Whole studies with uncertain inputs, against problems that can be solved by hand.

A bar of area `a` carries a normal load, so it holds with the probability Φ((a - 10) / 2).
"""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.reliability import find_reliability
from pplsbo_ppl.api.estimates import pick_estimated
from pplsbo_ppl.errors import Unavailable

norm = stats.norm
LOAD = pb.Uncertain(dist.Normal(10, 2))
BAR = {"a": (5, 30), "load": LOAD}
HOLDS = "probability(stress <= 1)"
slow = pytest.mark.slow


def bar(params):
    return {"mass": 3 * params["a"], "stress": params["load"] / params["a"]}


def run(problem, simulate=bar, count=20, batch=1, **options):
    study = pb.Study(problem, seed=0, **options)
    advance(study, simulate, count, batch)
    return study


def advance(study, simulate, count, batch=1):
    for _ in range(count // batch):
        for trial in study.ask_batch(batch):
            study.tell(trial, simulate(trial.params))


def reliability(study):
    return find_reliability(study._snapshot().simulations, study.best.params)


@slow
@pytest.mark.parametrize("wanted", [0.3, 0.99, 0.999999])
def test_the_best_design_just_meets_its_probability(wanted):
    study = run(pb.Problem(BAR, "mass", [f"{HOLDS} >= {wanted}"]))
    best = study.best
    failing = norm.sf(best.params["a"], 10, 2)
    assert 0.85 * (1 - wanted) < failing < 1.02 * (1 - wanted)
    estimate = best.diagnostics["estimates"][HOLDS]
    assert wanted <= estimate["low"] <= best.outputs[HOLDS] <= estimate["high"]
    assert 1 - best.outputs[HOLDS] == pytest.approx(failing, rel=0.05)
    assert best.outputs["mass"] == pytest.approx(3 * best.params["a"], rel=1e-3)
    assert "estimates" in best.diagnostics["estimated"]


@slow
@pytest.mark.parametrize(
    ("limit", "area"),
    [
        ("probability(stress > 1) <= 0.01", norm.ppf(0.99, 10, 2)),
        ("quantile(stress, 0.99) <= 1", norm.ppf(0.99, 10, 2)),
        ("quantile(1 - stress, 0.01) >= 0", norm.ppf(0.99, 10, 2)),
        ("expected(stress) + 3 * sd(stress) <= 1", 16),
        ("1 - probability(stress <= 1) <= 0.01", norm.ppf(0.99, 10, 2)),
    ],
)
def test_other_ways_to_state_a_limit(limit, area):
    assert run(pb.Problem(BAR, "mass", [limit]), count=16).best.params["a"] == pytest.approx(
        area, rel=0.005
    )


@slow
def test_a_probability_as_the_objective():
    best = run(pb.Problem(BAR, maximize=HOLDS, constraints=["expected(mass) <= 48"]), count=16).best
    assert best.params["a"] == pytest.approx(16, rel=1e-3)
    assert 1 - best.outputs[HOLDS] == pytest.approx(norm.sf(3), rel=0.1)


@slow
def test_the_entries_of_a_vector_share_one_chance_of_failing():
    def simulate(params):
        return {"stress": (np.array(params["load"]) / params["a"]).tolist()}

    variables = {"a": pb.Real(5, 30, size=2), "load": pb.Uncertain(dist.Normal(10, 2), size=2)}
    study = run(pb.Problem(variables, "a[0] + 5 * a[1]", [f"{HOLDS} >= 0.99"]), simulate, 30)

    def partner(first):
        return norm.ppf(0.99 / norm.cdf(first, 10, 2), 10, 2)

    true = optimize.minimize_scalar(lambda a: a + 5 * partner(a), bounds=(14.7, 20))
    areas = np.array(study.best.params["a"])
    assert norm.cdf(areas, 10, 2).prod() >= 0.9898
    assert areas @ [1, 5] == pytest.approx(true.fun, rel=0.004)
    blame = reliability(study).blame.set_index("input")["share"]
    assert blame["load[1]"] == pytest.approx(5 / 6, abs=0.06)


@slow
def test_blame_and_the_cost_of_another_nine_with_scatter_and_correlation():
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    variables = {
        "a": pb.Real(5, 30, scatter=dist.Normal(0, 0.5)),
        "load": pb.Uncertain(dist.MultivariateNormal(np.array([4.0, 6.0]), covariance)),
    }
    study = run(
        pb.Problem(variables, "mass", [f"{HOLDS} >= 0.999"]),
        lambda params: bar({"a": params["a"], "load": sum(params["load"])}),
        28,
    )
    spread, found = 4.25**0.5, reliability(study)
    assert study.best.params["a"] == pytest.approx(norm.ppf(0.999, 10, spread), rel=0.005)
    assert found.trial.feasible and found.estimates["meets"].all()
    assert found.blame.set_index("kind").loc["scatter", "share"] == pytest.approx(1 / 17, abs=0.02)
    nine = found.nines.iloc[0]
    assert nine["stricter"] == 0.9999
    assert nine["cost"] == pytest.approx(3 * spread * (norm.isf(1e-4) - norm.isf(1e-3)), rel=0.1)
    predicted = study.predict([{"a": 14.0}]).iloc[0]
    assert predicted[f"{HOLDS}_mean"] == pytest.approx(norm.cdf(14, 10, spread), abs=0.01)
    with pytest.raises(Unavailable, match="scatter="):
        study.robustness(0.1)


@slow
def test_a_simulator_that_fails_is_no_pass():
    def diverging(params):
        outputs = bar(params)
        return outputs | {"stress": np.nan} if outputs["stress"] > 0.8 else outputs

    best = run(pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.99"]), diverging, 36).best
    assert 0.001 < norm.sf(0.8 * best.params["a"], 10, 2) < 0.012


@slow
def test_failures_in_a_tail_that_no_design_avoids_leave_no_best():
    def diverging(params):
        return bar(params) | ({"stress": np.nan} if params["load"] > 15.6 else {})  # 0.26%

    assert run(pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.999"]), diverging, 26).best is None


@slow
def test_a_failure_by_chance_is_tried_again_and_then_ignored():
    study = run(pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.99"]), count=18)
    while (trial := study.ask()).params["load"] < 14:
        study.tell(trial, bar(trial.params))
    study.fail(trial, "no licence")
    advance(study, bar, 3)
    assert study.trials[trial.id + 1].params == pytest.approx(trial.params, rel=1e-3)
    assert study.best.params["a"] == pytest.approx(norm.ppf(0.99, 10, 2), rel=0.005)


@slow
def test_a_long_vector_is_modelled_by_the_entries_that_threaten():
    shape = np.sin(np.linspace(0, np.pi, 301))

    def simulate(params):
        return {"stress": (shape * params["load"] / params["a"]).tolist()}

    best = run(pb.Problem(BAR, "3 * a", [f"{HOLDS} >= 0.99"]), simulate, 13).best
    assert best.params["a"] == pytest.approx(norm.ppf(0.99, 10, 2), rel=0.01)


@slow
def test_a_mean_and_a_spread_under_a_skewed_input_and_uniform_scatter():
    variables = {
        "x": pb.Real(0, 4, scatter=dist.Uniform(-0.3, 0.3)),
        "gain": pb.Uncertain(dist.LogNormal(0, 0.3)),
    }

    def simulate(params):
        return {"loss": (params["x"] - 3) ** 2 + params["gain"] * params["x"]}

    def true(x):
        loss = simulate({"x": x + errors, "gain": gains})["loss"]
        return loss.mean() + 2 * loss.std()

    rng = np.random.default_rng(0)
    errors, gains = rng.uniform(-0.3, 0.3, 10**5), rng.lognormal(0, 0.3, 10**5)
    objective = "expected(loss) + 2 * sd(loss)"
    best = run(pb.Problem(variables, objective), simulate, 25).best
    least = optimize.minimize_scalar(true, bounds=(0, 4)).fun
    assert true(best.params["x"]) == pytest.approx(least, rel=0.002)
    assert best.outputs[objective] == pytest.approx(least, rel=0.01)


@slow
def test_an_output_that_always_just_meets_its_limit_does_not_bind():
    limits = [f"{HOLDS} >= 0.99", "probability(cracks <= 0) >= 0.99", "expected(cracks) <= 0"]
    best = run(pb.Problem(BAR, "mass", limits), lambda p: bar(p) | {"cracks": 0}, 14).best
    assert best.params["a"] == pytest.approx(norm.ppf(0.99, 10, 2), rel=0.005)
    assert best.outputs["expected(cracks)"] == 0


@slow
def test_cases_discrete_variables_a_known_constraint_and_batches():
    def simulate(params):
        area = params["a"] * params["bars"] * {"steel": 1.0, "alloy": 0.6}[params["metal"]]
        cost = params["bars"] * (params["a"] + 1) * {"steel": 1.0, "alloy": 0.8}[params["metal"]]
        return {"cost": cost, "stress": params["factor"] * params["load"] / area}

    variables = {
        "a": pb.Real(2, 12, step=0.25),
        "bars": pb.Integer(1, 4),
        "metal": pb.Categorical(["alloy", "steel"]),
        "case": pb.Cases({"calm": {"factor": 0.5}, "storm": {"factor": 1.2}}),
        "load": LOAD,
    }
    problem = pb.Problem(variables, "cost.calm", [f"{HOLDS} >= 0.99", "a <= 10"])
    study = run(problem, simulate, 39, batch=3)
    assert study.best.params == {"a": 9.0, "bars": 2, "metal": "steel"}  # 17.6 is needed
    assert reliability(study).cases["case"].tolist() == [1]
    searched = [trial.params for trial in study.trials if trial.origin == "search"]
    assert all(params["a"] <= 10 for params in searched)
    assert sum(params["case"] == "storm" for params in searched) > len(searched) / 2


@slow
def test_a_front_of_mass_against_reliability():
    study = run(pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.9"], maximize=HOLDS), count=22)
    areas = np.array([trial.params["a"] for trial in study.front])
    assert len(areas) >= 6
    assert (np.diff(areas) > 0).all() and areas[-1] > 19
    assert areas[0] == pytest.approx(norm.ppf(0.9, 10, 2), rel=0.01)
    indices = norm.ppf([trial.outputs[HOLDS] for trial in study.front])
    assert indices == pytest.approx(((areas - 10) / 2).clip(max=5), abs=0.1)


@slow
def test_a_coarse_level_takes_some_of_the_work():
    def simulate(params):
        outputs = bar(params)
        return outputs | {"stress": outputs["stress"] * (0.9 if params["mesh"] == "coarse" else 1)}

    variables = BAR | {"mesh": pb.Fidelity({"coarse": 1, "fine": 10})}
    study = run(pb.Problem(variables, "mass", [f"{HOLDS} >= 0.99"]), simulate, 45)
    searched = [trial.params["mesh"] for trial in study.trials if trial.origin == "search"]
    assert {"coarse", "fine"} == set(searched)
    assert study.best.params == {"a": pytest.approx(14.65, rel=0.02), "mesh": "fine"}


@slow
def test_a_resumed_study_repeats_an_unbroken_one_and_keeps_its_last_estimate(tmp_path):
    problem = pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.99"])
    best = run(problem, count=12, path=tmp_path / "bar").best
    resumed = pb.Study(problem, tmp_path / "bar", seed=0)
    advance(resumed, bar, 3)
    assert [t.params for t in resumed.trials] == [t.params for t in run(problem, count=15).trials]
    assert pick_estimated(resumed._proposer, fit=False) == [best]
    resumed.exclude(3)
    assert pick_estimated(resumed._proposer, fit=False) == []
    assert resumed.best.diagnostics["simulations"] == 14


@slow
def test_there_is_no_best_where_no_design_is_reliable_enough():
    study = run(pb.Problem(BAR | {"a": (5, 13)}, "mass", [f"{HOLDS} >= 0.99"]), count=14)
    nearest = find_reliability(study._snapshot().simulations).trial
    assert study.best is None and not nearest.feasible
    assert nearest.params == {"a": 13}
    assert nearest.outputs[HOLDS] == pytest.approx(norm.cdf(1.5), abs=0.01)


@pytest.mark.parametrize(
    ("objective", "limits", "advice"),
    [
        ("sag", [], r"objective 'sag'.*expected\(sag\)"),
        ("mass", ["sag <= 3"], r"constraint 'sag <= 3'.*probability\(sag"),
    ],
)
def test_an_uncertain_output_outside_a_statistic_stops_the_search(objective, limits, advice):
    problem = pb.Problem(BAR, objective, [f"{HOLDS} >= 0.99", *limits])
    with pytest.raises(ValueError, match=advice):
        run(problem, lambda params: bar(params) | {"sag": params["load"] ** 2 / params["a"]}, 10)


@slow
@pytest.mark.parametrize("scatter", [None, dist.Normal(0, 0.2)])
def test_a_dependence_that_the_first_twins_miss_is_found_later(scatter):
    def simulate(params):
        return bar(params) | {"cost": params["a"] + max(17 - params["a"], 0) * params["load"] / 30}

    variables = BAR | {"a": pb.Real(5, 30, scatter=scatter)}
    with pytest.raises(ValueError, match=r"expected\(cost\)"):
        run(pb.Problem(variables, "cost", [f"{HOLDS} >= 0.99"]), simulate, 30)


@slow
def test_noise_is_not_taken_for_dependence():
    rng = np.random.default_rng(0)

    def noisy(params):
        return {name: value * rng.normal(1, 0.005) for name, value in bar(params).items()}

    study = run(pb.Problem(BAR, "mass", [f"{HOLDS} >= 0.99"]), noisy, 32, noisy=True)
    assert study.best.params["a"] == pytest.approx(14.7, rel=0.015)

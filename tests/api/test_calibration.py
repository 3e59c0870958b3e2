"""Calibrations, against posteriors that are known exactly."""

import io
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import pplsbo_ppl as pb
from benchmarks import studies
from benchmarks.calibration import searched
from benchmarks.calibration_problems import saturation, source
from pplsbo_ppl.analysis.calibration.tables import tabulate
from pplsbo_ppl.analysis.inference_data.container import import_arviz
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.problem.uncertain import Uncertainty

STANDARD = {"a": pb.Uncertain(dist.Normal()), "b": pb.Uncertain(dist.Normal())}
DATA = {"y": pb.Measured([1.0, 2.0, None], sd=0.1)}
CASES = STANDARD | {"shot": pb.Cases(["p", "q"])}


def line(p):
    return {"y": [p["a"], p["a"] + p["b"] ** 3, np.nan]}


def run(problem, simulate, count, batch=1, path=None):
    study = pb.Study(problem, path, seed=0)
    studies.advance(study, simulate, count, batch)
    return study


def drawn(variables, count=4000):
    uncertainty = Uncertainty.among(variables)
    return uncertainty.values({}, np.random.default_rng(0).normal(size=(count, uncertainty.dim)))


def warned_of(study):
    return {each.topic for each in tabulate(study._for_models()).findings if each.is_warning}


def test_the_best_trial_is_the_most_probable_one_and_not_the_best_fit():
    study = pb.Study(pb.Problem(STANDARD, observed={"y": pb.Measured(3.0, sd=2.0)}))
    for a in 3.0, 0.5, -1.0:
        study.add([{"a": a, "b": 0.0, "y": a}])
    assert study.best.params["a"] == 0.5
    assert study.best.outputs["misfit"] == pytest.approx(1.25**2 + 0.5**2)


def test_an_output_of_another_length_fails_its_trial_and_says_why():
    study = pb.Study(pb.Problem(STANDARD, observed=DATA))
    trial = study.tell(study.ask(), {"y": [1.0, 2.0]})
    assert trial.state == "failed"
    assert "'y' has 2 numbers, but needs 3 numbers" in trial.error


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (STANDARD, {"minimize": "y"}, "no objective"),
        (STANDARD, {"constraints": ["y <= 1"]}, "constraints"),
        (STANDARD, {"formulas": {"y": "2 * z"}}, "must be an output"),
        (STANDARD | {"c": (0, 1)}, {}, "'c' needs a prior"),
        (STANDARD | {"c": pb.Real(0, 1, scatter=dist.Normal(0, 0.1))}, {}, "scatter"),
        (STANDARD | {"mesh": pb.Fidelity({"coarse": 1, "fine": 2})}, {}, "levels of fidelity"),
        ({"a": 1.0}, {}, "needs a parameter"),
        (STANDARD, {"observed": {"y": [1, 2]}}, "must be pb.Measured"),
        (CASES, {}, "a dict by case"),
        (CASES, {"observed": {"y": pb.Measured({"p": 1, "r": 2}, sd=1)}}, "no case 'r'"),
        (
            CASES,
            {"observed": {"y": pb.Measured({"p": 1}, sd=1)}},
            "Nothing was observed in the case",
        ),
        (CASES, {"observed": {"y": pb.Measured({"p": 1, "q": 2}, sd={"p": 1})}}, "nothing for the"),
    ],
)
def test_what_makes_no_sense_in_a_calibration_is_refused(variables, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.Problem(variables, **{"observed": DATA} | options)


def test_a_posterior_needs_a_calibration_with_results():
    with pytest.raises(ValueError, match="no calibration"):
        pb.Study(pb.Problem({"x": (0, 1)}, "y")).posterior()
    study = pb.Study(pb.Problem(STANDARD, observed=DATA))
    with pytest.raises(Unavailable, match="0 complete trials"):
        study.to_arviz("calibration")
    with pytest.raises(ValueError, match='"nuts"'):
        study.to_arviz("calibration", inference="svi")


def test_a_column_is_read_as_a_spreadsheet_saves_it():
    text = "Rig 4\nshot;time;strain\n;s;mm\np;0;1,5\nq;0;n/a\np;1;\nq;1;2\n"
    assert pb.read_column(io.StringIO(text), "strain") == [1.5, None, None, 2]
    by_case = pb.read_column(io.StringIO(text), "strain", cases=CASES)
    assert by_case == {"p": [1.5, None], "q": [None, 2]}


def test_a_resumed_search_repeats_an_unbroken_one(tmp_path):
    problem = pb.Problem(STANDARD, observed=DATA)
    whole = run(problem, line, 12)
    run(problem, line, 10, path=tmp_path)
    resumed = pb.Study.open(tmp_path)
    studies.advance(resumed, line, 2)
    assert [t.params for t in resumed.trials] == [t.params for t in whole.trials]
    assert resumed.trials[-1].origin == "search"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:pplsbo_ppl")
def test_a_linear_model_in_cases_has_its_gaussian_posterior_in_every_group():
    rng, covariance = np.random.default_rng(0), np.array([[1.0, 0.6], [0.6, 4.0]])
    slopes = {"p": rng.normal(size=(120, 3)), "q": rng.normal(size=(5, 3))}
    data = {
        case: own @ [0.5, -1, 1] + 2 * rng.normal(size=len(own)) for case, own in slopes.items()
    }
    data["p"][7] = np.nan
    problem = pb.Problem(
        {
            "k": pb.Uncertain({"MultivariateNormal": [[0, 0], covariance]}),
            "c": pb.Uncertain(dist.LogNormal()),
            "shot": CASES["shot"],
        },
        observed={"y": pb.Measured(data, sd=2.0), "tip": pb.Measured({"q": 0.4}, sd=0.2)},
    )

    def simulate(p):
        if rng.random() < 0.08:
            return {"y": np.nan}
        own = {"y": slopes[p["shot"]] @ [*p["k"], np.log(p["c"])]}
        return own | {"tip": p["k"][0]} if p["shot"] == "q" else own

    study = run(problem, simulate, 36, batch=3)
    rows = np.delete(np.vstack([slopes["p"] / 2, slopes["q"] / 2, [5, 0, 0]]), 7, axis=0)
    values = np.delete(np.r_[data["p"] / 2, data["q"] / 2, 2], 7)
    precision = rows.T @ rows + np.diag([0, 0, 1]) + np.pad(np.linalg.inv(covariance), (0, 1))
    mean, sd = (
        np.linalg.solve(precision, rows.T @ values),
        np.linalg.inv(precision).diagonal() ** 0.5,
    )

    found, arviz = study.to_arviz("calibration"), import_arviz()
    draws = np.c_[
        np.concat(found.posterior["k"].values), np.log(found.posterior["c"].values.ravel())
    ]
    carried = drawn(study.posterior())
    for each in draws, np.c_[carried["k[0]"], carried["k[1]"], np.log(carried["c"])]:
        assert (each.mean(axis=0) - mean) / sd == pytest.approx(np.zeros(3), abs=0.12)
        assert each.std(axis=0) == pytest.approx(sd, rel=0.08)
    assert np.cov(found.prior["k"].values[0].T) == pytest.approx(covariance, abs=0.45)
    exact = stats.norm.logpdf(values, draws @ rows.T) - np.log([2] * 124 + [0.2])
    assert np.concat(found.log_likelihood["data"].values) == pytest.approx(exact, abs=0.05)
    assert found.observed_data["y"].sel(y_point="q[1]") == data["q"][1]
    assert found.posterior_predictive["y"].std(("chain", "draw")).mean() == pytest.approx(2, 0.05)
    assert arviz.summary(found)["r_hat"].astype(float).max() < 1.02
    loo = arviz.loo(found)
    assert (loo.p if hasattr(loo, "p") else loo.p_loo) == pytest.approx(3, abs=1.2)
    best = [*study.best.params["k"], np.log(study.best.params["c"])]
    assert (best - mean) @ precision @ (best - mean) < 8
    assert not warned_of(study)


@pytest.mark.slow
def test_two_modes_get_their_exact_weights_and_are_carried_on():
    problem = source()
    study, (grid, shares) = searched(problem, 40, seed=3), problem.exact(101)
    exact = shares @ (problem.params(grid)["across"] > 0)
    for across in (
        study.to_arviz("calibration").posterior["across"].values,
        drawn(study.posterior())["across"],
    ):
        assert np.mean(across > 0) == pytest.approx(exact, abs=0.04)
        assert np.mean(abs(across) < 0.5) == 0
    tables = tabulate(study._for_models())
    assert any("2 separate modes" in each.text for each in tables.findings)
    assert not tables.undetermined


@pytest.mark.slow
def test_a_curved_ridge_is_carried_on_to_a_design_study():
    problem = saturation()
    study, (grid, shares) = searched(problem, 30, seed=3), problem.exact(101)
    carried = problem.scores(drawn(study.posterior()))
    misfits = [(problem.residuals(scores) ** 2).sum(axis=1) for scores in (grid, carried)]
    worst = np.quantile(misfits[0], 0.95, weights=shares, method="inverted_cdf")
    assert np.mean(misfits[1] > worst) < 0.1
    normal = np.random.default_rng(0).multivariate_normal(carried.mean(0), np.cov(carried.T), 4000)
    assert np.mean((problem.residuals(normal) ** 2).sum(axis=1) > worst) > 0.2
    tables = tabulate(study._for_models())
    assert {"limit", "rate"} == set(tables.pairs.iloc[0][["first", "second"]])
    assert [each.topic for each in tables.findings] == ["fit", "simulations"]
    fit = tables.fit
    assert (fit["data_low"] < fit["low"]).all() and (fit["high"] < fit["data_high"]).all()
    truth = problem.model(**problem.params(grid[shares > 1e-7]))
    median = np.quantile(truth, 0.5, axis=0, weights=shares[shares > 1e-7], method="inverted_cdf")
    assert fit["median"].to_numpy() == pytest.approx(median, abs=0.01)


@pytest.mark.slow
def test_a_noise_is_learnt_and_an_idle_parameter_is_undetermined():
    times = np.linspace(0, 2, 200)
    data = np.exp(-0.7 * times) + 0.05 * np.random.default_rng(1).normal(size=200)
    problem = pb.Problem(STANDARD, observed={"y": pb.Measured(data, sd=dist.HalfNormal(1.0))})
    study = run(problem, lambda p: {"y": np.exp(-p["a"] * times)}, 24)
    a, sd = np.meshgrid(np.linspace(0.6, 0.8, 201), np.linspace(0.03, 0.07, 201))
    squares = ((np.exp(-a[0, :, None] * times) - data) ** 2).sum(axis=1)
    shares = softmax(-squares / (2 * sd**2) - 200 * np.log(sd) - (a**2 + sd**2) / 2)
    tables = tabulate(study._for_models())
    for name, values in ("a", a), ("y_sd", sd):
        mean = np.sum(shares * values)
        width = np.sum(shares * (values - mean) ** 2) ** 0.5
        assert tables.parameters.loc[name, "mean"] == pytest.approx(mean, abs=0.12 * width)
        assert tables.parameters.loc[name, "sd"] == pytest.approx(width, rel=0.08)
    assert tables.undetermined == ("b",)
    assert not warned_of(study)


@pytest.mark.slow
def test_a_model_that_cannot_fit_and_a_search_that_was_too_short_are_said_so():
    def simulate(p):
        return {"y": [p["a"], np.sin(2 * p["a"] + 3 * p["b"]), p["a"]]}

    def problem(third):
        return pb.Problem(STANDARD, observed={"y": pb.Measured([0.5, 0.2, third], sd=0.1)})

    with pytest.warns(UserWarning, match="cannot fit the data within their noise"):
        run(problem(1.5), simulate, 12).to_arviz("calibration")
    with warnings.catch_warnings(action="ignore"):
        assert "simulations" in warned_of(run(problem(0.5), simulate, 8))

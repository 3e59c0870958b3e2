"""These run against whichever of ArviZ 0.23 and 1.x is installed."""

from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.inference_data import ppls
from pplsbo_ppl.analysis.inference_data.container import import_arviz
from pplsbo_ppl.subspace.parameters import Parameters
from tests.cli.support import finish, spawn
from tests.subspace import planted

az = import_arviz()

FITS = [("em", False), ("svi", True), ("nuts", False)]
GROUPS = {
    "posterior",
    "posterior_predictive",
    "log_likelihood",
    "prior",
    "prior_predictive",
    "observed_data",
    "constant_data",
}


@cache
def exported(engine, scaled):
    return planted.fitted(engine, scaled).to_arviz()


def groups_of(data):
    return set(data.groups() if callable(data.groups) else data.children)


def study_of(designs, outputs, **options):
    limits = [f"{name} <= 100" for name in outputs.columns[1:]]
    problem = pb.Problem(
        dict.fromkeys(designs, (-10, 10)), minimize=outputs.columns[0], constraints=limits
    )
    study = pb.Study(problem, seed=0, **options)
    if len(designs):
        study.add(designs.join(outputs))
    return study


@pytest.mark.parametrize(("engine", "scaled"), FITS)
@pytest.mark.slow
def test_groups_names_and_marks(engine, scaled):
    data, fit = exported(engine, scaled), planted.fitted(engine, scaled)
    more = {"em": set(), "svi": {"log_prior"}, "nuts": {"log_prior", "sample_stats"}}
    assert groups_of(data) == GROUPS | more[engine]
    scales = {"scale_s", "scale_y"} if scaled else set()
    assert set(data.posterior.data_vars) == {"W", "Q", "noise_s", "noise_y", "z"} | scales
    assert data.posterior["input"].values.tolist() == planted.VARIABLE_NAMES
    assert data.prior_predictive["output"].values.tolist() == planted.OUTPUT_NAMES
    assert data.attrs["inference"] == data.posterior.attrs["inference"] == engine
    assert ("not MCMC" in data.posterior.attrs["note"]) == (engine != "nuts")
    np.testing.assert_array_equal(data.observed_data["y"], planted.tables(scaled)[1])

    z = data.posterior["z"].values.reshape(-1, 100, 2)
    np.testing.assert_allclose(data.posterior["W"].mean(["chain", "draw"]), fit.W, atol=0.01)
    np.testing.assert_allclose(z.mean(axis=0), fit.latent_mean, atol=0.05)
    offsets = (z - fit.latent_mean).reshape(-1, 2)
    np.testing.assert_allclose(np.cov(offsets.T), fit.latent_cov, atol=0.002)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("engine", "scaled"), FITS)
def test_only_nuts_has_an_r_hat_and_it_is_under_the_limit(engine, scaled):
    summary = az.summary(exported(engine, scaled), var_names=["W", "Q", "noise_s"], round_to=4)
    assert "W[flange, z1]" in summary.index
    r_hat = summary["r_hat"].astype(float)
    assert (r_hat < 1.05).all() if engine == "nuts" else r_hat.isna().all()


def test_likelihood_and_predictives_are_in_the_users_units():
    S, Y = planted.tables(True)
    S, Y = 50 + 3 * S, (1000 * Y - 7).set_axis(S.index + 500)
    data = pb.fit_ppls(S.set_axis(Y.index), Y, 2, inference="svi", scaled=True).to_arviz()
    assert data.log_likelihood["row"].values[0] == 500

    draw = Parameters(*(data.posterior[name].values[0, 17] for name in Parameters._fields))
    rows = np.hstack([Y, S])
    covariance = planted.dense(draw)[1] * np.outer(rows.std(axis=0), rows.std(axis=0))
    expected = multivariate_normal(rows.mean(axis=0), covariance).logpdf(rows)
    np.testing.assert_allclose(data.log_likelihood["s_and_y"][0, 17], expected, rtol=1e-6)

    again, before = (
        np.concatenate([group["y"], group["s"]], axis=-1).reshape(-1, 11)
        for group in (data.posterior_predictive, data.prior_predictive)
    )
    np.testing.assert_allclose(again.std(axis=0), rows.std(axis=0), rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(again.T), np.corrcoef(rows.T), atol=0.15)
    assert (np.abs(before.mean(axis=0) - rows.mean(axis=0)) < 0.1 * rows.std(axis=0)).all()
    assert (before.std(axis=0) > rows.std(axis=0)).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_counts_about_the_parameters_of_the_model():
    loo = az.loo(exported("nuts", False))
    elpd, effective = (loo.elpd, loo.p) if hasattr(loo, "elpd") else (loo.elpd_loo, loo.p_loo)
    assert 18 < effective < 34  # of 26
    assert -40 < elpd - planted.fitted("em", False).log_likelihood < -15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_ranks_the_planted_dimension_first():
    options = {"inference": "svi", "standardize": False}
    fits = {f"{k}": pb.fit_ppls(*planted.tables(), k, **options).to_arviz() for k in (1, 2, 3)}
    assert az.compare(fits).index[0] == "2"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("engine", "scaled"), [pytest.param(*FITS[0], marks=pytest.mark.slow), FITS[2]]
)
def test_trace_forest_and_predictive_plots(engine, scaled):
    matplotlib.use("Agg")
    data = exported(engine, scaled)
    az.plot_trace(data, var_names=["noise_y"])
    assert max(len(line.get_ydata()) for axes in plt.gcf().axes for line in axes.lines) >= 500
    az.plot_forest(data, var_names=["W"], combined=True)
    texts = [text.get_text() for text in plt.gcf().findobj(matplotlib.text.Text)]
    assert any("sweep" in text for text in texts)
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(data, var_names=["y"], num_samples=5)
    else:
        az.plot_ppc(data, var_names=["y"], num_pp_samples=5)
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")


def test_simulated_designs_are_left_out_when_they_would_fill_the_memory(monkeypatch):
    monkeypatch.setattr(ppls, "_MOST_SIMULATED", 500_000)
    data = planted.fitted("em", False).to_arviz()
    assert set(data.posterior_predictive.data_vars) == {"y"}
    assert set(data.prior_predictive.data_vars) == {"s", "y"}


def test_a_study_exports_its_complete_trials_under_their_ids():
    S, Y = planted.tables(True)
    study = study_of(S, Y.assign(stress=Y["stress"].mask(Y.index == 3)), latent_dim=2)
    study.exclude(5)
    data = study.to_arviz()
    assert groups_of(data) == GROUPS | {"log_prior"}
    assert data.attrs["inference"] == "svi"
    assert data.posterior["row"].values.tolist() == [i for i in range(100) if i not in (3, 5)]
    assert data.posterior["W"].shape == (1, 1000, 8, 2)
    assert data.posterior["input"].values.tolist() == planted.VARIABLE_NAMES
    np.testing.assert_allclose(data.observed_data["y"].sel(output="mass"), Y["mass"].drop([3, 5]))
    assert study.to_arviz(inference="em", latent_dim="auto").posterior.sizes["latent"] == 2


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        (0, {}, "0 complete trials"),
        (1, {"model": "gp"}, "1 complete trial"),
        (4, {"model": "GP"}, "Did you mean 'gp'"),
        (4, {"latent_dim": 9}, "from 1 to 8"),
        (4, {"model": "gp", "inference": "em"}, '"nuts" only'),
        (4, {"model": "gp", "latent_dim": 2}, "Leave out latent_dim"),
        (4, {"model": "gp"}, "No output changes"),
    ],
)
def test_a_study_says_why_it_cannot_be_exported(rows, arguments, message):
    S, Y = planted.tables()
    with pytest.raises(ValueError, match=message):
        study_of(S[:rows], 0 * Y[:rows]).to_arviz(**arguments)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.slow
def test_nuts_on_the_gp_finds_what_matters_and_loo_works():
    rng = np.random.default_rng(0)
    S = pd.DataFrame(rng.uniform(-2, 2, (30, 2)), columns=["flange", "web"])
    Y = pd.DataFrame({"mass": 10 * np.sin(2 * S["flange"]), "stress": S["web"] ** 2})
    Y = (Y + rng.normal(0, [1.0, 0.2], Y.shape)).assign(fixed=1.0)
    data = study_of(S, Y).to_arviz("gp", inference=planted.ENGINES["nuts"])
    assert groups_of(data) == GROUPS | {"log_prior", "sample_stats"}
    assert data.posterior["output"].values.tolist() == ["mass", "stress"]
    assert az.summary(data, round_to=4)["r_hat"].astype(float).max() < 1.05
    lengths = data.posterior["lengthscale"].median(["chain", "draw"]).values
    assert lengths[1, 0] > 4 * lengths[0, 0]
    assert lengths[0, 1] > 4 * lengths[1, 1]

    draw = {name: data.posterior[name].values[1, 9, ..., 0] for name in data.posterior.data_vars}
    inputs, y = ((S - S.mean()) / S.std(ddof=0)).to_numpy(), Y["mass"] - Y["mass"].mean()
    signal = draw["amplitude"] ** 2 * RBF(draw["lengthscale"])(inputs)
    covariance = y.var(ddof=0) * (signal + draw["noise"] ** 2 * np.eye(30))
    expected = multivariate_normal(cov=covariance).logpdf(y)
    expected -= multivariate_normal(cov=covariance[1:, 1:]).logpdf(y[1:])
    assert data.log_likelihood["y"].values[1, 9, 0, 0] == pytest.approx(expected, abs=1e-4)

    loo = az.loo(data, pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    at_best = -0.5 * np.log(2 * np.pi * np.e * np.array([1.0, 0.2]) ** 2)
    np.testing.assert_allclose(pointwise.mean("row"), at_best, atol=0.4)
    errors = data.posterior_predictive["y"].mean(["chain", "draw"]) - data.observed_data["y"]
    np.testing.assert_allclose(errors.std("row"), [1.0, 0.2], rtol=0.5)


def test_arviz_is_imported_although_another_process_takes_its_stamp_file(tmp_path):
    rival = """
from pathlib import Path
from pplsbo_ppl.analysis.inference_data.container import import_arviz

def replace(draft, target, replace=Path.replace):
    replace(draft, target)  # as the other process does, just ahead of this one
    return replace(draft, target)

Path.replace = replace
print(import_arviz().loo.__name__)
"""
    process = spawn(python=("-c", rival), env={"XDG_CACHE_HOME": str(tmp_path)})
    assert finish(process).out == "loo\n"

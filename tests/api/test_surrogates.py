"""Studies with users' own surrogates."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.inference_data.container import import_arviz
from pplsbo_ppl.cli.main import main
from tests.surrogate import models
from tests.surrogate.models import linear, quadratic

az = import_arviz()

PROBLEM = pb.Problem({"a": (0, 2), "b": (0, 2)}, "cost", ["load >= 1.5"])


def simulate(p):
    """The optimum is 0.125, at (0.75, 0.75)."""
    return {"cost": (p["a"] - 0.5) ** 2 + (p["b"] - 0.5) ** 2, "load": p["a"] + p["b"]}


@cache
def filled(noise=0.0, **options):
    study, rng = pb.Study(PROBLEM, seed=0, **options), np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 2, (20, 2)), columns=["a", "b"])
    table = table.assign(**simulate(table))
    study.add(table.assign(cost=table["cost"] + noise * rng.normal(size=20)))
    return study


@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 1, 3))])
def test_a_right_parametric_model_finds_the_optimum_at_once(seed):
    def fun(x):
        return [((x - 0.5) ** 2).sum(), 1.5 - x.sum()]

    options = {"surrogate": quadratic, "init": pb.Sobol(8), "seed": seed}
    result = pb.minimize(fun, [(0, 2)] * 2, 10, **options)
    first = result.study.trials[8]  # it is on the limit, where rounding decides the side
    assert list(first.params.values()) == pytest.approx([0.75, 0.75], abs=1e-4)
    assert result.fun == pytest.approx(0.125, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["map", "svi", "nuts"])
@pytest.mark.parametrize("model", [pb.gp_model, quadratic])
def test_every_engine_drives_a_search(model, engine):
    surrogate = {"cost": pb.Surrogate(model, engine)}
    study = pb.Study(PROBLEM, seed=0, surrogate=surrogate, acquisition="ucb", init=pb.Sobol(8))
    study.optimize(simulate, 12)
    assert study.best.outputs["cost"] < 0.16


def no_f(inputs, outputs=None, test_inputs=None):
    linear(inputs, outputs)


def unobserved(inputs, outputs=None, test_inputs=None):
    linear(inputs, None, test_inputs)


def in_numpy(inputs, outputs=None, test_inputs=None):
    linear(np.log(inputs), outputs, test_inputs)


def discrete(inputs, outputs=None, test_inputs=None):
    numpyro.sample("switch", dist.Bernoulli(0.5))
    linear(inputs, outputs, test_inputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": lambda x, y: None}, r"must take \(inputs"),
        ({"surrogate": "gp"}, "must be a NumPyro model"),
        ({"surrogate": no_f}, 'no site "f"'),
        ({"surrogate": unobserved}, "never observes"),
        ({"surrogate": in_numpy}, "jax.numpy"),
        ({"surrogate": discrete}, "discrete site 'switch'"),
        ({"surrogate": {"laod": linear}}, "'load'"),
        ({"surrogate": pb.Surrogate(linear, priors={"slope": dist.Normal()})}, "slopes, offset"),
        ({"surrogate": linear, "method": "pls"}, "the paper's own"),
    ],
)
def test_a_model_that_cannot_serve_is_refused_before_anything_is_stored(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.Study(PROBLEM, tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def test_a_study_resumes_exactly_with_its_model_and_can_be_read_without_it(tmp_path):
    options = {"seed": 0, "surrogate": {"load": pb.Surrogate(linear)}, "init": pb.Sobol(4)}
    unbroken = pb.Study(PROBLEM, **options)
    unbroken.optimize(simulate, 6)
    for budget in (5, 6):
        pb.Study(PROBLEM, tmp_path, **options).optimize(simulate, budget)
    opened = pb.Study.open(tmp_path)
    assert [t.params for t in opened.trials] == [t.params for t in unbroken.trials]
    assert opened.best.id == unbroken.best.id
    with pytest.raises(ValueError, match=r"linear.*surrogate=\.\.\."):
        opened.ask()
    with pytest.warns(UserWarning, match="default model stands in"):
        assert opened.predict({"a": 1, "b": 1})["load_mean"][0] == pytest.approx(2, abs=0.3)
    with pytest.warns(UserWarning, match="now goes on with the default"):
        pb.Study(PROBLEM, tmp_path)


def test_a_study_file_names_its_surrogate(tmp_path, capsys):
    text = 'minimize = "y"\n[variables]\nx = [0, 1]\n[search]\nsurrogate = {{ y = "{}" }}\n'
    (tmp_path / "own.py").write_text(f"from {models.__name__} import linear")
    (tmp_path / "study.toml").write_text(text.format("own.py:liner"))
    assert main(["ask", str(tmp_path)]) != 0
    assert "'linear'" in capsys.readouterr().err
    (tmp_path / "study.toml").write_text(text.format("own.py:linear"))
    assert main(["ask", str(tmp_path)]) == 0
    with pytest.raises(ValueError, match="linear"):
        pb.Study.open(tmp_path / "study.results").ask()


def test_predictions_come_from_the_model_that_was_given():
    line = pd.DataFrame({"a": [0, 1, 2], "b": 1})
    own, default = (filled(**options).predict(line) for options in ({"surrogate": linear}, {}))
    assert np.diff(own["cost_mean"], 2) == pytest.approx(0, abs=1e-6)
    assert np.diff(default["cost_mean"], 2) == pytest.approx(2, abs=0.1)


def test_the_users_word_on_noise_reaches_predictions():
    told, untold = (filled(noisy=noisy).predict({"a": 1, "b": 1}) for noisy in (True, None))
    assert told["cost_sd"][0] > 5 * untold["cost_sd"][0]


def test_draws_are_joint_and_in_the_users_units():
    designs = pd.DataFrame({"a": [1, 1.001, 2], "b": 1.0}, index=["here", "near", "far"])
    drawn = filled(0.1).sample(designs, draws=400)
    assert drawn["cost"].dims == ("draw", "design") and drawn["load"].shape == (400, 3)
    np.testing.assert_allclose(drawn["cost"].mean("draw"), simulate(designs)["cost"], atol=0.2)
    gap = drawn["cost"].sel(design="here") - drawn["cost"].sel(design="near")
    assert gap.std() < 0.2 * drawn["cost"].sel(design="here").std()
    assert drawn.equals(filled(0.1).sample(designs, 400))
    assert not drawn.equals(filled(0.1).sample(designs, 400, seed=1))
    with pytest.raises(ValueError, match="2,000"):
        filled(0.1).sample(np.ones((2001, 2)))


def elpd(data):
    loo = az.loo(data)
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo


def pit(data):
    found = az.loo_pit(data, y="y") if az.__version__ < "1" else az.loo_pit(data, "y")["y"]
    return np.ravel(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_arviz_ranks_the_exported_models_and_finds_the_right_one_calibrated():
    wrong, right, default = (
        filled(0.1, **options).to_arviz("surrogate", outputs=["cost"])
        for options in ({"surrogate": linear}, {"surrogate": quadratic}, {})
    )
    assert elpd(wrong) + 10 < elpd(default) < elpd(right) + 3
    assert 0.2 < pit(right).std() < 0.36 and 0.15 < pit(default).std() < 0.4
    assert len(az.summary(default, var_names=["log_noise"], kind="stats")) == 1
    assert {"W", "z"}.isdisjoint(default.posterior.data_vars)
    assert default.constant_data["W"].dims == ("input", "latent")
    assert default.constant_data["z"].shape == (20, 2)
    assert default.prior_predictive["y"].shape[2:] == (20, 1)


@pytest.mark.slow
def test_outputs_with_different_models_are_exported_side_by_side():
    study = pb.Study(PROBLEM, seed=0, surrogate={"load": linear})
    study.add(filled(0.1).to_dataframe())
    data = study.to_arviz("surrogate")
    assert {"load.slopes", "cost.log_noise"} <= set(data.posterior.data_vars)
    assert data.log_likelihood["y"].shape[2:] == (20, 2)

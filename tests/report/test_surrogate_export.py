"""Users' models for ArviZ, whichever of 0.23 and 1.x is installed."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.inference_data.container import import_arviz
from pplsbo_ppl.analysis.netcdf import storable

az = import_arviz()

X = np.linspace(0, 1, 9)
Y = 2 + X + 0.1 * np.sin(40 * X)
WIDE, FLAT = dist.Normal(0, 5), dist.ImproperUniform(dist.constraints.real, (), ())


def line(observe, prior=WIDE, others=()):
    def model(inputs, outputs=None, test_inputs=None):
        slope = numpyro.sample("slope", prior)
        for name in others:
            numpyro.sample(name, dist.Normal().expand([2]))
        observe(2 + slope * inputs[:, 0], outputs)
        if test_inputs is not None:
            numpyro.deterministic("f", 2 + slope * test_inputs[:, 0])

    return pb.Surrogate(model, standardize=False)


def normal(mean, y, **options):
    numpyro.sample("obs", dist.Normal(mean, 0.1), obs=jnp.asarray(y), **options)


def study_of(surrogate):
    problem = pb.Problem(
        {"x": (0, 1)}, "`L/D`", ["mass <= 9"] if isinstance(surrogate, dict) else []
    )
    study = pb.Study(problem, seed=0, surrogate=surrogate)
    study.add(pd.DataFrame({"x": X, "L/D": Y, "mass": Y}))
    return study


def test_a_name_changes_only_where_it_must_and_never_to_another():
    found = storable(["a/b", "a_b", "draw", "draw_", "s"], ["draw"])
    assert found == {"a/b": "a_b_", "a_b": "a_b", "draw": "draw__", "draw_": "draw_", "s": "s"}


@pytest.mark.slow
def test_sites_of_any_name_are_exported_with_their_priors_and_saved(tmp_path):
    study = study_of(line(normal, others=["s", "y", "output", "draw", "s_dim_0", "a/b"]))
    data = study.to_arviz("surrogate")
    names = {"slope", "s", "y", "output_", "draw_", "s_dim_0_", "a_b"}
    for group in (data.posterior, data.prior, data.log_prior):
        assert set(group.data_vars) == names
    assert len(az.summary(data, kind="stats")) == 13
    slope = data.posterior["slope"].values
    np.testing.assert_allclose(data.log_prior["slope"], stats.norm(0, 5).logpdf(slope))
    assert float(data.prior_predictive["y"][0, :, -1].std()) == pytest.approx(5, rel=0.1)
    data.to_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "fit.nc").posterior["slope"], slope)
    study.sample({"x": [0.2, 0.4]}, draws=5).to_netcdf(tmp_path / "draws.nc")
    assert xr.load_dataset(tmp_path / "draws.nc")["L_D"].shape == (5, 2)


def masked(mean, y):
    with numpyro.handlers.mask(mask=mean * 0 + jnp.arange(len(y)) > 0):
        normal(mean, y)


def logged(mean, y):
    numpyro.sample("obs", dist.Normal(jnp.log(jnp.abs(mean)), 0.1), obs=jnp.log(y))


def funnel(mean, y):
    normal(mean, y)
    numpyro.sample(
        "idle", dist.Normal(0, numpyro.sample("tau", dist.LogNormal(0, 0.5))).expand([8])
    )


def student(mean, y):
    numpyro.sample("obs", dist.MultivariateStudentT(2, mean, 0.02 * jnp.eye(len(y))), obs=y)


def student_rows(mean):
    def whole(residuals):
        return stats.multivariate_t(shape=4e-4 * np.eye(len(residuals)), df=2).logpdf(residuals)

    return [whole(Y - mean) - whole(np.delete(Y - mean, row)) for row in range(len(Y))]


def all_but_first(mean):
    return stats.norm(mean, 0.1).logpdf(Y) * (X > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("surrogate", "densities"),
    [
        (line(normal, FLAT), lambda mean: stats.norm(mean, 0.1).logpdf(Y)),
        (line(normal, WIDE.mask(False)), lambda mean: stats.norm(mean, 0.1).logpdf(Y)),
        (line(masked), all_but_first),
        (line(lambda mean, y: normal(mean, y, obs_mask=jnp.arange(len(y)) > 0)), all_but_first),
        (line(logged), lambda mean: stats.lognorm(0.1, scale=mean).logpdf(Y)),
        (line(student), student_rows),
    ],
)
def test_each_rows_likelihood_is_that_of_the_output(surrogate, densities):
    data = study_of(surrogate).to_arviz("surrogate")
    expected = densities(2 + data.posterior["slope"].values[0, 7, 0] * X)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 7, :, 0], expected, atol=1e-6)
    predicted = data.posterior_predictive["y"].median(["chain", "draw"])
    np.testing.assert_allclose(predicted[:, 0], 2 + X, atol=0.1)
    assert float(data.posterior["slope"].mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:For L/D")
def test_an_output_that_needs_nuts_is_exported_beside_one_that_does_not(tmp_path):
    data = study_of({"L/D": line(funnel), "mass": line(normal, FLAT)}).to_arviz("surrogate")
    assert data.attrs["inference"] == "mixed"
    assert data.posterior["L_D.slope"].shape == data.posterior["mass.slope"].shape == (4, 250)
    assert "L_D.slope" in data.prior and "mass.slope" not in data.prior
    data.to_netcdf(tmp_path / "fit.nc")

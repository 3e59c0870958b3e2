import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.subspace.parameters import Parameters
from tests.subspace import planted

S, Y = planted.tables()


def parameters_of(fit):
    return Parameters(fit.W, fit.Q, fit.noise_s, fit.noise_y, fit.scale_s, fit.scale_y)


def test_the_attributes_describe_one_model_of_the_standardised_columns():
    fit = pb.fit_ppls(S, Y, latent_dim=2)
    standard = [(table - table.mean()) / table.std(ddof=0) for table in (S, Y)]
    mean, cov = planted.dense_posterior(parameters_of(fit), *standard)
    np.testing.assert_allclose(fit.latent_mean, mean, atol=1e-9)
    np.testing.assert_allclose(fit.latent_cov, cov, atol=1e-9)
    densities = planted.dense_log_likelihood(parameters_of(fit), *standard)
    jacobian = -np.log(np.hstack([S, Y]).std(axis=0)).sum()
    assert fit.log_likelihood == pytest.approx(np.sum(densities + jacobian))
    assert (fit.variables, fit.outputs) == (tuple(S), tuple(Y))
    assert type(fit.W) is np.ndarray


def test_units_do_not_matter_once_standardised():
    fit, moved = pb.fit_ppls(S, Y, 2), pb.fit_ppls(S * np.logspace(-90, 90, 8), 1e6 + Y, 2)
    np.testing.assert_allclose(moved.W, fit.W, atol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.to_numpy(),
        lambda table: table.to_numpy().tolist(),
        lambda table: table.to_dict("list"),
        lambda table: table.to_dict("records"),
        lambda table: table.astype("Float64"),
        lambda table: table.map(Decimal),
    ],
)
def test_any_kind_of_table_gives_the_same_fit(convert):
    np.testing.assert_allclose(pb.fit_ppls(convert(S), convert(Y), 2).W, pb.fit_ppls(S, Y, 2).W)


def test_a_single_output_may_be_a_vector_or_a_series():
    bare, named = pb.fit_ppls(S.to_numpy(), Y["mass"].to_numpy(), 1), pb.fit_ppls(S, Y["mass"], 1)
    assert (bare.variables[0], bare.outputs, named.outputs) == ("s1", ("y1",), ("mass",))
    np.testing.assert_allclose(bare.W, named.W)


def test_the_latent_dimension_is_chosen_and_its_scores_are_kept():
    fit = pb.fit_ppls(S, Y, standardize=False)
    scores = fit.latent_dim_scores
    assert fit.latent_dim == 2 == scores["bic"].idxmin()
    assert scores["held_out_log_likelihood"].idxmax() == 2
    assert scores["prediction_r2"][2] > scores["prediction_r2"][1] + 0.2
    assert pb.fit_ppls(S, Y, "bic", standardize=False).latent_dim == 2
    pd.testing.assert_frame_equal(planted.fitted("em", False).latent_dim_scores, scores)


@pytest.mark.parametrize("rows", [2, 3])
def test_the_dimension_can_be_chosen_from_very_few_rows(rows):
    fit = pb.fit_ppls(S[:rows], Y[:rows])
    planted.assert_orthonormal(fit.W)
    assert np.isfinite(fit.latent_dim_scores).all(axis=None)


def test_transform_uses_the_designs_alone_and_matches_columns_by_name():
    fit = planted.fitted("em", False)
    covariance = fit.W @ fit.W.T + np.diag(fit.noise_s)
    expected = (S - S.mean()).to_numpy() @ np.linalg.solve(covariance, fit.W)
    np.testing.assert_allclose(fit.transform(S.iloc[:, ::-1].assign(note="text")), expected)
    np.testing.assert_allclose(fit.transform([S.iloc[3].to_dict()]), expected[3:4])
    np.testing.assert_allclose(fit.transform(S.iloc[:, ::-1].to_dict("list")), expected)
    with pytest.raises(ValueError, match="no column named web"):
        fit.transform(S.drop(columns="web"))
    with pytest.raises(ValueError, match="3 columns, but the fit has 8"):
        fit.transform(np.ones((2, 3)))


@pytest.mark.slow
def test_one_seed_gives_one_fit():
    options = {"inference": "svi", "standardize": False, "scaled": True}
    first = planted.fitted("svi", True)
    same, other = (pb.fit_ppls(*planted.tables(True), 2, seed=seed, **options) for seed in (0, 1))
    np.testing.assert_array_equal(same.W, first.W)
    assert not np.array_equal(other.W, first.W)
    assert first.elbo[-50:].mean() > first.elbo[0]


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(UserWarning, match=r"pb.EM\(max_steps=20\)") as caught:
        fit = pb.fit_ppls(S, Y, 2, inference=pb.EM(max_steps=2))
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "not converged" in repr(fit)
    assert "max_steps" in fit._repr_html_()


def test_the_display_keeps_names_as_text_and_a_fit_can_be_pickled():
    fit = pb.fit_ppls(S.rename(columns={"web": "<script>x</script>"}), Y.add_suffix(" & co"), 2)
    page = pickle.loads(pickle.dumps(fit))._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;x" in page
    assert "mass &amp; co" in page
    assert f"{fit.W[0, 0]:.3f}" in page
    assert "2 latents for 8 variables and 3 outputs, from 100 rows by EM" in repr(fit)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"latent_dim": 9}, ValueError, "from 1 to 8"),
        ({"latent_dim": 0}, ValueError, "latent_dim must be at least 1"),
        ({"latent_dim": 1.5}, ValueError, "latent_dim must be a whole number"),
        ({"latent_dim": True}, TypeError, "latent_dim must be a number"),
        ({"latent_dim": "atuo"}, ValueError, "Did you mean 'auto'"),
        ({"inference": "nut"}, ValueError, "Did you mean 'nuts'"),
        ({"inference": pb.SVI}, TypeError, r"pb.SVI\(...\)"),
        ({"m_step": "papr"}, ValueError, "Did you mean 'paper'"),
        ({"m_step": "paper", "inference": "svi"}, ValueError, "a step of EM"),
        ({"standardise": False}, TypeError, "Did you mean 'standardize'"),
        ({"scaled": "no"}, TypeError, "scaled must be true or false"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"Y": Y[:99]}, ValueError, "S has 100 rows and Y has 99"),
        ({"Y": Y[::-1]}, ValueError, "different orders"),
        ({"Y": Y.assign(mass=Y["mass"].mask(Y.index == 7))}, ValueError, r"row \(7\), under mass"),
        ({"Y": np.ma.masked_greater(Y.to_numpy(), 1)}, ValueError, "Y has NaN"),
        ({"Y": [None, *Y["mass"][1:]]}, ValueError, "Y has NaN"),
        ({"S": S.assign(web=np.inf)}, ValueError, "under web"),
        ({"S": S.assign(alloy="6061")}, TypeError, "'alloy' of S holds '6061'"),
        ({"S": S + 1j}, TypeError, "not a real number"),
        ({"S": S[["web", "rib", "web"]]}, ValueError, "several columns named web"),
        ({"S": np.ones((100, 2, 2))}, ValueError, r"shape \(100, 2, 2\)"),
        ({"S": [[1, 2], [3]]}, ValueError, "all of one length"),
        ({"S": "runs.csv"}, TypeError, "an array or a DataFrame"),
        ({"S": S[[]]}, ValueError, "S is empty"),
        ({"S": S[:1], "Y": Y[:1]}, ValueError, "at least 2 rows"),
        ({"Y": Y * [1, 1e200, 1], "standardize": False}, ValueError, "range of stress"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        pb.fit_ppls(**{"S": S, "Y": Y, "latent_dim": 2} | arguments)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (pb.EM, "tolerance", -1),
        (pb.EM, "max_steps", 0),
        (pb.SVI, "learning_rate", 0),
        (pb.NUTS, "target_accept", 1),
        (pb.NUTS, "draws", 3),
    ],
)
def test_impossible_settings_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})

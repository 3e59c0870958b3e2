import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import subspace_angles

from pplsbo_ppl.analysis.structure.holdout import (
    group_replicates,
    jackknife,
    measure_skill,
    winsorise,
)
from tests.report.studies import examine, verdict


def basis(diagnostics):
    table = diagnostics["loadings"]
    return table["loading"].to_numpy().reshape(table["direction"].max(), -1).T


def shares(diagnostics, output="y0"):
    table = diagnostics["importance"]
    return table[table["output"] == output].set_index("variable")


def path(rng, rows, dim):
    """Designs as a search leaves them: a few far apart, and then ever closer to one point."""
    reach = np.append(np.ones(8), 0.93 ** np.arange(rows - 8))[:, None]
    return 0.2 * (1 - reach) + reach * rng.random((rows, dim)) ** (2 * reach)


def assert_no_structure(diagnostics):
    assert diagnostics.latent_dim == 0
    assert not diagnostics["importance"]["share"].any()
    assert verdict(diagnostics, "structure").headline == "No low-dimensional structure was found"
    assert verdict(diagnostics, "importance") is None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("rows", "dim", "count"), [(12, 2, 1), (25, 60, 1), (150, 3, 1), (40, 6, 2), (80, 20, 1)]
)
def test_noise_is_not_structure(rows, dim, count, seed):
    rng = np.random.default_rng([seed, rows])
    noise = [rng.normal, rng.lognormal, rng.standard_cauchy, rng.random][seed](size=(count, rows))
    designs = (rng.permuted(np.tile(np.arange(rows), (dim, 1)), axis=1).T + 0.5) / rows
    assert_no_structure(examine(designs, *noise, seed=seed))


@pytest.mark.parametrize("seed", range(3))
def test_noise_along_a_search_is_not_structure(seed):
    rng = np.random.default_rng(seed)
    assert_no_structure(examine(path(rng, 70, 6), *rng.normal(size=(2, 70))))


def test_repeated_rows_do_not_predict_each_other():
    rng = np.random.default_rng(0)
    designs, noise = np.tile(rng.random((25, 6)), (3, 1)), np.tile(rng.normal(size=(2, 25)), 3)
    assert_no_structure(examine(designs, *noise))


def test_outputs_that_share_their_noise_are_not_structure():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=50)
    diagnostics = examine(rng.random((50, 6)), noise, 2 * noise + 1)
    assert_no_structure(diagnostics)
    scores = diagnostics["scores"].query("output == 'y0'")
    assert abs(scores["z1"].corr(scores["observed"])) < 0.45


@pytest.mark.slow
def test_false_alarms_are_rare():
    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows, dim = rng.integers(15, 80), rng.integers(8, 40)
        diagnostics = examine(rng.random((rows, dim)), rng.normal(size=rows), seed=seed)
        alarms += bool(diagnostics.latent_dim or diagnostics["importance"]["share"].any())
    assert alarms == 0


def test_a_planted_plane_is_found():
    rng = np.random.default_rng(0)
    designs, plane = rng.random((90, 6)), np.linalg.qr(rng.normal(size=(6, 2)))[0]
    a, b = ((designs - 0.5) @ plane).T
    diagnostics = examine(designs, 1e6 * (a + a**2), 1e-6 * np.exp(b) + 5e-7 * a)
    assert diagnostics.latent_dim == 2
    assert np.degrees(subspace_angles(basis(diagnostics), plane)).max() < 8
    assert verdict(diagnostics, "structure").level == "good"
    turning = diagnostics["turning"]["to_last"]
    assert turning.iloc[-1] < 1e-4 < turning.iloc[-2] < min(8, turning.iloc[0])


def test_three_variables_are_found_among_a_hundred():
    rng = np.random.default_rng(0)
    designs = rng.random((60, 100))
    diagnostics = examine(designs, designs[:, [7, 40, 93]] @ [3, -2, 1.5] + rng.normal(0, 0.1, 60))
    assert diagnostics.latent_dim == 1
    table = shares(diagnostics)
    assert list(table.index[table["low"] > 0.01]) == ["x7", "x40", "x93"]
    assert "x7" in verdict(diagnostics, "importance").detail


def test_shares_and_loadings_match_a_linear_function():
    rng = np.random.default_rng(1)
    designs, slopes = rng.random((400, 8)), np.array([4, -3, 2, 1, 0, 0, 0, 0])
    values = designs @ slopes + rng.normal(0, 0.5, 400)
    diagnostics = examine(designs, values)
    variances = slopes**2 * designs.var(axis=0)
    expected = variances / (variances.sum() + 0.25)
    np.testing.assert_allclose(shares(diagnostics)["share"], expected, atol=0.04)
    fitted = np.linalg.lstsq(designs - designs.mean(axis=0), values)[0]
    np.testing.assert_allclose(basis(diagnostics)[:, 0], fitted / np.linalg.norm(fitted), atol=0.02)


@pytest.mark.slow
def test_intervals_of_the_loadings_cover():
    covered, widths = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        designs, slopes = rng.random((80, 10)), rng.normal(size=10)
        slopes /= np.linalg.norm(slopes)
        diagnostics = examine(designs, designs @ slopes + rng.normal(0, 0.1, 80))
        first = diagnostics["loadings"].query("direction == 1")
        truth = slopes * np.sign(slopes @ first["loading"])
        covered += list((first["low"] <= truth) & (truth <= first["high"]))
        widths += list(first["high"] - first["low"])
    assert np.mean(covered) > 0.8 and np.mean(widths) < 0.25


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[:, 3] - 0.5) ** 2 + (x[:, 11] - 0.5) ** 2,
        lambda x: (x[:, 3] - 0.5) * (x[:, 11] - 0.5),
        lambda x: np.sin(5 * x[:, 3]) * np.cos(4 * x[:, 11]),
    ],
    ids=["bowl", "saddle", "waves"],
)
def test_structure_without_a_trend_is_found(function):
    designs = np.random.default_rng(0).random((120, 15))
    diagnostics = examine(designs, function(designs))
    assert set(shares(diagnostics)["share"].nlargest(2).index) == {"x3", "x11"}
    assert diagnostics.latent_dim == 2
    assert np.degrees(subspace_angles(basis(diagnostics), np.eye(15)[:, [3, 11]])).max() < 20


def test_a_search_does_not_credit_variables_that_only_moved_along():
    designs = path(np.random.default_rng(0), 70, 6)
    diagnostics = examine(designs, 1 / (0.2 + designs[:, 0] * designs[:, 1]), designs[:, 2] ** 2)
    assert shares(diagnostics, "y0").loc[["x0", "x1"], "share"].sum() > 0.8
    assert shares(diagnostics, "y0").drop(["x0", "x1"])["share"].max() < 0.02
    assert shares(diagnostics, "y1").loc["x2", "share"] > 0.9


def test_a_steep_output_counts_though_its_small_values_are_ranked_badly():
    outputs = np.append(np.linspace(0, 0.01, 16), [1, 2, 3, 4])[:, None]
    predicted = np.vstack([outputs[15::-1], outputs[16:]])
    assert not measure_skill(outputs, predicted).real[0]
    assert measure_skill(outputs, predicted, proven=True).real[0]
    assert not measure_skill(outputs, -predicted, proven=True).real[0]


def test_a_few_penalties_do_not_hide_the_structure():
    designs = np.random.default_rng(0).random((80, 6))
    values = designs[:, 1].copy()
    values[:2] = 1e30
    assert shares(examine(designs, values))["share"].idxmax() == "x1"


@given(arrays(float, (12, 2), elements=st.floats(-1e300, 1e300)))
def test_tempering_keeps_the_order_and_stays_finite(outputs):
    winsorised = winsorise(outputs)
    assert np.isfinite(winsorised).all()
    assert (np.diff(np.take_along_axis(winsorised, outputs.argsort(0), 0), axis=0) >= 0).all()


def test_replicates_share_a_group():
    designs = np.array([[0, 0], [1, 1], [0.01, 0], [0.5, 0.5], [1, 0.99]])
    assert list(group_replicates(designs)) == [0, 1, 0, 2, 1]


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.random.default_rng(0).normal(size=10)
    refits = (values.sum() - values) / 9
    assert jackknife(refits) == pytest.approx(1.833113 * values.std(ddof=1) / np.sqrt(10))


def test_one_bad_miss_does_not_undo_the_other_predictions():
    outputs = np.random.default_rng(0).normal(size=(24, 1))
    predicted = outputs + 0.1 * outputs[::-1]
    predicted[outputs.argmin()] += 5
    assert measure_skill(outputs, predicted).r2[0] > 0.9
    assert measure_skill(outputs, outputs[::-1]).r2[0] < 0


def test_replicates_measure_the_noise_and_no_repeat_is_advised():
    rng = np.random.default_rng(0)
    values = 0.3 * rng.normal(size=(4, 15))
    diagnostics = examine(np.tile(rng.random((15, 6)), (4, 1)), values.ravel())
    noise = diagnostics["noise"].iloc[0]
    assert noise["sd"] == pytest.approx(np.sqrt(values.var(axis=0, ddof=1).mean()))
    assert noise["low"] < 0.3 < noise["high"] and noise["designs"] == 15
    assert "twice" not in repr(diagnostics)


def test_rows_in_other_units_are_named_and_left_out():
    designs = 1 + np.random.default_rng(0).random((40, 6))
    values = designs @ [3, 1, 0, 0, 0, 0]
    assert verdict(examine(designs, values), "outliers") is None
    designs[[4, 20]] /= 1000
    diagnostics = examine(designs, values)
    assert set(diagnostics["outliers"]["id"]) == {5, 21}
    assert shares(diagnostics).loc["x0", "share"] == pytest.approx(0.9, abs=0.05)
    assert diagnostics.plot("outliers").axes

"""Awkward problems through the public interface, with the default method.

Most have three variables and two outputs, so that they share one compilation.
"""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pplsbo_ppl as pb

# A proposal that fails is replaced with a warning, which would hide a fault here.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BOX = [(0, 1)] * 3
XYZ = dict.fromkeys("xyz", (0, 1))


def bowl(x, centre=0.3):
    return ((np.asarray(x) - centre) ** 2).sum()


def limited(x):
    """The optimum is 0.04, at (0.5, 0.3, 0.3)."""
    return [bowl(x), 0.5 - x[0]]


def optimize(problem, fun, budget, **options):
    def simulate(params):
        return dict(zip("fg", fun([*params.values()]), strict=True))

    study = pb.Study(problem, seed=0, **options)
    study.optimize(simulate, budget)
    return study


def test_a_small_feasible_region_is_found_from_outside():
    result = pb.minimize(lambda x: [x.sum(), bowl(x, 0.85) - 0.01], BOX, 26, seed=0)
    assert (result.Y[:8, 1] > 0).all()
    assert result.feasible
    assert result.fun == pytest.approx(2.55 - 0.1 * np.sqrt(3), abs=0.03)


def test_with_no_feasible_design_the_violation_is_brought_down():
    result = pb.minimize(lambda x: [x.sum(), bowl(x, 0.8) + 0.1], BOX, 20, seed=0)
    assert not result.feasible
    assert bowl(result.x, 0.8) < 0.02


@pytest.mark.parametrize("outputs", [[0, 0], [7e12, 1]])
def test_constant_outputs_lead_to_exploring(outputs):
    assert pdist(pb.minimize(lambda x: outputs, BOX, 14, seed=0).X).min() > 0.05


def test_a_constant_constraint_does_no_harm():
    assert pb.minimize(lambda x: [bowl(x), 0], BOX, 22, seed=0).fun < 2e-3


def test_an_optimum_in_a_corner_is_hit_exactly_and_only_once():
    result = pb.minimize(lambda x: [x[0] - x[1] + x[2], x[0] - 5], [(0.1, 0.7)] * 3, 18, seed=0)
    assert result.x.tolist() == [0.1, 0.7, 0.1]
    assert len(np.unique(result.X, axis=0)) == 18


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    ranges = np.array([scale, 1 / scale, 1])
    bounds = [(0, high) for high in ranges]
    result = pb.minimize(lambda x: limited(x / ranges) * ranges[:2], bounds, 22, seed=0)
    assert result.fun / scale == pytest.approx(0.04, abs=3e-3)


def batches(*sizes):
    study = pb.Study(pb.Problem(XYZ, "f", ["g <= 0"]), seed=0)
    for size in sizes:
        for trial in study.ask_batch(size):
            study.tell(trial, dict(zip("fg", limited([*trial.params.values()]), strict=True)))
    return study.to_dataframe()


def test_a_large_batch_before_any_result_is_a_good_start():
    table = batches(20, 4)
    assert pdist(table[[*XYZ]][:20]).min() > 0.05
    assert table.query("feasible")["f"].min() == pytest.approx(0.04, abs=5e-3)


def test_a_batch_from_the_method_holds_no_near_replicates():
    assert pdist(batches(20, 6)[[*XYZ]][20:]).min() > 1e-4


def test_a_small_discrete_space_runs_out():
    result = pb.minimize(limited, [pb.Integer(0, 1)] * 2 + [pb.Discrete([0, 0.3, 1])], 30, seed=0)
    assert result.nfev == len(np.unique(result.X, axis=0)) == 12
    assert "exhausted" in result.message
    assert result.x.tolist() == [1, 0, 0.3]


def test_maximising_within_a_band():
    problem = pb.Problem(XYZ, maximize="f", constraints=["1.4 <= g <= 1.5"])
    best = optimize(problem, lambda x: [-bowl(x), sum(x)], 22).best
    assert best.outputs["f"] == pytest.approx(-(0.5**2) / 3, abs=5e-3)


def test_an_equality_with_a_tolerance():
    problem = pb.Problem(XYZ, "f", ["g == 1 +- 0.005"])
    best = optimize(problem, lambda x: [bowl(x), bowl(x, 0)], 26).best
    assert best.outputs["f"] == pytest.approx((np.sqrt(0.995) - 0.3 * np.sqrt(3)) ** 2, abs=0.01)


def test_an_optimum_on_a_thin_known_constraint():
    result = pb.minimize(limited, BOX, 20, seed=0, constraints="x1 + x2 + x3 == 1.3 +- 1e-6")
    assert (abs(result.X.sum(axis=1) - 1.3) <= 1e-6).all()
    assert result.fun == pytest.approx(0.06, abs=3e-3)


def test_a_region_that_fails_away_from_the_optimum_is_left_alone():
    result = pb.minimize(lambda x: [bowl(x), -1] if x[0] < 0.6 else 1 / 0, BOX, 24, seed=0)
    assert np.isnan(result.Y[:8, 0]).any()
    assert np.isnan(result.Y[8:, 0]).mean() <= 0.2
    assert result.fun < 2e-3


def test_a_region_that_fails_is_avoided():
    """The objective falls all the way into the region."""
    result = pb.minimize(lambda x: [bowl(x, 0), -1] if x[0] > 0.3 else 1 / 0, BOX, 32, seed=0)
    assert np.isnan(result.Y[8:, 0]).mean() <= 0.5
    assert result.fun < 0.13  # of 0.09


@pytest.mark.parametrize("method", ["ppls+", pytest.param("ppls", marks=pytest.mark.slow)])
def test_a_resumed_run_is_an_unbroken_run(method, tmp_path):
    for budget in range(7, 14):
        resumed = pb.minimize(limited, BOX, budget, seed=0, method=method, path=tmp_path)
    np.testing.assert_array_equal(resumed.X, pb.minimize(limited, BOX, 13, seed=0, method=method).X)


def test_old_rows_far_outside_new_bounds_do_no_harm(tmp_path):
    pb.minimize(limited, [(-3, 3)] * 3, 12, seed=0, path=tmp_path)
    assert pb.minimize(limited, BOX, 24, seed=0, path=tmp_path).fun == pytest.approx(0.04, abs=0.01)


def test_under_noise_the_best_is_not_the_luckiest():
    rng = np.random.default_rng(0)
    points = rng.random((28, 3))
    truth = points.sum(axis=1)
    observed = truth + 0.3 * rng.normal(size=28)
    lucky = np.argsort(truth)[6]
    observed[lucky] = observed.min() - 0.02
    study = pb.Study(pb.Problem(XYZ, "f", ["g <= 0"]), seed=0, init=points, noisy=True)
    for value in observed:
        study.tell(study.ask(), {"f": value, "g": -1})
    assert truth[study.best.id] < truth[lucky]


@pytest.mark.parametrize("noise", [0, 0.05])
def test_noise_is_found_out_only_where_there_is_some(noise):
    rng = np.random.default_rng(0)

    def stepped(x):
        return [bowl(x) + 0.2 * (x[1] > 0.35) + noise * rng.normal(), -1]

    assert pb.minimize(stepped, BOX, 28, seed=0).study._snapshot().noisy == bool(noise)


@pytest.mark.slow
def test_mixed_variables():
    variables = {
        "damping": pb.Real(1e-4, 1, log=True),
        "ribs": pb.Integer(2, 8),
        "gauge": pb.Discrete([1.0, 1.5, 2.0, 3.0]),
        "alloy": pb.Categorical(["6061", "7075", "steel"]),
        "length": 2,
    }

    def fun(design):
        damping, ribs, gauge, alloy, _ = design
        cost = {"6061": 1.0, "7075": 0.0, "steel": 2.0}[alloy]
        return [(np.log10(damping) + 3) ** 2 + ribs / 2 + 2 * gauge + cost, ribs * gauge]

    best = optimize(pb.Problem(variables, "f", ["g >= 7", "ribs <= 6"]), fun, 40).best
    expected = {"damping": pytest.approx(1e-3, rel=0.3), "ribs": 5, "gauge": 1.5, "alloy": "7075"}
    assert best.params == expected | {"length": 2}

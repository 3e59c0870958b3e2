import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pplsbo_ppl as pb
from pplsbo_ppl.problem import projection
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.region import Exhausted


def box(count, kind=(0, 1)):
    return {f"x{n}": kind for n in range(count)}


def total(count, term="x{}"):
    return " + ".join(term.format(n) for n in range(count))


def ascending(x):
    return all(a <= b for a, b in itertools.pairwise(x))


def in_speck(x, radius=0.01):
    return math.dist(list(x), [0.3, 0.7]) <= radius


# Variables, known constraints, and the same condition in plain Python.
TINY = {
    "corner": (box(30), [f"{total(30)} <= 1"], lambda x: sum(x) <= 1),
    "slab": (box(10), [f"{total(10)} == 1 +- 1e-6"], lambda x: abs(sum(x) - 1) <= 1e-6),
    "order": (box(15), [f"x{n} <= x{n + 1}" for n in range(14)], ascending),
    "ball": (
        box(12),
        [f"{total(12, '(x{} - 0.8)^2')} <= 1e-4"],
        lambda x: math.dist(x, [0.8] * 12) <= 0.01,
    ),
    "shell": (
        box(6),
        [f"0.9999 <= {total(6, 'x{}^2')} <= 1"],
        lambda x: 0.9999 <= sum(v * v for v in x) <= 1,
    ),
    "product": (
        box(4, pb.Real(1e-6, 1e6, log=True)),
        ["x0 * x1 * x2 * x3 == 1 +- 0.001"],
        lambda x: abs(math.prod(x) - 1) <= 0.001,
    ),
    "integers": (box(12, pb.Integer(0, 20)), [f"{total(12)} == 17"], lambda x: sum(x) == 17),
    "mixed": (
        box(3) | {"n": pb.Integer(1, 50), "alloy": pb.Categorical(["a", "b", "c"])},
        ["n * x0 + x1 == 40 +- 0.01", "x2 <= 0.01 * (alloy == 'c') - 0.001"],
        lambda x: abs(x[3] * x[0] + x[1] - 40) <= 0.01 and x[2] <= 0.009 and x[4] == "c",
    ),
    "scales": (
        {"a": (0, 1e-12), "b": (0, 1e12)},
        ["a * 1e24 + b <= 1e9"],
        lambda x: x[0] * 1e24 + x[1] <= 1e9,
    ),
    "function": (box(8), [lambda p: sum(p.values()) - 0.3], lambda x: sum(x) <= 0.3),
    "yes or no": (box(8), [lambda p: sum(p.values()) <= 0.5], lambda x: sum(x) <= 0.5),
    "yes or no, off centre": (box(2), [lambda p: in_speck(p.values())], in_speck),
    "yes or no, in order": (box(10), [lambda p: ascending(p.values())], ascending),
}


@pytest.mark.parametrize("case", TINY)
def test_initial_and_filling_designs_keep_to_a_tiny_region(case):
    variables, constraints, holds = TINY[case]
    study = pb.Study(Formulation(variables, "f", constraints), seed=0, init=pb.PlackettBurman(2))
    trials = study.ask_batch(len(variables) + 10)
    designs = [tuple(trial.params.values()) for trial in trials]
    assert trials[-1].origin == "fill"
    assert all(map(holds, designs))
    assert len(set(designs)) == len(trials) == len(variables) + 10


def test_designs_spread_through_a_tiny_region():
    variables, constraints, _ = TINY["slab"]
    study = pb.Study(Formulation(variables, "f", constraints), seed=0, init=pb.LatinHypercube(30))
    designs = np.array([list(trial.params.values()) for trial in study.ask_batch(30)])
    uniform = np.random.default_rng(0).dirichlet(np.ones(10), 30)
    assert pdist(designs).mean() > 0.7 * pdist(uniform).mean()
    assert np.linalg.matrix_rank(designs - designs.mean(axis=0), tol=1e-2) == 9


def test_designs_spread_along_a_thin_region_that_gives_no_direction():
    problem = Formulation(box(2), "f", [lambda x0, x1: abs(x0 - 0.3 * x1 - 0.2) < 1e-4])
    assert np.ptp([trial.params["x1"] for trial in pb.Study(problem, seed=0).ask_batch(12)]) > 0.6


def test_an_own_design_leads_to_a_region_that_cannot_be_found():
    problem = Formulation(box(2), "f", [lambda p: in_speck(p.values(), 3e-4)])
    trials = pb.Study(problem, seed=0, init=[[0.3, 0.7]]).ask_batch(6)
    assert [in_speck(trial.params.values(), 3e-4) for trial in trials] == [True] * 6


def test_repair_finds_the_nearest_allowed_design():
    region = Formulation(box(3), "f", ["x0 + x1 + x2 <= 1"]).region
    repaired = region.repair(np.array([[0.9, 0.7, 0.1], [0.1, 0.2, 0.3]]))
    np.testing.assert_allclose(repaired, [[0.6, 0.4, 0], [0.1, 0.2, 0.3]], atol=1e-6)


def test_a_linear_constraint_has_its_coefficients_for_slopes():
    region = Formulation({"a": (0, 3), "b": (0, 4)}, "f", ["a + b <= 2"]).region
    excess, slopes = projection.slopes(region, region._excess, np.array([0.9, 0.1]))
    np.testing.assert_allclose([*slopes[0], excess[0]], [3, 4, 1.1], atol=1e-6)


@pytest.mark.parametrize(
    ("variables", "constraints"),
    [
        (box(2), ["x0 + x1 >= 3"]),
        (box(3), ["x0 >= x1 + 0.1", "x1 >= x0 + 0.1"]),
        (box(2, pb.Integer(0, 5)), ["2 * x0 + 2 * x1 == 3"]),
        ({"x0": 1}, ["x0 >= 2"]),
        (box(2), [lambda p: False]),
    ],
)
def test_an_empty_region_is_refused_before_a_folder_is_made(variables, constraints, tmp_path):
    with pytest.raises(ValueError, match="Found no design"):
        pb.Study(Formulation(variables, "f", constraints), tmp_path / "study")
    assert not list(tmp_path.iterdir())


def test_a_discrete_region_gives_each_design_once_and_then_runs_out():
    variables = box(3, pb.Integer(0, 4)) | {"alloy": pb.Categorical(["a", "b"])}
    study = pb.Study(Formulation(variables, "f", [f"{total(3)} <= 2"]), seed=0)
    every = itertools.product(range(5), range(5), range(5), "ab")
    designs = [tuple(trial.params.values()) for trial in study.ask_batch(100)]
    assert sorted(designs) == [design for design in every if sum(design[:3]) <= 2]
    with pytest.raises(Exhausted):
        study.ask()


def test_a_range_that_holds_few_floats_repeats_none():
    study = pb.Study(Formulation({"x": (1e12, 1e12 + 1e-3)}, "f"), seed=0)
    values = [trial.params["x"] for trial in study.ask_batch(20)]
    assert 4 <= len(set(values)) == len(values) <= 9

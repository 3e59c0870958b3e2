"""The default method with several objectives, against fronts that are known by formula."""

import numpy as np
import pytest
from scipy.stats import qmc

import pplsbo_ppl as pb
from benchmarks.front_problems import shortfall
from tests.search.seeds import on_most_seeds

CUBE = {"x": (0, 1), "y": (0, 1), "z": (0, 1)}
ALONG = np.linspace(0, 1, 500)
PARABOLA = np.c_[ALONG, (1 - ALONG) ** 2]


def trade_off(params):
    x, y, z = (params[name] for name in "xyz")
    return {"a": x, "b": (1 - x) ** 2 + (y - 0.3) ** 2 + z}


def points(study, names="ab"):
    return np.array([[trial.outputs[name] for name in names] for trial in study.front])


def gap(budget, seed, **options):
    study = pb.Study(pb.Problem(CUBE, ["a", "b"]), seed=seed, **options)
    study.optimize(trade_off, budget)
    return shortfall(points(study), PARABOLA)


def test_a_short_search_nears_the_front():
    assert gap(20, seed=0) < 25


@pytest.mark.slow
@pytest.mark.parametrize("acquisition", ["ei", "ucb"])
def test_a_front_is_found(acquisition):
    assert np.median([gap(26, seed, acquisition=acquisition) for seed in range(3)]) < 5


@on_most_seeds
def test_a_threshold_keeps_the_search_to_its_part_of_the_front(seed):
    study = pb.Study(pb.Problem(CUBE, ["a", "b"], ["a <= 0.4"]), seed=seed)
    study.optimize(trade_off, 26)
    assert sum(trial.outputs["a"] > 0.41 for trial in study.trials[-14:]) <= 2
    assert shortfall(points(study), PARABOLA[ALONG <= 0.4]) < 6


@on_most_seeds
def test_limits_formulas_mixed_variables_failures_and_batches_go_together(seed):
    def simulate(params):
        if params["z"] > 0.8:
            raise RuntimeError("no mesh")
        extra = 0.1 * abs(params["ribs"] - 3) + 0.3 * (params["alloy"] != "ti")
        return {"loss": trade_off(params)["b"] + extra, "gap": params["x"] - 0.2}

    variables = CUBE | {"ribs": pb.Integer(1, 6), "alloy": pb.Categorical(["al", "ti", "st"])}
    problem = pb.Problem(variables, "loss", ["gap >= 0"], maximize="1 - x")
    study = pb.Study(problem, seed=seed)
    while len(study.trials) < 48:
        for trial in study.ask_batch(3):
            try:
                study.tell(trial, simulate(trial.params))
            except RuntimeError as error:
                study.fail(trial, str(error))
    found = np.array([[trial.params["x"], trial.outputs["loss"]] for trial in study.front])
    assert shortfall(found, PARABOLA[ALONG >= 0.2]) < 8


@on_most_seeds
def test_five_objectives_beat_a_space_filling_design_ten_times_the_size(seed):
    corners = np.random.default_rng(0).random((5, 3))

    def distances(x):
        return ((x[:3] - corners) ** 2).sum(axis=1) + x[3:].sum()

    result = pb.minimize(distances, [(0, 1)] * 6, 40, objectives=5, seed=seed)
    mixes = np.random.default_rng(1).dirichlet([0.3] * 5, 300) @ corners
    true = ((mixes[:, None] - corners) ** 2).sum(axis=2)
    filled = np.array([distances(x) for x in qmc.Halton(6, rng=0).random(400)])
    assert shortfall(result.fun, true) < shortfall(filled, true) / 2


def test_a_resumed_search_proposes_the_same_designs(tmp_path):
    problem = pb.Problem(CUBE, ["a", "b"])
    whole = pb.Study(problem, seed=0)
    whole.optimize(trade_off, 14)
    for budget in (12, 14):
        resumed = pb.Study(problem, tmp_path, seed=0)
        resumed.optimize(trade_off, budget)
    assert [t.params for t in resumed.trials] == [t.params for t in whole.trials]


@pytest.mark.slow
def test_a_surrogate_of_your_own_drives_it():
    """Each proposal compiles the model again, so there are only six."""
    start = {"seed": 0, "init": pb.Sobol(14)}
    assert gap(20, surrogate={"b": pb.gp_model}, **start) < gap(14, **start) / 2


@on_most_seeds
def test_an_exact_objective_is_followed_to_its_end(seed):
    """A shaft is lightest, at 8.11, with every segment at its limit."""
    torque = np.array([9e5, 5e5, 2e5])

    def shaft(params):
        diameter = np.array(params["d"])
        polar = np.pi / 32 * (diameter**4 - 16**4)
        return {"twist": 0.43 * np.sum(torque / polar), "shear": torque * diameter / 2 / polar}

    limits, formulas = ["shear <= 90", "mass <= 22"], {"mass": "0.0036992 * sum(d**2 - 256)"}
    problem = pb.Problem(
        {"d": pb.Real(22, 60, size=3)}, ["mass", "twist"], limits, formulas=formulas
    )
    study = pb.Study(problem, seed=seed)
    study.optimize(shaft, 24)
    assert study.front[0].outputs["mass"] < 8.5

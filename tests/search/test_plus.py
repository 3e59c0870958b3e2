"""The default method, through its interface. Whole studies are tested in tests/api."""

import jax
import numpy as np
import pytest

import pplsbo_ppl as pb
from benchmarks.problems import PROBLEMS
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.methods import build
from pplsbo_ppl.search.settings import Settings
from tests.search.seeds import on_most_seeds

CUBE = Region.cube(3)


def limited(x):
    """The optimum is 0.04, at (0.5, 0.3, 0.3)."""
    return [((x - 0.3) ** 2).sum(), 0.5 - x[0]]


def observed(designs, outputs=None):
    outputs = np.array([*map(limited, designs)]) if outputs is None else outputs
    return Observations.of(designs, outputs)


DATA = observed(np.random.default_rng(0).random((14, 3)))


def test_a_damaged_or_foreign_state_counts_as_none():
    method = build(Settings())
    fresh = method.propose(DATA, CUBE, {}, key=0)
    for spoil in (lambda a: np.nan * a, lambda a: a[..., None], np.ravel):
        state = {name: spoil(values) for name, values in fresh.state.items()}
        np.testing.assert_array_equal(method.propose(DATA, CUBE, state, 0).design, fresh.design)


def test_a_short_search_nears_an_optimum_on_a_constraint():
    assert 0.04 <= pb.minimize(limited, [(0, 1)] * 3, 25, seed=0).fun < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"acquisition": "ucb"}, {"inference": "svi"}], ids=str)
def test_the_search_converges_on_a_constraint(options):
    found = [pb.minimize(limited, [(0, 1)] * 3, 30, seed=seed, **options).fun for seed in range(3)]
    assert np.median(found) == pytest.approx(0.04, abs=1e-3)


def test_a_growing_study_compiles_nothing_after_its_first_proposal(caplog):
    pb.minimize(limited, [(0, 1)] * 3, 9, seed=0)
    with jax.log_compiles(True):
        pb.minimize(limited, [(0, 1)] * 3, 70, seed=0)
        jax.jit(lambda: 1)()  # shows that a compilation would be seen
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


@pytest.mark.slow
def test_the_truss_ends_close_to_its_published_weight():
    truss = PROBLEMS["truss72"]
    found = [pb.minimize(truss.evaluate, truss.bounds, 70, seed=seed).fun for seed in range(3)]
    assert 379.6 < min(found) <= np.median(found) < 1.01 * 379.61


def steps_of(study):
    return [trial.diagnostics.get("step") for trial in study.trials]


def test_noise_is_found_by_one_repeated_design():
    rng = np.random.default_rng(0)
    study = pb.minimize(
        lambda x: limited(x)[0] + rng.normal(0, 0.1), [(0, 1)] * 3, 22, seed=0
    ).study
    assert steps_of(study).count("repeat") == 1
    assert study.trials[-1].diagnostics["noisy"]


@on_most_seeds
def test_a_converged_search_looks_elsewhere_and_hardly_repeats_itself(seed):
    study = pb.minimize(limited, [(0, 1)] * 3, 60, seed=seed).study
    designs = np.array([[*trial.params.values()] for trial in study.trials])
    nearest = [np.abs(designs[:row] - designs[row]).max(axis=1).min() for row in range(1, 60)]
    assert np.mean(np.array(nearest) < 1e-4) <= 0.1
    assert steps_of(study).count("global") >= 15


@on_most_seeds
@pytest.mark.parametrize("name", ["g1", "g18", "g14_equalities"])
def test_local_minima_and_equalities_do_not_stop_it(seed, name):
    problem = PROBLEMS[name]
    found = pb.minimize(problem.evaluate, problem.bounds, 100, seed=seed).fun
    assert found == pytest.approx(problem.optimum, rel=1e-3)


@on_most_seeds
def test_a_table_of_cheap_results_does_not_trap_the_search(seed):
    """The pair of functions is that of Forrester, Sóbester and Keane."""

    def fine(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    problem = pb.Problem({"x": (0, 1), "mesh": pb.Fidelity({"old": None, "fine": 1})}, "y")
    study = pb.Study(problem, seed=(1, 6, 7)[seed])
    table = [{"x": x, "y": fine(x) / 2 + 10 * x - 55} for x in np.linspace(0, 1, 11)]
    study.add(table, level="old")
    study.optimize(lambda params: {"y": fine(params["x"])}, 12)
    assert study.best.outputs["y"] < -5.9


@on_most_seeds
@pytest.mark.parametrize("other", ["constant", "excess"])
def test_an_objective_that_is_constant_or_at_its_floor_does_not_stall_the_other(seed, other):
    def simulate(params):
        x = np.array(params["x"])
        return {
            "loss": np.sum((x - 0.3) ** 2),
            "constant": 7.0,
            "excess": max(0, x[:2].sum() - 1.2),
        }

    study = pb.Study(pb.Problem({"x": pb.Real(0, 1, size=4)}, ["loss", other]), seed=seed)
    study.optimize(simulate, 30)
    assert min(trial.outputs["loss"] for trial in study.front) < 1e-4

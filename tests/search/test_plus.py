"""The default method, through its interface. Whole studies are tested in tests/api."""

import jax
import numpy as np
import pytest

import pplsbo_ppl as pb
from benchmarks.problems import PROBLEMS
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search import noise
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus.method import PPLSPlus
from pplsbo_ppl.search.plus.penalty import SubspacePenalty
from pplsbo_ppl.search.plus.schedule import idle_results
from pplsbo_ppl.search.settings import Settings

CUBE = Region.cube(3)


def limited(x):
    """The optimum is 0.04, at (0.5, 0.3, 0.3)."""
    return [((x - 0.3) ** 2).sum(), 0.5 - x[0]]


def history_of(designs, outputs=None):
    outputs = np.array([*map(limited, designs)]) if outputs is None else outputs
    return History.of(designs, outputs)


HISTORY = history_of(np.random.default_rng(0).random((14, 3)))


def test_a_damaged_or_foreign_state_counts_as_none():
    method = PPLSPlus(Settings())
    fresh = method.propose(HISTORY, CUBE, {}, key=0)
    for spoil in (lambda a: np.nan * a, lambda a: a[..., None], np.ravel):
        state = {name: spoil(values) for name, values in fresh.state.items()}
        np.testing.assert_array_equal(method.propose(HISTORY, CUBE, state, 0).design, fresh.design)


@pytest.mark.parametrize("acquisition", ["ei", "ucb"])
def test_both_acquisitions_converge_on_a_constraint(acquisition):
    result = pb.minimize(limited, [(0, 1)] * 3, 30, seed=0, acquisition=acquisition)
    assert result.fun == pytest.approx(0.04, abs=1e-3)


@pytest.mark.slow
def test_svi_drives_the_search():
    result = pb.minimize(limited, [(0, 1)] * 3, 30, seed=0, inference="svi")
    assert result.fun == pytest.approx(0.04, abs=1e-3)


def test_a_growing_study_compiles_nothing_after_its_first_proposal(caplog):
    pb.minimize(limited, [(0, 1)] * 3, 9, seed=0)
    with jax.log_compiles(True):
        pb.minimize(limited, [(0, 1)] * 3, 70, seed=0)
        jax.jit(lambda: 1)()  # shows that a compilation would be seen
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


def test_the_truss_ends_close_to_its_published_weight():
    truss = PROBLEMS["truss72"]
    assert 379.6 < pb.minimize(truss.evaluate, truss.bounds, 70, seed=0).fun < 1.01 * 379.61


def test_the_penalty_prices_only_continuous_moves_out_of_the_subspace():
    penalty = SubspacePenalty(np.full(3, 0.5), np.eye(3, 1), np.array([1, 1, 0], bool), 0.1, 1e9)
    designs = np.array([[1, 0.5, 0.5], [0.5, 0.5, 1], [0, 0.6, 0], [0.5, 0.2, 0.5]])
    np.testing.assert_allclose(penalty.price(designs)[0], [0, 0, 1, 9], atol=1e-6)


def test_slight_and_infeasible_gains_are_no_progress():
    outputs = np.array([[9, -1], [7, -1], [2, -1], [1, 1], [1.999, -1], [8, -1]])
    assert idle_results(history_of(HISTORY.designs[:6], outputs), slight=0.01) == 3


@pytest.mark.parametrize(("change", "shown"), [(0.0, False), (1e-6, False), (0.02, True)])
def test_noise_is_shown_by_a_replicate_that_disagrees(change, shown):
    rng, corner = np.random.default_rng(0), np.array([0.0, 1.0, 1.0])
    before = history_of(np.vstack([HISTORY.designs, corner]))
    replicate = noise.replicate(corner, before, CUBE, rng)
    assert (
        0 < np.abs(replicate - corner).max() <= 1e-5
        and replicate.min() >= 0
        and replicate.max() <= 1
    )
    after = history_of(np.vstack([before.designs, replicate]))
    after.outputs[-1, 0] += change
    assert not noise.noisy_outputs(before).any()
    assert noise.noisy_outputs(after).tolist() == [shown, False]
    assert noise.replicate(corner, after, CUBE, rng) is None


def test_old_rows_neither_call_for_a_repeat_nor_for_an_escape():
    rng = np.random.default_rng(0)
    old = history_of(np.vstack([[0.5, 0.3, 0.3], rng.random((40, 3))]))
    old.outputs[1:, 0] += 0.1 * rng.random(40)
    proposal = PPLSPlus(Settings()).propose(old, CUBE, {}, key=0)
    assert proposal.diagnostics["step"] == "local"

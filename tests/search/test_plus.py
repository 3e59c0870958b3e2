"""The default method, through the seam. Whole studies are tested in tests/api."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize

import pplsbo_ppl as pb
from benchmarks.problems import PROBLEMS
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search import noise
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus import PPLSPlus, ascent, maximise
from pplsbo_ppl.search.plus.leash import Leash, held_columns
from pplsbo_ppl.search.plus.pace import Pace, idle_results
from pplsbo_ppl.search.settings import Settings

CUBE, NONE = Region.cube(3), np.empty((0, 3))


def limited(x):
    """The optimum is 0.04, at (0.5, 0.3, 0.3)."""
    return [((x - 0.3) ** 2).sum(), 0.5 - x[0]]


def history_of(designs, outputs=None):
    outputs = np.array([*map(limited, designs)]) if outputs is None else outputs
    limits = np.full(2, -np.inf), np.array([np.inf, 0])
    return History(designs, outputs, *limits, np.ones(len(designs), bool), NONE, NONE)


HISTORY = history_of(np.random.default_rng(0).random((14, 3)))


def test_the_ascent_climbs_as_high_as_scipy(monkeypatch):
    calls = []
    monkeypatch.setattr(maximise, "climb", lambda *a: calls.append(a) or ascent.climb(*a))
    found = PPLSPlus(Settings()).propose(HISTORY, CUBE, {}, key=0).diagnostics["log_acquisition"]
    target, lanes, _ = calls[0]
    with jax.enable_x64(True):
        acquisition = partial(jax.jit(ascent.acquisition), target)
        best = optimize.differential_evolution(
            lambda members: (
                -np.array(acquisition(np.resize(members.T, (45, 3))))[: members.shape[1]]
            ),
            [*zip(lanes.lower, lanes.upper, strict=True)],
            vectorized=True,
            updating="deferred",
            polish=False,
            tol=1e-5,
            rng=0,
        )
    assert found == pytest.approx(-best.fun, abs=0.02)


def test_a_damaged_or_foreign_state_counts_as_none():
    method = PPLSPlus(Settings())
    fresh = method.propose(HISTORY, CUBE, {}, key=0)
    for spoil in (lambda a: np.nan * a, lambda a: a[..., :0], np.ravel):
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


def test_the_trust_region_halves_after_three_misses_and_doubles_on_a_success():
    pace, radii = Pace(), []
    for improved in [False, False, False, True]:
        pace = pace.after_gain() if improved else pace.after_miss()
        radii.append(pace.radius)
    assert radii == [0.4, 0.4, 0.2, 0.4]


def steps_when_idle(idle, log_acquisition=0.0):
    pace, steps = Pace(promise=log_acquisition), []
    for _ in range(12):
        steps.append(pace.step(idle, np.full(20, 0.05), noisy=False))
        pace = pace.taken(steps[-1], log_acquisition=log_acquisition)
    return steps


@pytest.mark.parametrize(("idle", "escapes"), [(0, 0), (14, 4), (40, 6)])
def test_escapes_take_turns_and_grow_more_frequent_without_progress(idle, escapes):
    taken = [step for step in steps_when_idle(idle) if step not in ("local", "free")]
    assert taken == (["axis", "rival", "escape"] * 2)[:escapes]


def test_local_steps_without_promise_give_way_only_once_progress_has_stopped():
    assert steps_when_idle(40, -20.0) == ["local", "axis", "rival", "escape"] * 3
    assert steps_when_idle(0, -20.0) == ["local", "local", "free"] * 4
    assert steps_when_idle(14, -20.0) == steps_when_idle(14)  # a slow descent is left to finish


def test_under_noise_every_third_step_tries_the_models_optimum():
    steps = [Pace(turn).step(40, np.full(20, 0.05), noisy=True) for turn in range(6)]
    assert steps == ["probe", "settle", "probe"] * 2


def test_the_leash_prices_only_continuous_moves_out_of_the_subspace():
    leash = Leash(np.full(3, 0.5), np.eye(3, 1), np.array([True, True, False]), 0.1, 1e9)
    designs = np.array([[1, 0.5, 0.5], [0.5, 0.5, 1], [0, 0.6, 0], [0.5, 0.2, 0.5]])
    np.testing.assert_allclose(leash.price(designs), [0, 0, 1, 9], atol=1e-6)
    assert not leash._replace(slack=np.inf).price(designs).any()


@pytest.mark.parametrize(("count", "noisy", "held"), [(8, False, 0), (8, True, 8), (9, False, 9)])
def test_few_variables_are_held_only_under_noise(count, noisy, held):
    continuous = np.arange(12) < count
    np.testing.assert_array_equal(held_columns(continuous, noisy), np.arange(12) < held)


LEASH = Leash(np.full(3, 0.5), np.eye(3, 1), np.ones(3, bool), slack=0.2, tails=1.0)


@pytest.mark.parametrize(
    ("latest", "strayed", "slack"),
    [
        ([1, 1], 0.3, 0.2),  # a lower objective that broke a limit leaves it
        ([3, -1], 0.3, 0.12),  # a worse objective tightens it,
        ([3, 1], 0.1, 0.1),  # down to the distance that it strayed,
        ([3, 1], 0.0, 0.05),  # but never below a quarter at once
    ],
)
def test_the_leash_tightens_when_the_objective_disappoints(latest, strayed, slack):
    designs = np.array([LEASH.anchor, [0.1, 0.1, 0.1], [0.5, 0.5 + strayed, 0.5]])
    history = history_of(designs, np.array([[2.0, -1], [0, 1], latest]))
    assert LEASH.slack_after_miss(history, 2) == pytest.approx(slack)


def test_a_long_miss_within_the_subspace_tightens_the_leash_only_gently():
    history = history_of(np.array([LEASH.anchor, [0.9, 0.5, 0.5]]), np.array([[2.0, -1], [3, -1]]))
    assert LEASH.slack_after_miss(history, 1) == pytest.approx(0.12)


def test_the_leash_slackens_on_a_gain_and_more_on_a_leap():
    assert LEASH.slack_after_gain(np.array([[0, 0.5, 0.5]])) == pytest.approx(0.3)
    assert LEASH.slack_after_gain(np.zeros((1, 3))) == pytest.approx(0.5**0.5 / 2)


def test_two_hidden_directions_among_forty_variables_are_resolved_in_fifty_simulations():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 2))).Q

    def valley(x):
        a, b = x @ basis
        return [(a - 1) ** 2 + 3 * (b + 0.5 * a) ** 2, a - 0.5]

    assert pb.minimize(valley, [(-1, 1)] * 40, 50, seed=0).fun == pytest.approx(0.25, rel=0.02)


def test_slight_and_infeasible_gains_are_no_progress():
    outputs = np.array([[9, -1], [7, -1], [2, -1], [1, 1], [1.999, -1], [8, -1]])
    assert idle_results(history_of(HISTORY.designs[:6], outputs)) == 3


@pytest.mark.parametrize(("change", "shown"), [(0.0, False), (1e-6, False), (0.02, True)])
def test_noise_is_shown_by_a_twin_that_disagrees(change, shown):
    rng, corner = np.random.default_rng(0), np.array([0.0, 1.0, 1.0])
    before = history_of(np.vstack([HISTORY.designs, corner]))
    twin = noise.twin(corner, before, CUBE, rng)
    assert 0 < np.abs(twin - corner).max() <= 1e-5 and twin.min() >= 0 and twin.max() <= 1
    after = history_of(np.vstack([before.designs, twin]))
    after.outputs[-1, 0] += change
    assert not noise.is_shown(before)
    assert noise.is_shown(after) == shown
    assert noise.twin(corner, after, CUBE, rng) is None


def test_old_rows_neither_call_for_a_repeat_nor_for_an_escape():
    rng = np.random.default_rng(0)
    old = history_of(np.vstack([[0.5, 0.3, 0.3], rng.random((40, 3))]))
    old.outputs[1:, 0] += 0.1 * rng.random(40)
    proposal = PPLSPlus(Settings()).propose(old, CUBE, {}, key=0)
    assert proposal.diagnostics["step"] == "local"

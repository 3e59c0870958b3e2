"""The rows that models and methods learn from."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplsbo_ppl.observations import Status, most_rows
from tests.rows import complete, pending, stacked, unfinished


def spread(count, seed=0):
    return np.random.default_rng(seed).random((count, 3))


def bowl(count, level=0):
    designs = spread(count, level)
    return complete(designs, np.linalg.norm(designs - 0.3, axis=1), level)


def test_rows_are_told_apart_by_status_and_level():
    failed = unfinished(spread(2), Status.FAILED, outputs=2, level=1)
    failed.outputs[1, 0] = 7
    cheap, dear = (complete(spread(2), np.ones((2, 2)), level) for level in (0, 1))
    data = stacked(cheap, failed, dear, pending(spread(1), 2, 0), pending(spread(1), 2, 1))
    assert data.results.ids.tolist() == [4, 5]
    assert data.failed.ids.tolist() == [2, 3]
    assert data.pending.ids.tolist() == [6, 7]
    assert data.informative.ids.tolist() == [4, 5, 3]
    assert data.at(0).results.ids.tolist() == [0, 1]
    np.testing.assert_array_equal(data.taken, data.designs[[2, 3, 4, 5, 7]])


def test_the_feasible_rank_by_objective_and_the_others_by_their_share_of_each_range():
    outputs = [[5, -1, -100], [0, 0.9, -100], [3, -1, -100], [1, -1, 10], [2, 1, 900]]
    data = complete(spread(5), np.array(outputs, float))
    assert data.ranking().tolist() == [2, 0, 3, 1, 4]
    assert data.ranking(risk=np.array([0, 0, 0.5, 0, 0]))[0] == 0
    assert data.ranking(objective=-data.objective)[0] == 0


def test_a_design_outside_the_bounds_is_never_the_least_violating():
    data = complete(spread(3), np.array([[0, 1.0], [0, 2], [0, 3]]))
    assert data.least_violating == 0
    assert replace(data, eligible=np.array([False, True, True])).least_violating == 1
    assert replace(data, eligible=np.zeros(3, bool)).least_violating is None


@given(st.integers(0, 1000))
def test_the_ranking_does_not_depend_on_the_outputs_units(seed):
    rng = np.random.default_rng(seed)
    outputs, units = rng.normal(size=(12, 3)), 2.0 ** rng.integers(-200, 200, 3)
    plain, scaled = (complete(spread(12), each).ranking() for each in (outputs, outputs * units))
    assert plain.tolist() == scaled.tolist()


def test_many_rows_are_thinned_to_the_best_its_neighbours_and_the_latest():
    data = bowl(5 * most_rows(1))
    kept = data.thinned().ids
    assert len(kept) == most_rows(1)
    assert {*data.objective.argsort()[:100], len(data) - 1} <= {*kept}


def test_thinning_changes_little_with_one_more_row():
    data = bowl(3000)
    before, after = data.take(np.arange(2999)).thinned().ids, data.thinned().ids
    assert len(np.setdiff1d(after, before)) <= 3


@pytest.mark.parametrize("levels", [2, 3, 8])
def test_cheaper_levels_share_400_rows_and_keep_their_own_best_and_latest(levels):
    cheaper = [bowl(1500, level) for level in range(levels - 1)]
    data = stacked(*cheaper, bowl(20, levels - 1), pending(spread(5)))
    kept = data.thinned()
    assert (len(kept.results), len(kept.pending)) == (20, 5)
    for level in range(levels - 1):
        whole, own = data.at(level).results, kept.at(level).results
        assert len(own) == 400 // (levels - 1)
        assert {whole.ids[whole.objective.argmin()], whole.ids[-1]} <= {*own.ids}
        assert np.mean(own.objective > np.median(whole.objective)) > 0.2  # they still spread


def test_only_the_latest_of_many_failures_are_kept():
    data = stacked(bowl(10), unfinished(spread(2000), Status.FAILED))
    kept = data.thinned()
    assert len(kept.results) == 10
    assert kept.failed.ids.tolist() == data.ids[-(most_rows(1) // 3) :].tolist()


def repeated(*changes):
    """Run one design again for each row of `changes` to its two outputs."""
    designs, count = spread(10), len(changes)
    outputs = designs[:, :2]
    again = outputs[:count] + np.reshape(changes, (count, 2))
    return complete(np.r_[designs, designs[:count]], np.r_[outputs, again])


@pytest.mark.parametrize(
    ("changes", "word", "noisy"),
    [
        ([], None, [False, False]),
        ([], True, [True, True]),
        ([(0, 0)], None, [False, False]),
        ([(0, 0)], True, [True, False]),
        ([(0, 0.02)], None, [False, True]),
        ([(0.02, 0.02), (0, 0.02), (0, 0)], None, [False, True]),
    ],
)
def test_noise_is_the_users_word_or_what_most_replicates_show(changes, word, noisy):
    assert replace(repeated(*changes), noisy=word).noisy_outputs.tolist() == noisy


def test_one_design_at_two_levels_is_no_replicate():
    data = stacked(complete(spread(5), np.arange(5.0)), complete(spread(5), -np.arange(5.0), 1))
    assert not data.noisy_outputs.any()

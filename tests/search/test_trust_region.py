"""Results that come back late, out of turn or not at all."""

from dataclasses import replace

import numpy as np
import pytest

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus.method import PPLSPlus
from pplsbo_ppl.search.plus.trust_region import Steps, TrustRegion
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.search.tuning import Tuning

CUBE = Region.cube(2)
BEST, LOCAL, FREE, ESCAPE = np.array([[0.5, 0.5], [0.5, 0.6], [0.5, 0.9], [0.1, 0.1]])
STEPS = Steps.none(2).including(LOCAL, local=True).including(FREE, local=False)


def history_of(*designs, pending=()):
    """The first design is the best."""
    history = History.of(np.array(designs), np.arange(len(designs), dtype=float)[:, None])
    return replace(history, pending=np.reshape(pending, (-1, len(designs[0]))))


def change(steps, back, improved):
    """The sign of the change in the radius, where every miss counts at once."""
    back = steps.among(np.array(back), CUBE)
    return np.sign(TrustRegion(0.1).updated(back, improved, Tuning(patience=1)).radius - 0.1)


@pytest.mark.parametrize(("back", "local"), [(LOCAL, 1), (FREE, 0), (ESCAPE, 0)])
def test_only_a_local_steps_own_result_moves_the_trust_region(back, local):
    assert change(STEPS, [BEST, back], improved=True) == local
    assert change(STEPS, [BEST, back], improved=False) == -local


def test_steps_that_set_out_before_a_gain_are_not_held_against_the_new_best_design():
    overtaken = STEPS.still_out(history_of(ESCAPE, pending=[LOCAL, FREE]), CUBE, improved=True)
    later = overtaken.still_out(history_of(ESCAPE, pending=[LOCAL, FREE]), CUBE, improved=False)
    assert len(later.designs) == 2
    assert change(later, [ESCAPE, LOCAL, FREE], improved=False) == 0
    assert not len(later.missed(history_of(ESCAPE, LOCAL, FREE), CUBE))


@pytest.mark.parametrize("back", [[LOCAL], []], ids=["told", "abandoned"])
def test_a_step_that_is_no_longer_pending_is_forgotten(back):
    out = STEPS.still_out(history_of(BEST, *back, pending=[FREE]), CUBE, improved=False)
    np.testing.assert_array_equal(out.designs, [FREE])


def test_a_large_batch_keeps_only_its_latest_steps():
    steps, designs = STEPS, np.random.default_rng(0).random((100, 2))
    for design in designs:
        steps = steps.including(design, local=True)
    assert len(steps.designs) < 100
    np.testing.assert_array_equal(steps.designs, designs[-len(steps.designs) :])


def test_the_method_waits_for_its_own_step_before_it_tightens_the_penalty():
    method, cube = PPLSPlus(Settings()), Region.cube(3)
    designs = np.random.default_rng(0).random((9, 3))
    first = method.propose(history_of(*designs[:8]), cube, {}, key=0)
    unrelated = history_of(*designs, pending=[first.design])
    second = method.propose(unrelated, cube, first.state, key=1)
    own = replace(history_of(*designs, first.design), pending=second.design[None])
    third = method.propose(own, cube, second.state, key=2)
    scales = [proposal.diagnostics["penalty_scale"] for proposal in (first, second, third)]
    assert scales[0] == scales[1] > scales[2]

"""Results that come back late, out of turn or not at all."""

from dataclasses import replace

import numpy as np
import pytest

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.plus import PPLSPlus
from pplsbo_ppl.search.plus.feedback import Steps
from pplsbo_ppl.search.plus.leash import Leash
from pplsbo_ppl.search.plus.pace import Pace
from pplsbo_ppl.search.settings import Settings

CUBE = Region.cube(2)
BEST, LOCAL, FREE, ESCAPE = np.array([[0.5, 0.5], [0.5, 0.6], [0.5, 0.9], [0.1, 0.1]])
STEPS = Steps.of(np.empty((0, 4))).including(LOCAL, local=True).including(FREE, local=False)
LEASH = Leash(BEST, np.eye(2, 1), np.ones(2, bool), slack=0.2, tails=1.0)


def history_of(*designs, failed=(), pending=()):
    """The first design is the best."""
    count, unlimited = len(designs), np.array([np.inf])
    others = (np.reshape(rows, (-1, len(designs[0]))) for rows in (failed, pending))
    outputs = np.arange(count, dtype=float)[:, None]
    return History(np.array(designs), outputs, -unlimited, unlimited, np.ones(count, bool), *others)


def judged(steps, history):
    misses = steps.paced(Pace(), history, CUBE, improved=False).misses
    return misses, pytest.approx(steps.tightened(LEASH, history, CUBE).slack)


@pytest.mark.parametrize(
    ("history", "misses", "slack"),
    [
        (history_of(BEST, pending=[LOCAL, FREE]), 0, 0.2),
        (history_of(BEST, ESCAPE, pending=[LOCAL, FREE]), 0, 0.2),
        (history_of(BEST, FREE, pending=[LOCAL]), 0, 0.12),
        (history_of(BEST, LOCAL, ESCAPE, pending=[FREE]), 1, 0.1),
        (history_of(BEST, LOCAL, FREE), 1, 0.06),
        (history_of(BEST, failed=[LOCAL, FREE]), 1, 0.2),
    ],
)
def test_a_result_is_judged_by_the_step_that_proposed_it(history, misses, slack):
    assert judged(STEPS, history) == (misses, slack)


@pytest.mark.parametrize(("winner", "radius"), [(LOCAL, 0.2), (FREE, 0.1), (ESCAPE, 0.1)])
def test_only_a_local_gain_widens_the_trust_region(winner, radius):
    history = history_of(winner, BEST)
    assert STEPS.paced(Pace(radius=0.1), history, CUBE, improved=True).radius == radius


def test_steps_that_set_out_before_a_gain_are_not_held_against_the_new_best_design():
    overtaken = STEPS.still_out(history_of(ESCAPE, pending=[LOCAL, FREE]), CUBE, improved=True)
    later = overtaken.still_out(history_of(ESCAPE, pending=[LOCAL, FREE]), CUBE, improved=False)
    assert len(later.designs) == 2
    assert judged(later, history_of(ESCAPE, LOCAL, FREE)) == (0, 0.2)


@pytest.mark.parametrize("back", [[LOCAL], []], ids=["told", "abandoned"])
def test_a_step_that_is_no_longer_pending_is_forgotten(back):
    out = STEPS.still_out(history_of(BEST, *back, pending=[FREE]), CUBE, improved=False)
    np.testing.assert_array_equal(out.designs, [FREE])


def test_a_large_batch_keeps_only_its_latest_steps():
    steps, designs = STEPS, np.random.default_rng(0).random((100, 2))
    for design in designs:
        steps = steps.including(design, local=True)
    np.testing.assert_array_equal(steps.designs, designs[-64:])


def test_the_method_waits_for_its_own_step_before_it_tightens_the_leash():
    method, cube = PPLSPlus(Settings()), Region.cube(3)
    designs = np.random.default_rng(0).random((9, 3))
    first = method.propose(history_of(*designs[:8]), cube, {}, key=0)
    unrelated = history_of(*designs, pending=[first.design])
    second = method.propose(unrelated, cube, first.state, key=1)
    own = replace(history_of(*designs, first.design), pending=second.design[None])
    third = method.propose(own, cube, second.state, key=2)
    slacks = [proposal.diagnostics["slack"] for proposal in (first, second, third)]
    assert slacks[0] == slacks[1] > slacks[2]

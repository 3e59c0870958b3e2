"""One proposal: find the subspace, fit a GP to each output, and climb the acquisition."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search import noise
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.interface import History, Proposal, State
from pplsbo_ppl.search.plus.ascent import Target
from pplsbo_ppl.search.plus.belief import Belief
from pplsbo_ppl.search.plus.leash import IN_NOISE, Leash, held_columns
from pplsbo_ppl.search.plus.maximise import Maximiser
from pplsbo_ppl.search.plus.memory import Memory
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.plus.pace import STALLED, idle_results
from pplsbo_ppl.search.plus.starts import candidates
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.warped.directions import (
    LATENT_DIM,
    SEARCH_EM,
    Directions,
    find_directions,
)

_REGROWTH = 1.15  # the subspace is found again once the rows have grown by this factor


class _Manner(NamedTuple):
    objective: float  # a factor on its variance
    constraints: float  # likewise
    tails: float | None = None  # of the leash, if the step is on it
    ambition: float = 0.0  # the least gain that counts, in standard deviations of the objective


# Local steps go close to the limits, and free steps gamble on them. A free step may still go far
# for a much better prospect. An escape doubts that the best basin has been found.
_MANNERS = {
    "local": _Manner(1.0, 0.7, tails=100.0),
    "free": _Manner(1.0, 3.0, tails=1.5),
    "axis": _Manner(9.0, 1.0, ambition=0.15),
    "rival": _Manner(1.0, 1.0),
    "escape": _Manner(9.0, 1.0, ambition=0.15),
    "probe": _Manner(9.0, 1.0, tails=100.0),
    "settle": _Manner(0.02, 0.7, tails=100.0),
}


@dataclass(frozen=True)
class PPLSPlus:
    settings: Settings

    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        with one_thread(len(history.designs)):
            return self._propose(history, region, state, np.random.default_rng(key))

    def _propose(
        self, history: History, region: Region, state: State, rng: np.random.Generator
    ) -> Proposal:
        chosen = self.settings.latent_dim
        latent_dim = min(LATENT_DIM if chosen == "auto" else chosen, region.dim)
        memory = Memory.of(state, region.dim, latent_dim)
        directions = self._directions(history, latent_dim, memory.directions, rng)
        shown = noise.is_shown(history)
        belief = Belief.of(history, directions, memory.hyper, memory.pace.turn, shown)
        leader = belief.ranked[:1]

        suspected = noise.is_suspected(history, belief.posterior.noise[0])
        noisy = shown and suspected
        improved = not np.array_equal(leader, memory.leader)
        held = held_columns(region.continuous, noisy)
        leash = Leash(leader[0], directions.basis, held, memory.slack, tails=1.0)
        if noisy:  # single results say nothing about how far to go
            leash = leash._replace(slack=IN_NOISE)
        elif improved:
            leash = leash._replace(slack=leash.slack_after_gain(memory.leader))
        else:
            leash = memory.steps.tightened(leash, history, region)
        pace = memory.steps.paced(memory.pace, history, region, improved)
        steps = memory.steps.still_out(history, region, improved)
        fitted = belief.directions, belief.hyper
        memory = Memory(pace, leash.slack, *fitted, leader, memory.peaks, steps)
        diagnostics: dict[str, Any] = {"latent_dim": latent_dim, "noisy": noisy}
        idle = min(idle_results(history), pace.turn)  # older rows are not this search's doing
        # A lucky result is hard to beat, so a lack of progress is also a sign of noise.
        doubtful = idle >= STALLED or (suspected and pace.turn >= STALLED // 2)
        if doubtful and (twin := noise.twin(leader[0], history, region, rng)) is not None:
            memory = memory._replace(pace=pace.taken("repeat"))
            return Proposal(twin, memory.state(), diagnostics | {"step": "repeat"})

        step = pace.step(idle, belief.relevance, noisy)
        outlook = Outlook.of(step, pace.radius, belief, history, region.continuous, rng)
        target = self._target(belief, leash, outlook, pace.turn, suspected)
        maximiser = Maximiser(target, region, history, outlook.box)
        starts = candidates(belief, outlook, memory.peaks, rng)
        designs, values = maximiser.search(starts, outlook.centre, rng)
        design = region.first_new(np.concat([designs, leader]), history.taken, rng)

        value = float(values.max(initial=-1e300))
        if _MANNERS[outlook.step].tails:
            steps = steps.including(design, local=outlook.step == "local")
        pace = pace.taken(outlook.step, value)
        memory = memory._replace(pace=pace, peaks=designs[1:4], steps=steps)
        diagnostics |= {"step": outlook.step, "radius": pace.radius, "slack": leash.slack}
        diagnostics |= {"period": belief.directions.period, "log_acquisition": value}
        return Proposal(design, memory.state(), diagnostics)

    def _directions(
        self, history: History, latent_dim: int, known: Directions | None, rng: np.random.Generator
    ) -> Directions:
        if known and known.rows <= len(history.designs) < _REGROWTH * known.rows:
            return known
        inference = self.settings.inference
        inference = SEARCH_EM if inference == Settings().inference else inference
        key = int(rng.integers(2**31))
        found = find_directions(history.designs, history.outputs, latent_dim, inference, key)
        return found._replace(period=known.period) if known else found

    def _target(
        self, belief: Belief, leash: Leash, outlook: Outlook, turn: int, suspected: bool
    ) -> Target:
        criterion = Criterion.of(self.settings.acquisition, leash.basis.shape[1], turn)
        objective, constraints, tails, ambition = _MANNERS[outlook.step]
        criterion = criterion._replace(xi=criterion.xi + ambition)
        best = belief.expected(outlook.centre) if outlook.step == "rival" else belief.best
        leash = leash._replace(tails=tails) if tails else leash._replace(slack=np.inf)
        inflation = np.r_[objective, np.full(len(belief.hyper) - 1, constraints)]
        limits = belief.lower, belief.upper
        posterior, outcomes = belief.posterior.padded(), belief.outcomes
        outcomes = pad(outcomes, len(posterior.designs)) if len(outcomes) else outcomes
        return Target(
            posterior,
            criterion,
            best,
            *limits,
            inflation,
            belief.blur,
            outcomes,
            suspected * posterior.noise[0],
            leash,
        )

"""One proposal: find the subspace, fit a GP to each output, and climb the acquisition."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search import noise
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.plus.ascent import Target
from pplsbo_ppl.search.plus.belief import Belief
from pplsbo_ppl.search.plus.maximise import Maximiser
from pplsbo_ppl.search.plus.memory import Memory
from pplsbo_ppl.search.plus.pace import STALLED, Step, idle_results
from pplsbo_ppl.search.plus.starts import candidates
from pplsbo_ppl.search.seam import History, Proposal, State
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.subspace.arrays import pad
from pplsbo_ppl.surrogate.warped.directions import (
    LATENT_DIM,
    SEARCH_EM,
    Directions,
    find_directions,
)
from pplsbo_ppl.surrogate.warped.threads import one_thread

_REGROWTH = 1.25  # the subspace is found again once the rows have grown by this factor
_AMBITION = 0.15  # what an escape must gain, in standard deviations of the objective
# Factors on the variances of the objective and of the constraints. Local steps go close to the
# limits, free steps gamble on them, and an escape doubts that the best basin has been found.
_DOUBT = {"local": (1.0, 0.4), "free": (1.0, 2.0), "escape": (9.0, 1.0)}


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
        pace = memory.pace.after(
            results=len(history.designs) + len(history.failed),
            improved=not np.array_equal(leader, memory.leader),
            noisy=noisy,
        )
        memory = Memory(pace, directions, belief.hyper, leader, memory.peaks)
        diagnostics: dict[str, Any] = {"latent_dim": latent_dim, "noisy": noisy}
        idle = min(idle_results(history), pace.turn)  # older rows are not this search's doing
        # A lucky result is hard to beat, so a lack of progress is also a sign of noise.
        doubtful = idle >= STALLED or (suspected and pace.turn >= STALLED // 2)
        if doubtful and (twin := noise.twin(leader[0], history, region, rng)) is not None:
            memory = memory._replace(pace=pace.taken("repeat"))
            return Proposal(twin, memory.state(), diagnostics | {"step": "repeat"})

        step = pace.step(0 if noisy else idle, belief.relevance)
        local = step == "local"
        box = np.clip(leader + np.array([[-1], [1]]) * (pace.radius if local else 1.0), 0, 1)
        maximiser = Maximiser(
            self._target(belief, step, pace.turn, suspected), region, history, box
        )
        starts = candidates(belief, box, memory.peaks, local, rng)
        designs, values = maximiser.search(starts, leader[0], rng)
        design = region.first_new(np.concat([designs, leader]), history.taken, rng)

        value = float(values.max(initial=-1e300))
        memory = memory._replace(pace=pace.taken(step), peaks=designs[1:4])
        diagnostics |= {"step": step, "radius": pace.radius, "log_acquisition": value}
        return Proposal(design, memory.state(), diagnostics)

    def _directions(
        self, history: History, latent_dim: int, known: Directions | None, rng: np.random.Generator
    ) -> Directions:
        if known and known.rows <= len(history.designs) < _REGROWTH * known.rows:
            return known
        inference = self.settings.inference
        inference = SEARCH_EM if inference == Settings().inference else inference
        key = int(rng.integers(2**31))
        return find_directions(history.designs, history.outputs, latent_dim, inference, key)

    def _target(self, belief: Belief, step: Step, turn: int, suspected: bool) -> Target:
        criterion = Criterion.of(self.settings.acquisition, belief.posterior.basis.shape[1], turn)
        criterion = criterion._replace(xi=criterion.xi + _AMBITION * (step == "escape"))
        objective, constraints = _DOUBT[step]
        inflation = np.r_[objective, np.full(len(belief.hyper) - 1, constraints)]
        limits = belief.lower, belief.upper
        posterior, outcomes = belief.posterior.padded(), belief.outcomes
        outcomes = pad(outcomes, len(posterior.designs)) if len(outcomes) else outcomes
        return Target(
            posterior,
            criterion,
            belief.best,
            *limits,
            inflation,
            belief.blur,
            outcomes,
            suspected * posterior.noise[0],
        )

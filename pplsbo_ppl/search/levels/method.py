"""One proposal for a problem with levels of fidelity: the surrogate, the design, and its level.

The default method chooses a design for the last level, with a surrogate that has learnt from all
of them. The design goes to whichever level teaches most for its cost. The last level also has a
turn at regular intervals, in which it confirms the best design that the others have found.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.interface import History, Proposal, State, flatten, restore
from pplsbo_ppl.search.levels.choice import doubt_removed
from pplsbo_ppl.search.levels.modelling import fit_levels
from pplsbo_ppl.search.levels.pooling import beyond_the_front, pooled
from pplsbo_ppl.search.modelling import Modeller, failures_of
from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.search.plus.method import PPLSPlus
from pplsbo_ppl.search.plus.programme import ConfidenceBounds
from pplsbo_ppl.search.settings import Settings

_UNREPEATED = ("local", "free", "bold", "axis", "rival", "escape", "probe", "settle")


class Unconfirmed(NamedTuple):
    """What the cheaper levels have had since the last one's turn."""

    cost: float = 0.0
    trials: int = 0


@dataclass(frozen=True)
class LevelSearch:
    settings: Settings

    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        with one_thread(sum(len(level.ids) for level in (*history.cheaper, history))):
            return self._propose(history, region, state, np.random.default_rng(key))

    def _propose(
        self, history: History, region: Region, saved: State, rng: np.random.Generator
    ) -> Proposal:
        tuning, plus = self.settings.tuning, PPLSPlus(self.settings)
        histories, last = [*history.cheaper, history], len(history.cheaper)
        key, iteration = int(rng.integers(2**31)), plus.iteration(saved, region.dim)
        modeller = Modeller.of(self.settings, history.problem, history.goals.outputs)
        hierarchy, model = fit_levels(modeller, histories, saved, key, iteration)
        fit = hierarchy.at(last)
        for level, own in enumerate(histories):
            fit = fit.condition(own.pending, level)
        followed = sorted({stage.level for chain in fit.parts for stage in chain.stages} - {last})
        trusted, several = [histories[level] for level in followed], history.goals.count > 1
        if several:  # a front starts from few results here, and would be slow to widen
            ends = beyond_the_front(pooled(history, trusted, fit)[0], tuning.front.reach)
            if len(ends := ends[region.is_new(ends, history.taken)]):
                state = {**saved, **model, **flatten(Unconfirmed(), "levels")}
                design = region.first_new(ends, history.taken, rng)
                return Proposal(design, state, {"step": "confirm", "followed": followed}, last)

        # A cheap result steers only until the last level's next. If it still did, a wrong level
        # could hold out one false hope after another. A front is measured by real results alone.
        steering = [own.take(own.ids > history.ids.max()) for own in trusted if not several]
        rows, fit = pooled(histories[last], steering, fit)
        forecast, basis = Forecast(fit, rows, failures_of(history)), fit.owner(0)[0].basis
        is_confirmed = bool(rows.confirmed[forecast.ranking[0]])

        since, costs = restore(Unconfirmed(), "levels", saved), np.array(history.costs)
        affordable = np.isfinite(costs) & (costs <= history.left - tuning.reserve + SLACK)
        is_due = since.cost >= tuning.unconfirmed_cost - SLACK
        is_due |= since.trials >= tuning.unconfirmed_trials or not affordable[followed].any()

        level, found = last, None
        if is_confirmed or not is_due:
            steps: tuple[str, ...] | None = None if is_confirmed else _UNREPEATED
            steps = () if is_due and since.trials and not several else steps
            found = plus.choose(forecast, basis, region, saved, rng, steps)
            if not is_due and found.diagnostics["step"] != "repeat":
                worth = doubt_removed(found.design, forecast, histories) / costs * affordable
                level = int(worth.argmax()) if worth.max() > 0 else last
        if found is None or (level == last and not is_confirmed):
            margin = tuning.confirming_margins[history.left < tuning.reserve + 1]
            design = self._confirming(forecast, margin, region, rng)
            found = Proposal(design, found.state if found else saved, {"step": "confirm"})

        cost, trials = since.cost + costs[level], since.trials + 1
        since = Unconfirmed() if level == last else Unconfirmed(cost, trials)
        state = {**found.state, **model, **flatten(since, "levels")}
        noisy = {"noisy": bool(forecast.noisy.any()), "followed": followed}
        return Proposal(found.design, state, noisy | dict(found.diagnostics), level)

    def _confirming(
        self, forecast: Forecast, margin: float, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """The model's optimum near the incumbent, `margin` standard deviations from its limits."""
        tuning, history = self.settings.tuning, forecast.history
        designs = history.designs[forecast.ranking[:1]].clip(0, 1)
        if region.continuous.any():
            centre, margins = designs[0], np.full(len(forecast.lower), margin)
            box = centre + tuning.confirming_radius * np.outer([-1, 1], region.continuous)
            programme = ConfidenceBounds(forecast, centre, 0.0, margins)
            designs = np.array([programme.solution(box.clip(0, 1), tuning.sqp_steps), centre])
        return region.first_new(designs, history.taken, rng)

"""One proposal for a problem with levels of fidelity: the surrogate, the design, and its level.

The default method chooses a design for the last level, with a surrogate that has learnt from all
of them. The design goes to whichever level teaches most for its cost. The last level also has a
turn at regular intervals, in which it confirms the best design that the others have found.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.fidelity import SLACK
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.quantities.screening import screened
from pplsbo_ppl.search.levels.choice import choose_context
from pplsbo_ppl.search.levels.pooling import beyond_the_front, pooled
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.plus.method import PPLSPlus
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.model import Model

_UNREPEATED = ("local", "free", "bold", "axis", "rival", "escape", "probe", "settle")


class Unconfirmed(NamedTuple):
    """What the cheaper levels have had since the last one's turn."""

    cost: float = 0.0
    trials: int = 0


@dataclass(frozen=True)
class LevelSearch:
    settings: Settings

    def propose(
        self, data: Observations, region: Region, state: State, key: int, budget: float = np.inf
    ) -> Proposal:
        with one_thread(len(data)):
            return self._propose(screened(data), region, state, np.random.default_rng(key), budget)

    def _propose(
        self,
        data: Observations,
        region: Region,
        saved: State,
        rng: np.random.Generator,
        left: float,
    ) -> Proposal:
        tuning, plus, last = self.settings.tuning, PPLSPlus(self.settings), data.target
        fitted, model = Model(self.settings.model, True).fit(data, saved, int(rng.integers(2**31)))
        posterior, basis = fitted.condition(data.pending), fitted.subspace.basis
        if not last:
            own = plus.choose(Outlook(Quantities(posterior, data)), basis, region, saved, rng)
            diagnostics = {**own.diagnostics, "period": fitted.period}
            return Proposal(own.design, {**own.state, **model}, diagnostics)
        followed, several = list(posterior.sources[:-1]), data.goals.count > 1
        trusted = np.isin(data.contexts, followed)
        if several:  # a front starts from few results here, and would be slow to widen
            rows = pooled(data, trusted, posterior).results
            ends = beyond_the_front(rows, data, tuning.front.reach)
            if len(ends := ends[region.is_new(ends, data.taken)]):
                state = {**saved, **model, **flatten(Unconfirmed(), "levels")}
                design = region.first_new(ends, data.taken, rng)
                return Proposal(design, state, {"step": "confirm", "followed": followed}, last)

        # A cheap result steers only until the last level's next. If it still did, a wrong level
        # could hold out one false hope after another. A front is measured by real results alone.
        steering = trusted & (data.ids > data.results.ids.max()) & (not several)
        forecast = Outlook(Quantities(posterior, pooled(data, steering, posterior)), data)
        is_confirmed = forecast.results.ids[forecast.quantities.ranking[0]] in data.results.ids

        since, costs = restore(Unconfirmed(), "levels", saved), np.array(data.problem.levels.costs)
        affordable = np.isfinite(costs) & (costs <= left - tuning.reserve + SLACK)
        is_due = since.cost >= tuning.unconfirmed_cost - SLACK
        is_due |= since.trials >= tuning.unconfirmed_trials or not affordable[followed].any()

        level, found = last, None
        if is_confirmed or not is_due:
            steps: tuple[str, ...] | None = None if is_confirmed else _UNREPEATED
            steps = () if is_due and since.trials and not several else steps
            found = plus.choose(forecast, basis, region, saved, rng, steps)
            if not is_due and found.diagnostics["step"] != "repeat":
                open_costs = np.where(affordable, costs, np.inf)
                level = choose_context(forecast.quantities, data, found.design, open_costs)
        if found is None or (level == last and not is_confirmed):
            margin = tuning.confirming_margins[left < tuning.reserve + 1]
            design = self._confirming(forecast, margin, region, rng)
            found = Proposal(design, found.state if found else saved, {"step": "confirm"})

        cost, trials = since.cost + costs[level], since.trials + 1
        since = Unconfirmed() if level == last else Unconfirmed(cost, trials)
        state = {**found.state, **model, **flatten(since, "levels")}
        noisy = {"noisy": bool(forecast.quantities.noisy.any()), "followed": followed}
        return Proposal(found.design, state, noisy | dict(found.diagnostics), level)

    def _confirming(
        self, forecast: Outlook, margin: float, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """The model's optimum near the incumbent, `margin` standard deviations from its limits."""
        tuning, history = self.settings.tuning, forecast.results
        designs = history.designs[forecast.quantities.ranking[:1]].clip(0, 1)
        if region.continuous.any():
            centre, margins = designs[0], np.full(len(forecast.lower), margin)
            box = centre + tuning.confirming_radius * np.outer([-1, 1], region.continuous)
            solved = forecast.solution(centre, box.clip(0, 1), 0.0, margins, tuning.sqp_steps)
            designs = np.array([solved, centre])
        return region.first_new(designs, forecast.taken, rng)

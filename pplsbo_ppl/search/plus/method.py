"""One proposal: the subspace, the surrogate, the acquisition and its maximiser, in that order."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.noise import replicate
from pplsbo_ppl.search.optimize.mixed import Maximiser, Pool
from pplsbo_ppl.search.pareto.step import FrontStep
from pplsbo_ppl.search.plus.merit import Merit
from pplsbo_ppl.search.plus.outlook import Outlook
from pplsbo_ppl.search.plus.penalty import SubspacePenalty, held_columns
from pplsbo_ppl.search.plus.schedule import Schedule, idle_results
from pplsbo_ppl.search.plus.scouting import is_scouting, near_misses, restored
from pplsbo_ppl.search.plus.search_box import SearchBox, ranked_designs, relevance_shares
from pplsbo_ppl.search.plus.starts import candidates
from pplsbo_ppl.search.plus.trust_region import Steps, TrustRegion
from pplsbo_ppl.search.settings import Settings


class SearchState(NamedTuple):
    schedule: Schedule
    trust_region: TrustRegion
    penalty_scale: float
    incumbent: np.ndarray  # (any, d) at the last proposal, if there was one
    optima: np.ndarray  # (any, d) where the last ascents ended
    steps: Steps


@dataclass(frozen=True)
class PPLSPlus:
    settings: Settings

    def choose(
        self,
        forecast: Outlook,
        basis: np.ndarray,
        region: Region,
        saved: State,
        rng: np.random.Generator,
        steps: Collection[str] | None = None,
    ) -> Proposal:
        """The design, given the models. A kind of step that is not among `steps`, if they are
        given, makes way for a local one."""
        tuning, history = self.settings.tuning, forecast.results
        state = self._restored(saved, region.dim)
        schedule = state.schedule
        enough = len(history.designs) >= tuning.least_noisy_rows
        suspected = enough & (forecast.quantities.noise > tuning.suspect_noise**2)
        noisy = bool((suspected & forecast.quantities.noisy).any())
        state, penalty = self._judged(state, forecast, region, basis, noisy)
        diagnostics: dict[str, Any] = {"latent_dim": basis.shape[1], "noisy": noisy}

        def proposal(design: np.ndarray, state: SearchState, **more: Any) -> Proposal:
            return Proposal(design, flatten(state, "plus"), diagnostics | more)

        # Older rows are not this search's doing. A lucky result is hard to beat, so a lack of
        # progress is also a sign of noise.
        several = history.goals.count > 1
        idle = 0 if several else min(idle_results(history, tuning.slight), schedule.iteration)
        if is_scouting(history, tuning) and near_misses(history)[-tuning.patience :].any():
            idle = 0
        doubtful = suspected.any() and schedule.iteration >= tuning.stalled // 2
        if (idle >= tuning.stalled or doubtful) and (steps is None or "repeat" in steps):
            design = replicate(state.incumbent[0], forecast.data, region, rng)
            if design is not None:
                state = state._replace(schedule=schedule.after("repeat", tuning))
                return proposal(design, state, step="repeat")

        if several and history.feasible.any():  # until then, only the limits count
            criterion = Criterion.of(self.settings.acquisition, basis.shape[1], schedule.iteration)
            front_step = FrontStep(
                forecast, criterion, self._caution(forecast), tuning, schedule.iteration
            )
            designs, values = front_step.maximised(region, state.optima, rng)
            value = float(values.max(initial=-1e300))
            design = region.first_new(np.concat([designs, state.incumbent]), forecast.taken, rng)
            state = state._replace(schedule=schedule.after("front", tuning), optima=designs[1:4])
            return proposal(design, state, step="front", log_acquisition=value)

        planned = schedule.step(idle, relevance_shares(forecast), noisy, tuning)
        planned = planned if steps is None or planned in steps else "local"
        for step in (planned, "local"):  # a hopeless escape gives way
            box = SearchBox.of(step, state.trust_region.radius, forecast, tuning, rng)
            merit = self._merit(forecast, box, penalty, schedule.iteration, suspected[0])
            designs, values = self._maximised(merit, box, penalty, state.optima, region, rng)
            value = float(values.max(initial=-1e300))
            if step not in tuning.escapes or value > min(tuning.hopeless, schedule.promise):
                break
        design = region.first_new(np.concat([designs, state.incumbent]), forecast.taken, rng)

        state = state._replace(schedule=schedule.after(planned, tuning, value), optima=designs[1:4])
        if merit.step.tails:
            state = state._replace(steps=state.steps.including(design, box.step == "local"))
        diagnostics |= {"radius": state.trust_region.radius, "penalty_scale": penalty.scale}
        diagnostics |= {"log_acquisition": value}
        return proposal(design, state, step=box.step)

    def _maximised(
        self,
        merit: Merit,
        box: SearchBox,
        penalty: SubspacePenalty,
        optima: np.ndarray,
        region: Region,
        rng: np.random.Generator,
    ) -> Pool:
        """SQP's solution is one more start for the ascents. Some steps take it as it is, unless
        it needs rounding or strays from the subspace: it keeps closer to the limits."""
        tuning, forecast = self.settings.tuning, merit.forecast
        avoided = forecast.taken, forecast.pending
        maximiser = Maximiser(merit, region, box.bounds, *avoided, tuning.ascent_steps)
        solved = np.empty((0, region.dim))
        if merit.step.hope is not None and region.continuous.any():
            scouting = is_scouting(forecast.results, tuning)
            margin = 0.0 if scouting and box.step == "local" else merit.step.margin
            margins = np.where(merit.caution > 1, tuning.wide_margin, margin)
            bounds = np.where(region.continuous, box.bounds, box.centre)
            if scouting and box.step == "free":
                solved = restored(forecast, tuning)
            if not len(solved):
                solved = forecast.solution(
                    box.centre, bounds, merit.step.hope, margins, tuning.sqp_steps
                )[None]
        if merit.step.alone and region.continuous.all():
            pool = maximiser.scored(
                region.repair(solved[penalty.price(solved)[0] < tuning.strayed])
            )
            # Where the limits are out of reach, their margins would keep it beside an old trial.
            if (pool[1] > (-np.inf if np.isfinite(merit.best) else tuning.hopeless)).any():
                return pool
        starts = candidates(forecast, box, penalty.basis, optima, tuning.candidates, rng)
        return maximiser.search(starts, solved, box.centre, rng)

    def _restored(self, saved: State, dim: int) -> SearchState:
        tuning, none = self.settings.tuning, np.empty((0, dim))
        sizes = TrustRegion(tuning.first_radius), tuning.scales[1]
        return restore(SearchState(Schedule(), *sizes, none, none, Steps.none(dim)), "plus", saved)

    def _judged(
        self, state: SearchState, forecast: Outlook, region: Region, basis: np.ndarray, noisy: bool
    ) -> tuple[SearchState, SubspacePenalty]:
        """Take in the results that have come since the last proposal."""
        tuning, history = self.settings.tuning, forecast.results
        incumbent = ranked_designs(forecast)[:1]
        improved = not np.array_equal(incumbent, state.incumbent)
        held = held_columns(region.continuous, len(history.designs), noisy, tuning)
        penalty = SubspacePenalty(incumbent[0], basis, held, state.penalty_scale)
        if noisy:  # single results say nothing about how far to go
            penalty = penalty._replace(scale=tuning.noisy_scale)
        elif improved:
            penalty = penalty.after_gain(state.incumbent, tuning)
        else:
            for row in state.steps.missed(history, region):
                penalty = penalty.after_miss(history, row, tuning)
        telling = forecast.data.failed.designs  # a failure by chance says nothing about the step
        if forecast.failures:
            telling = telling[~forecast.failures.by_chance[-len(telling) :]]
        excused = near_misses(history) & (is_scouting(history, tuning) and not improved)
        back = state.steps.among(np.concat([history.designs[~excused], telling]), region)
        return state._replace(
            trust_region=state.trust_region.updated(back, improved, tuning),
            penalty_scale=penalty.scale,
            incumbent=incumbent,
            steps=state.steps.still_out(forecast.pending, region, improved),
        ), penalty

    def _merit(
        self,
        forecast: Outlook,
        box: SearchBox,
        penalty: SubspacePenalty,
        iteration: int,
        suspected: bool,
    ) -> Merit:
        tuning = self.settings.tuning
        step = getattr(tuning, box.step)
        criterion = Criterion.of(self.settings.acquisition, penalty.basis.shape[1], iteration)
        criterion = criterion._replace(xi=criterion.xi + step.ambition)
        best = (
            forecast.moments(box.centre[None]).mean[0, 0] if box.step == "rival" else forecast.best
        )
        paid = penalty._replace(tails=step.tails) if step.tails and penalty.held.any() else None
        noise = suspected * forecast.quantities.noise[0]
        return Merit(forecast, criterion, best, step, paid, noise, self._caution(forecast))

    def _caution(self, forecast: Outlook) -> np.ndarray:
        """(r,) the power of each quantity's probability of keeping its limits."""
        doubtful = np.r_[forecast.quantities.noisy, [True] * bool(forecast.failures)]
        return np.where(doubtful, self.settings.tuning.caution, 1)

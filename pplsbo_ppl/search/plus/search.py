"""One proposal: the model, a step of a descent or a global step, and the context to simulate it in.

d: columns of the cube
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import reflected
from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import REPLICATE_DISTANCE, Observations, Status, replicates
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.plus.basins import Basins
from pplsbo_ppl.search.plus.contexts import Schedule
from pplsbo_ppl.search.plus.descent import Descent, Step, descend
from pplsbo_ppl.search.plus.exploration import global_step, unchecked
from pplsbo_ppl.search.plus.front import front_step
from pplsbo_ppl.search.plus.view import View
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.base import Posterior
from pplsbo_ppl.surrogate.model import Fitted, Model
from pplsbo_ppl.surrogate.warped.tuning import LATENT_DIM

_LEAST_LOCAL_ROWS = 24
_SLIGHT = 0.01  # a gain, as a share of the objective's scale
_TABLE_CHECKS = 3  # global steps that come early, where the first rows came from a table
_FEW_VARIABLES = 5  # that matter; among more, a global step has little chance
_SUSPECT_NOISE = 0.02  # as a share of a quantity's spread
_STUCK = 0.02  # a trust region that has shrunk to this may also mean noise
_FIRST_TEST = 4  # proposals before any test for noise
_FRONT_TEST = 10  # and before the one that the search for a front always makes


class SearchState(NamedTuple):
    descent: Descent
    basins: Basins = Basins()
    proposals: int = 0
    is_noise_tested: bool = False
    latent_dim: int = 0  # of the last fit of the whole box,
    period: int = 0  # and the period of its variables
    latest: int = -1  # the id of the last row at the last proposal,
    awaited: np.ndarray = np.empty(0, int)  # and those of the rows that were pending then


class Search:
    """The work of one proposal. A model is fitted only if a step asks for it."""

    def __init__(
        self,
        settings: Settings,
        data: Observations,
        saved: State,
        key: int,
        budget: float,
        given: Posterior | None = None,
    ) -> None:
        """A `given` posterior, which knows of the pending rows, takes the place of every fit."""
        self.given = given
        self.settings, self.tuning, self.data = settings, settings.tuning, data
        self.model, self.saved = Model(settings.model, incremental=True), dict(saved)
        self.rng = np.random.default_rng(key)
        self.key = int(self.rng.integers(2**31))
        first = SearchState(Descent(radius=self.tuning.radius))
        self.state: SearchState = restore(first, "search", saved)
        self.descent, self.basins = self.state.descent, self.state.basins
        self.schedule = Schedule(data, saved, budget, self.tuning)
        self.notes: dict[str, object] = {"noisy": bool(data.noisy_outputs.any())}

    def proposal(self, region: Region) -> Proposal:
        data, (kind, designs) = self.data, self._step()
        context = data.target
        if data.target and kind != "repeat":
            context = self.schedule.choose(self.whole.quantities, region.repair(designs[:1]))
        design = region.first_new(designs, data.at(context).taken, self.rng)
        state = self.state._replace(
            descent=self.descent,
            basins=self.basins,
            proposals=self.state.proposals + 1,
            latest=int(data.ids[-1]),
            awaited=data.pending.ids,
        )
        saved = {**self.saved, **flatten(state, "search"), **self.schedule.after(context)}
        notes = {"step": kind, "latent_dim": state.latent_dim, "period": state.period}
        return Proposal(design, saved, notes | self.notes, context)

    def _step(self) -> tuple[str, np.ndarray]:
        """Return the kind of step, and (any, d) designs for it, best first."""
        data, state = self.data, self.state
        if data.goals.count > 1 and data.results.feasible.any():  # until then, only limits count
            if len(designs := self._replicates(self.whole)):
                return "repeat", designs
            return "front", front_step(self.whole, self._criterion, state.proposals, self.rng)

        is_running = self.descent.radius > 0
        if not is_running:
            self.descent, self.basins = self.basins.next_descent(self.whole)
        if self.descent.radius > 0:
            view = self._local_view()
            if is_running:
                is_new = (data.ids > state.latest) | np.isin(data.ids, state.awaited)
                new = data.take(is_new & (data.status != Status.PENDING))
                self.descent = self.descent.after(new, view)
            if len(designs := self._replicates(view)):
                return "repeat", designs
            if found := self._descend(view):
                return found
        if self._is_checking_a_table:
            designs = unchecked(self.whole)
        else:
            designs = global_step(self.whole, self.basins.global_steps, self._criterion, self.rng)
        self.basins = self.basins.after_global_step(int(data.ids[-1]) + 1)
        return "global", designs

    def _descend(self, view: View) -> tuple[str, np.ndarray] | None:
        """Return the descent's next step, or None if a global step is to have this proposal."""
        optima, confirm = self.basins.optima, self.schedule.is_due
        step, descent = descend(self.descent, view, optima, confirm, self.rng)
        if step.kind in ("converged", "abandoned"):
            if step.kind == "converged" and (row := descent.incumbent(view)) is not None:
                self.notes["optimum"] = int(view.rows.ids[row])
            self.descent, self.basins = Descent(), self.basins.after_descent(descent, view)
        if step.design is None or (not confirm and self._is_time_to_explore(step, view)):
            return None
        self.descent, self.notes["radius"] = descent, descent.radius
        return step.kind, step.design[None]

    def _is_time_to_explore(self, step: Step, view: View) -> bool:
        """Tell whether a global step should come before the descent has ended."""
        if self._is_checking_a_table:
            return step.gain < 3 * _SLIGHT
        # Slight gains from minor variables can take long, and a few major ones may hide a basin.
        mattering = 1 / np.sum(view.shares**2)
        stand_out = mattering < min(_FEW_VARIABLES, len(view.shares) / 2)
        is_turn = self.state.proposals % 2 and len(self.basins.tried) < self.tuning.interleaved
        return bool(is_turn and stand_out and step.progress < _SLIGHT)

    @property
    def _is_checking_a_table(self) -> bool:
        """A table shortens the initial design, so that the model cannot know where it misleads."""
        return bool(self.schedule.has_only_tables) and self.basins.global_steps < _TABLE_CHECKS

    def _replicates(self, view: View) -> np.ndarray:
        """Return designs that all but repeat the best one, if it is time to test for noise."""
        data, region, proposals = self.data, self.data.region, self.state.proposals
        movable = region.continuous & ~region.stepped
        is_suspected = (view.quantities.noise > _SUSPECT_NOISE**2).any()
        is_suspected |= self.descent.radius < _STUCK and self.descent.misses > 0
        is_suspected |= data.goals.count > 1 and proposals >= _FRONT_TEST
        if self.state.is_noise_tested or proposals < _FIRST_TEST or not is_suspected:
            return data.designs[:0]
        self.state = self.state._replace(is_noise_tested=True)
        if not movable.any() or len(replicates(data.taken)):
            return data.designs[:0]
        moves = self.rng.normal(size=(8, region.dim)) * movable
        moves *= REPLICATE_DISTANCE / np.linalg.norm(moves, axis=1, keepdims=True)
        best = data.results.designs[data.results.ranking()[0]]
        near = reflected(best + moves)
        is_replicate = np.abs(near - best).max(axis=1) < 2 * REPLICATE_DISTANCE
        return near[region.allows(near) & is_replicate]

    @cached_property
    def fitted(self) -> Fitted:
        model = replace(self.model, rough=self._local_rows is not None)
        fitted, state = model.fit(self.data, self.saved, self.key)
        self.saved |= state
        self.state = self.state._replace(latent_dim=fitted.latent_dim, period=fitted.period)
        return fitted

    @cached_property
    def whole(self) -> View:
        """The view through the model of the whole box."""
        posterior = self.given or self.fitted.condition(self.data.pending)
        quantities = Quantities(posterior, self.data)
        return View(quantities, self.tuning, self.schedule.steering(posterior))

    def _local_view(self) -> View:
        """Return the view for a step of a descent. One fit of the whole box is too coarse near an
        optimum. So once there are enough results, only those nearest the centre are fitted, on
        their own scale."""
        data, results, descent = self.data, self.data.results, self.descent
        if (count := self._local_rows) is None or descent.centre not in results.ids:
            return self.whole
        centre = results.designs[results.ids == descent.centre][0]
        distances = np.linalg.norm(results.designs - centre, axis=1)
        is_fitted = np.argsort(np.argsort(distances, kind="stable")) < count
        nearest = results.take(is_fitted | (results.ids > self.state.latest - 1))
        reach = (centre + 2 * descent.radius * np.array([[-1], [1]])).clip(0, 1)
        reach = np.concat([reach, nearest.designs])
        box = np.where(data.region.continuous, [reach.min(axis=0), reach.max(axis=0)], [[0], [1]])
        posterior, state = self.model.fit_within(nearest, box, self.saved)
        self.saved |= state
        quantities = Quantities(posterior.condition(data.pending), data, nearest)
        return View(quantities, self.tuning, limits=box)

    @property
    def _local_rows(self) -> int | None:
        """How many results a local fit takes; None while the model of the whole box serves."""
        data = self.data
        count = max(_LEAST_LOCAL_ROWS, int(self.tuning.rows_per_variable * data.region.dim))
        has_other_model = data.target or self.settings.surrogate or self.given
        needs_every_row = has_other_model or data.noisy_outputs.any()
        is_front = data.goals.count > 1 and data.results.feasible.any()
        if needs_every_row or is_front or len(data.results) <= count or not self.tuning.local_fit:
            return None
        return count

    @property
    def _criterion(self) -> Criterion:
        latent_dim = LATENT_DIM if self.given else self.fitted.latent_dim
        return Criterion.of(self.settings.acquisition, latent_dim, self.state.proposals)

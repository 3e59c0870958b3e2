"""A descent: trust-region SQP on the surrogate, from one design to the optimum of its basin.

The region's centre is the descent's best row by an exact penalty function, so it may be infeasible.
A search that only ever accepts feasible designs has to crawl along its limits.

n: rows    d: columns of the cube    p: pieces
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.observations import REPLICATE_DISTANCE, Observations
from pplsbo_ppl.quantities.programme import Solution
from pplsbo_ppl.search.plus.view import View

_FIRST_PENALTY, _LEAST_PENALTY = 10.0, 1.0
_WIDEST, _NARROWEST = 0.5, 1e-3  # half-widths of the trust region; it has collapsed below the last
_AGREEMENT = 0.3  # the share of its hoped-for gain that a step must bring, to widen the region
_SHORT = 0.01  # a step, as a share of the radius, that is solved for a second time
_NOISY_RADIUS = 0.25
_RESTORED = 0.1  # how far a restoration may go
_RESTORE_EVERY = 5  # steps that confirm no gain
_MOST_RESTORATIONS = 5  # in a row, before a descent ends
_MOST_REPEATS = 2  # likewise, of steps that all but repeat a design


class Descent(NamedTuple):
    """Rows are named by the ids of their trials."""

    centre: int = -1  # none yet
    radius: float = 0.0  # of the trust region; 0 between descents
    members: np.ndarray = np.empty(0, int)  # its results
    apart: float = 0.0  # within this distance of a known optimum, it has come back to that
    probes: int = 0  # that it must still take, to test whether its centre is an optimum
    misses: float = 0.0  # since the last success, or the last cut of the radius
    restorations: int = 0  # since the last feasible gain
    repeats: int = 0
    hoped: float = 0.0  # the gain of its last step, in the objective's units
    trail: np.ndarray = np.empty(0, int)  # the centre at each of its steps
    keys: np.ndarray = np.empty(0, int)  # of the pieces that have `penalties`
    penalties: np.ndarray = np.empty(0)

    def penalties_in(self, view: View) -> np.ndarray:
        """Return the (p,) penalties of the view's pieces."""
        known = dict(zip(self.keys.tolist(), self.penalties.tolist(), strict=False))
        return np.array([known.get(key, _FIRST_PENALTY) for key in view.keys.tolist()])

    def incumbent(self, view: View) -> int | None:
        """Return the row of its best feasible result."""
        own = np.flatnonzero(np.isin(view.rows.ids, self.members) & view.feasible)
        return int(own[view.levels[own].argmin()]) if len(own) else None

    def after(self, new: Observations, view: View) -> "Descent":
        """Take in the rows that have finished since the last proposal, wherever they came from."""
        rows, merits = view.rows, view.merit(view.values, self.penalties_in(view))
        centre, radius, misses = view.row(self.centre), self.radius, self.misses
        members = list(self.members if self.centre >= 0 else rows.ids)
        if centre is None:
            centre = np.lexsort([merits, ~np.isin(rows.ids, members), ~rows.eligible])[0]
            return self._replace(centre=int(rows.ids[centre]), members=np.array(members, int))

        # A miss says less while other steps are out, since it was made without their results.
        out = len(view.pending_within(view.box(rows.designs[centre], radius)))
        weight = ((1 + out) * max(len(new), 1)) ** -0.5
        for trial, design in zip(new.ids.tolist(), new.designs, strict=True):
            row = view.row(trial)
            length = np.abs(design - rows.designs[centre])[rows.region.continuous].max(initial=0)
            is_inside = length <= 2 * radius
            belongs = length <= 2 * max(radius, _RESTORED) or row == merits.argmin()
            if row is not None and rows.eligible[row] and belongs:
                members.append(trial)
                if merits[row] < merits[centre]:
                    gain = view.in_units(merits[centre]) - view.in_units(merits[row])
                    if gain >= _AGREEMENT * self.hoped:
                        radius = min(_WIDEST, max(radius, 2 * length))
                    centre, misses = row, 0
                    continue
            if is_inside and length > 2 * REPLICATE_DISTANCE and not view.failed_by_chance(trial):
                misses += weight
                # Many variables call for patience, unless a step loses more than it hoped to gain.
                before = view.in_units(merits[centre])
                if row is not None and view.objectives[row] - before > self.hoped:
                    misses += weight * (rows.region.dim // 20)
                if misses >= 2 + rows.region.dim // 10:
                    radius, misses = max(np.clip(length, radius / 4, radius / 2), 1e-4), 0

        found = self._replace(members=np.array(members, int), misses=misses, radius=radius)
        rivals = np.isin(rows.ids, members) & view.feasible
        if view.is_noisy.any():  # one result says nothing about how far to go
            found, rivals = found._replace(radius=_NOISY_RADIUS), rows.eligible
        if found.incumbent(view) != self.incumbent(view):
            found = found._replace(restorations=0)
        centre = min([centre, *np.flatnonzero(rivals)], key=merits.__getitem__)
        return found._replace(centre=int(rows.ids[centre]))


class Step(NamedTuple):
    """The kind is "advance", "safe" or "restore". With no design, it says why there is none: the
    descent has "converged", is "abandoned", or must "wait" for results."""

    kind: str
    design: np.ndarray | None = None
    gain: float = np.inf  # that is at stake, as a share of `View.scale`
    progress: float = np.inf  # of the descent over its last five steps, likewise


def descend(
    descent: Descent, view: View, optima: np.ndarray, confirm: bool, rng: np.random.Generator
) -> tuple[Step, Descent]:
    """Propose the next step. `optima` are the ids at which earlier descents ended.

    To `confirm` is to aim at a feasible result, whatever that costs in gain.
    """
    plan = _Plan(descent, view, rng)
    descent, step = plan.descent, plan.safe_step(confirm) or Step("advance", plan.found.design)
    assert step.design is not None
    if view.is_noisy.any():  # more results go on teaching, so there is no end
        return step, descent
    if plan.is_in_vain(optima):
        return Step("abandoned"), descent

    is_repeat = view.repeats(step.design[None])[0]
    if len(plan.pending) and is_repeat:
        return Step("wait"), descent
    is_idle = is_repeat and plan.progress(1) < view.tuning.slow
    descent = descent._replace(repeats=descent.repeats + 1 if is_idle else 0)
    is_over = plan.has_converged(is_repeat) or descent.repeats > _MOST_REPEATS
    is_over |= not view.is_new(step.design)
    if (is_over or (step.kind != "safe" and plan.is_overdue)) and plan.can_restore:
        design = plan.restored()
        if view.is_new(design):
            return Step("restore", design), descent._replace(restorations=descent.restorations + 1)
    if is_over:
        return Step("wait" if len(plan.pending) else "converged"), descent
    return step._replace(gain=plan.gain + plan.unconfirmed, progress=plan.progress(5)), descent


class _Plan:
    """The solution with no margin, and what it says of the descent's progress.

    Merits are on the objective's scale in the view, and gains are shares of `View.scale`.
    """

    def __init__(self, descent: Descent, view: View, rng: np.random.Generator) -> None:
        centre, tuning = view.row(descent.centre), view.tuning
        assert centre is not None
        self.view, self.rng, self.centre, self.radius = view, rng, centre, descent.radius
        self.here, self.incumbent = view.rows.designs[centre].clip(0, 1), descent.incumbent(view)
        self.pending = view.pending_within(view.box(self.here, descent.radius))

        # More optimism takes a step away from pending ones, or to where the model is less sure.
        self.beta = tuning.beta * (1 + len(self.pending))
        if view.is_noisy[0]:  # neighbours say little about a slope, so most steps are probes
            self.beta = 0.0 if len(descent.trail) % 3 == 2 else tuning.probe_beta
        elif descent.probes:
            self.beta = tuning.probe_beta
        self.found = found = self._solved(self.here, self.beta, 0.0)
        if np.abs(found.design - self.here).max() < _SHORT * descent.radius:
            # The kernel has kinks at the results, on which SQP can get stuck.
            start = self.here + descent.radius * rng.uniform(-0.2, 0.2, len(self.here))
            start = np.where(view.data.region.continuous, start.clip(*view.limits), self.here)
            again = self._solved(start, self.beta, 0.0)
            self.found = found = min(found, again, key=lambda solution: solution.merit)
        self.is_out_of_reach = self.incumbent is None and found.excess > 1e-4
        if self.is_out_of_reach:
            self.found = found = self._solved(self.here, self.beta, -1.0)

        penalties = self._next_penalties(descent.penalties_in(view))
        self.is_probe = descent.probes > 0
        self.descent = descent._replace(
            keys=view.keys,
            penalties=penalties,
            trail=descent.trail if len(self.pending) else np.r_[descent.trail, descent.centre],
            probes=max(descent.probes - 1, 0),
        )
        self.merits = view.merit(view.values, penalties)
        merit = self.merits[centre]
        confirmed = np.inf if self.incumbent is None else view.levels[self.incumbent]
        if len(self.pending):  # they are taken to come out as predicted
            mean, variance, _ = view.pieces.moments(self.pending)
            merit = min(merit, view.merit(mean, penalties).min())
            is_safe = self._keeps_margin(mean, np.sqrt(variance))
            confirmed = view.merit(mean[is_safe], 0.0).min(initial=confirmed)

        self.scale = view.scale(centre)
        self.share = (view.in_units(merit) - view.in_units(merit - 1e-4)) / 1e-4 / self.scale
        hoped = view.merit(found.mean, penalties) - tuning.beta * found.sd[0]
        self.gain = self.share * max(merit - hoped, 0)  # that this step may bring
        self.descent = self.descent._replace(hoped=float(self.gain * self.scale))
        self.unconfirmed = self.share * max(confirmed - merit, 0)  # by a feasible result

    def safe_step(self, confirm: bool) -> Step | None:
        """Return a step with a margin, if that gives up little of what is at stake."""
        view, tuning = self.view, self.view.tuning
        if not confirm and (self.is_out_of_reach or not view.is_limit.any()):
            return None
        if confirm or self.gain < self.unconfirmed:
            safe = self._solved(self.here, 0.0, tuning.margin)
        else:
            safe = self._solved(self.found.design, self.beta, tuning.margin)
        cost = self.share * (view.merit(safe.mean, 0.0) - view.merit(self.found.mean, 0.0))
        is_cheap = cost <= tuning.safe_share * (self.gain + self.unconfirmed)
        if self._keeps_margin(safe.mean, safe.sd) and (confirm or is_cheap):
            return Step("safe", safe.design)
        return None

    def progress(self, steps: int) -> float:
        """Return the gain over the last `steps`; infinite if there have not been so many."""
        trail = self.descent.trail
        before = self.view.row(trail[-1 - steps]) if len(trail) > steps else None
        if before is None:
            return np.inf
        return float(self.share * (self.merits[before] - self.merits[self.centre]))

    def has_converged(self, is_repeat: bool) -> bool:
        """Tell whether it expects next to nothing and has had as little, or has stalled
        or collapsed."""
        tuning, dim = self.view.tuning, len(self.here)
        window = 8 + dim // 2
        if self.progress(window if self.unconfirmed < tuning.slow else 2 * window) < tuning.slow:
            return True
        if self.radius < _NARROWEST and not self.unconfirmed:
            return True
        is_settled = self.gain + self.unconfirmed < tuning.settled and not self.is_probe
        is_borne_out = is_repeat or self.progress(2) < 3 * tuning.settled
        return is_settled and is_borne_out and len(self.view.rows) > dim + 2

    def is_in_vain(self, optima: np.ndarray) -> bool:
        """Tell whether it leads back to a known optimum, or will end far above the best one."""
        view, found = self.view, self.found
        rows = [row for row in map(view.row, optima) if row is not None]
        best = view.objectives[view.feasible].min(initial=np.inf)
        if not rows or (self.incumbent is not None and view.objectives[self.incumbent] <= best):
            return False
        expected, hoped = view.in_units(view.merit(found.mean, 0.0) - np.array([0, found.sd[0]]))
        distances = view.distances(found.design[None], view.rows.designs[rows])[0]
        is_back = distances < self.descent.apart
        is_back &= expected > view.objectives[rows] - 1e-3 * self.scale
        is_back &= view.feasible[rows] | (not found.holds)
        is_far_behind = hoped > best and expected - best > 10 * self.gain * self.scale
        return bool(is_back.any()) or is_far_behind

    @property
    def is_overdue(self) -> bool:
        """Whether most of the gain at stake has waited long for a feasible result."""
        since = -1 if self.incumbent is None else self.view.rows.ids[self.incumbent]
        steps = np.sum(self.descent.members > since)
        return self.unconfirmed > 3 * self.gain and steps % _RESTORE_EVERY == _RESTORE_EVERY - 1

    @property
    def can_restore(self) -> bool:
        """Whether the centre is better than every feasible result, and not far from feasible."""
        view = self.view
        excess = view.values[self.centre, view.is_limit].max(initial=0)
        is_near = excess < 1 and not self.is_out_of_reach
        is_tried = self.descent.restorations >= _MOST_RESTORATIONS and self.incumbent is not None
        may_try = not is_tried and not len(self.pending)
        return is_near and self._lead > 2 * view.tuning.settled and may_try

    def restored(self) -> np.ndarray:
        """Return the design near the centre that is likeliest to be feasible, and gives up at most
        a part of its lead. That part grows with each attempt."""
        view, growth = self.view, 2.0 ** min(self.descent.restorations, 20)
        allowance = min(self._lead * min(0.2 * growth, 0.8), 0.01 * growth)
        target = view.level_of(view.objectives[self.centre] + allowance * self.scale)
        box = view.box(self.here, _RESTORED)
        return view.likeliest(self.here, box, target, least=-2 * growth**0.5)

    @cached_property
    def _lead(self) -> float:
        """The gain from the best feasible result to the centre."""
        view = self.view
        best = view.levels[view.feasible].min(initial=np.inf)
        return float(self.share * (best - view.levels[self.centre]))

    def _solved(self, start: np.ndarray, beta: float, margin: float) -> Solution:
        """Solve within the trust region.

        While the rows are too few to show every slope, the model hopes for a gain in each direction
        that it has not tried, and a box would let a step go far in all of them at once. So the
        region is also a ball, which cuts the box's corners the more, the smaller both become.
        """
        view, dim, ball = self.view, len(self.here), None
        has_few_rows = len(view.rows) < view.tuning.rows_per_variable * dim
        if has_few_rows and self.radius < _WIDEST and view.tuning.ball:
            ball = self.here, self.radius * (1 + 2 * self.radius * dim**0.5)
        return view.solve(start, view.box(self.here, self.radius), beta, margin, self.rng, ball)

    def _keeps_margin(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Tell whether (…, p) predictions keep half the margin from every limit."""
        excess = (mean + self.view.tuning.margin / 2 * sd)[..., self.view.is_limit]
        return excess.max(axis=-1, initial=0) <= 1e-9

    def _next_penalties(self, penalties: np.ndarray) -> np.ndarray:
        """Update the penalties, which follow twice the multipliers and fall only slowly."""
        view, found = self.view, self.found
        penalties = np.maximum(2 * found.multipliers, penalties / 2 + found.multipliers)
        penalties = penalties.clip(_LEAST_PENALTY)
        # A centre that outscores the model's own feasible solution pays too little for its excess.
        excess = view.values[self.centre].clip(0) * view.is_limit
        if found.holds and excess.any():
            lead = view.merit(found.mean, 0.0) - view.levels[self.centre]
            penalties[excess > 0] *= np.clip(1.5 * lead / (penalties @ excess), 1, 10)
        return penalties

"""Which cheaper level of fidelity each output of each level follows, if any.

Every level is first fitted by itself, as if it were the only one. An output keeps that fit unless
following a cheaper level makes its results more probable, so a useless level does no harm.

n, q: rows    m: outputs    p: hyperparameters of a discrepancy
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.base import Joined, Moments, Posterior
from pplsbo_ppl.surrogate.custom.posterior import CustomPosterior
from pplsbo_ppl.surrogate.warped.accelerator import Column, Density, layout_of, maximise
from pplsbo_ppl.surrogate.warped.discrepancy import (
    DiscrepancyDensity,
    Parent,
    discrepancy_layout,
    log_jacobian,
    shared_warp,
)
from pplsbo_ppl.surrogate.warped.fit import prior_options
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess, Level
from pplsbo_ppl.surrogate.warped.terms import additive_grams
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span, tie_shares

_ALONE = -1  # in place of a parent's context, for an output that follows none
_LEAST_ROWS = 4  # a level by itself sets its scale by its rows, so fewer than these flatter it
_FAVOUR = 1.0  # the log prior odds for following a level
_HOPELESS = -3.0  # log odds
# A few rows cannot rank two good parents, and the dearer one has the rows nearer the optimum. It is
# followed if it has this share of a cheaper one's log odds.
_NEARER = 0.5
_REFIT = 5  # a discrepancy is refitted after so many proposals, and afresh after so many rows
_SETTLED_ROWS = 10  # up to which every row starts it afresh
_STRAIGHT = np.float64(1e3)  # margins under which an output warp is a straight line


class DiscrepancyState(NamedTuple):
    """What the fits of one level to one parent hand to the next."""

    logs: np.ndarray = np.empty(0)  # (m * p,) end to end, since p can differ between outputs
    odds: np.ndarray = np.empty(0)  # (m,) log odds against the level by itself
    rows: int = 0


@dataclass(frozen=True, eq=False)
class Corrected:
    """A `Posterior` of a dearer level, whose cheapest parent has a model of the user's.

    Such a model gives no covariance between designs, so the `process` learns what the dearer
    levels add to its mean. Its variance counts only as far as the process is itself unsure.
    """

    base: CustomPosterior
    process: GaussianProcess  # with no levels, until it is `extended`
    loading: float = 1.0  # of the base in the last level

    @classmethod
    def of(cls, base: CustomPosterior) -> Self:
        no_latents = CrossFit.known(np.zeros((base.designs.shape[1], 0)))
        return cls(base, GaussianProcess([], no_latents, 0))

    @property
    def subspace(self) -> CrossFit:
        return self.process.subspace

    @property
    def period(self) -> int:
        return self.process.period

    @property
    def zeros(self) -> Array:
        return self.process.zeros

    @property
    def warps(self) -> Sequence[OutputWarp]:
        if self.process.levels:
            return self.process.warps
        values = self.base.warp.undo(self.base.targets[self.base.real])
        span = Span.of(values)
        return [OutputWarp.of(span.apply(values), _STRAIGHT, _STRAIGHT, span)]

    @property
    def noise(self) -> np.ndarray:
        return self.process.noise

    @property
    def relevance(self) -> np.ndarray:
        return self.base.relevance

    @property
    def sources(self) -> tuple[int, ...]:
        return *self.base.sources, *self.process.sources

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        base = self.base.moments(designs, gradients).scaled(self.loading)
        own = self.process.moments(designs, gradients)
        moments = Moments(base.mean + own.mean, _combined(own.variance, base.variance))
        if base.gradients is None or own.gradients is None:
            return moments
        share = own.variance / (own.variance + base.variance)
        by_variance = (1 + (1 - share) ** 2)[..., None] * own.gradients[1]
        by_variance += share[..., None] ** 2 * base.gradients[1]
        by_mean = base.gradients[0] + own.gradients[0]
        return moments._replace(gradients=np.array([by_mean, by_variance]))

    def joint(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = self._offset(designs).T, np.zeros((1, len(designs), len(designs)))
        if self.process.levels:
            added, covariance = self.process.joint(designs)
            mean = mean + added
        return mean, covariance

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        own, whole = self.process.moments(designs), self.moments(designs)
        errors = self.process.sample(designs, draws, rng) - own.mean
        return whole.mean + errors * np.sqrt(whole.variance / own.variance)

    def condition(self, pending: Observations) -> Self:
        base, process = self.base.condition(pending), self.process.condition(pending)
        return replace(self, base=base, process=process)

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        own = self.process.moments(designs).variance
        base = self.loading**2 * self.base.moments(designs).variance
        own_after = own - self.process.variance_reduction(designs, context)
        base_after = base - self.loading**2 * self.base.variance_reduction(designs, context)
        return _combined(own, base) - _combined(own_after.clip(0), base_after)

    def leave_one_out(self) -> Moments:
        mean, variance, _ = self.process.leave_one_out()
        return Moments(mean + self._offset(self.process.levels[-1].designs), variance)

    def take(self, outputs: Sequence[int]) -> Self:
        return self  # it has one

    def extended(self, level: Level) -> Self:
        rho = level.rho.item()
        level = level._replace(targets=level.targets - rho * self._offset(level.designs))
        return replace(self, process=self.process.extended(level), loading=rho * self.loading)

    def _offset(self, designs: np.ndarray) -> np.ndarray:
        return self.loading * self.base.moments(designs).mean


def _combined(own: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Return the variance of a `Corrected`, from those of its process and of its base."""
    return own + base * own / (own + base + 1e-300)


def as_parent(part: Posterior) -> GaussianProcess | Corrected:
    """Return a part of a level's posterior in a form that a dearer level can extend."""
    if isinstance(part, CustomPosterior):
        return Corrected.of(part)
    assert isinstance(part, GaussianProcess | Corrected)
    return part


def with_cheaper_levels(
    alone: Joined,
    rows: Observations,
    cheaper: Mapping[int, Joined],
    warm: Mapping[int, DiscrepancyState],
    tuning: WarpedTuning,
    iteration: int | None,
) -> tuple[Joined, dict[int, DiscrepancyState]]:
    """Let each output of a level that was fitted `alone` to its `rows` follow a `cheaper` one.

    Return its posterior, and a state for each parent. `iteration` counts a search's proposals.
    """
    count = len(alone.warps)
    best, followed = np.zeros(count), np.full(count, _ALONE)
    states, levels = {}, {}
    for context, parent in cheaper.items():
        states[context] = warm.get(context, DiscrepancyState())
        if iteration is not None and _can_wait(states[context], len(rows), count):
            continue
        fit = _DiscrepancyFit(alone, rows, parent, states[context], tuning, iteration)
        levels[context], states[context] = fit.run()
        followed[states[context].odds > _NEARER * best] = context
        best = np.maximum(best, states[context].odds)

    parts: list[Posterior] = []
    columns = []
    for context, source in {_ALONE: alone, **cheaper}.items():
        for part, own in zip(source.parts, source.columns, strict=True):
            places = [place for place, output in enumerate(own) if followed[output] == context]
            if not places:
                continue
            columns.append([own[place] for place in places])
            if context != _ALONE:
                level = _side_by_side([levels[context][output] for output in columns[-1]])
                part = as_parent(part).take(places).extended(level)
            elif isinstance(part, GaussianProcess):
                part = part.take(places)
            parts.append(part)
    return Joined(parts, columns), states


def _can_wait(state: DiscrepancyState, rows: int, outputs: int) -> bool:
    """Tell whether following was so improbable for every output that a few more rows cannot
    save it."""
    is_recent = 0 <= rows - state.rows < _REFIT
    return is_recent and len(state.odds) == outputs and state.odds.max() < _HOPELESS


def _side_by_side(levels: Sequence[Level]) -> Level:
    """Join one level's different outputs."""
    return levels[0]._replace(
        targets=np.hstack([level.targets for level in levels]),
        warps=[level.warps[0] for level in levels],
        priors=[level.priors[0] for level in levels],
        logs=np.concat([level.logs for level in levels]),
        amplitude=np.concat([level.amplitude for level in levels]),
        rho=np.concat([level.rho for level in levels]),
    )


class _DiscrepancyFit:
    """The fit of every output of one level to one parent."""

    def __init__(
        self,
        alone: Joined,
        rows: Observations,
        parent: Joined,
        warm: DiscrepancyState,
        tuning: WarpedTuning,
        iteration: int | None,
    ) -> None:
        self.alone, self.rows, self.warm, self.tuning = alone, rows, warm, tuning
        self.turn, self.latest = iteration or 0, slice(-tuning.most_fitted_rows, None)
        self.designs = rows.designs[self.latest]
        self.grams = additive_grams(self.designs, self.designs)
        self.parents = {}  # by output: its posterior, its warp, and its moments at the rows
        for part, own in zip(map(as_parent, parent.parts), parent.columns, strict=True):
            moments = map(Parent, *part.joint(self.designs))
            for output, warp, at_rows in zip(own, part.warps, moments, strict=True):
                self.parents[output] = part, warp, at_rows
        self.priors = prior_options(rows, tuning)
        self.layouts = [
            discrepancy_layout(*self.parents[output][0].subspace.basis.shape, options)
            for output, options in enumerate(self.priors)
        ]
        self.ends = np.cumsum([len(layout.centre) for layout in self.layouts])
        self.is_warm = len(warm.logs) == self.ends[-1] and len(warm.odds) == len(self.priors)
        is_searching = self.is_warm and iteration is not None
        self.has_news = not is_searching or warm.rows != len(rows)
        is_settled = is_searching and len(rows) > _SETTLED_ROWS
        is_near = len(rows) // _REFIT == warm.rows // _REFIT
        self.afresh = self.has_news and not (is_settled and is_near)

    def run(self) -> tuple[list[Level], DiscrepancyState]:
        """Return each output's level if it follows the parent, and the next state."""
        levels, logs, odds = zip(*map(self._output, range(len(self.priors))), strict=True)
        return list(levels), DiscrepancyState(np.concat(logs), np.array(odds), len(self.rows))

    def _output(self, output: int) -> tuple[Level, np.ndarray, float]:
        part, parent_warp, (mean, covariance) = self.parents[output]
        layout, end = self.layouts[output], self.ends[output]
        known = np.flatnonzero(np.isfinite(self.rows.outputs[self.latest, output]))
        designs, values = self.designs[known], self.rows.outputs[self.latest, output][known]
        warp = shared_warp(parent_warp, mean[known], values)
        starts = [self.warm.logs[end - len(layout.centre) : end]] if self.is_warm else []
        if self.has_news or (self.turn + output) % _REFIT == 0:
            unit, scores = Span.of(values).apply(values), (designs - 0.5) @ part.subspace.basis
            grams = self.grams[:, known][:, :, known]
            column = Column.of(designs, scores, grams, part.period, unit.clip(0, 1))
            column = column._replace(zeros=part.zeros)
            parent = Parent(mean[known], covariance[np.ix_(known, known)])
            density = partial(DiscrepancyDensity, parent, warp.apply(values))
            steps = self.tuning.warm_steps * (2 if self.has_news else 1)
            if self.afresh:
                starts, steps = [*starts, layout.centre], self.tuning.cold_steps
            modes = [maximise(start, column, layout, steps, density) for start in starts]
            mode = max(modes, key=lambda mode: mode.value)
            logs, odds = mode.logs, -1.0
            if np.ptp(unit) >= 1e-9 and np.ptp(mean) > 1e-9:
                following = mode.likelihood + log_jacobian(warp, values, column.shares)
                odds = _odds(following, self._likelihood_alone(output, column, known), len(known))
        else:
            logs, odds = starts[0], self.warm.odds[output]
        level = Level(
            context=self.rows.target,
            designs=self.rows.designs,
            targets=warp.apply(self.rows.outputs[:, [output]]),
            warps=[warp],
            priors=[self.priors[output]],
            logs=logs[None, :-2],
            amplitude=np.exp(logs[-2:-1]),
            rho=logs[-1:],
        )
        return level, logs, odds

    def _likelihood_alone(self, output: int, column: Column, known: np.ndarray) -> float:
        """Return the log density of the values, in the user's units, for the level by itself.

        A user's model has no marginal likelihood, so each value is predicted from the others. That
        flatters it, so it pays the normal's constant, which the other likelihoods leave out.
        """
        part, place = self.alone.owner(output)
        values = self.rows.outputs[self.latest, output][known]
        if isinstance(part, CustomPosterior):
            mean, variance = (each[self.latest, 0][known] for each in part.leave_one_out()[:2])
            densities = stats.norm.logpdf(part.warp.apply(values), mean, np.sqrt(variance))
            return float(tie_shares(values) @ (densities - np.log(part.warp.spread)))
        assert isinstance(part, GaussianProcess)
        scores = part.subspace.scores(self.rows.designs)[self.latest][known]
        layout = layout_of(*part.subspace.basis.shape, self.priors[output])
        own = column._replace(scores=scores, period=part.period, zeros=part.zeros)
        likelihood = Density(part.levels[0].logs[place], own, layout).likelihood
        return likelihood - column.shares.sum() * np.log(Span.of(values).width)


def _odds(following: float, alone: float, rows: int) -> float:
    """Return the log odds for following a parent, from the two log likelihoods."""
    odds = float(np.nan_to_num(following - alone + _FAVOUR, nan=-1.0).clip(-1e6, 1e6))
    if rows < _LEAST_ROWS and np.isfinite(following):
        return float(np.logaddexp(0, max(odds, -30)))
    return odds

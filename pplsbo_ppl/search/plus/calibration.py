"""The search of a calibration: it finds the region that fits, and sharpens the surrogate there.

A "fit" step simulates a mode of the posterior that has no simulation near it. A "refine" step
simulates where that most reduces the surrogate's error in the log likelihood, averaged over the
posterior. An "explore" step tries a place outside the modes that may yet fit.

q: draws    c: candidates    d: scores    k: components of the likelihood
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.distributions import REACH
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities.likelihood import LEAST_ROWS, Emulation, Rows
from pplsbo_ppl.quantities.modes import (
    Mode,
    find_modes,
    former_modes,
    saved_modes,
    starts_for,
    with_likeliest_noise,
)
from pplsbo_ppl.search.methods import Proposal

_STARTS = 24
_MOST_MODES = 6
_KEPT = 8.0  # a mode is kept while the log of its mass is within this of the greatest
_EXPLORE_EVERY, _CONFIRM_EVERY = 4, 15  # steps
_BETA = 2.0  # the surrogate's standard deviations, by which exploring takes a residual to be less
_PROPOSED, _DRAWS = 384, 48  # for importance sampling, and after it
_OUTWARDS = 1.5  # a candidate's distance from its mode, over a draw's


class _State(NamedTuple):
    shared: np.ndarray  # (0 or 1, parameters) a design that is to be simulated in every case
    steps: int = 0


def propose(
    data: Observations,
    region: Region,
    state: State,
    key: int,
    budget: float = np.inf,
) -> Proposal:
    rows, rng = Rows.of(data), np.random.default_rng(key)
    blank = _State(np.empty((0, region.dim)))
    own: _State = restore(blank, "calibration", state)
    saved = dict(state)
    kind, designs, case = _without_a_model(rows, region, own, rng)
    if not kind:
        emulation, fitted = Emulation.fit(rows, state, own.steps)
        search = _Search(emulation, former_modes(state, rows.observed.scores.dim), rng)
        kind, designs, case = search.step(own.steps, budget)
        own = _State(blank.shared, own.steps + 1)
        saved |= {**fitted, **saved_modes(search.modes)}
    design = region.first_new(designs, rows.designs[rows.cases == case], rng)
    if kind == "fit":
        own = own._replace(shared=design[None])
    return Proposal(design, saved | flatten(own, "calibration"), {"step": kind}, case=case)


def _without_a_model(
    rows: Rows, region: Region, state: _State, rng: np.random.Generator
) -> tuple[str, np.ndarray, int]:
    """Return the step that another case of a design needs, or a case with too few results. Its
    kind is empty if neither does."""
    for design in state.shared:
        is_same = np.abs(rows.designs - design).max(axis=1) < 1e-7
        lacking = np.setdiff1d(np.arange(rows.case_count), rows.cases[is_same])
        if len(lacking) and is_same.any() and not (rows.status[is_same] == Status.FAILED).any():
            return "fit", rows.designs[is_same][:1], int(lacking[0])
    short = [case for case in range(rows.case_count) if len(rows.complete(case)) < LEAST_ROWS]
    if not short:
        return "", state.shared, 0
    case = min(short, key=lambda case: np.sum(rows.cases == case))
    return "fill", rng.permutation(rows.observed.plan(region, rng)[1:]), case


class _Search:
    """The work of one step. Pending and failed rows count as if they had come out as predicted."""

    def __init__(self, emulation: Emulation, former: np.ndarray, rng: np.random.Generator) -> None:
        self.rows, self.rng = emulation.rows, rng
        self.emulation = emulation.expecting(self.rows.status >= Status.FAILED)
        self.likelihood, self.scores = self.emulation.likelihood, self.rows.observed.scores
        self.failures = self.rows.failures()
        starts = np.vstack([former, starts_for(self.emulation, _STARTS, rng)])
        modes, self.ends = find_modes(self.likelihood, starts)
        self.modes = [mode for mode in modes if mode.mass > modes[0].mass - _KEPT][:_MOST_MODES]

    def step(self, number: int, budget: float) -> tuple[str, np.ndarray, int]:
        """Return the kind of step, (any, parameters) designs for it, best first, and their case."""
        cases = self.rows.case_count
        far = 2 * self.scores.parameters + 2  # a squared distance, as `_nearest` gives
        is_last = budget < cases + 1
        if budget >= cases:
            # `best` is a simulated design, so now and then the mode itself is simulated.
            is_due = is_last or number % _CONFIRM_EVERY == _CONFIRM_EVERY - 1
            highest = max(self.modes, key=lambda mode: mode.height)
            wanted = [(highest, 0.2)] if is_due else []
            if number % _EXPLORE_EVERY != _EXPLORE_EVERY - 1:
                wanted += [(mode, far) for mode in self.modes[: 1 if number % 2 else None]]
            for mode, distance in wanted:
                if self._nearest(mode) > distance and self._success(mode.centre[None]) > 0.5:
                    return "fit", self.scores.designs(mode.centre[None]), 0
        if number % _EXPLORE_EVERY == _EXPLORE_EVERY - 1 and (found := self._explore()):
            return "explore", *found
        return "refine", *self._refine()

    def _nearest(self, mode: Mode) -> float:
        """Return the squared distance to the nearest design that was sent to every case, in the
        standard deviations that an exact surrogate would leave. A failure may be by chance, so only
        the third nearest of those counts."""
        designs, has_failed = self._sent
        tried = np.tile(mode.centre, (len(designs), 1))
        tried[:, : self.scores.parameters] = self.scores.of_designs(designs)
        mean = self.likelihood.residuals(np.vstack([mode.centre, tried]))[0]
        squares = ((mean[1:] - mean[0]) ** 2 / self.likelihood.noise(mode.centre[None])).sum(axis=1)
        squares += ((tried - mode.centre) ** 2).sum(axis=1)
        return float(np.r_[squares[~has_failed], np.sort(squares[has_failed])[2:], np.inf].min())

    @cached_property
    def _sent(self) -> tuple[np.ndarray, np.ndarray]:
        """The designs that were sent to every case or failed in one, and whether each failed."""
        designs, numbers = np.unique(self.rows.designs.round(7), axis=0, return_inverse=True)
        is_sent = np.zeros((len(designs), self.rows.case_count), bool)
        is_sent[numbers.ravel(), self.rows.cases] = True
        failed = numbers.ravel()[self.rows.status == Status.FAILED]
        has_failed = np.isin(np.arange(len(designs)), failed)
        is_kept = is_sent.all(axis=1) | has_failed
        return designs[is_kept], has_failed[is_kept]

    def _success(self, scores: np.ndarray) -> np.ndarray:
        """Return (q,) the chance of lying outside any region in which the simulator fails."""
        if not self.failures:
            return np.ones(len(scores))
        chance = self.failures.chance_of_failing(self.scores.designs(scores))
        return (1 - chance) / (1 - self.failures.chance)

    def _explore(self) -> tuple[np.ndarray, int] | None:
        """Return None if nowhere outside the modes could rival them, even with luck."""
        drawn = 1.3 * self.rng.normal(size=(_PROPOSED, self.scores.parameters))
        candidates = np.vstack([self.ends, with_likeliest_noise(self.likelihood, drawn)])
        candidates[:, self.scores.parameters :] = self.modes[0].centre[self.scores.parameters :]
        mean, variance = self.likelihood.residuals(candidates)
        optimistic = (np.abs(mean) - _BETA * np.sqrt(variance)).clip(0)
        heights = self.likelihood.log_posterior(candidates, optimistic, 0 * variance)
        heights += np.log(self._success(candidates) + 1e-300)
        errors = variance / self.likelihood.noise(candidates)
        dim = self.scores.dim
        distances = np.min([mode.distances(candidates) for mode in self.modes], axis=0)
        could_rival = heights > self.modes[0].height - _KEPT / 2
        is_open = (distances > 3 * dim + 9) & (errors.sum(axis=1) > 1) & could_rival
        if not is_open.any():
            return None
        order = np.flatnonzero(is_open)[np.argsort(-heights[is_open])]
        case = int(np.argmax([own.sum() for own in self.likelihood.by_case(errors[order[0]])]))
        return self.scores.designs(candidates[order]), case

    def _refine(self) -> tuple[np.ndarray, int]:
        """Rank designs by how far they would reduce the error of the log likelihood, which an error
        e in a residual r changes by about r e / noise."""
        draws, centres, weights = self._draws()
        candidates = np.vstack([draws, centres + _OUTWARDS * (draws - centres)]).clip(-REACH, REACH)
        designs, count = self.scores.designs(candidates), len(draws)
        mean, variance = self.likelihood.residuals(draws)
        total = self.likelihood.noise(draws) + variance
        squares = (mean**2 / total).clip(max=100)
        costs = self.likelihood.by_case(weights[:, None] * (1 + squares) / total)
        gains = np.zeros((self.rows.case_count, len(candidates)))
        for case, process in enumerate(self.emulation.processes):
            experiment = self.likelihood.experiments[case]
            variances = experiment.modelled(designs[:count])[1]
            stakes = variances * (costs[case] @ experiment.mixing.T**2)
            parts = process.joints(designs), process.noise, stakes.T
            for (_, covariance), noise, stake in zip(*parts, strict=True):
                spreads = covariance.diagonal().clip(0) + noise
                gains[case] += stake / spreads[:count] @ covariance[:count] ** 2 / spreads
        gains *= self._success(candidates) ** 2
        case = int(gains.max(axis=1).argmax())
        return designs[np.argsort(-gains[case])], case

    def _draws(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return rough draws from the posterior, the centre of each one's mode, and their weights.

        A minor mode gets more than its share, since its mass may be small only by an error.
        """
        shares = np.sqrt(softmax([mode.mass for mode in self.modes])).clip(0.1)
        count = max(_DRAWS // len(self.modes), _DRAWS // 3)
        draws = np.array([self._around(mode, count) for mode in self.modes])
        centres = np.repeat([mode.centre for mode in self.modes], count, axis=0)
        return np.concat(draws), centres, np.repeat(shares, count)

    def _around(self, mode: Mode, count: int) -> np.ndarray:
        """Resample draws from a Student's t about the mode, without replacement."""
        size, dim, freedom = _PROPOSED * count // _DRAWS, self.scores.dim, 6
        white = self.rng.normal(size=(size, dim))
        white *= np.sqrt(freedom / self.rng.chisquare(freedom, (size, 1)))
        drawn = mode.centre + white @ mode.factor.T
        logs = self.likelihood(drawn) + np.log(self._success(drawn) + 1e-300)
        logs += (freedom + dim) / 2 * np.log1p((white**2).sum(axis=1) / freedom)
        logs = np.nan_to_num(logs, nan=-np.inf) + self.rng.gumbel(size=size)
        return drawn[np.argsort(-logs)[:count]]

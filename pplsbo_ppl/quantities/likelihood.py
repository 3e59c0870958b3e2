"""The likelihood of a calibration's data, through a surrogate and with that surrogate's error.

The surrogate models each measured point's residual, in units of its noise, and the two variances
add. Of a long curve it models only some points, of which the others are linear combinations. The
likelihood is then taken along orthonormal axes that span those combinations, so that the error of
one model does not average out over the points that follow it.

n: rows    q: designs    d: parameters    g: learnt noises    p: measured points    k: modelled ones
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, qr

from pplsbo_ppl.errors import Unavailable, counted
from pplsbo_ppl.numerics.arrays import Array, batches
from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.measured import Observed, Series
from pplsbo_ppl.problem.priors import Scores
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.classifier import Classifier, classify
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.solved import SolvedProcess
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning

LEAST_ROWS = 2  # in each case
_MOST_MODELLED = 48  # points of one case
_NEGLIGIBLE = 0.03  # what the modelled points leave unexplained of a curve, in units of the noise
_MOST_ROWS = 160  # in one case
_WIDEST = 10.0  # of the surrogate's widenings
_BATCH = 64  # designs at a time, so that their covariances with the rows take little memory
_TUNING = WarpedTuning(warm_steps=3, afresh_every=5, longest_period=0)


class Rows(NamedTuple):
    """A calibration's simulations, of any status."""

    observed: Observed
    designs: np.ndarray  # (n, d)
    cases: np.ndarray  # (n,)
    status: np.ndarray  # (n,)
    residuals: list[np.ndarray]  # (n, any) for each series, over its sd; they count in its case
    noisy: bool = False  # the user's word on the simulator

    @classmethod
    def of(cls, data: Observations) -> Self:
        observed = data.problem.observed
        assert observed
        cases = np.zeros(len(data), int)
        if data.problem.cases:
            data = data.take(data.cases >= 0)
            cases = data.cases
        residuals = []
        for each in observed.series:
            columns = [data.goals.columns[each.name + key] for key in each.keys]
            residuals.append((data.outputs[:, columns] - each.values) / each.sd)
        designs = data.designs[:, : observed.scores.parameters]
        return cls(observed, designs, cases, data.status, residuals, bool(np.any(data.noisy)))

    @property
    def case_count(self) -> int:
        return 1 + max(each.case for each in self.observed.series)

    def complete(self, case: int) -> np.ndarray:
        """Return the numbers of the rows that have every measured output of this case."""
        is_kept = (self.cases == case) & (self.status == Status.COMPLETE)
        for each, residuals in zip(self.observed.series, self.residuals, strict=True):
            if each.case == case:
                is_kept &= np.isfinite(residuals).all(axis=1)
        return np.flatnonzero(is_kept)

    def failures(self) -> Classifier | None:
        """Learn where the simulator fails, in any case; None if it never has."""
        failed = self.status == Status.FAILED
        kept = np.flatnonzero(failed | (self.status == Status.COMPLETE))[-2 * _MOST_ROWS :]
        return classify(self.designs[kept], failed[kept]) if failed[kept].any() else None


class Experiment(NamedTuple):
    """One case's residuals, as components: one for each modelled point, and then one for each
    block's other axes, along which no simulation moves."""

    process: SolvedProcess
    widening: Array  # (k,) of its standard deviations
    mixing: Array  # (k, components)
    offsets: Array  # (components,)
    slack: Array  # (components,) the variance that the modelled points leave unexplained

    def modelled(self, designs: Array) -> tuple[Array, Array]:
        """Return the (q, k) medians and variances of the modelled points' residuals."""
        mean, variance = self.process.moments(designs)
        scores = np.array([0.0, 1.0, -1.0])[:, None, None]
        median, high, low = self.process.warp.undo(mean + scores * variance**0.5)
        return median, (self.widening * (high - low) / 2) ** 2

    def components(self, designs: Array) -> tuple[Array, Array]:
        mean, variance = self.modelled(designs)
        return mean @ self.mixing + self.offsets, variance @ self.mixing**2 + self.slack


class Likelihood(NamedTuple):
    """A function of the priors' scores. Its arrays and the scores are all NumPy's, or all JAX's."""

    scores: Scores
    experiments: list[Experiment]
    counts: Array  # (components,) of the axes that each stands for
    noise_of: Array  # (g, components) 1 where a component has that learnt noise

    def residuals(self, scores: Array) -> tuple[Array, Array]:
        """Return the surrogate's (q, components) means and variances, at (q, d + g) scores."""
        xp, designs = scores.__array_namespace__(), self.scores.designs(scores)
        parts = batches(designs, _BATCH) if xp is np else [designs]
        found = [
            xp.concat([xp.asarray(e.components(p)) for p in parts], axis=1)
            for e in self.experiments
        ]
        mean, variance = xp.concat(found, axis=2)
        return mean, variance

    def noise(self, scores: Array) -> Array:
        """Return the (q, components) variances of the measurements."""
        is_known = 1 - self.noise_of.sum(axis=0)
        return self.scores.noises(scores) ** 2 @ self.noise_of + is_known

    def log_posterior(self, scores: Array, mean: Array, variance: Array) -> Array:
        """Return (q,) the log density, up to a constant, given the surrogate's `residuals`."""
        total = self.noise(scores) + variance
        misfit = (mean**2 / total + scores.__array_namespace__().log(total)) @ self.counts
        return -(misfit + (scores**2).sum(axis=1)) / 2

    def by_case(self, values: np.ndarray) -> list[np.ndarray]:
        """Split (…, components) values."""
        return np.split(values, np.cumsum([len(e.offsets) for e in self.experiments])[:-1], -1)

    def __call__(self, scores: Array) -> Array:
        return self.log_posterior(scores, *self.residuals(scores))


class _Block(NamedTuple):
    """The points of one case that share a learnt noise, or whose noise is known."""

    series: list[Series]
    chosen: np.ndarray  # (k,) the points that are modelled
    residuals: np.ndarray  # (n, k) of those
    weights: np.ndarray  # (k, p) from them to all the points
    intercepts: np.ndarray  # (p,)
    slack: float  # the mean variance that this leaves unexplained

    @classmethod
    def of(cls, series: list[Series], residuals: np.ndarray, most: int) -> Self:
        """Model no more than `most` points. In the regression of the others, every row counts as
        if it fitted about as well as the best, or the worst would decide."""
        count, width = residuals.shape
        if width <= most:
            return cls(series, np.arange(width), residuals, np.eye(width), np.zeros(width), 0.0)
        sizes = np.linalg.norm(residuals, axis=1) + 1e-150
        noise = 1.0 if series[0].noise < 0 else sizes.min() / np.sqrt(width)
        shares = np.minimum(max(sizes.min(), noise * np.sqrt(width)) / sizes, 1)
        centre = shares**2 @ residuals / np.sum(shares**2)
        scaled = (residuals - centre) * shares[:, None]
        _, triangle, order = qr(scaled, mode="economic", pivoting=True)
        left = np.sqrt(np.cumsum((triangle**2).sum(axis=1)[::-1])[::-1] / count)
        needed = min(np.sum(left > _NEGLIGIBLE * noise), most, 2 * count // 3)
        chosen = np.sort(order[: max(needed, 1)])
        inverse = np.linalg.pinv(scaled[:, chosen])
        weights = inverse @ scaled
        weights[:, chosen] = np.eye(len(chosen))
        leverages = np.vecdot(scaled[:, chosen], inverse.T) + shares**2 / np.sum(shares**2)
        errors = (scaled - scaled[:, chosen] @ weights) / (1 - leverages[:, None]).clip(0.05)
        slack = float(np.median((errors**2).mean(axis=1)))
        intercepts = centre - centre[chosen] @ weights
        return cls(series, chosen, residuals[:, chosen], weights, intercepts, slack)

    def components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Experiment`'s mixing and offsets, and `Likelihood`'s counts.

        The axes are the orthonormal ones nearest to the weights, so each stays near its own point.
        """
        count, width = self.weights.shape
        if count == width:
            return self.weights, self.intercepts, np.ones(width)
        left, sizes, right = np.linalg.svd(self.weights, full_matrices=False)
        axes = left @ right
        offsets = axes @ self.intercepts
        rest = np.linalg.norm(self.intercepts - offsets @ axes) / np.sqrt(width - count)
        mixing = np.c_[left * sizes @ left.T, np.zeros(count)]
        return mixing, np.r_[offsets, rest], np.r_[np.ones(count), width - count]


class _Warm(NamedTuple):
    """One case's hyperparameters."""

    logs: np.ndarray  # (k, any)
    points: np.ndarray = np.empty(0, int)  # (k,) that they are for

    def carried(self, points: np.ndarray) -> WarpedState:
        """Let each of these points start from the nearest one that was modelled."""
        if not len(self.logs) or len(self.logs) != len(self.points):
            return WarpedState()
        return WarpedState(self.logs[np.abs(points[:, None] - self.points).argmin(axis=1)])


@dataclass(frozen=True, eq=False)
class Emulation:
    """The surrogate of a calibration. Each list has an item for each case."""

    rows: Rows
    blocks: list[list[_Block]]
    processes: list[GaussianProcess]
    errors: list[np.ndarray]  # (any, k) standardised, in leaving out each row of the better half

    @classmethod
    def fit(cls, rows: Rows, state: State, turn: int | None = None) -> tuple[Self, State]:
        """Go on from the `state` of an earlier fit. A search gives its `turn`, and does less."""
        blocks, processes, errors = [], [], []
        saved: dict[str, np.ndarray] = {}
        dim = rows.designs.shape[1]
        blank = _Warm(np.empty((0, len(layout_of(dim, 0).centre))))
        for case in range(rows.case_count):
            designs, own = _blocks(rows, case)
            firsts = np.cumsum([0, *(len(block.intercepts) for block in own)])
            points = np.concat([b.chosen + first for b, first in zip(own, firsts, strict=False)])
            residuals = np.hstack([block.residuals for block in own])
            warm = restore(blank, f"calibration.case{case}", state).carried(points)
            data = _observations(designs, residuals, rows.noisy)
            process = WarpedGP(_TUNING, warm, turn).fit(data, CrossFit.known(np.zeros((dim, 0))))
            saved |= flatten(_Warm(process.levels[0].logs, points), f"calibration.case{case}")
            blocks.append(own)
            processes.append(process)
            errors.append(_errors(process, residuals))
        return cls(rows, blocks, processes, errors), saved

    def expecting(self, is_awaited: np.ndarray) -> Self:
        """Return the surrogate that would follow if these (n,) rows came out as predicted."""
        processes = []
        for case, process in enumerate(self.processes):
            designs = self.rows.designs[is_awaited & (self.rows.cases == case)]
            processes.append(replace(process, pending=((0, designs),)) if len(designs) else process)
        return replace(self, processes=processes)

    @cached_property
    def likelihood(self) -> Likelihood:
        experiments, counts, noises = [], [], []
        for blocks, process, errors in zip(self.blocks, self.processes, self.errors, strict=True):
            mixings, offsets, own = zip(*(block.components() for block in blocks), strict=True)
            sizes = list(map(len, own))
            experiment = Experiment(
                process=SolvedProcess.of(process),
                widening=np.sqrt(np.mean(errors**2, axis=0)).clip(1, _WIDEST),
                mixing=block_diag(*mixings),
                offsets=np.concat(offsets),
                slack=np.repeat([block.slack for block in blocks], sizes),
            )
            experiments.append(experiment)
            counts += own
            noises.append(np.repeat([block.series[0].noise for block in blocks], sizes))
        observed = self.rows.observed
        noise_of = np.arange(len(observed.noises))[:, None] == np.concat(noises)
        return Likelihood(observed.scores, experiments, np.concat(counts), noise_of.astype(float))

    def at_points(self, designs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each series' (2, q, any) means and variances in the user's units, by its label."""
        found = {}
        for blocks, experiment in zip(self.blocks, self.likelihood.experiments, strict=True):
            mean, variance = np.concat(
                [experiment.modelled(b) for b in batches(designs, _BATCH)], 1
            )
            weights = block_diag(*(block.weights for block in blocks))
            mean = mean @ weights + np.concat([block.intercepts for block in blocks])
            slack = np.concat([np.full(len(block.intercepts), block.slack) for block in blocks])
            variance = variance @ weights**2 + slack
            first = 0
            for each in (each for block in blocks for each in block.series):
                own = slice(first, first + len(each.keys))
                first = own.stop
                in_units = each.values + each.sd * mean[:, own], each.sd**2 * variance[:, own]
                found[each.label] = np.array(in_units)
        return found


def _blocks(rows: Rows, case: int) -> tuple[np.ndarray, list[_Block]]:
    """Return the designs of the rows that one case is fitted to, and its blocks."""
    kept = rows.complete(case)
    every = zip(rows.observed.series, rows.residuals, strict=True)
    series = [(each, residuals) for each, residuals in every if each.case == case]
    if len(kept) < LEAST_ROWS:
        where = f" for {series[0][0].label!r}" if rows.case_count > 1 else ""
        raise Unavailable(
            f"The study has {counted(len(kept), 'complete trial')}{where}, and a calibration needs "
            f"at least {LEAST_ROWS}. Run it further, or add results."
        )
    if len(kept) > _MOST_ROWS:  # the best, and an even spread of the others
        ranks = sum(np.linalg.norm(own[kept], axis=1).argsort().argsort() for _, own in series)
        best, others = np.split(kept[np.argsort(ranks)], [3 * _MOST_ROWS // 4])
        spread = np.linspace(0, len(others) - 1, _MOST_ROWS - len(best)).astype(int)
        kept = np.union1d(best, others[spread])
    blocks, points = [], sum(len(each.keys) for each, _ in series)
    for noise in sorted({each.noise for each, _ in series}):
        own = [(each, residuals[kept]) for each, residuals in series if each.noise == noise]
        residuals = np.hstack([each for _, each in own])
        most = max(_MOST_MODELLED * residuals.shape[1] // points, _MOST_MODELLED // 4)
        blocks.append(_Block.of([each for each, _ in own], residuals, most))
    return rows.designs[kept], blocks


def _observations(designs: np.ndarray, residuals: np.ndarray, noisy: bool) -> Observations:
    data = Observations.of(designs, residuals)
    free = replace(data.goals, upper=np.full(residuals.shape[1], np.inf))
    return replace(data, goals=free, noisy=np.full(residuals.shape[1], noisy))


def _errors(process: GaussianProcess, residuals: np.ndarray) -> np.ndarray:
    """Return the standardised leave-one-out errors of the half of the rows that fit best."""
    mean, variance, _ = process.leave_one_out()
    better = np.argsort(np.linalg.norm(residuals, axis=1))[: (len(residuals) + 1) // 2]
    return np.nan_to_num((process.levels[0].targets - mean) / np.sqrt(variance))[better]

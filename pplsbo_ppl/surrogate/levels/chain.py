"""Outputs that reach their level by the same links, conditioned on the rows of all those levels.

A stage is one level of the chain, with the process that it adds to the levels below it.

n, q: rows    d: columns of the cube    m: outputs    p: hyperparameters    s: stages
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.surrogate.base import Moments, in_batches
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit, batch_size, solve_into
from pplsbo_ppl.surrogate.warped.terms import Kernel, additive_grams
from pplsbo_ppl.surrogate.warped.warps import OutputWarp


class Stage(NamedTuple):
    level: int
    designs: np.ndarray  # (n, d)
    targets: np.ndarray  # (n, m) warped; NaN where there is no value
    warps: Sequence[OutputWarp]
    logs: np.ndarray  # (m, p) as a link has them

    @classmethod
    def first(cls, level: int, fit: WarpedFit, outputs: Sequence[int]) -> "Stage":
        """A level by itself is a link with a discrepancy of 1, to nothing."""
        warps = [fit.warps[output] for output in outputs]
        values = fit.data.outputs[:, outputs].T
        targets = np.array([w.apply(y) for w, y in zip(warps, values, strict=True)]).T
        logs = np.pad(fit.logs[outputs], [(0, 0), (0, 2)])
        return cls(level, fit.data.designs, targets, warps, logs)

    @classmethod
    def joined(cls, parts: Sequence["Stage"]) -> "Stage":
        """Of one level's different outputs."""
        return parts[0]._replace(
            targets=np.hstack([part.targets for part in parts]),
            warps=[warp for part in parts for warp in part.warps],
            logs=np.vstack([part.logs for part in parts]),
        )


class _Rows(NamedTuple):
    """The stages' rows in order, and then the pending ones."""

    designs: np.ndarray  # (n, d)
    stages: np.ndarray  # (n,)
    targets: np.ndarray  # (n, m)


@dataclass(frozen=True, eq=False)
class Chain:
    """A `base.Fit` of the last stage. Every stage has the first one's subspace and period."""

    stages: Sequence[Stage]
    basis: np.ndarray  # (d, k)
    period: int
    pending: tuple[tuple[int, np.ndarray], ...] = ()  # designs, by stage

    @property
    def warps(self) -> Sequence[OutputWarp]:
        return self.stages[-1].warps

    @property
    def noise(self) -> np.ndarray:
        return self._noises[:, -1]

    @property
    def fitted(self) -> np.ndarray:
        return self.stages[-1].targets - self.noise * self._solved[0][:, 0, self._own].T

    @property
    def relevance(self) -> np.ndarray:
        """The stages' own, in proportion to their shares of the variance."""
        shares = self.loadings[:, -1] ** 2 / (self.loadings[:, -1] ** 2).sum(1, keepdims=True)
        each = np.array([hyper["relevance"][:, 0] for hyper in self.hypers])
        return np.einsum("ms,smd->md", shares, each)

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        weights, whitener = self._solved
        if len(designs) > (size := batch_size(weights)):
            return in_batches(self, designs, gradients, size)
        kernels = self._kernels(designs)
        cross, prior = self._cross(kernels, -1), self._prior(kernels, -1, -1)
        whitened = cross @ whitener
        variance = np.maximum(prior - np.vecdot(whitened, whitened), 0) + JITTER * prior
        moments = Moments(np.vecdot(cross, weights).T, variance.T)
        if not gradients:
            return moments

        pulls = np.empty((2, *cross.shape))
        pulls[0], pulls[1] = weights, -2 * (whitened @ whitener.mT)
        total = np.zeros((*pulls.shape[:3], designs.shape[1]))
        for stage, kernel in enumerate(kernels):
            # The terms add their prior variance's slope with a weight of 1, so divide by its own.
            own, (rows, _, theirs) = self.loadings[:, -1, stage, None, None], self._seen[stage]
            own = np.where(np.abs(own) < 1e-30, 1e-30, own)
            total += own**2 * kernel.gradients(pulls[..., rows] * (theirs / own), self.basis)
        return moments._replace(gradients=total.transpose(0, 2, 1, 3))

    def joint(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, q) mean and the (m, q, q) covariance."""
        weights, whitener = self._solved
        cross = self._cross(self._kernels(designs), -1)
        whitened, additive = cross @ whitener, additive_grams(designs, designs)
        covariance = -whitened @ whitened.mT
        for stage, hyper in enumerate(self.hypers):
            points = self._points(designs, hyper)
            prior = Kernel(hyper, Pair(points, points, additive, self.period)).matrix
            covariance += self.loadings[:, -1, stage, None, None] ** 2 * prior
        return np.vecdot(cross, weights), covariance

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        sampled = np.empty((draws, len(designs), len(self.warps)))
        for output in range(len(self.warps)):
            mean, covariance = (part[0] for part in self.take(output).joint(designs))
            sampled[..., output] = rng.multivariate_normal(
                mean, covariance, draws, "ignore", method="eigh"
            )
        return sampled

    def condition(self, pending: np.ndarray, level: int | None = None) -> "Chain":
        """Designs at a `level` that is not in the chain say nothing."""
        stage = self._stage_of(level)
        if stage is None or not len(pending):
            return self
        return replace(self, pending=(*self.pending, (stage, pending)))

    def leave_one_out(self) -> Moments:
        """Of the last level's rows. A design's results at cheaper levels stay in."""
        (weights, whitener), targets = self._solved, self.stages[-1].targets
        precision = np.where(np.isfinite(targets), (whitener[:, self._own] ** 2).sum(2).T, np.nan)
        return Moments(targets - weights[:, 0, self._own].T / precision, 1 / precision)

    def variance_reduction(self, designs: np.ndarray, level: int) -> np.ndarray:
        """(q, m) the variance that a design would lose by its own result at `level`."""
        stage = self._stage_of(level)
        if stage is None:
            return np.zeros((len(designs), len(self.warps)))
        kernels = self._kernels(designs)
        last, asked = (self._cross(kernels, at) @ self._solved[1] for at in (-1, stage))
        covariance = self._prior(kernels, -1, stage) - np.vecdot(last, asked)
        prior = self._prior(kernels, stage, stage)
        variance = np.maximum(prior - np.vecdot(asked, asked), 0) + JITTER * prior
        return (covariance**2 / (variance + self._noises[:, stage, None])).T

    def take(self, output: int) -> "Chain":
        one = slice(output, output + 1)
        stages = [
            stage._replace(
                targets=stage.targets[:, one], warps=stage.warps[one], logs=stage.logs[one]
            )
            for stage in self.stages
        ]
        return replace(self, stages=stages)

    @cached_property
    def loadings(self) -> np.ndarray:
        """(m, s, s) how much of each stage's process, by column, is in each stage's function."""
        logs = np.array([stage.logs[:, -2:] for stage in self.stages])
        loadings = np.zeros((logs.shape[1], len(logs), len(logs)))
        for stage, (discrepancy, rho) in enumerate(logs.mT):
            loadings[:, stage] = rho[:, None] * loadings[:, stage - 1]
            loadings[:, stage, stage] = np.exp(discrepancy)
        return loadings

    @cached_property
    def hypers(self) -> list[Hyper]:
        """For each stage, each (m, 1, …)."""
        found = (layout_of(*self.basis.shape).hyper(stage.logs) for stage in self.stages)
        return [{name: np.ascontiguousarray(v) for name, v in hyper.items()} for hyper in found]

    @cached_property
    def _noises(self) -> np.ndarray:
        return np.hstack([hyper["noise"][:, 0] ** 2 for hyper in self.hypers])

    @cached_property
    def _rows(self) -> _Rows:
        parts = [(at, stage.designs, stage.targets) for at, stage in enumerate(self.stages)]
        parts += [(at, x, np.full((len(x), len(self.warps)), np.nan)) for at, x in self.pending]
        stages, designs, targets = zip(*parts, strict=True)
        return _Rows(
            np.concat(designs), np.repeat(stages, [*map(len, designs)]), np.concat(targets)
        )

    @property
    def _own(self) -> slice:
        """The last stage's rows."""
        start = sum(len(stage.designs) for stage in self.stages[:-1])
        return slice(start, start + len(self.stages[-1].designs))

    @cached_property
    def _seen(self) -> list[tuple[np.ndarray, Points, np.ndarray]]:
        """For each stage's process, the rows that it is in, as points, with (m, 1, n) loadings."""
        seen = []
        for stage, hyper in enumerate(self.hypers):
            rows = np.flatnonzero(self._rows.stages >= stage)
            loadings = self.loadings[:, None, self._rows.stages[rows], stage]
            seen.append((rows, self._points(self._rows.designs[rows], hyper), loadings))
        return seen

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        """(m, 1, n) K⁻¹ times the targets, and an (m, n, n) square root of K⁻¹."""
        designs, stages, targets = self._rows
        additive, (count, outputs) = additive_grams(designs, designs), targets.shape
        grams = [additive[:, rows][:, :, rows] for rows, _, _ in self._seen]
        weights, whitener = np.zeros((outputs, 1, count)), np.zeros((outputs, count, count))
        for output, values in enumerate(targets.T):
            matrix = np.zeros((count, count))
            for stage, (rows, points, loadings) in enumerate(self._seen):
                hyper = {name: each[output] for name, each in self.hypers[stage].items()}
                own = points._replace(warped=points.warped[output], squares=points.squares[output])
                part = Kernel(hyper, Pair(own, own, grams[stage], self.period)).matrix
                if stage:
                    matrix[np.ix_(rows, rows)] += part * loadings[output] * loadings[output].T
                else:
                    matrix = part * loadings[output] * loadings[output].T
            noises, pending = self._noises[output, stages], count - self._own.stop
            solve_into(weights[output, 0], whitener[output], matrix, noises, values, pending)
        return weights, whitener

    def _stage_of(self, level: int | None) -> int | None:
        levels = [stage.level for stage in self.stages]
        return (
            len(levels) - 1 if level is None else levels.index(level) if level in levels else None
        )

    def _points(self, designs: np.ndarray, hyper: Hyper) -> Points:
        return Points.of(designs, (designs - 0.5) @ self.basis, hyper)

    def _kernels(self, designs: np.ndarray) -> list[Kernel]:
        additive = additive_grams(designs, self._rows.designs)
        return [
            Kernel(
                hyper, Pair(self._points(designs, hyper), seen, additive[..., rows], self.period)
            )
            for hyper, (rows, seen, _) in zip(self.hypers, self._seen, strict=True)
        ]

    def _cross(self, kernels: Sequence[Kernel], stage: int) -> np.ndarray:
        """(m, q, n) the prior covariance of a stage's function with the rows."""
        cross = np.zeros_like(kernels[0].matrix)
        for at, (kernel, (rows, _, theirs)) in enumerate(zip(kernels, self._seen, strict=True)):
            part = kernel.matrix * (self.loadings[:, stage, at, None, None] * theirs)
            cross[..., rows if at else slice(None)] += part
        return cross

    def _prior(self, kernels: Sequence[Kernel], one: int, other: int) -> np.ndarray:
        """(m, q) the prior covariance of two stages' functions at the same designs."""
        products = self.loadings[:, one] * self.loadings[:, other]
        return np.einsum("ms,smq->mq", products, [kernel.variance for kernel in kernels])

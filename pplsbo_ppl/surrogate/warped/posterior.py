"""Every output's Gaussian process, conditioned on its rows, in warped units.

n, q: rows    d: columns of the cube    k: latents    m: outputs    p: hyperparameters
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.base import Data, Moments, in_batches
from pplsbo_ppl.surrogate.settings import WarpedTuning
from pplsbo_ppl.surrogate.warped.accelerator import MARGINS, layout_of
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.model import Presumed
from pplsbo_ppl.surrogate.warped.terms import Kernel, additive_grams
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span

_BLOCK = 2**15  # covariances at a time, so that they stay in the cache


class _Solved(NamedTuple):
    rows: Points
    weights: np.ndarray  # (m, 1, n) K⁻¹ times the targets
    whitener: np.ndarray  # (m, n, n) its product with its transpose is K⁻¹


@dataclass(frozen=True, eq=False)
class WarpedFit:
    """See `base.Fit`. Nothing is factorised until a prediction needs it."""

    data: Data
    subspace: CrossFit
    logs: np.ndarray  # (m, p)
    period: int
    presumed: Sequence[Presumed]
    additive: np.ndarray  # (2, n, n)
    tuning: WarpedTuning
    pending: int = 0  # so many of the last rows have no values, but lower the variance

    @cached_property
    def warps(self) -> list[OutputWarp]:
        warps = []
        for output, column in enumerate(self.data.outputs.T):
            span = Span.of(values := column[np.isfinite(column)])
            below, above = (self._hyper[name][output, 0, 0] for name in MARGINS)
            warps.append(OutputWarp.of(span.apply(values).clip(0, 1), below, above, span))
        return warps

    @property
    def noise(self) -> np.ndarray:
        return self._hyper["noise"][:, 0, 0] ** 2

    @property
    def fitted(self) -> np.ndarray:
        return self._targets - self.noise * self._solved.weights[:, 0].T

    @property
    def relevance(self) -> np.ndarray:
        return self._hyper["relevance"][:, 0]

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        if len(designs) > (size := batch_size(self._solved.weights)):
            return in_batches(self, designs, gradients, size)

        rows, weights, whitener = self._solved
        kernel = self._kernel(self._points(designs), rows)
        whitened = kernel.matrix @ whitener
        variance = np.maximum(kernel.variance - np.vecdot(whitened, whitened), 0)
        moments = Moments(
            np.vecdot(kernel.matrix, weights).T, (variance + JITTER * kernel.variance).T
        )
        if not gradients:
            return moments

        pulls = np.empty((2, *kernel.matrix.shape))
        pulls[0], pulls[1] = weights, -2 * (whitened @ whitener.mT)
        total = kernel.gradients(pulls, self.subspace.basis)
        return moments._replace(gradients=total.transpose(0, 2, 1, 3))

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        rows, weights, whitener = self._solved
        points = self._points(designs)
        across, among = additive_grams(designs, rows.designs), additive_grams(designs, designs)
        sampled = np.empty((draws, len(designs), len(whitener)))
        for output in range(len(whitener)):
            hyper, left, right = self._of_output(output, points, rows)
            cross = Kernel(hyper, Pair(left, right, across, self.period)).matrix
            whitened = cross @ whitener[output]
            prior = Kernel(hyper, Pair(left, left, among, self.period)).matrix
            errors = rng.multivariate_normal(
                np.zeros(len(designs)),
                prior - whitened @ whitened.T,
                draws,
                "ignore",
                method="eigh",
            )
            sampled[..., output] = cross @ weights[output, 0] + errors
        return sampled

    def condition(self, pending: np.ndarray) -> "WarpedFit":
        if not len(pending):
            return self
        designs = np.concat([self.data.designs, pending])
        gaps = np.full((len(pending), len(self.logs)), np.nan)
        data = self.data._replace(designs=designs, outputs=np.concat([self.data.outputs, gaps]))
        border = additive_grams(pending, designs)
        additive = np.block([[self.additive, border.mT[:, : -len(pending)]], [border]])
        return replace(self, data=data, additive=additive, pending=self.pending + len(pending))

    def leave_one_out(self) -> Moments:
        """The hyperparameters are held, and each row has the scores of a fit that left it out."""
        _, weights, whitener = self._solve(self.subspace.scores(self.data.designs))
        precision = np.where(np.isfinite(self._targets), (whitener**2).sum(axis=2).T, np.nan)
        return Moments(self._targets - weights[:, 0].T / precision, 1 / precision)

    @cached_property
    def _hyper(self) -> Hyper:
        """Each (m, 1, …)."""
        hyper = layout_of(*self.subspace.basis.shape).hyper(self.logs)
        return {name: np.ascontiguousarray(values) for name, values in hyper.items()}

    @cached_property
    def _targets(self) -> np.ndarray:
        return np.array(
            [w.apply(y) for w, y in zip(self.warps, self.data.outputs.T, strict=True)]
        ).T

    @cached_property
    def _solved(self) -> _Solved:
        return self._solve((self.data.designs - 0.5) @ self.subspace.basis)

    def _solve(self, scores: np.ndarray) -> _Solved:
        rows = Points.of(self.data.designs, scores, self._hyper)
        count, outputs = self._targets.shape
        weights, whitener = np.zeros((outputs, 1, count)), np.zeros((outputs, count, count))
        for output, targets in enumerate(self._targets.T):
            hyper, own = self._of_output(output, rows)
            matrix = Kernel(hyper, Pair(own, own, self.additive, self.period)).matrix
            noises = np.full(count, self.noise[output])
            solve_into(weights[output, 0], whitener[output], matrix, noises, targets, self.pending)
        return _Solved(rows, weights, whitener)

    def _points(self, designs: np.ndarray) -> Points:
        return Points.of(designs, (designs - 0.5) @ self.subspace.basis, self._hyper)

    def _kernel(self, left: Points, right: Points) -> Kernel:
        additive = additive_grams(left.designs, right.designs)
        return Kernel(self._hyper, Pair(left, right, additive, self.period))

    def _of_output(self, output: int, *points: Points) -> tuple:
        """One output's hyperparameters, and its view of each of `points`."""
        own = (Points(p.designs, p.warped[output], p.squares[output], p.scores) for p in points)
        return {name: values[output] for name, values in self._hyper.items()}, *own


def batch_size(weights: np.ndarray) -> int:
    """How many designs to predict at a time."""
    return max(16, _BLOCK // weights.size)


def solve_into(
    weights: np.ndarray,
    whitener: np.ndarray,
    matrix: np.ndarray,
    noises: np.ndarray,
    targets: np.ndarray,
    pending: int,
) -> None:
    """Fill one output's zeroed (n,) `weights` and (n, n) `whitener`. A row with no target is left
    out, except that the last `pending` rows lower the variance."""
    known, count = np.flatnonzero(np.isfinite(targets)), len(targets)
    kept, seen = np.r_[known, count - pending : count], slice(len(known))
    factor = _factorised(matrix if len(kept) == count else matrix[np.ix_(kept, kept)], noises[kept])
    weights[known] = lapack.dpotrs(factor[seen, seen], targets[known], True)[0]
    whitener[kept, : len(kept)] = lapack.dtrtri(factor, lower=True)[0].T


def _factorised(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    for jitter in JITTER * 100.0 ** np.arange(6):
        factor, failed = lapack.dpotrf(matrix + np.diag(noise + jitter * matrix.diagonal()), True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")

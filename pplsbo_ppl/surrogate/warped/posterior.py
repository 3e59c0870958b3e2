"""The default surrogate's posterior: an autoregressive multi-fidelity Gaussian process.

Each level's function is `rho` times that of the level below, plus a process of its own, its
discrepancy. A study without levels of fidelity has one level, which is its own process alone.

n, q: rows    d: columns of the cube    m: outputs    p: hyperparameters    s: levels
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.base import Moments, in_batches
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.model import PriorOptions
from pplsbo_ppl.surrogate.warped.terms import Kernel, additive_grams
from pplsbo_ppl.surrogate.warped.warps import OutputWarp

_BLOCK = 2**15  # covariances at a time, so that they stay in the cache


class Level(NamedTuple):
    """One level's rows, and the hyperparameters of its own process."""

    context: int
    designs: np.ndarray  # (n, d)
    targets: np.ndarray  # (n, m) the warped outputs; NaN where there is no value
    warps: Sequence[OutputWarp]
    priors: Sequence[PriorOptions]
    logs: np.ndarray  # (m, p) of the kernel's hyperparameters
    amplitude: np.ndarray  # (m,) of its own process; 1 at the first level
    rho: np.ndarray  # (m,) 0 at the first level

    def take(self, outputs: Sequence[int]) -> "Level":
        warps, priors = [self.warps[j] for j in outputs], [self.priors[j] for j in outputs]
        arrays = (each[outputs] for each in (self.logs, self.amplitude, self.rho))
        return Level(self.context, self.designs, self.targets[:, outputs], warps, priors, *arrays)


class _Solved(NamedTuple):
    """The factorised covariance K of the rows: every level's in order, and then the pending."""

    points: list[Points]  # the rows, as each level's kernel sees them
    weights: np.ndarray  # (m, 1, n) K⁻¹ times the targets
    whitener: np.ndarray  # (m, n, n) its product with its transpose is K⁻¹


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A `Posterior` of the last level. Nothing is factorised until a prediction needs it."""

    levels: Sequence[Level]
    subspace: CrossFit  # found from the first level's rows, as the `period` was
    period: int
    zeros: Array = 0.0  # (d,) see `with_column_warps`
    known_grams: np.ndarray | None = None  # `additive_grams` of the first rows, if at hand
    pending: tuple[tuple[int, np.ndarray], ...] = ()  # places in `levels`, with their designs

    @property
    def warps(self) -> Sequence[OutputWarp]:
        return self.levels[-1].warps

    @property
    def noise(self) -> np.ndarray:
        return self._noises[:, -1]

    @property
    def relevance(self) -> np.ndarray:
        """The levels' own, in proportion to their shares of the variance."""
        variances = self._loadings[:, -1] ** 2
        shares = variances / variances.sum(axis=1, keepdims=True)
        return np.einsum("ms,smd->md", shares, [hyper["relevance"][:, 0] for hyper in self._hypers])

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(level.context for level in self.levels)

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        _, weights, whitener = self._solved
        if len(designs) > (size := max(16, _BLOCK // weights.size)):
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
        return moments._replace(gradients=self._gradients(kernels, pulls).transpose(0, 2, 1, 3))

    def joint(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (m, q) mean and the (m, q, q) covariance."""
        mean, covariance = zip(*self.joints(designs), strict=True)
        return np.array(mean), np.array(covariance)

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        sampled = [
            rng.multivariate_normal(mean, covariance, draws, "ignore", method="eigh")
            for mean, covariance in self.joints(designs)
        ]
        return np.stack(sampled, axis=-1)

    def condition(self, pending: Observations) -> Self:
        """Rows in a context that it has not learnt from say nothing."""
        added = [
            (place, designs)
            for place, context in enumerate(self.sources)
            if len(designs := pending.designs[pending.contexts == context])
        ]
        return replace(self, pending=(*self.pending, *added)) if added else self

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        if context not in self.sources:
            return np.zeros((len(designs), len(self.warps)))
        place, kernels = self.sources.index(context), self._kernels(designs)
        last, asked = (self._cross(kernels, at) @ self._solved.whitener for at in (-1, place))
        covariance = self._prior(kernels, -1, place) - np.vecdot(last, asked)
        prior = self._prior(kernels, place, place)
        variance = np.maximum(prior - np.vecdot(asked, asked), 0) + JITTER * prior
        return (covariance**2 / (variance + self._noises[:, place, None])).T

    def leave_one_out(self) -> Moments:
        """Predict each result from the others. The hyperparameters are held, and so are a design's
        results at cheaper levels. Each row has the latents of a subspace that was found without
        it."""
        _, weights, whitener = self._solve(self.subspace.scores(self._designs))
        targets, own = self.levels[-1].targets, self._last_rows
        precision = np.where(np.isfinite(targets), (whitener[:, own] ** 2).sum(axis=2).T, np.nan)
        return Moments(targets - weights[:, 0, own].T / precision, 1 / precision)

    def take(self, outputs: Sequence[int]) -> Self:
        """Keep some of the outputs."""
        if list(outputs) == list(range(len(self.warps))):
            return self
        return replace(self, levels=[level.take(outputs) for level in self.levels])

    def extended(self, level: Level) -> Self:
        """Add a dearer level."""
        return replace(self, levels=[*self.levels, level])

    @cached_property
    def _hypers(self) -> list[Hyper]:
        """For each level, each (m, 1, …)."""
        layout = layout_of(*self.subspace.basis.shape)
        found = (layout.hyper(level.logs, self.zeros) for level in self.levels)
        return [{name: np.ascontiguousarray(v) for name, v in hyper.items()} for hyper in found]

    @cached_property
    def _noises(self) -> np.ndarray:
        """(m, s)"""
        return np.hstack([hyper["noise"][:, 0] ** 2 for hyper in self._hypers])

    @cached_property
    def _loadings(self) -> np.ndarray:
        """(m, s, s) how much of each level's process, by column, is in each level's function."""
        loadings = np.zeros((len(self.warps), len(self.levels), len(self.levels)))
        for place, level in enumerate(self.levels):
            loadings[:, place] = level.rho[:, None] * loadings[:, place - 1]
            loadings[:, place, place] = level.amplitude
        return loadings

    @cached_property
    def _is_plain(self) -> bool:
        """Whether every loading is 1, so that the usual case need not multiply by them."""
        return len(self.levels) == 1 and bool((self._loadings == 1).all())

    @cached_property
    def _designs(self) -> np.ndarray:
        observed = [level.designs for level in self.levels]
        return np.concat(observed + [designs for _, designs in self.pending])

    @cached_property
    def _places(self) -> np.ndarray:
        """(n,) the place of each row's level."""
        parts = [*enumerate(level.designs for level in self.levels), *self.pending]
        return np.concat([np.full(len(designs), place) for place, designs in parts])

    @cached_property
    def _reached(self) -> list[np.ndarray | slice]:
        """For each level, the rows that its process is a part of."""
        return [slice(None), *(self._places >= at for at in range(1, len(self.levels)))]

    @property
    def _last_rows(self) -> slice:
        start = sum(len(level.designs) for level in self.levels[:-1])
        return slice(start, start + len(self.levels[-1].designs))

    @cached_property
    def _grams(self) -> np.ndarray:
        """(2, n, n) `additive_grams` of the rows."""
        known = np.empty((2, 0, 0)) if self.known_grams is None else self.known_grams
        count = known.shape[1]
        if count == len(self._designs):
            return known
        border = additive_grams(self._designs[count:], self._designs)
        return np.block([[known, border.mT[:, :count]], [border]])

    @cached_property
    def _solved(self) -> _Solved:
        return self._solve((self._designs - 0.5) @ self.subspace.basis)

    def _solve(self, scores: np.ndarray) -> _Solved:
        """Factorise, given the rows' latents. A row with no value is left out, unless pending."""
        points = [
            Points.of(self._designs[rows], scores[rows], hyper)
            for rows, hyper in zip(self._reached, self._hypers, strict=True)
        ]
        grams = [self._grams[:, rows][:, :, rows] for rows in self._reached]
        targets, count = np.concat([level.targets for level in self.levels]), len(scores)
        weights = np.zeros((len(self.warps), 1, count))
        whitener = np.zeros((len(self.warps), count, count))
        for output, values in enumerate(targets.T):
            matrix = self._covariance(output, points, grams)
            known = np.flatnonzero(np.isfinite(values))
            kept, seen = np.r_[known, len(values) : count], slice(len(known))
            if len(kept) < count:
                matrix = matrix[np.ix_(kept, kept)]
            factor = _factorised(matrix, self._noises[output, self._places[kept]])
            weights[output, 0, known] = lapack.dpotrs(factor[seen, seen], values[known], True)[0]
            whitener[output, kept, : len(kept)] = lapack.dtrtri(factor, lower=True)[0].T
        return _Solved(points, weights, whitener)

    def _covariance(self, output: int, points: list[Points], grams: list[np.ndarray]) -> np.ndarray:
        """Return (n, n) one output's prior covariance of the rows."""
        parts = [
            self._matrix(output, place, own, own, grams[place]) for place, own in enumerate(points)
        ]
        if self._is_plain:
            return parts[0]
        total = np.zeros_like(parts[0])
        for place, rows in enumerate(self._reached):
            loadings = self._loadings[output, self._places[rows], place]
            numbers = np.arange(len(total))[rows]
            total[np.ix_(numbers, numbers)] += parts[place] * np.outer(loadings, loadings)
        return total

    def _matrix(
        self, output: int, place: int, left: Points, right: Points, grams: np.ndarray
    ) -> np.ndarray:
        """Return one output's kernel at one level."""
        hyper = {name: values[output] for name, values in self._hypers[place].items()}
        pair = Pair(left.of_output(output), right.of_output(output), grams, self.period)
        return Kernel(hyper, pair).matrix

    def joints(self, designs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each output's (q,) mean and (q, q) covariance, so that one is held at a time."""
        rows, weights, whitener = self._solved
        across, among = additive_grams(designs, self._designs), additive_grams(designs, designs)
        points = [self._points(designs, hyper) for hyper in self._hypers]
        for output, loadings in enumerate(self._loadings):
            cross, prior = np.zeros(across.shape[1:]), np.zeros(among.shape[1:])
            for place, (own, reached) in enumerate(zip(points, self._reached, strict=True)):
                matrix = self._matrix(output, place, own, rows[place], across[..., reached])
                ours, theirs = loadings[-1, place], loadings[self._places[reached], place]
                cross[:, reached] += ours * theirs * matrix
                prior += ours**2 * self._matrix(output, place, own, own, among)
            whitened = cross @ whitener[output]
            yield cross @ weights[output, 0], prior - whitened @ whitened.T

    def _points(self, designs: np.ndarray, hyper: Hyper) -> Points:
        return Points.of(designs, (designs - 0.5) @ self.subspace.basis, hyper)

    def _kernels(self, designs: np.ndarray) -> list[Kernel]:
        """Return each level's kernel between the designs and the rows that it reaches."""
        grams = additive_grams(designs, self._designs)
        levels = zip(self._hypers, self._solved.points, self._reached, strict=True)
        return [
            Kernel(hyper, Pair(self._points(designs, hyper), points, grams[..., rows], self.period))
            for hyper, points, rows in levels
        ]

    def _row_loadings(self, place: int) -> np.ndarray:
        """Return (m, 1, any) loadings of one level's process, in the rows that it reaches."""
        return self._loadings[:, None, self._places[self._reached[place]], place]

    def _cross(self, kernels: Sequence[Kernel], place: int) -> np.ndarray:
        """Return (m, q, n) the prior covariance of one level's function with the rows."""
        if self._is_plain:
            return kernels[0].matrix
        cross = np.zeros_like(kernels[0].matrix)
        for at, kernel in enumerate(kernels):
            ours = self._loadings[:, place, at, None, None]
            cross[..., self._reached[at]] += kernel.matrix * (ours * self._row_loadings(at))
        return cross

    def _prior(self, kernels: Sequence[Kernel], one: int, other: int) -> np.ndarray:
        """Return (m, q) the prior covariance of two levels' functions at the same designs."""
        if self._is_plain:
            return kernels[0].variance
        products = self._loadings[:, one] * self._loadings[:, other]
        return np.einsum("ms,smq->mq", products, [kernel.variance for kernel in kernels])

    def _gradients(self, kernels: Sequence[Kernel], pulls: np.ndarray) -> np.ndarray:
        """Return (2, m, q, d) gradients of the mean and the variance, from their slopes
        by `_cross`."""
        basis = self.subspace.basis
        if self._is_plain:
            return kernels[0].gradients(pulls, basis)
        total = np.zeros((*pulls.shape[:3], len(basis)))
        for place, kernel in enumerate(kernels):
            # A kernel adds its prior variance's slope with a weight of 1, so divide by ours first.
            ours = self._loadings[:, -1, place, None, None]
            ours = np.where(np.abs(ours) < 1e-30, 1e-30, ours)
            weights = pulls[..., self._reached[place]] * (self._row_loadings(place) / ours)
            total += ours**2 * kernel.gradients(weights, basis)
        return total


def _factorised(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, with as little jitter as will do."""
    for jitter in JITTER * 100.0 ** np.arange(6):
        factor, failed = lapack.dpotrf(matrix + np.diag(noise + jitter * matrix.diagonal()), True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")

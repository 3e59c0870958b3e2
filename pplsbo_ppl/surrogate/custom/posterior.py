"""A user's model behind the surrogate protocol, by predictive sampling.

Each draw from the posterior gives "f" a mean and a variance, and the law of total variance joins
them. The posterior speaks of the standardised output, whichever units its model sees.

n: rows    q: designs    d: columns of the cube    s: draws from the posterior
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.surrogate.base import Moments, in_batches
from pplsbo_ppl.surrogate.custom.inference import infer
from pplsbo_ppl.surrogate.custom.program import Arguments, Program, program_of
from pplsbo_ppl.surrogate.prediction import Standardisation
from pplsbo_ppl.surrogate.quantiles import Quantiles
from pplsbo_ppl.surrogate.settings import Surrogate

_BATCH = 16  # designs at a time, so that one compilation serves every call
_DRAWS = 256
_RESULTS = 8192  # draws of a result, for its quantiles
_PROCESS_DRAWS = 32  # a joint model has most of its spread within each draw, and is dear
# A model that is exactly right is surer than its fit and the maximiser are accurate. Without this
# much variance, its designs keep no margin and can miss a limit by rounding, again and again.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class CustomModel:
    surrogate: Surrogate
    relaxation: Relaxation | None = None  # if it sees the user's own units
    rough: bool = False  # for a search, which can use a poorer approximation than a reader can

    def check(self, dim: int) -> None:
        """Refuse a model that cannot serve for designs of `dim` columns."""
        columns = self.inputs(np.zeros((1, dim))).shape[1]
        rows = 11 if 3 <= columns <= 7 else 5  # so that no other length is mistaken for the rows
        program_of(self.surrogate, rows, columns)

    def fit(
        self, designs: np.ndarray, values: np.ndarray, key: int = 0, context: int = 0
    ) -> "CustomPosterior":
        """Take (n, d) designs and their (n,) values, which are NaN where there is none."""
        known = np.isfinite(values)
        warp = Standardisation.of(values[known])
        return CustomPosterior(self, designs, warp.apply(values), known, warp, key, context)

    def inputs(self, designs: np.ndarray) -> np.ndarray:
        return self.relaxation(designs) if self.relaxation else designs


@dataclass(frozen=True, eq=False)
class CustomPosterior:
    """A `Posterior` of one output. Nothing is inferred until a prediction needs it."""

    model: CustomModel
    designs: np.ndarray  # (n, d)
    targets: np.ndarray  # (n,) standardised; NaN where there is no value
    real: np.ndarray  # (n,) whether a target is a result, and not a fantasy
    warp: Standardisation
    key: int
    context: int

    @property
    def warps(self) -> list[Standardisation]:
        return [self.warp]

    @cached_property
    def noise(self) -> np.ndarray:
        """The expected square of a residual: one figure for the search, which counts any misfit."""
        mean, variance, _ = self.moments(self.designs)
        return ((self.targets[:, None] - mean) ** 2 + variance)[self.real].mean(axis=0)

    @property
    def sources(self) -> tuple[int, ...]:
        return (self.context,)

    @property
    def relevance(self) -> np.ndarray:
        return np.ones((1, self.designs.shape[1]))

    @in_float64
    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        if len(designs) > _BATCH:
            return in_batches(self, designs, gradients, _BATCH)
        padded = np.resize(designs, (_BATCH, designs.shape[1]))
        run = self.program.compiled_over(Program.gradients if gradients else Program.moments)
        found = run(self._draws, self.arguments, self.model.inputs(padded), 0)
        each = found[0] if gradients else found  # (s, 2, q)
        usable = np.isfinite(each).all(axis=1)  # rounding can spoil a draw's factorisation
        with np.errstate(invalid="ignore"):
            shares = usable / usable.sum(axis=0)
        means, variances = np.where(usable, each.swapaxes(0, 1), 0)
        mean = (shares * means).sum(axis=0)
        variance = (shares * (variances + (means - mean) ** 2)).sum(axis=0)
        slopes = None
        if gradients:
            by_mean, by_variance = np.nan_to_num(found[1], posinf=0, neginf=0).swapaxes(0, 1)
            by_variance += 2 * (means - mean)[..., None] * by_mean
            slopes = (shares[..., None] * [by_mean, by_variance]).sum(axis=1)
            if self.model.relaxation:
                slopes = self.model.relaxation.pull_back(padded, slopes)
            slopes = slopes[:, : len(designs), None]
        kept = slice(len(designs)), None
        moments = Moments(mean[kept] - self.units.centre, variance[kept], slopes)
        moments = moments.scaled(1 / self.units.spread)
        return moments._replace(variance=moments.variance + _LEAST_VARIANCE)

    @in_float64
    def quantiles(self, designs: np.ndarray) -> Quantiles:
        """Predict a result at each design from the observed site, in the user's units."""
        vectors, tables = self._draws, []
        run = self.program.compiled_over(Program.results, _RESULTS // len(vectors))
        least = np.sqrt(_LEAST_VARIANCE) * np.random.default_rng(0).normal(size=(_RESULTS, 1))
        for batch in np.split(designs, range(_BATCH, len(designs), _BATCH)):
            padded = np.resize(batch, (_BATCH, designs.shape[1]))
            drawn = run(vectors, self.arguments, self.model.inputs(padded), 0)
            drawn = self.units.apply(np.concat(drawn)[:, : len(batch)])
            drawn = np.where(np.isfinite(drawn), drawn + least[: len(drawn)], np.nan)
            tables.append(Quantiles.of(self.warp.undo(drawn)).table)
        return Quantiles(np.concat(tables))

    @in_float64
    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        run, tests = self.program.compiled(Program.draw), self.model.inputs(designs)
        vectors = self._all_draws[np.resize(rng.permutation(len(self._all_draws)), draws)]
        found = [run(vector, self.arguments, tests, rng.integers(2**31)) for vector in vectors]
        return self.units.apply(np.array(found))[..., None]

    def condition(self, pending: Observations) -> "CustomPosterior":
        """Fit again, since a parametric model learns through its parameters alone."""
        added = pending.designs[pending.contexts == self.context]
        if not len(added):
            return self
        designs = np.concat([self.designs, added])
        targets = np.r_[self.targets, self.moments(added).mean[:, 0]]
        real = np.r_[self.real, np.zeros(len(added), bool)]
        return replace(self, designs=designs, targets=targets, real=real)

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        variance = self.moments(designs).variance
        return variance**2 / (variance + self.noise) if context == self.context else 0 * variance

    def leave_one_out(self) -> Moments:
        """Predict each result from the others, by truncated importance sampling."""
        densities, drawn = self.left_out(self._all_draws, draws=32)
        weights = softmax(np.nan_to_num(-densities, nan=-np.inf), axis=0)
        weights = weights.clip(max=len(weights) ** -0.5)
        drawn = np.nan_to_num(drawn)
        mean = np.average(drawn.mean(axis=1), axis=0, weights=weights)
        variance = np.average(((drawn - mean) ** 2).mean(axis=1), axis=0, weights=weights)
        found = np.full((2, len(self.targets), 1), np.nan)
        found[:, np.isfinite(self.targets), 0] = mean, variance
        return Moments(*found)

    @in_float64
    def left_out(self, vectors: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Given each of `vectors` and the other rows, the log density (s, n) of each standardised
        target, which is 0 if the model masks it, and (s, draws, n) draws of it."""
        run = self.program.compiled_over(Program.left_out, draws)
        densities, drawn = run(vectors, self.arguments, 0)
        densities = np.where(densities == 0, 0, densities + np.log(self.units.spread))
        return densities, self.units.apply(drawn)

    @property
    def units(self) -> Standardisation:
        """From the model's units to the fit's."""
        return self.warp if self.model.relaxation else Standardisation(0.0, 1.0)

    @cached_property
    def arguments(self) -> Arguments:
        known = np.isfinite(self.targets)
        inputs = self.model.inputs(self.designs[known])
        return Arguments(inputs, self.units.undo(self.targets[known]))

    @cached_property
    def program(self) -> Program:
        return program_of(self.model.surrogate, *self.arguments.inputs.shape)

    @cached_property
    def _all_draws(self) -> np.ndarray:
        engine, rng = self.model.surrogate.inference, np.random.default_rng(self.key)
        found = infer(self.program, self.arguments, engine, rng, _DRAWS, rough=self.model.rough)
        if found.warning:
            warnings.warn(found.warning, stacklevel=2)
        return np.concat(found.draws)

    @cached_property
    def _draws(self) -> np.ndarray:
        """Pairs of neighbours, evenly spread: those of the Laplace approximation are mirrored."""
        draws, count = self._all_draws, _DRAWS if self.program.independent_rows else _PROCESS_DRAWS
        firsts = 2 * np.linspace(0, len(draws) // 2, count // 2, endpoint=False).astype(int)
        return draws if len(draws) <= count else draws[np.r_[firsts, firsts + 1]]

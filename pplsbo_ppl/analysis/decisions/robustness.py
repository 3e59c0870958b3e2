"""Whether a design still passes when it is made with errors, and the best design that does.

Each variable is off by a uniform error, or by one from a distribution. A perturbed design has to
keep every constraint, but may leave the bounds, which only told the search where to look. The
errors are sampled as uncertain inputs are, round each limit's worst point.

q: perturbed designs    d: columns of the cube    m: outputs    p: pieces
"""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from pplsbo_ppl.analysis.decisions.left_out import LeftOut
from pplsbo_ppl.analysis.decisions.questions import Neighbourhood
from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.quantities.tails import Tail
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.prediction import NINETY, unwarped

if TYPE_CHECKING:
    from pplsbo_ppl.surrogate.widening import ForReaders

_PERTURBED = 1024  # designs in a sample
_FEWER, _MANY_COLUMNS = 512, 100  # the same, where the cube has more than so many columns
_DRAWS = 8  # of the surrogate's errors, independent for each perturbed design
_SHARED_DRAWS = 40  # of errors that all those designs share, which give the interval
_STEP = 1e-4  # of the finite differences in the scores
_ROUNDING = 1e-9  # by which a limit may be exceeded
_UNDEFINED = 1e3  # the value that an undefined limit is given
_INDEX, _RARE_INDEX = 1.0, 2.7  # at which the errors are sampled, and again if failures are rare
_RARE = 0.98  # as a probability of passing
_LEAST_ERROR = 2e-4  # of a sampled chance
_TRIES = 6  # of back-offs, to find a robust design
_LEAST_REACH, _GROWTH = 1e-3, 4  # of the box that is searched, first as wide as a tolerance


class Assessment(NamedTuple):
    params: dict[str, Any]  # flat
    objectives: dict[str, float]  # predicted for the design as drawn
    probability: float
    low: float  # the ends of a 90% interval
    high: float
    limits: pd.DataFrame  # those that may be broken, likeliest first
    tolerances: pd.DataFrame  # most to blame first


class _Batch(NamedTuple):
    """One design's perturbations, and what the surrogate makes of them."""

    params: dict[str, Any]
    tail: Tail  # has their scores and their weights
    designs: np.ndarray  # (q, d)
    mean: np.ndarray  # (q, m) on the posterior's scales
    sd: np.ndarray  # (q, m)
    others: np.ndarray  # (q,) whether a limit that has no model breaks
    broken: np.ndarray  # (draws, q, p + 1) with those last

    @property
    def probability(self) -> float:
        return 1 - self.chance(self.broken)

    def chance(self, broken: np.ndarray) -> float:
        """Return the chance of breaking any of some limits, given (…, q, any) which break."""
        return float(np.mean(broken.any(axis=-1) @ self.tail.weights).clip(0, 1))


class ToleranceAnalysis:
    def __init__(
        self,
        around: Neighbourhood,
        tolerances: Tolerances,
        seed: int,
        whole: Observations | None = None,
    ) -> None:
        """`whole` has every output, if only some have a model."""
        self.around, self.tolerances, self.seed = around, tolerances, seed
        self.region, self.pieces = around.region, around.pieces
        self.problem = self.pieces.quantities.data.problem
        self.posterior = cast("ForReaders", self.pieces.quantities.posterior)
        modelled = self.pieces.quantities.goals.outputs
        self._left_out = None if whole is None else LeftOut(whole, modelled, around.centre)
        self._count = _PERTURBED if self.region.dim <= _MANY_COLUMNS else _FEWER
        self._columns = [self.region.columns[name].start for name in tolerances.amounts]
        # With no limit at all, the objective stands in to place the samples.
        self._limits_at = np.flatnonzero(~around.is_objective | around.is_objective.all())
        # What an exact simulator's model calls noise is detail that it cannot follow.
        self._roughness = np.sqrt(self.posterior.noise) * ~self.pieces.quantities.data.noisy_outputs

    def assess(self, params: Mapping[str, Any]) -> Assessment:
        batch, rng = self._perturbed(dict(params)), np.random.default_rng(self.seed)
        outputs = qmc.LatinHypercube(batch.mean.shape[1], rng=rng).random(_SHARED_DRAWS)
        fails = [batch.chance(self._broken(batch, each, rng)) for each in special.ndtri(outputs)]
        probability = batch.probability
        names = [objective.name for objective in self.problem.objectives]
        error = np.quantile(1 - np.array(fails), [0.05, 0.95]) - probability
        deviations = batch.broken.any(axis=2).mean(axis=0) - (1 - probability)
        sampling = NINETY * np.hypot(np.linalg.norm(batch.tail.weights * deviations), _LEAST_ERROR)
        below, above = np.hypot((error * [-1, 1]).clip(0), sampling).tolist()
        objectives = self.around.objectives(self.region.encode([params])[0])
        return Assessment(
            batch.params,
            dict(zip(names, objectives.tolist(), strict=True)),
            probability,
            max(probability - below, 0.0),
            min(probability + above, 1.0),
            self._limits(batch),
            self._blame(batch),
        )

    def robust(self, params: Mapping[str, Any], wanted: float) -> dict[str, Any] | None:
        """Find the best design that passes with this probability, which may be `params` itself.

        Every limit is backed off by the same number of its own standard deviations, which is raised
        or lowered until the perturbed designs pass often enough. It stays nearby if it can, since
        far from the trials an optimiser finds the surrogate's errors.
        """
        batch = self._perturbed(dict(params))
        if batch.probability >= wanted and not self.problem.objection(params):
            return batch.params
        around, start, found = self.around, self.around.centre, None
        below, above, margin = 0.0, np.inf, max(float(special.ndtri(wanted)), 0.1)
        reach = max(_LEAST_REACH, np.ptp(batch.designs, axis=0).max())
        target = wanted + 0.05 * (1 - wanted)
        for _ in range(_TRIES):
            scatter = np.zeros(len(self.pieces))
            scatter[self._limits_at] = batch.tail.variances
            back_off = BackOff(NINETY, margin, scatter * ~around.is_objective)
            while not (solution := around.best(start, back_off, reach)).holds and reach < 1:
                reach *= _GROWTH
            if not solution.holds or not len(allowed := self.region.repair(solution.design[None])):
                above, margin = margin, (below + margin) / 2
                continue
            start = allowed[0]
            batch = self._perturbed(self.region.params(start))
            if batch.probability < wanted:
                below = margin
            else:
                above, found = margin, batch.params
                if batch.probability <= wanted + 0.15 * (1 - wanted):
                    break
            reached = special.ndtri(np.clip(batch.probability, 0.01, 0.9999))
            margin += special.ndtri(target) - reached
            margin = margin if below < margin < above else (below + above) / 2
        return found

    def _perturbed(self, params: dict[str, Any]) -> _Batch:
        batch = self._sampled(params, _INDEX)
        return self._sampled(params, _RARE_INDEX) if _RARE < batch.probability < 1 else batch

    def _sampled(self, params: dict[str, Any], index: float) -> _Batch:
        centre, dim = self.region.encode([params])[0], len(self._columns)

        def designs(scores: np.ndarray) -> np.ndarray:
            built = np.tile(centre, (len(scores), 1))
            built[:, self._columns] = self.tolerances.built(self.region, params, scores)
            return built

        @functools.lru_cache(maxsize=1)
        def outputs(packed: bytes) -> Moments:
            return _beyond_bounds(self.posterior, designs(np.frombuffer(packed).reshape(-1, dim)))

        def margins(scores: np.ndarray, gradients: bool) -> Moments:
            built = designs(scores)
            if not gradients:
                return self._margins(built, outputs(scores.tobytes()))
            nudged = scores[:, None] + _STEP * np.eye(1 + dim, dim, -1)
            moved = self.tolerances.built(self.region, params, nudged)
            found = self.around.programme.moments(built.clip(0), True).take(self._limits_at)
            assert found.gradients is not None
            slopes = found.gradients[..., self._columns] @ (moved[:, 1:] - moved[:, :1]).mT / _STEP
            return self._margins(built, outputs(scores.tobytes()))._replace(gradients=slopes)

        tail = Tail(margins, dim, index, self._count, climbs=1)
        mean, variance, _ = outputs(tail.scores.tobytes())
        built, others = designs(tail.scores), np.zeros(len(mean), bool)
        if self._left_out:
            others = self._left_out.broken(built, unwarped(self.posterior.warps, mean))
            others &= (self._margins(built, Moments(mean, variance)).mean <= _ROUNDING).all(axis=1)
        batch = _Batch(params, tail, built, mean, np.sqrt(variance), others, np.empty(0))
        rng = np.random.default_rng(self.seed)
        draws = [self._broken(batch, rng.normal(size=mean.shape), rng) for _ in range(_DRAWS)]
        return batch._replace(broken=np.array(draws))

    def _margins(self, designs: np.ndarray, outputs: Moments) -> Moments:
        """Return the limits at the outputs' medians, which place the samples."""
        values = self.around.programme.given(designs, unwarped(self.posterior.warps, outputs.mean))
        values = np.nan_to_num(values[:, self._limits_at], nan=_UNDEFINED).clip(max=_UNDEFINED)
        return Moments(values, np.zeros(values.shape))

    def _broken(self, batch: _Batch, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Tell which limits break, (q, p + 1), given independent `scores` of the errors."""
        mix = self.posterior.coupling.mix
        rough = self._roughness * mix(rng.normal(size=batch.sd.shape))
        outputs = batch.mean + mix(scores) * batch.sd + rough
        values = self.around.programme.given(batch.designs, unwarped(self.posterior.warps, outputs))
        return np.c_[~(values <= _ROUNDING) & ~self.around.is_objective, batch.others]

    def _limits(self, batch: _Batch) -> pd.DataFrame:
        labels = pd.DataFrame({"constraint": self.pieces.owners, "output": self.pieces.entries})
        labels.loc[len(labels)] = "another entry's limit", ""
        groups = labels[batch.broken.any(axis=(0, 1))].groupby([*labels], sort=False).groups
        rows = [(*key, batch.chance(batch.broken[..., at])) for key, at in groups.items()]
        table = pd.DataFrame(rows, columns=[*labels, "probability_broken"])
        return table.sort_values("probability_broken", ascending=False, ignore_index=True)

    def _blame(self, batch: _Batch) -> pd.DataFrame:
        """Return a variable's share in the scatter of each limit, weighted by how often that
        is broken."""
        chances = batch.tail.weights @ batch.broken.mean(axis=0)
        sizes = self.tolerances.at(batch.params)
        table = pd.DataFrame({"variable": [*sizes], "tolerance": [*sizes.values()]})
        table["share"] = batch.tail.blame(chances[self._limits_at])
        return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def _beyond_bounds(posterior: Posterior, designs: np.ndarray) -> Moments:
    """Below a lower bound, extend the predictions by reflecting them through that bound."""
    mean, variance, _ = posterior.moments(np.abs(designs))
    if (outside := (designs < 0).any(axis=1)).any():
        mean[outside] = 2 * posterior.moments(designs[outside].clip(0)).mean - mean[outside]
    return Moments(mean, variance)

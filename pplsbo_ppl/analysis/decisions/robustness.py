"""Whether a design still passes when it is made with errors, and the best design that does.

Each variable is off by an independent, uniform error. A perturbed design has to keep every
constraint, but may leave the bounds, which only told the search where to look.

q: perturbed designs    d: columns of the cube    m: outputs    p: pieces
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from pplsbo_ppl.analysis.decisions.questions import NINETY, Neighbourhood
from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.surrogate.prediction import unwarped

if TYPE_CHECKING:
    from pplsbo_ppl.surrogate.widening import Widened

_PERTURBED, _FEWER, _MANY_COLUMNS = 1024, 256, 100
_DRAWS = 8  # of the surrogate's errors, independent for each perturbed design
_SHARED_DRAWS = 40  # of errors that all those designs share, which give the interval
_SLOPED = 16  # designs at which slopes are taken
_ROUNDING = 1e-9
_TRIES = 6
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
    designs: np.ndarray  # (q, d)
    mean: np.ndarray  # (q, m) on the posterior's scales
    sd: np.ndarray  # (q, m)
    broken: np.ndarray  # (draws * q, p)

    @property
    def probability(self) -> float:
        return float(1 - self.broken.any(axis=1).mean())


class ToleranceAnalysis:
    def __init__(self, around: Neighbourhood, tolerances: Tolerances, seed: int) -> None:
        self.around, self.tolerances, self.seed = around, tolerances, seed
        self.region, self.pieces = around.region, around.pieces
        self.problem = self.pieces.quantities.data.problem
        self.posterior = cast("Widened", self.pieces.quantities.posterior)
        count = _PERTURBED if self.region.dim <= _MANY_COLUMNS else _FEWER
        half = 2 * qmc.Sobol(self.region.dim, rng=seed).random(count // 2) - 1
        self._errors = np.concat([half, -half])
        # What an exact simulator's model calls noise is detail that it cannot follow.
        self._roughness = np.sqrt(self.posterior.noise) * ~self.pieces.quantities.data.noisy_outputs

    def assess(self, params: Mapping[str, Any]) -> Assessment:
        batch, rng = self._perturbed(dict(params)), np.random.default_rng(self.seed)
        outputs = qmc.LatinHypercube(batch.mean.shape[1], rng=rng).random(_SHARED_DRAWS)
        fails = [self._broken(batch, scores, rng).any(axis=1) for scores in special.ndtri(outputs)]
        probability = batch.probability
        names = [objective.name for objective in self.problem.objectives]
        error = np.quantile(1 - np.mean(fails, axis=1), [0.05, 0.95]) - probability
        count = len(batch.designs)
        sampling = NINETY * np.sqrt((probability * (1 - probability) + 1 / count) / count)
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
            scatter = self._scatter(batch).sum(axis=1) * ~around.is_objective
            back_off = BackOff(NINETY, margin, scatter)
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
            margin += special.ndtri(target) - special.ndtri(
                np.clip(batch.probability, 0.01, 0.9999)
            )
            margin = margin if below < margin < above else (below + above) / 2
        return found

    def _perturbed(self, params: dict[str, Any]) -> _Batch:
        designs = self.tolerances.scatter(self.region, params, self._errors)
        # Below a lower bound, extend the predictions by reflecting them through that bound.
        mean, variance, _ = self.posterior.moments(np.abs(designs))
        if (outside := (designs < 0).any(axis=1)).any():
            mean[outside] = (
                2 * self.posterior.moments(designs[outside].clip(0)).mean - mean[outside]
            )
        batch = _Batch(params, designs, mean, np.sqrt(variance), broken=np.empty(0))
        rng = np.random.default_rng(self.seed)
        draws = [self._broken(batch, rng.normal(size=mean.shape), rng) for _ in range(_DRAWS)]
        return batch._replace(broken=np.concat(draws))

    def _broken(self, batch: _Batch, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Tell which limits break, (q, p), given independent `scores` of the errors."""
        mix = self.posterior.coupling.mix
        rough = self._roughness * mix(rng.normal(size=batch.sd.shape))
        outputs = batch.mean + mix(scores) * batch.sd + rough
        values = self.around.programme.given(batch.designs, unwarped(self.posterior.warps, outputs))
        return ~(values <= _ROUNDING) & ~self.around.is_objective

    def _scatter(self, batch: _Batch) -> np.ndarray:
        """(p, d) the variance that each column's error gives each piece."""
        slopes = self.around.programme.moments(batch.designs[:_SLOPED].clip(0, 1), True).gradients
        assert slopes is not None
        return (slopes[0] ** 2).mean(axis=0) * batch.designs.var(axis=0)

    def _limits(self, batch: _Batch) -> pd.DataFrame:
        labels = pd.DataFrame({"constraint": self.pieces.owners, "output": self.pieces.entries})
        groups = labels[batch.broken.any(axis=0)].groupby([*labels], sort=False).groups
        rows = [(*key, batch.broken[:, at].any(axis=1).mean()) for key, at in groups.items()]
        table = pd.DataFrame(rows, columns=[*labels, "probability_broken"])
        return table.sort_values("probability_broken", ascending=False, ignore_index=True)

    def _blame(self, batch: _Batch) -> pd.DataFrame:
        """A variable's share in the scatter of each limit, weighted by how often that is broken."""
        scatter = self._scatter(batch)
        blame = batch.broken.mean(axis=0) @ (scatter / scatter.sum(1, keepdims=True).clip(1e-300))
        blame /= max(blame.sum(), 1e-300)
        rows = [
            (name, size, blame[self.region.columns[name].start])
            for name, size in self.tolerances.at(batch.params).items()
        ]
        table = pd.DataFrame(rows, columns=["variable", "tolerance", "share"])
        return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)

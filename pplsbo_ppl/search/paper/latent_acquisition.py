"""From the observations to the acquisition over a latent space, for the paper's methods.

n: rows    k: latent columns    m: outputs    q: latent points
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.search.acquisition import Criterion, log_acquisition
from pplsbo_ppl.search.paper.reduction import Reduction
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.surrogate.rbf.fit import fit_hyperparameters
from pplsbo_ppl.surrogate.rbf.marginal import Draws, MarginalGP

_FITTED_DRAWS = 4  # hyperparameters fitted to the latent means alone would be far too sure
_FAR = 1e6  # limits beyond this many standard deviations are as good as out of reach


def standardised(data: Observations) -> Observations:
    """Return what the paper's models learn from: the results, and then the failed rows.

    The paper models a constraint's formula itself, so these models read `values`. They and their
    limits are standardised. A failed design takes the values of its nearest result and the worst
    objective so far, which steers the search away from it.
    """
    results, scaling = data.results, Scaling.of(data.results.values)
    values = scaling.apply(results.values)
    imputed = values[cdist(data.failed.designs, results.designs).argmin(axis=1)]
    imputed[:, 0] = max(values[:, 0].max(), 1.0)
    limits = np.stack([data.goals.lower, data.goals.upper])
    with np.errstate(over="ignore"):
        lower, upper = np.where(
            np.isfinite(limits), scaling.apply(limits).clip(-_FAR, _FAR), limits
        )
    rows = data.take(np.searchsorted(data.ids, np.concat([results.ids, data.failed.ids])))
    goals = replace(data.goals, lower=lower, upper=upper)
    return replace(rows, values=np.concat([values, imputed]), goals=goals)


@dataclass(frozen=True)
class LatentAcquisition:
    """The surrogates and the acquisition, as functions of the test latent's mean."""

    training: Observations
    reduction: Reduction
    criterion: Criterion
    gp: MarginalGP
    unit: np.ndarray  # (k,) the GP works on latents divided by this
    best: float

    @classmethod
    def fit(
        cls,
        training: Observations,
        reduction: Reduction,
        criterion: Criterion,
        draw_count: int,
        warm: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit one GP to each output, starting from the hyperparameters `warm` if they suit."""
        unit = np.maximum(reduction.latents.std(axis=0), 0.3)
        means = reduction.latents / unit
        if reduction.latent_cov is None:
            draws = Draws.certain(means)
        else:
            draws = Draws.normal(
                means, reduction.latent_cov / np.outer(unit, unit), draw_count, rng
            )
        logs = fit_hyperparameters(draws.inputs[:_FITTED_DRAWS], training.values, warm)
        gp = MarginalGP(logs, draws, training.values)
        best = float(training.objective[training.feasible].min(initial=np.inf))
        return cls(training, reduction, criterion, gp, unit, best)

    def fantasising(self, pending: np.ndarray) -> Self:
        """As if the pending designs had returned what the surrogates expect of them."""
        if not len(pending):
            return self
        latents = self.reduction.encode(pending)
        expected, _ = self.predict(latents, quick=True)
        gp = self.gp.including(latents / self.unit, expected)
        feasible = self.training.goals.within(expected)
        return replace(self, gp=gp, best=float(expected[feasible, 0].min(initial=self.best)))

    def predict(self, latents: np.ndarray, quick: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Standardised means and standard deviations, (q, m); if `quick`, from a few draws."""
        return (self.gp.screen if quick else self.gp.predict)(latents / self.unit)

    def log_acquisition(self, latents: np.ndarray, quick: bool = False) -> np.ndarray:
        mean, sd = self.predict(latents, quick)
        return log_acquisition(
            self.criterion,
            mean,
            sd,
            self.best,
            self.training.goals.lower,
            self.training.goals.upper,
        )

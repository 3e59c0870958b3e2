"""From a history to the acquisition over a latent space, for the paper's methods.

n: rows    k: latent columns    m: outputs    q: latent points
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.search.acquisition import Criterion, log_acquisition
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.paper.reduction import Reduction
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.surrogate.rbf.fit import fit_hyperparameters
from pplsbo_ppl.surrogate.rbf.marginal import Draws, MarginalGP

_FITTED_DRAWS = 4  # hyperparameters fitted to the latent means alone would be far too sure
_FAR = 1e6  # limits beyond this many standard deviations are as good as out of reach


@dataclass(frozen=True)
class Training:
    """What the models learn from: the complete trials, then the failed ones.

    Its outputs are the goals' quantities, since the paper models a constraint's formula itself.
    They and their limits are standardised. A failed design takes the outputs of its nearest
    complete one and the worst objective so far, which steers the search away from it.
    """

    designs: np.ndarray
    outputs: np.ndarray
    scaling: Scaling
    limits: np.ndarray  # (2, m) lower and upper
    best: float  # the least feasible objective; infinite while there is none

    @classmethod
    def of(cls, history: History) -> Self:
        scaling = Scaling.of(history.values)
        outputs = scaling.apply(history.values)
        imputed = outputs[cdist(history.failed, history.designs).argmin(axis=1)]
        imputed[:, 0] = max(outputs[:, 0].max(), 1.0)
        limits = np.stack([history.goals.lower, history.goals.upper])
        with np.errstate(over="ignore"):
            scaled = np.where(np.isfinite(limits), scaling.apply(limits).clip(-_FAR, _FAR), limits)
        return cls(
            designs=np.concatenate([history.designs, history.failed]),
            outputs=np.concatenate([outputs, imputed]),
            scaling=scaling,
            limits=scaled,
            best=float(outputs[history.feasible, 0].min(initial=np.inf)),
        )


@dataclass(frozen=True)
class LatentAcquisition:
    """The surrogates and the acquisition, as functions of the test latent's mean."""

    training: Training
    reduction: Reduction
    criterion: Criterion
    gp: MarginalGP
    unit: np.ndarray  # (k,) the GP works on latents divided by this
    best: float

    @classmethod
    def fit(
        cls,
        training: Training,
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
        logs = fit_hyperparameters(draws.inputs[:_FITTED_DRAWS], training.outputs, warm)
        gp = MarginalGP(logs, draws, training.outputs)
        return cls(training, reduction, criterion, gp, unit, training.best)

    def fantasising(self, pending: np.ndarray) -> Self:
        """As if the pending designs had returned what the surrogates expect of them."""
        if not len(pending):
            return self
        latents = self.reduction.encode(pending)
        expected, _ = self.predict(latents, quick=True)
        gp = self.gp.including(latents / self.unit, expected)
        lower, upper = self.training.limits
        feasible = np.all((lower <= expected) & (expected <= upper), axis=1)
        return replace(self, gp=gp, best=float(expected[feasible, 0].min(initial=self.best)))

    def predict(self, latents: np.ndarray, quick: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Standardised means and standard deviations, (q, m); if `quick`, from a few draws."""
        return (self.gp.screen if quick else self.gp.predict)(latents / self.unit)

    def log_acquisition(self, latents: np.ndarray, quick: bool = False) -> np.ndarray:
        mean, sd = self.predict(latents, quick)
        return log_acquisition(self.criterion, mean, sd, self.best, *self.training.limits).value

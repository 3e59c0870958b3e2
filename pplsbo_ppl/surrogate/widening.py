"""The posterior that readers get, with intervals widened by errors on rows that it did not see.

After a search most rows have close neighbours, and the hyperparameters have seen them all, so
leaving one out flatters the fit. The rows furthest from the best are therefore predicted by refits
that start from the priors. The search itself uses the fit as it is.

n: results    q: designs    m: outputs
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.numerics.arrays import without_gaps
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.surrogate.base import Moments, Posterior
from pplsbo_ppl.surrogate.classifier import Classifier, failures_of
from pplsbo_ppl.surrogate.coupling import Coupling, Mixer
from pplsbo_ppl.surrogate.model import Fitted
from pplsbo_ppl.surrogate.prediction import NINETY, NOMINAL, Prediction
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess

_FAR_DESIGNS, _REFITS = 16, 4
_LEAST_DESIGNS = 5  # for refits
_LEAST_ROWS, _MOST_RESULTS = 100, 3000  # in a refit: rows, and beyond those, rows times outputs
_WIDEST = 20.0  # an output that was constant in a refit has errors of any size


class ForReaders(Posterior, Protocol):
    """What predictions and decisions need: a `Widened`, or a posterior that is derived from one."""

    @property
    def coupling(self) -> Mixer: ...

    @property
    def failures(self) -> Classifier | None: ...


class Unseen(NamedTuple):
    """Each result as a fit without it predicted it, before any widening. Each is (n, m)."""

    median: np.ndarray
    low: np.ndarray  # the ends of a 90% interval
    high: np.ndarray
    score: np.ndarray  # standard normal if that fit is calibrated

    @classmethod
    def of(cls, prediction: Prediction, outputs: np.ndarray) -> Self:
        quantiles = (prediction.at(score) for score in (0.0, -NINETY, NINETY))
        return cls._make([*quantiles, prediction.score(outputs)])


class Widened(Fitted):
    """Nothing is refitted until a spread is asked for. A user's model is left as it is."""

    def __init__(self, fitted: Fitted, data: Observations) -> None:
        super().__init__(fitted.levels, fitted._own)
        self.unwidened, self._data = fitted, data

    @property
    def noise(self) -> np.ndarray:
        return super().noise * self.widening**2

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        mean, variance, slopes = super().moments(designs, gradients)
        if slopes is not None:
            slopes = np.array([slopes[0], slopes[1] * self.widening[:, None] ** 2])
        return Moments(mean, variance * self.widening**2, slopes)

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        scores = self.coupling.mix(rng.normal(size=(draws, len(designs), len(self.warps))))
        drawn = np.empty(scores.shape)
        for part, outputs in zip(self.parts, self.columns, strict=True):
            if isinstance(part, GaussianProcess):
                for output, (mean, covariance) in zip(outputs, part.joints(designs), strict=True):
                    errors = scores[..., output] @ _square_root(covariance)
                    drawn[..., output] = mean + self.widening[output] * errors
            else:  # a user's model makes its own draws, which can only be put in order
                own = part.sample(designs, draws, rng)[..., 0]
                order = scores[..., outputs[0]].mean(axis=1).argsort()
                drawn[order, :, outputs[0]] = own[own.mean(axis=1).argsort()]
        return drawn

    def condition(self, pending: Observations) -> Self:
        conditioned = copy.copy(self)
        conditioned.parts = super().condition(pending).parts
        conditioned.widening = self.widening
        return conditioned

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        return super().variance_reduction(designs, context) * self.widening**2

    @cached_property
    def widening(self) -> np.ndarray:
        """(m,) the factors, of at least 1, on the standard deviations. With them the 90% intervals
        hold nine in ten of the far rows, and nine in ten of all. A few rows can flatter an
        output, so none gets less than the median one."""
        factors = np.ones(len(self.warps))
        if self.far.any():
            sizes = np.nan_to_num(np.abs(self.unseen.score))
            outputs = self._data.results.outputs
            sizes = without_gaps(np.where(np.isnan(outputs), np.nan, sizes))
            needed = [np.quantile(rows, NOMINAL, axis=0) for rows in (sizes[self.far], sizes)]
            factors = np.clip(np.maximum(*needed) / NINETY, 1, _WIDEST)
            is_widened = np.ptp(without_gaps(outputs), axis=0) > 0
            is_widened[self.users_outputs] = False
            typical = np.median(factors[is_widened]) if is_widened.any() else 1
            factors = np.where(is_widened, factors.clip(typical), 1)
        return factors

    @cached_property
    def unseen(self) -> Unseen:
        """The far rows come from the refits, and the others from leaving one out."""
        results = replace(self._data.results, noisy=self._data.noisy_outputs)
        mean, variance, _ = self.unwidened.leave_one_out()
        complete = Moments(mean[: len(results)], variance[: len(results)])
        found = np.array(Unseen.of(Prediction(complete, self.warps), results.outputs))
        refitted = np.setdiff1d(np.arange(len(self.warps)), self.users_outputs)
        most = max(_LEAST_ROWS, _MOST_RESULTS // len(self.warps))
        for fold in np.unique(self._folds[self.far]):
            left_out, kept = np.flatnonzero(self._folds == fold), results.take(self._folds != fold)
            spaced = np.linspace(0, len(kept) - 1, min(len(kept), most)).astype(int)
            with one_thread(len(spaced)):
                refit = self.refitted(kept.take(spaced))
                prediction = Prediction.of(refit, results.designs[left_out])
            own = np.array(Unseen.of(prediction, results.outputs[left_out]))
            found[:, left_out[:, None], refitted] = own[..., refitted]
        return Unseen(*found)

    @property
    def far(self) -> np.ndarray:
        """(n,) whether a refit left the result out."""
        return self._folds >= 0

    @cached_property
    def coupling(self) -> Coupling:
        """How the errors of a vector's entries move together."""
        return Coupling.of(self._data, lambda: self.unseen.score / self.widening)

    @cached_property
    def failures(self) -> Classifier | None:
        """The model of where the simulator fails; None if it never has."""
        return failures_of(self._data)

    @cached_property
    def _folds(self) -> np.ndarray:
        """(n,) the refit that leaves each result out, or -1. Repeats of a design go together."""
        results = self._data.results
        designs, numbers = np.unique(results.designs.round(4), axis=0, return_inverse=True)
        folds = np.full(len(designs), -1)
        if len(designs) >= _LEAST_DESIGNS and len(self.users_outputs) < len(self.warps):
            distances = cdist(designs, results.designs[results.leaders]).min(axis=1)
            furthest = np.argsort(-distances, kind="stable")[:_FAR_DESIGNS]
            folds[furthest] = np.arange(len(furthest)) % _REFITS
        return folds[numbers.ravel()]


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric one, with which like outputs turn like scores into like errors."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T

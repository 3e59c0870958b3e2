"""A quick fit of the paper's GP, for the hundreds of small refits that a report makes.

The length scale and the noise are chosen from a grid, by the error of leaving one row out.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.surrogate.rbf.kernel import Hyperparameters, kernel

LENGTHS = (0.5, 1.0)  # in standard deviations of each column
_NOISES = np.array([0.003, 0.03, 0.3, 3])  # variances, as shares of the signal's


class GridFit(NamedTuple):
    hyper: Hyperparameters
    inputs: np.ndarray
    weights: np.ndarray
    mean: float
    unexplained: float  # the share of variance, leaving one row out at a time

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.mean + kernel(self.hyper, points, self.inputs) @ self.weights


def fit_on_grid(inputs: np.ndarray, values: np.ndarray) -> GridFit:
    mean, fits = float(values.mean()), []
    for length in LENGTHS:
        spread = inputs.std(axis=0)
        hyper = Hyperparameters(length * np.where(spread > 1e-6, spread, 1.0), 1.0, 0.0)
        spectrum, vectors = np.linalg.eigh(kernel(hyper, inputs, inputs))
        inverse = 1 / (spectrum[:, None] + _NOISES)
        weights = vectors @ (inverse * (vectors.T @ (values - mean))[:, None])
        errors = ((weights / (vectors**2 @ inverse)) ** 2).mean(axis=0)
        unexplained = errors.min() / values.var() if values.var() > 1e-12 else 1.0
        hyper = hyper._replace(noise=np.sqrt(_NOISES[errors.argmin()]))
        fits.append(GridFit(hyper, inputs, weights[:, errors.argmin()], mean, unexplained))
    return min(fits, key=lambda fit: fit.unexplained)

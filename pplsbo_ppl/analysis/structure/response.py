"""The outputs as functions of a few scores."""

import numpy as np

from pplsbo_ppl.analysis.structure.regression import regress
from pplsbo_ppl.analysis.structure.surfaces import POORLY, fit_surface


def predict_along(scores: np.ndarray, outputs: np.ndarray, new_scores: np.ndarray) -> np.ndarray:
    """Predict by a quadratic in the scores, or where that fails by a surface over the first two."""
    both = quadratic(scores, outputs, np.vstack([scores, new_scores]))
    fitted, predicted = np.split(both, [len(scores)])
    for column, unexplained in poorly_fitted(outputs, outputs - fitted):
        surface = fit_surface(scores, outputs[:, column], [0, 1][: scores.shape[1]])
        if surface.unexplained < unexplained:
            predicted[:, column] = surface.predict(new_scores)
    return predicted.clip(outputs.min(axis=0), outputs.max(axis=0))


def quadratic(scores: np.ndarray, outputs: np.ndarray, new_scores: np.ndarray) -> np.ndarray:
    mean = outputs.mean(axis=0)
    if not scores.shape[1]:
        return np.tile(mean, (len(new_scores), 1))
    both = (np.vstack([scores, new_scores]) - scores.mean(axis=0)) / scores.std(axis=0).clip(1e-9)
    first, second = np.triu_indices(both.shape[1])
    terms = np.hstack([both, both[:, first] * both[:, second] / 3])
    terms -= terms[: len(scores)].mean(axis=0)
    seen, new = terms[: len(scores)], terms[len(scores) :]
    return mean + new @ regress(seen, outputs - mean, scores.shape[1]).coefficients


def poorly_fitted(outputs: np.ndarray, left: np.ndarray) -> list[tuple[int, float]]:
    """The first few outputs that have much of their variance `left`, each with that share."""
    shares = left.var(axis=0) / outputs.var(axis=0).clip(1e-12)
    return [(int(column), shares[column]) for column in np.flatnonzero(shares > POORLY)[:4]]

"""Ridge regression in which a few features may stand out, tuned by maximising the evidence.

Features of one kind share a prior variance. A feature gets its own only if the evidence gained
outweighs the number of features it was picked from. So the fit finds three variables among a
hundred from few rows, and is a plain ridge where all matter a little.

n: rows    p: features    m: targets, which share the relevances but not the noise
"""

from dataclasses import dataclass

import numpy as np

_STEPS = 14
_NEWCOMERS = 3  # features that may be singled out in one step
_RANGE = (1e-9, 1e4)


@dataclass(frozen=True)
class Regression:
    coefficients: np.ndarray  # (p, m)
    relevance: np.ndarray  # (p,) each coefficient's prior variance over the noise variance


def regress(features: np.ndarray, targets: np.ndarray, straight: int) -> Regression:
    """Fit centred targets to centred features of about unit variance; `p` may exceed `n`.

    The first `straight` features are of one kind, and the rest of another.
    """
    count = features.shape[1]
    kinds = (np.arange(count) >= straight).astype(int)
    relevance = np.full(count, 0.3 / count)
    singled = np.zeros(count, dtype=bool)
    for _ in range(_STEPS):
        coefficients, determined, noise = _posterior(features, targets, relevance)
        strength = (coefficients**2 / noise).mean(axis=1)
        # Tipping and Faul's best variance for one feature given the others, and what it gains.
        signal = (strength / (relevance * determined * (1 - determined))).clip(1)
        own = (signal - 1) * relevance * (1 - determined) / determined
        gain = targets.shape[1] * (signal - 1 - np.log(signal)) / 2
        singled = _single_out(singled, gain - np.log(count / (singled.sum() + 1)))
        # MacKay's update for the rest.
        shared = np.bincount(kinds, strength * ~singled) / (
            np.bincount(kinds, determined * ~singled) + 1e-12
        )
        relevance = np.maximum(shared[kinds], own * singled).clip(*_RANGE)
    return Regression(_posterior(features, targets, relevance)[0], relevance)


def curve_features(designs: np.ndarray) -> np.ndarray:
    """(n, 2d): every column's straight part, then its bend, centred and uncorrelated.

    Each has unit variance when the column is spread evenly from 0 to 1.
    """
    centred = 2 * designs - 1
    straight, bend = np.sqrt(3) * centred, np.sqrt(45 / 4) * centred**2
    straight, bend = straight - straight.mean(axis=0), bend - bend.mean(axis=0)
    overlap = (straight * bend).sum(axis=0) / (straight**2).sum(axis=0).clip(1e-12)
    return np.hstack([straight, bend - overlap * straight])


def _single_out(singled: np.ndarray, profit: np.ndarray) -> np.ndarray:
    """Admit the most profitable features, and drop only the least: two may cover for each other."""
    outside, inside = np.where(singled, 0, profit), np.where(singled, profit, 0)
    best = np.argsort(-outside)[:_NEWCOMERS]
    chosen = singled.copy()
    chosen[best[outside[best] > max(outside.max(), 0) / 2]] = True
    chosen[inside.argmin()] &= inside.min() >= 0
    return chosen


def _posterior(
    features: np.ndarray, targets: np.ndarray, relevance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, the share of each that the data determine, and each target's noise."""
    rows, count = features.shape
    scaled = features * np.sqrt(relevance)
    if count <= rows:
        gain = np.linalg.inv(scaled.T @ scaled + np.eye(count)) @ scaled.T
    else:
        gain = scaled.T @ np.linalg.inv(scaled @ scaled.T + np.eye(rows))
    weights = gain @ targets
    noise = (targets * (targets - scaled @ weights)).sum(axis=0) / rows
    determined = np.einsum("pn,np->p", gain, scaled).clip(1e-15, 1 - 1e-9)
    return weights * np.sqrt(relevance)[:, None], determined, noise.clip(1e-12)

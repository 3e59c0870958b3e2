"""Acquisition functions in log space, where their far tails still rank designs.

Each takes normal predictions and works elementwise. The objective is minimised, and is expected in
units of its own spread. `sd` must be positive.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, log_ndtr

from pplsbo_ppl.search.settings import EI, UCB

_TAIL, _SURE = -1e3, 25.0  # standard deviations, beyond which EI follows its asymptotes
_UCB_BEND = 1e-3  # the width over which the confidence bound is bent to stay positive


class Criterion(NamedTuple):
    """The acquisition's settings at one proposal."""

    xi: float
    gamma: float | None  # None for EI
    rho: float

    @classmethod
    def of(cls, acquisition: EI | UCB, latent_dim: int, iteration: int) -> Self:
        """`iteration` counts proposals from zero."""
        if isinstance(acquisition, EI):
            return cls(acquisition.xi, None, acquisition.rho)
        scheduled = 0.2 * latent_dim * math.log(2 * (iteration + 1))
        gamma = scheduled if acquisition.gamma is None else acquisition.gamma
        return cls(0.0, gamma, acquisition.rho)


def log_ei(mean: np.ndarray, sd: np.ndarray, best: float | np.ndarray) -> np.ndarray:
    """Return the log of the expected improvement on `best`."""
    u = (best - mean) / sd
    near = np.clip(u, _TAIL, _SURE)
    mills = math.sqrt(math.pi / 2) * erfcx(
        near / -math.sqrt(2)
    )  # the distribution over the density
    value = np.log1p(near * mills) - near**2 / 2 - math.log(2 * math.pi) / 2
    above, below = np.maximum(u, _SURE), np.clip(u, -1e150, _TAIL)
    value += np.log(above / _SURE) + (_TAIL**2 - below**2) / 2 - 2 * np.log(below / _TAIL)
    return value + np.log(sd)


def log_ucb(mean: np.ndarray, sd: np.ndarray, best: float, gamma: float) -> np.ndarray:
    """Return the log of the optimistic improvement `x = best - mean + gamma * sd`, made positive.

    A negative bound times a probability would favour infeasible designs. The smooth positive part
    `(x + sqrt(x² + w²)) / 2` rises strictly with x, so it ranks designs as the plain bound does.
    """
    return np.arcsinh((best - mean + gamma * sd) / _UCB_BEND) + math.log(_UCB_BEND / 2)


def log_probability(
    mean: np.ndarray, sd: np.ndarray, lower: ArrayLike, upper: ArrayLike
) -> np.ndarray:
    """Return the log probability that a normal variable lies between limits, finite or not."""
    a, b = np.maximum((lower - mean) / sd, -1e100), np.minimum((upper - mean) / sd, 1e100)
    # Work in the left tail, where the distribution function keeps its digits.
    inner, outer = log_ndtr(np.minimum(-a, b)), log_ndtr(np.minimum(a, -b))
    return inner + np.log(-np.expm1(np.minimum(outer - inner, -1e-12)))


def log_penalty(log_feasible: np.ndarray, rho: float) -> np.ndarray:
    """Return the log of `1 + rho * P(violation)`: the probability of feasibility, at rho = -1."""
    return log_feasible if rho <= -1 else np.log1p(-rho * np.expm1(log_feasible))


def log_acquisition(
    criterion: Criterion,
    mean: np.ndarray,
    sd: np.ndarray,
    best: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Return the constrained acquisition (q,) from the (q, r) predictions of the quantities.

    `best` is the least feasible objective. While there is none, pass infinity: the result is then
    the log probability of feasibility alone.
    """
    feasible = log_probability(mean, sd, lower, upper)
    if not math.isfinite(best):
        return feasible.sum(axis=1)
    if criterion.gamma is None:
        gain = log_ei(mean[:, 0], sd[:, 0], best - criterion.xi)
    else:
        gain = log_ucb(mean[:, 0], sd[:, 0], best, criterion.gamma)
    return gain + log_penalty(feasible, criterion.rho).sum(axis=1)

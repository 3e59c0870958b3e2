"""Acquisition functions in log space, where their far tails still have a slope.

Each takes normal predictions, works elementwise, and gives its derivatives with its value. The
objective is minimised, and is expected in units of its own spread. `sd` must be positive.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, log_ndtr

from pplsbo_ppl.search.settings import EI, UCB

_TAIL, _SURE = -1e3, 25.0  # standard deviations, beyond which EI follows its asymptotes
_UCB_BEND = 1e-3  # the width over which the confidence bound is bent to stay positive


class Score(NamedTuple):
    value: np.ndarray
    by_mean: np.ndarray
    by_sd: np.ndarray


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


def log_ei(mean: np.ndarray, sd: np.ndarray, best: float | np.ndarray) -> Score:
    """The log of the expected improvement on `best`."""
    u = (best - mean) / sd
    near = np.minimum(np.maximum(u, _TAIL), _SURE)
    mills = _mills(near)
    excess = 1 + near * mills  # the improvement, over the density and the spread
    value, by_u = np.log(excess) - near**2 / 2 - math.log(2 * math.pi) / 2, mills / excess
    if (beyond := u != near).any():
        ratio, is_sure = np.where(beyond, u, near + (near == 0)) / (near + (near == 0)), u > 0
        value = value + np.where(is_sure, np.log(ratio), (near**2 - u**2) / 2 - 2 * np.log(ratio))
        by_u = by_u * np.where(is_sure, 1 / ratio, ratio)
    return Score(value + np.log(sd), -by_u / sd, np.maximum(1 - u * by_u, 0) / sd)


def log_ucb(mean: np.ndarray, sd: np.ndarray, best: float, gamma: float) -> Score:
    """The log of the optimistic improvement `x = best - mean + gamma * sd`, made positive.

    A negative bound times a probability would favour infeasible designs. The smooth positive part
    `(x + sqrt(x² + w²)) / 2` rises strictly with x, so it ranks designs as the plain bound does.
    """
    bound = best - mean + gamma * sd
    slope = 1 / np.hypot(bound, _UCB_BEND)
    return Score(np.arcsinh(bound / _UCB_BEND) + math.log(_UCB_BEND / 2), -slope, gamma * slope)


def log_probability(mean: np.ndarray, sd: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> Score:
    """The log probability that a normal variable lies between limits, which may be infinite."""
    a, b = np.maximum((lower - mean) / sd, -1e100), np.minimum((upper - mean) / sd, 1e100)
    # Work in the left tail, where the distribution function keeps its digits.
    side, inner, outer = np.copysign(1, a + b), np.minimum(-a, b), np.minimum(a, -b)
    logged = log_ndtr(inner)
    share = -np.expm1(np.minimum(log_ndtr(outer) - logged, -1e-12))
    by_inner, by_outer = (
        1 / (_mills(inner) * share * sd),
        (share - 1) / (_mills(outer) * share * sd),
    )
    by_sd = -by_inner * inner - by_outer * outer
    return Score(logged + np.log(share), side * (by_inner + by_outer), by_sd)


def log_penalty(feasible: Score, rho: float) -> Score:
    """The log of `1 + rho * P(violation)`, which is the probability of feasibility at rho = -1."""
    if rho <= -1:
        return feasible
    value = np.log1p(-rho * np.expm1(feasible.value))
    slope = -rho * np.exp(feasible.value - value)
    return Score(value, slope * feasible.by_mean, slope * feasible.by_sd)


def log_gain(criterion: Criterion, mean: np.ndarray, sd: np.ndarray, best: float) -> Score:
    """Log EI or log UCB of the objective, whichever the criterion asks for."""
    if criterion.gamma is None:
        return log_ei(mean, sd, best - criterion.xi)
    return log_ucb(mean, sd, best, criterion.gamma)


def log_acquisition(
    criterion: Criterion,
    mean: np.ndarray,
    sd: np.ndarray,
    best: float,
    lower: np.ndarray,
    upper: np.ndarray,
    powers: np.ndarray | None = None,
) -> Score:
    """The constrained acquisition (q,), and its derivatives (q, r), from the goals' predictions.

    `best` is the least feasible objective. While there is none, pass infinity: the result is then
    the log probability of feasibility alone. Each quantity's probability is raised to its `powers`.
    """
    score = log_probability(mean, sd, lower, upper)
    if powers is not None:
        score = Score(*(part * powers for part in score))
    if math.isfinite(best):
        score = log_penalty(score, criterion.rho)
        for total, gain in zip(score, log_gain(criterion, mean[:, 0], sd[:, 0], best), strict=True):
            total[:, 0] += gain
    return score._replace(value=score.value.sum(axis=1))


def _mills(u: np.ndarray) -> np.ndarray:
    """The normal distribution function over the density."""
    return math.sqrt(math.pi / 2) * erfcx(np.minimum(u, 30.0) / -math.sqrt(2))

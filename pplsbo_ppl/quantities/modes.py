"""The modes of a calibration's posterior, each with Laplace's approximation, in the priors' scores.

q: starts    d: scores    k: components of the likelihood
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.state import State, restore
from pplsbo_ppl.problem.distributions import REACH
from pplsbo_ppl.quantities.likelihood import Emulation, Likelihood

_STEP = 1e-4  # of a score, for differences
_ITERATIONS = 40
_SETTLED = 1e-3  # a step's expected gain in log density
_FRACTIONS = np.array([1.0, 0.4, 0.1, 0.02])  # of a step, that are tried
_NEGLIGIBLE = 12.0  # a mode is dropped if the log of its mass is this far below the greatest
_BETWEEN = np.linspace(0, 1, 9)[1:-1, None]
_BARRIER = 1.5  # the least fall in log density that parts two modes


class Mode(NamedTuple):
    centre: np.ndarray  # (d,)
    precision: np.ndarray  # (d, d)
    height: float  # the log density

    @property
    def factor(self) -> np.ndarray:
        """(d, d) its product with its transpose is the covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.precision)).T

    @property
    def mass(self) -> float:
        """The logarithm of its mass, up to a constant."""
        return self.height - float(np.linalg.slogdet(self.precision)[1]) / 2

    def distances(self, scores: np.ndarray) -> np.ndarray:
        """Return the squared distances of (…, d) scores from it, in standard deviations."""
        offsets = scores - self.centre
        return np.vecdot(offsets @ self.precision, offsets)


def former_modes(state: State, dim: int) -> np.ndarray:
    """Return (any, d) the centres that `saved_modes` left in a search's state."""
    return restore(np.empty((0, dim)), "calibration.modes", state)


def saved_modes(modes: list[Mode]) -> State:
    return {"calibration.modes": np.array([mode.centre for mode in modes])}


def starts_for(emulation: Emulation, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return scores to climb from: rows that fit well, other rows, and draws from the priors."""
    likelihood, scores = emulation.likelihood, emulation.likelihood.scores
    tried = np.unique(emulation.rows.designs[-500:], axis=0)
    rows = with_likeliest_noise(likelihood, scores.of_designs(tried))
    best, others = np.split(rows[np.argsort(-likelihood(rows))], [count // 6])
    drawn = rng.normal(size=(count // 2, scores.parameters)) * rng.uniform(1, 1.6, (count // 2, 1))
    others = rng.permutation(others)[: count // 3]
    return np.vstack([best, others, with_likeliest_noise(likelihood, drawn)])


def with_likeliest_noise(likelihood: Likelihood, parameters: np.ndarray) -> np.ndarray:
    """Append to the parameters' scores those of the noises that suit their residuals."""
    log_noises = likelihood.scores.log_noises
    scores = np.hstack([parameters, np.zeros((len(parameters), len(log_noises)))])
    if len(log_noises):
        weights = likelihood.noise_of * likelihood.counts
        squares = likelihood.residuals(scores)[0] ** 2 @ weights.T / weights.sum(axis=1)
        knots = np.linspace(-REACH, REACH, log_noises.shape[1])
        for place, table in enumerate(log_noises):
            own = np.interp(np.log(squares[:, place] + 1e-300) / 2, table, knots)
            scores[:, parameters.shape[1] + place] = own
    return scores


def find_modes(likelihood: Likelihood, starts: np.ndarray) -> tuple[list[Mode], np.ndarray]:
    """Climb from each start. Return the distinct modes, greatest first, and every climb's end."""
    ends, precisions = _climb(likelihood, starts)
    heights = np.nan_to_num(likelihood(ends), nan=-np.inf)
    modes: list[Mode] = []
    for place in np.argsort(-heights):
        mode = Mode(ends[place], precisions[place], float(heights[place]))
        if modes and mode.mass < max(each.mass for each in modes) - _NEGLIGIBLE:
            continue
        if not any(_belongs_to(higher, mode, likelihood) for higher in modes):
            modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.mass), ends


def _belongs_to(higher: Mode, mode: Mode, likelihood: Likelihood) -> bool:
    if higher.distances(mode.centre) < 1:
        return True
    between = likelihood(mode.centre + _BETWEEN * (higher.centre - mode.centre))
    return bool(between.min() > mode.height - _BARRIER)


def _climb(likelihood: Likelihood, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends and precisions of Fisher's scoring, which is Gauss-Newton for a known noise.

    The surrogate's variance is held during each step. It dips at every simulation, and following
    its slope would make a mode of each.
    """
    scores, dim = starts.clip(-REACH, REACH), starts.shape[1]
    precisions, moving = np.empty((len(scores), dim, dim)), np.arange(len(scores))
    for _ in range(_ITERATIONS):
        here = scores[moving]
        gradient, precisions[moving], height, variance = _local(likelihood, here)
        steps = np.linalg.solve(precisions[moving], gradient[..., None])[..., 0]
        tried = (here + _FRACTIONS[:, None, None] * steps).clip(-REACH, REACH).reshape(-1, dim)
        held = np.tile(variance, (len(_FRACTIONS), 1))
        heights = likelihood.log_posterior(tried, likelihood.residuals(tried)[0], held)
        heights = np.nan_to_num(heights, nan=-np.inf).reshape(len(_FRACTIONS), -1)
        chosen = tried.reshape(*heights.shape, dim)[heights.argmax(axis=0), np.arange(len(here))]
        gains = heights.max(axis=0) - height
        scores[moving[gains > 0]] = chosen[gains > 0]
        # Of two climbs that have met, one goes on.
        apart = scores[moving, None] - scores[None, moving]
        has_met = np.tril(np.vecdot(apart @ precisions[moving], apart) < 0.5, -1).any(axis=1)
        if not len(moving := moving[(gains > _SETTLED) & ~has_met]):
            break
    return scores, precisions


def _local(likelihood: Likelihood, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the gradient, Fisher's information, the log density and the surrogate's variance."""
    count, dim = scores.shape
    steps = np.where(scores > 0, -_STEP, _STEP)[..., None]  # (q, d, 1) away from the cube's faces
    near = np.concat([scores[:, None], scores[:, None] + steps * np.eye(dim)], axis=1)
    mean, variance = likelihood.residuals(near.reshape(-1, dim))
    noise = likelihood.noise(near.reshape(-1, dim))
    mean, variance, noise = (each.reshape(count, dim + 1, -1) for each in (mean, variance, noise))
    by_mean, by_noise = ((each[:, 1:] - each[:, :1]) / steps for each in (mean, noise))
    mean, variance, total = mean[:, 0], variance[:, 0], noise[:, 0] + variance[:, 0]
    weights = (likelihood.counts / total)[:, None]
    excess = (mean**2 / total - 1)[:, None]
    gradient = (weights * (by_noise * excess / 2 - by_mean * mean[:, None])).sum(axis=2) - scores
    information = (weights * by_mean) @ by_mean.mT + np.eye(dim)
    information += (weights * by_noise / total[:, None] / 2) @ by_noise.mT
    # Rounding must not leave it singular where the data are far sharper than the priors.
    information += 1e-12 * information * np.eye(dim)
    return gradient, information, likelihood.log_posterior(scores, mean, variance), variance

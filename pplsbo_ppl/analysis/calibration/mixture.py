"""A calibration's posterior as uncertain inputs: a Gaussian mixture, fitted to its draws by EM.

s: draws    d: scores    k: components
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from pplsbo_ppl.analysis.calibration.posterior import Calibrated
from pplsbo_ppl.problem.uncertain import Uncertain

_SIZES = (2, 3, 4, 6, 8, 12, 16, 24)  # of the mixtures that are tried
_STEPS = 60
_WORTHWHILE = 0.02  # a gain in the mean log density of the draws that were held out
_TAIL = 0.01  # the share of the posterior that counts as its fringe
_MOST_ASTRAY = 0.05  # of the mixture, in that fringe or beyond it


class _Gaussians(NamedTuple):
    weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return (k, s) those of each component, times its weight, up to a constant."""
        factors = np.linalg.cholesky(self.covariances)
        white = (points - self.means[:, None]) @ np.linalg.inv(factors).mT
        constants = np.log(self.weights) - np.linalg.slogdet(factors)[1]
        return constants[:, None] - np.vecdot(white, white) / 2

    def fit(self, points: np.ndarray) -> float:
        return float(logsumexp(self.log_densities(points), axis=0).mean())

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Return (k, s) how far each point belongs to each component."""
        logs = self.log_densities(points)
        shares = np.exp(logs - logs.max(axis=0))
        return shares / shares.sum(axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own = rng.choice(len(self.weights), count, p=self.weights)
        white = rng.normal(size=(count, self.means.shape[1], 1))
        return self.means[own] + (np.linalg.cholesky(self.covariances)[own] @ white)[..., 0]


def as_uncertain(calibrated: Calibrated) -> tuple[dict[str, Uncertain], str]:
    """Return the parameters, drawn jointly, and a warning if the mixture strays from the draws."""
    rng, observed = np.random.default_rng(calibrated.seed), calibrated.observed
    mixture = fit_mixture(calibrated.scores, calibrated.memberships.ravel(), rng)
    own = slice(observed.scores.parameters)
    priors = {name: Uncertain(prior) for name, prior in observed.priors.items()}
    variables = Uncertain.jointly(
        priors, mixture.weights, mixture.means[:, own], mixture.covariances[:, own, own]
    )
    likelihood = calibrated.emulation.likelihood
    fringe = np.quantile(likelihood(calibrated.scores), _TAIL)
    astray = np.mean(likelihood(mixture.sample(2000, rng)) < fringe)
    if astray <= _MOST_ASTRAY:
        return variables, ""
    return variables, (
        f"The posterior is too curved for the mixture that carries it on: {astray:.0%} of the "
        f"mixture fits the data worse than {1 - _TAIL:.0%} of the posterior does, so a design "
        "study may be too cautious. Choose parameters that trade off less, such as their ratio."
    )


def fit_mixture(points: np.ndarray, modes: np.ndarray, rng: np.random.Generator) -> _Gaussians:
    """Fit (s, d) draws, from these (s,) modes, with as many components as held-out ones reward."""
    is_held = np.arange(len(points)) // 25 % 3 == 2  # in runs, since a chain's draws are alike
    if not is_held.any():
        return _by_em(points, np.ones((1, len(points))))
    fitted, held = points[~is_held], points[is_held]
    best = latest = _by_em(fitted, 1.0 * (np.unique(modes)[:, None] == modes[~is_held]))
    misses = 0
    for size in (size for size in _SIZES if size > len(best.weights)):
        latest = _by_em(fitted, _split(latest, fitted, size, rng))
        if latest.fit(held) > best.fit(held) + _WORTHWHILE:
            best, misses = latest, 0
        elif (misses := misses + 1) == 2:
            break
    return _by_em(points, best.shares(points))


def _split(
    mixture: _Gaussians, points: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (size, s) shares, in which the heaviest components are each cut in two."""
    shares = mixture.shares(points)
    while len(shares) < size:
        own = shares.sum(axis=1).argmax()
        ends = points[rng.choice(len(points), 2, False, shares[own] / shares[own].sum())]
        is_nearer = cdist(points, ends).argmin(axis=1) == 0
        shares = np.vstack([shares, shares[own] * is_nearer])
        shares[own] *= ~is_nearer
    return shares


def _by_em(points: np.ndarray, shares: np.ndarray) -> _Gaussians:
    """Set out from (k, s) shares. A component with too few points for a covariance is dropped."""
    dim = points.shape[1]
    ridge = np.diag(1e-9 * points.var(axis=0) + 1e-18)
    for _ in range(_STEPS):
        counts = shares.sum(axis=1)
        shares = shares[counts >= min(dim + 3, counts.max())]
        counts = shares.sum(axis=1)
        means = shares @ points / counts[:, None]
        offsets = points - means[:, None]
        covariances = (shares[..., None] * offsets).mT @ offsets / counts[:, None, None]
        mixture = _Gaussians(counts / counts.sum(), means, covariances + ridge)
        shares = mixture.shares(points)
    return mixture

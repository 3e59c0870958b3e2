"""The normal approximation at a posterior's mode, and how far it can be trusted.

p: latent numbers    s: draws
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from pplsbo_ppl.numerics.arrays import Array

_RESTARTS = 3
_ROUNDS = 6  # of taking the curvature and descending again
_WIDEST = 2.0  # the posterior's spread, over the prior's
_EXCESS = 3.0  # of a draw's energy over that which a normal posterior would give it

Energy = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # with its gradient


class Normal(NamedTuple):
    """An approximation to a posterior, and the coordinates that whiten it."""

    centre: Array  # (p,)
    root: Array  # (p, p) times its transpose, the covariance

    @classmethod
    def around(cls, draws: np.ndarray) -> "Normal":
        """Take each number's median and spread from (s, p) draws, whatever their tails."""
        spreads = stats.iqr(draws, axis=0, scale="normal").clip(1e-100)
        return cls(np.median(draws, axis=0), np.diag(spreads))

    def at(self, whitened: Array) -> Array:
        return self.centre + whitened @ self.root.T


def find_laplace(energy: Energy, prior: np.ndarray, start: np.ndarray | None, name: str) -> Normal:
    """Find the mode and its curvature, from `start` alone or else from draws of the `prior`."""
    scale = Normal.around(prior).root.diagonal()
    starts = [start]
    if start is None:
        starts = [np.median(prior, axis=0), *sorted(prior, key=lambda x: energy(x)[0])]
    descents = [_descend(energy, Normal(x, np.diag(scale))) for x in starts[:_RESTARTS]]
    laplace, least = min(descents, key=lambda descent: descent[1])
    if not np.isfinite(least):
        raise FloatingPointError(f"the surrogate {name} gives the results no finite density")
    for _ in range(_ROUNDS):
        steps = 1e-3 * laplace.root.T
        changes = [energy(laplace.centre + s)[1] - energy(laplace.centre - s)[1] for s in steps]
        hessian = np.array(changes) @ laplace.root / 2e-3
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = laplace.root @ axes / np.sqrt(np.abs(curvatures).clip(1e-6))
        axes, widths, _ = np.linalg.svd(root / scale[:, None])
        root, before = scale[:, None] * axes * widths.clip(max=_WIDEST), least
        laplace, least = _descend(energy, Normal(laplace.centre, root))
        if before - least < 1e-2 and curvatures.max() < 100:
            break
    return laplace


def _descend(energy: Energy, laplace: Normal) -> tuple[Normal, float]:
    origin = np.zeros(len(laplace.centre))
    if not np.isfinite(first := float(energy(laplace.centre)[0])):
        return laplace, first

    def whitened(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(laplace.at(point))
        # A line search can step back from a large value, but not from an infinite one.
        return min(float(value), first + abs(first) + 1e3), gradient @ laplace.root

    found = optimize.minimize(
        whitened, origin, jac=True, method="L-BFGS-B", options={"maxiter": 300}
    )
    return laplace._replace(centre=laplace.at(found.x)), float(found.fun)


def mirrored_draws(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (count, size) standard normal draws, evenly spread and in mirrored pairs."""
    even = stats.qmc.Sobol(size, rng=rng).random_base2((count // 2).bit_length())
    half = stats.norm.ppf(even[: count // 2].clip(1e-9, 1 - 1e-9))
    return np.stack([half, -half], axis=1).reshape(count, -1)


def drawn_in(energy: Energy, laplace: Normal, whitened: np.ndarray) -> np.ndarray:
    """Move each draw that the true posterior all but rules out towards the mode."""
    draws, least = whitened.copy(), energy(laplace.centre)[0]
    for draw in draws:
        allowed = least + draw @ draw / 2 + _EXCESS
        while energy(laplace.at(draw))[0] > allowed:
            draw *= 0.8
    return draws


class Importance(NamedTuple):
    """The weights that turn draws of a normal approximation into draws of the posterior."""

    logs: np.ndarray  # (s,) 0 for each draw if the approximation is exact
    size: int  # p

    @classmethod
    def of(cls, energy: Energy, normal: Normal, whitened: np.ndarray) -> "Importance":
        logs = np.array([draw @ draw / 2 - energy(normal.at(draw))[0] for draw in whitened])
        return cls((logs + energy(normal.centre)[0]).clip(-1e300), len(normal.centre))

    @property
    def share(self) -> float:
        """The effective sample size, as a share of the draws."""
        weights = special.softmax(self.logs)
        return float(1 / (weights @ weights) / len(weights)) if self.is_near else 0.0

    @property
    def is_near(self) -> bool:
        """Whether a typical draw has about the right density, although the tails may differ."""
        return bool(np.median(np.abs(self.logs)) < 1 + self.size / 10)

    def resampled(self, count: int) -> np.ndarray:
        """Return the places of `count` draws, chosen systematically."""
        totals = special.softmax(self.logs).cumsum()
        return np.searchsorted(totals, (np.arange(count) + 0.5) / count)

"""How one output at one level follows from a cheaper level, its parent.

On the scale of the parent's warp,

    f(x) = rho * parent(x) + discrepancy * delta(x)

where `delta` is a process with the default kernel. This is Kennedy and O'Hagan's model, fitted a
level at a time: the parent's posterior is held, with its covariance, so the levels need not share
designs. The default's accelerator finds the mode of `link_model`, by way of `LinkDensity`.

n: rows of the level    p: hyperparameters, which are the default's and then the two above
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import lapack

from pplsbo_ppl.surrogate.warped.accelerator import (
    Column,
    Information,
    Layout,
    Sensitivities,
    layout_of,
)
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Pair, Points
from pplsbo_ppl.surrogate.warped.model import Presumed, sample_logs
from pplsbo_ppl.surrogate.warped.terms import Kernel
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span

# Each prior's centre, spread and degrees of freedom. That of the discrepancy is of its logarithm.
_DISCREPANCY = (-2.0, 1.5, 4.0)
_RHO = (1.0, 0.15, 2.0)
_NOISE = ("noise", -8.0, 1.5)
_NUGGET = 100 * JITTER
_ASTRAY = 0.5  # of the parent's range: a usual difference beyond this means other units or datums


class Given(NamedTuple):
    """What is held while a link is fitted."""

    targets: np.ndarray  # (n,) the level's values, warped
    mean: np.ndarray  # (n,) of the parent at its rows
    covariance: np.ndarray  # (n, n)


def link_model(given: Given, column: Column, presumed: Presumed) -> None:
    logs = sample_logs(column.designs.shape[1], column.scores.shape[1], _quieter(presumed))
    hyper = {name: jnp.exp(value).reshape(1, value.size) for name, value in logs.items()}
    scale = jnp.exp(2 * numpyro.sample("log_discrepancy", dist.StudentT(*np.roll(_DISCREPANCY, 1))))
    rho = numpyro.sample("rho", dist.StudentT(*np.roll(_RHO, 1)))
    rows = Points.of(jnp.asarray(column.designs), column.scores, hyper)
    delta = Kernel(hyper, Pair(rows, rows, column.additive, column.period)).matrix
    noise = (_NUGGET + hyper["noise"][0] ** 2) * jnp.eye(len(delta))
    covariance = scale * delta + rho**2 * given.covariance + noise
    numpyro.sample("y", dist.MultivariateNormal(rho * given.mean, covariance), obs=given.targets)


@functools.lru_cache(maxsize=16)
def link_layout(dim: int, latent_dim: int, presumed: Presumed = Presumed()) -> Layout:  # noqa: B008
    """`rho` comes last, and is no logarithm."""
    default = layout_of(dim, latent_dim, _quieter(presumed))
    size = len(default.centre)
    places = default.places | {"discrepancy": slice(size, size + 1), "rho": slice(size + 1, None)}
    return Layout(places, *np.c_[np.array(default[1:]), _DISCREPANCY, _RHO])


def _quieter(presumed: Presumed) -> Presumed:
    """A level's few rows say little about its noise, and the parent's wide range sets its scale.
    With the usual prior, it would take a small miss of a limit for noise, and repeat it."""
    return presumed if presumed.noisy else presumed._replace(changed=(_NOISE, *presumed.changed))


def shared_warp(parent: OutputWarp, expected: np.ndarray, values: np.ndarray) -> OutputWarp:
    """The parent's warp, for a level with these `values` where the parent's mean is `expected`.

    If the two are far apart, it is moved and stretched until their means and spreads agree.
    """
    span, theirs = parent.span, parent.undo(expected)
    if np.median(np.abs(values - theirs)) <= _ASTRAY * span.width:
        return parent
    ours, unit = Span.of(values), span.apply(theirs)
    scaled = ours.apply(values)
    telling = np.ptp(scaled) > 0.5 and np.ptp(unit) > 1e-3
    width = ours.width * scaled.std() / unit.std() if telling else span.width
    return parent._replace(span=Span(ours.undo(scaled.mean()) - width * unit.mean(), width))


def log_jacobian(warp: OutputWarp, values: np.ndarray, shares: np.ndarray) -> float:
    """What turns a density of the warped `values` into one in the user's units."""
    slopes = warp.slope(warp.span.apply(values).clip(0, 1))
    return float(shares @ (np.log(slopes) - np.log(warp.span.width)))


class LinkDensity:
    """The log posterior density of a link, as `accelerator.Density` is of a level by itself."""

    def __init__(self, given: Given, logs: np.ndarray, column: Column, layout: Layout) -> None:
        self.given, self.logs, self.column, self.layout = given, logs, column, layout
        self.hyper = hyper = layout.hyper(logs)
        self.rho, self.scale = logs[-1], np.exp(2 * logs[-2])
        rows = Points.of(column.designs, column.scores, hyper)
        self.kernel = Kernel(hyper, Pair(rows, rows, column.additive, column.period))
        matrix = self.scale * self.kernel.matrix + self.rho**2 * given.covariance
        np.einsum("ii->i", matrix)[:] += _NUGGET + hyper["noise"][0] ** 2
        self.factor, failed = lapack.dpotrf(matrix, lower=True)
        self.likelihood = -np.inf
        if not failed:
            residuals = given.targets - self.rho * given.mean
            self.weights = lapack.dpotrs(self.factor, residuals, lower=True)[0]
            self.likelihood = -0.5 * residuals @ self.weights - np.log(self.factor.diagonal()).sum()
        self.value = self.likelihood + layout.log_prior(logs)

    def derivatives(self) -> tuple[np.ndarray, Information]:
        found = Sensitivities(self)
        found.gradient *= self.scale
        found.shifts *= self.scale
        found.add_amplitude("discrepancy", self.kernel.matrix)
        found.add_amplitude("noise", np.eye(len(self.factor)))
        _, mean, covariance = self.given
        by_rho = mean @ self.weights + self.rho * np.vdot(found.surprise, covariance)
        found.add("rho", by_rho, 2 * self.rho * (covariance @ self.weights) + 2**0.5 * mean)
        return found.with_prior(self.logs, self.layout)

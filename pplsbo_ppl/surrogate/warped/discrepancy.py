"""How one output at one level of fidelity follows from a cheaper level, its parent.

On the scale of the parent's warp,

    f(x) = rho * parent(x) + discrepancy * delta(x)

where `delta` is a process with the default kernel. This is Kennedy and O'Hagan's model, fitted a
level at a time: the parent's posterior is held, with its covariance, so the levels need not share
designs. The accelerator finds the mode of `DiscrepancyModel`, by way of `DiscrepancyDensity`.

n: rows of the level    p: hyperparameters, which are the default's and then the two above
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import lapack

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.arguments import read_arguments
from pplsbo_ppl.surrogate.warped.accelerator import (
    Column,
    Information,
    Layout,
    Sensitivities,
    layout_of,
)
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Pair, Points
from pplsbo_ppl.surrogate.warped.model import (
    PriorOptions,
    conditional,
    kernel_between,
    sample_hyper,
    unwarped_normal,
)
from pplsbo_ppl.surrogate.warped.terms import Kernel
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span

# Each prior's centre, spread and degrees of freedom. That of the discrepancy is of its logarithm.
_DISCREPANCY = (-2.0, 1.5, 4.0)
_RHO = (1.0, 0.15, 2.0)
_NOISE = ("noise", -8.0, 1.5)
_NUGGET = 100 * JITTER
_ASTRAY = 0.5  # of the parent's range: a usual difference beyond this means other units or datums


class Parent(NamedTuple):
    """The parent's posterior at a level's rows."""

    mean: np.ndarray  # (n,)
    covariance: np.ndarray  # (n, n)


@dataclass(frozen=True, eq=False)
class DiscrepancyModel:
    """One level's outputs, given its parent, as a NumPyro model. Its site "f" is `delta`."""

    parent: Parent
    warp: OutputWarp
    basis: np.ndarray
    period: int
    options: PriorOptions
    zeros: Array = 0.0

    def __call__(self, inputs: Array, outputs: Array = None, test_inputs: Array = None) -> None:
        designs, observed, tests = read_arguments(inputs, outputs, test_inputs)
        hyper = sample_hyper(self.basis, self.zeros, _quieter(self.options))
        amplitude = jnp.exp(numpyro.sample("log_discrepancy", _student(*_DISCREPANCY)))
        rho = numpyro.sample("rho", _student(*_RHO))

        def delta(left: Array, right: Array) -> Array:
            one, other = (Points.of(x, (x - 0.5) @ self.basis, hyper) for x in (left, right))
            return kernel_between(one, other, hyper, self.period).matrix

        noise = (_NUGGET + hyper["noise"][0] ** 2) * jnp.eye(len(designs))
        covariance = amplitude**2 * delta(designs, designs) + rho**2 * self.parent.covariance
        mean, factor = rho * self.parent.mean, jnp.linalg.cholesky(covariance + noise)
        warp = jax.tree.map(jnp.asarray, self.warp)  # a warp computes with its margins' library
        y = numpyro.sample("y", unwarped_normal(mean, factor, warp), obs=observed)
        if tests is not None:
            cross, prior = amplitude * delta(tests, designs), delta(tests, tests)
            mean, root = conditional(factor, warp.apply(y) - mean, cross, prior)
            numpyro.sample("f", dist.MultivariateNormal(mean, scale_tril=root))


def _student(centre: float, spread: float, freedom: float) -> dist.Distribution:
    return dist.StudentT(freedom, centre, spread)


@functools.lru_cache(maxsize=16)
def discrepancy_layout(dim: int, latent_dim: int, options: PriorOptions = PriorOptions()) -> Layout:  # noqa: B008
    """Extend the default layout by the discrepancy's logarithm, and by `rho`, which is none."""
    default = layout_of(dim, latent_dim, _quieter(options))
    size = len(default.centre)
    places = default.places | {"discrepancy": slice(size, size + 1), "rho": slice(size + 1, None)}
    return Layout(places, *np.c_[np.array(default[1:]), _DISCREPANCY, _RHO])


def _quieter(options: PriorOptions) -> PriorOptions:
    """A level's few rows say little about its noise, and the parent's wide range sets its scale.
    With the usual prior, it would take a small miss of a limit for noise, and repeat it."""
    return options if options.noisy else options._replace(changed=(_NOISE, *options.changed))


def shared_warp(parent: OutputWarp, expected: np.ndarray, values: np.ndarray) -> OutputWarp:
    """Return the parent's warp, for a level with these `values` where the parent's mean
    is `expected`.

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
    """Return what turns a density of the warped `values` into one in the user's units."""
    slopes = warp.slope(warp.span.apply(values).clip(0, 1))
    return float(shares @ (np.log(slopes) - np.log(warp.span.width)))


class DiscrepancyDensity:
    """The log posterior density of `DiscrepancyModel` at `logs`, given the (n,) warped values."""

    def __init__(
        self, parent: Parent, targets: np.ndarray, logs: np.ndarray, column: Column, layout: Layout
    ) -> None:
        self.parent, self.logs, self.column, self.layout = parent, logs, column, layout
        self.hyper = hyper = layout.hyper(logs, column.zeros)
        self.rho, self.scale = logs[-1], np.exp(2 * logs[-2])
        rows = Points.of(column.designs, column.scores, hyper)
        self.kernel = Kernel(hyper, Pair(rows, rows, column.additive, column.period))
        matrix = self.scale * self.kernel.matrix + self.rho**2 * parent.covariance
        np.einsum("ii->i", matrix)[:] += _NUGGET + hyper["noise"][0] ** 2
        self.factor, failed = lapack.dpotrf(matrix, lower=True)
        self.likelihood = -np.inf
        if not failed:
            residuals = targets - self.rho * parent.mean
            self.weights = lapack.dpotrs(self.factor, residuals, lower=True)[0]
            self.likelihood = -0.5 * residuals @ self.weights - np.log(self.factor.diagonal()).sum()
        self.value = self.likelihood + layout.log_prior(logs)

    def derivatives(self) -> tuple[np.ndarray, Information]:
        found = Sensitivities(self)
        found.gradient *= self.scale
        found.shifts *= self.scale
        found.add_amplitude("discrepancy", self.kernel.matrix)
        found.add_amplitude("noise", np.eye(len(self.factor)))
        mean, covariance = self.parent
        by_rho = mean @ self.weights + self.rho * np.vdot(found.surprise, covariance)
        found.add("rho", by_rho, 2 * self.rho * (covariance @ self.weights) + 2**0.5 * mean)
        return found.with_prior(self.logs, self.layout)

"""The default surrogate as a NumPyro model.

n: rows    q: test points    d: columns of the unit cube    k: latents
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions.transforms import Transform
from scipy.special import ndtri

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.stiefel import RawStiefel, polar
from pplsbo_ppl.surrogate.arguments import read_arguments
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.terms import TERMS, Kernel, additive_grams
from pplsbo_ppl.surrogate.warped.tuning import LATENT_DIM
from pplsbo_ppl.surrogate.warped.warps import (
    OutputWarp,
    Span,
    least_margins,
    tie_shares,
    with_column_warps,
)

_STANDARD_SAMPLE = ndtri(np.linspace(0.5, 50.5, 51) / 51)[np.arange(51) * 20 % 51]


class PriorOptions(NamedTuple):
    """What a study knows of an output before it is fitted."""

    noisy: bool = False
    maximised: bool = False
    changed: tuple[tuple[str, float, float], ...] = ()  # a name, and its prior's centre and spread


def warped_gp_model(
    inputs: ArrayLike, outputs: ArrayLike | None = None, test_inputs: ArrayLike | None = None
) -> None:
    """The default surrogate of one output, for NumPyro's `MCMC`, `SVI` and `Predictive`.

    inputs: (n, d) in the unit cube.
    outputs: (n,) in any units; None simulates them, on the scale of a standardised output.
    test_inputs: (q, d), where to draw the noise-free function, given the outputs.

    The sites are the subspace "W" (d, k), from "W_raw", with k = min(3, d); the rows' latents "z"
    (n, k); "y" (n,); with test inputs, "f" (q,); and the hyperparameters' logarithms:

        log_margin_below, log_margin_above      the output's warp
        log_input_bend, log_input_power         the inputs' warp
        log_noise
        log_own_slope, log_sparse_slope, log_common_slope, log_correlated_slope,
        log_own_curvature, log_common_curvature the quadratic trend
        log_interaction                         and its products of two variables
        log_additive, log_kinked                the sums of one-variable kernels
        log_smooth, log_rough, log_inverse_length,
        log_relevance (d,), log_latent_inverse_length (k,)      the Matérns

    Run it in float64.
    """
    designs, observed, tests = read_arguments(inputs, outputs, test_inputs)
    dim = designs.shape[1]
    raw = numpyro.sample("W_raw", RawStiefel(dim, min(LATENT_DIM, dim)))
    basis = numpyro.deterministic("W", polar(raw))
    scores = numpyro.deterministic("z", (designs - 0.5) @ basis)
    _process(designs, scores, observed, tests, basis, 0, PriorOptions())


class HeldSubspace:
    """`warped_gp_model` as a study fits it to `designs`: the subspace is PPLS's, each row has the
    scores of a fit that did not see it, and the slopes may be correlated with a `period`."""

    def __init__(
        self,
        designs: np.ndarray,
        subspace: CrossFit,
        period: int,
        options: PriorOptions,
        zeros: Array = 0.0,
    ) -> None:
        self._scores = subspace.scores(designs)
        self._given = subspace.basis, period, options, zeros

    def __call__(self, inputs: Array, outputs: Array = None, test_inputs: Array = None) -> None:
        designs, observed, tests = read_arguments(inputs, outputs, test_inputs)
        _process(designs, self._scores, observed, tests, *self._given)


def sample_logs(dim: int, latent_dim: int, options: PriorOptions) -> dict[str, Array]:
    """Return the logarithms of the hyperparameters. The accelerator reads its priors from
    these sites."""
    # The interesting end of the output is stretched. A warp would make noise uneven.
    near, far = ((1.0, 1.0), (2.0, 1.0)) if options.noisy else ((0.0, 1.5), (1.5, 1.5))
    priors = {
        "margin_below": dist.Normal(*(far if options.maximised else near)),
        "margin_above": dist.Normal(*(near if options.maximised else far)),
        "input_bend": dist.Normal(-1.0, 2.0),
        "input_power": dist.Normal(-1.0, 1.5),
        "noise": dist.Normal(-1.5, 1.0) if options.noisy else dist.Normal(-6.0, 1.5),
    }
    for term in TERMS:
        priors |= term.priors(dim, latent_dim)
    for name, centre, spread in options.changed:
        priors[name] = dist.Normal(centre, spread).expand(priors[name].batch_shape)
    return {name: numpyro.sample(f"log_{name}", p.to_event()) for name, p in priors.items()}


def sample_hyper(basis: Array, zeros: Array, options: PriorOptions) -> Hyper:
    logs = sample_logs(len(basis), basis.shape[1], options)
    hyper = {name: jnp.exp(value).reshape(1, value.size) for name, value in logs.items()}
    return with_column_warps(hyper, zeros)


def kernel_between(left: Points, right: Points, hyper: Hyper, period: int) -> Kernel:
    return Kernel(hyper, Pair(left, right, additive_grams(left.designs, right.designs), period))


def _process(
    designs: Array,
    scores: Array,
    outputs: Array | None,
    tests: Array | None,
    basis: Array,
    period: int,
    options: PriorOptions,
    zeros: Array = 0.0,
) -> None:
    hyper = sample_hyper(basis, zeros, options)

    # The warp is laid over the observed range.
    values = jnp.asarray(_STANDARD_SAMPLE) if outputs is None else outputs
    span = Span.of(values)
    unit = span.apply(values)
    margins = zip(("margin_below", "margin_above"), least_margins(unit), strict=True)
    below, above = (jnp.maximum(hyper[name][0, 0], least) for name, least in margins)
    warp = OutputWarp.of(unit, below, above, span)

    rows = Points.of(designs, scores, hyper)
    prior = kernel_between(rows, rows, hyper, period)
    nugget = hyper["noise"][0] ** 2 + _jitter(prior.variance)
    factor = jnp.linalg.cholesky(prior.matrix + jnp.diag(nugget))
    y = numpyro.sample("y", unwarped_normal(jnp.zeros(len(designs)), factor, warp), obs=outputs)
    if outputs is not None:
        numpyro.factor("ties", (tie_shares(unit) - 1) @ jnp.log(warp.slope(unit)))
    if tests is not None:
        points = Points.of(tests, (tests - 0.5) @ basis, hyper)
        cross, prior = (kernel_between(points, each, hyper, period) for each in (rows, points))
        mean, root = conditional(factor, warp.apply(y), cross.matrix, prior.matrix)
        numpyro.sample("f", unwarped_normal(mean, root, warp))


def conditional(factor: Array, values: Array, cross: Array, prior: Array) -> tuple[Array, Array]:
    """Return a process's (q,) mean at test points, and the Cholesky factor of its covariance,
    given (n,) `values` whose own covariance has this `factor`."""
    whitened = solve_triangular(factor, cross.T, lower=True)
    mean = whitened.T @ solve_triangular(factor, values, lower=True)
    covariance = prior - whitened.T @ whitened + jnp.diag(_jitter(prior.diagonal()))
    return mean, jnp.linalg.cholesky(covariance)


def _jitter(variance: Array) -> Array:
    return variance * max(JITTER, 300 * float(jnp.finfo(variance.dtype).eps))


def unwarped_normal(mean: Array, factor: Array, warp: OutputWarp) -> dist.Distribution:
    normal = dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)
    return dist.TransformedDistribution(normal, _Unwarp(warp))


class _Unwarp(Transform):
    """From the scale on which the output is Gaussian to its own."""

    def __init__(self, warp: OutputWarp) -> None:
        self.warp = warp

    def __call__(self, x: Array) -> Array:
        return self.warp.undo(x)

    def _inverse(self, y: Array) -> Array:
        return self.warp.apply(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        span = self.warp.span
        return jnp.log(span.width / self.warp.slope(jnp.clip(span.apply(y), 0, 1)))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.warp,), (("warp",), {})

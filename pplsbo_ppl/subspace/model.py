"""Probabilistic partial least squares (PPLS) as a NumPyro model, and draws from it.

The `draw_` functions simulate the same model in plain NumPy, which saves seconds of compilation.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.subspace.parameters import NOISE_FLOOR, Parameters, latent_posterior
from pplsbo_ppl.subspace.rows import WeightedRows
from pplsbo_ppl.subspace.stiefel import RawStiefel, nearest_orthonormal, polar, to_raw

# The log-normal prior of a noise's excess over its floor, as a share of the column's variance.
NOISE_PRIOR = (-1.5, 1.5)


def ppls_model(
    S: Array | None = None,
    Y: Array | None = None,
    latent_dim: int = 2,
    *,
    scaled: bool = False,
    marginal: bool = False,
    shape: tuple[int, int, int] | None = None,
    variances: tuple[Array, Array] = (1.0, 1.0),
    weights: Array | None = None,
) -> None:
    """Designs s = W z + noise and outputs y = Q z + noise, which share latents z ~ N(0, I).

    The sites are W and Q (polar factors of the sampled W_raw and Q_raw), the variances noise_s
    and noise_y, and z, s and y.

    Args:
        S: (rows, variables) centred designs, or None to simulate them.
        Y: (rows, outputs) centred outputs, or None to simulate them.
        latent_dim: the length of z.
        scaled: multiply the columns of W and Q by the sites scale_s and scale_y.
        marginal: integrate z out, which suits NUTS. One site, "row", then holds s and y.
        shape: (rows, variables, outputs). Needed when S or Y is None.
        variances: of the columns of S and of Y. The priors are relative to these.
        weights: (rows,) multipliers of each row's log density; 0 leaves a row out.
    """
    S, Y = _as_table(S), _as_table(Y)
    rows, variables, outputs = _sizes(S, Y, shape)
    latent_dim = check_latent_dim(latent_dim, variables)
    unit_s, unit_y = (v if isinstance(v, jax.Array) else np.asarray(v, float) for v in variances)
    units = unit_s * np.ones(variables), unit_y * np.ones(outputs)
    sites = {
        name: numpyro.sample(name, prior)
        for name, prior in priors(*units, latent_dim, scaled).items()
    }
    parameters = from_sites(sites)
    numpyro.deterministic("W", parameters.W)
    numpyro.deterministic("Q", parameters.Q)

    counted = numpyro.handlers.scale(scale=1.0 if weights is None else weights)
    with numpyro.plate("rows", rows), counted:
        if marginal:
            _observe_rows(parameters, S, Y)
        else:
            z = numpyro.sample("z", dist.Normal().expand([latent_dim]).to_event(1))
            numpyro.sample("s", _noisy(z @ parameters.loadings_s.mT, parameters.noise_s), obs=S)
            numpyro.sample("y", _noisy(z @ parameters.loadings_y.mT, parameters.noise_y), obs=Y)


def marginal_model(rows: WeightedRows, latent_dim: int, scaled: bool) -> Callable[[], None]:
    """Return `ppls_model` bound to `rows` with z integrated out, as SVI and NUTS fit it."""
    return partial(
        ppls_model,
        rows.S,
        rows.Y,
        latent_dim,
        scaled=scaled,
        marginal=True,
        variances=rows.units(),
        weights=rows.weights,
    )


def priors(
    unit_s: Array, unit_y: Array, latent_dim: int, scaled: bool
) -> dict[str, dist.Distribution]:
    """Return the prior of each parameter site, given the variances of the columns."""
    sites: dict[str, dist.Distribution] = {}
    for basis, view, unit in (("W", "s", unit_s), ("Q", "y", unit_y)):
        sites[f"{basis}_raw"] = RawStiefel(len(unit), latent_dim)
        excess = dist.LogNormal(jnp.log(unit) + NOISE_PRIOR[0], NOISE_PRIOR[1])
        sites[f"noise_{view}"] = _Raised(excess, NOISE_FLOOR * unit).to_event(1)
        if scaled:  # one latent could carry all of the variance
            scale = dist.HalfNormal(jnp.sqrt(unit.sum()))
            sites[f"scale_{view}"] = scale.expand([latent_dim]).to_event(1)
    return sites


def from_sites(sites: Mapping[str, Array]) -> Parameters:
    """Convert the values of the model's sites to parameters, keeping any leading axes."""
    W, Q = polar(sites["W_raw"]), polar(sites["Q_raw"])
    ones = jnp.ones_like(W[..., 0, :])
    scales = sites.get("scale_s", ones), sites.get("scale_y", ones)
    return Parameters(W, Q, sites["noise_s"], sites["noise_y"], *scales)


def unconstrained_start(
    parameters: Parameters, unit_s: Array, unit_y: Array, scaled: bool
) -> dict[str, Array]:
    """Return `parameters` as unconstrained sites, moved off the edge of their support."""
    sites = {
        "W_raw": to_raw(parameters.W),
        "Q_raw": to_raw(parameters.Q),
        "noise_s": jnp.maximum(parameters.noise_s, 2 * NOISE_FLOOR * unit_s),
        "noise_y": jnp.maximum(parameters.noise_y, 2 * NOISE_FLOOR * unit_y),
        "scale_s": jnp.maximum(parameters.scale_s, 0.01 * jnp.sqrt(unit_s.mean())),
        "scale_y": jnp.maximum(parameters.scale_y, 0.01 * jnp.sqrt(unit_y.mean())),
    }
    return {
        name: transforms.biject_to(prior.support).inv(sites[name])
        for name, prior in priors(unit_s, unit_y, parameters.W.shape[1], scaled).items()
    }


def check_latent_dim(latent_dim: int, variables: int) -> int:
    if whole_number(latent_dim, "latent_dim", 1) > variables:
        raise ValueError(
            f"latent_dim is {latent_dim}, but a subspace cannot have more directions than there "
            f"are variables. Choose from 1 to {variables}."
        )
    return int(latent_dim)


class _Raised(dist.TransformedDistribution):
    """A positive variable plus a floor.

    The inherited `support` computes its bound with JAX, and then fails under tracing if the site
    is fixed at a NumPy array. This one uses the floor as it was given.
    """

    def __init__(self, excess: dist.Distribution, floor: Array) -> None:
        super().__init__(excess, transforms.AffineTransform(floor, 1.0, constraints.positive))

    @property
    def support(self) -> Any:
        return constraints.greater_than(cast(transforms.AffineTransform, self.transforms[-1]).loc)


def _noisy(mean: Array, variance: Array) -> dist.Distribution:
    return dist.Normal(mean, jnp.sqrt(variance)).to_event(1)


def _observe_rows(parameters: Parameters, S: Array | None, Y: Array | None) -> None:
    if (S is None) != (Y is None):
        raise ValueError("With marginal=True, pass both S and Y, or neither.")
    noise = parameters.noise
    row = dist.LowRankMultivariateNormal(jnp.zeros_like(noise), parameters.loadings, noise)
    numpyro.sample("row", row, obs=None if S is None or Y is None else jnp.column_stack([S, Y]))


def _as_table(values: Array | None) -> Array | None:
    if values is None:
        return None
    table = jnp.asarray(values, float)
    if table.ndim not in (1, 2):
        raise ValueError(f"S and Y need a row for each design, not the shape {table.shape}.")
    return table.reshape(len(table), -1)


def _sizes(
    S: Array | None, Y: Array | None, shape: tuple[int, int, int] | None
) -> tuple[int, int, int]:
    if shape is None:
        if S is None or Y is None:
            raise ValueError("To simulate S or Y, pass shape=(rows, variables, outputs).")
        shape = (len(S), S.shape[1], Y.shape[1])
    if len(shape) != 3:
        raise ValueError(f"shape must be (rows, variables, outputs), not {shape}.")
    for name, table, expected in (("S", S, (shape[0], shape[1])), ("Y", Y, (shape[0], shape[2]))):
        if table is not None and table.shape != expected:
            raise ValueError(f"{name} has the shape {table.shape}, but must have {expected}.")
    return shape


def draw_prior(
    rows: WeightedRows, latent_dim: int, scaled: bool, count: int, rng: np.random.Generator
) -> Parameters:
    """Draw (1, count, …) parameters from the prior that a fit to `rows` has."""

    def of_view(unit: np.ndarray) -> tuple[np.ndarray, ...]:
        basis = nearest_orthonormal(rng.standard_normal((1, count, len(unit), latent_dim)))
        noise = unit * (NOISE_FLOOR + rng.lognormal(*NOISE_PRIOR, (1, count, len(unit))))
        scale = np.abs(rng.normal(0, np.sqrt(unit.sum()), (1, count, latent_dim)))
        return basis, noise, scale if scaled else np.ones_like(scale)

    unit_s, unit_y = rows.units()
    W, noise_s, scale_s = of_view(unit_s)
    Q, noise_y, scale_y = of_view(unit_y)
    return Parameters(W, Q, noise_s, noise_y, scale_s, scale_y)


@in_float64
def log_priors(rows: WeightedRows, draws: Parameters, scaled: bool) -> dict[str, np.ndarray]:
    """Return the log prior density of each noise and strength. Those of W and Q are constant."""
    sites, values = priors(*rows.units(), draws.W.shape[-1], scaled), draws._asdict()
    return {
        name: np.asarray(cast(dist.Independent, prior).base_dist.log_prob(values[name]))
        for name, prior in sites.items()
        if name in values
    }


def draw_latents(
    draws: Parameters, S: np.ndarray, Y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw (…, n, k) latents from their exact posterior, for each draw of the parameters."""
    mean, cov = latent_posterior(draws, S, Y)
    return mean + rng.standard_normal(mean.shape) @ np.linalg.cholesky(cov).mT


def draw_columns(
    latents: np.ndarray, loadings: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw (…, n, d) designs or (…, n, m) outputs, given their loadings and noise variances."""
    return rng.normal(latents @ loadings.mT, np.sqrt(noise)[..., None, :])

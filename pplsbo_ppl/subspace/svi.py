"""Variational inference for PPLS.

The guide is a diagonal Gaussian over the unconstrained parameters. Given those, the best guide
for each row's z is its exact posterior, with a full covariance. The evidence lower bound is then
that of the model with z integrated out, which is what is optimised here.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import infer
from numpyro.distributions.transforms import biject_to

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.subspace.model import from_sites, marginal_model, priors, unconstrained_start
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.settings import SVI

_FIRST_WIDTH = 0.1
_RATE_DECAY = 0.02


@partial(jax.jit, static_argnames=("settings", "scaled"))
def run_svi(
    rows: Rows, start: Parameters, key: jax.Array, settings: SVI, scaled: bool = False
) -> tuple[Parameters, Array]:
    """Unaligned (draw, …) draws from the fitted guide, and the bound at each step."""
    latent_dim, units = start.W.shape[1], rows.units()
    model = marginal_model(rows, latent_dim, scaled)
    guide = _guide(priors(*units, latent_dim, scaled), unconstrained_start(start, *units, scaled))

    def rate(step: Array) -> Array:
        return settings.learning_rate * _RATE_DECAY ** ((step / settings.steps) ** 2)

    # Adam must soon forget the first gradients, which are far larger than the later ones.
    svi = infer.SVI(model, guide, numpyro.optim.Adam(rate, b2=0.95), infer.Trace_ELBO())
    fit_key, draw_key = jax.random.split(key)
    state, losses = jax.lax.scan(
        lambda state, _: svi.stable_update(state), svi.init(fit_key), length=settings.steps
    )
    sample = infer.Predictive(guide, params=svi.get_params(state), num_samples=settings.draws)
    return from_sites(sample(draw_key)), -losses


def has_levelled(elbo: np.ndarray, rows: int) -> bool:
    """Whether the bound rose over its last fifths by no more than chance and a trifle per row."""
    length = len(elbo) // 5
    if length < 10:
        return False
    earlier, later = elbo[-2 * length : -length], elbo[-length:]
    chance = 3 * np.sqrt((earlier.var() + later.var()) / length)
    return bool(later.mean() - earlier.mean() <= chance + 0.05 * rows)


def _guide(
    sites: Mapping[str, dist.Distribution], start: Mapping[str, Array]
) -> Callable[[], None]:
    """Like NumPyro's AutoNormal, less its search for a valid start, which is slow to compile."""

    def guide() -> None:
        for name, prior in sites.items():
            centre = numpyro.param(f"{name}_centre", start[name])
            log_width = numpyro.param(
                f"{name}_log_width", jnp.full_like(start[name], jnp.log(_FIRST_WIDTH))
            )
            normal = dist.Normal(centre, jnp.exp(log_width)).to_event(prior.event_dim)
            numpyro.sample(name, dist.TransformedDistribution(normal, biject_to(prior.support)))

    return guide

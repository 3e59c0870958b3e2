"""Variational inference for PPLS.

The guide is a diagonal Gaussian over the unconstrained parameters. Given those, the best guide
for each row's z is its exact posterior, with a full covariance. The evidence lower bound is then
that of the model with z integrated out, which is what is optimised here.
"""

from functools import partial

import jax

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.variational import fit_guide
from pplsbo_ppl.subspace.model import from_sites, marginal_model, priors, unconstrained_start
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.settings import SVI


@partial(jax.jit, static_argnames=("settings", "scaled"))
def run_svi(
    rows: Rows, start: Parameters, key: jax.Array, settings: SVI, scaled: bool = False
) -> tuple[Parameters, Array]:
    """Unaligned (draw, …) draws from the fitted guide, and the bound at each step."""
    latent_dim, units = start.W.shape[1], rows.units()
    model = marginal_model(rows, latent_dim, scaled)
    sites, position = priors(*units, latent_dim, scaled), unconstrained_start(start, *units, scaled)
    draws, elbo = fit_guide(model, sites, position, key, settings)
    return from_sites(draws), elbo

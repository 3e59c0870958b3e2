"""Posterior draws of PPLS's parameters by the No-U-Turn sampler, with z integrated out."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from numpyro.infer.util import constrain_fn, potential_energy

from pplsbo_ppl.numerics.chains import Sites, new_key, run_chain, stacked
from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.model import from_sites, marginal_model, unconstrained_start
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.settings import NUTS
from pplsbo_ppl.subspace.start import cold_start

_STARTING_EM_STEPS = 50


def run_nuts(
    rows: Rows, latent_dim: int, key: int, settings: NUTS, scaled: bool = False
) -> tuple[Parameters, dict[str, np.ndarray]]:
    """Unaligned (chain, draw, …) draws, and the sampler's statistics under ArviZ's names.

    Each chain starts from a rough fit to its own bootstrap sample. The starts thus differ, as
    R-hat needs them to, but none is far out in the tails.
    """
    rng = np.random.default_rng(key)
    chains = []
    for _ in range(settings.chains):
        resampled = rows._replace(weights=rows.weights * rng.exponential(size=len(rows.weights)))
        first = cold_start(resampled, latent_dim, scaled)
        start = run_em(resampled, first, _STARTING_EM_STEPS, 0.0, "monotone", scaled).parameters
        chains.append(_chain(rows, start, new_key(rng), replace(settings, chains=1), scaled))
    return stacked(chains)


@partial(jax.jit, static_argnames=("settings", "scaled"))
def _chain(
    rows: Rows, start: Parameters, key: jax.Array, settings: NUTS, scaled: bool
) -> tuple[Parameters, Sites]:
    model = marginal_model(rows, start.W.shape[1], scaled)
    position = unconstrained_start(start, *rows.units(), scaled)
    draws, statistics = run_chain(partial(potential_energy, model, (), {}), position, key, settings)
    return from_sites(jax.vmap(partial(constrain_fn, model, (), {}))(draws)), statistics

"""Posterior draws of PPLS's parameters by the No-U-Turn sampler, with z integrated out."""

from functools import partial

import jax
import numpy as np
from numpyro import infer
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer.util import constrain_fn, potential_energy

from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.model import from_sites, ppls_model, unconstrained_start
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.settings import NUTS
from pplsbo_ppl.subspace.start import cold_start
from pplsbo_ppl.subspace.stiefel import Array

R_HAT_LIMIT = 1.05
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
        chain_key = jax.random.key(rng.integers(2**32))
        chains.append(_chain(rows, start, chain_key, settings, scaled))
    return jax.tree.map(lambda *parts: np.stack(parts), *chains)


def largest_r_hat(draws: Parameters) -> float:
    """The worst split R-hat among aligned draws, leaving out entries that never change."""
    entries = np.concatenate([values.reshape(*values.shape[:2], -1) for values in draws], axis=2)
    moving = np.ptp(entries, axis=(0, 1)) > 1e-9 * np.abs(entries).max(axis=(0, 1))
    if not moving.any():
        return np.inf
    with np.errstate(divide="ignore"):
        return float(np.max(split_gelman_rubin(entries[:, :, moving])))


@partial(jax.jit, static_argnames=("settings", "scaled"))
def _chain(
    rows: Rows, start: Parameters, key: jax.Array, settings: NUTS, scaled: bool
) -> tuple[Parameters, dict[str, Array]]:
    units = rows.units()
    model = partial(
        ppls_model,
        rows.S,
        rows.Y,
        start.W.shape[1],
        scaled=scaled,
        marginal=True,
        variances=units,
        weights=rows.weights,
    )
    kernel = infer.NUTS(
        potential_fn=partial(potential_energy, model, (), {}),
        step_size=0.05,
        target_accept_prob=settings.target_accept,
    )

    def advance(state: infer.hmc.HMCState, _: None) -> tuple[infer.hmc.HMCState, Array]:
        state = kernel.sample(state, (), {})
        statistics = {
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state, (state.z, statistics)

    first = kernel.init(key, settings.warmup, unconstrained_start(start, *units, scaled))
    _, history = jax.lax.scan(advance, first, length=settings.warmup + settings.draws)
    positions, statistics = jax.tree.map(lambda values: values[settings.warmup :], history)
    return from_sites(jax.vmap(partial(constrain_fn, model, (), {}))(positions)), statistics

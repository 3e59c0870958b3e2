"""NUTS and SVI for any NumPyro model, and warnings for when they have not converged."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import infer
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.distributions.transforms import biject_to
from numpyro.infer.hmc import HMCState

from pplsbo_ppl.numerics.arrays import Array

if TYPE_CHECKING:
    from pplsbo_ppl.subspace.settings import NUTS, SVI

Sites = dict[str, Array]
Tree = TypeVar("Tree")

_R_HAT_LIMIT = 1.05
_LEAST_EFFECTIVE = 100  # draws, over all the chains
_DIVERGENCE_LIMIT = 0.01  # as a share of the draws
_FIRST_WIDTH = 0.1  # the guide's standard deviation at the start
_RATE_DECAY = 0.02  # the last learning rate, as a share of the first


def new_key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**32))


def run_chain(
    energy: Callable[[Tree], Array],
    start: Tree,
    key: jax.Array,
    settings: NUTS,
    dense_mass: bool = False,
) -> tuple[Tree, Sites]:
    """Run one chain of NUTS. Return its unconstrained draws, and statistics under ArviZ's names.

    Unlike NumPyro's `MCMC`, this can sit inside `jit`, so all chains and fits share a compilation.
    """
    kernel = infer.NUTS(
        potential_fn=energy,
        step_size=0.05,
        dense_mass=dense_mass,
        target_accept_prob=settings.target_accept,
    )

    def advance(state: HMCState, _: None) -> tuple[HMCState, Array]:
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

    first = kernel.init(key, settings.warmup, start)
    _, history = jax.lax.scan(advance, first, length=settings.warmup + settings.draws)
    return jax.tree.map(lambda values: values[settings.warmup :], history)


def stacked(trees: list[Tree], axis: int = 0) -> Tree:
    """Stack the matching arrays of several trees, such as one for each chain."""
    return jax.tree.map(lambda *parts: np.stack(parts, axis), *trees)


def nuts_warning(draws: Iterable[np.ndarray], diverging: np.ndarray) -> str:
    """Say what is wrong with these (chain, draw, …) arrays and what to try, or "" if nothing."""
    warnings = []
    r_hat, effective = worst_mixing(draws)
    if not r_hat < _R_HAT_LIMIT:  # also true of NaN
        warnings.append(
            f"The chains of NUTS disagree: R-hat reaches {r_hat:.2f}, and should be under "
            f"{_R_HAT_LIMIT}. Try longer chains, with inference=pb.NUTS(warmup=..., draws=...), "
            "or a smaller model. If that does not help, the posterior has several modes."
        )
    if effective < _LEAST_EFFECTIVE:
        warnings.append(
            f"The effective sample size (ESS) of NUTS falls to {effective:.0f}, and should be at "
            f"least {_LEAST_EFFECTIVE}. Take more draws, with inference=pb.NUTS(draws=...)."
        )
    if diverging.mean() > _DIVERGENCE_LIMIT:
        warnings.append(
            f"{diverging.mean():.0%} of the steps of NUTS diverged, which can bias the draws. Try "
            "inference=pb.NUTS(target_accept=0.99)."
        )
    return " ".join(warnings)


def worst_mixing(draws: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the largest split R-hat and the least effective sample size, of entries that move."""
    entries = np.concatenate([values.reshape(*values.shape[:2], -1) for values in draws], axis=2)
    moving = np.ptp(entries, axis=(0, 1)) > 1e-9 * np.abs(entries).max(axis=(0, 1))
    if not moving.any():
        return np.inf, 1
    entries, count = entries[:, :, moving], entries.shape[0] * entries.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hats, sizes = split_gelman_rubin(entries), effective_sample_size(entries)
    # Draws that alternate about the mean can give any size, even a negative one.
    return float(np.max(r_hats)), float(np.min(sizes, where=sizes > 0, initial=count))


def fit_guide(
    model: Callable[[], None],
    priors: Mapping[str, dist.Distribution],
    start: Mapping[str, Array],
    key: jax.Array,
    settings: SVI,
) -> tuple[dict[str, Array], Array]:
    """Fit a diagonal Gaussian guide by SVI, from an unconstrained `start`.

    Return draws from it, and the evidence lower bound at each step.
    """
    guide = _guide(priors, start)

    def rate(step: Array) -> Array:
        return settings.learning_rate * _RATE_DECAY ** ((step / settings.steps) ** 2)

    # Adam must soon forget the first gradients, which are far larger than the later ones.
    svi = infer.SVI(model, guide, numpyro.optim.Adam(rate, b2=0.95), infer.Trace_ELBO())
    fit_key, draw_key = jax.random.split(key)
    state, losses = jax.lax.scan(
        lambda state, _: svi.stable_update(state), svi.init(fit_key), length=settings.steps
    )
    sample = infer.Predictive(guide, params=svi.get_params(state), num_samples=settings.draws)
    return sample(draw_key), -losses


def svi_warning(elbo: np.ndarray, rows: int) -> str:
    """Say what to try if the bound is still rising, or "" if it is not."""
    if _has_levelled(elbo, rows):
        return ""
    return (
        f"SVI's bound had not levelled off after {len(elbo)} steps. Allow more, with "
        f"inference=pb.SVI(steps={max(4 * len(elbo), 1000)})."
    )


def _has_levelled(elbo: np.ndarray, rows: int) -> bool:
    """Compare the last two fifths of the bound, allowing for chance and a rise of 0.05 a row."""
    length = len(elbo) // 5
    if length < 10:
        return False
    earlier, later = elbo[-2 * length : -length], elbo[-length:]
    chance = 3 * np.sqrt((earlier.var() + later.var()) / length)
    return bool(later.mean() - earlier.mean() <= chance + 0.05 * rows)


def _guide(
    sites: Mapping[str, dist.Distribution], start: Mapping[str, Array]
) -> Callable[[], None]:
    """Build NumPyro's AutoNormal without its search for a start, which is slow to compile."""

    def guide() -> None:
        for name, prior in sites.items():
            centre = numpyro.param(f"{name}_centre", start[name])
            log_width = numpyro.param(
                f"{name}_log_width", jnp.full_like(start[name], jnp.log(_FIRST_WIDTH))
            )
            normal = dist.Normal(centre, jnp.exp(log_width)).to_event(prior.event_dim)
            numpyro.sample(name, dist.TransformedDistribution(normal, biject_to(prior.support)))

    return guide

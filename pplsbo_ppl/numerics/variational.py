"""Stochastic variational inference on any NumPyro model, and whether it has converged."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import infer
from numpyro.distributions.transforms import biject_to

from pplsbo_ppl.numerics.arrays import Array

if TYPE_CHECKING:
    from pplsbo_ppl.subspace.settings import SVI

_FIRST_WIDTH = 0.1
_RATE_DECAY = 0.02


def fit_guide(
    model: Callable[[], None],
    priors: Mapping[str, dist.Distribution],
    start: Mapping[str, Array],
    key: jax.Array,
    settings: SVI,
) -> tuple[dict[str, Array], Array]:
    """Draws from a diagonal Gaussian, fitted from an unconstrained `start`; each step's bound."""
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


def doubt_about_bound(elbo: np.ndarray, rows: int) -> str:
    """What to try if the bound is still rising, or "" if it is not."""
    if _has_levelled(elbo, rows):
        return ""
    return (
        f"SVI's bound had not levelled off after {len(elbo)} steps. Allow more, with "
        f"inference=pb.SVI(steps={max(4 * len(elbo), 1000)})."
    )


def _has_levelled(elbo: np.ndarray, rows: int) -> bool:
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

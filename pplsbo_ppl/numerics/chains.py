"""Chains of the No-U-Turn sampler on any NumPyro model, and whether to believe them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from numpyro import infer
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer.hmc import HMCState

from pplsbo_ppl.numerics.arrays import Array

if TYPE_CHECKING:
    from pplsbo_ppl.subspace.settings import NUTS

Sites = dict[str, Array]
Tree = TypeVar("Tree")

_R_HAT_LIMIT = 1.05
_DIVERGENCE_LIMIT = 0.01


def new_key(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**32))


def run_chain(
    energy: Callable[[Tree], Array], start: Tree, key: jax.Array, settings: NUTS
) -> tuple[Tree, Sites]:
    """One chain's unconstrained draws, and its statistics under ArviZ's names.

    Unlike NumPyro's `MCMC`, this can sit inside `jit`, so all chains and fits share a compilation.
    """
    kernel = infer.NUTS(
        potential_fn=energy,
        step_size=0.05,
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
    return jax.tree.map(lambda *parts: np.stack(parts, axis), *trees)


def doubt_about(draws: Iterable[np.ndarray], diverging: np.ndarray) -> str:
    """What is wrong with these (chain, draw, …) arrays and what to try, or "" if nothing is."""
    r_hat, doubts = _largest_r_hat(draws), []
    if not r_hat < _R_HAT_LIMIT:
        doubts.append(
            f"The chains of NUTS disagree: R-hat reaches {r_hat:.2f}, and should be under "
            f"{_R_HAT_LIMIT}. Try longer chains, with inference=pb.NUTS(warmup=..., draws=...), "
            "or a smaller model. If that does not help, the posterior has several modes."
        )
    if diverging.mean() > _DIVERGENCE_LIMIT:
        doubts.append(
            f"{diverging.mean():.0%} of the steps of NUTS diverged, which can bias the draws. Try "
            "inference=pb.NUTS(target_accept=0.99)."
        )
    return " ".join(doubts)


def _largest_r_hat(draws: Iterable[np.ndarray]) -> float:
    """The worst split R-hat, leaving out entries that never change."""
    entries = np.concatenate([values.reshape(*values.shape[:2], -1) for values in draws], axis=2)
    moving = np.ptp(entries, axis=(0, 1)) > 1e-9 * np.abs(entries).max(axis=(0, 1))
    if not moving.any():
        return np.inf
    with np.errstate(divide="ignore"):
        return float(np.max(split_gelman_rubin(entries[:, :, moving])))

"""A PPLS fit for ArviZ. Parameters are in the model's units, and data in the user's."""

from typing import Any

import numpy as np

from pplsbo_ppl.analysis.inference_data.container import PRIOR_DRAWS, Group, assemble
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.fit import Subspace
from pplsbo_ppl.subspace.model import draw_columns, draw_latents, draw_prior, log_priors
from pplsbo_ppl.subspace.parameters import Parameters, log_likelihood
from pplsbo_ppl.subspace.rows import WeightedRows
from pplsbo_ppl.subspace.settings import NUTS

_EM_DRAWS = 1000
_MOST_SIMULATED = 25_000_000  # numbers in simulated designs: 200 MB
_DIMS = {  # an axis named "variable" would break the summary of ArviZ 1
    "W": ("input", "latent"),
    "Q": ("output", "latent"),
    "noise_s": ("input",),
    "noise_y": ("output",),
    "scale_s": ("latent",),
    "scale_y": ("latent",),
    "z": ("row", "latent"),
    "s": ("row", "input"),
    "y": ("row", "output"),
    "s_and_y": ("row",),
    "centre_s": ("input",),
    "spread_s": ("input",),
    "centre_y": ("output",),
    "spread_y": ("output",),
}


def coords_of(observed: Observations, latent_dim: int) -> dict[str, Any]:
    """Return the labels along each of ArviZ's dimensions."""
    return {
        "row": observed.ids,
        "input": list(observed.header.labels),
        "output": list(observed.goals.outputs),
        "latent": latent_names(latent_dim),
    }


def latent_names(latent_dim: int) -> list[str]:
    return [f"z{position + 1}" for position in range(latent_dim)]


def log_jacobian(fit: Subspace) -> float:
    """Return what a row's log density gains on going from the model's units to the user's."""
    return -float(np.log(fit.scaling_s.spread).sum() + np.log(fit.scaling_y.spread).sum())


def ppls_to_arviz(fit: Subspace, observed: Observations, seed: int) -> Any:
    """Export a PPLS fit. The likelihood has z integrated out, as `loo` needs. Predictives draw
    their own z."""
    rng = np.random.default_rng([seed, 1])
    S, Y = fit.scaling_s.apply(observed.designs), fit.scaling_y.apply(observed.outputs)
    latent_dim = fit.parameters.W.shape[1]
    draws = fit.draws or Parameters(
        *(np.broadcast_to(values, (1, _EM_DRAWS, *values.shape)) for values in fit.parameters)
    )
    rows = WeightedRows(S, Y, np.ones(len(S)))
    prior = draw_prior(rows, latent_dim, fit.scaled, PRIOR_DRAWS, rng)
    latents = draw_latents(draws, S, Y, rng)
    prior_latents = rng.standard_normal((1, PRIOR_DRAWS, len(S), latent_dim))
    fresh_latents = rng.standard_normal(latents.shape)
    groups = {
        "posterior": _sites(draws, latents, fit.scaled),
        "posterior_predictive": _simulated(fit, draws, fresh_latents, rng),
        "log_likelihood": {"s_and_y": log_likelihood(draws, S, Y) + log_jacobian(fit)},
        "log_prior": log_priors(rows, draws, fit.scaled) if fit.draws else {},
        "sample_stats": fit.statistics if isinstance(fit.inference, NUTS) else {},
        "prior": _sites(prior, prior_latents, fit.scaled),
        "prior_predictive": _simulated(fit, prior, prior_latents, rng),
        "observed_data": {"s": observed.designs, "y": observed.outputs},
        "constant_data": {
            "centre_s": fit.scaling_s.centre,
            "spread_s": fit.scaling_s.spread,
            "centre_y": fit.scaling_y.centre,
            "spread_y": fit.scaling_y.spread,
        },
    }
    coords = coords_of(observed, latent_dim)
    return assemble(
        groups,
        dict.fromkeys(groups, _DIMS),
        coords,
        fit.inference.name,
        fit.warning,
        shared_weights="y",
    )


def _sites(draws: Parameters, latents: np.ndarray, scaled: bool) -> Group:
    sites = draws._asdict() | {"z": latents}
    return {name: sites[name] for name in sites if scaled or not name.startswith("scale")}


def _simulated(
    fit: Subspace, draws: Parameters, latents: np.ndarray, rng: np.random.Generator
) -> Group:
    group = {"y": fit.scaling_y.undo(draw_columns(latents, draws.loadings_y, draws.noise_y, rng))}
    if latents.shape[2] * draws.noise_s.size <= _MOST_SIMULATED:
        group["s"] = fit.scaling_s.undo(draw_columns(latents, draws.loadings_s, draws.noise_s, rng))
    return group

"""Fitting PPLS from NumPy: scale and pad the rows, run EM, SVI or NUTS, and orient the result.

SVI and NUTS fit the model with z integrated out. For SVI that loses nothing: given the parameters,
the best guide for each row's z is its exact posterior, and the two bounds are then the same.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer.util import constrain_fn, potential_energy

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.inference import (
    Sites,
    fit_guide,
    new_key,
    nuts_warning,
    run_chain,
    stacked,
    svi_warning,
)
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.em import Estimate, cold_start, run_em, warm_start
from pplsbo_ppl.subspace.model import (
    check_latent_dim,
    from_sites,
    marginal_model,
    priors,
    unconstrained_start,
)
from pplsbo_ppl.subspace.parameters import (
    Latents,
    Parameters,
    latent_posterior,
    latents_from_designs,
    log_likelihood,
)
from pplsbo_ppl.subspace.rotation import aligned, canonical_rotation, centre_of, rotated
from pplsbo_ppl.subspace.rows import Scaling, WeightedRows
from pplsbo_ppl.subspace.settings import EM, NUTS, SVI, Inference

_RESTART_GAIN = 1e-3  # in log likelihood per row, by which a cold fit must beat the warm one
_STARTING_EM_STEPS = 50  # for each chain of NUTS


@dataclass(frozen=True, eq=False)
class Subspace:
    """A fitted PPLS model, in NumPy arrays. All but the scalings are in the model's units."""

    parameters: Parameters  # EM's estimate, or the centre of the draws
    scaling_s: Scaling
    scaling_y: Scaling
    latent_mean: np.ndarray  # (n, k) given each row's design and outputs
    latent_cov: np.ndarray  # (k, k); with draws, the mean over the rows of their covariances
    log_likelihood: float  # of all the rows, at `parameters`
    inference: Inference
    scaled: bool
    steps: int
    warning: str  # why the fit may not have converged, with advice; "" if it has
    draws: Parameters | None = None  # (chain, draw, …), aligned; None from EM
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)  # SVI's or NUTS's

    @property
    def converged(self) -> bool:
        return not self.warning

    @property
    def state(self) -> dict[str, np.ndarray]:
        """What to pass as `start` next time."""
        return self.parameters._asdict()

    def scores(self, designs: np.ndarray) -> np.ndarray:
        """Return the mean of z given only the designs, which are in the user's units."""
        return latents_from_designs(self.parameters, self.scaling_s.apply(designs)).mean


class _Outcome(NamedTuple):
    """What one engine found, before the final rotation."""

    parameters: Parameters
    steps: int
    warning: str
    draws: Parameters | None
    statistics: dict[str, np.ndarray]


@in_float64
def fit_subspace(
    designs: np.ndarray,
    outputs: np.ndarray,
    latent_dim: int,
    inference: Inference | None = None,
    *,
    key: int = 0,
    start: Mapping[str, np.ndarray] | None = None,
    standardize: bool = True,
    scaled: bool = False,
) -> Subspace:
    """Fit finite (n, d) designs and (n, m) outputs, by default with `EM()`.

    The columns are always centred. `start` is an earlier fit's `state`; it is ignored if it does
    not suit this fit, and by NUTS.
    """
    latent_dim = check_latent_dim(latent_dim, designs.shape[1])
    inference = inference or EM()
    scaling_s, scaling_y = Scaling.of(designs, standardize), Scaling.of(outputs, standardize)
    S, Y = scaling_s.apply(designs), scaling_y.apply(outputs)
    rows = WeightedRows.padded(S, Y)
    warm = _warm(rows, latent_dim, scaled, start or {})
    if isinstance(inference, NUTS):
        outcome = _by_nuts(rows, latent_dim, key, inference, scaled)
    elif isinstance(inference, SVI):
        initial = warm or cold_start(rows, latent_dim, scaled)
        outcome = _by_svi(rows, initial, key, inference, scaled)
    else:
        outcome = _by_em(rows, latent_dim, warm, inference, scaled)

    rotation = canonical_rotation(outcome.parameters, rows, scaled)
    parameters = rotated(outcome.parameters, rotation)
    if outcome.draws is None:
        draws = None
        latents = latent_posterior(parameters, S, Y)
    else:
        draws = rotated(outcome.draws, rotation)
        latents = _mixture(draws, S, Y)
    return Subspace(
        parameters=parameters,
        scaling_s=scaling_s,
        scaling_y=scaling_y,
        latent_mean=latents.mean,
        latent_cov=latents.cov,
        log_likelihood=float(log_likelihood(parameters, S, Y).sum()),
        inference=inference,
        scaled=scaled,
        steps=outcome.steps,
        warning=outcome.warning,
        draws=draws,
        statistics=outcome.statistics,
    )


def _warm(
    rows: WeightedRows, latent_dim: int, scaled: bool, state: Mapping[str, np.ndarray]
) -> Parameters | None:
    """Return a start made from `state`, or None if that is missing, damaged or of another size."""
    d, m, k = rows.S.shape[1], rows.Y.shape[1], latent_dim
    shapes = Parameters((d, k), (m, k), (d,), (m,), (k,), (k,))
    saved = Parameters(*(np.asarray(state.get(name, ()), float) for name in shapes._fields))
    usable = (
        [values.shape for values in saved] == list(shapes)
        and all(np.isfinite(values).all() for values in saved)
        and np.allclose(saved.W.T @ saved.W, np.eye(k))
        and min(saved.scale_s.max(), saved.scale_y.max()) > 1e-6
    )
    if not usable:
        return None
    if not scaled:
        saved = saved._replace(scale_s=np.ones(k), scale_y=np.ones(k))
    return warm_start(rows, saved)


def _by_em(
    rows: WeightedRows, latent_dim: int, warm: Parameters | None, settings: EM, scaled: bool
) -> _Outcome:
    def run(start: Parameters) -> Estimate:
        return run_em(rows, start, settings.max_steps, settings.tolerance, settings.m_step, scaled)

    estimate = run(warm or cold_start(rows, latent_dim, scaled))
    if warm is not None and settings.m_step == "monotone":
        # Try a cold start too, or a study could keep a local maximum that its first rows led to.
        afresh = run(cold_start(rows, latent_dim, scaled))
        if float(afresh.log_likelihood) > float(estimate.log_likelihood) + _RESTART_GAIN:
            estimate = afresh
    parameters = Parameters(*map(np.array, estimate.parameters))
    warning = ""
    if not estimate.converged:
        warning = (
            f"EM had not converged after {settings.max_steps} steps. Allow more, with "
            f"inference=pb.EM(max_steps={10 * settings.max_steps}), or use fewer latents."
        )
    return _Outcome(parameters, int(estimate.steps), warning, None, {})


def _by_svi(
    rows: WeightedRows, start: Parameters, key: int, settings: SVI, scaled: bool
) -> _Outcome:
    jax_key = new_key(np.random.default_rng(key))
    draws, elbo = jax.tree.map(np.array, _run_svi(rows, start, jax_key, settings, scaled))
    one_chain = Parameters(*(values[None] for values in draws))
    draws = aligned(one_chain, scaled)
    warning = svi_warning(elbo, int(rows.weights.sum()))
    return _Outcome(centre_of(draws), settings.steps, warning, draws, {"elbo": elbo})


@partial(jax.jit, static_argnames=("settings", "scaled"))
def _run_svi(
    rows: WeightedRows, start: Parameters, key: jax.Array, settings: SVI, scaled: bool
) -> tuple[Parameters, Array]:
    """Return unaligned (draw, …) draws from the fitted guide, and the bound at each step."""
    latent_dim, units = start.W.shape[1], rows.units()
    model = marginal_model(rows, latent_dim, scaled)
    sites = priors(*units, latent_dim, scaled)
    position = unconstrained_start(start, *units, scaled)
    draws, elbo = fit_guide(model, sites, position, key, settings)
    return from_sites(draws), elbo


def _by_nuts(
    rows: WeightedRows, latent_dim: int, key: int, settings: NUTS, scaled: bool
) -> _Outcome:
    """Run each chain from a rough EM fit to its own bootstrap sample of the rows.

    The starts thus differ, as R-hat needs them to, but none is far out in the tails.
    """
    rng = np.random.default_rng(key)
    one_chain = replace(settings, chains=1)  # so that any number of chains shares a compilation
    chains = []
    for _ in range(settings.chains):
        resampled = rows._replace(weights=rows.weights * rng.exponential(size=len(rows.weights)))
        first = cold_start(resampled, latent_dim, scaled)
        start = run_em(resampled, first, _STARTING_EM_STEPS, 0.0, "monotone", scaled).parameters
        chains.append(_run_chain(rows, start, new_key(rng), one_chain, scaled))
    draws, statistics = stacked(chains)
    draws = aligned(draws, scaled)
    warning = nuts_warning(draws, statistics["diverging"])
    steps = settings.warmup + settings.draws
    return _Outcome(centre_of(draws), steps, warning, draws, statistics)


@partial(jax.jit, static_argnames=("settings", "scaled"))
def _run_chain(
    rows: WeightedRows, start: Parameters, key: jax.Array, settings: NUTS, scaled: bool
) -> tuple[Parameters, Sites]:
    """Return one chain's unaligned (draw, …) draws, and the sampler's statistics."""
    model = marginal_model(rows, start.W.shape[1], scaled)
    position = unconstrained_start(start, *rows.units(), scaled)
    energy = partial(potential_energy, model, (), {})
    constrain = partial(constrain_fn, model, (), {})
    draws, statistics = run_chain(energy, position, key, settings)
    return from_sites(jax.vmap(constrain)(draws)), statistics


def _mixture(draws: Parameters, S: np.ndarray, Y: np.ndarray) -> Latents:
    """Return the moments of z over the draws, by the law of total variance."""
    means, covs = latent_posterior(draws, S, Y)
    mean = means.mean(axis=(0, 1))
    offsets = (means - mean).reshape(-1, mean.shape[1])
    return Latents(mean, covs.mean(axis=(0, 1)) + offsets.T @ offsets / len(offsets))

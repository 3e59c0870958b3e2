"""The way in from NumPy: scale and pad the rows, fit PPLS by any engine, and orient the result."""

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

_WORTH_A_JUMP = 1e-3  # in log likelihood per row, from the warm fit to the cold one
_STARTING_EM_STEPS = 50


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
        """The mean of z given designs in the user's units, and not their outputs."""
        return latents_from_designs(self.parameters, self.scaling_s.apply(designs)).mean


class _Outcome(NamedTuple):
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
        outcome = _by_svi(
            rows, warm or cold_start(rows, latent_dim, scaled), key, inference, scaled
        )
    else:
        outcome = _by_em(rows, latent_dim, warm, inference, scaled)

    rotation = canonical_rotation(outcome.parameters, rows, scaled)
    parameters = rotated(outcome.parameters, rotation)
    draws = None if outcome.draws is None else rotated(outcome.draws, rotation)
    latents = latent_posterior(parameters, S, Y) if draws is None else _mixture(draws, S, Y)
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
    """A start made from `state`, unless that is missing, damaged or of another size."""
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
        # Or a study could stay for good at a local maximum that its first rows led to.
        afresh = run(cold_start(rows, latent_dim, scaled))
        if float(afresh.log_likelihood) > float(estimate.log_likelihood) + _WORTH_A_JUMP:
            estimate = afresh
    parameters = Parameters(*map(np.array, estimate.parameters))
    warning = (
        f"EM had not converged after {settings.max_steps} steps. Allow more, with "
        f"inference=pb.EM(max_steps={10 * settings.max_steps}), or use fewer latents."
    )
    return _Outcome(
        parameters, int(estimate.steps), "" if estimate.converged else warning, None, {}
    )


def _by_svi(
    rows: WeightedRows, start: Parameters, key: int, settings: SVI, scaled: bool
) -> _Outcome:
    jax_key = new_key(np.random.default_rng(key))
    draws, elbo = jax.tree.map(np.array, run_svi(rows, start, jax_key, settings, scaled))
    draws = aligned(Parameters(*(values[None] for values in draws)), scaled)
    warning = svi_warning(elbo, int(rows.weights.sum()))
    return _Outcome(centre_of(draws), settings.steps, warning, draws, {"elbo": elbo})


def _by_nuts(
    rows: WeightedRows, latent_dim: int, key: int, settings: NUTS, scaled: bool
) -> _Outcome:
    draws, statistics = run_nuts(rows, latent_dim, key, settings, scaled)
    draws = aligned(draws, scaled)
    warning = nuts_warning(draws, statistics["diverging"])
    steps = settings.warmup + settings.draws
    return _Outcome(centre_of(draws), steps, warning, draws, statistics)


def _mixture(draws: Parameters, S: np.ndarray, Y: np.ndarray) -> Latents:
    """The moments of z over the draws, by the law of total variance."""
    means, covs = latent_posterior(draws, S, Y)
    mean = means.mean(axis=(0, 1))
    offsets = (means - mean).reshape(-1, mean.shape[1])
    return Latents(mean, covs.mean(axis=(0, 1)) + offsets.T @ offsets / len(offsets))


@partial(jax.jit, static_argnames=("settings", "scaled"))
def run_svi(
    rows: WeightedRows, start: Parameters, key: jax.Array, settings: SVI, scaled: bool = False
) -> tuple[Parameters, Array]:
    """Unaligned (draw, …) draws from the fitted guide, and the bound at each step."""
    latent_dim, units = start.W.shape[1], rows.units()
    model = marginal_model(rows, latent_dim, scaled)
    sites, position = priors(*units, latent_dim, scaled), unconstrained_start(start, *units, scaled)
    draws, elbo = fit_guide(model, sites, position, key, settings)
    return from_sites(draws), elbo


def run_nuts(
    rows: WeightedRows, latent_dim: int, key: int, settings: NUTS, scaled: bool = False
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
    rows: WeightedRows, start: Parameters, key: jax.Array, settings: NUTS, scaled: bool
) -> tuple[Parameters, Sites]:
    model = marginal_model(rows, start.W.shape[1], scaled)
    position = unconstrained_start(start, *rows.units(), scaled)
    draws, statistics = run_chain(partial(potential_energy, model, (), {}), position, key, settings)
    return from_sites(jax.vmap(partial(constrain_fn, model, (), {}))(draws)), statistics

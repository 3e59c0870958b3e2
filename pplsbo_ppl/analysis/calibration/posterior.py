"""A calibration's posterior, by NUTS through the surrogate.

Chains do not cross between modes, so the modes are laid over each other first. NUTS samples an
offset, in standard deviations, that stands for a point near each mode, and each draw then picks one
of those by its density. That is exact whether or not Laplace's approximations are good, and gives
every mode its own weight.

s: draws    d: scores    k: modes
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import log_density
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import log_softmax

from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.compilation import light_jit
from pplsbo_ppl.numerics.inference import new_key, nuts_warning, run_chain, stacked, worst_mixing
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.measured import Observed
from pplsbo_ppl.quantities.likelihood import Emulation, Experiment, Likelihood, Rows
from pplsbo_ppl.quantities.modes import Mode, find_modes, former_modes, starts_for
from pplsbo_ppl.subspace.settings import NUTS

SAMPLER = NUTS(warmup=300, draws=750, target_accept=0.95)
_ENOUGH_DRAWS = 1200  # effective ones
_MOST_RUNS = 6
_MOST_WORK = 1.5e10  # operations, beyond which there is no further run: about ten seconds
_STARTS = 96
_MOST_MODES = 8
_LEAST_SHARE = 1e-4  # of a mode, by Laplace's approximation
_COMPARED = 400  # draws of each of two modes
_FREEDOM = 5  # of the Student's t that shares a point out among the modes

# What was last sampled, since ArviZ, `posterior` and the report all ask for it
_latest: list[Any] = [None, None]


def calibration_model(likelihood: Likelihood) -> None:
    """The priors' scores are standard normal, and each residual has the variance of the noise plus
    that of the surrogate."""
    scores = numpyro.sample("scores", dist.Normal().expand([likelihood.scores.dim]).to_event())
    mean, variance = likelihood.residuals(scores[None])
    residuals = dist.Normal(mean, jnp.sqrt(likelihood.noise(scores[None]) + variance))
    numpyro.factor("data", residuals.log_prob(0.0)[0] @ likelihood.counts)


class _Stacked(NamedTuple):
    """Several cases as one `Experiment`, padded to one size. JAX would compile each by itself."""

    experiments: Experiment  # with a leading axis
    kept: Array  # the components that are no padding

    @classmethod
    def of(cls, experiments: list[Experiment]) -> Self:
        def stack(path: tuple[Any, ...], *arrays: np.ndarray) -> np.ndarray:
            # Further rows and points repeat the last, and have no weight.
            is_weight = getattr(path[-1], "name", "") in ("weights", "whitener", "mixing")
            shape = np.max([array.shape for array in arrays], axis=0)
            mode: Any = "constant" if is_weight else "edge"
            return np.array([np.pad(a, np.c_[0 * shape, shape - a.shape], mode) for a in arrays])

        sizes = np.array([len(each.offsets) for each in experiments])
        kept = np.flatnonzero(np.arange(sizes.max()) < sizes[:, None])
        return cls(jax.tree.map_with_path(stack, *experiments), kept)

    def components(self, designs: Array) -> Array:
        found = jnp.asarray(jax.vmap(Experiment.components, (0, None))(self.experiments, designs))
        return found.swapaxes(1, 2).reshape(2, len(designs), -1)[..., self.kept]


class _Overlay(NamedTuple):
    centres: Array  # (k, d)
    factors: Array  # (k, d, d)
    whiteners: Array  # (k, d, d) their inverses
    volumes: Array  # (k,) their log determinants
    shares: Array  # (k,) logarithms

    @classmethod
    def of(cls, modes: list[Mode]) -> Self:
        factors = np.array([mode.factor for mode in modes])
        centres, shares = [m.centre for m in modes], log_softmax([m.mass for m in modes])
        volumes = np.linalg.slogdet(factors)[1]
        return cls(np.array(centres), factors, np.linalg.inv(factors), volumes, shares)

    def points(self, offset: Array) -> Array:
        """Return (k, d) the scores that an offset stands for."""
        return self.centres + self.factors @ offset

    def densities(self, offset: Array, likelihood: Likelihood) -> Array:
        """Return (k,) the log density of an offset together with each mode."""
        points = self.points(offset)

        def at(scores: Array) -> Array:
            return log_density(calibration_model, (likelihood,), {}, {"scores": scores})[0]

        white = jnp.einsum("kab,jkb->jka", self.whiteners, points[:, None] - self.centres)
        tails = (_FREEDOM + len(offset)) / 2 * jnp.log1p((white**2).sum(axis=2) / _FREEDOM)
        own = jax.nn.log_softmax(self.shares - self.volumes - tails, axis=1).diagonal()
        return jax.vmap(at)(points) + own + self.volumes


def _chain(
    likelihood: Likelihood, overlay: _Overlay, start: Array, key: jax.Array, settings: NUTS
) -> tuple[Array, Array, dict[str, Array]]:
    """Return (s, d) scores, the (s,) mode of each, and the sampler's statistics."""

    def energy(offset: Array) -> Array:
        return -jax.nn.logsumexp(overlay.densities(offset, likelihood))

    keys = jax.random.split(key)
    offsets, statistics = run_chain(energy, start, keys[0], settings, dense_mass=True)
    modes = jnp.zeros(len(offsets), int)
    if len(overlay.centres) > 1:
        densities = jax.lax.map(lambda offset: overlay.densities(offset, likelihood), offsets)
        modes = jax.random.categorical(keys[1], densities)
    return jax.vmap(overlay.points)(offsets)[jnp.arange(len(modes)), modes], modes, statistics


_compiled_chain = light_jit(_chain, static_argnums=4)


@dataclass(frozen=True, eq=False)
class Calibrated:
    problem: Formulation
    emulation: Emulation
    modes: list[Mode]
    chains: np.ndarray  # (chain, draw, d) scores
    memberships: np.ndarray  # (chain, draw) the mode of each
    statistics: dict[str, np.ndarray]
    warning: str  # about the sampling
    seed: int

    @property
    def observed(self) -> Observed:
        return self.emulation.rows.observed

    @property
    def scores(self) -> np.ndarray:
        """(s, d) chain after chain."""
        return np.concat(self.chains)

    @property
    def shares(self) -> np.ndarray:
        """(k,) of the draws."""
        counts = np.bincount(self.memberships.ravel(), minlength=len(self.modes))
        return counts / counts.sum()

    @cached_property
    def regions(self) -> np.ndarray:
        """(s,) the separate region that each draw lies in. Modes along one ridge make one region:
        between their nearest draws, the density is as high as at some of the draws."""
        likelihood, scores, modes = self.emulation.likelihood, self.scores, self.memberships.ravel()
        is_joined = np.eye(len(self.modes), dtype=bool)
        for one, other in combinations(np.unique(modes), 2):
            ends = scores[modes == one][:_COMPARED], scores[modes == other][:_COMPARED]
            whitener = np.linalg.cholesky(self.modes[one].precision)
            distances = cdist(ends[0] @ whitener, ends[1] @ whitener)
            first, second = np.unravel_index(distances.argmin(), distances.shape)
            between = likelihood(np.linspace(ends[0][first], ends[1][second], 9))
            is_joined[one, other] = between.min() > np.quantile(likelihood(np.vstack(ends)), 0.02)
        return connected_components(is_joined, directed=False)[1][modes]

    def values(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters' entries and the learnt noises, each (s,), at (s, d) scores."""
        region, maps = self.problem.designed.region, self.observed.scores
        values = region.decode(maps.designs(scores))
        noises = dict(zip(self.observed.noises, maps.noises(scores).T, strict=True))
        return {name: values[name] for name in region.columns} | noises

    def predicted(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """Return each series' (3, s, points) mean, the surrogate's variance and the noise's."""
        maps, found = self.observed.scores, {}
        moments = self.emulation.at_points(maps.designs(scores))
        noises = np.c_[maps.noises(scores), np.ones(len(scores))]  # a known noise is the last
        for each in self.observed.series:
            noise = np.outer(noises[:, each.noise], each.sd) ** 2
            found[each.label] = np.array([*moments[each.label], noise])
        return found


def calibrate(snapshot: Snapshot, settings: NUTS = SAMPLER) -> Calibrated:
    """Fit the surrogate in full, and sample the posterior through it."""
    snapshot = snapshot.simulations or snapshot
    problem, data = snapshot.problem, snapshot.data
    if not problem.observed:
        raise ValueError(
            "This study is no calibration. That needs a problem with observed= data and "
            "pb.Uncertain parameters."
        )
    rows = Rows.of(data)
    arrays = (rows.designs, rows.cases, rows.status, *rows.residuals, *snapshot.state.values())
    given = problem, settings, snapshot.seed, rows.noisy, [array.tobytes() for array in arrays]
    if _latest[0] != given:
        with one_thread(len(data)):
            _latest[:] = given, _sampled(snapshot, rows, settings)
    return _latest[1]


@in_float64
def _sampled(snapshot: Snapshot, rows: Rows, settings: NUTS) -> Calibrated:
    rng = np.random.default_rng(snapshot.seed)
    emulation, _ = Emulation.fit(rows, snapshot.state)
    likelihood = emulation.likelihood
    former = former_modes(snapshot.state, likelihood.scores.dim)
    found = find_modes(likelihood, np.vstack([former, starts_for(emulation, _STARTS, rng)]))[0]
    shares = np.exp(log_softmax([mode.mass for mode in found]))
    modes = found[: min(np.sum(shares > _LEAST_SHARE), _MOST_MODES)]
    scores, memberships, statistics = _chains(likelihood, _Overlay.of(modes), settings, rng)
    warning = nuts_warning([scores], statistics["diverging"])
    if shares[len(modes) :].sum() > 0.01:
        warning += (
            f" The posterior has more than {_MOST_MODES} modes, and only the greatest were "
            "sampled. Narrow the priors to the ones that are physical."
        )
    sampled = scores, memberships, statistics, warning.strip()
    return Calibrated(snapshot.problem, emulation, modes, *sampled, snapshot.seed)


def _chains(
    likelihood: Likelihood, overlay: _Overlay, settings: NUTS, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return what `_chain` does, for every chain. While the default chains mix slowly, as along a
    curved ridge, they are run again, joined end to end and thinned to the length of one run."""
    whiteners = [each.process.whitener for each in likelihood.experiments]
    step_work = len(overlay.centres) * sum(each.size + 50 * each[:, 0].size for each in whiteners)
    if len(likelihood.experiments) > 1:
        together = cast(Experiment, _Stacked.of(likelihood.experiments))
        likelihood = likelihood._replace(experiments=[together])
    runs = []
    while True:
        starts = rng.normal(size=(settings.chains, likelihood.scores.dim)) / 2
        chains = [_compiled_chain(likelihood, overlay, s, new_key(rng), settings) for s in starts]
        runs.append(stacked(chains))
        joined = jax.tree.map(lambda *parts: np.concat(parts, axis=1), *runs)
        scores, _, statistics = joined
        is_spent = len(runs) == _MOST_RUNS or step_work * statistics["n_steps"].sum() > _MOST_WORK
        if settings != SAMPLER or is_spent or worst_mixing([scores])[1] > _ENOUGH_DRAWS:
            return jax.tree.map(lambda values: values[:, :: len(runs)], joined)

"""MAP, SVI and NUTS for any NumPyro model.

Simulations have little noise, so a posterior is often a million times narrower in some directions
than in others. Every engine therefore works in coordinates that whiten it, at first by the
curvature at the mode. A mode can mislead, as the neck of a hierarchy's funnel does, so importance
weights test each approximation, and NUTS takes over from one that fails.

p: latent numbers
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.inference import fit_guide, nuts_warning, run_chain, stacked, svi_warning
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.settings import NUTS, SVI
from pplsbo_ppl.surrogate.custom.laplace import (
    Importance,
    Normal,
    drawn_in,
    find_laplace,
    mirrored_draws,
)
from pplsbo_ppl.surrogate.custom.program import Arguments, Program
from pplsbo_ppl.surrogate.settings import SHORT_NUTS

# Effective sample sizes of an approximation, as shares of its draws
_EXACT = 0.95  # it needs no weights
_GOOD = 0.5  # its weighted draws are those of the posterior
_WEIGHED = 2048  # draws that are weighted for a reader
_MANY_ROWS = 100  # beyond these, a Gaussian process's few parameters matter little and NUTS is slow

_SWITCHED = NUTS(chains=4, warmup=250, draws=250, target_accept=0.9)
_THINNING = 10  # steps for each draw, where the first chains have not converged
_RIVAL = 5.0  # a pilot chain whose log mass is this near the best one's is kept too
_PINNED = 1e-6  # of the outputs' spread; a model that errs by less is exactly right


class Draws(NamedTuple):
    draws: np.ndarray  # (chains, draws, p) unconstrained
    engine: str  # that made them
    statistics: dict[str, np.ndarray]  # of NUTS, each (chains, draws)
    warning: str = ""  # about convergence


@in_float64
def infer(
    program: Program,
    data: Arguments,
    engine: str | SVI | NUTS,
    rng: np.random.Generator,
    draws: int,
    start: np.ndarray | None = None,
    rough: bool = False,
) -> Draws:
    """Draw from the posterior by `engine`, or by NUTS if that engine cannot describe it.

    `draws` is for "map". A `start` is a mode that is known to be sound, so the engine is kept.
    """
    if not program.shapes:
        return Draws(np.zeros((1, draws, 0)), "map", {})
    fit = _Fit(program, data, rng, start, rough)
    if isinstance(engine, NUTS):
        found = fit.by_nuts(engine)
    elif isinstance(engine, SVI):
        found = fit.by_svi(engine)
    else:
        found = fit.by_laplace(draws)
    if found.warning:
        warning = f"The fit of the surrogate {program.surrogate.name} is in doubt. {found.warning}"
        return found._replace(warning=warning)
    return found


class _Fit:
    """One posterior, with the mode that every engine sets out from."""

    def __init__(
        self,
        program: Program,
        data: Arguments,
        rng: np.random.Generator,
        start: np.ndarray | None,
        rough: bool,
    ) -> None:
        self.program, self.data, self.rng, self.rough = program, data, rng, rough
        self._energy = program.compiled(Program.energy_and_gradient)
        prior = program.compiled(Program.prior_vectors)(data, self._seed())
        prior = np.nan_to_num(prior, posinf=1e3, neginf=-1e3)
        self.prior, self.size = Normal.around(prior), prior.shape[1]
        self.laplace = find_laplace(self.energy, prior, start, program.surrogate.name)
        self.is_exact = self._is_exactly_right()
        self.is_sound = start is not None or self.is_exact

    def energy(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._energy(vector, self.data)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_finite else (np.array(np.inf), np.zeros_like(vector))

    def by_laplace(self, count: int) -> Draws:
        whitened = mirrored_draws(self.size, count, self.rng)
        if self.is_sound or self._serves(
            Importance.of(self.energy, self.laplace, whitened), _EXACT
        ):
            draws = self.laplace.at(drawn_in(self.energy, self.laplace, whitened))
            return Draws(draws[None], "map", {})
        # Weights cannot make up for draws that never reach the tails, so these are wider.
        wider = self.laplace._replace(root=self.laplace.root * (1 + 0.3 / np.sqrt(self.size)))
        whitened = mirrored_draws(self.size, _WEIGHED, self.rng)
        weights = Importance.of(self.energy, wider, whitened)
        if weights.share < _GOOD:
            return self.by_nuts(_SWITCHED)
        chosen = self.rng.permutation(weights.resampled(count))
        return Draws(wider.at(whitened[chosen])[None], "map", {})

    def by_svi(self, settings: SVI) -> Draws:
        run = self.program.compiled(_run_svi, settings)
        whitened, bound = run(self.laplace, self.data, self._seed())
        guide = Normal(
            self.laplace.at(whitened.mean(axis=0)), self.laplace.root * whitened.std(axis=0)
        )
        if self.is_sound or self._serves(self._weighed(guide), _GOOD):
            warning = "" if self.is_exact else svi_warning(bound, len(self.data.inputs))
            return Draws(self.laplace.at(whitened)[None], "svi", {}, warning)
        found = self.by_nuts(_SWITCHED)
        said = "SVI did not converge to the posterior, so NUTS has taken its place."
        return found._replace(warning=f"{said} {found.warning}".strip())

    def by_nuts(self, settings: NUTS) -> Draws:
        """Run NUTS. Unless the user chose the settings, run it for longer if it needs that."""
        normal, places = self._explored(settings)
        found = self._chains(settings, normal, places)
        if self.is_exact:
            return found._replace(warning="")
        if found.warning and not self.rough and (settings is SHORT_NUTS or settings is _SWITCHED):
            longer = NUTS(settings.chains, 500, _THINNING * settings.draws, target_accept=0.95)
            draws = np.concat(found.draws)
            return self._chains(longer, _fitted(draws, normal), draws, _THINNING)
        return found

    def _explored(self, settings: NUTS) -> tuple[Normal, np.ndarray]:
        """Return coordinates for NUTS, and (starts, p) places for its chains to set out from.

        If the mode is in doubt, a pilot chain from it competes with two from the prior.
        """
        laplace = self.laplace
        near = drawn_in(
            self.energy, laplace, mirrored_draws(self.size, 2 * settings.chains, self.rng)
        )
        weights = self._weighed(laplace)
        is_trusted = weights.share >= _GOOD if self.program.independent_rows else weights.is_near
        if self.is_sound or is_trusted:
            return laplace, laplace.at(near[::2])
        pilots = [(laplace, near[0]), *((self.prior, self._plain_start()) for _ in range(2))]
        found, masses = [], []
        for normal, start in pilots:
            draws, statistics = self._chain(settings, normal, start)
            found.append((_fitted(draws, normal), draws))
            masses.append(statistics["lp"].mean() + np.linalg.slogdet(found[-1][0].root)[1])
        masses = np.nan_to_num(masses, nan=-np.inf).tolist()
        rivals = [
            each[1] for each, m in zip(found, masses, strict=True) if m >= max(masses) - _RIVAL
        ]
        return _fitted(np.concat(rivals), found[np.argmax(masses)][0]), np.concat(rivals)

    def _plain_start(self) -> np.ndarray:
        """Return a whitened start near the prior's median, as NumPyro's own NUTS would take."""
        reach = np.minimum(1, 2 / self.prior.root.diagonal())
        starts = reach * self.rng.uniform(-1, 1, (4, self.size))
        return min(starts, key=lambda start: self.energy(self.prior.at(start))[0])

    def _chains(
        self, settings: NUTS, normal: Normal, places: np.ndarray, thinning: int = 1
    ) -> Draws:
        spread = np.linspace(0, len(places) - 1, settings.chains).astype(int)
        starts = _whitened(places[spread], normal)
        chains = stacked([self._chain(settings, normal, start) for start in starts])
        draws, statistics = jax.tree.map(lambda values: values[:, ::thinning], chains)
        return Draws(draws, "nuts", statistics, nuts_warning([draws], statistics["diverging"]))

    def _chain(
        self, settings: NUTS, normal: Normal, start: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        run = self.program.compiled(_run_chain, replace(settings, chains=1))
        return run(normal, self.data, start, self._seed())

    def _weighed(self, normal: Normal) -> Importance:
        return Importance.of(self.energy, normal, mirrored_draws(self.size, 512, self.rng))

    def _serves(self, weights: Importance, share: float) -> bool:
        """Say whether an approximation can stand as it is. A search needs it only to be near."""
        is_large = not self.program.independent_rows and len(self.data.outputs) > _MANY_ROWS
        return weights.is_near if self.rough or is_large else weights.share >= share

    def _is_exactly_right(self) -> bool:
        """Say whether the model meets more rows than it has numbers to bend, with no noise.

        Its posterior is then a spike as narrow as rounding, which no sampler could explore.
        """
        spreads = self.prior.root.diagonal()[:, None]
        pinned = (np.linalg.svd(self.laplace.root / spreads, compute_uv=False) < _PINNED).sum()
        if not 0 < pinned < len(self.data.outputs) or not self.program.independent_rows:
            return False
        run = self.program.compiled(Program.moments)
        errors = run(self.laplace.centre, self.data, self.data.inputs, 0)[0] - self.data.outputs
        size = self.data.outputs.std() or np.abs(self.data.outputs).max() or 1.0
        return bool(np.abs(errors).max() < 10 * _PINNED * size)

    def _seed(self) -> int:
        return int(self.rng.integers(2**31))


def _whitened(draws: np.ndarray, normal: Normal) -> np.ndarray:
    return np.linalg.lstsq(normal.root, (draws - normal.centre).T, rcond=0)[0].T


def _fitted(draws: np.ndarray, former: Normal) -> Normal:
    """Fit a normal to (s, p) draws. Too few for a covariance only rescale the `former` axes."""
    whitened = _whitened(draws - draws.mean(axis=0) + former.centre, former)
    axes, widths = np.eye(whitened.shape[1]), whitened.std(axis=0)
    if len(draws) >= 8 * len(widths):
        _, widths, axes = np.linalg.svd(whitened / np.sqrt(len(draws)), full_matrices=False)
    return Normal(draws.mean(axis=0), former.root @ axes.T * widths.clip(1e-12))


def _run_svi(
    program: Program, settings: SVI, laplace: Normal, data: Arguments, seed: Array
) -> tuple[Array, Array]:
    flat = dist.Normal(jnp.zeros(len(laplace.centre))).to_event(1).mask(False)

    def model() -> None:
        numpyro.factor("density", -program.energy(laplace.at(numpyro.sample("u", flat)), data))

    start = {"u": jnp.zeros(len(laplace.centre))}
    draws, bound = fit_guide(model, {"u": flat}, start, jax.random.key(seed), settings)
    return draws["u"], bound


def _run_chain(
    program: Program, settings: NUTS, normal: Normal, data: Arguments, start: Array, seed: Array
) -> tuple[Array, dict[str, Array]]:
    def energy(whitened: Array) -> Array:
        return program.energy(normal.at(whitened), data)

    draws, statistics = run_chain(energy, start, jax.random.key(seed), settings)
    return normal.at(draws), statistics

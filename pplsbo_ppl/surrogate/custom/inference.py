"""MAP, SVI and NUTS for any NumPyro model.

All three begin at the mode and work in coordinates that whiten the curvature there. Simulations
have little noise, so a posterior is often a million times narrower in some directions than in
others, and no engine would cope with that unaided.

p: latent numbers
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize, stats

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.inference import fit_guide, nuts_warning, run_chain, stacked, svi_warning
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.settings import NUTS, SVI
from pplsbo_ppl.surrogate.custom.program import Arguments, Program

_RESTARTS = 3
_ROUNDS = 6  # of taking the curvature and descending again
_WIDEST = 2.0  # the posterior's spread, over the prior's
_EXCESS = 3.0  # of a draw's energy over that which a normal posterior would give it

Energy = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # with its gradient


class Laplace(NamedTuple):
    mode: Array  # (p,)
    root: Array  # (p, p) times its transpose, the covariance

    def at(self, whitened: Array) -> Array:
        return self.mode + whitened @ self.root.T


class Draws(NamedTuple):
    draws: np.ndarray  # (chains, draws, p) unconstrained
    statistics: dict[str, np.ndarray]  # of NUTS, each (chains, draws)
    warning: str  # about convergence


@in_float64
def infer(
    program: Program,
    data: Arguments,
    engine: str | SVI | NUTS,
    rng: np.random.Generator,
    draws: int,
    start: np.ndarray | None = None,
) -> Draws:
    """`draws` is for "map", whose draws are from the Laplace approximation. The search for the mode
    sets out from `start` alone, if there is one."""
    compiled = program.compiled(Program.energy_and_gradient)

    def energy(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = compiled(vector, data)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_finite else (np.array(np.inf), np.zeros_like(vector))

    prior = program.compiled(Program.prior_vectors)(data, rng.integers(2**31))
    if not prior.size:
        return Draws(np.zeros((1, draws, 0)), {}, "")
    laplace = _laplace(energy, prior, start, program.surrogate.name)
    if isinstance(engine, SVI):
        found, bound = program.compiled(_by_svi, engine)(laplace, data, rng.integers(2**31))
        return Draws(found[None], {}, svi_warning(bound, len(data.inputs)))
    if isinstance(engine, NUTS):
        chain = program.compiled(_by_nuts, engine)
        starts = _normal_draws(energy, laplace, 2 * engine.chains, rng)[::2]
        found, statistics = stacked([chain(laplace, data, u, rng.integers(2**31)) for u in starts])
        return Draws(found, statistics, nuts_warning([found], statistics["diverging"]))
    return Draws(laplace.at(_normal_draws(energy, laplace, draws, rng))[None], {}, "")


def _laplace(energy: Energy, prior: np.ndarray, start: np.ndarray | None, name: str) -> Laplace:
    """Draws from the `prior` give the starts, and the scale of each number."""
    prior = np.nan_to_num(prior, posinf=1e3, neginf=-1e3)
    scale = stats.iqr(prior, axis=0, scale="normal").clip(1e-100)
    starts = [start]
    if start is None:
        starts = [np.median(prior, axis=0), *sorted(prior, key=lambda x: energy(x)[0])]
    descents = [_descend(energy, Laplace(x, np.diag(scale))) for x in starts[:_RESTARTS]]
    laplace, least = min(descents, key=lambda descent: descent[1])
    if not np.isfinite(least):
        raise FloatingPointError(f"the surrogate {name} gives the results no finite density")
    for _ in range(_ROUNDS):
        steps = 1e-3 * laplace.root.T
        changes = [energy(laplace.mode + s)[1] - energy(laplace.mode - s)[1] for s in steps]
        hessian = np.array(changes) @ laplace.root / 2e-3
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = laplace.root @ axes / np.sqrt(np.abs(curvatures).clip(1e-6))
        axes, widths, _ = np.linalg.svd(root / scale[:, None])
        root, before = scale[:, None] * axes * widths.clip(max=_WIDEST), least
        laplace, least = _descend(energy, Laplace(laplace.mode, root))
        if before - least < 1e-2 and curvatures.max() < 100:
            break
    return laplace


def _descend(energy: Energy, laplace: Laplace) -> tuple[Laplace, float]:
    origin = np.zeros(len(laplace.mode))
    if not np.isfinite(first := float(energy(laplace.mode)[0])):
        return laplace, first

    def whitened(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(laplace.at(point))
        # A line search can step back from a large value, but not from an infinite one.
        return min(float(value), first + abs(first) + 1e3), gradient @ laplace.root

    found = optimize.minimize(
        whitened, origin, jac=True, method="L-BFGS-B", options={"maxiter": 300}
    )
    return laplace._replace(mode=laplace.at(found.x)), float(found.fun)


def _normal_draws(
    energy: Energy, laplace: Laplace, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Whitened, in mirrored pairs. One that the true posterior all but rules out is drawn in."""
    even = stats.qmc.Sobol(len(laplace.mode), rng=rng).random_base2((count // 2).bit_length())
    half = stats.norm.ppf(even[: count // 2].clip(1e-9, 1 - 1e-9))
    draws, least = np.stack([half, -half], axis=1).reshape(count, -1), energy(laplace.mode)[0]
    for draw in draws:
        allowed = least + draw @ draw / 2 + _EXCESS
        while energy(laplace.at(draw))[0] > allowed:
            draw *= 0.8
    return draws


def _by_svi(
    program: Program, settings: SVI, laplace: Laplace, data: Arguments, seed: Array
) -> tuple[Array, Array]:
    flat = dist.Normal(jnp.zeros(len(laplace.mode))).to_event(1).mask(False)

    def model() -> None:
        numpyro.factor("density", -program.energy(laplace.at(numpyro.sample("u", flat)), data))

    start = {"u": jnp.zeros(len(laplace.mode))}
    draws, bound = fit_guide(model, {"u": flat}, start, jax.random.key(seed), settings)
    return laplace.at(draws["u"]), bound


def _by_nuts(
    program: Program,
    settings: NUTS,
    laplace: Laplace,
    data: Arguments,
    start: Array,
    seed: Array,
) -> tuple[Array, dict[str, Array]]:
    def energy(whitened: Array) -> Array:
        return program.energy(laplace.at(whitened), data)

    draws, statistics = run_chain(energy, start, jax.random.key(seed), settings)
    return laplace.at(draws), statistics

"""PPLS-BO and the paper's three baselines. They differ only in how they reduce the designs.

A proposal reduces the designs, fits a GP to each output over the latents, maximises the
constrained acquisition over the latent polytope, and maps the winner back to a design.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.paper.genetic import evolve
from pplsbo_ppl.search.paper.latent_acquisition import LatentAcquisition, standardised
from pplsbo_ppl.search.paper.reduction import Reducer, by_pca, by_pls, by_ppls, unreduced
from pplsbo_ppl.search.settings import PPLS, Settings
from pplsbo_ppl.subspace.dimension import choose_latent_dim

_SEEDS = 6  # populations' worth of points that compete to start the genetic search
_REDRAWS = 16  # draws from p(s | z) that may be tried against the known constraints
_APART = 0.02  # the root mean square distance to keep from pending and failed designs
_DEMOTED = 1e4  # more than the arcsinh of any float
_REGROWTH = 1.5  # "auto" chooses the latent dimension again once the rows have grown by this


@dataclass(frozen=True)
class PaperMethod:
    settings: Settings
    reduce: Reducer
    effort: PPLS = field(default_factory=PPLS)
    has_latent_dim: bool = True

    def propose(
        self, data: Observations, region: Region, state: State, key: int, budget: float = np.inf
    ) -> Proposal:
        rng = np.random.default_rng(key)
        acquisition, state = self.survey(data, state, rng)
        latents, values = self.maximise(acquisition, data, region, rng)
        reduction = acquisition.reduction
        redrawn = reduction.draw(np.repeat(latents[:1], _REDRAWS, axis=0), rng)
        redrawn = redrawn[np.argsort(~region.allows(region.snap(redrawn)), kind="stable")]
        first = redrawn[:1] if reduction.noise is None else redrawn
        candidates = np.concatenate([first, reduction.draw(latents[1:], rng)])
        diagnostics = {"latent_dim": latents.shape[1], "log_acquisition": float(values[0])}
        return Proposal(region.first_new(candidates, data.taken, rng), state, diagnostics)

    def survey(
        self, data: Observations, state: State, rng: np.random.Generator
    ) -> tuple[LatentAcquisition, State]:
        """Return the fitted models, and the state that warm-starts the next ones."""
        training = standardised(data)
        key, iteration = int(rng.integers(2**32)), int(state.get("iteration", 0))
        latent_dim, chosen_at = self._latent_dim(training, state, key)
        reduction = self.reduce(training.designs, training.values, latent_dim, state, key)
        criterion = Criterion.of(self.settings.acquisition, latent_dim, iteration)
        warm = state.get("hyperparameters")
        acquisition = LatentAcquisition.fit(
            training, reduction, criterion, self.effort.draws, warm, rng
        )
        return acquisition.fantasising(data.pending.designs), {
            **reduction.state,
            "hyperparameters": acquisition.gp.logs,
            "iteration": np.array(iteration + 1),
            "latent_dim": np.array([latent_dim, chosen_at]),
        }

    def maximise(
        self,
        acquisition: LatentAcquisition,
        data: Observations,
        region: Region,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the last population, best first, and its log acquisition.

        The search sees a few draws of the latents. Its survivors are then scored on all of them.
        """
        size, polytope = self.effort.population, acquisition.reduction.polytope()
        generations = self.effort.generations or min(10 + 2 * polytope.basis.shape[1], 60)
        judge = partial(_judge, acquisition, data, region)

        def screen(latents: np.ndarray) -> np.ndarray:
            return judge(latents, quick=True)[0]

        near = acquisition.reduction.encode(_near_the_best(data, size, rng))
        seeds = np.concatenate([polytope.pull_in(near), polytope.sample((_SEEDS - 1) * size, rng)])
        merits = np.concatenate([screen(part) for part in np.split(seeds, _SEEDS)])
        start = seeds[np.argsort(-merits, kind="stable")[:size]]
        survivors = evolve(screen, polytope, start, generations, rng)
        # Survivors crowd round one optimum of the screening, so the best seeds are heard again.
        finalists = np.concatenate([survivors[::2], start[: size // 2]])
        merits, values = judge(finalists, quick=False)
        order = np.argsort(-merits, kind="stable")
        return finalists[order], values[order]

    def _latent_dim(self, training: Observations, state: State, key: int) -> tuple[int, int]:
        """Return the latent dimension, and the number of rows at which it was chosen."""
        rows, dim = training.designs.shape
        if not self.has_latent_dim:
            return dim, rows
        if self.settings.latent_dim != "auto":
            return min(self.settings.latent_dim, dim), rows
        latent_dim, chosen_at = map(int, state.get("latent_dim", (0, 0)))
        if 1 <= latent_dim <= dim and rows < _REGROWTH * chosen_at:
            return latent_dim, chosen_at
        chosen = choose_latent_dim(training.designs, training.values, key=key).best
        # A line is too narrow to search, and never shrinking keeps the compilations few.
        return min(max(chosen, latent_dim, 2), dim), rows


def _judge(
    acquisition: LatentAcquisition,
    data: Observations,
    region: Region,
    latents: np.ndarray,
    quick: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a merit that ranks usable points first and then by acquisition, and the
    log acquisition."""
    reduction = acquisition.reduction
    designs = region.snap(reduction.decode(latents))
    if reduction.noise is None:  # the design is known, so judge it as it will be rounded
        latents = reduction.encode(designs)
    values = acquisition.log_acquisition(latents, quick)
    avoided = np.concatenate([data.pending.designs, data.failed.designs])
    distances = cdist(designs, avoided).min(axis=1, initial=np.inf)
    usable = region.allows(designs) & (distances > _APART * np.sqrt(region.dim))
    if reduction.noise is None and not region.continuous.any():
        usable &= region.is_new(designs, data.taken)
    return np.arcsinh(values) - _DEMOTED * ~usable, values


def _near_the_best(data: Observations, count: int, rng: np.random.Generator) -> np.ndarray:
    """Designs scattered round the best few, where optima are too sharp to find by chance."""
    best = data.results.designs[data.results.ranking()[:3]]
    centres = best[np.arange(count) % len(best)]
    scales = 10 ** rng.uniform(-2.5, -0.5, (count, 1))
    return np.clip(centres + scales * rng.standard_normal(centres.shape), 0, 1)


def ppls_bo(settings: Settings) -> PaperMethod:
    effort = settings.method if isinstance(settings.method, PPLS) else PPLS()
    reduce = partial(by_ppls, inference=settings.inference, prior_rows=effort.prior_rows)
    return PaperMethod(settings, reduce, effort)


def pls_bo(settings: Settings) -> PaperMethod:
    return PaperMethod(settings, by_pls)


def pca_bo(settings: Settings) -> PaperMethod:
    return PaperMethod(settings, by_pca)


def classical_bo(settings: Settings) -> PaperMethod:
    return PaperMethod(settings, unreduced, has_latent_dim=False)

"""Other readings of what the paper leaves open, each as a variant of the method "ppls"."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pplsbo_ppl.search.interface import History, State
from pplsbo_ppl.search.paper.latent_acquisition import LatentAcquisition
from pplsbo_ppl.search.paper.method import PaperMethod, ppls_bo
from pplsbo_ppl.search.paper.reduction import Reduction, by_ppls
from pplsbo_ppl.search.settings import PPLS, Settings
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.parameters import Parameters, latents_from_designs
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import EM
from pplsbo_ppl.surrogate.rbf.fit import fit_hyperparameters

START_ROWS = 8  # the cantilever's initial design


@dataclass(frozen=True)
class _Reducing:
    """Another way to find the subspace and the latents. The defaults are those of "ppls"."""

    m_step: str = "monotone"
    rotate: bool = True
    once: bool = False  # keep the centre and spread of the initial design
    outputs_seen: bool = True  # whether the latents are conditioned on the outputs
    uncertain: bool = True

    def __call__(self, settings: Settings) -> PaperMethod:
        return PaperMethod(settings, self.reduce)

    def reduce(
        self, designs: np.ndarray, outputs: np.ndarray, latent_dim: int, state: State, key: int
    ) -> Reduction:
        em = EM(max_steps=100, m_step=self.m_step)
        fit = _standardised_once if self.once else by_ppls
        reduction = fit(designs, outputs, latent_dim, state, key, inference=em, rotate=self.rotate)
        if not self.outputs_seen:
            scaled = reduction.scaling.apply(designs)
            mean, cov = latents_from_designs(Parameters(**reduction.state), scaled)
            reduction = replace(reduction, latents=mean, latent_cov=cov)
        return reduction if self.uncertain else replace(reduction, latent_cov=None)


def _standardised_once(
    designs: np.ndarray,
    outputs: np.ndarray,
    latent_dim: int,
    state: State,
    key: int,
    *,
    inference: EM,
    rotate: bool,
) -> Reduction:
    scaling = Scaling.of(designs[:START_ROWS])
    S, Y = scaling.apply(designs), Scaling.of(outputs[:START_ROWS]).apply(outputs)
    mirrored = np.vstack([S, -S]), np.vstack([Y, -Y])  # or the fit would centre them again
    refit = partial(fit_subspace, key=key, start=state, standardize=False, rotate=rotate)
    fit = refit(*mirrored, latent_dim, inference)
    basis, noise = fit.parameters.W, fit.parameters.noise_s
    return Reduction(scaling, basis, fit.latent_mean[: len(S)], fit.latent_cov, noise, fit.state)


class _FittedToMeans(PaperMethod):
    def survey(
        self, history: History, state: State, rng: np.random.Generator
    ) -> tuple[LatentAcquisition, State]:
        acquisition, later = super().survey(history, state, rng)
        means = acquisition.reduction.latents / acquisition.unit
        logs = fit_hyperparameters(means[None], acquisition.gp.outputs, state.get("on_means"))
        return replace(acquisition, gp=replace(acquisition.gp, logs=logs)), {
            **later,
            "on_means": logs,
        }


READINGS: dict[str, Callable[[Settings], PaperMethod]] = {
    "paper's M-step": _Reducing(m_step="paper"),
    "paper's M-step, unrotated": _Reducing(m_step="paper", rotate=False),
    "paper's M-step, unrotated, standardised once": _Reducing("paper", rotate=False, once=True),
    "standardised once": _Reducing(once=True),
    "GP fitted to the latent means": lambda settings: _FittedToMeans(settings, _Reducing().reduce),
    "latents from the designs alone": _Reducing(outputs_seen=False),
    "no latent uncertainty": _Reducing(uncertain=False),
    "1000 draws": lambda settings: replace(ppls_bo(settings), effort=PPLS(draws=1000)),
}

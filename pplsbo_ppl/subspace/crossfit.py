"""Latent scores that cannot leak the outputs.

A row's latent mean is conditioned on its own outputs, so it reproduces them even when they are
pure noise. Here each row is scored from its design alone, by a fit that never saw the row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.subspace.arrays import in_float64, pad
from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.fit import Subspace, fit_subspace
from pplsbo_ppl.subspace.parameters import Parameters, latents_from_designs
from pplsbo_ppl.subspace.rotation import matching_turn, procrustes_turn, turned
from pplsbo_ppl.subspace.rows import Rows, Scaling
from pplsbo_ppl.subspace.settings import EM
from pplsbo_ppl.subspace.start import cold_start

FOLDS = 5
QUICK_EM = EM(max_steps=200, tolerance=1e-4)


@dataclass(frozen=True, eq=False)
class CrossFit:
    fold: np.ndarray  # (n,) which fit left each row out
    parameters: Parameters  # (fold, …) aligned with the fit to all the rows
    scores: np.ndarray  # (n, k) the mean of z given the design
    predictions: np.ndarray  # (n, m) linear in the scores, in the user's units
    r2: np.ndarray  # (m,) the share of variance predicted; 0 for a constant output


class Split(NamedTuple):
    """All the rows, centred on those that are trained on."""

    S: np.ndarray
    Y: np.ndarray
    held_out: np.ndarray  # (n,) bool

    @classmethod
    def of(cls, S: np.ndarray, Y: np.ndarray, held_out: np.ndarray) -> "Split":
        S, Y = (Scaling.of(view[~held_out], standardize=False).apply(view) for view in (S, Y))
        return cls(S, Y, held_out)

    @property
    def training(self) -> Rows:
        return Rows(pad(self.S), pad(self.Y), pad(1.0 - self.held_out))

    def errors(self, parameters: Parameters) -> np.ndarray:
        """The held-out outputs less their prediction from the designs.

        The slopes are fitted afresh, since the paper's unit loadings misjudge their size.
        """
        scores = latents_from_designs(parameters, self.S).mean
        slopes = np.linalg.lstsq(scores[~self.held_out], self.Y[~self.held_out], rcond=1e-8)[0]
        return (self.Y - scores @ slopes)[self.held_out]


@in_float64
def cross_fit(
    designs: np.ndarray,
    outputs: np.ndarray,
    latent_dim: int,
    *,
    key: int = 0,
    standardize: bool = True,
    scaled: bool = False,
    reference: Subspace | None = None,
    folds: int = FOLDS,
    settings: EM = QUICK_EM,
) -> CrossFit:
    """Score two or more rows out of fold, in the latents of `reference` or of a fit to them all."""
    reference = reference or fit_subspace(
        designs, outputs, latent_dim, settings, standardize=standardize, scaled=scaled
    )
    S, Y = reference.scaling_s.apply(designs), reference.scaling_y.apply(outputs)
    find_turn = matching_turn if scaled else procrustes_turn
    fold = assign_folds(designs, folds, key)
    scores, errors, fits = np.empty((len(S), latent_dim)), np.empty_like(Y), []
    for index in range(fold.max() + 1):
        split = Split.of(S, Y, fold == index)
        rows = split.training
        fit = estimate(rows, cold_start(rows, latent_dim, scaled), settings, scaled)
        fit = turned(fit, find_turn(fit.loadings_s, reference.parameters.loadings_s))
        scores[split.held_out] = latents_from_designs(fit, split.S[split.held_out]).mean
        errors[split.held_out] = split.errors(fit)
        fits.append(fit)
    return CrossFit(
        fold=fold,
        parameters=Parameters(*map(np.stack, zip(*fits, strict=True))),
        scores=scores,
        predictions=reference.scaling_y.undo(Y - errors),
        r2=np.where(Y.any(axis=0), 1 - relative_squares(errors, Y).mean(axis=0), 0.0),
    )


def assign_folds(designs: np.ndarray, folds: int, key: int) -> np.ndarray:
    """A fold for each row. Repeats of a design share one, or each would predict the other."""
    group = np.unique(designs, axis=0, return_inverse=True)[1].ravel()
    if group.max() == 0:
        group = np.arange(len(designs))
    return np.random.default_rng(key).permutation(group.max() + 1)[group] % folds


def estimate(rows: Rows, start: Parameters, settings: EM, scaled: bool) -> Parameters:
    found = run_em(rows, start, settings.max_steps, settings.tolerance, settings.m_step, scaled)
    return Parameters(*map(np.array, found.parameters))


def relative_squares(errors: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Squared errors as shares of each output's variance."""
    return errors**2 / np.where(Y.any(axis=0), Y.var(axis=0), 1)

"""Folds of rows, to judge a fit without leaking the outputs.

A row's latent mean is conditioned on its own outputs, so it reproduces them even when they are
pure noise. Here each row is scored from its design alone, by a fit that never saw the row.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.parameters import Parameters, latents_from_designs
from pplsbo_ppl.subspace.rows import Rows, Scaling
from pplsbo_ppl.subspace.settings import EM

FOLDS = 5
QUICK_EM = EM(max_steps=200, tolerance=1e-4)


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

"""The subspace that the surrogate leans on, with scores that do not flatter it.

PPLS learns its basis from the outputs, so a row's own score predicts them too well. Row i is
therefore scored by the fit that left out the rows i, i ± FOLDS, …, and later rows, which no fit has
seen, by the fit to them all.
"""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.compilation import light_jit
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rotation import canonical_rotation, procrustes_rotation
from pplsbo_ppl.subspace.rows import Rows, Scaling
from pplsbo_ppl.subspace.settings import EM, SVI
from pplsbo_ppl.subspace.start import cold_start
from pplsbo_ppl.surrogate.warped.kinship import kinship_of

FOLDS = 5
LATENT_DIM = 3
SEARCH_EM = EM(max_steps=20, tolerance=1e-3)
_RIDGE = 0.01  # of the designs' mean variance, added to each before they are evened out

_run_em = light_jit(run_em, static_argnums=4)


class Directions(NamedTuple):
    basis: np.ndarray  # (d, k) orthonormal in the unit cube
    held_out: np.ndarray  # (FOLDS, d, k) aligned with it
    rows: int  # how many rows were fitted
    period: int = 0  # of the variables that are alike; the surrogate's fit chooses it

    @property
    def kinship(self) -> np.ndarray:
        return kinship_of(len(self.basis), self.period)

    def scores(self, designs: np.ndarray) -> np.ndarray:
        """(n, k), each by a fit that never saw its row."""
        scores = (designs - 0.5) @ self.basis
        centre = designs[: self.rows].mean(axis=0)
        for fold, basis in enumerate(self.held_out):
            left_out = slice(fold, self.rows, FOLDS)
            scores[left_out] += (designs[left_out] - centre) @ (basis - self.basis)
        return scores


@in_float64
def find_directions(
    designs: np.ndarray, outputs: np.ndarray, latent_dim: int, inference: EM | SVI, key: int
) -> Directions:
    count, dim = designs.shape
    if not latent_dim:
        return Directions(np.zeros((dim, 0)), np.zeros((FOLDS, dim, 0)), count)
    fold = np.arange(count) % FOLDS
    basis = _basis(designs, outputs, latent_dim, inference, key)
    held_out = np.array(
        [
            _basis(designs[fold != i], outputs[fold != i], latent_dim, inference, key)
            for i in range(FOLDS)
        ]
    )
    return Directions(basis, held_out @ procrustes_rotation(held_out, basis), count)


def _basis(
    designs: np.ndarray, outputs: np.ndarray, latent_dim: int, inference: EM | SVI, key: int
) -> np.ndarray:
    """A search bunches its designs along its own path, and PPLS would find that path rather than
    what moves the outputs. So it is fitted to designs whose spread has been evened out."""
    S = designs - designs.mean(axis=0)
    _, values, axes = np.linalg.svd(S, full_matrices=False)
    shrink = (values**2 + _RIDGE * np.mean(values**2) + 1e-20) ** -0.5
    evening = (axes.T * shrink) @ axes
    S = S @ evening
    S /= np.sqrt(np.mean(S**2)) + 1e-20
    Y = Scaling.of(outputs).apply(outputs)
    if isinstance(inference, SVI):
        from pplsbo_ppl.subspace.fit import fit_subspace  # loads NumPyro

        W = fit_subspace(S, Y, latent_dim, inference, key=key, standardize=False).parameters.W
    else:
        W = _by_em(Rows(S, Y, np.ones(len(S))), latent_dim, inference)
    return np.linalg.qr(evening @ W).Q


def _by_em(rows: Rows, latent_dim: int, settings: EM) -> np.ndarray:
    """EM reads only second moments. A triangular factor has the same ones in a fixed number of
    rows, so one compilation serves a study of any length."""
    joint = np.hstack([rows.S, rows.Y])
    size = joint.shape[1]
    triangle = np.asarray(np.linalg.qr(joint, mode="r"))
    S, Y = np.hsplit(pad(triangle, size) * np.sqrt(size / len(joint)), [rows.S.shape[1]])
    compact = Rows(S, Y, np.ones(size))
    start = cold_start(rows, latent_dim)
    found = _run_em(compact, start, settings.max_steps, settings.tolerance, settings.m_step)
    fit = Parameters(*map(np.array, found.parameters))
    return fit.W @ canonical_rotation(fit, rows)

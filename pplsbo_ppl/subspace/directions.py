"""The subspace that the default surrogate uses: PPLS on whitened designs, cross-fitted.

A search bunches its designs along its own path. PPLS also models how the designs are spread, so
without whitening it would find that path rather than what moves the outputs.
"""

import numpy as np

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.compilation import light_jit
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.crossfit import FOLDS, CrossFit
from pplsbo_ppl.subspace.em import cold_start, run_em
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.parameters import Parameters
from pplsbo_ppl.subspace.rotation import canonical_rotation
from pplsbo_ppl.subspace.rows import Scaling, WeightedRows
from pplsbo_ppl.subspace.settings import EM, SVI

_RIDGE = 0.01  # of the designs' mean variance, added to each before they are whitened

_run_em = light_jit(run_em, static_argnums=4)


@in_float64
def find_directions(
    designs: np.ndarray, outputs: np.ndarray, latent_dim: int, inference: EM | SVI, key: int
) -> CrossFit:
    """Fit a basis to (n, d) designs and (n, m) outputs, and refit it without each fold.

    Rows are assigned to the folds in turn, so that every fold holds early and late ones.
    """

    def fit(rows: np.ndarray | slice) -> np.ndarray:
        if not latent_dim:
            return np.zeros((designs.shape[1], 0))
        return _basis(designs[rows], outputs[rows], latent_dim, inference, key)

    folds = (np.arange(len(designs)) % FOLDS).astype(np.int8)
    basis = fit(slice(None))
    refits = np.array([fit(folds != fold) for fold in range(FOLDS)])
    return CrossFit.aligned(basis, refits, folds)


def _basis(
    designs: np.ndarray, outputs: np.ndarray, latent_dim: int, inference: EM | SVI, key: int
) -> np.ndarray:
    """Return one fit's orthonormal (d, k) basis, for the designs as they were before whitening."""
    S = designs - designs.mean(axis=0)
    whitener = _whitener(S)
    S = S @ whitener
    S /= np.sqrt(np.mean(S**2)) + 1e-20
    # A constant column comes back as rounding errors, which EM would take for a very exact signal.
    S[:, S.var(axis=0) < 1e-8] = 0
    Y = Scaling.of(outputs).apply(outputs)
    if isinstance(inference, SVI):
        W = fit_subspace(S, Y, latent_dim, inference, key=key, standardize=False).parameters.W
    else:
        W = _by_em(WeightedRows(S, Y, np.ones(len(S))), latent_dim, inference)
    return np.linalg.qr(whitener @ W).Q


def _by_em(rows: WeightedRows, latent_dim: int, settings: EM) -> np.ndarray:
    """Return the W that EM finds, in its canonical rotation.

    EM reads only second moments. The triangular factor of the rows has the same ones in a fixed
    number of rows, so one compilation serves a study of any length.
    """
    joint = np.hstack([rows.S, rows.Y])
    size = joint.shape[1]
    triangle = np.asarray(np.linalg.qr(joint, mode="r"))
    same_moments = pad(triangle, size) * np.sqrt(size / len(joint))
    S, Y = np.hsplit(same_moments, [rows.S.shape[1]])
    compact = WeightedRows(S, Y, np.ones(size))
    start = cold_start(rows, latent_dim)
    found = _run_em(compact, start, settings.max_steps, settings.tolerance, settings.m_step)
    fit = Parameters(*map(np.array, found.parameters))
    return fit.W @ canonical_rotation(fit, rows)


def _whitener(centred: np.ndarray) -> np.ndarray:
    """Return the (d, d) matrix that decorrelates (n, d) designs, regularised by a ridge.

    With fewer rows than columns, some directions hold no data. The matrix maps those to zero.
    """
    ridge = _RIDGE * np.sum(centred**2) / min(centred.shape) + 1e-20
    scale = np.sqrt(1 / ridge)
    _, values, axes = np.linalg.svd(centred * scale, full_matrices=False)
    shrinkage = (1 + values**2) ** -0.5
    return scale * ((axes.T * shrinkage) @ axes)

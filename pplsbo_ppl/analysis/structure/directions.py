"""One fit of the directions along which the outputs change.

PPLS also models how the designs are spread. An optimiser moves many variables together, so on its
history the latents would follow its path and credit variables that have no effect. The scaled
model is therefore fitted to decorrelated designs, and its loadings are mapped back.

n: rows    d: columns of the designs    m: outputs    k: directions
"""

import numpy as np

from pplsbo_ppl.analysis.structure.regression import curve_features, regress
from pplsbo_ppl.analysis.structure.response import poorly_fitted, quadratic
from pplsbo_ppl.analysis.structure.surfaces import find_surface
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.settings import EM
from pplsbo_ppl.subspace.whitening import whitening

MOST_DIRECTIONS = 6
_EM = EM(max_steps=50, tolerance=1e-4)
_FAINT = 0.01  # of one output's variance


def fit_directions(designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(d, k) orthonormal directions, strongest first; k depends only on d and m."""
    rows, dim = designs.shape
    count = min(dim, outputs.shape[1] + 2, MOST_DIRECTIONS)
    outputs = outputs - outputs.mean(axis=0)
    features = curve_features(designs)
    centred = features[:, :dim]
    curves = regress(features, outputs, dim)
    slope, bend = curves.relevance.reshape(2, dim)
    straight = outputs - features[:, dim:] @ curves.coefficients[dim:]

    whitener = whitening(centred, slope)
    trends = whitener @ _trends(whitener.T @ centred.T @ straight / np.sqrt(rows), straight)

    left = outputs - quadratic(centred @ trends, outputs, centred @ trends)
    whitener = whitening(centred, (slope + bend) / np.max(slope + bend) * 10 / rows)
    bends = whitener @ _bends(centred @ whitener, left, np.linalg.solve(whitener, trends))
    axes = _axes(designs, outputs, straight - centred @ curves.coefficients[:dim])
    return _orthonormal(np.hstack([axes, trends, bends, np.eye(dim)]), count)


def _axes(designs: np.ndarray, outputs: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The one or two columns over which an output waves, if one does."""
    for column, unexplained in poorly_fitted(outputs, left):
        surface = find_surface(designs, outputs[:, column])
        if surface is not None and surface.unexplained < unexplained:
            return np.eye(designs.shape[1])[:, surface.columns]
    return np.empty((designs.shape[1], 0))


def _orthonormal(candidates: np.ndarray, count: int) -> np.ndarray:
    """Gram-Schmidt that passes over any column which the earlier ones all but contain."""
    basis = np.empty((len(candidates), 0))
    for candidate in candidates.T:
        new = candidate - basis @ (basis.T @ candidate)
        if np.linalg.norm(new) > 1e-3 * np.linalg.norm(candidate):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
        if basis.shape[1] == count:
            break
    return basis


def _loadings(cross: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The scaled model's W, for white designs that have this (d, m) covariance with the outputs.

    The likelihood depends only on the covariance matrix, so EM gets 2(d + m) rows that have it.
    Folds and prefixes of any length then share one compiled fit.
    """
    dim, count = cross.shape
    covariance = np.block([[np.eye(dim), cross], [cross.T, outputs.T @ outputs / len(outputs)]])
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0) * len(values))).T
    S, Y = np.hsplit(np.vstack([root, -root]), [dim])
    latent_dim = min(dim, count, MOST_DIRECTIONS)
    return fit_subspace(S, Y, latent_dim, _EM, standardize=False, scaled=True).parameters.W


def _trends(cross: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The loadings that inform the outputs, from their (d, m) covariance with white designs."""
    if outputs.shape[1] == 1:  # the closed form spares compiling EM
        W = cross / max(np.linalg.norm(cross), 1e-300)
    else:
        W = _loadings(cross, outputs)
        W = cross @ np.linalg.lstsq(cross, W)[0]  # the rest of W has no bearing on the outputs
    return W[:, ((W.T @ cross) ** 2).sum(axis=1) > _FAINT]


def _bends(white: np.ndarray, left: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The directions beside those `taken` in which the unexplained part of the outputs curves.

    A linear model finds one direction an output at most, and none in a symmetric bowl. These are
    the principal Hessian directions of its residuals.
    """
    rest = np.linalg.qr(taken, mode="complete")[0][:, taken.shape[1] :]
    curvature = np.zeros((rest.shape[1],) * 2)
    for residual in left.T:
        hessian = (white @ rest).T @ (white * residual[:, None])
        curvature += hessian @ hessian.T
    return rest @ np.linalg.eigh(curvature)[1][:, ::-1]

"""From designs and outputs to fitted warps and hyperparameters, one set for each output."""

import numpy as np

from pplsbo_ppl.surrogate.warped.directions import Directions
from pplsbo_ppl.surrogate.warped.fit import Data, maximise, tie_shares
from pplsbo_ppl.surrogate.warped.kernel import ABOVE, BELOW, layout_of
from pplsbo_ppl.surrogate.warped.warps import OutputWarp

_WARM_STEPS = 2
_COLD_STEPS = 20
_MOST_ROWS = 256  # more rows than this say little more about the hyperparameters


def fit_hyperparameters(
    designs: np.ndarray,
    gram: np.ndarray,
    unit: np.ndarray,
    directions: Directions,
    warm: np.ndarray | None = None,
    afresh: bool = False,
    noisy: bool = False,
) -> np.ndarray:
    """(p,) for one output in [0, 1]. `afresh` also tries the priors' centre beside `warm`.

    `noisy` says that the output is known to be noisy. Otherwise it is presumed all but exact.
    """
    layout = layout_of(*directions.basis.shape, noisy)
    if np.ptp(unit) < 1e-9:
        return layout.centre
    rows = _chosen_rows(len(unit))
    scores = directions.scores(designs)[rows]
    data = Data(designs[rows], scores, gram[rows][:, rows], unit[rows], tie_shares(unit[rows]))
    fits = [] if warm is None else [maximise(warm, data, layout, _WARM_STEPS)]
    if afresh or not fits or not np.isfinite(fits[0].value):
        fits.append(maximise(layout.centre, data, layout, _COLD_STEPS))
    return max(fits, key=lambda fit: fit.value).hyper


def output_warp(unit: np.ndarray, hyper: np.ndarray) -> OutputWarp:
    """For (n, m) outputs and (m, p) hyperparameters, or for one of each."""
    return OutputWarp.of(unit, np.exp(hyper[..., BELOW]), np.exp(hyper[..., ABOVE]))


def _chosen_rows(count: int) -> np.ndarray | slice:
    """The latest rows, which lie where the search is, and an even spread of the others."""
    if count <= _MOST_ROWS:
        return slice(None)
    recent = count - _MOST_ROWS // 2
    return np.r_[np.linspace(0, recent - 1, _MOST_ROWS // 2).astype(int), recent:count]

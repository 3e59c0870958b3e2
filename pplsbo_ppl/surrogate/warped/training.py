"""From designs and outputs to fitted warps and hyperparameters, one set for each output."""

from collections.abc import Sequence

import numpy as np

from pplsbo_ppl.surrogate.warped.directions import Directions
from pplsbo_ppl.surrogate.warped.fit import Data, Density, maximise, tie_shares
from pplsbo_ppl.surrogate.warped.kernel import KIN, LINEAR, SPARSE, layout_of
from pplsbo_ppl.surrogate.warped.kinship import kinship_of, period_odds

_WARM_STEPS = 2
_COLD_STEPS = 20
_MOST_ROWS = 256  # more rows than this say little more about the hyperparameters
_MOST_VOTERS = 4  # outputs that choose the period


def fit_hyperparameters(
    designs: np.ndarray,
    grams: np.ndarray,
    unit: np.ndarray,
    directions: Directions,
    warm: np.ndarray | None = None,
    afresh: bool = False,
    noisy: bool = False,
) -> np.ndarray:
    """(p,) for one output in [0, 1], which belongs to the first rows of `designs`.

    `afresh` also tries the priors' centre beside `warm`. `noisy` says that the output is known to
    be noisy. Otherwise it is presumed all but exact.
    """
    layout = layout_of(*directions.basis.shape, noisy)
    if np.ptp(unit) < 1e-9:
        return layout.centre
    data = _data(designs, grams, unit, directions)
    fits = [] if warm is None else [maximise(warm, data, layout, _WARM_STEPS)]
    if afresh or not fits or not np.isfinite(fits[0].value):
        fits.append(maximise(layout.centre, data, layout, _COLD_STEPS))
    return max(fits, key=lambda fit: fit.value).hyper


def choose_period(
    designs: np.ndarray,
    grams: np.ndarray,
    columns: Sequence[np.ndarray],
    directions: Directions,
    hyper: np.ndarray,
) -> int:
    """The most probable period of `kinship_of`, given outputs and their (m, p) fits so far.

    Each period is tried with most of the slopes' variance handed to the kinship, against none of
    it. An output is as likely as not to follow the period, so one that does not has no veto.
    """
    dim, layout = designs.shape[1], layout_of(*directions.basis.shape)
    odds = period_odds(dim)
    for unit, fit in zip(columns[:_MOST_VOTERS], hyper, strict=False):
        if np.ptp(unit) < 1e-9:
            continue
        data, own = _data(designs, grams, unit, directions), [LINEAR, SPARSE]
        shared = fit[KIN] if directions.period else -np.inf
        alone, alike = fit.copy(), fit.copy()
        alone[LINEAR] = np.logaddexp(2 * fit[LINEAR], 2 * shared) / 2
        alike[KIN] = max(*fit[own], shared)
        alike[own] = np.minimum(fit[own], alike[KIN] - 0.5)
        likelihoods = np.array(
            [
                Density(
                    alike if period else alone,
                    data._replace(kinship=kinship_of(dim, period)),
                    layout,
                ).likelihood
                for period in range(len(odds))
            ]
        )
        if np.isfinite(likelihoods[0]):
            odds += np.logaddexp(likelihoods - likelihoods[0], 0)
    return int(odds.argmax())


def _data(designs: np.ndarray, grams: np.ndarray, unit: np.ndarray, directions: Directions) -> Data:
    rows = _chosen_rows(len(unit))
    scores, unit = directions.scores(designs)[rows], unit[rows]
    grams = grams[:, rows][:, :, rows]
    return Data(designs[rows], scores, grams, directions.kinship, unit, tie_shares(unit))


def _chosen_rows(count: int) -> np.ndarray | slice:
    """The latest rows, which lie where the search is, and an even spread of the others."""
    if count <= _MOST_ROWS:
        return slice(count)
    recent = count - _MOST_ROWS // 2
    return np.r_[np.linspace(0, recent - 1, _MOST_ROWS // 2).astype(int), recent:count]

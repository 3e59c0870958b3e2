"""Telling noise from signal."""

import numpy as np

from pplsbo_ppl.search.seam import History
from pplsbo_ppl.surrogate.warped import fit_surrogate


def denoise(history: History, key: int) -> np.ndarray:
    """(n, m): the model's estimate of each trial's outputs."""
    return fit_surrogate(history.designs, history.outputs, key).predict(history.designs).quantile(0.5)

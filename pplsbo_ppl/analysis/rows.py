"""The noise among replicates, and the outliers. Neither needs a model. No JAX.

n: rows    d: columns of the designs    m: outputs
"""

import numpy as np
import pandas as pd
from scipy import special

from pplsbo_ppl.analysis.structure.holdout import LEAST_ROWS, group_means, group_within, spanned
from pplsbo_ppl.errors import Needless
from pplsbo_ppl.observations import REPLICATE_DISTANCE, Observations

_SAME = 2 * REPLICATE_DISTANCE  # of each column's range
_STEEP = 50  # standard deviations of an output, over a column's range
_MOST_COMPARED = 2000  # designs; among more, only exact repeats are found
_MOST_FAR = 0.05  # of the rows, or two of them
_FAR = 5.0  # times the range of all the other rows
_SMALL = 20.0  # a factor below the least of all the other rows


def number_replicates(designs: np.ndarray) -> np.ndarray:
    """Number the designs from 0, so that the (n,) runs of one design share a number."""
    distinct, numbers = np.unique(spanned(designs), axis=0, return_inverse=True)
    if len(distinct) > _MOST_COMPARED or not distinct.size:
        return numbers.ravel()
    return group_within(distinct, _SAME)[numbers.ravel()]


def measure_noise(data: Observations) -> pd.DataFrame:
    """Return each output's pooled standard deviation among replicates, with its 90% interval."""
    numbers = number_replicates(data.designs) if len(data) else np.zeros(0, int)
    counts = np.bincount(numbers)
    freedom = len(numbers) - len(counts)
    if not freedom:
        raise Needless("No design has been run twice.")
    size = np.abs(data.unsigned_values).max(axis=0).clip(1e-300)
    outputs = data.unsigned_values / size
    variance = ((outputs - group_means(outputs, numbers)[numbers]) ** 2).sum(axis=0) / freedom
    variance[variance < 1e-28] = 0  # the rounding of the means
    is_exact = len(np.unique(data.designs, axis=0)) == len(counts)
    if not is_exact:  # or what their small moves explain
        variance[variance < (_STEEP * _SAME) ** 2 * outputs.var(axis=0)] = 0
    sd = size * np.sqrt(variance)
    low, high = np.sqrt(freedom / special.chdtri(freedom, [0.05, 0.95]))
    return pd.DataFrame(
        {
            "output": data.quantity_names,
            "sd": sd,
            "low": low * sd,
            "high": high * sd,
            "share": (variance / outputs.var(axis=0, ddof=1).clip(1e-300)).clip(max=1),
            "designs": int((counts > 1).sum()),
            "exact": is_exact,
        }
    )


def find_outliers(data: Observations) -> pd.DataFrame:
    """List each value that lies far from those of all but a few other rows."""
    values = np.hstack([data.designs, data.unsigned_values])
    names = np.array([*data.header.labels, *data.quantity_names], dtype=object)
    far, small = np.zeros((2, *values.shape), dtype=bool)
    for column in range(values.shape[1] if len(values) >= LEAST_ROWS else 0):
        far[:, column], small[:, column], by_itself = _far_values(values[:, column])
        far[:, column] |= small[:, column] & by_itself
    # One small value is no surprise in a column that starts from zero, but two in a row are.
    far |= small & (small.sum(axis=1, keepdims=True) > 1)
    if not 0 < far.any(axis=1).sum() <= 2 * _most_far(len(values)):  # more are not exceptions
        raise Needless("No row lies far from the others.")
    rows, columns = np.nonzero(far)
    others = np.where(far, np.nan, values)
    return pd.DataFrame(
        {
            "id": data.ids[rows],
            "column": names[columns],
            "value": values[rows, columns],
            "low": np.nanmin(others, axis=0)[columns],
            "high": np.nanmax(others, axis=0)[columns],
        }
    )


def _most_far(rows: int) -> int:
    return max(2, int(_MOST_FAR * rows))


def _far_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Flag the values that lie far beyond the others, and those that are many times smaller.

    The third result tells whether the others keep so clear of zero that one small value cannot
    be chance.
    """
    values = values / max(np.abs(values).max(), 1e-300)
    ordered, most = np.sort(values), _most_far(len(values))
    core = ordered[most:-most]
    if core[0] == core[-1]:  # a flag, or a variable that was moved once
        return np.zeros(len(values), bool), np.zeros(len(values), bool), False
    far = values >= _first_beyond(ordered, most)
    far |= values <= -_first_beyond(-ordered[::-1], most)
    small, clear = np.zeros(len(values), bool), False
    for count in range(1, most + 1) if ordered[0] > 0 else ():
        least, spread = ordered[count], core[-1] / ordered[count]
        if least > ordered[count - 1] * max(_SMALL, spread**1.5):
            small, clear = values < least, len(values) > 3 * spread
    return far, small, clear


def _first_beyond(ordered: np.ndarray, most: int) -> float:
    """Return the least of the last `most` values that follows a wide gap. A long tail is evenly
    spaced on a log scale, so a gap has to be wide on that scale too."""
    least = ordered[most]
    for last, value in zip(ordered[-most - 1 : -1], ordered[-most:], strict=True):
        if value - last > _FAR * (last - least) and not 0 < value * least < last**2:
            return value
    return np.inf

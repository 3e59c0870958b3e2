"""Pareto fronts and their hypervolumes, by moocore. Every objective here is to be minimised.

n: points    k: objectives
"""

import bisect

import numpy as np

from pplsbo_ppl.problem.decimals import tied

REFERENCE = 1.1  # in each objective, on a scale on which the front runs from 0 to 1
SLIGHT = 1e-3  # a share of the hypervolume that does not count as progress


def front_of(values: np.ndarray) -> np.ndarray:
    """Return the rows of (n, k) that no other dominates, in order of the objectives.

    Equal rows all stay. A last bit is no advantage, so 0.1 + 0.2 is as good as 0.3.
    """
    import moocore

    if not len(values):
        return np.zeros(0, dtype=int)
    values = np.column_stack([tied(column) for column in values.T])
    rows = np.flatnonzero(moocore.is_nondominated(values, keep_weakly=True))
    return rows[np.lexsort(values[rows].T[::-1])]


def on_its_scale(values: np.ndarray) -> np.ndarray:
    """Scale (n, k) so that the front runs from 0 to 1, or all rows do where it has no extent."""
    front = values[front_of(values)]
    extents = np.ptp(front, axis=0), np.ptp(values, axis=0)
    return (values - front.min(axis=0)) / np.select([e > 0 for e in extents], extents, 1.0)


def hypervolume(scaled: np.ndarray) -> float:
    """Return the share of the box from 0 to the reference point that these rows dominate."""
    import moocore

    count = scaled.shape[1]
    return moocore.hypervolume(scaled, ref=np.full(count, REFERENCE)) / REFERENCE**count


def hypervolume_history(values: np.ndarray) -> np.ndarray:
    """Return (n,) the hypervolume of the rows up to each, all on the scale of the last front."""
    volumes = np.zeros(len(values))
    if len(values):
        scaled, front = on_its_scale(values), values[:0]
        for row, point in enumerate(scaled):
            if (point < REFERENCE).all() and not (front <= point).all(axis=1).any():
                front = np.vstack([front[~(point <= front).all(axis=1)], point])
                volumes[row] = hypervolume(front)
    return np.maximum.accumulate(volumes)


def last_progress(values: np.ndarray) -> int:
    """Return the row since which the hypervolume has grown only slightly. There must be one."""
    scaled = on_its_scale(values)
    enough = (1 - SLIGHT) * hypervolume(scaled)
    return bisect.bisect_left(
        range(len(scaled)), enough, key=lambda r: hypervolume(scaled[: r + 1])
    )

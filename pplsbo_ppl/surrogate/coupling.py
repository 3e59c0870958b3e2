"""How the errors in the entries of a vector move together, though each has its own model.

Their correlations are those of the errors on rows that a fit did not see, shrunk towards none as
far as chance could explain them. They are kept as a few principal axes, so a vector may be long.

n: rows    m: outputs    w: entries of one vector    k: axes
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from pplsbo_ppl.observations import Observations

_WILD = 3.0  # standard deviations, at which an error is cut off so that one row cannot decide
_MOST_COMPARED = 200  # entries whose correlations set the shrinkage


class Mixer(Protocol):
    """Correlates the errors of some outputs, as `Coupling` does."""

    @property
    def columns(self) -> list[int]: ...

    def mix(self, scores: np.ndarray) -> np.ndarray: ...


class _Vector(NamedTuple):
    """The square root of its correlations is `own` times the identity, plus a part on `axes`."""

    columns: np.ndarray  # (w,) among the outputs
    axes: np.ndarray  # (k, w) orthonormal
    gains: np.ndarray  # (k,)
    own: float

    @classmethod
    def of(cls, columns: np.ndarray, errors: np.ndarray) -> Self:
        """Learn from the entries' (n, w) errors, which have unit length."""
        compared = errors[:, :: 1 + len(columns) // _MOST_COMPARED]
        squares = (compared.T @ compared)[np.triu_indices(compared.shape[1], 1)] ** 2
        by_chance = np.sum((1 - squares) ** 2) / len(errors)
        shrinkage = min(by_chance / (squares.sum() + 1e-300), 1.0)
        _, sizes, axes = np.linalg.svd(errors, full_matrices=False)
        own = float(np.sqrt(shrinkage))
        return cls(columns, axes, np.sqrt(shrinkage + (1 - shrinkage) * sizes**2) - own, own)


@dataclass(frozen=True, eq=False)
class Coupling:
    vectors: Sequence[_Vector]

    @classmethod
    def of(cls, data: Observations, scores: Callable[[], np.ndarray]) -> Self:
        """Learn it for each vector. `scores` gives the (n, m) standardised errors. It is called
        only if there is a vector."""
        known, vectors = data.goals.columns, []
        for name, shape in data.problem.needed.items():
            columns = np.array([known[name + key] for key in shape if name + key in known])
            if len(columns) > 1:
                vectors.append(columns)
        if not vectors:
            return cls([])
        errors = np.nan_to_num(scores()).clip(-_WILD, _WILD)
        lengths = np.linalg.norm(errors, axis=0)
        erring = (columns[lengths[columns] > 0] for columns in vectors)
        return cls([_Vector.of(at, errors[:, at] / lengths[at]) for at in erring if len(at) > 1])

    @property
    def columns(self) -> list[int]:
        """The outputs that move with others."""
        return [column for vector in self.vectors for column in vector.columns.tolist()]

    def mix(self, scores: np.ndarray) -> np.ndarray:
        """Turn (…, m) independent standard normal scores into correlated ones."""
        mixed = scores.reshape(-1, scores.shape[-1]).copy()
        for columns, axes, gains, own in self.vectors:
            entries = mixed[:, columns]
            mixed[:, columns] = own * entries + (entries @ axes.T * gains) @ axes
        return mixed.reshape(scores.shape)

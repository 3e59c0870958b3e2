"""A free-form surface over one or two coordinates, for outputs that no quadratic follows.

An output that waves, or that is a product of two variables, has no trend for PPLS to find.
"""

from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.surrogate.rbf.grid import LENGTHS, GridFit, fit_on_grid

POORLY = 0.25  # the share of variance left unexplained from which a surface is worth a try
_MOST_ROWS = 150
_CANDIDATES = 4
_PROMISING = 4  # standard scores


@dataclass(frozen=True)
class Surface:
    """The paper's GP on some of the columns."""

    columns: list[int]
    fit: GridFit

    @property
    def unexplained(self) -> float:
        return self.fit.unexplained

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.fit.predict(points[:, self.columns])


def fit_surface(points: np.ndarray, values: np.ndarray, columns: list[int]) -> Surface:
    return Surface(columns, fit_on_grid(_few(points)[:, columns], _few(values)))


def find_surface(designs: np.ndarray, values: np.ndarray) -> Surface | None:
    """The one or two columns that explain most of `values`, if any do."""
    few, centred = _few(designs), _few(values) - _few(values).mean()
    first, second = np.triu_indices(len(few), 1)
    apart = (few[first] - few[second]) / (LENGTHS[0] * few.std(axis=0).clip(1e-9))
    near = np.exp(-(apart**2).clip(max=30).astype(np.float32) / 2)
    alike = (centred[first] * centred[second] / max(centred.var(), 1e-12)).astype(np.float32)
    # For every pair of columns at once: do rows that are near in both have like values?
    promise = np.triu((near.T * alike) @ near / np.sqrt((near**2).T @ near**2 + 1))
    ranked = np.unravel_index(np.argsort(-promise, axis=None)[:_CANDIDATES], promise.shape)
    fits = [
        fit_surface(designs, values, sorted({int(i), int(j)}))
        for i, j in zip(*ranked, strict=True)
        if promise[i, j] > _PROMISING
    ]
    return min(
        (fit for fit in fits if fit.unexplained < 0.5),
        key=lambda fit: fit.unexplained + 0.02 * len(fit.columns),
        default=None,
    )


def _few(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).round().astype(int)]

"""All that the layers above know of a surrogate. Importing this does not load JAX.

A posterior speaks of each output on a scale of its own choosing, on which its predictions are about
normal and the observed values have about unit spread. `warps` lead there and back.

n: rows    q: designs to predict    d: columns of the unit cube    m: outputs
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pplsbo_ppl.numerics.arrays import batches
from pplsbo_ppl.observations import Observations


class Moments(NamedTuple):
    mean: np.ndarray  # (q, m)
    variance: np.ndarray  # (q, m)
    gradients: np.ndarray | None = None  # (2, q, m, d) of the mean and of the variance

    def take(self, columns: np.ndarray | Sequence[int]) -> "Moments":
        gradients = None if self.gradients is None else self.gradients.take(columns, axis=2)
        return Moments(self.mean.take(columns, 1), self.variance.take(columns, 1), gradients)

    def scaled(self, factor: np.ndarray | float) -> "Moments":
        """Return the moments of the outputs times `factor`."""
        factors = np.reshape([factor, np.square(factor)], (2, 1, -1, 1))
        gradients = None if self.gradients is None else self.gradients * factors
        return Moments(self.mean * factor, self.variance * np.square(factor), gradients)

    @staticmethod
    def joined(parts: Sequence["Moments"], axis: int) -> "Moments":
        """Join them along the designs (0) or the outputs (1)."""
        if len(parts) == 1:
            return parts[0]
        means, variances, gradients = zip(*parts, strict=True)
        joined = None if gradients[0] is None else np.concat(gradients, axis=axis + 1)
        return Moments(np.concat(means, axis=axis), np.concat(variances, axis=axis), joined)


class Warp(Protocol):
    """An increasing map from the user's units to a posterior's scale."""

    def apply(self, values: np.ndarray) -> np.ndarray: ...

    def undo(self, values: np.ndarray) -> np.ndarray: ...


class Posterior(Protocol):
    """What is known of some outputs in one context, given the rows of any contexts."""

    @property
    def warps(self) -> Sequence[Warp]: ...

    @property
    def noise(self) -> np.ndarray:
        """(m,) the variance of a result about the function."""

    @property
    def relevance(self) -> np.ndarray:
        """(m, d) positive; how much each column matters, compared with the others."""

    @property
    def sources(self) -> tuple[int, ...]:
        """The contexts whose rows it has learnt from. Its own comes last."""

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        """Predict the noise-free function."""

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw (draws, q, m) values of the noise-free function, jointly over the designs."""

    def condition(self, pending: Observations) -> "Posterior":
        """Return the posterior that would follow if `pending` rows came out as predicted."""

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        """Return (q, m) the variance that each design would lose by its own result in `context`."""

    def leave_one_out(self) -> Moments:
        """Predict each result in its own context, noise included, from only the other rows."""


def in_batches(posterior: Posterior, designs: np.ndarray, gradients: bool, size: int) -> Moments:
    """Call `posterior.moments` on `size` designs at a time."""
    parts = [posterior.moments(batch, gradients) for batch in batches(designs, size)]
    return Moments.joined(parts, axis=0)


class Joined:
    """Posteriors of different outputs as one. `columns` lists the outputs of each part."""

    def __init__(self, parts: Sequence[Posterior], columns: Sequence[Sequence[int]]) -> None:
        self.parts, self.columns = parts, columns
        self._order = np.argsort(np.concat(columns))

    @cached_property
    def warps(self) -> Sequence[Warp]:
        warps = [warp for part in self.parts for warp in part.warps]
        return [warps[place] for place in self._order]

    @property
    def noise(self) -> np.ndarray:
        return self._gathered([part.noise for part in self.parts])

    @property
    def relevance(self) -> np.ndarray:
        return self._gathered([part.relevance.T for part in self.parts]).T

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(sorted({context for part in self.parts for context in part.sources}))

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        return self._joined([part.moments(designs, gradients) for part in self.parts])

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        return self._gathered([part.sample(designs, draws, rng) for part in self.parts])

    def condition(self, pending: Observations) -> "Joined":
        return Joined([part.condition(pending) for part in self.parts], self.columns)

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        return self._gathered([part.variance_reduction(designs, context) for part in self.parts])

    def leave_one_out(self) -> Moments:
        return self._joined([part.leave_one_out() for part in self.parts])

    def owner(self, output: int) -> tuple[Posterior, int]:
        """Return the part that has this output, and the output's place in it."""
        owners = zip(self.parts, self.columns, strict=True)
        return next((part, own.index(output)) for part, own in owners if output in own)

    def _gathered(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concat(arrays, axis=-1)[..., self._order]

    def _joined(self, parts: Sequence[Moments]) -> Moments:
        return parts[0] if len(parts) == 1 else Moments.joined(parts, axis=1).take(self._order)


class Rescaled:
    """A posterior that was fitted to designs less `start` and over `span`, for the designs
    themselves. It has what a step of the search reads."""

    def __init__(self, inner: Posterior, start: np.ndarray, span: np.ndarray) -> None:
        self._inner, self._start, self._span = inner, start, span
        self.warps, self.noise, self.sources = inner.warps, inner.noise, inner.sources
        self.relevance = inner.relevance / span

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        mean, variance, slopes = self._inner.moments(self._within(designs), gradients)
        return Moments(mean, variance, None if slopes is None else slopes / self._span)

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        return self._inner.sample(self._within(designs), draws, rng)

    def condition(self, pending: Observations) -> "Rescaled":
        designs = (pending.designs - self._start) / self._span
        inside = replace(pending, designs=designs).take((np.abs(designs - 0.5) < 0.51).all(axis=1))
        return Rescaled(self._inner.condition(inside), self._start, self._span)

    def variance_reduction(self, designs: np.ndarray, context: int) -> np.ndarray:
        return self._inner.variance_reduction(self._within(designs), context)

    def leave_one_out(self) -> Moments:
        return self._inner.leave_one_out()

    def _within(self, designs: np.ndarray) -> np.ndarray:
        return np.maximum((designs - self._start) / self._span, 0)

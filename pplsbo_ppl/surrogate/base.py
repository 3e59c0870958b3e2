"""All that acquisitions and maximisers know of a surrogate. Importing this does not load JAX.

A fit speaks of each output on a scale of its own choosing, on which its predictions are about
normal and the observed values have about unit spread. `warps` lead there and back.

n: rows    q: designs to predict    d: columns of the unit cube    m: outputs
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np

if TYPE_CHECKING:
    from pplsbo_ppl.subspace.crossfit import CrossFit


class Data(NamedTuple):
    designs: np.ndarray  # (n, d); rows with no gap in their outputs come first
    outputs: np.ndarray  # (n, m) in the user's units; NaN where there is no value
    noisy: np.ndarray  # (m,) whether an output is known to be noisy
    maximised: np.ndarray  # (m,) whether its large values are the interesting ones

    @classmethod
    def exact(cls, designs: np.ndarray, outputs: np.ndarray) -> Self:
        """Rows of which nothing more is known."""
        return cls(designs, outputs, *np.zeros((2, outputs.shape[1]), dtype=bool))

    def take(self, columns: Sequence[int]) -> "Data":
        return Data(self.designs, *(part[..., columns] for part in self[1:]))


class Moments(NamedTuple):
    mean: np.ndarray  # (q, m)
    variance: np.ndarray  # (q, m)
    gradients: np.ndarray | None = None  # (2, q, m, d) of the mean and of the variance

    def take(self, columns: np.ndarray | Sequence[int]) -> "Moments":
        gradients = None if self.gradients is None else self.gradients.take(columns, axis=2)
        return Moments(self.mean.take(columns, 1), self.variance.take(columns, 1), gradients)

    def scaled(self, factor: np.ndarray | float) -> "Moments":
        """Of the outputs times `factor`."""
        factors = np.reshape([factor, np.square(factor)], (2, 1, -1, 1))
        gradients = None if self.gradients is None else self.gradients * factors
        return Moments(self.mean * factor, self.variance * np.square(factor), gradients)

    @staticmethod
    def joined(parts: Sequence["Moments"], axis: int) -> "Moments":
        """Along the designs (0) or the outputs (1)."""
        means, variances, gradients = zip(*parts, strict=True)
        joined = None if gradients[0] is None else np.concat(gradients, axis=axis + 1)
        return Moments(np.concat(means, axis=axis), np.concat(variances, axis=axis), joined)


class Warp(Protocol):
    """An increasing map from the user's units to a fit's."""

    def apply(self, values: np.ndarray) -> np.ndarray: ...

    def undo(self, values: np.ndarray) -> np.ndarray: ...


class Fit(Protocol):
    @property
    def warps(self) -> Sequence[Warp]: ...

    @property
    def noise(self) -> np.ndarray:
        """(m,) the variance of a result about the function."""

    @property
    def fitted(self) -> np.ndarray:
        """(n, m) the function's mean at the data's rows; NaN where they have no value."""

    @property
    def relevance(self) -> np.ndarray:
        """(m, d) positive; how much each column matters, compared with the others."""

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        """Of the noise-free function."""

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, q, m) of the noise-free function, jointly over the designs."""

    def condition(self, pending: np.ndarray) -> "Fit":
        """As if `pending` designs had come out as predicted."""

    def leave_one_out(self) -> Moments:
        """Of each row's result, noise included, given only the other rows."""


class Model(Protocol):
    def fit(self, data: Data, subspace: "CrossFit", key: int) -> Fit:
        """A pure function of the arguments. Every output has at least two values."""


def in_batches(fit: Fit, designs: np.ndarray, gradients: bool, size: int) -> Moments:
    """`fit.moments`, of `size` designs at a time."""
    batches = np.split(designs, range(size, len(designs), size))
    return Moments.joined([fit.moments(batch, gradients) for batch in batches], axis=0)


class Joined:
    """Fits of different outputs as one. `columns` lists the outputs of each part."""

    def __init__(self, parts: Sequence[Fit], columns: Sequence[Sequence[int]]) -> None:
        self.parts, self.columns = parts, columns
        self._order = np.argsort(np.concat(columns))

    @property
    def warps(self) -> Sequence[Warp]:
        warps = [warp for part in self.parts for warp in part.warps]
        return [warps[place] for place in self._order]

    @property
    def noise(self) -> np.ndarray:
        return self._gathered([part.noise for part in self.parts])

    @property
    def fitted(self) -> np.ndarray:
        return self._gathered([part.fitted for part in self.parts])

    @property
    def relevance(self) -> np.ndarray:
        return self._gathered([part.relevance.T for part in self.parts]).T

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        return self._joined([part.moments(designs, gradients) for part in self.parts])

    def sample(self, designs: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        return self._gathered([part.sample(designs, draws, rng) for part in self.parts])

    def condition(self, pending: np.ndarray) -> "Joined":
        return Joined([part.condition(pending) for part in self.parts], self.columns)

    def leave_one_out(self) -> Moments:
        return self._joined([part.leave_one_out() for part in self.parts])

    def owner(self, output: int) -> tuple[Fit, int]:
        """The part that has this output, and its place there."""
        owners = zip(self.parts, self.columns, strict=True)
        return next((part, own.index(output)) for part, own in owners if output in own)

    def _gathered(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concat(arrays, axis=-1)[..., self._order]

    def _joined(self, parts: Sequence[Moments]) -> Moments:
        return parts[0] if len(parts) == 1 else Moments.joined(parts, axis=1).take(self._order)

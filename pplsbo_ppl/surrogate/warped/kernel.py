"""What a term of the kernel is. `terms.py` holds the terms, and their sum.

    n, q: rows    d: columns of the cube    k: latents    m: outputs

A term is made for a `Pair` of sets of points, and holds their covariance `matrix`. That takes NumPy
or JAX arrays, broadcasts over leading axes, and is all that the NumPyro model needs. The two
derivatives of each term are for the accelerator, and tests hold them to automatic differentiation.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np
import numpyro.distributions as dist

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.warped.warps import warp_inputs

JITTER = 1e-12  # as a share of each row's prior variance

Hyper = Mapping[str, Array]  # positive, each (…, 1, 1) or (…, 1, size)
Priors = dict[str, dist.Distribution]  # of their logarithms


class Points(NamedTuple):
    designs: Array  # (n, d)
    warped: Array  # (…, n, d)
    squares: Array  # (…, n, d) of `warped`
    scores: Array  # (n, k) in the subspace

    @classmethod
    def of(cls, designs: Array, scores: Array, hyper: Hyper) -> Self:
        warped = warp_inputs(designs, hyper["bends"], hyper["powers"])
        return cls(designs, warped, warped * warped, scores)

    def of_output(self, output: int) -> "Points":
        """Pick one output's view, where the leading axis runs over outputs."""
        return Points(self.designs, self.warped[output], self.squares[output], self.scores)


class Pair(NamedTuple):
    left: Points
    right: Points
    additive: Array  # (2, q, n) from `additive_grams`; dear, and the same for all hyperparameters
    period: int  # of `slope_correlation`


class Pullback:
    """Gathers the gradients in `left` of two weighted sums over `right`: the posterior's mean and
    its variance. The second also has the prior variance in it."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights  # (2, m, q, n)
        self.designs: Array = 0.0  # (2, m, q, d)
        self.warped: Array = 0.0  # (2, m, q, d)
        self.scores: Array = 0.0  # (2, m, q, k)


class Sensitivity(Protocol):
    """Gathers what the fit needs of dK, the change of K with the log of each hyperparameter."""

    weights: np.ndarray  # (n,) K⁻¹y
    surprise: np.ndarray  # (n, n) K⁻¹y yᵀK⁻¹ - K⁻¹
    input_warp: Mapping[str, np.ndarray]  # (n, d) how each of its hyperparameters moves `warped`

    def add(self, name: str, gradient: Array, shift: Array) -> None:
        """tr(surprise dK) / 2, and dK @ weights."""

    def add_amplitude(self, name: str, matrix: np.ndarray) -> None:
        """For a standard deviation whose square times `matrix` is a part of K."""


class Term(Protocol):
    matrix: Array  # (…, q, n)
    variance: Array  # (…, q) of the left points

    def __init__(self, hyper: Hyper, pair: Pair) -> None: ...

    @staticmethod
    def priors(dim: int, latent_dim: int) -> Priors: ...

    def pull_back(self, into: Pullback) -> None: ...

    def differentiate(self, into: Sensitivity) -> None:
        """For one output, with the same points on both sides."""

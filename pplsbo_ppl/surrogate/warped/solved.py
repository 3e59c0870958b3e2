"""The default surrogate's posterior as plain arrays, which JAX can trace and differentiate.

n: rows    q: designs    d: columns of the cube    m: outputs    s: levels
"""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.warped.kernel import JITTER, Hyper, Pair, Points
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.terms import Kernel, additive_grams
from pplsbo_ppl.surrogate.warped.warps import OutputWarp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SolvedProcess:
    """Its arrays, and the designs that it is given, are all NumPy's or all JAX's, in float64."""

    hypers: list[Hyper]  # for each level
    rows: list[Points]  # as each level's kernel sees them
    loadings: Array  # (s, m, 1) of each level's process in the last level's function
    row_loadings: Array  # (s, m, 1, n) and in the rows
    basis: Array  # (d, any) of the subspace
    weights: Array  # (m, 1, n) K⁻¹ times the targets
    whitener: Array  # (m, n, n) its product with its transpose is K⁻¹
    noise: Array  # (m,) the variance of a result about the function
    warp: OutputWarp  # of every output at once
    period: int = field(metadata={"static": True})

    @classmethod
    def of(cls, process: GaussianProcess) -> Self:
        designs, loadings = process._designs, process._loadings
        return cls(
            hypers=process._hypers,
            rows=[process._points(designs, hyper) for hyper in process._hypers],
            loadings=loadings[:, -1].T[..., None],
            row_loadings=np.moveaxis(loadings[:, None, process._places], -1, 0),
            basis=process.subspace.basis,
            weights=process._solved.weights,
            whitener=process._solved.whitener,
            noise=process.noise,
            warp=jax.tree.map(lambda *each: np.array(each, float), *process.warps),
            period=process.period,
        )

    def moments(self, designs: Array) -> tuple[Array, Array]:
        """Return the (q, m) mean and variance of a result, noise included, on the warped scale."""
        grams = additive_grams(designs, self.rows[0].designs)
        scores = (designs - 0.5) @ self.basis
        cross, prior = 0.0, 0.0
        for level, (hyper, rows) in enumerate(zip(self.hypers, self.rows, strict=True)):
            points = Points.of(designs, scores, hyper)
            kernel = Kernel(hyper, Pair(points, rows, grams, self.period))
            loading = self.loadings[level]
            cross = cross + kernel.matrix * (loading[..., None] * self.row_loadings[level])
            prior = prior + kernel.variance * loading**2
        explained = ((cross @ self.whitener) ** 2).sum(axis=-1)
        variance = designs.__array_namespace__().maximum(prior - explained, 0) + JITTER * prior
        return (cross * self.weights).sum(axis=-1).T, variance.T + self.noise

"""Predictions of Gaussian processes whose inputs are uncertain, by Monte Carlo.

n: rows    k: latent columns    m: outputs    q: test points    b: draws in a block

Each draw places every training row and shifts the test point, and gives an ordinary GP. Draws are
handled in blocks of one size, so their number changes neither the memory nor the compiled code.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtri
from scipy.stats import qmc

from pplsbo_ppl.numerics.arrays import pad, padded_size
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.rbf.fit import from_logs
from pplsbo_ppl.surrogate.rbf.model import covariance, jitter, kernel

_BLOCK = 16  # draws


class Draws(NamedTuple):
    """Monte Carlo draws of the uncertain inputs."""

    inputs: np.ndarray  # (draws, n, k) the training rows
    shifts: np.ndarray  # (draws, k) added to every test point

    @classmethod
    def certain(cls, inputs: np.ndarray) -> "Draws":
        """Return the single draw that gives an ordinary GP."""
        return cls(inputs[None], np.zeros((1, inputs.shape[1])))

    @classmethod
    def normal(
        cls, means: np.ndarray, cov: np.ndarray, count: int, rng: np.random.Generator
    ) -> "Draws":
        """Draw rows from N(means, cov) and shifts from N(0, cov); `cov` may be singular.

        Rows come in mirrored pairs and shifts from a Sobol sequence, so that the first few draws
        already stand well for all of them.
        """
        values, vectors = np.linalg.eigh(cov)
        root = np.sqrt(values.clip(0))[:, None] * vectors.T
        half = rng.standard_normal(((count + 1) // 2, *means.shape))
        normals = np.stack([half, -half], axis=1).reshape(-1, *means.shape)[:count]
        exponent = (count - 1).bit_length()  # Sobol points come in powers of two
        uniforms = qmc.Sobol(len(cov), rng=rng).random_base2(exponent)[:count]
        shifts = ndtri(uniforms.clip(1e-12, 1 - 1e-12)) @ root
        return cls(means + normals @ root, shifts)


class _Block(NamedTuple):
    inputs: Array  # (b, n, k)
    shifts: Array  # (b, k)
    factors: Array  # (b, m, n, n) Cholesky factors of the covariances
    residuals: Array  # (b, m, n) the outputs, whitened by those factors


@jax.jit
def _factorise(logs: Array, inputs: Array, shifts: Array, outputs: Array, mask: Array) -> _Block:
    def one(logs: Array, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        matrix = covariance(from_logs(logs), inputs, mask)
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return factor, solve_triangular(factor, outputs, lower=True)

    over_outputs = jax.vmap(one, in_axes=(0, None, 1))
    over_draws = jax.vmap(over_outputs, in_axes=(None, 0, None))
    return _Block(inputs, shifts, *over_draws(logs, inputs, outputs))


@jax.jit
def _moments(logs: Array, block: _Block, mask: Array, points: Array) -> tuple[Array, Array]:
    """Return each draw's predictive mean and variance, (b, q, m)."""

    def one(logs: Array, draw: _Block) -> tuple[Array, Array]:
        hyper = from_logs(logs)
        cross = kernel(hyper, points + draw.shifts[None, :], draw.inputs) * mask[None, :]
        whitened = solve_triangular(draw.factors, cross.T, lower=True)
        variance = hyper.amplitude**2 - jnp.sum(whitened**2, axis=0)
        return draw.residuals @ whitened, jnp.maximum(variance, 1e-3 * jitter(hyper))

    by_output = _Block(None, None, 0, 0)  # type: ignore[arg-type]
    over_outputs = jax.vmap(one, in_axes=(0, by_output), out_axes=1)
    return jax.vmap(over_outputs, in_axes=(None, 0))(logs, block)


@dataclass(frozen=True)
class MarginalGP:
    """One GP for each output, averaged over the draws by the law of total variance."""

    logs: np.ndarray  # (m, k + 2), from `fit_hyperparameters`
    draws: Draws
    outputs: np.ndarray  # (n, m)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise-free function's mean and standard deviation, (q, m), from every draw.

        A call factorises each draw once, however many points there are: pass them together.
        """
        return self._average(points, len(self.draws.shifts))

    def screen(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict quickly, from the first block of draws, whose factors are kept between calls."""
        return self._average(points, self._block_size)

    def including(self, points: np.ndarray, outputs: np.ndarray) -> "MarginalGP":
        """Return a copy with more rows, whose inputs are certain."""
        inputs, shifts = self.draws
        added = np.broadcast_to(points, (len(inputs), *points.shape))
        draws = Draws(np.concat([inputs, added], axis=1), shifts)
        return MarginalGP(self.logs, draws, np.concat([self.outputs, outputs]))

    @property
    def _block_size(self) -> int:
        return min(_BLOCK, len(self.draws.shifts))

    @cached_property
    def _mask(self) -> np.ndarray:
        return pad(np.ones(len(self.outputs)))

    @cached_property
    def _first_block(self) -> _Block:
        return self._block(0)

    def _block(self, start: int) -> _Block:
        """Factorise the block of draws that begins at `start`. The last block wraps round."""
        chosen = np.arange(start, start + self._block_size) % len(self.draws.shifts)
        spare = padded_size(len(self.outputs)) - len(self.outputs)
        inputs = np.pad(self.draws.inputs[chosen], ((0, 0), (0, spare), (0, 0)))
        shifts = self.draws.shifts[chosen]
        return _factorise(self.logs, inputs, shifts, pad(self.outputs), self._mask)

    @in_float64
    def _average(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        padded = pad(points)
        parts = []
        for start in range(0, count, self._block_size):
            block = self._block(start) if start else self._first_block
            parts.append(np.asarray(_moments(self.logs, block, self._mask, padded)))
        means, variances = np.concatenate(parts, axis=1)[:, :count, : len(points)]
        return means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))

"""How many latents to use.

The paper's criteria judge the density of designs and outputs together. The designs outnumber the
outputs and are usually spread evenly, so these tend to stop at one latent. The default criterion
asks only how well the latents predict the outputs from the designs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.crossfit import FOLDS, assign_folds
from pplsbo_ppl.subspace.em import cold_start, run_em
from pplsbo_ppl.subspace.model import check_latent_dim
from pplsbo_ppl.subspace.parameters import Parameters, latents_from_designs, log_likelihood
from pplsbo_ppl.subspace.rows import Scaling, WeightedRows
from pplsbo_ppl.subspace.settings import EM
from pplsbo_ppl.subspace.stiefel import nearest_orthonormal

CRITERIA = ("auto", "likelihood", "bic")
_EM = EM(max_steps=200, tolerance=1e-4)
_LEAST_GAIN = 0.02  # in R², or in log likelihood per row, that is worth another latent


@dataclass(frozen=True, eq=False)
class DimensionScores:
    """The scores of each number of latents. Each array has an entry for each of `latent_dims`."""

    latent_dims: np.ndarray
    prediction_r2: np.ndarray  # cross-validated, averaged over the outputs that vary
    held_out_log_likelihood: np.ndarray  # per row
    bic: np.ndarray  # lower is better
    choices: dict[str, int]  # by each of CRITERIA

    @property
    def best(self) -> int:
        return self.choices["auto"]


class _Split(NamedTuple):
    """All the rows, centred on the mean of the training rows, and which of them are held out."""

    S: np.ndarray
    Y: np.ndarray
    held_out: np.ndarray  # (n,) bool

    @classmethod
    def of(cls, S: np.ndarray, Y: np.ndarray, held_out: np.ndarray) -> "_Split":
        S, Y = (Scaling.of(view[~held_out], standardize=False).apply(view) for view in (S, Y))
        return cls(S, Y, held_out)

    @property
    def training(self) -> WeightedRows:
        return WeightedRows(pad(self.S), pad(self.Y), pad(1.0 - self.held_out))

    def errors(self, parameters: Parameters) -> np.ndarray:
        """Return the held-out outputs minus their prediction from the designs.

        The slopes are fitted afresh, since the paper's unit loadings misjudge their size.
        """
        scores = latents_from_designs(parameters, self.S).mean
        slopes = np.linalg.lstsq(scores[~self.held_out], self.Y[~self.held_out], rcond=1e-8)[0]
        return (self.Y - scores @ slopes)[self.held_out]


def read_latent_dim(latent_dim: int | str, variables: int) -> int | str:
    """Return `latent_dim` if it is a possible number of latents or one of CRITERIA, or raise."""
    if not isinstance(latent_dim, str):
        return check_latent_dim(latent_dim, variables)
    if latent_dim not in CRITERIA:
        raise ValueError(
            f"latent_dim must be a whole number or the name of a criterion, not "
            f"{latent_dim!r:.80}. {suggest(latent_dim, CRITERIA)}"
        )
    return latent_dim


@in_float64
def choose_latent_dim(
    designs: np.ndarray,
    outputs: np.ndarray,
    *,
    key: int = 0,
    standardize: bool = True,
    scaled: bool = False,
    largest: int | None = None,
) -> DimensionScores:
    """Score fits with 1 to `largest` latents, by each of CRITERIA. It needs two rows or more.

    By default `largest` is two more than the number of outputs, but at least 5 and at most 8.
    """
    S, Y = (Scaling.of(view, standardize).apply(view) for view in (designs, outputs))
    (n, d), m = S.shape, Y.shape[1]
    width = min(d, largest or min(max(5, m + 2), 8))
    latent_dims = np.arange(1, width + 1)

    errors = np.empty((width, n, m))
    held_out = np.empty((width, n))
    folds = assign_folds(designs, FOLDS, key)
    for fold in range(folds.max() + 1):
        split = _Split.of(S, Y, folds == fold)
        for position, fit in enumerate(_nested_fits(split.training, width, scaled)):
            errors[position, split.held_out] = split.errors(fit)
            densities = log_likelihood(fit, split.S, split.Y)
            held_out[position, split.held_out] = densities[split.held_out]

    varies = Y.any(axis=0)
    explained = 1 - errors**2 / np.where(varies, Y.var(axis=0), 1)
    r2 = explained @ varies / max(varies.sum(), 1)  # the mean over the outputs that vary

    fits = _nested_fits(WeightedRows.padded(S, Y), width, scaled)
    fitted = np.array([log_likelihood(fit, S, Y).sum() for fit in fits])
    counts = np.array([count_parameters(d, m, k, scaled) for k in range(1, width + 1)])
    bic = counts * np.log(n) - 2 * fitted
    choices = _fewest_as_good(r2), _fewest_as_good(held_out), int(np.argmin(bic)) + 1
    return DimensionScores(
        latent_dims=latent_dims,
        prediction_r2=r2.mean(axis=1),
        held_out_log_likelihood=held_out.mean(axis=1),
        bic=bic,
        choices=dict(zip(CRITERIA, choices, strict=True)),
    )


def count_parameters(variables: int, outputs: int, latent_dim: int, scaled: bool) -> int:
    """Count the free parameters: the two bases and the noises.

    The scaled model adds its scales. The paper's model loses the rotation of its latents.
    """

    def manifold(rows: int) -> int:
        short = min(rows, latent_dim)
        return rows * latent_dim - short * (short + 1) // 2

    extra = 2 * latent_dim if scaled else -latent_dim * (latent_dim - 1) // 2
    return manifold(variables) + manifold(outputs) + variables + outputs + extra


def _nested_fits(rows: WeightedRows, width: int, scaled: bool) -> list[Parameters]:
    """Fit 1 to `width` latents. Columns of zeros pad each fit, so that all compile only once."""
    widest = cold_start(rows, width, scaled)
    fits = []
    for latent_dim in range(1, width + 1):
        unused = (0, 0), (0, width - latent_dim)
        start = widest._replace(
            W=np.pad(widest.W[:, :latent_dim], unused),
            Q=np.pad(nearest_orthonormal(widest.Q[:, :latent_dim]), unused),
        )
        found = run_em(rows, start, _EM.max_steps, _EM.tolerance, _EM.m_step, scaled)
        fits.append(Parameters(*map(np.array, found.parameters)))
    return fits


def _fewest_as_good(scores: np.ndarray) -> int:
    """Return the fewest latents whose mean score is within a standard error of the best one.

    `scores` is (latent_dim, row), and higher is better.
    """
    shortfall = scores[np.argmax(scores.mean(axis=1))] - scores
    standard_error = shortfall.std(axis=1) / np.sqrt(scores.shape[1])
    as_good = shortfall.mean(axis=1) <= np.maximum(standard_error, _LEAST_GAIN)
    return int(np.argmax(as_good)) + 1

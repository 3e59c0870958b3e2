"""A Gaussian process for each output, with its hyperparameters drawn by NUTS, for ArviZ."""

from typing import Any

import numpy as np

from pplsbo_ppl.analysis.inference_data.container import PRIOR_DRAWS, assemble
from pplsbo_ppl.analysis.inference_data.ppls import Observed
from pplsbo_ppl.numerics.chains import doubt_about, stacked
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import NUTS
from pplsbo_ppl.surrogate.gp_nuts import draw_gp_prior, leave_one_out, sample_hyperparameters

_DIMS = {
    "lengthscale": ("input", "output"),
    "amplitude": ("output",),
    "noise": ("output",),
    "s": ("row", "input"),
    "y": ("row", "output"),
}
# Each output has chains of its own, but ArviZ takes one statistic for each draw.
_POOLING: dict[str, Any] = {"diverging": np.any, "energy": np.sum, "lp": np.sum, "n_steps": np.sum}


def gp_to_arviz(observed: Observed, settings: NUTS, seed: int) -> tuple[Any, str]:
    """The draws, and any doubt about them. Hyperparameters are for standardised columns.

    A GP's likelihood is not a product over rows. Its place is taken by the density of each output
    given all the other rows, on which `loo`'s importance sampling is valid too.
    """
    rng = np.random.default_rng(seed)
    inputs = Scaling.of(observed.designs).apply(observed.designs)
    scaling = Scaling.of(observed.outputs)
    Y = scaling.apply(observed.outputs)

    fits, priors = [], []
    for outputs in Y.T:
        draws, statistics = sample_hyperparameters(inputs, outputs, settings, rng)
        fits.append((draws, statistics, *leave_one_out(draws, inputs, outputs, rng)))
        priors.append(draw_gp_prior(inputs, PRIOR_DRAWS, rng))
    draws, statistics, densities, simulated = stacked(fits, axis=-1)
    prior, prior_outputs = stacked(priors, axis=-1)

    pooled = {name: _POOLING.get(name, np.mean)(statistics[name], axis=-1) for name in statistics}
    groups = {
        "posterior": draws._asdict(),
        "posterior_predictive": {"y": scaling.undo(simulated)},
        "log_likelihood": {"y": densities - np.log(scaling.spread)},
        "sample_stats": pooled,
        "prior": prior._asdict(),
        "prior_predictive": {"y": scaling.undo(prior_outputs)},
        "observed_data": {"y": observed.outputs},
        "constant_data": {"s": observed.designs},
    }
    doubt = doubt_about(map(np.log, draws), statistics["diverging"])
    return assemble(groups, _DIMS, observed.coords(), settings.name, doubt), doubt

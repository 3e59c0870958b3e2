"""The warped Gaussian process of one output, as a NumPyro model.

`fit.py` maximises this density by hand-derived steps, and a test ties the two together.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from pplsbo_ppl.surrogate.warped import kernel
from pplsbo_ppl.surrogate.warped.fit import output_warp, tie_shares
from pplsbo_ppl.surrogate.warped.kernel import Features, Scales
from pplsbo_ppl.surrogate.warped.warps import warp_inputs


def warped_gp_model(
    designs: np.ndarray,
    scores: np.ndarray,
    kinship: np.ndarray,
    unit: np.ndarray,
    noisy: bool = False,
) -> None:
    """For (n, d) designs in the unit cube, their (n, k) scores, the variables' (d, d) kinship,
    and an (n,) output in [0, 1].

    The sites "sizes", "relevances" and "latent_rates" are logarithms. Joined in that order, they
    are the vector that `kernel.Layout` describes. Run it in float64.
    """
    layout = kernel.layout_of(designs.shape[1], scores.shape[1], noisy)
    centre, spread, middle = layout.centre, layout.spread, layout.relevance
    first, last = slice(middle.start), slice(middle.stop, None)
    priors = {
        "sizes": dist.Normal(centre[first], spread[first]),
        "relevances": dist.StudentT(kernel.RELEVANCE_TAILS, centre[middle], spread[middle]),
        "latent_rates": dist.Normal(centre[last], spread[last]),
    }
    hyper = jnp.concat([numpyro.sample(name, prior.to_event(1)) for name, prior in priors.items()])

    scales = Scales.of(hyper, layout)
    features = Features.of(warp_inputs(designs, scales.bend, scales.power), scores, kinship, scales)
    matrix = kernel.covariance(features, features, kernel.additive_grams(designs, designs), scales)
    matrix += jnp.diag(scales.noise[0] + kernel.JITTER * jnp.diag(matrix))
    warp = output_warp(unit, hyper)
    numpyro.sample("y", dist.MultivariateNormal(covariance_matrix=matrix), obs=warp.within(unit))
    numpyro.factor("jacobian", tie_shares(unit) @ jnp.log(warp.slope(unit)))

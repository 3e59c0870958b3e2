"""Surrogates as users write them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def linear(inputs, outputs=None, test_inputs=None):
    """With unit priors and a known noise, so that its posterior has a formula."""
    slopes = numpyro.sample("slopes", dist.Normal().expand([inputs.shape[1]]).to_event(1))
    offset = numpyro.sample("offset", dist.Normal())
    with numpyro.plate("rows", len(inputs)):
        numpyro.sample("y", dist.Normal(offset + inputs @ slopes, 0.3), obs=outputs)
    if test_inputs is not None:
        numpyro.deterministic("f", offset + test_inputs @ slopes)


def quadratic(inputs, outputs=None, test_inputs=None):
    weights = numpyro.sample("weights", dist.Normal(0, 10).expand([1 + 2 * inputs.shape[1]]))

    def value(x):
        return weights[0] + jnp.hstack([x, x**2]) @ weights[1:]

    noise = numpyro.sample("noise", dist.HalfNormal(0.5))
    numpyro.sample("y", dist.Normal(value(inputs), noise), obs=outputs)
    if test_inputs is not None:
        numpyro.deterministic("f", value(test_inputs))


def power_law(inputs, outputs=None, test_inputs=None, logged=False):
    """For the user's own units. If `logged`, it takes the outputs' logarithms itself."""
    powers = numpyro.sample("powers", dist.Normal(0, 3).expand([inputs.shape[1]]))
    level = numpyro.sample("level", dist.Normal(0, 20))
    moments = level + jnp.log(inputs) @ powers, numpyro.sample("scatter", dist.LogNormal(-3, 2))
    if logged:
        numpyro.sample("log_y", dist.Normal(*moments), obs=jnp.log(outputs))
    else:
        numpyro.sample("y", dist.LogNormal(*moments), obs=outputs)
    if test_inputs is not None:
        numpyro.deterministic("f", jnp.exp(level + jnp.log(test_inputs) @ powers))

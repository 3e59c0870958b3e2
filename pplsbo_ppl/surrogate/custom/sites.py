"""Reading the sites of a model's trace, and the rules that they must keep."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.custom.likelihood import Core

Site = dict[str, Any]
Trace = dict[str, Site]


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def is_improper(site: Site) -> bool:
    """Say whether a latent site's prior is flat, so that it cannot be drawn from."""
    core = Core.of(site["fn"])
    return core.mask is False or isinstance(core.distribution, dist.ImproperUniform)


def unconstrained(site: Site) -> Array:
    return jnp.asarray(biject_to(site["fn"].support).inv(site["value"]))


def known_moments(site: Site) -> tuple[Array, Array] | None:
    """Return the mean and the variance of a sampled site, if NumPyro knows them."""
    try:
        return (site["fn"].mean, site["fn"].variance) if site["type"] == "sample" else None
    except NotImplementedError:
        return None


def observing(trace: Trace, rows: int) -> list[str]:
    """Return the sites that observe a value for each row, with any named "y" first."""
    names = [n for n, site in trace.items() if is_observed(site) and np.size(site["value"]) == rows]
    return sorted(names, key=lambda name: name not in ("y", "y_observed"))


def fault_in_fitting(trace: Trace, rows: int, priors: Any) -> str:
    """Say which rule a call without test inputs breaks, or "" if none."""
    latents = [name for name, site in trace.items() if is_latent(site)]
    if "f" in latents:
        return 'samples "f" even without test_inputs. Give that site another name.'
    for name, site in trace.items():
        if site["type"] == "param":
            return f"has a parameter {name!r} with no prior. Use numpyro.sample for it."
        if name in latents and site["fn"].support.is_discrete:
            return f"has a discrete site {name!r}, which gradients cannot fit. Sum it out."
        if is_observed(site) and (mismatch := _mismatch(site, rows)):
            return (
                f"has shapes that do not match at the site {name!r}, with {rows} rows: {mismatch}. "
                "Broadcasting would set every row against every other. Give each the shape "
                "(rows,), for example with .ravel()."
            )
    if not observing(trace, rows):
        return (
            "never observes its outputs, one for each row. Add a site such as "
            'numpyro.sample("y", ..., obs=outputs).'
        )
    for name in priors or ():
        if name not in latents:
            return f"has no site {name!r} to give a prior. Its sites are {', '.join(latents)}."
    return ""


def fault_in_predicting(trace: Trace, tests: int) -> str:
    """Say which rule a call with so many test inputs breaks, or "" if none."""
    if "f" not in trace:
        return (
            'has no site "f". Given test_inputs, it must record the function there, with '
            'numpyro.deterministic("f", ...) or numpyro.sample("f", ...).'
        )
    if np.size(trace["f"]["value"]) != tests:
        shape = np.shape(trace["f"]["value"])
        return f'gives "f" the shape {shape} for {tests} test_inputs. It needs one value for each.'
    return ""


def _mismatch(site: Site, rows: int) -> str:
    """Describe the shapes of an observed site that would count a row more than once."""
    value, own, scale = np.shape(site["value"]), site["fn"].shape(), np.shape(site["scale"])
    if isinstance(Core.of(site["fn"]).distribution, dist.Unit):  # from numpyro.factor
        return f"the factor has {own[:-1]}" if own.count(rows) > 1 else ""
    weights = (*scale, *[1] * site["fn"].event_dim) if scale else ()
    try:
        whole = np.broadcast_shapes(value, own, weights)
        is_repeated = math.prod(value) == rows and math.prod(whole) != rows
        if not is_repeated and whole.count(rows) < 2:
            return ""
    except ValueError:
        pass
    scaled = f", and its scale {scale}" if scale else ""
    return f"the observed value has {value}, the distribution {own}{scaled}"

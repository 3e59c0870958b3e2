"""The posteriors of NumPyro surrogates, one for each output, for ArviZ.

n: rows    d: columns of the cube    m: outputs
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.analysis.inference_data.container import PRIOR_DRAWS, Group, assemble
from pplsbo_ppl.analysis.inference_data.ppls import coords_of
from pplsbo_ppl.numerics.inference import stacked
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.settings import NUTS, SVI
from pplsbo_ppl.surrogate.custom.inference import infer
from pplsbo_ppl.surrogate.custom.posterior import CustomPosterior
from pplsbo_ppl.surrogate.custom.program import Program

_LAPLACE_DRAWS = 1000
# Each output has chains of its own, but ArviZ takes one statistic for each draw.
_POOLING: dict[str, Any] = {"diverging": np.any, "energy": np.sum, "lp": np.sum, "n_steps": np.sum}
_DIMS = {"s": ("row", "input"), "y": ("row", "output")}


class Inferred(NamedTuple):
    """One output's groups. Every array begins with (chain, draw)."""

    posterior: Group
    prior: Group  # empty if the model cannot simulate
    rows: Group  # (…, n) by the name of the group that it is "y" in
    statistics: Group
    warning: str


@in_float64
def inferred(
    fit: CustomPosterior,
    engine: str | SVI | NUTS,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> Inferred:
    """Draw from one output's model. Each row's likelihood and prediction leave that row out."""
    program, data = fit.program, fit.arguments
    draws, statistics, warning = infer(program, data, engine, rng, _LAPLACE_DRAWS, start)
    sites, vectors = program.compiled(Program.sites), np.concat(draws)

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(*draws.shape[:2], *values.shape[1:])

    posterior = stacked([sites(vector, data, 0) for vector in vectors])
    densities, drawn = fit.left_out(vectors, draws=1)
    rows = {
        "log_likelihood": by_chain(densities - np.log(fit.warp.spread)),
        "posterior_predictive": by_chain(fit.warp.undo(drawn[:, 0])),
    }
    prior = {}
    with suppress(TypeError, AttributeError):  # it does arithmetic on outputs that are None
        unseen, seeds = data._replace(outputs=None), rng.integers(2**31, size=PRIOR_DRAWS)
        prior = {k: v[None] for k, v in stacked([sites(None, unseen, s) for s in seeds]).items()}
        simulated = prior.pop(program.observed).reshape(1, PRIOR_DRAWS, -1)
        rows["prior_predictive"] = fit.warp.undo(fit.standardised(simulated))
    return Inferred(
        {k: by_chain(v) for k, v in posterior.items()}, prior, rows, statistics, warning
    )


def surrogates_to_arviz(
    parts: Sequence[Inferred], observed: Observations, engine: str, subspace: CrossFit | None = None
) -> tuple[Any, str]:
    """Return the draws, and any warning about them. The parts have the same chains and draws."""
    groups: dict[str, Group] = {
        "posterior": _joined([part.posterior for part in parts], observed.goals.outputs),
        "prior": _joined([part.prior for part in parts], observed.goals.outputs),
    }
    dims = {
        name: _axes(name, array, observed)
        for group in groups.values()
        for name, array in group.items()
    }
    if subspace is not None:  # its refits without each fold stand for draws of it
        shape = parts[0].rows["log_likelihood"].shape[:2]
        bases = subspace.held_out[np.resize(np.arange(len(subspace.held_out)), shape)]
        groups["posterior"] = {
            **groups["posterior"],
            "W": bases,
            "z": (observed.designs - 0.5) @ bases,
        }
        dims |= {"W": ("input", "latent"), "z": ("row", "latent")}
    for title in ("log_likelihood", "posterior_predictive", "prior_predictive"):
        if all(title in part.rows for part in parts):
            groups[title] = {"y": np.stack([part.rows[title] for part in parts], axis=-1)}
    statistics = stacked([part.statistics for part in parts], axis=-1)
    groups["sample_stats"] = {
        k: _POOLING.get(k, np.mean)(v, axis=-1) for k, v in statistics.items()
    }
    groups |= {"observed_data": {"y": observed.outputs}, "constant_data": {"s": observed.designs}}
    warning = next((part.warning for part in parts if part.warning), "")
    coords = coords_of(observed, 0 if subspace is None else subspace.basis.shape[1])
    return assemble(groups, dims | _DIMS, coords, engine, warning), warning


def _joined(groups: Sequence[Group], outputs: Sequence[str]) -> Group:
    """Stack the outputs' groups, or use names such as "stress.slope" if their models differ."""
    shapes = [{name: values.shape for name, values in group.items()} for group in groups]
    if all(shape == shapes[0] for shape in shapes):
        return stacked(list(groups), axis=-1)
    named: Mapping[str, Group] = dict(zip(outputs, groups, strict=True))
    return {f"{output}.{k}": v for output, group in named.items() for k, v in group.items()}


def _axes(name: str, array: np.ndarray, observed: Observations) -> tuple[str, ...]:
    """Name an array's axes. Only those of our own models are known, so the rest are numbered."""
    apart = any(name.startswith(f"{output}.") for output in observed.goals.outputs)
    site = name.rpartition(".")[2]
    count = array.ndim - (2 if apart else 3)  # without chain, draw and any axis of outputs
    axes = [f"{name}_dim_{axis}" for axis in range(count)]
    if (
        site in ("lengthscale", "log_relevance")
        and array.shape[2:][:count] == observed.designs.shape[1:]
    ):
        axes = ["input"]
    return tuple(axes) if apart else (*axes, "output")

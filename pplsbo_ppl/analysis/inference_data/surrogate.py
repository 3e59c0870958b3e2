"""The posteriors of NumPyro surrogates, one for each output, for ArviZ.

n: rows    d: columns of the cube    m: outputs
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.analysis.inference_data.container import PRIOR_DRAWS, Group, assemble
from pplsbo_ppl.analysis.inference_data.ppls import coords_of
from pplsbo_ppl.analysis.netcdf import storable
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
_DIMS = {
    "s": ("row", "input"),
    "y": ("row", "output"),
    "W": ("input", "latent"),
    "z": ("row", "latent"),
}
# No site may have the name of a dimension, whether of ours or of one that ArviZ makes.
_RESERVED = ("chain", "draw", "sample", "output", "input", "row", "latent")


class Inferred(NamedTuple):
    """One output's groups. Every array begins with (chain, draw)."""

    sites: dict[str, Group]  # by group; "prior" is empty if that is improper
    rows: Group  # (…, n) by the name of the group that it is "y" in
    statistics: Group
    engine: str
    warning: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows["log_likelihood"].shape[:2]


@in_float64
def inferred(
    fit: CustomPosterior,
    engine: str | SVI | NUTS,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> Inferred:
    """Draw from one output's model. Each row's likelihood and prediction leave that row out."""
    program, data = fit.program, fit.arguments
    found = infer(program, data, engine, rng, _LAPLACE_DRAWS, start)
    vectors = np.concat(found.draws)

    def by_chain(group: Group) -> dict[str, np.ndarray]:
        return {k: v.reshape(*found.draws.shape[:2], *v.shape[1:]) for k, v in group.items()}

    posterior, log_prior = program.compiled_over(Program.sites)(vectors, data, 0)
    sites: dict[str, Group] = {
        "posterior": by_chain(posterior),
        "log_prior": by_chain(log_prior),
        "prior": {},
    }
    densities, drawn = fit.left_out(vectors, draws=1)
    densities = np.where(densities == 0, 0, densities - np.log(fit.warp.spread))  # 0 if masked
    drawn = fit.warp.undo(drawn)
    rows = by_chain({"log_likelihood": densities, "posterior_predictive": drawn[:, 0]})
    if program.has_proper_prior:
        simulate = program.compiled_over(Program.simulated)
        prior, outputs = simulate(np.zeros(PRIOR_DRAWS), data, rng.integers(2**30))
        sites["prior"] = {name: values[None] for name, values in prior.items()}
        rows["prior_predictive"] = fit.warp.undo(fit.units.apply(outputs[None]))
    return Inferred(sites, rows, found.statistics, found.engine, found.warning)


def surrogates_to_arviz(
    parts: Sequence[Inferred], observed: Observations, subspace: CrossFit | None = None
) -> tuple[Any, str]:
    """Return the draws, and any warning about them. A `subspace` was held while they were drawn."""
    sampled = [part for part in parts if part.engine == "nuts"]
    shape = (sampled or parts)[0].shape
    parts = [part if part.shape == shape else _as_chains(part, shape) for part in parts]
    groups, dims = _site_groups(parts, observed)
    for title in ("log_likelihood", "posterior_predictive", "prior_predictive"):
        if all(title in part.rows for part in parts):
            groups[title] = {"y": np.stack([part.rows[title] for part in parts], axis=-1)}
    held = {"s": observed.designs}
    if subspace is not None:
        held |= {"W": subspace.basis, "z": subspace.scores(observed.designs)}
    groups |= {"observed_data": {"y": observed.outputs}, "constant_data": held}
    dims = dict.fromkeys(groups, _DIMS) | dims
    if sampled:
        statistics = stacked([part.statistics for part in sampled], axis=-1)
        groups["sample_stats"] = {
            k: _POOLING.get(k, np.mean)(v, axis=-1) for k, v in statistics.items()
        }
    engine = "mixed" if 0 < len(sampled) < len(parts) else parts[0].engine
    warned = zip(observed.goals.outputs, (part.warning for part in parts), strict=True)
    warning = next((f"For {output}: {text}" for output, text in warned if text), "")
    coords = coords_of(observed, 0 if subspace is None else subspace.basis.shape[1])
    return assemble(groups, dims, coords, engine, warning), warning


def _as_chains(part: Inferred, shape: tuple[int, ...]) -> Inferred:
    """Lay independent draws out like another output's chains."""

    def laid_out(title: str, values: np.ndarray) -> np.ndarray:
        is_prior = title in ("prior", "prior_predictive")
        return values if is_prior else np.resize(values, (*shape, *values.shape[2:]))

    sites: dict[str, Group] = {
        title: {name: laid_out(title, values) for name, values in group.items()}
        for title, group in part.sites.items()
    }
    return part._replace(sites=sites, rows={k: laid_out(k, v) for k, v in part.rows.items()})


def _site_groups(
    parts: Sequence[Inferred], observed: Observations
) -> tuple[dict[str, Group], dict[str, Any]]:
    """Return the groups that hold the models' sites, and the names of their axes.

    The outputs are stacked, or have names such as "stress.slope" if their models differ.
    """
    layouts = [
        {(title, k): v.shape for title, group in part.sites.items() for k, v in group.items()}
        for part in parts
    ]
    is_stacked = all(layout == layouts[0] for layout in layouts)
    groups: dict[str, Group] = {}
    for title in parts[0].sites:
        own = [part.sites[title] for part in parts]
        if is_stacked:
            groups[title] = stacked(own, axis=-1)
        else:
            named = zip(observed.goals.outputs, own, strict=True)
            groups[title] = {f"{out}.{k}": v for out, group in named for k, v in group.items()}
    posterior = groups["posterior"]
    numbered = [axis for name, array in posterior.items() for axis in _numbered(name, array.shape)]
    names = storable(posterior, [*_RESERVED, *numbered])
    dims: dict[str, Any] = {}
    for title, group in groups.items():
        groups[title], dims[title] = {names[k]: v for k, v in group.items()}, {}
        for name, array in groups[title].items():
            axes = _axes(name, array.shape[2 : -1 if is_stacked else None], observed)
            dims[title][name] = (*axes, "output") if is_stacked else axes
    return groups, dims


def _axes(name: str, shape: tuple[int, ...], observed: Observations) -> tuple[str, ...]:
    """Name a site's own axes. Only those of our own models are known, so the rest are numbered."""
    is_ours = name.rpartition(".")[2] in ("lengthscale", "log_relevance")
    return ("input",) if is_ours and shape == observed.designs.shape[1:] else _numbered(name, shape)


def _numbered(name: str, shape: Iterable[int]) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis, _ in enumerate(shape))
